"""The configuration, from a TOML file, then the environment, then flags."""

import difflib
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from gridrisk_adapters.common.faults import cause_of, place_of
from gridrisk_adapters.common.text import read_text
from gridrisk_engine.errors import InputError, raise_faults, refused_as
from gridrisk_shared.config.schema import Config

MAX_FILE_MB = 1
_PREFIX = "GRIDRISK_"
_MOST_DEPTH = 4
_PATH_KEYS = (
    "file",
    "data_dir",
    "tables",
    "load_curves",
    "actions",
    "common_mode",
    "contingencies",
    "timed_limits",
    "interfaces",
    "schemes",
    "accepted_violations",
    "snapshot_folder",
    "point_map",
    "schedule",
    "planned",
    "schedule_names",
)

_Key = tuple[str, ...]


class Layer(NamedTuple):
    """Some values, and where they came from."""

    origin: str
    values: Mapping[str, Any]
    folder: Path = Path()
    """What relative paths start from."""


def from_file(path: Path) -> Layer:
    """Read a TOML file. Relative paths in it start from its folder."""
    with refused_as(f"{path}: is not valid TOML", ValueError, RecursionError):
        return Layer(str(path), tomllib.loads(read_text(path, MAX_FILE_MB)), path.parent)


def from_environment(environment: Mapping[str, str]) -> list[Layer]:
    """Return a layer for each GRIDRISK_SECTION__KEY variable, and for GRIDRISK_PROFILE."""
    names = sorted(name for name in environment if _is_a_setting(name))
    return [
        single(name, name.removeprefix(_PREFIX).lower().replace("__", "."), environment[name])
        for name in names
    ]


def _is_a_setting(variable: str) -> bool:
    return variable == f"{_PREFIX}PROFILE" or (variable.startswith(_PREFIX) and "__" in variable)


def single(origin: str, key: str, value: Any) -> Layer:
    """Return a layer of one value under a dotted key. None stands for a flag that was not given."""
    if value is None:
        return Layer(origin, {})
    for part in reversed(key.split(".")):
        value = {part: value}
    return Layer(origin, value)


def load(*layers: Layer) -> Config:
    """Return the checked configuration. Later layers override earlier ones, key by key."""
    merged: dict[str, Any] = {}
    origins: dict[_Key, str] = {}
    for layer in layers:
        seen: set[_Key] = set()
        for key, value in _leaves(layer.values, ()):
            if key in seen:
                raise InputError(f"{layer.origin}: {'.'.join(key)} is given twice")
            seen.add(key)
            _put(merged, key, _from(layer.folder, value) if _is_a_path(key[-1]) else value)
            origins |= {key[:length]: layer.origin for length in range(len(key) + 1)}
    try:
        return Config.model_validate(merged)
    except ValidationError as error:
        raise_faults([_explain(fault, origins) for fault in error.errors(include_url=False)])
        raise


def _is_a_path(name: str) -> bool:
    return name in _PATH_KEYS or name.endswith("_file")


def _from(folder: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_from(folder, item) for item in value]
    # The standard library leaves an unknown ~user as it is, where pathlib would raise.
    return folder / os.path.expanduser(value) if isinstance(value, str) and value else value  # noqa: PTH111


def _leaves(table: Mapping[str, Any], within: _Key) -> Iterator[tuple[_Key, Any]]:
    for name, value in table.items():
        # A grid's name is the user's own. Every other key reads the same in any letter case.
        key = (*within, str(name) if within == ("grids",) else str(name).strip().lower())
        if isinstance(value, Mapping) and value and len(key) < _MOST_DEPTH:
            yield from _leaves(value, key)
        else:
            yield key, value


def _put(table: dict[str, Any], key: _Key, value: Any) -> None:
    for part in key[:-1]:
        if not isinstance(table.get(part), dict):
            table[part] = {}
        table = table[part]
    table[key[-1]] = table.get(key[-1], {}) if value == {} else value


def _explain(fault: ErrorDetails, origins: dict[_Key, str]) -> str:
    key = tuple(map(str, fault["loc"]))
    origin = next(origins[key[:n]] for n in range(len(key), -1, -1) if key[:n] in origins)
    cause = f"is not a known key{_suggestion(key)}" if fault["type"] == "extra_forbidden" else cause_of(fault)
    return ": ".join(part for part in (origin, place_of(fault), cause) if part)


def _suggestion(key: _Key) -> str:
    known = list(_keys(Config, ()))
    siblings = [other for other in known if len(other) == len(key) and other[:1] == key[:-1][:1]]
    nearest = siblings if len(key) > 1 else [other for other in known if len(other) == 1]
    # The right key in the wrong section first, then a slip within the section, then anything alike.
    for candidates, cutoff in (known, 1.0), (nearest, 0.5), (known, 0.6):
        by_name = {other[-1]: other for other in reversed(candidates)}
        if close := difflib.get_close_matches(key[-1], by_name, 1, cutoff):
            return f"; did you mean {'.'.join(by_name[close[0]])}?"
    return f"; the keys here are {', '.join(other[-1] for other in nearest)}"


def _keys(model: type[BaseModel], within: _Key) -> Iterator[_Key]:
    for name, field in model.model_fields.items():
        yield (*within, name)
        for kind, key in (
            (field.annotation, (name,)),
            *((arg, (name, "NAME")) for arg in get_args(field.annotation)),
        ):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _keys(kind, (*within, *key))
