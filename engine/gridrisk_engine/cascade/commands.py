"""Step 5 of an interval: find the target of the command that is due, and move towards it."""

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.cascade.execution import move_towards
from gridrisk_engine.cascade.flow_solver import SOLVED, FlowCase, FlowCases, new_case
from gridrisk_engine.cascade.intervals import (
    NEEDS_EXECUTION,
    NEEDS_PROTECTION,
    NEEDS_TARGET,
    NEEDS_TARGET_FROM_PYTHON,
    REDISPATCH,
    CascadeInterval,
    Intervals,
    add_loss,
    needs_of,
    note,
)
from gridrisk_engine.cascade.model_record import (
    Model,
    Models,
    Move,
    load_lost,
    model_at,
    network_at,
    remaining_until,
)
from gridrisk_engine.cascade.redispatch import solve_relaxed
from gridrisk_engine.cascade.state_records import NOTHING_REMAINS, Point, arrays_of, with_power
from gridrisk_engine.cascade.tape import EXECUTED, SUGGESTION_EXECUTED
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.keys import mixed
from gridrisk_engine.kernels.records import empty_list
from gridrisk_engine.kernels.shared_cache import recall, remember
from gridrisk_engine.model.balance import limits_without
from gridrisk_engine.model.load_factors import along_load_curve
from gridrisk_engine.model.operating_point import PointArrays
from gridrisk_engine.opf.simplex_steps import OPTIMAL
from gridrisk_engine.powerflow.cuts import islands_without

# A ramp's share enters a key as a whole number of so many steps.
_SHARE_STEPS = 2**52
_MOST_LPS_AT_ONCE = 16


@kernel
def execute_all(models: Models, intervals: Intervals, cases: FlowCases, is_paused: Bools) -> int:
    """Carry out the first command of each interval that needs execution, or ask for its target.

    Once `is_paused[0]` is set, it begins no other.
    """
    for interval in intervals.items:
        if interval.needs != NEEDS_EXECUTION or is_paused[0]:
            continue
        model = model_at(models, interval.point)
        command = interval.queue[0]
        command_key = mixed(mixed(command.basis.key, command.is_suggestion), command.place)
        command_key = mixed(mixed(command_key, interval.place), int(interval.ramp_share * _SHARE_STEPS))
        key = mixed(interval.point.key, command_key)
        is_known, move = recall(model.outcomes.moves, key)
        if intervals.is_taped or not is_known:
            has_target, target_mw = _target(models, intervals, interval)
            if not has_target:
                _ask_for_target(models, intervals, cases, interval)
                continue
            if command.place != interval.place:
                target_mw = along_load_curve(model.load_factor, target_mw, command.place, interval.place)
            kind = SUGGESTION_EXECUTED if command.is_suggestion else EXECUTED
            note(intervals, kind, interval.point, target_mw, interval.ramp_share)
            move = _move(model, interval.point, target_mw, interval.ramp_share, command_key)
            if not intervals.is_taped:
                remember(model.outcomes.moves, key, move)
        _take(interval, move)
    return needs_of(intervals)


@inner_kernel
def _ask_for_target(
    models: Models, intervals: Intervals, cases: FlowCases, interval: CascadeInterval
) -> None:
    """List the case that the LP of an interval's first command needs, unless it is listed already."""
    point = interval.queue[0].basis
    network = network_at(model_at(models, point), point)
    # For a tape Python solves the LP, since the gradient needs the optimal basis that Python keeps.
    if intervals.is_taped or not network.compensation.is_exact:
        interval.needs = NEEDS_TARGET_FROM_PYTHON
        return
    interval.needs = NEEDS_TARGET
    for case in cases.items:
        if case.is_for_redispatch and case.point.key == point.key:
            return
    cases.items.append(new_case(point, network, interval, True))


@kernel
def solve_targets(models: Models, intervals: Intervals, cases: FlowCases, is_paused: Bools) -> int:
    """Solve the LPs of a few cases that have their flows. One that it cannot prove is left to Python.

    Once `is_paused[0]` is set, it begins no other.
    """
    listed = cases.items
    cases.items = empty_list(FlowCase)
    solved_count = 0
    for case in listed:
        is_ready = case.is_for_redispatch and case.status == SOLVED
        if not is_ready or solved_count == _MOST_LPS_AT_ONCE or is_paused[0]:
            cases.items.append(case)
            continue
        solved_count += 1
        has_target, target_mw = _solve_lp(model_at(models, case.point), case)
        for interval in intervals.items:
            if interval.needs == NEEDS_TARGET and interval.queue[0].basis.key == case.point.key:
                interval.has_target, interval.target_mw = has_target, target_mw
                interval.needs = NEEDS_EXECUTION if has_target else NEEDS_TARGET_FROM_PYTHON
    return needs_of(intervals)


@inner_kernel
def _solve_lp(model: Model, case: FlowCase) -> tuple[bool, Floats]:
    point = case.point
    if not case.flow_mw.size:
        return False, point.power_mw
    limits = limits_without(model.limits, point.units_out)
    prices = model.tie_price, model.shedding_cost, model.slack_price
    _, solution = solve_relaxed(
        case.network, model.bus, point.power_mw, limits, case.flow_mw, case.limit_mw, prices, 0
    )
    if solution.status != OPTIMAL:
        return False, point.power_mw
    return True, remember(model.outcomes.targets, point.key, solution.target_mw)


@kernel
def wanted_targets(intervals: Intervals) -> list[tuple[int, PointArrays]]:
    """Return the position of each interval that waits for `give_target`, and the point of its LP."""
    return [
        (position, arrays_of(interval.queue[0].basis))
        for position, interval in enumerate(intervals.items)
        if interval.needs == NEEDS_TARGET_FROM_PYTHON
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
    """Return whether the target of the first command is known, and that target."""
    command = interval.queue[0]
    point = command.basis
    if command.is_suggestion:
        return True, point.power_mw
    if interval.has_target or intervals.is_taped:
        return interval.has_target, interval.target_mw
    return recall(model_at(models, point).outcomes.targets, point.key)


@inner_kernel
def _move(model: Model, point: Point, target_mw: Floats, ramp_share: float, command_key: int) -> Move:
    islands = islands_without(model.network.finder, point.branches_out)
    limits = limits_without(model.limits, point.units_out)
    ramp_mw = ramp_share * model.ramp_mw
    new_mw, moving_cost, is_unfinished, _, _ = move_towards(
        point.power_mw, target_mw, model.bus, islands, limits, ramp_mw, model.merit_order, model.price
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
