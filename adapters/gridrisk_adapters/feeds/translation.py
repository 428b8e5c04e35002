"""From readings, through a point map, to events."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.events.inbound import (
    KIND_OF_LIMIT,
    Conditions,
    Event,
    Magnitude,
    Measurement,
    Voltage,
    validated,
)
from gridrisk_adapters.feeds.breakers import BreakerPosition, BreakerPositions, BreakerReading, is_connected
from gridrisk_adapters.feeds.point_map import POWERS, STEPS, MappedPoint, PointMap, Target
from gridrisk_adapters.feeds.readings import TagReading, Validity
from gridrisk_adapters.feeds.scans import INVALID, SOURCE, Value, events_of, qualified
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.telemetry import Telemetry, checked_step
from gridrisk_engine.network.validation import MAX_MW


class Translation(NamedTuple):
    """The events that a message's readings make, with the refusals, and the tags that the map lacks."""

    events: list[Event | Refused]
    unknown_tags: list[str]
    validities: dict[str, Validity]
    """By known tag, that of its last reading. One that is refused or has no usable value is INVALID."""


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

    @cached_property
    def powers(self) -> list[tuple[str, Target]]:
        """The tags of active powers, each with its unit or load."""
        points = (each for targets in self._targets.values() for each in targets)
        return [(point.tag, target) for point, target in points if point.quantity in POWERS]

    def translate(
        self, readings: Sequence[TagReading | InputError], arrived_s: float, *, is_in_order: bool = False
    ) -> Translation:
        """Return what readings say. Those without a time get `arrived_s`. It may raise `StoreError`.

        If they come `is_in_order`, as from OPC UA, a breaker's last reading holds, whatever its time.
        """
        values: list[Value] = []
        refusals = []
        unknown_tags = []
        validities: dict[str, Validity] = {}
        for reading in readings:
            if isinstance(reading, InputError):
                refusals.append(Refused(reading, SOURCE))
            elif reading.tag in self._targets or reading.tag in self._faults:
                try:
                    validities[reading.tag] = self._add(reading, arrived_s, is_in_order, values)
                except (InputError, ValueError) as error:
                    validities[reading.tag] = "INVALID"
                    refusals.append(Refused(f"tag {quoted(reading.tag)}: {error}", SOURCE, reading.tag))
            else:
                unknown_tags.append(reading.tag)
        # If the journal then fails, the message comes again and leads to the same events.
        self._positions.save_if_due()
        return Translation([*events_of(values), *refusals], unknown_tags, validities)

    def _add(self, reading: TagReading, arrived_s: float, is_in_order: bool, values: list[Value]) -> Validity:
        """Add what a reading says to `values`, and return how far it can be trusted."""
        time_s = reading.time_s()
        if time_s is None:
            time_s = arrived_s
        validity: Validity = "INVALID"
        for point, target in self._targets.get(reading.tag, ()):
            validity = reading.validity(point.good)
            if point.is_position:
                is_closed = None if validity == "INVALID" else _is_closed(reading, point)
                report = BreakerReading(is_closed, time_s, validity != "GOOD", is_in_order)
                values.append(self._position(point.tag, target, report))
                validity = "INVALID" if is_closed is None else validity
                continue
            raw = None if validity == "INVALID" else reading.measurement()
            number = None if raw is None else self._scaled(raw, point, target)
            if point.quantity not in KIND_OF_LIMIT:
                value = qualified(number, validity)
                quantity = "to_current_a" if point.is_at_to_end else point.quantity
                values.append(Value(quantity, target.name, value, time_s, (point.tag, time_s, value)))
            elif number is not None:
                identity = point.tag, time_s, number, "limit"
                values.append(Value(point.quantity, target.name, number, time_s, identity))
            validity = "INVALID" if number is None else validity
        if reading.tag in self._faults:
            raise ValueError(self._faults[reading.tag])
        return validity

    def _position(self, tag: str, target: Target, report: BreakerReading) -> Value:
        """Record a breaker's reading, and return its element's status."""
        element, name = target
        is_closed, time_s, *_ = report
        is_newest = self._positions.record(tag, report, self._is_live_in_model(element))
        position = self._positions.by_tag[tag]
        if not is_newest:
            return Value("in_service", name, self._status(element), time_s, (tag, is_closed, time_s, 0))
        if is_closed is None:
            return Value("in_service", name, INVALID, time_s, (tag, time_s, position.moves))
        identity = tag, is_closed, position.time_s, position.moves
        return Value("in_service", name, self._status(element), self._newest_s(element), identity)

    def _scaled(self, raw: float, point: MappedPoint, target: Target) -> float:
        """Return a value as its event holds it. It is checked here, so that it cannot spoil its scan."""
        quantity = point.quantity
        telemetry = self._telemetry
        row = target.element.row
        value = point.sign * point.scale * raw
        # Validating takes long, so a value that is plainly in range is spared it.
        if quantity == "voltage_pu" or not abs(value) <= MAX_MW:
            validated(Voltage if quantity == "voltage_pu" else Measurement, {"value": value}, (quantity,))
        if quantity in STEPS:
            # A position that comes from a transducer is only near a whole number.
            find = telemetry.tap_changer if quantity == "tap_step" else telemetry.shunt
            return checked_step(find(target.name), round(value))
        if quantity == "voltage_kv":
            telemetry.set_point_pu(row, value)
        elif quantity.startswith("bus_voltage") and value < 0:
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
