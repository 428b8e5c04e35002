"""A contingency list: a PSS/E .con file, or lines that each name the elements which fail together."""

import re
from pathlib import Path

from gridrisk_adapters.common.text import CODE_FENCE, COMMENT, read_text
from gridrisk_adapters.formats.psse import contingencies as psse
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_engine.network.contingency import Contingency
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names

MAX_FILE_MB = 16
_NAME = re.compile(r"(?:branch|gen|bus|group|switch|dc)\s?:", re.IGNORECASE)
_SEPARATOR = re.compile(rf"[,;\t\"|]|\s(?={_NAME.pattern})", re.IGNORECASE)
# A title or a header may come first. One with a number in it is more likely a mistyped contingency.
_MISTYPED = re.compile(r"#|:\s?\d|^[\d\W]*\d[\d\W]*$")


def read_contingencies(path: Path, grid: Grid) -> tuple[list[Contingency], list[str]]:
    """Return each contingency of a list once, and warnings. All wrong lines are reported together."""
    text = read_text(path, MAX_FILE_MB)
    if not _NAME.search(text) and (path.suffix.lower() == ".con" or psse.SIGNATURE.search(text)):
        contingencies, warnings = psse.parse_con(text, grid, str(path))
    else:
        contingencies, warnings = _parse_lines(text, Names(grid), str(path)), []
    if not contingencies:
        raise InputError(f"{path}: holds no contingency: write one a line, such as branch:22, branch:23")
    return list(dict.fromkeys(contingencies)), warnings


def _parse_lines(text: str, names: Names, place: str) -> list[Contingency]:
    contingencies = []
    faults = []
    started = False
    for number, line in enumerate(text.split("\n"), 1):
        line = COMMENT.split(line, maxsplit=1)[0]
        started = started or bool(_NAME.search(line) or _MISTYPED.search(line))
        cells = [cell for cell in map(str.strip, _SEPARATOR.split(line)) if cell]
        if started and cells and not line.startswith(CODE_FENCE):
            try:
                contingencies.append(Contingency(tuple(sorted(names.outages(cells)))))
            except InputError as error:
                faults.append(f"line {number}: {error}")
    raise_faults(faults, place)
    return contingencies
