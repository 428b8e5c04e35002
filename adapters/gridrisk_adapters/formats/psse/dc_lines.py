"""PSS/E's DC lines of all three kinds, as the powers that their converters draw.

Voltages are in kV, currents in kA and resistances in ohms, so that their products are in MW.
"""

import math
from collections import defaultdict

import numpy as np

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Load, Unit
from gridrisk_adapters.formats.psse.buses import BusTable, EquipmentEnd
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.arrays import Floats

_BLOCKED, _HOLDS_POWER, _HOLDS_CURRENT = _MODES = range(3)
_VSC_OUT, _VSC_HOLDS_VOLTAGE, _VSC_HOLDS_POWER = _VSC_TYPES = range(3)
_VSC_HOLDS_AC_VOLTAGE = 1
_BRIDGE_FACTOR = 3 * math.sqrt(2) / math.pi
_USUAL_POWER_FACTOR = 0.9
_LEAST_POWER_FACTOR = 0.5
_LEAST_OHM = 1e-6
_ITERATIONS = 30
_KILO = 1000


class DcLineReader:
    """Adds the ends of a case's DC lines to a builder."""

    def __init__(self, case: Case, builder: Builder, buses: BusTable) -> None:
        self._case = case
        self._builder = builder
        self._buses = buses

    def add_all(self) -> None:
        """Add the two-terminal lines, the VSC lines and the multi-terminal lines."""
        tables = self._case.tables
        read = self._builder.inventory.read
        for record in tables["twotermdc"]:
            self._add_two_terminal_line(record)
            read["twotermdc"] += 1
        for record in tables["vscdc"]:
            self._add_vsc_line(record)
            read["vscdc"] += 1
        for record in tables["ntermdc"]:
            parts = {
                table: [each for each in tables[table] if each.text("name") == record.text("name")]
                for table in ("ntermdcconv", "ntermdcbus", "ntermdclink")
            }
            self._add_multi_terminal_line(record, *parts.values())
            read.update({table: len(own) for table, own in parts.items()}, ntermdc=1)

    def _end(self, prefix: str, line: Record, end: EquipmentEnd, drawn_mva: complex) -> Load:
        name = self._builder.unique_id("load", f"{prefix}-{end.number}-{line.text('name')}")
        return Load(name, line.text("name"), end.row, drawn_mva, is_exchange=True)

    def _is_live(self, ends: list[EquipmentEnd]) -> bool:
        return all(self._builder.buses[end.row].in_service and not end.is_switched_off for end in ends)

    def _add_two_terminal_line(self, record: Record) -> None:
        """Add a line whose inverter holds V + I · RCOMP at VSCHD."""
        name = record.text("name")
        ends = [self._buses.connect(record, field, "D", name) for field in ("ipr", "ipi")]
        mode = record.code("mdc", _BLOCKED, _MODES)
        is_running = mode != _BLOCKED and self._is_live(ends)
        scheduled_kv = record.number("vschd")
        line_ohm = record.number("rdc")
        compounding_ohm = record.number("rcomp")
        setting = record.number("setvl")
        current_ka = abs(setting) / _KILO
        if is_running and mode == _HOLDS_POWER:
            # A positive setting is the rectifier's power, and a negative one the inverter's.
            ohm = line_ohm - compounding_ohm if setting > 0 else -compounding_ohm
            current_ka = _current_ka(record, abs(setting), scheduled_kv, ohm)
        inverter_kv = scheduled_kv - current_ka * compounding_ohm
        loads = []
        for mark, end, voltage_kv in (
            ("r", ends[0], inverter_kv + current_ka * line_ohm),
            ("i", ends[1], -inverter_kv),
        ):
            no_load_kv = _no_load_kv(record, end, f"nb{mark}", mark)
            drawn_mva = _converter_mva(voltage_kv * current_ka, voltage_kv, no_load_kv)
            loads.append(self._end("LccConverter", record, end, drawn_mva))
        self._builder.add_dc_link(f"TwoTerminalDc-{name}", loads, is_running, is_line_commutated=True)

    def _add_vsc_line(self, record: Record) -> None:
        """Add a line of which one converter holds the MW that it feeds in, and the other the DC voltage."""
        name = record.text("name")
        ends = [self._buses.connect(record, f"ibus{side}", "V", name) for side in (1, 2)]
        types = [record.code(f"type{side}", _VSC_OUT, _VSC_TYPES) for side in (1, 2)]
        is_on = record.code("mdc", 1, range(2)) == 1
        is_running = is_on and _VSC_OUT not in types and self._is_live(ends)
        drawn_mw = self._vsc_powers_mw(record, types) if is_running else [0.0, 0.0]
        loads = [self._end("VscConverter", record, end, mw) for end, mw in zip(ends, drawn_mw, strict=True)]
        limit_mw = min(filter(None, (record.number("smax1"), record.number("smax2"))), default=math.nan)
        self._builder.add_dc_link(
            f"VscDcTransmissionLine-{name}", (loads[0], loads[1]), is_running, (-limit_mw, limit_mw)
        )
        for side, load in enumerate(loads, 1):
            unit = Unit(load.id, load.name, load.bus, is_on and types[side - 1] != _VSC_OUT)
            unit.load = len(self._builder.loads) - len(loads) + side - 1
            unit.min_mvar = record.number(f"minq{side}", math.nan)
            unit.max_mvar = record.number(f"maxq{side}", math.nan)
            setting = record.number(f"acset{side}", 1.0)
            if record.integer(f"mode{side}", _VSC_HOLDS_AC_VOLTAGE) == _VSC_HOLDS_AC_VOLTAGE:
                unit.voltage_pu = setting
                self._buses.regulate(unit, record, f"vsreg{side}", side)
            elif 0 < abs(setting) <= 1:
                unit.output_mvar = -drawn_mw[side - 1] * math.tan(math.acos(setting))
            self._builder.add_compensator(unit)

    def _vsc_powers_mw(self, record: Record, types: list[int]) -> list[float]:
        if types == [_VSC_HOLDS_POWER, _VSC_HOLDS_POWER]:
            # PSS/E does not allow this, but pypowsybl writes it, with the losses in the two settings.
            return [-record.number("dcset1"), -record.number("dcset2")]
        if sorted(types) != [_VSC_HOLDS_VOLTAGE, _VSC_HOLDS_POWER]:
            raise record.fault("one converter of a VSC line must hold the DC voltage, and the other the MW")
        held = 1 + types.index(_VSC_HOLDS_POWER)
        other = 1 + types.index(_VSC_HOLDS_VOLTAGE)
        voltage_kv = record.number(f"dcset{other}")
        if voltage_kv <= 0:
            raise record.fault(f"DCSET of converter {other} is the DC voltage, and must be positive")

        def loss_mw(side: int, current_ka: float) -> float:
            loss_kw = record.number(f"aloss{side}") + record.number(f"bloss{side}") * abs(current_ka) * _KILO
            return max(loss_kw, record.number(f"minloss{side}")) / _KILO

        held_mw = -record.number(f"dcset{held}")
        current_ka = 0.0
        for _ in range(_ITERATIONS):
            current_ka = _current_ka(
                record, held_mw - loss_mw(held, current_ka), voltage_kv, record.number("rdc")
            )
        other_mw = loss_mw(other, current_ka) - voltage_kv * current_ka
        return [held_mw, other_mw] if held == 1 else [other_mw, held_mw]

    def _add_multi_terminal_line(
        self, record: Record, converters: list[Record], dc_buses: list[Record], links: list[Record]
    ) -> None:
        ends = [self._buses.connect(each, "ib", "N", record.text("name")) for each in converters]
        drawn_mw = np.zeros(len(converters))
        voltage_kv = np.zeros(len(converters))
        is_running = record.code("mdc", _BLOCKED, _MODES) != _BLOCKED
        if is_running and converters:
            if not self._is_live(ends):
                raise record.fault(
                    "this multi-terminal DC line is not blocked, but has a converter at an isolated bus"
                )
            drawn_mw, voltage_kv = _solve_dc_network(record, converters, dc_buses, links)
        loads = []
        for converter, end, own_mw, own_kv in zip(converters, ends, drawn_mw, voltage_kv, strict=True):
            drawn_mva = _converter_mva(own_mw, own_kv, _no_load_kv(converter, end, "nbrdg", ""))
            loads.append(self._end("MultiTerminalConverter", record, end, drawn_mva))
        if len(loads) > 1:
            link_id = f"MultiTerminalDc-{record.text('name')}"
            self._builder.add_dc_link(link_id, loads, is_running, is_line_commutated=True)
        else:
            self._builder.loads += loads


def _current_ka(record: Record, power_mw: float, voltage_kv: float, ohm: float) -> float:
    """Return the current I for which I (V + I R) is the power."""
    discriminant = voltage_kv**2 + 4 * ohm * power_mw
    if voltage_kv <= 0 or discriminant < 0:
        raise record.fault(f"this DC line cannot carry {abs(power_mw):g} MW at {voltage_kv:g} kV")
    return 2 * power_mw / (voltage_kv + math.sqrt(discriminant))


def _no_load_kv(record: Record, end: EquipmentEnd, bridges: str, mark: str) -> float:
    """Return the DC voltage of a line-commutated converter with no delay and no load."""
    valve_kv = (
        record.number(f"ebas{mark}") * record.number(f"tr{mark}", 1.0) / (record.number(f"tap{mark}") or 1.0)
    )
    return _BRIDGE_FACTOR * record.number(bridges) * valve_kv * end.voltage_pu


def _converter_mva(drawn_mw: float, voltage_kv: float, no_load_kv: float) -> complex:
    """Return what a line-commutated converter draws. Its power factor is its voltage over that at no load."""
    power_factor = abs(voltage_kv) / no_load_kv if no_load_kv else 0.0
    if not _LEAST_POWER_FACTOR <= power_factor < 1:
        power_factor = _USUAL_POWER_FACTOR
    return complex(drawn_mw, abs(drawn_mw) * math.tan(math.acos(power_factor)))


def _solve_dc_network(
    line: Record, converters: list[Record], dc_buses: list[Record], links: list[Record]
) -> tuple[Floats, Floats]:
    """Return the MW that each converter draws, and the voltage across it, by nodal analysis.

    One converter of each pole holds the voltage. The others hold a power or a current, which is positive for
    a rectifier.
    """
    index = {each.integer("idc", None): row for row, each in enumerate(dc_buses)}

    def terminals(record: Record, one: int, other: int) -> Floats:
        """Return +1 at one DC bus and −1 at the other. Bus 0 is the ground."""
        vector = np.zeros(len(dc_buses))
        for number, sign in (one, 1.0), (other, -1.0):
            if number and number not in index:
                raise record.fault(f"DC bus {number} is not among its line's DC buses")
            if number:
                vector[index[number]] += sign
        return vector

    conductance = np.zeros((len(dc_buses),) * 2)
    for link in links:
        ends = terminals(link, abs(link.integer("idc", None)), abs(link.integer("jdc", None)))
        conductance += np.outer(ends, ends) / max(link.number("rdc"), _LEAST_OHM)
    at_ac_bus = defaultdict(list)
    for bus in dc_buses:
        at_ac_bus[bus.integer("ib")].append(bus)
        if not bus.integer("ib") and any(each.integer("idc2") == bus.integer("idc") for each in dc_buses):
            row = index[bus.integer("idc")]
            conductance[row, row] += 1 / max(bus.number("rgrnd"), _LEAST_OHM)
    incidence = np.zeros((len(converters), len(dc_buses)))
    for row, converter in enumerate(converters):
        if not at_ac_bus[converter.integer("ib")]:
            raise converter.fault("this converter has no DC bus")
        bus = at_ac_bus[converter.integer("ib")].pop(0)
        pole = -1 if converter.integer("cnvcod", 1) < 0 else 1
        incidence[row] = pole * terminals(bus, bus.integer("idc"), bus.integer("idc2"))

    setting = np.array([each.number("setvl") for each in converters])
    holds_voltage = np.isin(
        [each.integer("ib") for each in converters], (line.integer("vconv"), line.integer("vconvn"))
    )
    if not holds_voltage.any() or not setting[holds_voltage].all():
        raise line.fault("VCONV must name a converter of this line, and its SETVL must be the DC voltage")
    sources = incidence[holds_voltage]
    matrix = np.block([[conductance, -sources.T], [sources, np.zeros((len(sources),) * 2)]])
    held_kv = np.abs(setting[holds_voltage])
    voltage_kv = np.full(len(converters), held_kv[0])
    current_ka = setting / _KILO
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            if line.integer("mdc") == _HOLDS_POWER:
                current_ka = setting / voltage_kv
            given = np.concatenate([incidence[~holds_voltage].T @ current_ka[~holds_voltage], held_kv])
            if not np.isfinite(given).all():
                break
            solution = np.linalg.lstsq(matrix, given, rcond=1e-18)[0]
            voltage_kv = incidence @ solution[: len(dc_buses)]
            current_ka[holds_voltage] = solution[len(dc_buses) :]
        drawn_mw = voltage_kv * current_ka
    misses_power = line.integer("mdc") == _HOLDS_POWER and not np.allclose(
        drawn_mw[~holds_voltage], setting[~holds_voltage], rtol=1e-3
    )
    if not (voltage_kv > 0).all() or misses_power:
        raise line.fault(
            "the DC network of this multi-terminal line has no solution for its converters' settings"
        )
    return drawn_mw, voltage_kv
