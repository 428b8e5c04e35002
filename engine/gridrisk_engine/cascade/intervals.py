"""The intervals of a batch, from the moment at which they are asked for until they have been simulated."""

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.state_records import (
    NOTHING_REMAINS,
    Command,
    Point,
    Remaining,
    State,
    Stress,
    outage_count,
)
from gridrisk_engine.cascade.tape import Note
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.records import empty_list, record

CAUSES = ("islanding", "relays", "redispatch")
"""Where load is lost: in balancing the event itself, after relays or a plan have acted, and by a command."""
ISLANDING, RELAYS, REDISPATCH = range(3)

# What an interval needs next.
NEEDS_NOTHING, NEEDS_EVENT, NEEDS_PROTECTION, NEEDS_FLOWS, NEEDS_EXECUTION, NEEDS_TARGET = range(6)

_NOT_COUNTED = 2**62


@record
class CascadeInterval:
    """An event after a state, and what the steps of the interval have made of it so far."""

    before: State
    event: int
    needs: int
    point: Point
    stress: Stress
    queue: list[Command]
    place: int
    plan_wait: int
    outage_count: int
    """How many elements were out when relays last came to rest."""
    went_out: bool
    """Whether more were out then than the time before."""
    has_target: bool
    target_mw: Floats
    """That of the command that is due, if Python has supplied it."""
    remaining: Remaining
    cause: int
    """Which of the `CAUSES` the next balance counts as."""
    islanding_mw: float
    relays_mw: float
    redispatch_mw: float
    cost: float
    reached: State
    """The state at its end, once it has been simulated."""


@record
class Intervals:
    """A batch of intervals. They do not depend on each other."""

    items: list[CascadeInterval]
    is_taped: bool
    """A taped batch has one interval. It takes every step itself, and uses no outcome that has been kept."""
    notes: list[Note]


@kernel
def no_intervals() -> Intervals:
    """Return an empty batch."""
    return Intervals(empty_list(CascadeInterval), False, empty_list(Note))


@inner_kernel
def ask_for(intervals: Intervals, state: State, event: int) -> None:
    """Add the interval in which this event follows this state."""
    intervals.items.append(
        CascadeInterval(
            before=state,
            event=event,
            needs=NEEDS_EVENT,
            point=state.point,
            stress=state.stress,
            queue=state.queue,
            place=state.place,
            plan_wait=state.plan_wait,
            outage_count=outage_count(state.point),
            went_out=False,
            has_target=False,
            target_mw=state.point.power_mw,
            remaining=NOTHING_REMAINS,
            cause=ISLANDING,
            islanding_mw=0.0,
            relays_mw=0.0,
            redispatch_mw=0.0,
            cost=0.0,
            reached=state,
        )
    )


@inner_kernel
def go_on_from(interval: CascadeInterval, state: State) -> None:
    """Let an interval go on with protection, from the initial outages or from a plan's switching.

    The commands of that state allow for what relays then do, so it does not count as having gone out.
    """
    interval.point = state.point
    interval.queue = state.queue
    interval.outage_count = _NOT_COUNTED
    interval.needs = NEEDS_PROTECTION


@inner_kernel
def note(intervals: Intervals, kind: int, point: Point, power_mw: Floats, number: int) -> None:
    """Write on the batch's tape, if it has one. `Note` says what the arguments mean."""
    if intervals.is_taped:
        intervals.notes.append(Note(kind, point, power_mw, number))


@inner_kernel
def add_loss(interval: CascadeInterval, cause: int, lost_mw: float) -> None:
    """Count load that is lost by one of the `CAUSES`."""
    if cause == ISLANDING:
        interval.islanding_mw += lost_mw
    elif cause == RELAYS:
        interval.relays_mw += lost_mw
    else:
        interval.redispatch_mw += lost_mw


@leaf_kernel
def causes_of(interval: CascadeInterval) -> tuple[float, float, float]:
    """Return the load that a simulated interval has lost, by `CAUSES`. Rounding leaves none below 0."""
    return max(interval.islanding_mw, 0.0), max(interval.relays_mw, 0.0), max(interval.redispatch_mw, 0.0)


@leaf_kernel
def is_idle(interval: CascadeInterval, no_outage: int) -> bool:
    """Say whether nothing happens to a settled state. Such an interval does not count as simulated."""
    return interval.event == no_outage and interval.before.is_settled
