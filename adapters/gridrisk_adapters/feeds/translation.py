"""From readings, through a point map, to events.

The readings of a message that have the same time make one state event, and their limits one conditions event.
Its id is a digest of them, so a message that comes again is known as a duplicate.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any, NamedTuple

from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.events.inbound import (
    KIND_OF_LIMIT,
    Conditions,
    Event,
    Magnitude,
    Measurement,
    Voltage,
    event_of,
    validated,
)
from gridrisk_adapters.feeds.breakers import BreakerPosition, BreakerPositions, BreakerReading, is_connected
from gridrisk_adapters.feeds.point_map import STEPS, MappedPoint, PointMap, Target
from gridrisk_adapters.feeds.readings import TagReading, Validity
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.telemetry import Telemetry, checked_step

SOURCE = "gridrisk/points"
_POWERS = "generation_mw", "demand_mw"
_INVALID = {"validity": "INVALID"}


def feed_event(source: str, event_id: str, kind: str, time_s: float, data: dict[str, Any]) -> dict[str, Any]:
    """Return a CloudEvent of the type `gridrisk.KIND` that was true at a Unix time."""
    return {
        "specversion": "1.0",
        "id": event_id,
        "source": source,
        "type": f"gridrisk.{kind}",
        "time": datetime.fromtimestamp(time_s, UTC).isoformat(),
        "data": data,
    }


def qualified(value: float | bool | None, validity: Validity) -> object:
    """Return a value as a state event holds it. None is invalid."""
    if value is None or validity == "INVALID":
        return _INVALID
    return value if validity == "GOOD" else {"value": value, "validity": validity}


class Translation(NamedTuple):
    """The events that a message's readings make, with the refusals, and the tags that the map lacks."""

    events: list[Event | Refused]
    unknown_tags: list[str]


@dataclass
class _Scan:
    """The values that were true at one time, and what tells these readings from any others."""

    data: dict[str, dict[str, object]] = field(default_factory=lambda: defaultdict(dict))
    identity: list[object] = field(default_factory=list)

    def add(self, quantity: str, name: str, value: object, identity: object) -> None:
        earlier = self.data[quantity].get(name, _INVALID)
        if value is not _INVALID or earlier is _INVALID:
            self.data[quantity][name] = value
        elif quantity == "in_service":
            # One breaker's bad reading must neither undo another's report, nor be hidden by it.
            fields = earlier if isinstance(earlier, dict) else {"value": earlier}
            self.data[quantity][name] = fields | {"validity": "QUESTIONABLE"}
        self.identity.append(identity)


_Scans = dict[tuple[float, str], _Scan]
"""By Unix time, and by the kind of event that they make."""


class Translator:
    """A point map, looked up in one model of a grid."""

    def __init__(self, point_map: PointMap, grid: Grid, names: Names, positions: BreakerPositions) -> None:
        self.grid = grid
        self._positions = positions
        self._telemetry = Telemetry(grid, names)
        self._targets: dict[str, list[tuple[MappedPoint, Target]]] = defaultdict(list)
        self._faults: dict[str, str] = {}
        """For each tag whose element this model lacks, the cause."""
        self._breakers: dict[Element, list[MappedPoint]] = defaultdict(list)
        for point in point_map.points:
            try:
                targets = point.targets(self._telemetry)
            except InputError as error:
                self._faults[point.tag] = f"line {point.line} of the point map: {error}"
                continue
            for target in targets:
                self._targets[point.tag].append((point, target))
                if point.is_position:
                    self._breakers[target.element].append(point)

    @property
    def powers(self) -> list[str]:
        """The names of the units and loads whose active power is mapped."""
        points = (each for targets in self._targets.values() for each in targets)
        return [target.name for point, target in points if point.quantity in _POWERS]

    def translate(
        self, readings: Sequence[TagReading | InputError], arrived_s: float, *, is_in_order: bool = False
    ) -> Translation:
        """Return what readings say. Those without a time get `arrived_s`. It may raise `StoreError`.

        If they come `is_in_order`, as from OPC UA, a breaker's last reading holds, whatever its time.
        """
        scans: _Scans = defaultdict(_Scan)
        refusals = []
        unknown_tags = []
        for reading in readings:
            if isinstance(reading, InputError):
                refusals.append(Refused(reading, SOURCE))
            elif reading.tag in self._targets or reading.tag in self._faults:
                try:
                    self._add(reading, arrived_s, is_in_order, scans)
                except (InputError, ValueError) as error:
                    refusals.append(Refused(f"tag {quoted(reading.tag)}: {error}", SOURCE, reading.tag))
            else:
                unknown_tags.append(reading.tag)
        # If the journal then fails, the message comes again and leads to the same events.
        self._positions.save_if_due()
        events = [_event(time_s, kind, scan) for (time_s, kind), scan in sorted(scans.items())]
        return Translation([*events, *refusals], unknown_tags)

    def _add(self, reading: TagReading, arrived_s: float, is_in_order: bool, scans: _Scans) -> None:
        time_s = reading.time_s()
        if time_s is None:
            time_s = arrived_s
        for point, (element, name) in self._targets.get(reading.tag, ()):
            validity = reading.validity(point.good)
            if not point.is_position:
                raw = None if validity == "INVALID" else reading.measurement()
                number = None if raw is None else self._scaled(raw, point, Target(element, name))
                if point.quantity not in KIND_OF_LIMIT:
                    value = qualified(number, validity)
                    quantity = "to_current_a" if point.is_at_to_end else point.quantity
                    scans[time_s, "state"].add(quantity, name, value, (point.tag, time_s, value))
                elif number is not None:
                    identity: object = point.tag, time_s, number, "limit"
                    scans[time_s, "conditions"].add(point.quantity, name, number, identity)
                continue
            is_closed = None if validity == "INVALID" else _is_closed(reading, point)
            report = BreakerReading(is_closed, time_s, validity != "GOOD", is_in_order)
            is_newest = self._positions.record(point.tag, report, self._is_live_in_model(element))
            position = self._positions.by_tag[point.tag]
            if not is_newest:
                scans[time_s, "state"].add(
                    "in_service", name, self._status(element), (point.tag, is_closed, time_s, 0)
                )
            elif is_closed is None:
                scans[time_s, "state"].add("in_service", name, _INVALID, (point.tag, time_s, position.moves))
            else:
                identity = point.tag, is_closed, position.time_s, position.moves
                scans[self._newest_s(element), "state"].add(
                    "in_service", name, self._status(element), identity
                )
        if reading.tag in self._faults:
            raise ValueError(self._faults[reading.tag])

    def _scaled(self, raw: float, point: MappedPoint, target: Target) -> float:
        """Return a value as its event holds it. It is checked here, so that it cannot spoil its scan."""
        quantity = point.quantity
        telemetry = self._telemetry
        row = target.element.row
        value = point.sign * point.scale * raw
        validated(Voltage if quantity == "voltage_pu" else Measurement, {"value": value}, (quantity,))
        if quantity in STEPS:
            # A position that comes from a transducer is only near a whole number.
            find = telemetry.tap_changer if quantity == "tap_step" else telemetry.shunt
            return checked_step(find(target.name), round(value))
        if quantity == "voltage_kv":
            telemetry.set_point_pu(row, value)
        elif quantity.startswith("bus_voltage"):
            validated(Magnitude, {"value": value}, (quantity,))
        elif quantity == "current_a":
            # Some systems give a current the sign of its active power.
            value = abs(value)
        elif quantity in KIND_OF_LIMIT:
            if point.is_at_to_end:
                value *= telemetry.mva_per_ampere(row, 1) / telemetry.mva_per_ampere(row, 0)
            validated(Conditions, {quantity: {target.name: value}}, ())
        return value

    def _status(self, element: Element) -> object:
        """Return an element's status as a state event holds it, from the newest position of each breaker.

        A breaker that has never been heard is as the model has the element.
        """
        breakers = self._breakers[element]
        unheard = BreakerPosition(self._is_live_in_model(element), 0.0)
        known = {each.tag: self._positions.by_tag.get(each.tag, unheard) for each in breakers}
        in_service = is_connected(breakers, {tag: each.is_closed for tag, each in known.items()})
        validity: Validity = "QUESTIONABLE" if any(each.is_unsure for each in known.values()) else "GOOD"
        if any(each.is_disputed for each in known.values()):
            at_best = {tag: each.is_closed or each.is_disputed for tag, each in known.items()}
            at_worst = {tag: each.is_closed and not each.is_disputed for tag, each in known.items()}
            if is_connected(breakers, at_best) != is_connected(breakers, at_worst):
                return {"value": in_service, "validity": validity, "disputed": True}
        return qualified(in_service, validity)

    def _newest_s(self, element: Element) -> float:
        """Return the Unix time of an element's newest position. With less, its status would pass for late."""
        known = self._positions.by_tag
        return max(known[each.tag].time_s for each in self._breakers[element] if each.tag in known)

    def _is_live_in_model(self, element: Element) -> bool:
        table: Any = self.grid.table(element.kind)
        return bool(table.in_service[element.row])


def _is_closed(reading: TagReading, point: MappedPoint) -> bool | None:
    return reading.is_closed(is_double_point=point.quantity == "double_point", is_inverted=point.sign < 0)


def _event(time_s: float, kind: str, scan: _Scan) -> Event | Refused:
    event_id = hashlib.blake2b(repr(sorted(map(repr, scan.identity))).encode(), digest_size=12).hexdigest()
    document = feed_event(SOURCE, event_id, kind, time_s, scan.data)
    try:
        return event_of(document, json.dumps(document, separators=(",", ":")))
    except InputError as error:
        return Refused(error, SOURCE, event_id)
