"""Step 4 of an interval: the queue of re-dispatch commands."""

from gridrisk_engine.cascade.intervals import (
    NEEDS_ENDING,
    NEEDS_EXECUTION,
    NEEDS_QUEUEING,
    CascadeInterval,
    Intervals,
    needs_of,
    note,
)
from gridrisk_engine.cascade.model_record import Model, Models, model_at
from gridrisk_engine.cascade.state_records import Command, is_overloaded, overload_mw
from gridrisk_engine.cascade.tape import DROPPED, QUEUED
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.records import empty_list


@inner_kernel
def nearer_by(queue: list[Command], interval_count: int) -> list[Command]:
    """Return a new queue, in which every wait is shorter by so many intervals. States share the old one."""
    later = empty_list(Command)
    for each in queue:
        wait = max(each.wait - interval_count, 0)
        is_due_within = each.is_due_within and wait > 0
        later.append(
            Command(each.basis, each.is_suggestion, wait, each.place, is_due_within, each.overload_mw)
        )
    return later


@kernel
def queue_commands(models: Models, intervals: Intervals) -> int:
    """Let the operator answer overloads. Of the commands that are due, the newest stays."""
    for interval in intervals.items:
        if interval.needs != NEEDS_QUEUEING:
            continue
        _answer_overload(model_at(models, interval.point), intervals, interval)
        interval.needs = interval.after_protection = NEEDS_ENDING
        if len(interval.queue) and interval.queue[0].wait == 0:
            due_count = 0
            for command in interval.queue:
                due_count += command.wait == 0
            _drop_oldest(intervals, interval, due_count - 1)
            interval.needs = NEEDS_EXECUTION
    return needs_of(intervals)


@inner_kernel
def finish_queueing(model: Model, intervals: Intervals, interval: CascadeInterval) -> None:
    """Do what continuous time adds after step 5.

    The operator begins anew at once if a finished command has left an overload. And an interval in which a
    command will fall due is cut short.
    """
    if not len(interval.queue) and is_overloaded(interval.stress.highest):
        _queue_command(model, intervals, interval, *_full_wait(model, interval))
    for command in interval.queue:
        if command.is_due_within and command.wait == 1:
            interval.failure_count = max(interval.failure_count, 1)


@inner_kernel
def _answer_overload(model: Model, intervals: Intervals, interval: CascadeInterval) -> None:
    wait, is_due_within = _full_wait(model, interval)
    if interval.went_out and model.replans:
        # The commands no longer fit the grid, but the time that has been spent on them counts.
        for command in interval.queue:
            left = command.wait if model.is_continuous else max(command.wait, 1)
            if left <= wait:
                wait, is_due_within = left, command.is_due_within
        _drop_oldest(intervals, interval, len(interval.queue))
    if is_overloaded(interval.stress.highest) and (interval.went_out or not len(interval.queue)):
        _queue_command(model, intervals, interval, wait, is_due_within)


@inner_kernel
def _full_wait(model: Model, interval: CascadeInterval) -> tuple[int, bool]:
    """Return the `wait` and `is_due_within` of a new command. An interval that is under way counts as one."""
    is_within = model.delay > 0 and interval.failure_count > 0
    return model.delay + is_within, is_within


@inner_kernel
def _queue_command(
    model: Model, intervals: Intervals, interval: CascadeInterval, wait: int, is_due_within: bool
) -> None:
    answered_mw = overload_mw(interval.stress, model.rating_mw)
    interval.queue.append(Command(interval.point, False, wait, interval.place, is_due_within, answered_mw))
    note(intervals, QUEUED, interval.point, interval.point.power_mw, 0)


@inner_kernel
def _drop_oldest(intervals: Intervals, interval: CascadeInterval, count: int) -> None:
    if count:
        interval.queue = interval.queue[count:]
        note(intervals, DROPPED, interval.point, interval.point.power_mw, count)
