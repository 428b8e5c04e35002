"""A plan as the simulator sees it: what changes at the moment at which it takes over, in step 4."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.intervals import NEEDS_QUEUEING, RELAYS, Intervals, go_on_from, note
from gridrisk_engine.cascade.state import NO_STRESS, CascadeState, RedispatchCommand
from gridrisk_engine.cascade.state_records import ENDED, States, append_state, arrays_of, no_states
from gridrisk_engine.cascade.tape import DROPPED, SWITCHED
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.operating_point import OperatingPoint, PointArrays
from gridrisk_engine.model.system import SystemModel


class Takeover(NamedTuple):
    """The switching and the target of a plan. Powers are those of the root, and follow the load curve.

    Closed branches, split buses and phase shifts are in the network of `SystemModel.switched`.
    """

    level: int
    """ceil(plans.lead_min / interval). The plan is void if anything goes out of service before then."""
    opened: tuple[int, ...] = ()
    operated: tuple[int, ...] = ()
    """All the branches that are opened, closed or set, for timelines."""
    link_entries: Ints = np.empty(0, np.int64)
    link_power_mw: Floats = np.empty(0)
    """The entries that are ends of the DC links that it sets, and their new powers."""
    tripped: tuple[int, ...] = ()
    """The units that it shuts down. The others make up for them, as after an outage."""
    switching_cost: float = 0.0
    target_mw: Floats | None = None
    ends_cascade: bool = False
    """If so, neither its interval nor any later one counts. Only the paths on which a plan is void do."""

    def switched(self, model: SystemModel, point: OperatingPoint, place: int) -> OperatingPoint:
        """Return the point just after the switching, before it is balanced."""
        point = point.with_branches_out(self.opened)._replace(is_switched=model.switched is not None)
        if self.tripped:
            point = point.with_outages(
                [model.branch_count + unit for unit in self.tripped], model.branch_count
            )
        if not self.link_entries.size:
            return point
        power_mw = point.power_mw.copy()
        power_mw[self.link_entries] = self.link_power_mw * model.growth(0, place)[self.link_entries]
        return point.with_power(power_mw)

    def take_over(self, model: SystemModel, intervals: Intervals) -> bool:
        """Drop the queue, switch and make the target due, wherever the time has come. Say whether it has."""
        due = _due(intervals)
        for position, arrays, place in due:
            point = OperatingPoint.of_arrays(arrays)
            if self.ends_cascade:
                nothing_can_fail = NO_STRESS._replace(gone=np.arange(model.events.element_count))
                state = CascadeState(point, (), nothing_can_fail, place, ENDED)
            else:
                point = self.switched(model, point, place)
                targets = () if self.target_mw is None else (point.with_power(self.target_mw),)
                queue = tuple(RedispatchCommand(target, True, 0, 0) for target in targets)
                state = CascadeState(point, queue, NO_STRESS, place)
            after = no_states()
            append_state(after, state, False, [0.0] * len(state.queue))
            _take_over(intervals, position, after, float(self.switching_cost))
        return bool(due)


@kernel
def _due(intervals: Intervals) -> list[tuple[int, PointArrays, int]]:
    return [
        (position, arrays_of(interval.point), interval.place)
        for position, interval in enumerate(intervals.items)
        if interval.plan_wait == 1 and interval.needs == NEEDS_QUEUEING
    ]


@kernel
def _take_over(intervals: Intervals, position: int, after: States, cost: float) -> None:
    interval = intervals.items[position]
    state = after.items[0]
    note(intervals, DROPPED, interval.point, interval.point.power_mw, len(interval.queue))
    interval.plan_wait = state.plan_wait
    if state.plan_wait == ENDED:
        interval.queue = state.queue
        interval.stress = state.stress
        interval.islanding_mw = interval.relays_mw = interval.voltage_mw = interval.cost = 0.0
        return
    note(intervals, SWITCHED, interval.point, interval.point.power_mw, 0)
    go_on_from(interval, state)
    interval.cause = RELAYS
    interval.cost += cost
