"""What the tables share: checking their columns, and reading numbers and elements from their cells."""

import difflib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from gridrisk_adapters.formats.tables.sheet import Sheet, as_it_reads, is_blank, key
from gridrisk_engine.errors import InputError, quoted, raise_faults

MAX_ROWS = 50_000
MAX_NAME_LENGTH = 200
# A heading that is this similar to a known one is taken for a misspelling of it.
_MISSPELLING_SIMILARITY = 0.85
_LIST_PUNCTUATION = " \t\n\xa0,;|+&"
# An ID may hold spaces and punctuation, so a list is split only where the next name's prefix begins.
_BEFORE_A_NAME = re.compile(
    rf"[{_LIST_PUNCTUATION}](?:and\s)?(?=(?:branch|switch|gen|load|bus|dc|group)\s?:)", re.IGNORECASE
)


def listed_names(cell: str) -> list[str]:
    """Return the names in a cell such as "branch:27 branch:28" or "branch:27 + gen:3"."""
    names = (part.strip(_LIST_PUNCTUATION) for part in _BEFORE_A_NAME.split(cell))
    return [name for name in names if name]


def number_in(sheet: Sheet, column: str, cell: str) -> float | None:
    """Return a cell's number, or None for a blank. A `ValueError` names the column and the cause."""
    try:
        return sheet.number(cell)
    except ValueError as error:
        raise ValueError(f"{column}: {error}") from error


def number_between(sheet: Sheet, column: str, cell: str, least: float, most: float) -> float | None:
    """Return what `number_in` does, if it is within these limits."""
    value = number_in(sheet, column, cell)
    if value is not None and not least <= value <= most:
        raise ValueError(f"{column}: {value:g} is not between {least:g} and {most:g}")
    return value


def share_between(sheet: Sheet, column: str, cell: str, least: float, most: float) -> float | None:
    """Return what `number_between` does, for a share that is written as 1.3 or as 130%."""
    if cell.endswith("%"):
        percent = number_between(sheet, column, cell.removesuffix("%").strip(), 100 * least, 100 * most)
        return percent and percent / 100
    if (share := number_in(sheet, column, cell)) is not None and not least <= share <= most:
        raise ValueError(
            f"{column}: {share:g} is not between {least:g} and {most:g}: write per cent as {share:g}%"
        )
    return share


def only_filled(row: dict[str, str], columns: Sequence[str]) -> str | None:
    """Return the one of these columns that a row fills, or None. To fill several is a `ValueError`."""
    filled = [column for column in columns if not is_blank(row[column])]
    if len(filled) > 1:
        raise ValueError(f"fill only one of {' and '.join(filled)}")
    return filled[0] if filled else None


def name_in(cell: str, kind: str) -> str:
    """Return the name that a cell gives to something of this kind, without the kind as a prefix."""
    name = re.sub(rf"^{kind} ?: ?", "", as_it_reads(cell), flags=re.IGNORECASE)
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(
            f"each {kind} needs a name on each of its rows, of up to {MAX_NAME_LENGTH} characters"
        )
    if re.search(r"[\x00-\x1f\x7f-\x9f]", name):
        raise ValueError(f"the name {quoted(name)} holds a control character")
    return name


def read_rows(
    path: Path,
    key_column: str,
    wanted: str,
    required: Sequence[str],
    optional: Sequence[str],
    synonyms: Mapping[str, str] | None = None,
) -> tuple[Sheet, list[tuple[int, dict[str, str]]], list[str]]:
    """Return a table of fixed columns, each row's line with its cells by column, and warnings.

    The header is the row with `key_column`, and `wanted` describes it. A column that is left out is blank.
    """
    column_of = synonyms or {}
    sheet = Sheet(path, lambda heading: column_of.get(heading, heading) == key_column, wanted)
    headings = [column_of.get(heading, heading) for heading in map(key, sheet.header)]
    warnings = check_columns(sheet, headings, (*required, *optional), required)
    check_length(sheet)
    blanks = dict.fromkeys(optional, "")
    return (
        sheet,
        [(line, blanks | dict(zip(headings, own, strict=True))) for line, own in sheet.rows],
        warnings,
    )


def check_columns(
    sheet: Sheet, headings: Sequence[str], known: Sequence[str], required: Sequence[str] = ()
) -> list[str]:
    """Return warnings for the columns that are not read, and for a table that has only its header.

    A known column that appears twice, a likely misspelling of one, and a missing `required` one are errors.
    """
    unread = [heading for heading in headings if heading and heading not in known]
    absent = [name for name in known if name not in headings]
    faults = [f"the column {name} appears twice" for name in known if headings.count(name) > 1]
    for heading in unread:
        close = difflib.get_close_matches(heading, absent, 1, _MISSPELLING_SIMILARITY)
        faults += [f"the column {quoted(heading)} is not known; did you mean {name}?" for name in close]
    if not faults:
        faults = [f"the column {name} is missing" for name in required if name in absent]
    raise_faults(faults, sheet.place())
    empty = [] if sheet.rows else [f"{sheet.path.name}: has no row below its header, so it changes nothing"]
    return [*empty, *unread_warnings(sheet, unread)]


def check_length(sheet: Sheet) -> None:
    """Refuse a table of more than `MAX_ROWS` rows."""
    if len(sheet.rows) > MAX_ROWS:
        raise InputError(f"{sheet.path}: has more than the limit of {MAX_ROWS:,} rows")


def unread_warnings(sheet: Sheet, headings: Sequence[str]) -> list[str]:
    """Return the sheet's own warnings, and one that these columns are not read if there are any."""
    listed = quoted(", ".join(headings), 200)
    return sheet.warnings + [f"{sheet.path.name}: these columns are not read: {listed}"] * bool(headings)
