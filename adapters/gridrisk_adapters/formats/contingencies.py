"""A contingency list: PSS/E's .con, MATPOWER's change table, PowSyBl's JSON, or lines of elements."""

import re
from dataclasses import replace
from pathlib import Path

from gridrisk_adapters.common.text import CODE_FENCE, COMMENT, read_text
from gridrisk_adapters.formats.list_entries import Entries, Entry
from gridrisk_adapters.formats.matpower import change_table
from gridrisk_adapters.formats.powsybl.contingencies import parse_json
from gridrisk_adapters.formats.psse import contingencies as psse
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.contingency_list import Contingency
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names

MAX_FILE_MB = 16
_NAME = re.compile(r"(?:branch|gen|bus|group|switch|dc)\s?:", re.IGNORECASE)
_SEPARATOR = re.compile(rf"[,;\t\"|]|\s(?={_NAME.pattern})", re.IGNORECASE)
# A title or a header may come first. One with a number in it is more likely a mistyped contingency.
_MISTYPED = re.compile(r"#|:\s?\d|^[\d\W]*\d[\d\W]*$")
_HEADER_WITH_NAMES = re.compile(r"\W*(?:name|contingency|id|label)\"?\s*[,;\t|]\W*\w", re.IGNORECASE)
_BEFORE_ELEMENTS = re.compile(rf"(?!\s*#)(.*?[,;|\"\s:=])(?={_NAME.pattern})", re.IGNORECASE)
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
    else:
        entries = _parse_lines(text, Names(grid))
    contingencies, warnings = entries.finished(grid, place)
    if not contingencies:
        raise InputError(f"{path}: holds no contingency: write one a line, such as branch:22, branch:23")
    return contingencies, warnings


def _parse_lines(text: str, names: Names) -> Entries:
    """Lines of one name are one contingency."""
    entries = Entries()
    by_name: dict[str, Entry] = {}
    started = has_names = False
    for number, whole in enumerate(text.split("\n"), 1):
        name, line = _name_and_elements(whole, has_names)
        line = COMMENT.split(line, maxsplit=1)[0]
        cells = [cell for cell in map(str.strip, _SEPARATOR.split(line)) if cell]
        if _HEADER_WITH_NAMES.match(line) and not _NAME.search(line):
            started = has_names = True
            continue
        started = started or bool(_NAME.search(line) or _MISTYPED.search(line))
        if started and cells and not line.startswith(CODE_FENCE):
            entry = by_name.get(name) or entries.begin(name, f"line {number}")
            if name:
                by_name[name] = entry
            for cell in cells:
                with entries.reading(entry, f"line {number}"):
                    entry.effects += names.members(cell)
    return entries


def _name_and_elements(line: str, has_names: bool) -> tuple[str, str]:
    """A line begins with a name below a header that says so, or if a colon or an equals sign follows it."""
    match = _BEFORE_ELEMENTS.match(line)
    head = match[1].strip(' \t\xa0,;|"') if match else ""
    if not match or _NAME.match(head) or not (has_names or head.endswith((":", "="))) or "# " in head:
        return "", line
    return head.rstrip(':= "'), line[match.end() :]
