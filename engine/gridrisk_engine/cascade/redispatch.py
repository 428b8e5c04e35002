"""The operator's own re-dispatch: the cheapest target that relieves every branch, and its derivative."""

import copy
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cache import Cache
from gridrisk_engine.cascade.flow_solver import FlowSolver
from gridrisk_engine.cascade.state_records import exact_key
from gridrisk_engine.errors import SolverError
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.balance import Limits
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.opf.dual_simplex import HARD
from gridrisk_engine.opf.least_cost import (
    RedispatchProblem,
    RedispatchSolution,
    by_highs,
    read_solution,
    slack_price_of,
    solve_redispatch,
)
from gridrisk_engine.opf.redispatch_lp import OptimalBasis
from gridrisk_engine.opf.simplex_steps import INFEASIBLE, OPTIMAL
from gridrisk_engine.powerflow.topology import OutagedNetwork

_CACHE_MB = 48
_SWITCHED_CACHE_MB = 16
_HELD_CACHE_MB = 4

_Held = tuple[Floats, Ints, Bools]
"""An optimal basis's binding rows and marginal entries, and a mask of the entries that do not stay put."""

_RELAXATIONS = (False, False), (True, False), (True, True)
"""The LPs that are tried in turn: whether units may go below Pmin, and whether the flow limits are soft."""


class Redispatch(NamedTuple):
    """A solution of the operator's LP."""

    target_mw: Floats
    basis: OptimalBasis
    below_minimum: bool
    """Whether units had to be allowed below Pmin."""
    soft: bool
    """Whether the flow limits had to be soft."""


def target_range(
    model: SystemModel, point: OperatingPoint, *, below_minimum: bool = False
) -> tuple[Floats, Floats]:
    """Return the lowest and highest target of every entry, in MW.

    Feeds and loads can only be cut. A DC link is held, since to set one is switching, which only a plan does.
    """
    return target_bounds(point.power_mw, model.limits(point.units_out), below_minimum)


@kernel
def target_bounds(power_mw: Floats, limits: Limits, below_minimum: bool) -> tuple[Floats, Floats]:
    """Return `target_range`, from the powers and the units' limits."""
    min_mw, max_mw = limits[:2]
    low_mw = np.empty(power_mw.size)
    high_mw = np.empty(power_mw.size)
    for entry in range(power_mw.size):
        low_mw[entry] = min(power_mw[entry], 0.0)
        high_mw[entry] = max(power_mw[entry], 0.0)
    for unit in range(min_mw.size):
        low_mw[unit] = min(min(min_mw[unit], 0.0) if below_minimum else min_mw[unit], power_mw[unit])
        high_mw[unit] = max(max_mw[unit], power_mw[unit])
    for converter in range(min_mw.size, min_mw.size + limits[6].size):
        low_mw[converter] = high_mw[converter] = power_mw[converter]
    return low_mw, high_mw


@kernel
def solve_relaxed(
    network: OutagedNetwork,
    bus: Ints,
    power_mw: Floats,
    limits: Limits,
    flow_mw: Floats,
    limit_mw: Floats,
    prices: tuple[Floats, float, float],
    first: int,
) -> tuple[int, RedispatchSolution]:
    """Try the `_RELAXATIONS` from number `first` on, until one is not infeasible. Return it and its solution.

    `prices` are those of the entries, that of an overload under soft limits, and `slack_price_of` the model.
    """
    price, soft_price, slack_price = prices
    relaxation = first
    while True:
        below_minimum, is_soft = _RELAXATIONS[relaxation]
        low_mw, high_mw = target_bounds(power_mw, limits, below_minimum)
        overload_price = soft_price if is_soft else HARD
        solution = solve_redispatch(
            RedispatchProblem(
                network, bus, power_mw, low_mw, high_mw, price, flow_mw, limit_mw, overload_price, slack_price
            )
        )
        if solution.status != INFEASIBLE or relaxation == len(_RELAXATIONS) - 1:
            return relaxation, solution
        relaxation += 1


class Redispatcher:
    """Solves the operator's LP, and keeps its solutions: every path below a command asks for the same one."""

    def __init__(self, model: SystemModel, solver: FlowSolver) -> None:
        self._model = model
        self._solver = solver
        self._solutions: Cache[Redispatch] = Cache(_CACHE_MB)
        self._switched_solutions: Cache[Redispatch] = Cache(_SWITCHED_CACHE_MB)
        self._held: Cache[_Held] = Cache(_HELD_CACHE_MB)

    def for_model(self, model: SystemModel, solver: FlowSolver) -> "Redispatcher":
        """Return one for this model with a plan's network. It shares the solutions before the switching."""
        other = copy.copy(self)
        other._model = model
        other._solver = solver
        other._switched_solutions = Cache(_SWITCHED_CACHE_MB)
        other._held = Cache(_HELD_CACHE_MB)
        return other

    def solve(self, point: OperatingPoint) -> Redispatch:
        """Return the cheapest target at which no branch is above `redispatch.target_loading`."""
        solutions = self._switched_solutions if point.is_switched else self._solutions
        key = point.outages, exact_key(point.arrays()[2])
        return solutions.get(key) or solutions.add(key, self._solve(point), point.power_mw.nbytes + 1000)

    def _solve(self, point: OperatingPoint) -> Redispatch:
        """Do `solve_relaxed`, and let HiGHS solve any of its LPs that it cannot prove."""
        model = self._model.at(point)
        loading = model.settings.redispatch.target_loading
        soft_price = float(model.settings.costs.shedding_cost)
        network = model.topology(point).network
        limits = model.limits(point.units_out)
        flows_mw = self._solver.redispatch_flows(point)
        prices = model.tie_price, soft_price, slack_price_of(model)
        relaxation = 0
        while relaxation < len(_RELAXATIONS):
            relaxation, solution = solve_relaxed(
                network, model.bus, point.arrays()[2], limits, *flows_mw, prices, relaxation
            )
            below_minimum, soft = _RELAXATIONS[relaxation]
            if solution.status == OPTIMAL:
                return Redispatch(*read_solution(model, point, solution), below_minimum, soft)
            bounds_mw = target_range(model, point, below_minimum=below_minimum)
            if found := by_highs(model, point, *bounds_mw, loading, soft_price if soft else None, flows_mw):
                return Redispatch(*found, below_minimum, soft)
            relaxation += 1
        raise SolverError("a re-dispatch has no solution even with soft flow limits")

    def adjoint(self, point: OperatingPoint, by_target: Floats) -> Floats:
        """Turn a derivative by the target into the derivative by the powers that it was solved from.

        While the optimal basis holds, an entry stays where it was, or sits at a limit, or is marginal. The
        marginal ones move so as to keep each island balanced and each binding flow where it is.
        """
        key = point.outages, point.is_switched, exact_key(point.arrays()[2])
        if (held := self._held.get(key)) is None:
            held = self._held_by_basis(point)
            self._held.add(key, held, held[0].nbytes)
        rows, marginal, is_held = held
        by_row = np.linalg.lstsq(rows[:, marginal].T, by_target[marginal])[0]
        return np.where(is_held, 0.0, by_target - by_row @ rows)

    def _held_by_basis(self, point: OperatingPoint) -> _Held:
        model = self._model.at(point)
        topology = model.topology(point)
        solution = self.solve(point)
        marginal, island_price, branches, branch_price = solution.basis
        island = topology.island[model.bus]
        is_binding = branch_price != 0
        if solution.soft:
            is_binding &= np.abs(branch_price) < model.settings.costs.shedding_cost * (1 - 1e-9)
        balance_rows = [island == own for own in np.unique(island[marginal])]
        flow_rows = [topology.ptdf_row(model.bus, branch) for branch in branches[is_binding].tolist()]
        rows = np.array([*balance_rows, *flow_rows], dtype=float).reshape(-1, island.size)

        # Prices tell what positions cannot: whether a unit at its limit is held there, or merely left there.
        nodal_price = island_price[island] + topology.sensitivity(model.bus, branches, branch_price)
        low_mw, high_mw = target_range(model, point, below_minimum=solution.below_minimum)
        has_fixed_floor = low_mw < point.power_mw
        has_fixed_ceiling = high_mw > point.power_mw
        units = slice(model.unit_count)
        min_mw = model.limits(point.units_out)[0]
        floor_mw = np.minimum(min_mw, 0) if solution.below_minimum else min_mw
        has_fixed_floor[units] = point.power_mw[units] >= floor_mw
        has_fixed_ceiling[units] = True
        is_held = (nodal_price > model.tie_price) & has_fixed_ceiling
        is_held |= (nodal_price < -model.tie_price) & has_fixed_floor
        is_held[marginal] = True
        return rows, marginal, is_held
