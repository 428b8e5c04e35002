"""The JSON of a RAWX file as records."""

import json
import re
from typing import Any

from gridrisk_adapters.formats.records import Case, Record
from gridrisk_engine.errors import InputError, refused_as

_SOLVER_TABLES = {"general", "gauss", "newton", "adjust", "tysl", "solver", "rating", "swdratnam"}
_OTHER_SPELLINGS = {"iatransfer": "iatrans", "itfelmt": "interface"}
# PSS/E writes numbers such as `1.` and `.5`, which JSON does not allow.
_TEXT_OR_BARE_POINT = re.compile(r'("(?:[^"\\]|\\.)*+")|(?<=\d)\.(?!\d)|(?<!\d)\.(?=\d)')


def parse_rawx(text: str, place: str) -> Case:
    """Return the records of a RAWX file."""
    with refused_as(f"{place}: is not valid JSON", ValueError, RecursionError):
        document = _loads(text)
    network = document.get("network") if isinstance(document, dict) else None
    if not isinstance(network, dict):
        raise InputError(f'{place}: has no "network": is it a PSS/E RAWX file?')
    case = Case(Record(f"{place}: caseid", {}))
    for key, table in network.items():
        name = str(key).lower()
        if name in _SOLVER_TABLES or not table:
            continue
        records = _records(table, f"{place}: {name}")
        if name == "caseid" and records:
            case.header = records[0]
        else:
            case.tables[_OTHER_SPELLINGS.get(name, name)] += records
    return case


def _loads(text: str) -> Any:
    try:
        return json.loads(text, strict=False)
    except json.JSONDecodeError:
        mended = _TEXT_OR_BARE_POINT.sub(lambda found: found[1] or _whole_point(found), text)
        return json.loads(mended, strict=False)


def _whole_point(found: re.Match[str]) -> str:
    return ".0" if found.string[found.start() - 1].isdigit() else "0."


def _records(table: Any, place: str) -> list[Record]:
    fields = table.get("fields") if isinstance(table, dict) else None
    rows = table.get("data", []) if isinstance(table, dict) else None
    if not isinstance(rows, list) or not (isinstance(fields, list) or not rows):
        raise InputError(f'{place}: must have the lists "fields" and "data"')
    names = [str(name).lower() for name in fields or ()]
    # A table of one record may have it without the outer list.
    rows = [rows] if rows and not isinstance(rows[0], list) else rows
    records = []
    for number, row in enumerate(rows, 1):
        if not isinstance(row, list) or len(row) > len(names):
            raise InputError(
                f"{place} row {number}: must be a list of at most {len(names)} values, as its fields are"
            )
        records.append(Record(f"{place} row {number}", dict(zip(names, row, strict=False))))
    return records
