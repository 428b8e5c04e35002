"""The text of a RAW file as records."""

import contextlib
import math
import re
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

from gridrisk_adapters.formats.psse.layouts import (
    FIRST_WITH_TRANSFORMERS,
    LAST_WITHOUT_TRANSFORMERS,
    NEWEST_VERSION,
    OLDEST_VERSION,
    field_names,
    section_named,
    section_order,
)
from gridrisk_adapters.formats.psse.old_versions import restate_old_records
from gridrisk_adapters.formats.records import QUOTES, Case, Record
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.validation import MAX_BUSES

# A value in quotes may hold commas, slashes and, as in 'O'HARE', its own kind of quote.
_FIELD = re.compile(
    r"""\s*+(?:(?P<comment>/.*)
             | (?P<value>'[^']*+'(?![^\s,/]) | "[^"]*+"(?![^\s,/])
                      | '.{0,80}?'(?=\s*+(?:[,/]|$)) | [^\s,/]++)\s*+,?
             | ,)""",
    re.VERBOSE,
)
_BUS_RECORD = re.compile(
    r"""\s*\d+\s*[,\s]\s*(?:'.*'|".*"|[^\s,]*\s*,)\s*,?\s*[\d.Ee+]*\s*[,\s]\s*-?[1-4]\s*(?:[,\s/]|$)"""
)
_SYSTEM_WIDE_RECORD = re.compile(
    r"\s*(?:GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER|RATING|SWDRATNAM)\s*,", re.IGNORECASE
)
_LONE_ZERO = re.compile(r"\s*0[\s,]*(?:/|$|END\b)", re.IGNORECASE)
_VERSION_IN_COMMENT = re.compile(r"PSS\S{0,5}E[- ](\d\d)", re.IGNORECASE)
_COLUMN_HEADINGS = "@!"
_TITLE_LINES = 2
_GNE_VALUES_A_LINE = 10
_CORRECTION_POINTS_A_LINE = 6
_BUSES_OF_A_TERMINAL = {"B": ["jbus"], "2": ["jbus"], "3": ["jbus", "kbus"]}
_field_names = cache(field_names)


class _Line(NamedTuple):
    place: str
    values: list[str]
    comment: str


def parse_raw(text: str, place: str) -> Case:
    """Return the records of a RAW file.

    Writers leave sections out or add their own, so the comments between sections are followed where they name
    one. If that fails, the sections are taken by position alone, as PSS/E takes them.
    """
    lines = text.split("\n")
    try:
        return _Parser(lines, place, follows_comments=True).parse()
    except InputError:
        with contextlib.suppress(InputError):
            return _Parser(lines, place, follows_comments=False).parse()
        raise


def split_fields(text: str) -> tuple[list[str], str]:
    """Return a line's values, which commas or blanks separate, and the comment after its slash."""
    found = _FIELD.findall(text)
    comment = found.pop()[0] if found and found[-1][0] else ""
    values = [value for _, value in found]
    while values and not values[-1]:
        values.pop()
    return values, comment


class _Parser:
    def __init__(self, lines: list[str], place: str, follows_comments: bool) -> None:
        self._lines = lines
        self._place = place
        self._follows_comments = follows_comments
        self._position = 0
        self._version = OLDEST_VERSION
        first = self._next_line()
        if first is None:
            raise InputError(f"{place}: is empty")
        self._case = Case(self._record(first, "caseid"))
        self._header_comment = first.comment

    def parse(self) -> Case:
        self._skip_titles()
        self._version = self._find_version()
        self._skip_system_wide_data()
        self._read_sections()
        if self._version <= LAST_WITHOUT_TRANSFORMERS:
            restate_old_records(self._case)
        return self._case

    def _read_sections(self) -> None:
        order = section_order(self._version)
        done: list[str] = []
        table = "bus"
        while (closing := self._read_section(table)) is not None:
            if closing.values[0].upper() == "Q":
                return
            done.append(table)
            table = self._following(order, done, closing.comment)
        is_old = self._version <= LAST_WITHOUT_TRANSFORMERS
        if ("acline" if is_old else "transformer") not in done:
            raise InputError(
                f"{self._place}: ends before its transformer data does: is it a whole PSS/E RAW file?"
            )
        if ("swshunt" if is_old else "facts") not in done:
            self._case.warnings.append(
                f"the file ends after its {done[-1]} data, with no Q: "
                "if it is cut short, DC lines or shunts are missing"
            )

    def _following(self, order: list[str], done: list[str], comment: str) -> str:
        """Return the table that the next section holds."""
        if self._follows_comments:
            ahead = (self._lines[row] for row in range(self._position, len(self._lines)))
            next_closing = next(filter(_LONE_ZERO.match, ahead), "")
            for named in section_named(comment, "BEGIN"), section_named(next_closing, "END OF"):
                if named and (named not in done or named == "interface"):
                    return named
        last = max(order.index(table) for table in done if table in order)
        return order[last + 1] if last + 1 < len(order) else "unknown"

    def _skip_titles(self) -> None:
        """Pass the two title lines, which some writers leave out."""
        for _ in range(_TITLE_LINES):
            text = self._lines[self._position] if self._position < len(self._lines) else ""
            is_closing = _LONE_ZERO.match(text) and "SYSTEM" in text.upper()
            if (
                is_closing
                or text.startswith(_COLUMN_HEADINGS)
                or _BUS_RECORD.match(text)
                or _SYSTEM_WIDE_RECORD.match(text)
            ):
                return
            self._position += 1

    def _find_version(self) -> int:
        header = self._case.header
        header.code("ic", 0, range(2))
        stated = _VERSION_IN_COMMENT.search(self._header_comment)
        version = int(header.number("rev")) or (int(stated[1]) if stated else self._guess_version())
        known = (OLDEST_VERSION, LAST_WITHOUT_TRANSFORMERS), (FIRST_WITH_TRANSFORMERS, NEWEST_VERSION)
        if not any(first <= version <= last for first, last in known):
            ranges = " and ".join(f"{first} to {last}" for first, last in known)
            raise header.fault(f"is RAW version {version}, and versions {ranges} can be read")
        return version

    def _guess_version(self) -> int:
        """Tell the version by the first bus and the sections. Those after 33 always state theirs."""
        line = self._peek()
        as_version_23, as_version_30 = (
            dict(zip(field_names("bus", version), line.values if line else [], strict=False))
            for version in (OLDEST_VERSION, 30)
        )
        if as_version_23.get("name", " ").startswith(tuple(QUOTES)):
            # No other version has the name so late, so there is nothing to warn of.
            return OLDEST_VERSION
        closings = filter(_LONE_ZERO.match, self._lines)
        if any(section_named(closing, "END OF") == "adjustment" for closing in closings):
            version = LAST_WITHOUT_TRANSFORMERS
        elif "va" in as_version_30 and as_version_30["zone"].isdigit() and "." in as_version_30["vm"]:
            # Where version 30 has the zone, later versions have the voltage.
            version = 30
        else:
            version = 33
        self._case.warnings.append(
            f"the file does not state its RAW version, and is read as version {version}"
        )
        return version

    def _skip_system_wide_data(self) -> None:
        while (line := self._peek()) and line.values[0][:1].isalpha() and self._version >= 34:
            self._next_line()
        if line and _closes_section(line) and section_named(line.comment, "END OF") != "bus":
            self._next_line()

    def _read_section(self, table: str) -> _Line | None:
        """Read a section's records, and return the line that closes it, or None at the end of the file."""
        readers: dict[str, Callable[[_Line], None]] = {
            "transformer": self._read_transformer,
            "twotermdc": partial(self._read_dc_line, table, "line converter", "ri"),
            "vscdc": partial(self._read_dc_line, table, "voltage converter", "12"),
            "impcor": self._read_correction_table,
            "ntermdc": self._read_multi_terminal_line,
            "gne": self._read_gne_device,
            "sub": self._read_substation,
        }
        records = self._case.tables[table]
        while (line := self._next_line()) and not _closes_section(line):
            if table in readers:
                readers[table](line)
            elif table != "indmach" or "." not in line.values[0]:
                # A line that starts with a fraction goes on with an induction machine's record.
                records.append(self._record(line, table))
            if table == "bus" and len(records) > MAX_BUSES:
                raise InputError(f"{self._place}: has more than the limit of {MAX_BUSES:,} buses")
        if line is None and records:
            raise InputError(f"{self._place}: ends within its {table} data: is it a whole PSS/E RAW file?")
        return line

    def _record(self, line: _Line, kind: str, mark: object = "") -> Record:
        """Name a line's values. A few records of version 36 may still have the layout of 35."""
        names = _field_names(kind, self._version, mark)
        values = dict(zip(names, line.values, strict=False))
        if self._version == NEWEST_VERSION and _has_older_layout(kind, values):
            values = dict(zip(_field_names(kind, NEWEST_VERSION - 1, mark), line.values, strict=False))
        record = Record(line.place, values)
        if kind == "acline" and _is_number(values.get("name", "")):
            raise record.fault(
                f"a branch of version {self._version} has its name before its ratings, and this has none"
            )
        return record

    def _continue(self, record: Record, kind: str, mark: object = "") -> None:
        """Add the next line to a record of several lines."""
        line = self._required_line(record, may_be_blank=kind == "winding")
        if len(line.values) == 1 and _closes_section(line) and line.comment:
            raise record.fault("this record lacks one of its lines")
        record.values |= self._record(line, kind, mark).values

    def _read_transformer(self, line: _Line) -> None:
        record = self._record(line, "transformer")
        self._continue(record, "impedances")
        for winding in (1, 2, 3) if record.integer("kbus") else (1, 2):
            self._continue(record, "winding", winding)
        self._case.tables["transformer"].append(record)

    def _read_dc_line(self, table: str, converter: str, marks: str, line: _Line) -> None:
        """Read a record that has a further line for each of its two converters."""
        record = self._record(line, table)
        for mark in marks:
            self._continue(record, converter, mark)
        self._case.tables[table].append(record)

    def _read_correction_table(self, line: _Line) -> None:
        """Make a record of each point. From version 34 on, factors are complex and take several lines."""
        names = ["tap", "refact", "imfact"] if self._version >= 34 else ["tap", "refact"]
        number, *values = line.values
        while True:
            for start in range(0, len(values), len(names)):
                point = Record(
                    line.place, dict(zip(names, values[start:], strict=False)) | {"itable": number}
                )
                if not point.pair("refact", "imfact"):
                    return
                self._case.tables["impcor"].append(point)
            following = self._peek()
            is_full = self._version >= 34 and len(values) == len(names) * _CORRECTION_POINTS_A_LINE
            if not is_full or not following or len(following.values) % len(names):
                return
            self._next_line()
            line = following
            values = line.values

    def _read_multi_terminal_line(self, line: _Line) -> None:
        record = self._record(line, "ntermdc")
        self._case.tables["ntermdc"].append(record)
        for table, count in ("ntermdcconv", "nconv"), ("ntermdcbus", "ndcbs"), ("ntermdclink", "ndcln"):
            for _ in range(record.integer(count, None)):
                part = self._record(self._required_line(record), table)
                part.values["name"] = record.values["name"]
                self._case.tables[table].append(part)

    def _read_gne_device(self, line: _Line) -> None:
        record = Record(line.place, dict(zip(("name", "model", "nterm"), line.values, strict=False)))
        counts = "nreal", "nintg", "nchar"
        record.values |= dict(zip(counts, line.values[3 + record.integer("nterm", 1) :], strict=False))
        record.values["stat"] = self._required_line(record).values[0]
        for _ in range(sum(math.ceil(record.integer(count) / _GNE_VALUES_A_LINE) for count in counts)):
            self._required_line(record)
        self._case.tables["gne"].append(record)

    def _read_substation(self, line: _Line) -> None:
        substation = self._record(line, "sub")
        self._case.tables["sub"].append(substation)
        for table in "subnode", "subswd", "subterm":
            while not _closes_section(line := self._required_line(substation)):
                part = _terminal(line) if table == "subterm" else self._record(line, table)
                part.values["isub"] = substation.values["isub"]
                self._case.tables[table].append(part)

    def _required_line(self, record: Record, may_be_blank: bool = False) -> _Line:
        line = self._next_line(may_be_blank)
        if line is None:
            raise record.fault("the file ends within this record: is it a whole PSS/E RAW file?")
        return line

    def _peek(self) -> _Line | None:
        position = self._position
        line = self._next_line()
        self._position = position
        return line

    def _next_line(self, may_be_blank: bool = False) -> _Line | None:
        """Return the next line that holds values. With `may_be_blank`, a line of commas alone will do."""
        while self._position < len(self._lines):
            text = self._lines[self._position]
            self._position += 1
            if text.lstrip().startswith(_COLUMN_HEADINGS):
                continue
            values, comment = split_fields(text)
            place = f"{self._place}: line {self._position}"
            for value in values:
                if value[:1] and value[0] in QUOTES and (len(value) == 1 or value[-1] != value[0]):
                    raise InputError(f"{place}: the quote before {quoted(value[1:])} is not closed")
            if values or (may_be_blank and text.strip().startswith(",")):
                return _Line(place, values, comment)
        return None


def _closes_section(line: _Line) -> bool:
    first, *others = line.values
    if first.upper() == "Q":
        return not others
    return first == "0" and (all(each in ("", "0") for each in others) or others[0].upper() == "END")


def _terminal(line: _Line) -> Record:
    """Name the values of a substation's terminal, which has as many buses as its equipment."""
    record = Record(line.place, dict(zip(("ibus", "inode", "type"), line.values, strict=False)))
    names = [*_BUSES_OF_A_TERMINAL.get(record.text("type"), []), "eqid"]
    record.values |= dict(zip(names, line.values[3:], strict=False))
    return record


def _has_older_layout(kind: str, values: dict[str, str]) -> bool:
    if kind == "acline":
        # Without the bypass flag, the length stands where the metered end would.
        return values.get("met") not in ("1", "2") or "." not in values.get("len", "")
    return _is_number(values.get("name" if kind == "indmach" else "rsetnam", ""))


def _is_number(text: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.]+(?:[Ee][-+]?\d+)?", text) is not None
