"""One cascade simulated again, as the operating points that it passes through."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.cascade.tape import Balanced, Executed, Switched, Tape
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element


class Frame(NamedTuple):
    """The grid just after one change in a cascade."""

    at_min: float
    what: str
    """The change: `present`, `load`, `outage`, `relays`, `plan` or `redispatch`."""
    events: list[int]
    """The elements that went out in the change, or the branches that a plan operated."""
    point: OperatingPoint
    """The point once it is balanced, and before any relay acts on it."""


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
    event_by_level = {
        round(at_min / interval_min): event
        if isinstance(event, int)
        else model.events.elements_of((event,))[0]
        for at_min, event in outages
    }
    last_level = min(round(until_min / interval_min), model.levels)
    previous = model.present_flows(initial).point
    yield Frame(0.0, "present", [], previous)

    tape: Tape = []
    state = simulator.root(initial, None, tape).state
    # The first frame shows the root's first balance.
    tape = tape[1:]
    for level in range(last_level + 1):
        event = event_by_level.get(level, model.no_outage)
        what, events = event_as_change(model, state, event)
        if level == 0:
            what = "relays"
        else:
            tape = []
            state = simulator.step(state, event if events else model.no_outage, tape).state
        for record in tape:
            if isinstance(record, Executed):
                what = "redispatch"
                events = []
            elif isinstance(record, Switched):
                what = "plan"
                events = list(record.branches)
            elif isinstance(record, Balanced):
                point = record.before
                if what == "relays":
                    events = [branch for branch in point.branches_out if branch not in previous.branches_out]
                power_mw = model.at(point).balanced(point.power_mw, model.topology(point), point.units_out)
                previous = point.with_power(power_mw)
                yield Frame(level * interval_min, what, events, previous)
                what = "relays"


def event_as_change(model: SystemModel, state: CascadeState, event: int) -> tuple[str, list[int]]:
    """Return the kind of change with which an interval starts, and the elements that go out in it."""
    is_live = model.at(state.point).live
    members = [
        each for each in model.events.members(event) if is_live[each] and each not in state.stress.gone
    ]
    return ("outage" if members else "load"), members
