"""One cascade simulated again, as the operating points that it passes through."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.cascade.tape import Balanced, Executed, SchemeActed, Switched, Tape, VoltageFailed
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element


class Frame(NamedTuple):
    """The grid just after one change in a cascade."""

    at_min: float
    what: str
    """The change: `present`, `load`, `outage`, `relays`, `scheme`, `voltage`, `plan` or `redispatch`."""
    events: list[int]
    """The elements that went out in the change, or the branches that a plan operated."""
    point: OperatingPoint
    """The point once it is balanced, and before any relay acts on it."""
    loss_mw: float = 0.0
    bus: int | None = None
    """For `voltage`, where it fails."""
    schemes: tuple[str, ...] = ()
    """For `scheme`, the names of those that act."""


def frames(
    simulator: CascadeSimulator,
    initial: Sequence[int],
    outages: Sequence[tuple[float, int | Element]],
    until_min: float,
) -> Iterator[Frame]:
    """Yield the state just after the `initial` outages, and then a frame for each change up to `until_min`.

    `outages` are the random outage events, each after its minute. One that can no longer happen is skipped.
    """
    model = simulator.model
    interval_min = model.settings.time.interval_min
    events_by_level: dict[int, list[int]] = {}
    for at_min, outage in outages:
        event = outage if isinstance(outage, int) else model.events.elements_of((outage,))[0]
        events_by_level.setdefault(round(at_min / interval_min), []).append(event)
    yield Frame(0.0, "present", [], model.present_flows(initial).point)

    tape: Tape = []
    state = simulator.root(initial, None, tape).state
    # The frame of the present has shown the root's first balance.
    yield from list(_frames_on(model, tape, 0.0, "outage", []))[1:]
    for level in range(1, min(round(until_min / interval_min), model.levels) + 1):
        events = events_by_level.get(level, [])
        for event in [*events, model.no_outage] if model.is_continuous else [model.no_outage, *events][-1:]:
            if model.ends_interval(event) or event_as_change(model, state, event)[1]:
                state, changes = interval_frames(simulator, state, event, level * interval_min)
                yield from changes


def interval_frames(
    simulator: CascadeSimulator, state: CascadeState, event: int, at_min: float
) -> tuple[CascadeState, list[Frame]]:
    """Return the state after the interval of an event, and a frame for each change within it."""
    model = simulator.model
    what, events = event_as_change(model, state, event)
    tape: Tape = []
    reached = simulator.step(state, event if events else model.no_outage, tape).state
    return reached, list(_frames_on(model, tape, at_min, what, events))


def event_as_change(model: SystemModel, state: CascadeState, event: int) -> tuple[str, list[int]]:
    """Return the kind of change with which an interval starts, and the elements that go out in it."""
    is_live = model.at(state.point).live
    members = [
        each for each in model.events.members(event) if is_live[each] and each not in state.stress.gone
    ]
    return ("outage" if members else "load"), members


def _frames_on(
    model: SystemModel, tape: Tape, at_min: float, what: str, events: list[int]
) -> Iterator[Frame]:
    """Yield a frame for each balance on a tape. `what` and `events` are the change with which it begins.

    The rounds in which a failing voltage sheds and trips make one frame, since only the last has flows.
    """
    gone: list[int] = []
    shed_mw = 0.0
    bus = None
    schemes: tuple[str, ...] = ()
    for record, following in zip(tape, [*tape[1:], None], strict=False):
        match record:
            case Executed(before_mw, execution, _):
                what, events = "redispatch", []
                shed_mw = model.demand_mw(before_mw) - model.demand_mw(execution.power_mw)
            case VoltageFailed(before_mw, after_mw, where):
                what, bus = "voltage", where if bus is None else bus
                shed_mw += model.demand_mw(before_mw) - model.demand_mw(after_mw)
            case SchemeActed(before, after_mw, scheme):
                what, schemes = "scheme", (*schemes, model.grid.schemes[scheme].name)
                shed_mw += model.demand_mw(before.power_mw) - model.demand_mw(after_mw)
            case Switched(branches):
                what, events = "plan", list(branches)
            case Balanced(before, after):
                shed_mw += model.demand_mw(before.power_mw) - model.demand_mw(after.power_mw)
                if what == "voltage" and isinstance(following, VoltageFailed):
                    continue
                earlier, gone = gone, after.elements_out(model.branch_count)
                if what in ("relays", "scheme", "voltage"):
                    events = [element for element in gone if element not in earlier]
                yield Frame(at_min, what, events, after, max(shed_mw, 0.0), bus, schemes)
                what, shed_mw, bus, schemes = "relays", 0.0, None, ()
