"""The units' voltage control: its limits, and what the state that a grid was saved in says of it."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, FloatTable, Ints
from gridrisk_engine.network.elements import AcData, Grid

# How closely a solved case holds a reactive limit, and a set-point.
_AT_LIMIT_MVAR = 0.1
_AT_SET_POINT_PU = 1e-3


class ReactiveLimits(NamedTuple):
    """The units' reactive limits as functions of their outputs."""

    min_mvar: Floats
    max_mvar: Floats
    """By unit, at any output."""
    curve_unit: Ints
    curve_start: Ints
    """By capability curve, its unit, and its first row of `points`. One more start follows the last."""
    points: FloatTable
    """Each is an output with its least and its most Mvar."""

    @classmethod
    def of(cls, ac: AcData) -> "ReactiveLimits":
        """Return the limits of a grid's units."""
        curves = ac.capability_curves
        points = [
            point
            for each in curves
            for point in zip(each.output_mw, each.min_mvar, each.max_mvar, strict=True)
        ]
        return cls(
            np.array(ac.min_mvar, float),
            np.array(ac.max_mvar, float),
            np.array([curve.unit for curve in curves], np.int64),
            np.cumsum([0, *(len(curve.output_mw) for curve in curves)]),
            np.array(points, float).reshape(-1, 3),
        )

    def at(self, output_mw: Floats) -> Floats:
        """Return a row of the least and a row of the most Mvar, at these outputs and at 1 p.u."""
        limits_mvar = np.empty((2, output_mw.size))
        reactive_limits_at(self, output_mw, *limits_mvar)
        return limits_mvar


def reactive_limits_at(limits: ReactiveLimits, output_mw: Floats, min_mvar: Floats, max_mvar: Floats) -> None:
    """Fill in each unit's least and most Mvar, at these outputs and at 1 p.u.

    The power flow compiles this function. It is plain here, since readers of files must not load numba.
    """
    for unit in range(limits.min_mvar.size):
        min_mvar[unit], max_mvar[unit] = limits.min_mvar[unit], limits.max_mvar[unit]
    points = limits.points
    for curve in range(limits.curve_unit.size):
        unit = limits.curve_unit[curve]
        below, last = limits.curve_start[curve], limits.curve_start[curve + 1] - 1
        own_mw = min(max(output_mw[unit], points[below, 0]), points[last, 0])
        while below < last and points[below + 1, 0] < own_mw:
            below += 1
        above = min(below + 1, last)
        span_mw = points[above, 0] - points[below, 0]
        along = (own_mw - points[below, 0]) / span_mw if span_mw > 0 else 0.0
        first = points[below, 1] + along * (points[above, 1] - points[below, 1])
        second = points[below, 2] + along * (points[above, 2] - points[below, 2])
        least, most = min_mvar[unit], max_mvar[unit]
        min_mvar[unit] = min(max(min(first, second), least), most)
        max_mvar[unit] = min(max(first, second, least), most)


def regulated_buses(grid: Grid, ac: AcData) -> Ints:
    """Return for each unit the bus that its set-point is for."""
    if ac.regulated_bus is None:
        return grid.units.bus
    return np.where(ac.regulated_bus < 0, grid.units.bus, ac.regulated_bus)


def stored_at_limit(grid: Grid, ac: AcData) -> Ints:
    """Return by unit 1 or -1 if it was saved at the most or the least Mvar that the voltage calls for."""
    return _at_limit(grid, ac, *_stored_limits_mvar(grid, ac))


def off_set_point(grid: Grid, ac: AcData) -> tuple[Bools, Bools]:
    """Return by unit whether it was saved off its set-point though at no limit, and whether it regulates.

    A source without angles holds no solution, so there no unit is off.
    """
    min_mvar, max_mvar = _stored_limits_mvar(grid, ac)
    can_regulate = grid.live_units & np.isfinite(ac.voltage_pu) & (min_mvar < max_mvar)
    stored_pu = ac.start_pu[regulated_buses(grid, ac)]
    is_off = (np.abs(np.abs(stored_pu) - ac.voltage_pu) > _AT_SET_POINT_PU) & (stored_pu.imag != 0)
    return can_regulate & is_off & (_at_limit(grid, ac, min_mvar, max_mvar) == 0), can_regulate


def _at_limit(grid: Grid, ac: AcData, min_mvar: Floats, max_mvar: Floats) -> Ints:
    above_set_point_pu = np.abs(ac.start_pu[regulated_buses(grid, ac)]) - ac.voltage_pu
    at_maximum = (above_set_point_pu < 0) & (ac.output_mvar >= max_mvar - _AT_LIMIT_MVAR)
    at_minimum = (above_set_point_pu > 0) & (ac.output_mvar <= min_mvar + _AT_LIMIT_MVAR)
    return at_maximum.astype(np.int64) - at_minimum


def _stored_limits_mvar(grid: Grid, ac: AcData) -> tuple[Floats, Floats]:
    output_mw = grid.units.output_mw.copy()
    for unit, load in grid.units.converters:
        output_mw[unit] -= grid.loads.demand_mw[load]
    limits_mvar = ReactiveLimits.of(ac).at(output_mw)
    rows = list(ac.susceptance_limited)
    limits_mvar[:, rows] *= np.abs(ac.start_pu[grid.units.bus[rows]]) ** 2
    return limits_mvar[0], limits_mvar[1]
