"""Step 4 of an interval: the queue of re-dispatch commands."""

from gridrisk_engine.cascade.intervals import NEEDS_EXECUTION, CascadeInterval, Intervals, is_idle, note
from gridrisk_engine.cascade.model_record import Model, Models, model_at
from gridrisk_engine.cascade.state_records import Command, is_overloaded, overload_mw
from gridrisk_engine.cascade.tape import DROPPED, QUEUED
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.records import empty_list


@inner_kernel
def one_interval_nearer(queue: list[Command]) -> list[Command]:
    """Return a new queue, in which every wait is shorter by one. States share the old one."""
    later = empty_list(Command)
    for each in queue:
        later.append(
            Command(each.basis, each.is_suggestion, max(each.wait - 1, 0), each.place, each.overload_mw)
        )
    return later


@kernel
def queue_commands(models: Models, intervals: Intervals) -> bool:
    """Let the operator answer overloads, and say whether any command is due. Of those, the newest stays."""
    is_any_due = False
    for interval in intervals.items:
        model = model_at(models, interval.point)
        if is_idle(interval, model.no_outage):
            continue
        _answer_overload(model, intervals, interval)
        if len(interval.queue) and interval.queue[0].wait == 0:
            due_count = 0
            for command in interval.queue:
                due_count += command.wait == 0
            _drop_oldest(intervals, interval, due_count - 1)
            interval.needs = NEEDS_EXECUTION
            is_any_due = True
    return is_any_due


@inner_kernel
def _answer_overload(model: Model, intervals: Intervals, interval: CascadeInterval) -> None:
    wait = model.delay
    if interval.went_out and model.replans:
        # The commands no longer fit the grid, but the time that has been spent on them counts.
        for command in interval.queue:
            wait = min(wait, max(command.wait, 1))
        _drop_oldest(intervals, interval, len(interval.queue))
    if is_overloaded(interval.stress.highest) and (interval.went_out or not len(interval.queue)):
        answered_mw = overload_mw(interval.stress, model.rating_mw)
        interval.queue.append(Command(interval.point, False, wait, interval.place, answered_mw))
        note(intervals, QUEUED, interval.point, interval.point.power_mw, 0)


@inner_kernel
def _drop_oldest(intervals: Intervals, interval: CascadeInterval, count: int) -> None:
    if count:
        interval.queue = interval.queue[count:]
        note(intervals, DROPPED, interval.point, interval.point.power_mw, count)
