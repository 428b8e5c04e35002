"""`cascade.redispatch` and `cascade.execution` for a batch: find each command's target, and move to it."""

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.cascade.batched.interval import (
    NEEDS_EXECUTION,
    NEEDS_GENERAL_SIMULATOR,
    NEEDS_PROTECTION,
    Interval,
    Intervals,
)
from gridrisk_engine.cascade.batched.model import (
    Model,
    Models,
    Move,
    along_load_curve,
    limits_mw_in,
    load_lost,
    model_at,
    network_at,
    remaining_until,
    where_energised,
)
from gridrisk_engine.cascade.batched.state import NOTHING_REMAINS, Point, with_power
from gridrisk_engine.cascade.execution import move_towards
from gridrisk_engine.cascade.redispatch import RELAXATIONS, target_bounds
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.keys import mixed
from gridrisk_engine.kernels.shared_cache import recall, remember
from gridrisk_engine.model.balance import limits_without
from gridrisk_engine.opf.dual_simplex import HARD
from gridrisk_engine.opf.least_cost import RedispatchProblem, solve_redispatch
from gridrisk_engine.opf.simplex_steps import INFEASIBLE, OPTIMAL
from gridrisk_engine.powerflow.cuts import islands_without
from gridrisk_engine.powerflow.topology import flows_in


@kernel
def execute_all(models: Models, intervals: Intervals, is_paused: Bools) -> bool:
    """Carry out the first command of each interval that needs execution.

    Once `is_paused[0]` is set, it begins no other. It returns whether all are done.
    """
    for interval in intervals.items:
        if interval.needs != NEEDS_EXECUTION:
            continue
        if is_paused[0]:
            return False
        model = model_at(models, interval.point)
        command = interval.queue[0]
        command_key = mixed(mixed(command.basis.key, command.is_suggestion), command.place)
        command_key = mixed(command_key, interval.place)
        key = mixed(interval.point.key, command_key)
        is_known, move = recall(model.outcomes.moves, key)
        if not is_known:
            target_mw = command.basis.power_mw
            is_solved = True
            if not command.is_suggestion:
                is_solved, target_mw = _least_cost_target(model_at(models, command.basis), command.basis)
            if not is_solved:
                interval.needs = NEEDS_GENERAL_SIMULATOR
                continue
            if command.place != interval.place:
                target_mw = along_load_curve(model, target_mw, command.place, interval.place)
            move = remember(model.outcomes.moves, key, _move(model, interval.point, target_mw, command_key))
        _take_move(interval, move)
    return True


@inner_kernel
def _least_cost_target(model: Model, point: Point) -> tuple[bool, Floats]:
    """Return whether the dual simplex method has proven the operator's target, and that target."""
    is_known, target_mw = recall(model.outcomes.targets, point.key)
    if is_known:
        return True, target_mw
    network = network_at(model, point)
    if not network.compensation.is_exact:
        return False, target_mw
    flow_mw = flows_in(network, model.bus, point.power_mw, model.base_mw)
    flow_mw = where_energised(model, network, point, flow_mw, model.network.finder.from_bus)
    limit_mw = limits_mw_in(model, network, model.target_loading)
    limits = limits_without(model.limits, point.units_out)
    for below_minimum, is_soft in RELAXATIONS:
        low_mw, high_mw = target_bounds(point.power_mw, limits, below_minimum)
        problem = RedispatchProblem(
            network=network,
            bus=model.bus,
            start_mw=point.power_mw,
            low_mw=low_mw,
            high_mw=high_mw,
            price=model.tie_price,
            start_flow_mw=flow_mw,
            limit_mw=limit_mw,
            overload_price=model.shedding_cost if is_soft else HARD,
            slack_price=model.slack_price,
        )
        solution = solve_redispatch(problem)
        if solution.status == OPTIMAL:
            return True, remember(model.outcomes.targets, point.key, solution.target_mw)
        if solution.status != INFEASIBLE:
            break
    return False, target_mw


@inner_kernel
def _move(model: Model, point: Point, target_mw: Floats, command_key: int) -> Move:
    islands = islands_without(model.network.finder, point.branches_out)
    limits = limits_without(model.limits, point.units_out)
    new_mw, moving_cost, is_unfinished, _, _ = move_towards(
        point.power_mw, target_mw, model.bus, islands, limits, model.ramp_mw, model.merit_order, model.price
    )
    shed_mw, shedding_cost = load_lost(model, point.power_mw, new_mw)
    remaining = remaining_until(model, new_mw, target_mw) if is_unfinished else NOTHING_REMAINS
    moved = with_power(point, new_mw, command_key)
    return Move(moved, shed_mw, moving_cost + shedding_cost, is_unfinished, remaining)


@inner_kernel
def _take_move(interval: Interval, move: Move) -> None:
    if not move.is_unfinished:
        interval.queue = interval.queue[1:]
    interval.point = move.point
    interval.redispatch_mw += move.shed_mw
    interval.cost += move.cost
    interval.has_executed = True
    interval.remaining = move.remaining
    interval.needs = NEEDS_PROTECTION
