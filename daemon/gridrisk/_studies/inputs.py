"""Turning a user's arguments and files into the inputs of a study."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.formats.contingencies import read_contingencies
from gridrisk_adapters.formats.tables.parameters import with_table
from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.contingency_list import Contingency
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind, Range
from gridrisk_engine.network.topology_processor import electrical_elements, process_topology
from gridrisk_engine.network.validation import remark_on
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.sweep import SweepCase
from gridrisk_shared.config.loading import Layer, load, single
from gridrisk_shared.config.schema import Config
from gridrisk_shared.grids import equipped

MAX_POINTS = 1000
_MAX_LOAD_FACTOR = 10
_DEFAULT_MAINTENANCE_FACTOR = 0.5
_FAILING_KINDS: tuple[Kind, ...] = "branch", "gen", "dc"
_FACTOR_COLUMNS = dict.fromkeys(("rate_factor", "heat_factor"), Range(_FAILING_KINDS, 0, 1))
_SETTING_OF_SWEEP = {"delay": "redispatch.delay_min", "interval": "time.interval_min"}

ContingencyList = Path | list[list[str]]
"""A contingency list's file, or for each contingency the names of its elements."""


class SweptValues(NamedTuple):
    """The sorted values of a sweep `over` "load", "delay" or "interval", and the argument that gave them."""

    over: str
    values: list[float]
    argument: str


def one_of(argument: str, value: str, *choices: str) -> str:
    """Return an argument's value in lower case, or refuse it if it is not among the choices."""
    if str(value).lower() not in choices:
        raise InputError(f"{argument}: {quoted(value)} is not one of {', '.join(choices)}")
    return value.lower()


def grid_for(cascade_model: str, grid: Grid, config: Config) -> tuple[Grid, tuple[str, ...]]:
    """Return the grid prepared for a cascade model, and any warning about that.

    The relay model has a rating of its own, which a secure dispatch must then keep too.
    """
    warnings: tuple[str, ...] = ()
    network_settings = config.network
    if cascade_model == "relay":
        rating = config.relay.rating
        usual_mw = grid.branches.rating_mw
        asked_mw = grid.branches.other_ratings_mw.get(rating, usual_mw)
        lacks_it = np.isinf(asked_mw) & np.isfinite(usual_mw)
        if np.isinf(asked_mw).all() and lacks_it.any():
            warnings = (f"no branch has a rating {rating}, so relays use rating A",)
            rating = "A"
        elif lacks_it.any() and config.profile != "papers":
            warnings = tuple(
                remark_on(grid, "branch", lacks_it, f"no rating {rating}, so its relay uses rating A")
            )
            ratings_mw = {**grid.branches.other_ratings_mw, rating: np.where(lacks_it, usual_mw, asked_mw)}
            grid = replace(grid, branches=replace(grid.branches, other_ratings_mw=ratings_mw))
        network_settings = network_settings.model_copy(update={"rating": rating})
    return equipped(grid, network_settings, config.advice, config.plans), warnings


def initial_outages(
    grid: Grid, outages: Sequence[str], listed: ContingencyList | None
) -> tuple[list[Contingency], list[str]]:
    """Return each listed contingency joined with the stated outages, or those alone, and any warnings."""
    names = Names(grid)
    stated = names.outages(outages)
    if isinstance(listed, Path):
        contingencies, warnings = read_contingencies(listed, grid)
    else:
        contingencies, warnings = [Contingency(names.outages(each)) for each in listed or [[]]], []
    joined = [replace(each, outages=tuple(dict.fromkeys((*stated, *each.outages)))) for each in contingencies]
    return joined, warnings


def on_buses(
    grid: Grid, contingencies: Sequence[Contingency], by_nodes: bool
) -> tuple[Grid, tuple[tuple[Element, ...], ...]]:
    """Return the grid of electrical buses on which the contingencies can happen, and their outages there."""
    # A change is for one numbered bus, which an electrical bus may join with others.
    if not by_nodes and not any(each.changes for each in contingencies):
        grid = process_topology(grid, [element for each in contingencies for element in each.outages]).grid
    return grid, tuple(electrical_elements(grid, each.outages) for each in contingencies)


def failing_branches(grid: Grid) -> tuple[Element, ...]:
    """Return the branches that a table gives a failure rate, and which may therefore be switches."""
    rows = np.flatnonzero(grid.parameter("branch", "rate_per_year", 0.0))
    return tuple(Element("branch", row) for row in rows.tolist())


def maintenance_candidates(model: SystemModel, table: Path | None) -> tuple[Ints, Floats]:
    """Return the candidates' events, and what maintenance leaves of their rates, of shape (2, candidates).

    The rows are the factors on the background rate and on the rate from stress. A blank cell means 1.
    Without a table the candidates are the transformers, or every line if the grid has none.
    """
    grid = model.grid
    if table:
        read = with_table(replace(grid, parameters={}), table, _FACTOR_COLUMNS)
        factors = np.array(
            [
                np.concatenate([read.parameter(kind, name, np.nan) for kind in _FAILING_KINDS])
                for name in _FACTOR_COLUMNS
            ]
        )
    else:
        rows = grid.branches.transformers or tuple(
            set(range(model.branch_count)) - set(grid.branches.switches)
        )
        factors = np.full((2, model.events.element_count), np.nan)
        factors[:, list(rows)] = _DEFAULT_MAINTENANCE_FACTOR
    events = np.flatnonzero(~np.isnan(factors).all(axis=0) & model.live)
    if not events.size:
        raise InputError(
            f"{table or 'the grid'}: has no candidate in service with a rate_factor or a heat_factor"
        )
    return events, np.nan_to_num(factors[:, events], nan=1.0)


def own_selection(model: SystemModel, candidates: Ints, names: Sequence[str]) -> tuple[int, ...]:
    """Return the elements of the user's own plan, as indices into the candidates."""
    index_of_event = {event: index for index, event in enumerate(candidates.tolist())}
    events = model.events_of(Names(model.grid).outages(names))
    raise_faults(
        [
            f"your plan: {model.describe_event(event)['element']} is not a candidate"
            for event in events
            if event not in index_of_event
        ]
    )
    return tuple(index_of_event[event] for event in events)


def sweep_cases(
    settings: Settings, swept: SweptValues, outages: tuple[Element, ...]
) -> tuple[SweepCase, ...]:
    """Return one case of a sweep for each value."""
    if swept.over == "load":
        raise_faults(
            [
                f"{value:g} is not above 0 and up to {_MAX_LOAD_FACTOR}: write 0.9 for 90%"
                for value in swept.values
                if not 0 < value <= _MAX_LOAD_FACTOR
            ],
            swept.argument,
        )
        return tuple(SweepCase(value, outages, settings, value) for value in swept.values)
    # Every key is given again, or the profile would override those that the user set to a plain default.
    base = Layer(swept.argument, settings.model_dump())
    key = _SETTING_OF_SWEEP[swept.over]
    return tuple(
        SweepCase(value, outages, load(base, single(swept.argument, key, value)).settings)
        for value in swept.values
    )


def parse_values(flag: str, text: str) -> list[float]:
    """Return the sorted values of a text such as "5,10,30" or "0.5:1.1:0.1"."""
    values: list[float] = []
    try:
        for part in filter(str.strip, text.replace(";", ",").split(",")):
            numbers = [float(number) for number in part.split(":")]
            if len(numbers) == 1:
                numbers = [numbers[0], numbers[0], 1.0]
            first, last, step = numbers
            count = math.floor((last - first) / step + 1e-9) + 1
            if not 0 < count <= MAX_POINTS - len(values):
                raise ValueError
            values += [round(first + n * step, 10) for n in range(count)]
    except (ArithmeticError, ValueError):
        values = []
    if not values:
        raise InputError(
            f"{flag}: {quoted(text)} should be like 5,10,30 or FIRST:LAST:STEP, up to {MAX_POINTS:,} values"
        )
    return sorted(set(values))
