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
from gridrisk_engine.model.ac_system import AcSystem, Baseline, ac_data
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.network.elements import AcData
from gridrisk_engine.network.regulation import off_set_point
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.powerflow.ac import AcSolution

_CACHE_MB = 16


class GivenAcFlow(NamedTuple):
    """The AC solution of a given state, and what had to be given up to find it."""

    solution: AcSolution
    is_unlimited: Bools
    """By bus: its island has no solution within the reactive limits, so it was solved without them."""
    has_contrary_set_points: bool
    """The source's voltages contradict most of its set-points, so no reactive limit was applied."""
    ac: AcData
    baseline: Baseline
    """Later states are solved with these two: the limits that were asked of this one, and its losses."""
    key: bytes = b""
    """It is equal for two models only if their AC power flows are."""

    def system_on(self, model: ModelLayout) -> AcSystem[ModelLayout]:
        """Return the system that solves later states, on the given network or on that of a plan."""
        limits = {name: getattr(self.ac, name) for name in ("min_mvar", "max_mvar", "capability_curves")}
        return AcSystem(model, replace(model.grid.ac or self.ac, **limits), self.baseline)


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
            grid.branches.open_at_from_end,
            grid.branches.open_at_to_end,
            grid.units.slack,
            grid.units.without_slack,
            grid.units.compensators,
            grid.units.converters,
            grid.loads.exchanges,
            grid.loads.bus,
            grid.loads.demand_mw,
            model.bus,
            *model.limits(()),
            model.measured_mw,
            model.given_mw,
        ]
    )
    with _lock:
        if known := _by_state.get(state_key):
            return known
        found = _solve(model, ac, _last_solution.get(network_key))._replace(key=state_key)
        _last_solution.clear()
        if not found.solution.is_unsolved.any() and not found.is_unlimited.any():
            _last_solution[network_key] = found.solution
        size_bytes = sum(array.nbytes for array in (*found.solution[:-1], *found.solution.equations))
        return _by_state.add(state_key, found, size_bytes)


def _solve(model: ModelLayout, ac: AcData, start: AcSolution | None) -> GivenAcFlow:
    is_off, can_regulate = off_set_point(model.grid, ac)
    has_contrary_set_points = bool(2 * is_off.sum() > can_regulate.sum())
    if has_contrary_set_points:
        # Set-points and limits of different states would pin most units at a limit.
        ac = _without_limits(ac, np.ones(model.unit_count, bool))

    system = AcSystem(model, ac)
    solution = system.solve_given(start).flow
    is_unlimited = np.zeros(len(model.grid.buses.ids), bool)
    if solution.is_unsolved.any() and not has_contrary_set_points:
        failed = solution.is_unsolved
        solution = AcSystem(model, _without_limits(ac, failed[model.grid.units.bus])).given.flow
        is_unlimited = failed & ~solution.is_unsolved
    return GivenAcFlow(solution, is_unlimited, has_contrary_set_points, ac, system.baseline(solution))


def _without_limits(ac: AcData, units: Bools) -> AcData:
    return replace(
        ac,
        min_mvar=np.where(units, -MAX_MW, ac.min_mvar),
        max_mvar=np.where(units, MAX_MW, ac.max_mvar),
        capability_curves=tuple(curve for curve in ac.capability_curves if not units[curve.unit]),
    )


def _digest(arrays: Iterable[Any]) -> bytes:
    return hashlib.sha256(pickle.dumps(list(arrays))).digest()
