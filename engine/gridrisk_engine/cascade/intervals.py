"""The intervals of a batch, from the moment at which they are asked for until they have been simulated.

In continuous time each is the part of an interval from one event to the next: see `timing`.
"""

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
from gridrisk_engine.model.voltage_collapse import NOWHERE

CAUSES = ("islanding", "relays", "redispatch", "voltage")
"""Where load is lost: in balancing the event, after protection or a plan, by a command, in a collapse."""
ISLANDING, RELAYS, REDISPATCH, VOLTAGE = range(4)
CausesMw = tuple[float, float, float, float]

# What an interval needs next. Each is a bit, so that one number tells what a whole batch needs.
NEEDS_NOTHING = 0
NEEDS_EVENT = 1
NEEDS_PROTECTION = 2
NEEDS_FLOWS = 4
NEEDS_QUEUEING = 8
NEEDS_EXECUTION = 16
NEEDS_TARGET = 32
NEEDS_TARGET_FROM_PYTHON = 64
NEEDS_ENDING = 128

_NOT_COUNTED = 2**62


@record
class Protecting:
    """How far the protection of one interval has come."""

    first_balanced_mw: Floats
    """The powers before any relay acted."""
    voltage_mw: float
    weakest_bus: int
    """The load that failing voltages have lost so far, and where the first failed."""
    shedding_rounds: int
    """How many rounds of shedding have followed each other."""


@record
class CascadeInterval:
    """An event after a state, and what the steps of the interval have made of it so far."""

    before: State
    event: int
    needs: int
    after_protection: int
    """What it needs once relays have come to rest."""
    point: Point
    stress: Stress
    queue: list[Command]
    place: int
    plan_wait: int
    failure_count: int
    ramp_share: float
    """How much of one interval's ramp a command that is due gets."""
    outage_count: int
    """How many elements were out when relays last came to rest."""
    went_out: bool
    """Whether more were out then than the time before."""
    protecting: Protecting
    has_target: bool
    target_mw: Floats
    """That of the command that is due, if Python has supplied it."""
    remaining: Remaining
    cause: int
    """Which of the `CAUSES` the next balance counts as."""
    islanding_mw: float
    relays_mw: float
    redispatch_mw: float
    voltage_mw: float
    weakest_bus: int
    """Where the voltage failed first, or `NOWHERE`."""
    cost: float
    reached: State
    """The state at its end, once it has been simulated."""


@record
class Intervals:
    """A batch of intervals. They do not depend on each other, and each goes on as soon as it can."""

    items: list[CascadeInterval]
    is_taped: bool
    """A taped batch has one interval. It takes every step itself, and keeps no outcome."""
    recalls_flows: bool
    """Whether a taped batch spares itself the flows of a point at which nothing is known to trip."""
    notes: list[Note]


@kernel
def no_intervals() -> Intervals:
    """Return an empty batch."""
    return Intervals(empty_list(CascadeInterval), False, False, empty_list(Note))


@inner_kernel
def ask_for(intervals: Intervals, state: State, event: int) -> None:
    """Add the interval in which this event follows this state."""
    intervals.items.append(
        CascadeInterval(
            before=state,
            event=event,
            needs=NEEDS_EVENT,
            after_protection=NEEDS_QUEUEING,
            point=state.point,
            stress=state.stress,
            queue=state.queue,
            place=state.place,
            plan_wait=state.plan_wait,
            failure_count=0,
            ramp_share=1.0,
            outage_count=outage_count(state.point),
            went_out=False,
            protecting=Protecting(state.point.power_mw, 0.0, NOWHERE, 0),
            has_target=False,
            target_mw=state.point.power_mw,
            remaining=NOTHING_REMAINS,
            cause=ISLANDING,
            islanding_mw=0.0,
            relays_mw=0.0,
            redispatch_mw=0.0,
            voltage_mw=0.0,
            weakest_bus=NOWHERE,
            cost=0.0,
            reached=state,
        )
    )


@inner_kernel
def needs_of(intervals: Intervals) -> int:
    """Return all that the intervals of a batch need next. Each step of the simulator returns this."""
    needs = NEEDS_NOTHING
    for interval in intervals.items:
        needs |= interval.needs
    return needs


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
def note(intervals: Intervals, kind: int, point: Point, power_mw: Floats, number: float) -> None:
    """Write on the batch's tape, if it has one. `Note` says what the arguments mean."""
    if intervals.is_taped:
        intervals.notes.append(Note(kind, point, power_mw, float(number)))


@inner_kernel
def add_loss(interval: CascadeInterval, cause: int, lost_mw: float) -> None:
    """Count load that is lost by one of the `CAUSES`."""
    if cause == ISLANDING:
        interval.islanding_mw += lost_mw
    elif cause == RELAYS:
        interval.relays_mw += lost_mw
    elif cause == REDISPATCH:
        interval.redispatch_mw += lost_mw
    else:
        interval.voltage_mw += lost_mw


@leaf_kernel
def causes_of(interval: CascadeInterval) -> CausesMw:
    """Return the load that a simulated interval has lost, by `CAUSES`. Rounding leaves none below 0."""
    return (
        max(interval.islanding_mw, 0.0),
        max(interval.relays_mw, 0.0),
        max(interval.redispatch_mw, 0.0),
        max(interval.voltage_mw, 0.0),
    )


@leaf_kernel
def is_idle(interval: CascadeInterval, no_outage: int) -> bool:
    """Say whether nothing happens to a settled state. Such an interval does not count as simulated."""
    return interval.event == no_outage and interval.before.is_settled
