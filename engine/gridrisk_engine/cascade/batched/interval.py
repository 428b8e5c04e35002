"""An interval of a cascade, from the moment at which it is asked for until it has been simulated."""

from gridrisk_engine.cascade.batched.state import NOTHING_REMAINS, Command, Point, Remaining, State, Stress
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.records import changing_record, empty_list

# What an interval needs next.
NEEDS_NOTHING = 0
NEEDS_PROTECTION = 1
NEEDS_EXECUTION = 2
NEEDS_GENERAL_SIMULATOR = 3


@changing_record
class Interval:
    """An event after a state, and what the steps of the interval have made of it so far."""

    before: State
    event: int
    needs: int
    point: Point
    stress: Stress
    queue: list[Command]
    place: int
    plan_wait: int
    has_executed: bool
    remaining: Remaining
    islanding_mw: float
    relays_mw: float
    redispatch_mw: float
    """These three are the load that is lost, by `CAUSES`."""
    cost: float
    reached: State
    """The state at its end, once it has been simulated."""


@changing_record
class Intervals:
    """A batch of intervals. They do not depend on each other."""

    items: list[Interval]


@kernel
def no_intervals() -> Intervals:
    """Return an empty batch."""
    return Intervals(empty_list(Interval))


@inner_kernel
def ask_for(intervals: Intervals, state: State, event: int) -> None:
    """Add the interval in which this event follows this state."""
    intervals.items.append(
        Interval(
            before=state,
            event=event,
            needs=NEEDS_NOTHING,
            point=state.point,
            stress=state.stress,
            queue=state.queue,
            place=state.place,
            plan_wait=state.plan_wait,
            has_executed=False,
            remaining=NOTHING_REMAINS,
            islanding_mw=0.0,
            relays_mw=0.0,
            redispatch_mw=0.0,
            cost=0.0,
            reached=state,
        )
    )


@leaf_kernel
def causes_of(interval: Interval) -> tuple[float, float, float]:
    """Return the load that a simulated interval has lost, by `CAUSES`."""
    return interval.islanding_mw, interval.relays_mw, interval.redispatch_mw


@leaf_kernel
def is_idle(interval: Interval, no_outage: int) -> bool:
    """Say whether nothing happens to a settled state. Such an interval does not count as simulated."""
    return interval.event == no_outage and interval.before.is_settled
