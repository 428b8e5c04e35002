"""The checks and corrections that a grid of any format goes through."""

from collections import Counter
from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.errors import refuse
from gridrisk_engine.grid.network import Element, Grid
from gridrisk_engine.grid.parameters import Kind

MAX_MW = 1e7
"""Several times the world's largest grid: anything above it is a wrong unit or a wrong column."""

_NAMES_SHOWN = 5
_LEAST_REACTANCE = 1e-13
_LEAST_RATING_MW = 1e-6


def validated(grid: Grid, place: str) -> Grid:
    """The grid with its corrections made and listed. Raises every fault that has no safe correction."""
    refuse(_faults(grid), place)
    branches = grid.branches
    # So small a reactance stands for none, and would only spoil the factorisation.
    joined = np.abs(branches.reactance) < _LEAST_REACTANCE
    shifted = joined & (branches.shift_rad != 0)
    notes = [
        *mention(grid, "branch", joined, "no reactance, so its buses act as one"),
        *mention(grid, "branch", shifted, "a phase shift without reactance is ignored"),
        *mention(grid, "branch", branches.from_bus == branches.to_bus, "joins a bus to itself"),
        *mention(grid, "bus", ~grid.buses.in_service, "out of service, with all that is on it"),
    ]
    branches = replace(
        branches,
        reactance=np.where(joined, 0.0, branches.reactance),
        shift_rad=np.where(joined, 0.0, branches.shift_rad),
    )
    return replace(grid, branches=branches, warnings=(*grid.warnings, *notes))


def mention(grid: Grid, kind: Kind, which: Bools, remark: str) -> list[str]:
    """One line that names the elements concerned, or none."""
    rows = np.flatnonzero(which)
    if not rows.size:
        return []
    names = ", ".join(grid.name(Element(kind, int(row))) for row in rows[:_NAMES_SHOWN])
    more = f" and {rows.size - _NAMES_SHOWN} more" if rows.size > _NAMES_SHOWN else ""
    return [f"{names}{more}: {remark}"]


def _faults(grid: Grid) -> list[str]:
    buses, units, branches = grid.buses, grid.units, grid.branches
    if not buses.ids:
        return ["the grid has no bus"]
    in_range = f"must be a number within ±{MAX_MW:g} MW"
    return [
        *(f"bus:{name}: appears {count} times" for name, count in Counter(buses.ids).items() if count > 1),
        *mention(grid, "bus", _wild(buses.demand_mw), f"the demand {in_range}"),
        *mention(grid, "gen", _wild(units.output_mw), f"the output {in_range}"),
        *mention(grid, "gen", np.isnan(units.min_mw) | np.isnan(units.max_mw), "a limit is not a number"),
        *mention(grid, "branch", ~np.isfinite(branches.reactance), "the reactance is not a finite number"),
        *mention(grid, "branch", ~np.isfinite(branches.shift_rad), "the phase shift is not a finite number"),
        *mention(grid, "branch", ~(branches.rating_mw >= _LEAST_RATING_MW), "the rating must be positive"),
    ]


def _wild(power_mw: Floats) -> Bools:
    return ~(np.abs(power_mw) <= MAX_MW)
