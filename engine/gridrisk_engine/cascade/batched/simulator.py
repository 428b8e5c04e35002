"""The five steps of an interval, for a batch. They are those of `CascadeSimulator._interval`.

Three kinds of interval are handed to that simulator: one in which a plan takes over, one whose network needs
a factorisation of its own, and one whose LP the dual simplex method cannot prove.
"""

import threading
from collections.abc import Iterable

import numpy as np

from gridrisk_engine.arrays import Bools
from gridrisk_engine.cascade.batched.commands import execute_all
from gridrisk_engine.cascade.batched.interval import (
    NEEDS_EXECUTION,
    NEEDS_GENERAL_SIMULATOR,
    NEEDS_NOTHING,
    NEEDS_PROTECTION,
    Interval,
    Intervals,
    is_idle,
)
from gridrisk_engine.cascade.batched.model import Model, Models, along_load_curve, model_at
from gridrisk_engine.cascade.batched.protection import protect_all
from gridrisk_engine.cascade.batched.state import (
    Command,
    Point,
    State,
    States,
    compiled_states,
    new_point,
    overload_mw,
    plain_state,
    with_power,
)
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import with_number
from gridrisk_engine.kernels.keys import mixed
from gridrisk_engine.kernels.records import empty_list
from gridrisk_engine.model.event_tables import live_members
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS
from gridrisk_engine.work import Work


class BatchSimulator:
    """Simulates batches of intervals as a `CascadeSimulator` would. Several threads may use it at once."""

    def __init__(self, general: CascadeSimulator) -> None:
        self._general = general
        self._general_lock = threading.Lock()
        self.models = general.outcomes.compiled(general.model)

    def compiled(self, states: Iterable[CascadeState]) -> States:
        """Return these states as records."""
        states = list(states)
        return compiled_states(states, map(self._general.is_settled, states), self._overload_mw)

    def simulate(self, intervals: Intervals) -> None:
        """Fill in the state that each interval reaches, the load that it loses and its cost."""
        for _ in self.simulate_with_pauses(intervals, np.zeros(1, np.bool_)):
            pass

    def simulate_with_pauses(self, intervals: Intervals, is_paused: Bools) -> Work:
        """Do `simulate`, but yield soon after another thread has set `is_paused[0]`."""
        models = self.models
        if _apply_events(models, intervals):
            while not protect_all(models, intervals, is_paused):
                yield
        if _queue_commands(models, intervals):
            while not execute_all(models, intervals, is_paused):
                yield
            while not protect_all(models, intervals, is_paused):
                yield
        for _ in range(_finish(models, intervals)):
            self._hand_over(intervals)

    def _overload_mw(self, point: OperatingPoint) -> float:
        model = self._general.model
        loading = model.loading(point)
        is_overloaded = loading > 1
        return float(model.rating_mw[is_overloaded] @ (loading[is_overloaded] - 1))

    def _hand_over(self, intervals: Intervals) -> None:
        """Have the general simulator do the first interval that still needs it."""
        interval = _first_left_over(intervals)
        with self._general_lock:
            # With a tape it does not count the interval. Whoever asked for the batch does that.
            state, _, cost, causes_mw = self._general.step(plain_state(interval.before), interval.event, [])
            reached = self.compiled([state])
        _set_result(interval, reached, float(cost), tuple(map(float, causes_mw)))


@kernel
def _apply_events(models: Models, intervals: Intervals) -> bool:
    """Steps 1 and 2: the load curve moves on, and the event happens. Says whether any needs protection."""
    is_any_changed = False
    for interval in intervals.items:
        point = interval.point
        model = model_at(models, point)
        if len(model.load_factor):
            interval.place += 1
            point = _at_next_level(model, point, interval.place)
        if interval.event != model.no_outage:
            point = _after_event(model, point, interval.event)
        if point is not interval.point:
            interval.point = point
            interval.needs = NEEDS_PROTECTION
            is_any_changed = True
    return is_any_changed


@inner_kernel
def _at_next_level(model: Model, point: Point, place: int) -> Point:
    power_mw = along_load_curve(model, point.power_mw, place - 1, place)
    max_mw = model.limits[1]
    for unit in range(max_mw.size):
        power_mw[unit] = min(power_mw[unit], max_mw[unit])
    return with_power(point, power_mw, place)


@inner_kernel
def _after_event(model: Model, point: Point, event: int) -> Point:
    branch_count = model.rating_mw.size
    branches_out = point.branches_out
    units_out = point.units_out
    power_mw = point.power_mw
    power_key = point.power_key
    for element in live_members(model.events, event):
        if element < branch_count:
            branches_out = with_number(branches_out, element)
        else:
            units_out = with_number(units_out, element - branch_count)
            power_mw = power_mw.copy()
            power_mw[element - branch_count] = 0.0
            power_key = mixed(power_key, -element - 1)
    return new_point(branches_out, units_out, power_mw, point.is_switched, power_key)


@kernel
def _queue_commands(models: Models, intervals: Intervals) -> bool:
    """Step 4: the operator answers an overload. Says whether any command is due."""
    is_any_due = False
    for interval in intervals.items:
        model = model_at(models, interval.point)
        if interval.needs == NEEDS_GENERAL_SIMULATOR or is_idle(interval, model.no_outage):
            continue
        before = interval.before.point
        went_out = interval.point.branches_out.size > before.branches_out.size
        went_out |= interval.point.units_out.size > before.units_out.size
        if went_out:
            interval.plan_wait = 0
        if interval.plan_wait == 1:
            interval.needs = NEEDS_GENERAL_SIMULATOR
            continue
        interval.queue = _next_queue(model, interval, went_out)
        if len(interval.queue) and interval.queue[0].wait == 0:
            interval.needs = NEEDS_EXECUTION
            is_any_due = True
    return is_any_due


@inner_kernel
def _next_queue(model: Model, interval: Interval, went_out: bool) -> list[Command]:
    """Return the queue one interval on, with any new command. Of those due, only the newest stays."""
    queue = empty_list(Command)
    wait = model.delay
    for command in interval.queue:
        if went_out and model.replans:
            # The commands no longer fit the grid, but the time that has been spent on them counts.
            wait = min(wait, max(command.wait - 1, 1))
        else:
            left = max(command.wait - 1, 0)
            queue.append(
                Command(command.basis, command.is_suggestion, left, command.place, command.overload_mw)
            )
    if interval.stress.highest > 1 + EPS and (went_out or not len(queue)):
        answered_mw = overload_mw(interval.stress, model.rating_mw)
        queue.append(Command(interval.point, False, wait, interval.place, answered_mw))
    due_count = 0
    for command in queue:
        due_count += command.wait == 0
    return queue[due_count - 1 :] if due_count > 1 and queue[0].wait == 0 else queue


@kernel
def _finish(models: Models, intervals: Intervals) -> int:
    """Give each interval the state that it has reached. Returns how many need the general simulator."""
    left_over = 0
    for interval in intervals.items:
        model = model_at(models, interval.point)
        if interval.needs == NEEDS_GENERAL_SIMULATOR:
            left_over += 1
        elif not is_idle(interval, model.no_outage):
            plan_wait = max(interval.plan_wait - 1, 0)
            is_changing = len(model.load_factor) > 0 or len(interval.queue) > 0 or plan_wait > 0
            is_settled = not is_changing and interval.stress.highest <= 1 + EPS
            interval.reached = State(
                interval.point,
                interval.queue,
                interval.stress,
                interval.place,
                plan_wait,
                is_settled,
                interval.remaining,
            )
            # Rounding can leave a loss just below zero.
            interval.islanding_mw = max(interval.islanding_mw, 0.0)
            interval.relays_mw = max(interval.relays_mw, 0.0)
            interval.redispatch_mw = max(interval.redispatch_mw, 0.0)
            interval.cost = max(interval.cost, 0.0)
    return left_over


@kernel
def _first_left_over(intervals: Intervals) -> Interval:
    position = 0
    while intervals.items[position].needs != NEEDS_GENERAL_SIMULATOR:
        position += 1
    return intervals.items[position]


@kernel
def _set_result(interval: Interval, reached: States, cost: float, causes_mw: tuple[float, ...]) -> None:
    interval.reached = reached.items[0]
    interval.cost = cost
    interval.islanding_mw, interval.relays_mw, interval.redispatch_mw = causes_mw
    interval.needs = NEEDS_NOTHING
