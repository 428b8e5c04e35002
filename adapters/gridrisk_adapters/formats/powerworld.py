"""PowerWorld auxiliary files, with the old field names or the concise ones.

The objects are restated as the records of a PSS/E case, so they get the same IDs, such as `L-1-2-1`.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats.psse.buses import GENERATOR_BUS, ISOLATED_BUS, SWING_BUS
from gridrisk_adapters.formats.psse.network import read_case
from gridrisk_adapters.formats.psse.substations import BREAKER
from gridrisk_adapters.formats.psse.transformers import IMPEDANCE_ON_OWN_BASE, PHASE_SHIFT_CONTROL
from gridrisk_adapters.formats.reading import FileFormat, Reading
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.errors import InputError, quoted

_HEADER = re.compile(
    r"(?:DATA\s*\w*\s*\(\s*(\w+)\s*,\s*\[([^\]]*)\][^)]*\)|(\w+)\s*\(([^)]*)\)|(SCRIPT)\b[^{]*)\s*\{",
    re.IGNORECASE,
)
_SKIPPED = re.compile(r"(?:\s++|//[^\n]*+|<SUBDATA.*?</SUBDATA>)*+", re.IGNORECASE | re.DOTALL)
_VALUE = re.compile(
    r'"(?:[^"\n]|"")*+"|//[^\n]*|<SUBDATA.*?</SUBDATA>|[\n}]|[^\s,"}]++', re.IGNORECASE | re.DOTALL
)
_BASE_IN_COMMENT = re.compile(r"^// baseMVA ([\d.]+)$", re.MULTILINE)

# For each object type, our name for a field and then PowerWorld's names for it.
_FIELDS = {
    "bus": (
        "Number BusNum; Name BusName; NomkV BusNomVolt; Slack BusSlack; Cat BusCat; Status BusStatus; "
        "NomG BusG:1; NomB BusB:1; Vpu BusPUVolt; Vangle BusAngle; AreaNumber AreaNum; SubNumber SubNum; "
        "Latitude; Longitude; Latitude:1 SubLatitude; Longitude:1 SubLongitude"
    ),
    "substation": ("Number SubNum; Latitude; Longitude"),
    "load": (
        "BusNum; ID LoadID; Status LoadStatus; SMW LoadSMW; SMvar LoadSMVR LoadSMvar; IMW LoadIMW; "
        "IMvar LoadIMVR LoadIMvar; ZMW LoadZMW; ZMvar LoadZMVR LoadZMvar; MW LoadMW; "
        "Mvar LoadMVR LoadMvar; DistStatus; DistMWInput; DistMvarInput"
    ),
    "gen": (
        "BusNum; ID GenID; Status GenStatus; MWSetPoint GenMWSetPoint; MW GenMW; "
        "MvarSetPoint GenMvrSetPoint; Mvar GenMVR GenMvar; MWMax GenMWMax; MWMin GenMWMin; "
        "MvarMax GenMVRMax GenMvarMax; MvarMin GenMVRMin GenMvarMin; VoltSet GenVoltSet; AVR GenAVRAble"
    ),
    "shunt": (
        "BusNum; ID ShuntID; Status SSStatus ShuntStatus; MWNom SSNMW ShuntMW; MvarNom SSNMVR ShuntMVR"
    ),
    "branch": (
        "BusNumFrom BusNum; BusNumTo BusNum:1; Circuit LineCircuit; BranchDeviceType; Status LineStatus; "
        "ByPass SeriesCapStatus; R LineR; X LineX; B LineC; G LineG; LimitMVAA LineAMVA; "
        "LimitMVAB LineAMVA:1 LineBMVA; LimitMVAC LineAMVA:2 LineCMVA; Tap LineTap LineXFRatio; "
        "Phase LinePhase; ControlType LineXFType; AutoControl XFAuto; XFMVABase; "
        "XFNomkVbaseFrom XFNominalKV; XFNomkVbaseTo XFNominalKV:1; Rxfbase LineR:1; Xxfbase LineX:1; "
        "Gmagxfbase XfrmerMagnetizingG:1; Bmagxfbase XfrmerMagnetizingB:1; TapFixedFrom XFFixedTap; "
        "TapFixedTo XFFixedTap:1; Tapxfbase LineTap:1; TapMaxxfbase XFTapMax:1 TapMax XFTapMax; "
        "TapMinxfbase XFTapMin:1 TapMin XFTapMin; ImpCorrTable XFTableNum"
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
    case.tables["fixshunt"] = [_shunt(each) for each in objects["shunt"]]
    for branch in objects["branch"]:
        table, record = _branch(branch, buses, case.base_mva)
        case.tables[table].append(record)

    reading = read_case(case)
    inventory = reading.inventory
    tables = {
        "bus": ["bus"],
        "load": ["load"],
        "gen": ["generator"],
        "shunt": ["fixshunt"],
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
    for kind, fields, rows in _sections(text, place):
        kind = "branch" if kind == "transformer" else kind
        spellings = [group.split() for group in _FIELDS.get(kind, "").split(";")]
        ours = {name.lower(): names[0] for names in spellings for name in names}
        names = [ours.get(field.lower().removesuffix(":0"), field) for field in fields]
        keys = _KEYS.get(kind, [])
        if keys and rows and keys[0] not in names:
            raise rows[0][0].fault(f"{kind} records must name their buses by number")
        own = {}
        for record, values in rows:
            record.values = {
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


def _sections(text: str, place: str) -> Iterator[tuple[str, list[str], list[tuple[Record, list[str]]]]]:
    """Yield each section's object type, its fields, and its rows. A row may go on over several lines."""
    position = 0
    line = 1
    while True:
        skipped = _SKIPPED.match(text, position)
        start = skipped.end() if skipped else position
        line += text.count("\n", position, start)
        if start == len(text):
            return
        header = _HEADER.match(text, start)
        if header is None:
            found = quoted(text[start : start + 30])
            raise InputError(f"{place}: line {line}: {found} does not start a DATA or SCRIPT section")
        opening = Record(f"{place}: line {line}", {})
        line += header[0].count("\n")
        kind = (header[1] or header[3] or header[5]).lower()
        fields = re.findall(r"[^\s,]+", re.sub(r"//.*", "", header[2] or header[4] or ""))
        rows: list[tuple[Record, list[str]]] = []
        starts_line = True
        for value in _VALUE.finditer(text, header.end()):
            if value[0] == "}":
                break
            if value[0].startswith(("\n", "//", "<")):
                line += value[0].count("\n")
                starts_line = True
                continue
            if rows and len(rows[-1][1]) < len(fields):
                rows[-1][1].append(value[0])
            elif starts_line or kind not in _KEYS:
                rows.append((Record(f"{place}: line {line}", {}), [value[0]]))
            else:
                raise rows[-1][0].fault(
                    f"this {kind} record does not have a value for each of {len(fields)} fields"
                )
            starts_line = False
        else:
            raise opening.fault("this section is never closed: is the file cut short?")
        position = value.end()
        if kind == "script":
            yield kind, [], [(opening, [])]
        elif kind in _FIELDS or kind in _NOT_MODELLED or kind == "transformer":
            if rows and len(rows[-1][1]) < len(fields):
                raise opening.fault(
                    f"a {kind} record of this section has fewer values than its {len(fields)} fields"
                )
            yield kind, fields, rows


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
    }
    limits = {"pt": "MWMax", "pb": "MWMin", "qt": "MvarMax", "qb": "MvarMin"}
    values |= {ours: unit.number(theirs) for ours, theirs in limits.items() if theirs in unit.values}
    if not _flag(unit, "AVR", 1):
        values |= {"qt": output_mvar, "qb": output_mvar}
    return Record(unit.place, values)


def _shunt(shunt: Record) -> Record:
    values = {
        "ibus": shunt.integer("BusNum", None),
        "shntid": shunt.text("ID", "1").strip(),
        "stat": _flag(shunt, "Status", 1),
        "gl": shunt.number("MWNom"),
        "bl": shunt.number("MvarNom"),
    }
    return Record(shunt.place, values)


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
    if branch.text("ControlType").strip().lower() == "phase":
        values["cod1"] = PHASE_SHIFT_CONTROL if _flag(branch, "AutoControl", 0) else -PHASE_SHIFT_CONTROL
        values["rma1"] = branch.number("TapMaxxfbase")
        values["rmi1"] = branch.number("TapMinxfbase")
    if "X" in branch.values:
        return values | {
            "r1_2": branch.number("R"),
            "x1_2": branch.number("X"),
            "windv1": branch.number("Tap", 1.0),
            "mag2": branch.number("B"),
        }

    def nominal_ratio(end: str) -> float:
        bus_kv = buses.get(branch.integer(f"BusNum{end}"), branch).number("NomkV")
        own_kv = branch.number(f"XFNomkVbase{end}")
        return own_kv / bus_kv if own_kv and bus_kv else 1.0

    own_base_mva = branch.number("XFMVABase") or base_mva
    return values | {
        "cz": IMPEDANCE_ON_OWN_BASE,
        "sbase1_2": own_base_mva,
        "r1_2": branch.number("Rxfbase"),
        "x1_2": branch.number("Xxfbase", None),
        "windv1": (branch.number("Tapxfbase", 1.0) + branch.number("TapFixedFrom", 1.0) - 1)
        * nominal_ratio("From"),
        "windv2": branch.number("TapFixedTo", 1.0) * nominal_ratio("To"),
        "mag1": branch.number("Gmagxfbase") * own_base_mva / base_mva,
        "mag2": branch.number("Bmagxfbase") * own_base_mva / base_mva,
    }


_BUS_SECTION = r"(?im)^[ \t]*+(?:DATA\s*\w*\s*\(\s*Bus\s*,|Bus\s*\(\s*(?:Number|BusNum)\b)"
AUX = FileFormat("powerworld", "PowerWorld", (".aux",), _BUS_SECTION, read_aux, states_encoding=False)
