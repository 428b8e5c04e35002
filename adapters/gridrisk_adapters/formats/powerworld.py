"""PowerWorld auxiliary files, with the old field names or the concise ones.

The objects are restated as the records of a PSS/E case, so they get the same IDs, such as `L-1-2-1`.
"""

import re
from collections import defaultdict
from typing import Any

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats.powerworld_syntax import sections
from gridrisk_adapters.formats.psse.buses import GENERATOR_BUS, ISOLATED_BUS, SWING_BUS
from gridrisk_adapters.formats.psse.layouts import BLOCK_COUNT
from gridrisk_adapters.formats.psse.network import read_case
from gridrisk_adapters.formats.psse.shunts import HOLDS_VOLTAGE, HOLDS_VOLTAGE_IN_STEPS, LOCKED
from gridrisk_adapters.formats.psse.substations import BREAKER
from gridrisk_adapters.formats.psse.transformers import (
    IMPEDANCE_ON_OWN_BASE,
    PHASE_SHIFT_CONTROL,
    VOLTAGE_CONTROL,
)
from gridrisk_adapters.formats.reading import FileFormat, Reading
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.errors import InputError, quoted

_BASE_IN_COMMENT = re.compile(r"^// baseMVA ([\d.]+)$", re.MULTILINE)

# For each object type, our name for a field and then PowerWorld's names for it.
_FIELDS = {
    "bus": (
        "Number BusNum; Name BusName; NomkV BusNomVolt; Slack BusSlack; Cat BusCat; Status BusStatus; "
        "NomG BusG:1; NomB BusB:1; Vpu BusPUVolt; Vangle BusAngle; AreaNumber AreaNum; SubNumber SubNum; "
        "Latitude; Longitude; Latitude:1 SubLatitude; Longitude:1 SubLongitude"
    ),
    "substation": ("Number SubNum; Name SubName; Latitude; Longitude"),
    "load": (
        "BusNum; ID LoadID; Status LoadStatus; SMW LoadSMW; SMvar LoadSMVR LoadSMvar; IMW LoadIMW; "
        "IMvar LoadIMVR LoadIMvar; ZMW LoadZMW; ZMvar LoadZMVR LoadZMvar; MW LoadMW; "
        "Mvar LoadMVR LoadMvar; DistStatus; DistMWInput; DistMvarInput"
    ),
    "gen": (
        "BusNum; ID GenID; Status GenStatus; MWSetPoint GenMWSetPoint; MW GenMW; "
        "MvarSetPoint GenMvrSetPoint; Mvar GenMVR GenMvar; MWMax GenMWMax; MWMin GenMWMin; "
        "MvarMax GenMVRMax GenMvarMax; MvarMin GenMVRMin GenMvarMin; VoltSet GenVoltSet; AVR GenAVRAble; "
        "RegBusNum GenRegNum; RegFactor GenRMPCT; UseCapCurve GenUseCapCurve"
    ),
    "shunt": (
        "BusNum; ID ShuntID; Status SSStatus ShuntStatus; MWNom SSNMW ShuntMW; MvarNom SSNMVR ShuntMVR; "
        "ShuntMode SSCMode; RegulationType SSRegulates; RegBusNum SSRegNum; RegHigh SSVHigh; RegLow SSVLow; "
        + "; ".join(
            f"Block{name}{block + 1} SSBlock{old}{f':{block}' if block else ''}"
            for block in range(BLOCK_COUNT)
            for name, old in (("NumberStep", "NumSteps"), ("MvarPerStep", "MVarPerStep"))
        )
    ),
    "reactivecapability": (
        "BusNum; ID GenID; MW GenMW; MvarMin GenMVRMin GenMvarMin; MvarMax GenMVRMax GenMvarMax"
    ),
    "branch": (
        "BusNumFrom BusNum; BusNumTo BusNum:1; Circuit LineCircuit; BranchDeviceType; Status LineStatus; "
        "ByPass SeriesCapStatus; R LineR; X LineX; B LineC; G LineG; LimitMVAA LineAMVA; "
        "LimitMVAB LineAMVA:1 LineBMVA; LimitMVAC LineAMVA:2 LineCMVA; Tap LineTap LineXFRatio; "
        "Phase LinePhase; ControlType LineXFType; AutoControl XFAuto; XFMVABase; "
        "XFNomkVbaseFrom XFNominalKV; XFNomkVbaseTo XFNominalKV:1; Rxfbase LineR:1; Xxfbase LineX:1; "
        "Gmagxfbase XfrmerMagnetizingG:1; Bmagxfbase XfrmerMagnetizingB:1; TapFixedFrom XFFixedTap; "
        "TapFixedTo XFFixedTap:1; Tapxfbase LineTap:1; TapMaxxfbase XFTapMax:1 TapMax XFTapMax; "
        "TapMinxfbase XFTapMin:1 TapMin XFTapMin; ImpCorrTable XFTableNum; "
        "TapStepSizexfbase XFStep:1 TapStepSize XFStep"
    ),
    "sim_solution_options_value": ("Option VariableName; Value ValueField"),
}
_KEYS = {
    "bus": ["Number"],
    "substation": ["Number"],
    "load": ["BusNum", "ID"],
    "gen": ["BusNum", "ID"],
    "shunt": ["BusNum", "ID"],
    "branch": ["BusNumFrom", "BusNumTo", "Circuit"],
}
_NOT_MODELLED = {"dctransmissionline", "vscdcline", "mtdcconverter", "lineshunt", "3wxformer", "dfacts"}
_SHUNT_MODES = {"discrete": HOLDS_VOLTAGE_IN_STEPS, "continuous": HOLDS_VOLTAGE}
_TAP_CONTROLS = {"phase": PHASE_SHIFT_CONTROL, "ltc": VOLTAGE_CONTROL, "mvar": VOLTAGE_CONTROL}
_BREAKERS = {"breaker", "load break disconnect"}
_SWITCHES = {*_BREAKERS, "disconnect", "zbr", "fuse", "ground disconnect"}
_STATUSES = {"closed": 1, "connected": 1, "yes": 1, "bypassed": 1}
_STATUSES |= {"open": 0, "disconnected": 0, "no": 0, "not bypassed": 0}


def read_aux(content: bytes, place: str) -> Reading:
    """Read an auxiliary file that holds a whole network. Its scripts are not run."""
    text = decode(content, place)
    objects = _objects(text, place)
    if not objects["bus"]:
        raise InputError(
            f"{place}: has no Bus data: save the complete case or the network model from PowerWorld"
        )
    case = Case(Record(place, {"sbase": _base_mva(objects, text)}))
    buses = {bus.integer("Number", None): bus for bus in objects["bus"]}
    substations = {each.integer("Number"): each for each in objects["substation"]}
    case.tables["bus"] = [_bus(each, substations) for each in objects["bus"]]
    case.tables["load"] = [_load(each) for each in objects["load"]]
    case.tables["generator"] = [_generator(each) for each in objects["gen"]]
    case.capability = _capability_curves(objects)
    for shunt in objects["shunt"]:
        table, record = _shunt(shunt)
        case.tables[table].append(record)
    for branch in objects["branch"]:
        table, record = _branch(branch, buses, case.base_mva)
        case.tables[table].append(record)

    # PSS/E's reader warns that these are not watched.
    case.tables["interface"] = objects["interface"]
    reading = read_case(case)
    inventory = reading.inventory
    tables = {
        "bus": ["bus"],
        "load": ["load"],
        "gen": ["generator"],
        "shunt": ["fixshunt", "swshunt"],
        "branch": ["acline", "sysswd", "transformer"],
    }
    inventory.restate(
        {kind: len(objects[kind]) for kind in (*tables, *sorted(_NOT_MODELLED), "script")}, tables
    )
    inventory.ignore("script", len(objects["script"]), "not run")
    # Where the file has a transformer's windings as branches, the record for the whole adds nothing.
    windings = sum(
        each.text("BranchDeviceType").lower() == "transformerwinding" for each in objects["branch"]
    )
    inventory.read["3wxformer"] = min(windings // 3, len(objects["3wxformer"]))
    return reading


def _objects(text: str, place: str) -> dict[str, list[Record]]:
    """Return the objects by type. A later section adds its fields to an object with the same keys."""
    objects: dict[str, list[Record]] = defaultdict(list)
    earlier: dict[tuple[str, ...], Record] = {}
    for kind, fields, rows in sections(
        text, place, {*_FIELDS, *_NOT_MODELLED, "transformer", "interface"}, _KEYS
    ):
        kind = "branch" if kind == "transformer" else kind
        spellings = [group.split() for group in _FIELDS.get(kind, "").split(";")]
        ours = {name.lower(): names[0] for names in spellings for name in names}
        names = [ours.get(field.lower().removesuffix(":0"), field) for field in fields]
        keys = _KEYS.get(kind, [])
        if keys and rows and keys[0] not in names:
            raise rows[0][0].fault(f"{kind} records must name their buses by number")
        own = {}
        for record, values in rows:
            record.values |= {
                name: value for name, value in zip(names, values, strict=True) if value.strip('" ')
            }
            key = (kind, *(record.text(name, "1").strip() for name in keys))
            if keys and key in earlier:
                earlier[key].values |= record.values
            else:
                objects[kind].append(record)
                own[key] = record
        earlier |= own
    return objects


def _base_mva(objects: dict[str, list[Record]], text: str) -> float:
    for option in objects["sim_solution_options_value"]:
        if option.text("Option").lower() == "mvabase":
            return option.number("Value", None)
    # powerio writes the base into a comment.
    comment = _BASE_IN_COMMENT.search(text)
    return float(comment[1]) if comment else 100.0


def _flag(record: Record, name: str, default: int) -> int:
    word = record.text(name).strip().lower()
    if word and word not in _STATUSES:
        raise record.fault(f"{name} cannot be {quoted(word)}")
    return _STATUSES.get(word, default)


def _bus(bus: Record, substations: dict[int, Record]) -> Record:
    is_slack = _flag(bus, "Slack", 0) or bus.text("Cat") == "Slack"
    bus_type = SWING_BUS if is_slack else GENERATOR_BUS
    substation = substations.get(bus.integer("SubNumber"), bus)
    values = {
        "ibus": bus.integer("Number", None),
        "name": bus.text("Name"),
        "baskv": bus.number("NomkV"),
        "ide": bus_type if _flag(bus, "Status", 1) else ISOLATED_BUS,
        "area": bus.integer("AreaNumber", 1),
        "vm": bus.number("Vpu", 1.0),
        "va": bus.number("Vangle"),
        "gl": bus.number("NomG"),
        "bl": bus.number("NomB"),
        "substation": "" if substation is bus else substation.text("Name") or substation.text("Number"),
    }
    for ours, theirs in ("lati", "Latitude"), ("long", "Longitude"):
        values[ours] = bus.number(theirs) or bus.number(f"{theirs}:1") or substation.number(theirs)
    return Record(bus.place, values)


def _load(load: Record) -> Record:
    values = {
        "ibus": load.integer("BusNum", None),
        "loadid": load.text("ID", "1").strip(),
        "stat": _flag(load, "Status", 1),
        "pl": load.number("SMW" if "SMW" in load.values else "MW", None),
        "ql": load.number("SMvar", load.number("Mvar")),
        "ip": load.number("IMW"),
        "iq": load.number("IMvar"),
        "yp": load.number("ZMW"),
        "yq": -load.number("ZMvar"),
        "dgenm": _flag(load, "DistStatus", 1),
        "dgenp": load.number("DistMWInput"),
        "dgenq": load.number("DistMvarInput"),
    }
    return Record(load.place, values)


def _generator(unit: Record) -> Record:
    output_mvar = unit.number("MvarSetPoint", unit.number("Mvar"))
    values = {
        "ibus": unit.integer("BusNum", None),
        "machid": unit.text("ID", "1").strip(),
        "stat": _flag(unit, "Status", 1),
        "pg": unit.number("MWSetPoint" if "MWSetPoint" in unit.values else "MW", None),
        "qg": output_mvar,
        "vs": unit.number("VoltSet", 1.0),
        "ireg": unit.integer("RegBusNum"),
        "rmpct": unit.number("RegFactor", 100.0),
    }
    limits = {"pt": "MWMax", "pb": "MWMin", "qt": "MvarMax", "qb": "MvarMin"}
    values |= {ours: unit.number(theirs) for ours, theirs in limits.items() if theirs in unit.values}
    if not _flag(unit, "AVR", 1):
        values |= {"qt": output_mvar, "qb": output_mvar, "ireg": 0}
    return Record(unit.place, values)


def _capability_curves(objects: dict[str, list[Record]]) -> dict[tuple[int, str], tuple[Any, ...]]:
    """Return the curves that are in use, from objects of their own or from a generator's SUBDATA."""
    points = defaultdict(list)
    for point in objects["reactivecapability"]:
        points[point.integer("BusNum", None), point.text("ID", "1").strip()].append(point)
    curves = {}
    names = "MW", "MvarMin", "MvarMax"
    for unit in objects["gen"]:
        key = unit.integer("BusNum", None), unit.text("ID", "1").strip()
        lines = (line.partition("//")[0].split() for line in unit.text("Capability").split("\n")[1:-1])
        own = points[key] or [
            Record(unit.place, dict(zip(names, line, strict=False))) for line in lines if line
        ]
        if own and _flag(unit, "UseCapCurve", 0) and _flag(unit, "AVR", 1):
            curves[key] = tuple(tuple(point.number(name, None) for name in names) for point in own)
    return curves


def _shunt(shunt: Record) -> tuple[str, Record]:
    """Return a shunt as a record of a PSS/E table, and the name of that table."""
    values = {
        "ibus": shunt.integer("BusNum", None),
        "shntid": shunt.text("ID", "1").strip(),
        "stat": _flag(shunt, "Status", 1),
        "gl": shunt.number("MWNom"),
        "bl": shunt.number("MvarNom"),
    }
    if values["gl"] or not shunt.integer("BlockNumberStep1"):
        return "fixshunt", Record(shunt.place, values)
    holds_voltage = shunt.text("RegulationType", "Volt").lower().startswith("volt")
    mode = _SHUNT_MODES.get(shunt.text("ShuntMode").strip().lower(), LOCKED)
    values |= {
        "modsw": mode if holds_voltage else LOCKED,
        "binit": values["bl"],
        "swreg": shunt.integer("RegBusNum"),
        "vswhi": shunt.number("RegHigh", 1.0),
        "vswlo": shunt.number("RegLow", 1.0),
    }
    for block in range(1, BLOCK_COUNT + 1):
        values[f"n{block}"] = shunt.integer(f"BlockNumberStep{block}")
        values[f"b{block}"] = shunt.number(f"BlockMvarPerStep{block}")
    return "swshunt", Record(shunt.place, values)


def _branch(branch: Record, buses: dict[int, Record], base_mva: float) -> tuple[str, Record]:
    """Return a branch as a record of a PSS/E table, and the name of that table."""
    device = branch.text("BranchDeviceType").strip().lower()
    values = {
        "ibus": branch.integer("BusNumFrom", None),
        "jbus": branch.integer("BusNumTo", None),
        "ckt": branch.text("Circuit", "1").strip(),
        "stat": _flag(branch, "Status", 1),
    }
    ratings = {f"rate{number}": branch.number(f"LimitMVA{letter}") for number, letter in enumerate("ABC", 1)}
    has_ratio = branch.number("Tap") not in (0, 1) or branch.number("Phase") or "Xxfbase" in branch.values
    if device.startswith("transformer") or has_ratio:
        values |= {f"wdg1{name}": rating for name, rating in ratings.items()}
        return "transformer", Record(branch.place, values | _transformer(branch, buses, base_mva))
    is_bypassed = _flag(branch, "ByPass", 0)
    values |= ratings | {
        "rpu": 0 if is_bypassed else branch.number("R"),
        "xpu": 0 if is_bypassed else branch.number("X", None),
        "bpu": branch.number("B"),
        "gi": branch.number("G") / 2,
        "gj": branch.number("G") / 2,
        "stype": BREAKER if device in _BREAKERS else 1,
    }
    return "sysswd" if device in _SWITCHES else "acline", Record(branch.place, values)


def _transformer(branch: Record, buses: dict[int, Record], base_mva: float) -> dict[str, float]:
    """Return a transformer's PSS/E fields. Its values are on the system's base, or else on its own."""
    values = {"ang1": branch.number("Phase"), "tab1": branch.number("ImpCorrTable")}
    control = _TAP_CONTROLS.get(branch.text("ControlType").strip().lower(), 0)
    is_automatic = branch.text("AutoControl").strip().lower() == "yes"
    values["cod1"] = control if is_automatic else -control
    values["rma1"] = branch.number("TapMaxxfbase")
    values["rmi1"] = branch.number("TapMinxfbase")
    values["step1"] = branch.number("TapStepSizexfbase")
    if "X" in branch.values:
        return values | {
            "r1_2": branch.number("R"),
            "x1_2": branch.number("X"),
            "windv1": branch.number("Tap", 1.0),
            "bpu": branch.number("B"),
        }

    def nominal_ratio(end: str) -> float:
        bus_kv = buses.get(branch.integer(f"BusNum{end}"), branch).number("NomkV")
        own_kv = branch.number(f"XFNomkVbase{end}")
        return own_kv / bus_kv if own_kv and bus_kv else 1.0

    def first_ratio(tap: float) -> float:
        return (tap + branch.number("TapFixedFrom", 1.0) - 1) * nominal_ratio("From")

    if control == VOLTAGE_CONTROL:
        values |= {name: first_ratio(values[name]) for name in ("rma1", "rmi1")}
        values["step1"] *= nominal_ratio("From")
    own_base_mva = branch.number("XFMVABase") or base_mva
    return values | {
        "cz": IMPEDANCE_ON_OWN_BASE,
        "sbase1_2": own_base_mva,
        "r1_2": branch.number("Rxfbase"),
        "x1_2": branch.number("Xxfbase", None),
        "windv1": first_ratio(branch.number("Tapxfbase", 1.0)),
        "windv2": branch.number("TapFixedTo", 1.0) * nominal_ratio("To"),
        "mag1": branch.number("Gmagxfbase") * own_base_mva / base_mva,
        "mag2": branch.number("Bmagxfbase") * own_base_mva / base_mva,
    }


_BUS_SECTION = r"(?im)^[ \t]*+(?:DATA\s*\w*\s*\(\s*Bus\s*,|Bus\s*\(\s*(?:Number|BusNum)\b)"
AUX = FileFormat("powerworld", "PowerWorld", (".aux",), _BUS_SECTION, read_aux)
