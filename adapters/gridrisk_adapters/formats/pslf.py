"""GE PSLF's EPC files.

The records are restated as those of a PSS/E case, so they get the same IDs, such as `L-1-2-1`.
"""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import takewhile

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats.pslf_interfaces import INTERFACE_FIELDS, with_interfaces
from gridrisk_adapters.formats.psse.buses import GENERATOR_BUS, ISOLATED_BUS, SWING_BUS
from gridrisk_adapters.formats.psse.layouts import BLOCK_COUNT
from gridrisk_adapters.formats.psse.network import read_case
from gridrisk_adapters.formats.psse.shunts import HOLDS_VOLTAGE, HOLDS_VOLTAGE_IN_STEPS, LOCKED
from gridrisk_adapters.formats.psse.transformers import (
    IMPEDANCE_ON_OWN_BASE,
    PHASE_SHIFT_CONTROL,
    VOLTAGE_CONTROL,
)
from gridrisk_adapters.formats.reading import FileFormat, Reading
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.validation import remark

_SECTION = re.compile(r"\s*([A-Za-z][\w ]*?)\s+data\b\s*(?:\[\s*(\d+)\s*\])?", re.IGNORECASE)
_TEXT_BLOCK = re.compile(r"\s*(?:title|comments|solution parameters)\s*$", re.IGNORECASE)
_BASE = re.compile(r"^[ \t]*+sbase\s+(\S+)", re.IGNORECASE | re.MULTILINE)
_VALUE = re.compile(r'"[^"]*"|:|[^\s:"]+')
_ENDS = "from from_name from_kv to to_name to_kv ck"
_AT_BUS = "bus name kv id"
_OWNERS = " ".join(f"o{number} p{number}" for number in range(1, 9))

# The fields before the colon, and those after it.
_FIELDS = {
    "bus": (
        "bus name kv",
        "type vsched volt angle area zone vmax vmin date_in date_out pid level owner isolated lat lon",
    ),
    "branch": (
        f"{_ENDS} section",
        f"st r x b rate1 rate2 rate3 rate4 loss length area zone gi tap_from tap_to "
        f"date_in date_out pid normal type rate5 rate6 rate7 rate8 {_OWNERS} ohms",
    ),
    "transformer": (
        _ENDS,
        "st type reg reg_name reg_kv table inner inner_name inner_kv tert tert_name tert_kv area zone tbase "
        "ps_r ps_x pt_r pt_x ts_r ts_x vnomp vnoms vnomt anglp gmag bmag ratep1 ratep2 ratep3 ratep4 loss "
        "tmax tmin vmax vmin step tapp tapfp tapfs tapft date_in date_out pid normal rate5 rate6 rate7 rate8 "
        f"{_OWNERS} ohms tbasept tbasets angls anglt rates1 rates2 rates3 ratet1 ratet2 ratet3",
    ),
    "generator": (_AT_BUS, "st reg reg_name reg_kv prf qrf area zone pgen pmax pmin qgen qmax qmin"),
    "interface branch": (_ENDS, "interface weight"),
    "load": (_AT_BUS, "st mw mvar mw_i mvar_i mw_z mvar_z"),
    "shunt": (_AT_BUS, "st area zone g b"),
    "svd": (
        _AT_BUS,
        "st type reg reg_name reg_kv area zone g b min_c max_c vband bmin bmax date_in date_out pid normal "
        "o1 p1 o2 p2 o3 p3 o4 p4 n1 b1 n2 b2 n3 b3 n4 b4 n5 b5 n6 b6 n7 b7 n8 b8",
    ),
}
_WITHOUT_EFFECT = re.compile(
    r"area|zone|owner|substation|ba|qtable|transaction|injgroup.*|injgrp.*"
    r"|gcd|z table|dc bus|dc line"
)
_SWING_TYPE = 0
_DISCONNECTED_TYPE = -4
_BYPASSED = 2
_RATIO_CONTROL_TYPES = 2, 3, 12, 13
_PHASE_CONTROL_TYPES = 4, 14
_SHUNT_MODES = {1: HOLDS_VOLTAGE_IN_STEPS, 2: HOLDS_VOLTAGE}
_WINDINGS = {1: ("p", "from"), 2: ("s", "to"), 3: ("t", "tert")}
_MICRO = 1e-6


def read_epc(content: bytes, place: str) -> Reading:
    """Read an EPC file that holds a whole case."""
    text = decode(content, place)
    sections, miscounts = _sections(text, place)
    base = _BASE.search(text)
    case = Case(Record(place, {"sbase": base[1] if base else None}), warnings=miscounts)
    buses = {bus.integer("bus", None): bus for bus in sections["bus"]}
    lines: dict[tuple[int, int, str], list[list[Record]]] = defaultdict(list)
    for section in sections["branch"]:
        own = lines[section.integer("from", None), section.integer("to", None), section.text("ck").strip()]
        # A section number that comes again starts another line with the same circuit ID.
        if not own or any(each.integer("section") == section.integer("section") for each in own[-1]):
            own.append([])
        own[-1].append(section)
    # powerio's writer puts the phase shift where PSLF has the loss factor.
    shift_field = "loss" if "\npowerio export\n" in text else "anglp"

    case.tables["bus"] = [_bus(each) for each in sections["bus"]]
    case.tables["load"] = [_load(each) for each in sections["load"]]
    case.tables["generator"] = [_generator(each, buses) for each in sections["generator"]]
    case.tables["acline"] = [_line(parts, case) for own in lines.values() for parts in own]
    case.tables["transformer"] = [
        _transformer(each, buses, case, shift_field) for each in sections["transformer"]
    ]
    case.tables["fixshunt"] = [_shunt(each, case.base_mva) for each in sections["shunt"]]
    case.tables["swshunt"] = [_static_var_device(each, buses, case.base_mva) for each in sections["svd"]]

    reading = read_case(case)
    inventory = reading.inventory
    tables = {"branch": ["acline"], "shunt": ["fixshunt"], "svd": ["swshunt"]}
    inventory.restate(
        {kind: len(records) for kind, records in sections.items()},
        {kind: tables.get(kind, [kind]) for kind in _FIELDS},
    )
    for kind in "interface", "interface branch":
        inventory.read[kind] = len(sections[kind])
    inventory.ignore(
        "branch", len(sections["branch"]) - len(case.tables["acline"]), "sections of one line are joined"
    )
    for kind in filter(_WITHOUT_EFFECT.fullmatch, sections):
        inventory.ignore(kind, len(sections[kind]))
    return replace(
        reading, grid=with_interfaces(reading.grid, sections["interface"], sections["interface branch"])
    )


def _sections(text: str, place: str) -> tuple[dict[str, list[Record]], list[str]]:
    """Return the records of each section, and a warning for each heading whose count is not theirs."""
    sections: dict[str, list[Record]] = defaultdict(list)
    declared = {}
    kind = ""
    values: list[str] = []
    in_text = False
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        if in_text or _TEXT_BLOCK.match(line):
            in_text = line != "!"
        elif line.lower() == "end":
            break
        elif heading := _SECTION.match(line):
            kind = heading[1].lower()
            declared[kind] = heading[2]
        elif line and line[0] not in "#!":
            if not kind:
                raise InputError(f"{place}: line {number}: comes before any section: is it a PSLF EPC file?")
            values += _VALUE.findall(line.removesuffix("/"))
            if not line.endswith("/"):
                sections[kind].append(_record(kind, values, f"{place}: line {number}"))
                values = []
    else:
        raise InputError(f"{place}: has no `end` line: is it a whole PSLF EPC file?")
    miscounts = [
        f"the heading of the {kind} data counts {count} records, and {len(sections[kind])} follow"
        for kind, count in declared.items()
        if kind in _FIELDS and count and int(count) != len(sections[kind])
    ]
    return sections, miscounts


def _record(kind: str, values: list[str], place: str) -> Record:
    if kind == "interface":
        # Not every version writes a colon here.
        return Record(
            place, dict(zip(INTERFACE_FIELDS, [each for each in values if each != ":"], strict=False))
        )
    if kind not in _FIELDS:
        return Record(place, {})
    if ":" not in values:
        raise InputError(f"{place}: a {kind} record must have a colon between its name and its data")
    colon = values.index(":")
    names, fields = _FIELDS[kind]
    if names == _AT_BUS and colon > 2 and values[2].startswith('"'):
        # Some writers leave out the bus's kV.
        names = names.replace(" kv", "")
    named = dict(zip(names.split(), values[:colon], strict=False))
    return Record(place, named | dict(zip(fields.split(), values[colon + 1 :], strict=False)))


def _bus(bus: Record) -> Record:
    types = {_SWING_TYPE: SWING_BUS, _DISCONNECTED_TYPE: ISOLATED_BUS}
    values = {
        "ibus": bus.integer("bus", None),
        "name": bus.text("name"),
        "baskv": bus.number("kv"),
        "ide": types.get(bus.integer("type", 1), GENERATOR_BUS),
        "area": bus.integer("area", 1),
        "vm": bus.number("volt", 1.0),
        "va": bus.number("angle"),
        "nvhi": bus.number("vmax"),
        "nvlo": bus.number("vmin"),
        "lati": bus.number("lat"),
        "long": bus.number("lon"),
    }
    return Record(bus.place, values)


def _at_bus(record: Record, id_field: str) -> dict[str, object]:
    return {
        "ibus": record.integer("bus", None),
        id_field: record.text("id", "1").strip(),
        "stat": int(record.integer("st", None) > 0),
    }


def _load(load: Record) -> Record:
    values = {
        "pl": load.number("mw", None),
        "ql": load.number("mvar"),
        "ip": load.number("mw_i"),
        "iq": load.number("mvar_i"),
        "yp": load.number("mw_z"),
        "yq": -load.number("mvar_z"),
    }
    return Record(load.place, _at_bus(load, "loadid") | values)


def _scheduled_pu(record: Record, buses: dict[int, Record]) -> float:
    """Return the scheduled voltage of the bus that a unit or a static var device holds."""
    bus = buses.get(record.integer("reg")) or buses.get(record.integer("bus"), record)
    return bus.number("vsched") or 1.0


def _generator(unit: Record, buses: dict[int, Record]) -> Record:
    values = {
        "pg": unit.number("pgen", None),
        "pt": unit.number("pmax", None),
        "pb": unit.number("pmin"),
        "qg": unit.number("qgen"),
        "qt": unit.number("qmax"),
        "qb": unit.number("qmin"),
        "vs": _scheduled_pu(unit, buses),
        "ireg": unit.integer("reg"),
        "rmpct": 100 * unit.number("qrf"),
    }
    return Record(unit.place, _at_bus(unit, "machid") | values)


def _shunt(shunt: Record, base_mva: float) -> Record:
    shunt_mva = shunt.pair("g", "b") * base_mva
    return Record(
        shunt.place,
        _at_bus(shunt, "shntid") | {"gl": shunt_mva.real, "bl": shunt_mva.imag},
    )


def _static_var_device(device: Record, buses: dict[int, Record], base_mva: float) -> Record:
    """Return a switched shunt. One of type 2 moves without steps, from BMIN to BMAX."""
    mode = _SHUNT_MODES.get(device.integer("type"), LOCKED)
    scheduled_pu = _scheduled_pu(device, buses)
    band_pu = device.number("vband")
    values = {
        "modsw": mode,
        "binit": device.number("b") * base_mva,
        "swreg": device.integer("reg"),
        "vswlo": scheduled_pu - band_pu,
        "vswhi": scheduled_pu + band_pu,
    }
    # Other fields follow the blocks, which end at the first that has no sections.
    blocks = takewhile(
        lambda block: block[0] >= 1 and block[0].is_integer() and block[1],
        ((device.number(f"n{block}"), device.number(f"b{block}")) for block in range(1, BLOCK_COUNT + 1)),
    )
    has_range = mode == HOLDS_VOLTAGE and device.pair("bmin", "bmax")
    for block, (count, step_pu) in enumerate(
        [(1, device.number("bmin")), (1, device.number("bmax"))] if has_range else blocks, 1
    ):
        values |= {f"n{block}": count, f"b{block}": step_pu * base_mva}
    return Record(device.place, _at_bus(device, "shntid") | values)


def _line(sections: list[Record], case: Case) -> Record:
    """Return a line from its sections, which are in series. A bypassed section has no impedance."""
    first = sections[0]
    values: dict[str, object] = {
        "ibus": first.integer("from"),
        "jbus": first.integer("to"),
        "ckt": first.text("ck", "1").strip(),
    }
    name = f"branch:L-{values['ibus']}-{values['jbus']}-{values['ckt']}"
    statuses = [each.code("st", 1, range(_BYPASSED + 1)) for each in sections]
    working = [each for each, status in zip(sections, statuses, strict=True) if status != _BYPASSED]
    impedance_pu = 0j
    charging_pu = 0.0
    for section in working:
        base_ohm = 1.0
        if section.integer("ohms"):
            base_ohm = section.number("from_kv", None) ** 2 / case.base_mva or 1.0
            case.warnings.append(remark([name], "is marked as ohmic, so it is read in ohms and microsiemens"))
        impedance_pu += complex(section.number("r"), section.number("x", None)) / base_ohm
        charging_pu += section.number("b") * (base_ohm * _MICRO if section.integer("ohms") else 1)
        if {section.number("tap_from"), section.number("tap_to")} - {0, 1}:
            case.warnings.append(remark([name], "the taps on this line are left out"))
    values |= {
        "stat": int(all(statuses)),
        "rpu": impedance_pu.real,
        "xpu": impedance_pu.imag,
        "bpu": charging_pu,
    }
    for rating in "rate1", "rate2", "rate3":
        values[rating] = min(filter(None, (each.number(rating) for each in working)), default=0)
    return Record(first.place, values)


def _transformer(record: Record, buses: dict[int, Record], case: Case, shift_field: str) -> Record:
    """Return a transformer, whose impedances are on its own MVA and whose taps are on its own voltages."""
    base_mva = record.number("tbase") or case.base_mva
    if record.integer("ohms"):
        raise record.fault(
            "this transformer is marked as ohmic: save the case with its impedances in per unit"
        )
    values: dict[str, object] = {
        "ibus": record.integer("from", None),
        "jbus": record.integer("to", None),
        "kbus": max(record.integer("tert"), 0),
        "ckt": record.text("ck", "1").strip(),
        "stat": record.integer("st", None),
        "cz": IMPEDANCE_ON_OWN_BASE,
        "tab1": record.integer("table"),
        "mag1": record.number("gmag") * base_mva / case.base_mva,
        "mag2": record.number("bmag") * base_mva / case.base_mva,
    }
    for pair, theirs in ("1_2", "ps"), ("2_3", "ts"), ("3_1", "pt"):
        values[f"r{pair}"] = record.number(f"{theirs}_r")
        values[f"x{pair}"] = record.number(f"{theirs}_x", None if theirs == "ps" else 0.0)
        values[f"sbase{pair}"] = record.number(f"tbase{theirs}") or base_mva
    for winding, (letter, end) in _WINDINGS.items():
        fixed_tap = record.number(f"tapf{letter}") or 1.0
        tap = fixed_tap + ((record.number("tapp") or 1.0) - 1) if winding == 1 else fixed_tap
        own_kv = record.number(f"vnom{letter}")
        bus_kv = buses.get(record.integer(end), record).number("kv")
        to_bus_base = own_kv / bus_kv if own_kv and bus_kv else 1.0
        values[f"windv{winding}"] = tap * to_bus_base
        if winding == 1 and record.integer("type") in _RATIO_CONTROL_TYPES:
            values |= {"cod1": VOLTAGE_CONTROL, "step1": record.number("step") * to_bus_base}
            for ours, theirs in ("rma1", "tmax"), ("rmi1", "tmin"):
                values[ours] = (fixed_tap + record.number(theirs) - 1) * to_bus_base
        values[f"ang{winding}"] = record.number(shift_field if winding == 1 else f"angl{letter}")
        values |= {
            f"wdg{winding}rate{number}": record.number(f"rate{letter}{number}") for number in (1, 2, 3)
        }
    if record.integer("type") in _PHASE_CONTROL_TYPES:
        values |= {"cod1": PHASE_SHIFT_CONTROL, "rma1": record.number("tmax"), "rmi1": record.number("tmin")}
        values["step1"] = record.number("step")
    return Record(record.place, values)


EPC = FileFormat("pslf", "PSLF", (".epc",), r"(?im)^[ \t]*+bus data\s*\[", read_epc)
