"""Turning what a user hands to a function or a command into a grid, settings, names and a plan."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

from gridrisk_adapters.common.text import read_text
from gridrisk_adapters.formats import read_grid
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.plans.requests import PlanRequest, plan_request
from gridrisk_engine.results.plans import Plan
from gridrisk_shared.config.loading import Layer, from_file, load
from gridrisk_shared.config.schema import Config

FilePath = str | PathLike[str]
GridLike = Grid | FilePath | object
"""A grid, the path of a grid file, or another library's network (which `object` stands for)."""
SettingsLike = Mapping[str, Any] | FilePath | None
"""Settings as a mapping of `profile` and the sections, the path of a TOML file, or None for the defaults."""
PlanLike = Plan | Mapping[str, Any] | FilePath
"""A plan from an advice, a mapping such as `{"actions": [...]}`, or the path of a JSON file."""

MAX_PLAN_MB = 4


def as_grid(grid: GridLike) -> Grid:
    """Return a grid as it is, or read it."""
    return grid if isinstance(grid, Grid) else read_grid(grid)


def as_names(names: Iterable[str]) -> list[str]:
    """Return the names as a list. A single string is one name, and not a sequence of letters."""
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in listed:
        if not isinstance(name, str):
            raise InputError(f"{quoted(name)} is not an element's name: write it like 'branch:22'")
    return listed


def as_config(settings: SettingsLike, *arguments: Layer) -> Config:
    """Return the settings, with a function's own arguments taking precedence over them."""
    if isinstance(settings, str | PathLike):
        return load(from_file(Path(settings)), *arguments)
    return load(Layer("settings", settings or {}), *arguments)


def as_plan(plan: PlanLike) -> PlanRequest:
    """Return the actions of a plan. A bare list of actions is taken for a plan too."""
    place = "plan"
    document: Any = plan
    if isinstance(plan, str | PathLike):
        place = str(plan)
        document = _read_json(Path(plan))
    elif isinstance(plan, Plan):
        document = asdict(plan)
    return plan_request({"actions": document} if isinstance(document, list) else document, place)


def _read_json(path: Path) -> Any:
    """Return a JSON file's value, with its keys in lower case."""

    def checked_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for key, value in pairs:
            if key.strip().lower() in values:
                raise InputError(f"{path}: the key {quoted(key)} is given twice in one object")
            values[key.strip().lower()] = value
        return values

    try:
        return json.loads(read_text(path, MAX_PLAN_MB), object_pairs_hook=checked_object)
    except json.JSONDecodeError as error:
        place = f"{path}: line {error.lineno}, column {error.colno}"
        hint = "It may have no comments, no single quotes, and no comma before a closing bracket"
        raise InputError(f"{place}: is not valid JSON: {error.msg}. {hint}") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: is nested too deeply, or has too long a number") from error
