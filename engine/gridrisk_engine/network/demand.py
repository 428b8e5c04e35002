"""Setting a grid's demand: by a factor, or by load curves whose unit is known or in doubt."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import LoadCurves

CurveUnit = Literal["mw", "%", "ratio"]
"""MW; per cent of the load that the grid was given with; or any unit, where time 0 is the grid as given."""

# A forecast's error and the losses explain a gap of this share between a curve in MW and the grid's load.
_AGREES_WITHIN = 0.05
# A live forecast that is off by less than this share is only biased, so its ratios still serve.
_FORECAST_SERVES_WITHIN = 0.2
# The load of any hour of the year is within this factor of that of any other.
_WIDEST_SWING = 5.0
_LARGEST_PER_UNIT = 2.0


def scaled_load(grid: Grid, factor: Floats | float) -> Grid:
    """Return the grid with its demand multiplied by `factor`, which is one number or one for each load.

    Units follow in proportion, up to their limits, and loads keep their power factors. Measurements
    no longer apply, and are dropped.
    """
    factor = grid.controls.alike_within_links(np.full(len(grid.loads.ids), factor, float))
    before_mw = grid.live_demand_mw.sum()
    growth = float((grid.live_demand_mw * factor).sum() / before_mw) if before_mw > 0 else 1.0
    output_mw = np.minimum(grid.units.output_mw * growth, np.maximum(grid.units.max_mw, grid.units.output_mw))
    return replace(
        grid,
        loads=replace(grid.loads, demand_mw=grid.loads.demand_mw * factor),
        units=replace(grid.units, output_mw=output_mw),
        ac=grid.ac and replace(grid.ac, demand_mvar=grid.ac.demand_mvar * factor),
        measured_flows=None,
        measured_magnitudes=None,
    )


def capacity_mw(grid: Grid) -> float:
    """Return the most that the units in service can supply."""
    return float(np.maximum(grid.units.max_mw, grid.units.output_mw)[grid.live_units].sum())


def seems_another_load(
    grid: Grid, names: Names, name: str, minutes: Floats, values: Floats, within: float = _AGREES_WITHIN
) -> str | None:
    """Return the reason to think that a curve is in MW and is not for the grid's load at time 0, if any.

    Its ratios would then take the load to where neither the curve nor the grid has it.
    """
    now = float(np.interp(0, minutes, values))
    if values.max() <= _LARGEST_PER_UNIT or 100 in (now, values[0], values.max()):
        return None
    demand_mw = float(grid.live_demand_mw[_loads_in(grid, names, name)].sum())
    is_like_mw = demand_mw / _WIDEST_SWING <= values.max() <= demand_mw * _WIDEST_SWING
    if not is_like_mw or abs(now - demand_mw) <= within * demand_mw:
        return None
    return (
        f"{quoted(name)} seems to be in MW, but starts at {now:,.5g} where the grid has {demand_mw:,.5g} MW"
    )


def from_present_load(
    grid: Grid, names: Names, curves: LoadCurves, curve_names: Sequence[str]
) -> tuple[LoadCurves, list[str]]:
    """Return a forecast as it applies to a measured state, and a warning for each curve that does not.

    A curve in MW that begins later starts from the present load. One that is far from that load is held flat.
    """
    begins_later = curves.minutes[0] > 0
    loads = curves.loads.astype(float)
    now = loads[:, 0].copy()
    warnings = []
    for row, name in enumerate(curve_names):
        within = 0.0 if begins_later else _FORECAST_SERVES_WITHIN
        doubt = seems_another_load(grid, names, name, curves.minutes, loads[row], within)
        if doubt and begins_later:
            now[row] = grid.live_demand_mw[_loads_in(grid, names, name)].sum()
        elif doubt:
            loads[row] = 1.0
            warnings.append(f"this curve of the load forecast is not used: {doubt}")
    if begins_later:
        return replace(
            curves, minutes=np.append(0.0, curves.minutes), loads=np.column_stack([now, loads])
        ), []
    return replace(curves, loads=loads), warnings


def following(grid: Grid, curves: LoadCurves, curve_names: Sequence[str], units: Sequence[CurveUnit]) -> Grid:
    """Return the grid with the curves, and with its load at time 0 as those in MW or per cent give it.

    A curve in MW is the total of its loads, with those among them that follow a narrower curve.
    """
    if set(units) == {"ratio"}:
        return replace(grid, load_curves=curves)
    names = Names(grid)
    scopes = [_loads_in(grid, names, name) for name in curve_names]
    curve_of_load = curves.curve_of_load.copy()
    factors = np.ones_like(curves.loads)
    for row in sorted(range(len(units)), key=lambda row: np.count_nonzero(scopes[row])):
        values = curves.loads[row]
        if units[row] == "ratio":
            factors[row] = values / np.interp(0, curves.minutes, values)
            continue
        curve_of_load[(curve_of_load == row) & ~scopes[row]] = -1
        if units[row] == "%":
            factors[row] = values / 100
            continue
        by_curve_mw = np.bincount(curve_of_load[scopes[row]], grid.live_demand_mw[scopes[row]], len(units))
        own_mw = by_curve_mw[row]
        by_curve_mw[row] = 0.0
        left_mw = values - by_curve_mw @ factors
        if own_mw <= 0 and not by_curve_mw.any():
            raise InputError(f"{quoted(curve_names[row])} has no load in the grid to share its MW among")
        if own_mw > 0 and left_mw.min() <= 0:
            raise InputError(f"{quoted(curve_names[row])} is no more than the curves within it add up to")
        factors[row] = left_mw / own_mw if own_mw > 0 else 1.0
    at_start = np.array([*(np.interp(0, curves.minutes, each) for each in factors), 1.0])
    scaled = scaled_load(grid, at_start[curve_of_load])
    return replace(scaled, load_curves=LoadCurves(curves.minutes, factors, curve_of_load))


def _loads_in(grid: Grid, names: Names, name: str) -> Bools:
    """Return the loads that a curve's name covers. A region's load leaves out its DC and boundary lines."""
    is_covered: Bools = names.curve_of_load([name]) == 0
    return is_covered & ~grid.marked("load", grid.loads.exchanges) if names.region(name) else is_covered
