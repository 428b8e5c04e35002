"""From an event's names to the grid's elements. An event is resolved whole before any of it is used."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from gridrisk_adapters.events.inbound import Conditions, Restoration, StateReport, SwitchedElements
from gridrisk_adapters.events.ssh import parse_ssh
from gridrisk_daemon.state.conditions import NewConditions, resolve_conditions
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.set_points import dc_link_demands

_Value = TypeVar("_Value")


class Origin(NamedTuple):
    """Who sent an event, and when and in what order it arrived."""

    source: str = ""
    arrived_s: float = 0.0
    sequence: int | None = None
    fills_gap: bool = False
    """Whether a higher sequence number of its source came first."""


@dataclass(frozen=True)
class Change:
    """What an event reports, by element, as of a Unix time. None is a value that was marked INVALID."""

    time_s: float
    in_service: Mapping[Element, bool | None]
    power_mw: Mapping[Element, float | None] = field(default_factory=dict)
    complete: bool = False
    power_mvar: Mapping[Element, float | None] = field(default_factory=dict)
    voltage_pu: Mapping[Element, float | None] = field(default_factory=dict)
    flow_mw: Mapping[Element, float | None] = field(default_factory=dict)
    flow_mvar: Mapping[Element, float | None] = field(default_factory=dict)
    taps: Mapping[str, int] = field(default_factory=dict)
    """Positions by mRID, which the grid may not have."""
    is_switching: bool = False
    """Whether it is an outage or a restoration, and not a report on the state."""
    questionable: frozenset[Element] = frozenset()
    disputed: frozenset[Element] = frozenset()
    """The elements whose status their sender has marked in either way."""
    max_age_s: float = 0.0
    origin: Origin = field(default_factory=Origin)

    @property
    def is_an_outage(self) -> bool:
        """Whether it is an outage event, which tells of a fault."""
        return self.is_switching and not any(self.in_service.values())

    @property
    def has_status_or_flow(self) -> bool:
        """Whether it reports a status or an active flow that is not marked INVALID."""
        return any(value is not None for value in (*self.in_service.values(), *self.flow_mw.values()))

    @property
    def is_a_measurement(self) -> bool:
        """Whether it reports an active power, or is a complete snapshot."""
        return self.complete or any(value is not None for value in self.power_mw.values())


def resolve(
    data: SwitchedElements | StateReport | Conditions, grid: Grid, names: Names, time_s: float
) -> Change | NewConditions:
    """Return an event's data by element, or raise an `InputError` that names each fault."""
    if isinstance(data, Conditions):
        return resolve_conditions(data, names, time_s)
    faults: list[str] = []

    def elements(
        place: str, values: Mapping[str, _Value], find: Callable[[str], Iterable[Element]]
    ) -> dict[Element, _Value]:
        found: dict[Element, _Value] = {}
        for name, value in values.items():
            try:
                if any(found.setdefault(element, value) != value for element in find(name)):
                    faults.append(f"data.{place}: {name!r} is given twice, with different values")
            except InputError as fault:
                faults.append(f"data.{place}: {fault}")
        return found

    if isinstance(data, SwitchedElements):
        is_restored = isinstance(data, Restoration)
        switched = elements("elements", dict.fromkeys(data.elements, is_restored), names.members)
        change = Change(time_s, switched, is_switching=True)
    else:

        def readings(place: str, kind: Kind) -> dict[Element, float | None]:
            values = {name: reading.value for name, reading in getattr(data, place).items()}
            return elements(place, values, lambda name: [names.find(name, kind)])

        def switchable(name: str) -> Iterable[Element]:
            return [names.find(name)] if name.strip().lower().startswith("load:") else names.members(name)

        status = {name: reading.value for name, reading in data.in_service.items()}
        in_service = elements("in_service", status, switchable)
        marked = {
            element: reading
            for name, reading in data.in_service.items()
            if not faults and (reading.disputed or reading.validity == "QUESTIONABLE")
            for element in switchable(name)
        }
        ssh = (
            _resolve_ssh(data.cgmes_ssh, grid, names, faults)
            if data.cgmes_ssh is not None
            else Change(time_s, {})
        )
        change = Change(
            time_s,
            {**ssh.in_service, **in_service},
            {**ssh.power_mw, **readings("generation_mw", "gen"), **readings("demand_mw", "load")},
            data.complete,
            {**ssh.power_mvar, **readings("generation_mvar", "gen"), **readings("demand_mvar", "load")},
            readings("voltage_pu", "gen"),
            readings("flow_mw", "branch"),
            readings("flow_mvar", "branch"),
            ssh.taps,
            questionable=frozenset(each for each, own in marked.items() if own.validity == "QUESTIONABLE"),
            disputed=frozenset(each for each, own in marked.items() if own.disputed),
            max_age_s=data.max_age_s,
        )
    raise_faults(faults)
    return change


def _resolve_ssh(text: str, grid: Grid, names: Names, faults: list[str]) -> Change:
    """Return what a CGMES steady-state hypothesis sets, and add its faults to `faults`.

    An element is in service only if all its terminals are connected. A load that is not draws nothing.
    """
    profile = parse_ssh(text)
    in_service: dict[Element, bool] = {}

    def find(mrid: str, *kinds: Kind) -> Element | None:
        return next(filter(None, (names.by_id(kind, mrid) for kind in kinds)), None)

    for mrid, is_on in profile.in_service.items():
        element = find(mrid, "branch", "gen", "load")
        for each in [element] if element else names.windings(mrid):
            in_service[each] = in_service.get(each, True) and is_on
    powers: dict[str, dict[Element, float]] = {"p": {}, "q": {}}
    for part, values in profile.drawn.items():
        for mrid, value in values.items():
            if element := find(mrid, "gen", "load"):
                if element.kind == "gen":
                    powers[part][element] = -value
                else:
                    powers[part][element] = value if in_service.get(element, True) else 0.0
            elif part == "p" and mrid in profile.required:
                faults.append(f"data.cgmes_ssh: {quoted(mrid)} is not a unit or a load of this grid")
    for row, demand_mw in dc_link_demands(grid, profile.converters_mw).items():
        end = Element("load", row)
        powers["p"][end] = demand_mw if in_service.get(end, True) else 0.0
    return Change(
        time_s=0.0, in_service=in_service, power_mw=powers["p"], power_mvar=powers["q"], taps=profile.taps
    )
