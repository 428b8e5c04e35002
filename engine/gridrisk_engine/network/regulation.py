"""The units' voltage control: its limits, and what the state that a grid was saved in says of it."""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.elements import AcData, Grid

# How closely a solved case holds a reactive limit, and a set-point.
_AT_LIMIT_MVAR = 0.1
_AT_SET_POINT_PU = 1e-3


class ReactiveLimits:
    """The units' reactive limits as functions of their outputs."""

    def __init__(self, ac: AcData) -> None:
        curves = ac.capability_curves
        self._widest_mvar = np.array([ac.min_mvar, ac.max_mvar])
        self._units = np.array([curve.unit for curve in curves], np.int64)
        # Each curve repeats its last point, up to one more than the longest has.
        length = 1 + max((len(curve.output_mw) for curve in curves), default=1)
        padded = [
            values + values[-1:] * (length - len(values))
            for curve in curves
            for values in (curve.output_mw, curve.min_mvar, curve.max_mvar)
        ]
        self._points = np.array(padded, float).reshape(-1, 3, length)

    def at(self, output_mw: Floats) -> Floats:
        """Return a row of the least and a row of the most Mvar, at these outputs and at 1 p.u."""
        limits_mvar = self._widest_mvar.copy()
        if self._units.size:
            points = self._points
            own_mw = np.clip(output_mw[self._units], points[:, 0, 0], points[:, 0, -1])
            place = (points[:, 0, 1:] < own_mw[:, None]).sum(axis=1)
            below, above = (points[np.arange(place.size), :, each].T for each in (place, place + 1))
            along = (own_mw - below[0]) / np.where(above[0] > below[0], above[0] - below[0], 1.0)
            on_curve_mvar = np.sort(below[1:] + along * (above[1:] - below[1:]), axis=0)
            limits_mvar[:, self._units] = np.clip(on_curve_mvar, *self._widest_mvar[:, self._units])
        return limits_mvar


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
    limits_mvar = ReactiveLimits(ac).at(output_mw)
    rows = list(ac.susceptance_limited)
    limits_mvar[:, rows] *= np.abs(ac.start_pu[grid.units.bus[rows]]) ** 2
    return limits_mvar[0], limits_mvar[1]
