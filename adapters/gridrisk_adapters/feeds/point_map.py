"""The point map: a CSV table from a utility's tags to elements and quantities."""

import difflib
import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.events.inbound import KIND_OF_LIMIT
from gridrisk_adapters.formats.tables.cells import number_in
from gridrisk_adapters.formats.tables.sheet import Sheet, as_it_reads, key
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.telemetry import Telemetry

KIND_OF_MEASUREMENT: dict[str, Kind] = {
    "generation_mw": "gen",
    "generation_mvar": "gen",
    "voltage_pu": "gen",
    "voltage_kv": "gen",
    "demand_mw": "load",
    "demand_mvar": "load",
    "flow_mw": "branch",
    "flow_mvar": "branch",
    "bus_voltage_pu": "bus",
    "bus_voltage_kv": "bus",
    "current_a": "branch",
}
"""The measured quantities, named as in a state event, and the kind of element that has each."""
POWERS = "generation_mw", "demand_mw"
STEPS = "tap_step", "shunt_step"
_IN_AMPERES = "current_a", "rating_a"
_BRANCH_ENDS = "from", "to"
POSITIONS = "in_service", "double_point"
COLUMNS = "tag", "element", "quantity", "scale", "sign", "end", "good"
_REQUIRED_COLUMNS = COLUMNS[:3]
_SIGNS = {"": 1, "+": 1, "-": -1, "−": -1}
# A heading that is this similar to a known one is taken for a misspelling of it.
_MISSPELLING_SIMILARITY = 0.7
_STEMS = {"scale": ("scal", "factor", "multipl"), "sign": ("sign_", "invert")}


class Target(NamedTuple):
    """What a point reports on."""

    element: Element
    """For a tap changer that is its transformer, and for a shunt its bus."""
    name: str
    """Its name in an event."""


class MappedPoint(NamedTuple):
    """One row of a point map. A measurement in gridrisk's units is sign × scale × the tag's value."""

    tag: str
    element: str
    quantity: str
    scale: float
    sign: int
    end: str
    """Breakers of one element that share an `end` are in parallel. All others are in series.

    For amperes it is the end of the branch, `from` or `to`."""
    good: frozenset[int]
    """The numeric quality codes that mean good."""
    line: int

    @property
    def is_position(self) -> bool:
        """Whether it is a breaker's position, and not a measurement."""
        return self.quantity in POSITIONS

    @property
    def is_at_to_end(self) -> bool:
        """Whether it is a current or a limit at the to end of its branch."""
        return self.quantity in _IN_AMPERES and self.end == "to"

    def targets(self, telemetry: Telemetry) -> tuple[Target, ...]:
        """Return what it reports on, or raise `InputError`."""
        if self.quantity == "tap_step":
            changer = telemetry.tap_changer(self.element)
            return (Target(Element("branch", changer.branch), f"tap:{changer.id}"),)
        if self.quantity == "shunt_step":
            shunt = telemetry.shunt(self.element)
            return (Target(Element("bus", shunt.bus), f"shunt:{shunt.id}"),)
        elements = telemetry.names.members(self.element) if self.is_position else [self._element(telemetry)]
        return tuple(Target(element, telemetry.grid.name(element)) for element in elements)

    def _element(self, telemetry: Telemetry) -> Element:
        """Return the element of a measurement or a limit, if the grid has what its unit needs."""
        kind = (KIND_OF_MEASUREMENT | KIND_OF_LIMIT)[self.quantity]
        try:
            element = telemetry.names.find(self.element, kind)
        except InputError as error:
            raise InputError(f"{self.quantity} is a quantity of a {kind}, and {error}") from error
        if self.quantity == "voltage_kv":
            telemetry.regulated_kv(element.row)
        elif self.quantity == "bus_voltage_kv":
            telemetry.nominal_kv(element.row)
        elif self.quantity in _IN_AMPERES:
            for end in range(len(_BRANCH_ENDS)):
                telemetry.mva_per_ampere(element.row, end)
        return element


class PointMap(NamedTuple):
    """The points of a file, in its order."""

    path: Path
    points: tuple[MappedPoint, ...]
    untagged_rows: int
    """The rows whose tag is blank, as a template's are until it is filled in."""

    def check(self, *grids: Grid) -> None:
        """Raise an `InputError` for each row that fits none of these models of a grid."""
        faults_by_model = [self._faults(grid) for grid in grids]
        raise_faults(
            [
                f"{self.path}: line {line}: {cause}"
                for line, cause in faults_by_model[0].items()
                if all(line in others for others in faults_by_model)
            ]
        )

    def _faults(self, grid: Grid) -> dict[int, str]:
        telemetry = Telemetry(grid, Names(grid))
        faults = {}
        first_lines: dict[tuple[object, ...], int] = {}
        for point in self.points:
            try:
                targets = point.targets(telemetry)
            except InputError as error:
                faults[point.line] = str(error)
                continue
            # An element may have several breakers, but two meters of one quantity would overwrite each other.
            is_second_current = point.quantity == "current_a" and point.is_at_to_end
            quantity = re.sub("_kv$", "_pu", point.quantity).replace("rating_a", "rating_mw")
            identity = point.tag if point.is_position else is_second_current, quantity, targets
            first_line = first_lines.setdefault(identity, point.line)
            if first_line != point.line:
                faults[point.line] = (
                    f"{point.quantity} of {quoted(point.element)} is on line {first_line} too"
                )
        return faults


def read_point_map(path: Path) -> PointMap:
    """Read a point map, and report all faulty rows together. Its elements are not looked up yet."""
    sheet = Sheet(path, "tag".__eq__, "the columns tag, element and quantity")
    headings = [key(heading) for heading in sheet.header]
    _check_headings(sheet, headings)
    points = []
    first_of_tag: dict[str, MappedPoint] = {}
    untagged_rows = 0
    for line, cells in sheet.rows:
        row = dict.fromkeys(COLUMNS, "") | dict(zip(headings, cells, strict=True))
        if not row["tag"]:
            untagged_rows += 1
            continue
        with sheet.checking(line):
            point = _point(sheet, row, line)
            # One position is kept for each tag, however many elements the breaker belongs to.
            first = first_of_tag.setdefault(point.tag, point)
            is_read_alike = (point.quantity, point.sign) == (first.quantity, first.sign)
            if (point.is_position or first.is_position) and not is_read_alike:
                raise ValueError(f"this breaker's tag has another quantity or sign on line {first.line}")
            points.append(point)
    raise_faults(sheet.faults if points or sheet.faults else [f"{path}: no row has a tag"])
    return PointMap(path, tuple(points), untagged_rows)


def _check_headings(sheet: Sheet, headings: Sequence[str]) -> None:
    absent = [column for column in COLUMNS if column not in headings]
    faults = [f"the column {column} is missing" for column in _REQUIRED_COLUMNS if column in absent]
    faults += [f"the column {column} is given twice" for column in COLUMNS if headings.count(column) > 1]
    for heading in (each for each in headings if each not in COLUMNS):
        # Other columns are the user's own notes, but a misspelt scale or sign would give wrong values.
        begins_alike = [column for column in absent if heading.startswith(_STEMS.get(column, ()))]
        if close := begins_alike or difflib.get_close_matches(heading, absent, 1, _MISSPELLING_SIMILARITY):
            faults.append(f"{quoted(heading)} is not a known column; did you mean {close[0]}?")
    raise_faults(faults, sheet.place())


def _point(sheet: Sheet, row: dict[str, str], line: int) -> MappedPoint:
    quantity = key(row["quantity"])
    known = [*KIND_OF_MEASUREMENT, *STEPS, *KIND_OF_LIMIT, *POSITIONS]
    if quantity not in known:
        raise ValueError(f"quantity: {quoted(row['quantity'])} is not one of {', '.join(known)}")
    if not row["element"]:
        raise ValueError("element: is blank")
    scale = number_in(sheet, "scale", row["scale"])
    if scale is None and row["scale"] and quantity not in POSITIONS:
        raise ValueError(f"scale: should be a number, or blank for 1, not {quoted(row['scale'])}")
    if scale is None:
        scale = 1.0
    if scale == 0 or not math.isfinite(scale):
        raise ValueError(f"scale: should be a finite number other than 0, not {quoted(row['scale'])}")
    sign = _SIGNS.get(row["sign"]) or number_in(sheet, "sign", row["sign"]) or row["sign"]
    if sign not in (1, -1):
        raise ValueError(f"sign: should be 1 or -1, not {quoted(row['sign'])}")
    if quantity in POSITIONS and scale != 1:
        raise ValueError("scale: a position has none; a sign of -1 inverts it")
    if quantity in _IN_AMPERES and row["end"] and key(row["end"]) not in _BRANCH_ENDS:
        raise ValueError(f"end: should be from or to for {quantity}, not {quoted(row['end'])}")
    if quantity not in (*POSITIONS, *_IN_AMPERES) and row["end"]:
        raise ValueError("end: only a breaker has one, and amperes; a flow is that at the branch's from end")
    codes = [code.removesuffix(".0") for code in row["good"].split()]
    if not all(code.isascii() and code.isdigit() for code in codes):
        raise ValueError(f"good: should be whole numbers with spaces between, not {quoted(row['good'])}")
    good = frozenset(map(int, codes))
    # A spreadsheet may have turned the end 123 into 123.0 in some rows only.
    end = re.sub(r"^(\d+)[.,]0$", r"\1", as_it_reads(row["end"]).lower())
    return MappedPoint(row["tag"], row["element"], quantity, scale, int(sign), end, good, line)


def usual_points(grid: Grid) -> Iterator[tuple[Element, str]]:
    """Yield the elements and quantities that a feed usually has: positions, powers, voltages and taps."""
    switches = set(grid.branches.switches)
    for row in range(len(grid.units.ids)):
        yield Element("gen", row), "in_service"
        yield Element("gen", row), "generation_mw"
    for row in range(len(grid.controls.dc_links)):
        yield Element("dc", row), "in_service"
    for row in np.flatnonzero(grid.loads.demand_mw).tolist():
        yield Element("load", row), "demand_mw"
    for row in range(len(grid.branches.ids)):
        yield Element("branch", row), "in_service"
        if row not in switches:
            yield Element("branch", row), "flow_mw"
            yield Element("branch", row), "flow_mvar"
    if grid.ac is not None and grid.buses.nominal_kv is not None:
        has_voltage = (grid.buses.nominal_kv > 0) & ~grid.marked("bus", grid.buses.auxiliary)
        for row in np.flatnonzero(has_voltage).tolist():
            yield Element("bus", row), "bus_voltage_kv"
    changers = Counter(changer.branch for changer in grid.tap_changers)
    for row in sorted(row for row, count in changers.items() if count == 1):
        yield Element("branch", row), "tap_step"
