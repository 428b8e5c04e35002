"""From an event's names to the grid's elements. An event is resolved whole before any of it is used."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

from gridrisk_adapters.events.inbound import Conditions, Restoration, StateReport, Switching
from gridrisk_daemon.state.conditions import NewConditions, resolve_conditions
from gridrisk_engine.errors import InputError, refuse
from gridrisk_engine.grid.names import Names
from gridrisk_engine.grid.network import Element

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class Change:
    """None stands for a value that was marked INVALID."""

    time_s: float
    in_service: Mapping[Element, bool | None]
    power_mw: Mapping[Element, float | None] = field(default_factory=dict)
    complete: bool = False

    @property
    def is_a_measurement(self) -> bool:
        return self.complete or any(value is not None for value in self.power_mw.values())


def resolve(
    data: Switching | StateReport | Conditions, names: Names, time_s: float
) -> Change | NewConditions:
    faults = list[str]()
    if isinstance(data, Conditions):
        return resolve_conditions(data, names, time_s)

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

    if isinstance(data, Switching):
        switched = dict.fromkeys(data.elements, isinstance(data, Restoration))
        change = Change(time_s, elements("elements", switched, names.members))
    else:
        status = {name: reading.value for name, reading in data.in_service.items()}
        output = {name: reading.value for name, reading in data.generation_mw.items()}
        demand = {name: reading.value for name, reading in data.demand_mw.items()}
        power_mw = elements("generation_mw", output, lambda name: [names.find(name, "gen")])
        power_mw |= elements("demand_mw", demand, lambda name: [names.find(name, "load")])
        change = Change(time_s, elements("in_service", status, names.members), power_mw, data.complete)
    refuse(faults)
    return change
