"""Step 5 of an interval: find the target of the command that is due, and move towards it."""

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.cascade.execution import move_towards
from gridrisk_engine.cascade.intervals import (
    NEEDS_EXECUTION,
    NEEDS_PROTECTION,
    NEEDS_TARGET,
    REDISPATCH,
    CascadeInterval,
    Intervals,
    add_loss,
    note,
)
from gridrisk_engine.cascade.model_record import (
    Model,
    Models,
    Move,
    limits_mw_in,
    load_lost,
    model_at,
    network_at,
    remaining_until,
    where_energised,
)
from gridrisk_engine.cascade.redispatch import solve_relaxed
from gridrisk_engine.cascade.state_records import NOTHING_REMAINS, Point, arrays_of, with_power
from gridrisk_engine.cascade.tape import EXECUTED
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.keys import mixed
from gridrisk_engine.kernels.shared_cache import recall, remember
from gridrisk_engine.model.balance import limits_without
from gridrisk_engine.model.load_factors import along_load_curve
from gridrisk_engine.model.operating_point import PointArrays
from gridrisk_engine.opf.simplex_steps import OPTIMAL
from gridrisk_engine.powerflow.cuts import islands_without
from gridrisk_engine.powerflow.topology import flows_in


@kernel
def execute_all(models: Models, intervals: Intervals, is_paused: Bools) -> bool:
    """Carry out the first command of each interval that needs execution, and say whether all are done.

    Once `is_paused[0]` is set, it begins no other. One whose LP it cannot solve waits for `give_target`.
    """
    is_done = True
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
        if intervals.is_taped or not is_known:
            has_target, target_mw = _target(models, intervals, interval)
            if not has_target:
                interval.needs = NEEDS_TARGET
                is_done = False
                continue
            if command.place != interval.place:
                target_mw = along_load_curve(model.load_factor, target_mw, command.place, interval.place)
            note(intervals, EXECUTED, interval.point, target_mw, int(command.is_suggestion))
            move = _move(model, interval.point, target_mw, command_key)
            if not intervals.is_taped:
                remember(model.outcomes.moves, key, move)
        _take(interval, move)
    return is_done


@kernel
def wanted_targets(intervals: Intervals) -> list[tuple[int, PointArrays]]:
    """Return the position of each interval that waits for `give_target`, and the point of its LP."""
    return [
        (position, arrays_of(interval.queue[0].basis))
        for position, interval in enumerate(intervals.items)
        if interval.needs == NEEDS_TARGET
    ]


@kernel
def give_target(intervals: Intervals, position: int, target_mw: Floats) -> None:
    """Give an interval the solution of its LP."""
    interval = intervals.items[position]
    interval.has_target = True
    interval.target_mw = target_mw
    interval.needs = NEEDS_EXECUTION


@inner_kernel
def _target(models: Models, intervals: Intervals, interval: CascadeInterval) -> tuple[bool, Floats]:
    """Return whether the target of the first command can be had without Python, and that target."""
    command = interval.queue[0]
    point = command.basis
    if command.is_suggestion:
        return True, point.power_mw
    # For a tape Python solves the LP, since the gradient needs the optimal basis that Python keeps.
    if interval.has_target or intervals.is_taped:
        return interval.has_target, interval.target_mw
    model = model_at(models, point)
    is_known, target_mw = recall(model.outcomes.targets, point.key)
    if is_known:
        return True, target_mw
    network = network_at(model, point)
    if not network.compensation.is_exact:
        return False, target_mw
    flow_mw = flows_in(network, model.bus, point.power_mw, model.base_mw)
    _, solution = solve_relaxed(
        network,
        model.bus,
        point.power_mw,
        limits_without(model.limits, point.units_out),
        where_energised(model, network, point, flow_mw, model.network.finder.from_bus),
        limits_mw_in(model, network, model.target_loading),
        (model.tie_price, model.shedding_cost, model.slack_price),
        0,
    )
    if solution.status != OPTIMAL:
        return False, target_mw
    return True, remember(model.outcomes.targets, point.key, solution.target_mw)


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
def _take(interval: CascadeInterval, move: Move) -> None:
    if not move.is_unfinished:
        interval.queue = interval.queue[1:]
    interval.point = move.point
    interval.cause = REDISPATCH
    add_loss(interval, REDISPATCH, move.shed_mw)
    interval.cost += move.cost
    interval.remaining = move.remaining
    interval.needs = NEEDS_PROTECTION
