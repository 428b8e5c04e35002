"""Steps 1 and 2 of an interval: time moves on, and the event happens."""

from gridrisk_engine.cascade.intervals import (
    NEEDS_EVENT,
    NEEDS_NOTHING,
    NEEDS_PROTECTION,
    Intervals,
    is_idle,
    note,
)
from gridrisk_engine.cascade.model_record import Models, model_at
from gridrisk_engine.cascade.queueing import one_interval_nearer
from gridrisk_engine.cascade.state_records import with_outages, with_power
from gridrisk_engine.cascade.tape import SCALED
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.event_tables import live_members
from gridrisk_engine.model.load_factors import at_next_level


@kernel
def apply_events(models: Models, intervals: Intervals) -> bool:
    """Move the load curve and the commands on by one interval, and take out what each event names.

    It returns whether any interval needs protection.
    """
    is_any_changed = False
    for interval in intervals.items:
        if interval.needs != NEEDS_EVENT:
            is_any_changed = True
            continue
        interval.needs = NEEDS_NOTHING
        point = interval.point
        model = model_at(models, point)
        if is_idle(interval, model.no_outage):
            continue
        interval.queue = one_interval_nearer(interval.queue)
        if len(model.load_factor):
            interval.place += 1
            note(intervals, SCALED, point, point.power_mw, interval.place)
            power_mw = at_next_level(model.load_factor, model.limits[1], point.power_mw, interval.place)
            point = with_power(point, power_mw, interval.place)
        if interval.event != model.no_outage:
            point = with_outages(point, live_members(model.events, interval.event), model.rating_mw.size)
        if point is not interval.point:
            interval.point = point
            interval.needs = NEEDS_PROTECTION
            is_any_changed = True
    return is_any_changed
