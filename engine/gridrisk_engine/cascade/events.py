"""Steps 1 and 2 of an interval: time moves on, and the event happens."""

from gridrisk_engine.cascade.intervals import (
    NEEDS_EVENT,
    NEEDS_NOTHING,
    NEEDS_PROTECTION,
    NEEDS_QUEUEING,
    CascadeInterval,
    Intervals,
    is_idle,
    needs_of,
    note,
)
from gridrisk_engine.cascade.model_record import Models, model_at
from gridrisk_engine.cascade.queueing import nearer_by
from gridrisk_engine.cascade.state_records import with_outages, with_power
from gridrisk_engine.cascade.tape import SCALED
from gridrisk_engine.cascade.timing import ramp_share
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.model.event_tables import live_members
from gridrisk_engine.model.load_factors import at_next_level


@kernel
def apply_events(models: Models, intervals: Intervals) -> int:
    """Move the load curve and the commands on where an interval ends, and take out what each event names."""
    for interval in intervals.items:
        if interval.needs != NEEDS_EVENT:
            continue
        interval.needs = NEEDS_NOTHING
        point = interval.point
        model = model_at(models, point)
        if is_idle(interval, model.no_outage):
            continue
        interval.needs = NEEDS_QUEUEING
        if model.is_continuous:
            _place_in_interval(interval, model.no_outage)
        ends_interval = interval.failure_count == 0
        interval.queue = nearer_by(interval.queue, int(ends_interval))
        if ends_interval and len(model.load_factor):
            interval.place += 1
            note(intervals, SCALED, point, point.power_mw, interval.place)
            power_mw = at_next_level(model.load_factor, model.limits[1], point.power_mw, interval.place)
            point = with_power(point, power_mw, interval.place)
        if interval.event != model.no_outage:
            point = with_outages(point, live_members(model.events, interval.event), model.rating_mw.size)
        if point is not interval.point:
            interval.point = point
            interval.needs = NEEDS_PROTECTION
    return needs_of(intervals)


@inner_kernel
def _place_in_interval(interval: CascadeInterval, no_outage: int) -> None:
    """Count an outage as one more of its interval, and work out how far a command ramps with the event."""
    earlier_count = interval.before.stress.failure_count
    is_outage = interval.event != no_outage
    is_ramping = len(interval.queue) > 0 and interval.queue[0].wait == 0
    interval.failure_count = earlier_count + 1 if is_outage else 0
    interval.ramp_share = ramp_share(earlier_count, is_outage, is_ramping)
