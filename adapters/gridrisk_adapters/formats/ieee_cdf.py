"""The IEEE Common Data Format.

The cards are restated as the records of a PSS/E case, so they get the same IDs, such as `L-1-2-1`.
"""

import re

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats.psse.buses import GENERATOR_BUS, SWING_BUS
from gridrisk_adapters.formats.psse.network import read_case
from gridrisk_adapters.formats.psse.transformers import PHASE_SHIFT_CONTROL, VOLTAGE_CONTROL
from gridrisk_adapters.formats.reading import FileFormat, Reading
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.errors import InputError

# The last column of each field. A field starts where the one before it ends.
_BUS_COLUMNS = {
    "bus": 4, "name": 17, "area": 20, "zone": 23, "type": 26, "voltage": 33, "angle": 40,
    "load_mw": 49, "load_mvar": 58, "gen_mw": 67, "gen_mvar": 75,
    "kv": 83, "wanted": 90, "max": 98, "min": 106, "g": 114, "b": 122, "remote": 127,
}  # fmt: skip
_BRANCH_COLUMNS = {
    "from": 4, "to": 9, "area": 12, "zone": 15, "circuit": 17, "type": 19,
    "r": 29, "x": 40, "b": 50, "rate1": 55, "rate2": 61, "rate3": 67,
    "control": 72, "side": 74, "ratio": 82, "angle": 90, "min": 97, "max": 104, "step": 111,
}  # fmt: skip
_NAME_COLUMNS = slice(4, 17)
_BASE_COLUMNS = slice(31, 37)
_HOLDS_VOLTAGE = 2
_SWING_TYPE = 3
_FIXED_TAP = 1
_PHASE_SHIFTER = 4
_END_OF_SECTION = "-9"


def read_cdf(content: bytes, place: str) -> Reading:
    """Read a file of fixed columns, or one whose values blanks separate."""
    lines = decode(content, place).split("\n")
    first = _heading(lines, "BUS", place)
    title = next((line for line in reversed(lines[:first]) if line.strip()), "")
    case = Case(Record(f"{place}: the title", {"sbase": _base_mva(title)}))
    if not case.header.values["sbase"]:
        case.warnings.append("the title has no MVA base in columns 32 to 37, so 100 MVA is assumed")
    buses = _cards(lines, first, _BUS_COLUMNS, place)
    branches = _cards(lines, _heading(lines, "BRANCH", place), _BRANCH_COLUMNS, place)
    for bus in buses:
        _add_bus(case, bus)
    for branch in branches:
        _add_branch(case, branch)
    reading = read_case(case)
    reading.inventory.restate(
        {"bus": len(buses), "branch": len(branches)}, {"bus": ["bus"], "branch": ["acline", "transformer"]}
    )
    units = (f"gen:{name}" for name in reading.grid.units.ids)
    reading.inventory.approximate("the format has no limits on MW, so it runs from 0 to 9,999 MW", units)
    return reading


def _base_mva(title: str) -> str:
    """Return the number that covers the columns of the MVA base, which is sometimes a little to one side."""
    numbers = re.finditer(r"(?<!\S)\d+\.?\d*(?!\S)", title)
    return next(
        (
            each[0]
            for each in numbers
            if each.start() < _BASE_COLUMNS.stop and each.end() > _BASE_COLUMNS.start
        ),
        "",
    )


def _heading(lines: list[str], word: str, place: str) -> int:
    for row, line in enumerate(lines):
        if re.match(rf"\s*{word}\s+DATA\s+FOLLOW", line, re.IGNORECASE):
            return row
    raise InputError(f"{place}: has no {word} DATA FOLLOWS: is it a whole IEEE CDF file?")


def _cards(lines: list[str], heading: int, columns: dict[str, int], place: str) -> list[Record]:
    """Return the cards after a heading. Its count of items is often wrong, and only -999 ends them."""
    cards: list[Record] = []
    for number, line in enumerate(lines[heading + 1 :], heading + 2):
        if line.lstrip().startswith(_END_OF_SECTION):
            return cards
        if line.strip():
            cards.append(Record(f"{place}: line {number}", _values(line, columns)))
    raise InputError(
        f"{place}: line {heading + 1}: this section has no -999 at its end: is the file cut short?"
    )


def _values(line: str, columns: dict[str, int]) -> dict[str, str]:
    """Split a card at its blanks if that gives every field, since many files stray from the columns."""
    words = line.split()
    if "name" in columns:
        words = [words[0], line[_NAME_COLUMNS].strip(), *line[_NAME_COLUMNS.stop :].split()]
    # A branch card has two more fields than are read.
    whole = len(columns) + (0 if "name" in columns else 2)
    if len(words) == whole:
        return dict(zip(columns, words, strict=False))
    starts = [0, *columns.values()]
    return {
        name: line[start:end].strip() for (name, end), start in zip(columns.items(), starts, strict=False)
    }


def _side_value(card: Record, name: str) -> float:
    """Return a field at the end of a card, or 0 where a writer has strayed from its columns."""
    text = card.text(name)
    return float(text) if re.fullmatch(r"\d*\.?\d+", text) else 0.0


def _add_bus(case: Case, bus: Record) -> None:
    bus_type = bus.code("type", 0, range(_SWING_TYPE + 1))
    number = bus.integer("bus", None)
    values = {
        "ibus": number,
        "name": bus.text("name"),
        "baskv": bus.number("kv"),
        "ide": SWING_BUS if bus_type == _SWING_TYPE else GENERATOR_BUS,
        "area": bus.integer("area", 1),
        "vm": bus.number("voltage", 1.0),
        "va": bus.number("angle"),
        "gl": bus.number("g") * case.base_mva,
        "bl": bus.number("b") * case.base_mva,
    }
    case.tables["bus"].append(Record(bus.place, values))
    if demand_mva := bus.pair("load_mw", "load_mvar"):
        case.tables["load"].append(
            Record(bus.place, {"ibus": number, "pl": demand_mva.real, "ql": demand_mva.imag})
        )
    output_mva = bus.pair("gen_mw", "gen_mvar")
    if output_mva or bus_type >= _HOLDS_VOLTAGE:
        unit = {"ibus": number, "pg": output_mva.real, "qg": output_mva.imag, "pb": min(output_mva.real, 0)}
        unit["vs"] = bus.number("wanted") or bus.number("voltage", 1.0)
        unit["ireg"] = _side_value(bus, "remote")
        if bus_type < _HOLDS_VOLTAGE:
            unit |= {"qt": output_mva.imag, "qb": output_mva.imag}
        elif bus.pair("max", "min"):
            unit |= {"qt": bus.number("max"), "qb": bus.number("min")}
        case.tables["generator"].append(Record(bus.place, unit))


def _add_branch(case: Case, branch: Record) -> None:
    values = {
        "ibus": branch.integer("from", None),
        "jbus": branch.integer("to", None),
        "ckt": str(branch.integer("circuit") or 1),
    }
    ratings = {name: branch.number(name) for name in ("rate1", "rate2", "rate3")}
    branch_type = branch.code("type", 0, range(_PHASE_SHIFTER + 1))
    if not (branch_type or branch.number("ratio") or branch.number("angle")):
        line = {"rpu": branch.number("r"), "xpu": branch.number("x", None), "bpu": branch.number("b")}
        case.tables["acline"].append(Record(branch.place, values | line | ratings))
        return
    transformer = {
        "r1_2": branch.number("r"),
        "x1_2": branch.number("x", None),
        "bpu": branch.number("b"),
        "windv1": branch.number("ratio"),
        "ang1": branch.number("angle"),
    }
    transformer |= {f"wdg1{name}": rating for name, rating in ratings.items()}
    if branch_type > _FIXED_TAP:
        transformer |= {
            "cod1": PHASE_SHIFT_CONTROL if branch_type == _PHASE_SHIFTER else VOLTAGE_CONTROL,
            "step1": _side_value(branch, "step"),
            "rmi1": branch.number("min"),
            "rma1": branch.number("max"),
        }
    case.tables["transformer"].append(Record(branch.place, values | transformer))


CDF = FileFormat("cdf", "IEEE CDF", (".cdf", ".cf"), r"(?im)^[ \t]*+BUS\s+DATA\s+FOLLOW", read_cdf)
