"""The checks and corrections that a grid of any format goes through."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.errors import raise_faults
from gridrisk_engine.network.elements import AcData, Element, Grid
from gridrisk_engine.network.parameters import Kind

MAX_MW = 1e7
"""Several times the world's largest grid: anything above it is a wrong unit or a wrong column."""
MAX_BUSES = 100_000
LEAST_REACTANCE = 1e-13
"""A smaller reactance, in radians per MW, stands for none, and would only spoil the factorisation."""

_KINDS: tuple[Kind, ...] = "bus", "load", "gen", "branch"
_NAMES_SHOWN = 5
_LEAST_RATING_MW = 1e-6
_USUAL_BAND_PU = 0.9, 1.1
_MOST_PU = 1e30
"""Products of larger figures could overflow. A huge impedance that stands for no branch is less."""
_MOST_START_DEVIATION_PU = 0.5


class Remark(str):
    """A warning that names a few elements, and keeps them all for the report of `check`."""

    cause: str
    elements: tuple[str, ...]


def validated(grid: Grid, place: str) -> Grid:
    """Return the grid with its safe corrections made, and listed in its warnings.

    It raises `InputError` with every fault that has no safe correction.
    """
    raise_faults(_faults(grid), place)
    branches = grid.branches
    joined = np.abs(branches.reactance) < LEAST_REACTANCE
    shifted = joined & (branches.shift_rad != 0)
    is_switch = grid.marked("branch", branches.switches)
    ac, ac_notes = _usable_ac_data(grid, grid.ac) if grid.ac else (None, [])
    notes = [
        *remark_on(grid, "branch", joined & ~is_switch, "no reactance, so its buses act as one"),
        *remark_on(grid, "branch", shifted, "a phase shift without reactance is ignored"),
        *remark_on(grid, "branch", branches.from_bus == branches.to_bus, "joins a bus to itself"),
        *remark_on(grid, "bus", ~grid.buses.in_service, "out of service, with all that is on it"),
    ]
    branches = replace(
        branches,
        reactance=np.where(joined, 0.0, branches.reactance),
        shift_rad=np.where(joined, 0.0, branches.shift_rad),
    )
    return replace(grid, branches=branches, ac=ac, warnings=(*grid.warnings, *notes, *ac_notes))


def remark_on(grid: Grid, kind: Kind, which: Bools, cause: str) -> list[str]:
    """Return a list with one `Remark` on the elements in the mask `which`, or an empty list for none."""
    names = [grid.name(Element(kind, row)) for row in np.flatnonzero(which).tolist()]
    return [remark(names, cause)] if names else []


def remark(names: Sequence[str], cause: str) -> Remark:
    """Return a warning about the elements of these names."""
    warning = Remark(f"{some_of(names)}: {cause}")
    warning.cause = cause
    warning.elements = tuple(names)
    return warning


def some_of(names: Sequence[str]) -> str:
    """Return the first few names, and the number of the others."""
    more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
    return ", ".join(names[:_NAMES_SHOWN]) + more


def _faults(grid: Grid) -> list[str]:
    buses = grid.buses
    units = grid.units
    branches = grid.branches
    if not buses.ids:
        return ["the grid has no bus"]
    if len(buses.ids) > MAX_BUSES:
        return [f"{len(buses.ids):,} buses are more than the limit of {MAX_BUSES:,}"]
    in_range = f"must be a number within ±{MAX_MW:g} MW"
    absurd = "is not a finite number, or is absurdly large"
    repeats = ((kind, *each) for kind in _KINDS for each in Counter(grid.table(kind).ids).items())
    return [
        *(f"{kind}:{name}: appears {count} times" for kind, name, count in repeats if count > 1),
        *remark_on(grid, "load", _out_of_range(grid.loads.demand_mw), f"the demand {in_range}"),
        *remark_on(grid, "gen", _out_of_range(units.output_mw), f"the output {in_range}"),
        *remark_on(grid, "gen", np.isnan(units.min_mw) | np.isnan(units.max_mw), "a limit is not a number"),
        *remark_on(grid, "branch", _out_of_range(branches.reactance, _MOST_PU), f"the reactance {absurd}"),
        *remark_on(grid, "branch", _out_of_range(branches.shift_rad, _MOST_PU), f"the phase shift {absurd}"),
        *remark_on(grid, "branch", ~(branches.rating_mw >= _LEAST_RATING_MW), "the rating must be positive"),
    ]


def _usable_ac_data(grid: Grid, ac: AcData) -> tuple[AcData | None, list[str]]:
    """Return the AC data with defaults filled in, or None and the reason. Bad AC data still allows DC use."""
    cause = "its AC data is unusable, so the grid is DC only"
    is_load_unsound = _out_of_range(ac.demand_mvar)
    for share in ac.current_share, ac.impedance_share:
        if share is not None:
            is_load_unsound |= _out_of_range(share, _MOST_PU).any(axis=1)
    is_bus_unsound = _out_of_range(np.abs(ac.shunt_mva))
    for shunt in ac.switched_shunts:
        is_bus_unsound[shunt.bus] |= _out_of_range(np.array(shunt.steps_mvar + shunt.steps_mw)).any()
    is_unit_unsound = _out_of_range(ac.output_mvar) | (ac.voltage_pu <= 0) | (ac.voltage_pu > _MOST_PU)
    for curve in ac.capability_curves:
        is_unit_unsound[curve.unit] |= not all(
            map(math.isfinite, curve.output_mw + curve.min_mvar + curve.max_mvar)
        )
    parameters_pu = np.abs([ac.impedance_pu, ac.from_shunt_pu, ac.to_shunt_pu, ac.tap])
    is_sound = ~_out_of_range(parameters_pu, _MOST_PU).any(axis=0) & (ac.tap > 1 / _MOST_PU)
    if notes := [
        *remark_on(grid, "bus", is_bus_unsound, cause),
        *remark_on(grid, "load", is_load_unsound, cause),
        *remark_on(grid, "gen", is_unit_unsound, cause),
        *remark_on(grid, "branch", ~is_sound, cause),
    ]:
        return None, notes
    has_band = (ac.min_pu < ac.max_pu) & (ac.min_pu > 0)
    has_start = np.abs(np.abs(ac.start_pu) - 1) < _MOST_START_DEVIATION_PU
    least_mvar = np.nan_to_num(ac.min_mvar, nan=-MAX_MW)
    most_mvar = np.nan_to_num(ac.max_mvar, nan=MAX_MW)
    min_mvar, max_mvar = np.sort(np.clip([least_mvar, most_mvar], -MAX_MW, MAX_MW), axis=0)
    return replace(
        ac,
        min_pu=np.where(has_band, ac.min_pu, _USUAL_BAND_PU[0]),
        max_pu=np.where(has_band, ac.max_pu, _USUAL_BAND_PU[1]),
        start_pu=np.where(has_start, ac.start_pu, 1.0),
        min_mvar=min_mvar,
        max_mvar=max_mvar,
    ), []


def _out_of_range(values: Floats, most: float = MAX_MW) -> Bools:
    """Return a mask of the values that are not numbers within ±`most`."""
    return ~(np.abs(values) <= most)
