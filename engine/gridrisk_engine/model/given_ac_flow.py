"""The AC power flow of a model's given state, solved as its source would and remembered between models."""

import hashlib
import pickle
from collections.abc import Iterable
from dataclasses import fields, replace
from threading import Lock
from typing import Any, NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools
from gridrisk_engine.cache import Cache
from gridrisk_engine.model.ac_system import AcSystem, ac_data
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.network.elements import AcData, Grid
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.powerflow.ac import AcSolution, stored_at_limit

# How closely a solved case holds a set-point.
_SET_POINT_TOLERANCE_PU = 1e-3
_CACHE_MB = 16
# In these, every unit holds its own bus at its set-point. A stored voltage that differs is of another state.
_FORMATS_WITH_LOCAL_CONTROL = "matpower", "pandapower"


class GivenAcFlow(NamedTuple):
    """The AC solution of a given state, and what had to be given up to find it."""

    solution: AcSolution
    is_unlimited: Bools
    """By bus: its island has no solution within the reactive limits, so it was solved without them."""
    has_contrary_set_points: bool
    """The source's voltages contradict most of its set-points, so no reactive limit was applied."""
    ac: AcData
    """The set-points and limits that were asked of it. Later states of the grid are solved with the same."""


_by_state: Cache[GivenAcFlow] = Cache(_CACHE_MB)
_last_solution: dict[bytes, AcSolution] = {}
"""That of one network, by the digest of its connections."""
_lock = Lock()


def given_ac_flow(model: ModelLayout) -> GivenAcFlow:
    """The AC power flow of the given state. Do not change its arrays: they are shared.

    A state that was solved lately is looked up, and another state of the same network starts from the last.
    """
    grid = model.grid
    ac = ac_data(model)
    network_key = _digest([grid.buses.in_service, grid.branches.from_bus, grid.branches.to_bus])
    state_key = network_key + _digest(
        [
            *(getattr(ac, field.name) for field in fields(ac)),
            grid.branches.shift_rad,
            grid.live_branches,
            grid.live_units,
            grid.loads.bus,
            grid.loads.demand_mw,
            model.bus,
            model.max_mw,
            model.measured_mw,
            model.given_mw,
        ]
    )
    with _lock:
        if known := _by_state.get(state_key):
            return known
        found = _solve(model, ac, _last_solution.get(network_key))
        _last_solution.clear()
        if not found.solution.is_unsolved.any() and not found.is_unlimited.any():
            _last_solution[network_key] = found.solution
        return _by_state.add(state_key, found, sum(array.nbytes for array in found.solution))


def _solve(model: ModelLayout, ac: AcData, start: AcSolution | None) -> GivenAcFlow:
    grid = model.grid
    point = OperatingPoint((), (), model.given_mw)
    is_off, can_regulate = _off_set_point(grid)
    has_contrary_set_points = bool(2 * is_off.sum() > can_regulate.sum())
    if has_contrary_set_points:
        # Set-points and limits of different states would pin most units at a limit.
        ac = _without_limits(ac, np.ones(model.unit_count, bool))
    elif not (grid.source and grid.source.format.lower() in _FORMATS_WITH_LOCAL_CONTROL):
        # Such a unit regulates a distant bus, or follows a droop. Holding its own keeps the case solved.
        stored_pu = np.abs(ac.start_pu[grid.units.bus])
        shares_the_bus = np.isin(grid.units.bus, grid.units.bus[is_off]) & np.isfinite(ac.voltage_pu)
        ac = replace(ac, voltage_pu=np.where(shares_the_bus, stored_pu, ac.voltage_pu))

    solution = AcSystem(model, ac).solve(point, start).flow
    is_unlimited = np.zeros(len(grid.buses.ids), bool)
    if solution.is_unsolved.any() and not has_contrary_set_points:
        failed = solution.is_unsolved
        solution = AcSystem(model, _without_limits(ac, failed[grid.units.bus])).given.flow
        is_unlimited = failed & ~solution.is_unsolved
    return GivenAcFlow(solution, is_unlimited, has_contrary_set_points, ac)


def _off_set_point(grid: Grid) -> tuple[Bools, Bools]:
    """By unit: whether the source has it off its set-point though not at a limit, and whether it regulates.

    A source without angles holds no solution, so there no unit is off.
    """
    ac = grid.ac
    assert ac is not None
    can_regulate = grid.live_units & np.isfinite(ac.voltage_pu) & (ac.min_mvar < ac.max_mvar)
    stored_pu = ac.start_pu[grid.units.bus]
    is_off = np.abs(np.abs(stored_pu) - ac.voltage_pu) > _SET_POINT_TOLERANCE_PU
    has_angle = stored_pu.imag != 0
    return can_regulate & has_angle & is_off & (stored_at_limit(grid, ac) == 0), can_regulate


def _without_limits(ac: AcData, units: Bools) -> AcData:
    return replace(
        ac, min_mvar=np.where(units, -MAX_MW, ac.min_mvar), max_mvar=np.where(units, MAX_MW, ac.max_mvar)
    )


def _digest(arrays: Iterable[Any]) -> bytes:
    return hashlib.sha256(pickle.dumps(list(arrays))).digest()
