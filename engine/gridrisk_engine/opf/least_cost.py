"""The least-cost re-dispatch of one operating point: the LP of `redispatch_lp`, solved by `dual_simplex`.

HiGHS takes over whenever that method cannot prove its answer, or the answer breaks one of the `held_flows`.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import joined
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.opf.dual_simplex import HARD, DenseLp, add_row, is_proven, new_lp, nodal_prices, solve
from gridrisk_engine.opf.held_flows import held_flows
from gridrisk_engine.opf.redispatch_lp import OptimalBasis, RedispatchLP, new_solver, worst_broken_limits
from gridrisk_engine.opf.segments import NONBASIC
from gridrisk_engine.opf.simplex_steps import GAVE_UP, INFEASIBLE, OPTIMAL
from gridrisk_engine.powerflow.solves_in_lanes import ptdf_rows
from gridrisk_engine.powerflow.topology import OutagedNetwork, flows_in
from gridrisk_engine.work import finish

_PRICE_TOLERANCE = 1e-9
"""As a share of `costs.generation_cost`. The tie prices of 10,000 entries differ by 50 times as much."""


class UnprovenError(ArithmeticError):
    """The dual simplex method has neither a proven optimum nor a proof that there is no solution."""


@record
class RedispatchProblem:
    """The LP of one operating point. The arrays are by entry, but for the flows and their limits."""

    network: OutagedNetwork
    bus: Ints
    start_mw: Floats
    low_mw: Floats
    high_mw: Floats
    price: Floats
    start_flow_mw: Floats
    limit_mw: Floats
    overload_price: float
    """The price of each MW above a limit, or `HARD`."""
    slack_price: float


@record
class RedispatchSolution:
    """How the dual simplex method ended. The rest has a meaning only if that is `OPTIMAL`."""

    status: int
    target_mw: Floats
    lp: DenseLp
    must_move: Bools
    """By island, whether it has a row. Those rows come first."""
    branches: Ints
    """The branch of each later row."""


class LeastCostRedispatch(NamedTuple):
    """The optimal target in MW, by entry, and what holds it in place."""

    target_mw: Floats
    basis: OptimalBasis


def least_cost_redispatch(
    model: SystemModel,
    point: OperatingPoint,
    low_mw: Floats,
    high_mw: Floats,
    loading: float | Floats,
    *,
    overload_price: float | None = None,
) -> LeastCostRedispatch | None:
    """Return the cheapest target between `low_mw` and `high_mw` with no branch above `loading`, or None.

    `loading` may be given by branch. With an `overload_price`, a branch may exceed its limit at that price
    in money per MW.
    """
    try:
        found = by_dual_simplex(model, point, low_mw, high_mw, loading, overload_price)
    except UnprovenError:
        return by_highs(model, point, low_mw, high_mw, loading, overload_price)
    if found and (held := held_flows(model, point)):
        change_mw = model.flows(point.with_power(found.target_mw)) - model.flows(point)
        if not all(each.is_on_target(change_mw) for each in held):
            return by_highs(model, point, low_mw, high_mw, loading, overload_price)
    return found


def by_highs(
    model: SystemModel,
    point: OperatingPoint,
    low_mw: Floats,
    high_mw: Floats,
    loading: float | Floats,
    overload_price: float | None,
    flows_mw: tuple[Floats, Floats] | None = None,
) -> LeastCostRedispatch | None:
    """Return `least_cost_redispatch` as HiGHS solves it.

    The model's own operator gives `flows_mw`: each branch's active flow and its limit at that loading. Its LP
    has no other limits.
    """
    flow_mw, limit_mw = flows_mw or (None, model.at(point).flow_limits(point, loading))
    lp = RedispatchLP(new_solver(), model, point, low_mw, high_mw, flow_mw, is_for_advice=flows_mw is None)
    target_mw = finish(lp.solve_within(limit_mw, overload_price))
    return None if target_mw is None else LeastCostRedispatch(target_mw, lp.basis())


def by_dual_simplex(
    model: SystemModel,
    point: OperatingPoint,
    low_mw: Floats,
    high_mw: Floats,
    loading: float | Floats,
    overload_price: float | None,
) -> LeastCostRedispatch | None:
    """Return `least_cost_redispatch` as `dual_simplex` solves it, or raise `UnprovenError`."""
    model = model.at(point)
    problem = RedispatchProblem(
        network=model.topology(point).network,
        bus=model.bus,
        start_mw=point.power_mw,
        low_mw=low_mw,
        high_mw=high_mw,
        price=model.tie_price,
        start_flow_mw=model.flows(point),
        limit_mw=model.flow_limits(point, loading),
        overload_price=HARD if overload_price is None else overload_price,
        slack_price=slack_price_of(model),
    )
    solution = solve_redispatch(problem)
    if solution.status == INFEASIBLE:
        return None
    if solution.status != OPTIMAL:
        raise UnprovenError
    return read_solution(model, point, solution)


def read_solution(
    model: SystemModel, point: OperatingPoint, solution: RedispatchSolution
) -> LeastCostRedispatch:
    """Return the target and the basis of an `OPTIMAL` solution."""
    topology = model.topology(point)
    lp = solution.lp
    island = topology.island[model.at(point).bus]
    must_move = solution.must_move
    island_price = np.zeros(topology.island_count)
    island_price[must_move], branch_price = np.split(lp.multiplier, [np.count_nonzero(must_move)])
    # A PTDF row is a constant in any other island. This cancels it, so that the nodal prices there are 0.
    stays = np.flatnonzero(~must_move[island])
    island_price[island[stays]] = -nodal_prices(lp)[stays]
    marginal = np.flatnonzero(lp.segment[: island.size] != NONBASIC)
    basis = OptimalBasis(marginal, island_price, solution.branches, branch_price)
    return LeastCostRedispatch(solution.target_mw, basis)


def slack_price_of(model: SystemModel) -> float:
    """Return by how much a nodal price of a proven solution may be wrong, in money per MW."""
    return _PRICE_TOLERANCE * model.settings.costs.generation_cost


@kernel
def solve_redispatch(problem: RedispatchProblem) -> RedispatchSolution:
    """Solve the LP by the dual simplex method. A flow limit becomes a row only once a solution breaks it."""
    network = problem.network
    start_flow_mw = problem.start_flow_mw
    limit_mw = problem.limit_mw
    solution = _with_balance_rows(problem)
    lp = solution.lp
    broken = worst_broken_limits(start_flow_mw, limit_mw, solution.branches)
    while solution.status == OPTIMAL:
        solution.branches = joined(solution.branches, broken, 0)
        rows = ptdf_rows(network.equations, network.compensation, problem.bus, broken)
        for row in range(broken.size):
            now_mw = start_flow_mw[broken[row]]
            allowed_mw = limit_mw[broken[row]]
            add_row(lp, rows[row], -allowed_mw - now_mw, allowed_mw - now_mw, problem.overload_price)
        solution.status = solve(lp)
        if solution.status != OPTIMAL:
            break
        move_mw = _set_target(problem, lp.value, solution.target_mw)
        # The outages have left nothing on their own branches, so compensation adds nothing for these flows.
        flow_mw = flows_in(network, problem.bus, move_mw, start_flow_mw)
        broken = worst_broken_limits(flow_mw, limit_mw, solution.branches)
        if not broken.size:
            solution.status = OPTIMAL if is_proven(lp, problem.slack_price) else GAVE_UP
            break
    return solution


@inner_kernel
def _with_balance_rows(problem: RedispatchProblem) -> RedispatchSolution:
    """Return the LP without any flow limit, not yet solved."""
    start_mw = problem.start_mw
    low_mw = problem.low_mw
    high_mw = problem.high_mw
    bus = problem.bus
    island = problem.network.islands.island
    must_move = _islands_that_must_move(problem)
    least_mw = np.zeros(start_mw.size)
    most_mw = np.zeros(start_mw.size)
    has_crossed_bounds = False
    for entry in range(start_mw.size):
        has_crossed_bounds |= not low_mw[entry] <= high_mw[entry]
        if must_move.size == 1 or must_move[island[bus[entry]]]:
            least_mw[entry] = low_mw[entry] - start_mw[entry]
            most_mw[entry] = high_mw[entry] - start_mw[entry]
    lp = new_lp(least_mw, most_mw, problem.price)
    row = np.empty(start_mw.size)
    for own in range(must_move.size):
        if must_move[own]:
            for entry in range(row.size):
                row[entry] = must_move.size == 1 or island[np.uint64(bus[entry])] == own
            add_row(lp, row, 0.0, 0.0, HARD)
    status = GAVE_UP if has_crossed_bounds else OPTIMAL
    return RedispatchSolution(status, np.empty(start_mw.size), lp, must_move, bus[:0])


@inner_kernel
def _islands_that_must_move(problem: RedispatchProblem) -> Bools:
    """Only an island with an overload, or with an entry outside its bounds, has any reason to move."""
    islands = problem.network.islands
    must_move = np.zeros(islands.count, np.bool_)
    if islands.count == 1:
        must_move[0] = True
        return must_move
    start_mw = problem.start_mw
    low_mw = problem.low_mw
    high_mw = problem.high_mw
    for entry in range(start_mw.size):
        if not low_mw[entry] <= start_mw[entry] <= high_mw[entry]:
            must_move[islands.island[problem.bus[entry]]] = True
    flow_mw = problem.start_flow_mw
    limit_mw = problem.limit_mw
    for branch in range(flow_mw.size):
        if abs(flow_mw[branch]) > limit_mw[branch]:
            must_move[islands.island[problem.network.equations.factors.from_bus[branch]]] = True
    return must_move


@inner_kernel
def _set_target(problem: RedispatchProblem, value: Floats, target_mw: Floats) -> Floats:
    """Fill in the target of a solution, strictly within its bounds, and return the moves to it."""
    start_mw = problem.start_mw
    low_mw = problem.low_mw
    high_mw = problem.high_mw
    move_mw = np.empty(start_mw.size)
    for entry in range(start_mw.size):
        target_mw[entry] = min(max(start_mw[entry] + value[entry], low_mw[entry]), high_mw[entry])
        move_mw[entry] = target_mw[entry] - start_mw[entry]
    return move_mw
