"""A contingency list: PSS/E's .con, MATPOWER's change table, PowSyBl's JSON, or lines of elements."""

import re
from dataclasses import replace
from pathlib import Path

from gridrisk_adapters.common.text import CODE_FENCE, COMMENT, read_text
from gridrisk_adapters.formats.list_entries import Entries
from gridrisk_adapters.formats.matpower import change_table
from gridrisk_adapters.formats.powsybl.contingencies import parse_json
from gridrisk_adapters.formats.psse import contingencies as psse
from gridrisk_adapters.formats.tables.cells import listed_names
from gridrisk_adapters.formats.tables.sheet import Sheet, is_blank, key
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.contingency_list import Contingency
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names

MAX_FILE_MB = 16
_NAME = re.compile(r"(?:branch|gen|bus|group|switch|dc)\s?:", re.IGNORECASE)
_SEPARATOR = re.compile(rf"[,;\t\"|]|\s(?={_NAME.pattern})", re.IGNORECASE)
# A title or a header may come first. One with a number in it is more likely a mistyped contingency.
_MISTYPED = re.compile(r"#|:\s?\d|^[\d\W]*\d[\d\W]*$")
_NAME_HEADING = re.compile(r"name|contingency|id|label")
_ELEMENT_HEADING = re.compile(r"elements?(_?\d+)?")
_OWN_NAME = re.compile(rf"(?!\s*#|\W*{_NAME.pattern})(.+?)\s*[:=]\s*(?={_NAME.pattern})", re.IGNORECASE)
_JSON = re.compile(r"\s*(?:\[\s*)?\{")


def with_contingencies(grid: Grid, path: Path) -> Grid:
    """Return the grid with this list for its N-1 analysis."""
    contingencies, warnings = read_contingencies(path, grid)
    return replace(grid, contingencies=tuple(contingencies), warnings=(*grid.warnings, *warnings))


def read_contingencies(path: Path, grid: Grid) -> tuple[list[Contingency], list[str]]:
    """Return each contingency of a list once, and warnings that name what the grid lacks.

    All wrong entries are reported together.
    """
    text = read_text(path, MAX_FILE_MB)
    place, suffix = str(path), path.suffix.lower()
    signs_of_con = suffix == ".con", psse.SIGNATURE.search(text)
    if suffix == ".json" or _JSON.match(text):
        entries = parse_json(text, grid, place)
    elif suffix == ".m" or change_table.SIGNATURE.search(text):
        entries = change_table.parse_contab(text, grid, place)
    elif any(signs_of_con) if not _NAME.search(text) else all(signs_of_con):
        entries = psse.parse_con(text, grid)
    elif _has_header_with_names(text):
        entries = _parse_table(path, Names(grid))
    else:
        entries = _parse_lines(text, Names(grid))
    contingencies, warnings = entries.finished(grid, place)
    if not contingencies:
        raise InputError(f"{path}: holds no contingency: write one a line, such as branch:22, branch:23")
    return contingencies, warnings


def _has_header_with_names(text: str) -> bool:
    above = _NAME.split(text, maxsplit=1)[0].split("\n")[:-1]
    rows = ([key(cell) for cell in _SEPARATOR.split(line)] for line in above if not COMMENT.match(line))
    return any(
        all(any(map(each.fullmatch, row)) for each in (_NAME_HEADING, _ELEMENT_HEADING)) for row in rows
    )


def _parse_table(path: Path, names: Names) -> Entries:
    sheet = Sheet(path, lambda heading: bool(_ELEMENT_HEADING.fullmatch(heading)), "name and elements")
    headings = list(map(key, sheet.header))
    named = next((place for place, each in enumerate(headings) if _NAME_HEADING.fullmatch(each)), -1)
    places = [place for place, each in enumerate(headings) if _ELEMENT_HEADING.fullmatch(each)]
    entries = Entries()
    if unread := [each for place, each in enumerate(headings) if each and place not in (named, *places)]:
        entries.warnings.append(f"these columns are not read: {quoted(', '.join(unread), 200)}")
    for number, cells in sheet.rows:
        # A row without a name may begin with its elements.
        has_name = named >= 0 and not _NAME.match(cells[named])
        own = (cells[place] for place in (places if has_name else (named, *places)) if place >= 0)
        listed = [name for cell in own for name in listed_names(cell) if not is_blank(name)]
        if not listed:
            entries.faults.append(f"line {number}: there is no element: write them like branch:27 branch:28")
        _add(entries, names, cells[named] if has_name and not is_blank(cells[named]) else "", listed, number)
    return entries


def _parse_lines(text: str, names: Names) -> Entries:
    entries = Entries()
    started = False
    for number, whole in enumerate(text.split("\n"), 1):
        named = _OWN_NAME.match(whole)
        name, line = (
            (named[1].strip(' \t"'), whole[named.end() :]) if named and "# " not in named[1] else ("", whole)
        )
        line = COMMENT.split(line, maxsplit=1)[0]
        started = started or bool(_NAME.search(line) or _MISTYPED.search(line))
        cells = [cell for cell in map(str.strip, _SEPARATOR.split(line)) if cell]
        if started and cells and not line.startswith(CODE_FENCE):
            _add(entries, names, name, cells, number)
    return entries


def _add(entries: Entries, names: Names, name: str, elements: list[str], number: int) -> None:
    entry = entries.continued(name, f"line {number}")
    for element in elements:
        with entries.reading(entry, f"line {number}"):
            entry.effects += names.members(element)
