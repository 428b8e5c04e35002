"""From an event's names to the grid's elements. An event is resolved whole before any of it is used."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

from gridrisk_adapters.events.inbound import Conditions, FileState, Restoration, StateReport, SwitchedElements
from gridrisk_adapters.events.ssh import parse_ssh
from gridrisk_daemon.state.columns import ValueTimes
from gridrisk_daemon.state.conditions import NewConditions, resolve_conditions
from gridrisk_daemon.state.file_values import FileValues, unpacked_values
from gridrisk_daemon.state.models import NetworkModel
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.network.ac_equipment import SwitchedShunt, TapChanger
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import bare_mrid
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.set_points import dc_link_demands
from gridrisk_engine.network.telemetry import checked_step, possible_steps

_Value = TypeVar("_Value")
_Key = TypeVar("_Key")
_Found = TypeVar("_Found")

# The fields of a state event that go into a field of `StateChange` with another name.
_FIELD_OF = {
    "generation_mw": "power_mw",
    "demand_mw": "power_mw",
    "generation_mvar": "power_mvar",
    "demand_mvar": "power_mvar",
    "voltage_kv": "voltage_pu",
    "bus_voltage_kv": "bus_voltage_pu",
    "current_a": "from_current_mva",
    "to_current_a": "to_current_mva",
    "tap_step": "taps",
    "shunt_step": "shunt_steps",
}


class Origin(NamedTuple):
    """Who sent an event, and when and in what order it arrived."""

    source: str = ""
    arrived_s: float = 0.0
    sequence: int | None = None
    fills_gap: bool = False
    """Whether a higher sequence number of its source came first."""


@dataclass(frozen=True)
class StateChange:
    """What an event reports, by element, as of a Unix time. None is a value that was marked INVALID."""

    time_s: float
    in_service: Mapping[Element, bool | None]
    power_mw: Mapping[Element, float | None] = field(default_factory=dict)
    complete: bool = False
    power_mvar: Mapping[Element, float | None] = field(default_factory=dict)
    voltage_pu: Mapping[Element, float | None] = field(default_factory=dict)
    flow_mw: Mapping[Element, float | None] = field(default_factory=dict)
    flow_mvar: Mapping[Element, float | None] = field(default_factory=dict)
    bus_voltage_pu: Mapping[Element, float | None] = field(default_factory=dict)
    from_current_mva: Mapping[Element, float | None] = field(default_factory=dict)
    to_current_mva: Mapping[Element, float | None] = field(default_factory=dict)
    """Both currents are in MVA at the nominal voltage of that end."""
    taps: Mapping[str, int | None] = field(default_factory=dict)
    shunt_steps: Mapping[str, int | None] = field(default_factory=dict)
    shunts_in_service: Mapping[str, bool] = field(default_factory=dict)
    """These three are by the equipment's ID, without CIM's prefix."""
    unknown_steps: tuple[str, ...] = ()
    """The mRIDs for which an SSH profile has a step that the grid lacks."""
    file_values: FileValues | None = None
    is_switching: bool = False
    """Whether it is an outage or a restoration, and not a report on the state."""
    questionable: frozenset[Element] = frozenset()
    disputed: frozenset[Element] = frozenset()
    """The elements whose status their sender has marked in either way."""
    max_age_s: float = 0.0
    origin: Origin = field(default_factory=Origin)
    earlier_s: Mapping[str, Mapping[Any, float]] = field(default_factory=dict)
    """By the name of a field above and by its key, the Unix times of the values that precede `time_s`."""

    def times_of(self, name: str) -> ValueTimes:
        """Return the times of the values in the field of that name."""
        return ValueTimes(self.time_s, self.earlier_s.get(name, {}))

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
    data: SwitchedElements | StateReport | Conditions, model: NetworkModel, time_s: float
) -> StateChange | NewConditions:
    """Return an event's data by element, or raise an `InputError` that names each fault."""
    if isinstance(data, Conditions):
        return resolve_conditions(data, model, time_s)
    resolver = _Resolver(model)
    if isinstance(data, SwitchedElements):
        statuses = dict.fromkeys(data.elements, isinstance(data, Restoration))
        change = StateChange(
            time_s, resolver.by_key("elements", statuses, resolver.members), is_switching=True
        )
    else:
        change = resolver.state(data, time_s)
    raise_faults(resolver.faults)
    return change


class _Resolver:
    """Looks the parts of one event up in a model, and collects the faults."""

    def __init__(self, model: NetworkModel) -> None:
        self._model = model
        self._names = model.names
        self.faults: list[str] = []

    def by_key(
        self,
        place: str,
        values: Mapping[str, _Value],
        find: Callable[[str, _Value], Iterable[tuple[_Key, _Found]]],
    ) -> dict[_Key, _Found]:
        """Return the pairs that `find` makes of each name and its value."""
        found: dict[_Key, _Found] = {}
        for name, value in values.items():
            try:
                if any(found.setdefault(key, own) != own for key, own in find(name, value)):
                    self.faults.append(f"data.{place}: {name!r} is given twice, with different values")
            except InputError as fault:
                self.faults.append(f"data.{place}: {fault}")
        return found

    def members(self, name: str, value: _Value) -> list[tuple[Element, _Value]]:
        return [(element, value) for element in self._names.members(name)]

    def state(self, data: StateReport, time_s: float) -> StateChange:
        units = self._model.telemetry
        earlier_s: dict[str, dict[Any, float]] = defaultdict(dict)

        def note_time(place: str, key: object, reading: Any) -> None:
            if reading.time_s is not None and reading.time_s < time_s:
                earlier_s[_FIELD_OF.get(place, place)][key] = reading.time_s

        def readings(
            place: str, kind: Kind, convert: Callable[[int, float], float] = lambda _, value: value
        ) -> dict[Element, float | None]:
            def find(name: str, reading: Any) -> list[tuple[Element, float | None]]:
                element = self._names.find(name, kind)
                note_time(place, element, reading)
                return [(element, None if reading.value is None else convert(element.row, reading.value))]

            return self.by_key(place, getattr(data, place), find)

        def steps(place: str, find: Callable[[str], TapChanger | SwitchedShunt]) -> dict[str, int | None]:
            def own(name: str, step: Any) -> list[tuple[str, int | None]]:
                found = find(name)
                note_time(place, bare_mrid(found.id), step)
                return [
                    (bare_mrid(found.id), None if step.value is None else checked_step(found, step.value))
                ]

            return self.by_key(place, getattr(data, place), own)

        def statuses(name: str, reading: Any) -> list[tuple[Element, bool | None]]:
            found = self._switchable(name, reading.value)
            for element, _ in found:
                note_time("in_service", element, reading)
            return found

        in_service = self.by_key("in_service", data.in_service, statuses)
        marked = {
            element: reading
            for name, reading in data.in_service.items()
            if not self.faults and (reading.disputed or reading.validity == "QUESTIONABLE")
            for element, _ in self._switchable(name, None)
        }
        ssh = StateChange(time_s, {}) if data.cgmes_ssh is None else self._ssh(data.cgmes_ssh, time_s)
        shunt_steps = steps("shunt_step", units.shunt)
        return replace(
            ssh,
            complete=data.complete,
            in_service={**ssh.in_service, **in_service},
            power_mw={**ssh.power_mw, **readings("generation_mw", "gen"), **readings("demand_mw", "load")},
            power_mvar={
                **ssh.power_mvar,
                **readings("generation_mvar", "gen"),
                **readings("demand_mvar", "load"),
            },
            voltage_pu={
                **ssh.voltage_pu,
                **readings("voltage_pu", "gen"),
                **readings("voltage_kv", "gen", units.set_point_pu),
            },
            flow_mw=readings("flow_mw", "branch"),
            flow_mvar=readings("flow_mvar", "branch"),
            bus_voltage_pu=readings("bus_voltage_pu", "bus")
            | readings("bus_voltage_kv", "bus", lambda bus, kv: kv / units.nominal_kv(bus)),
            from_current_mva=readings("current_a", "branch", lambda row, a: a * units.mva_per_ampere(row, 0)),
            to_current_mva=readings(
                "to_current_a", "branch", lambda row, a: a * units.mva_per_ampere(row, 1)
            ),
            taps={**ssh.taps, **steps("tap_step", units.tap_changer)},
            shunt_steps={**ssh.shunt_steps, **shunt_steps},
            # A bank that the file has disconnected would otherwise never supply anything.
            shunts_in_service={name: True for name, step in shunt_steps.items() if step is not None},
            file_values=unpacked_values(data.file_values, self._model)
            if isinstance(data, FileState)
            else None,
            questionable=frozenset(each for each, own in marked.items() if own.validity == "QUESTIONABLE"),
            disputed=frozenset(each for each, own in marked.items() if own.disputed),
            max_age_s=data.max_age_s,
            earlier_s=earlier_s,
        )

    def _switchable(self, name: str, value: _Value) -> list[tuple[Element, _Value]]:
        is_a_load = name.strip().lower().startswith("load:")
        return [(self._names.find(name), value)] if is_a_load else self.members(name, value)

    def _ssh(self, text: str, time_s: float) -> StateChange:
        """Return what a CGMES steady-state hypothesis sets.

        An element is in service only if all its terminals are connected. A load that is not draws nothing.
        """
        profile = parse_ssh(text)
        names = self._names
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
                    self.faults.append(f"data.cgmes_ssh: {quoted(mrid)} is not a unit or a load of this grid")
        for row, demand_mw in dc_link_demands(self._model.grid, profile.converters_mw).items():
            end = Element("load", row)
            powers["p"][end] = demand_mw if in_service.get(end, True) else 0.0
        unknown: list[str] = []
        taps = _known_steps(profile.taps, self._model.telemetry.tap_changers, unknown)
        sections = _known_steps(profile.sections, self._model.telemetry.shunts, unknown)
        change = StateChange(time_s, in_service, powers["p"], power_mvar=powers["q"])
        return replace(change, taps=taps, shunt_steps=sections, unknown_steps=tuple(unknown))


def _known_steps(
    steps: Mapping[str, int], equipment: Mapping[str, TapChanger | SwitchedShunt], unknown: list[str]
) -> dict[str, int | None]:
    """Return the steps that the equipment has, and add the other mRIDs to `unknown`. Their step is None."""
    found: dict[str, int | None] = {}
    for mrid, step in steps.items():
        own = equipment.get(bare_mrid(mrid))
        found[bare_mrid(mrid)] = step if own and step in possible_steps(own) else None
    unknown += [mrid for mrid, step in found.items() if step is None]
    return found
