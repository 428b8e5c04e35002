"""CSV as spreadsheets and people write it."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from gridrisk_adapters.common.text import CODE_FENCE, COMMENT, code_page_doubt, decode, read_bytes
from gridrisk_adapters.formats.tables import units
from gridrisk_engine.errors import InputError, quoted, raise_faults

MAX_FILE_MB = 16
_MAX_ROWS_TO_HEADER = 30
_MAX_NUMBER_LENGTH = 59
_DELIMITERS = ",;\t|"
_BLANK = {"", "-", "na", "n/a", "nan", "null", "none"}
_PLAIN_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
# 1,234 or 1.234 could be either a thousand or about one.
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TOTALS = re.compile(r"((grand|sub)[ -]?)?(totals?|totale|sum|summe|gesamt)\s*:?", re.IGNORECASE)
_SUM = re.compile(r"[-+−.,'’\s\d]*(e[+-]?\d+)?|=.*", re.IGNORECASE)


class Row(NamedTuple):
    """The cells of one row, and its line in the file, counted from 1."""

    line: int
    cells: list[str]


def key(heading: str) -> str:
    """Return a heading in its plain form, so that "Rate per year" becomes "rate_per_year"."""
    return re.sub(r"[\s_-]+", "_", heading.strip().lower())


def as_it_reads(cell: str) -> str:
    """Return a name so that two which look the same are equal, however spaces and accents are stored."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def is_blank(cell: str) -> bool:
    """Return whether a cell is empty, or says so in one of the usual ways, such as "-" or "n/a"."""
    return cell.lower().replace("−", "-") in _BLANK


class Sheet:
    """A CSV file as a `header` and `rows` of the same width. Its delimiter and decimal mark are detected.

    A row of units under the header is in `units`, by column, and rows of totals are in `totals`.
    """

    trusts_decimal_mark = False
    """Whether 1,234 is over a thousand in a file that shows its decimal mark to be a point, or is refused."""

    def __init__(self, path: Path, is_key_column: Callable[[str], bool], wanted: str) -> None:
        """Read the file. `wanted` describes the header, for the error if none is found.

        The header is the first row with two headings or more, of which one satisfies `is_key_column`.
        """
        self.path = path
        self.faults: list[str] = []
        """Those that `checking` has collected, for `raise_faults`."""
        content = read_bytes(path, MAX_FILE_MB)
        text = decode(content, str(path))
        self.warnings = [f"{path.name}: {doubt}" for doubt in code_page_doubt(content)]
        for delimiter in _DELIMITERS:
            rows = self._rows(text, delimiter)
            for line, cells in islice(rows, _MAX_ROWS_TO_HEADER):
                if sum(map(bool, cells)) > 1 and any(is_key_column(key(cell)) for cell in cells):
                    self.header = cells
                    self.header_line = line
                    self._delimiter = delimiter
                    self.rows = self._body(rows)
                    self.units = self._take_units()
                    self.totals = [row for row in self.rows if _holds_totals(row)]
                    self.rows = [row for row in self.rows if not _holds_totals(row)]
                    return
        raise InputError(f"{path}: no header row was found: it needs {wanted}")

    def place(self, line: int | None = None) -> str:
        """Return the file and a line, by default the header's, as an error message begins with them."""
        return f"{self.path}: line {line or self.header_line}"

    @contextmanager
    def checking(self, line: int) -> Iterator[None]:
        """Add an error within the block to `faults` and go on, so that all rows are reported together."""
        try:
            yield
        except (InputError, ValueError) as error:
            self.faults.append(f"{self.place(line)}: {error}")

    def heading_with_unit(self, column: int) -> str:
        """Return a column's heading with the unit from the row of units, if any, in brackets."""
        heading, unit = self.header[column], self.units[column]
        return f"{heading} ({unit})" if unit and not heading.endswith((")", "]")) else heading

    def number(self, cell: str) -> float | None:
        """Return a cell's number, or None for a blank. Anything else raises `ValueError` with the cause."""
        if is_blank(cell):
            return None
        text = cell.lower().replace("−", "-")
        is_trusted = self.trusts_decimal_mark and self._is_mark_shown
        if _AMBIGUOUS.fullmatch(text) and self._decimal_mark not in text and not is_trusted:
            raise ValueError(
                f"{quoted(cell)} could be read in two ways: write it without a thousands separator"
            )
        mark = _decimal_mark_of(text) or self._decimal_mark
        thousands = re.escape("." if mark == "," else ",")
        if re.fullmatch(rf"[+-]?[0-9]{{1,3}}([\s'’{thousands}][0-9]{{3}})+({re.escape(mark)}[0-9]*)?", text):
            text = re.sub(rf"[\s'’{thousands}]", "", text)
        text = text.replace(",", ".")
        if not _PLAIN_NUMBER.fullmatch(text):
            raise ValueError(f"{quoted(cell)} is not a number")
        return float(text)

    def _rows(self, text: str, delimiter: str) -> Iterator[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            for raw in reader:
                cells = [cell.strip().strip("\ufeff\u200b") for cell in raw]
                if any(cells) and not COMMENT.match(cells[0]) and not cells[0].startswith(CODE_FENCE):
                    yield Row(reader.line_num, cells)
        except csv.Error as error:
            raise InputError(f"{self.place(reader.line_num)}: {error}") from error

    def _body(self, rows: Iterator[Row]) -> list[Row]:
        width = len(self.header)
        body = []
        for line, cells in rows:
            if any(cells[width:]):
                raise InputError(
                    f"{self.place(line)}: has more than the header's {width} columns: a decimal comma?"
                )
            if cells != self.header:
                body.append(Row(line, (cells + [""] * width)[:width]))
        marks = {mark for row in body for cell in row.cells if (mark := _decimal_mark_of(cell))}
        self._is_mark_shown = len(marks) == 1 or (not marks and self._delimiter == ",")
        if len(marks) == 1:
            self._decimal_mark = marks.pop()
        elif marks or self._delimiter != ",":
            # Any delimiter but the comma is used with either mark. So ambiguous numbers are refused.
            self._decimal_mark = "?"
        else:
            self._decimal_mark = "."
        return body

    def _take_units(self) -> list[str]:
        """Move a row of units out of `rows`. A unit that its column is not read in is refused."""
        if len(self.rows) < 2 or not units.is_row_of_units(self.rows[0].cells):
            return [""] * len(self.header)
        line, cells = self.rows.pop(0)
        faults = [
            f"{key(heading)} cannot be given in {quoted(cell)}: convert its values"
            for heading, cell in zip(self.header, cells, strict=True)
            if units.contradicts(key(heading), cell)
        ]
        raise_faults(faults, self.place(line))
        return list(map(units.bare, cells))


def says_total(cell: str) -> bool:
    """Return whether a cell is the word with which a spreadsheet's row of totals begins."""
    return bool(_TOTALS.fullmatch(cell))


def _holds_totals(row: Row) -> bool:
    first, *others = filter(None, row.cells)
    return says_total(first) and all(is_blank(cell) or _SUM.fullmatch(cell) for cell in others)


def _decimal_mark_of(text: str) -> str | None:
    """Return the point or comma in a number if it can only be the decimal mark, and otherwise None."""
    if len(text) > _MAX_NUMBER_LENGTH or _AMBIGUOUS.fullmatch(text):
        return None
    match = re.fullmatch(r"[+-]?[0-9.,\s'’]*?([.,])[0-9]+([eE][+-]?[0-9]+)?", text)
    return match[1] if match and text.count(match[1]) == 1 else None
