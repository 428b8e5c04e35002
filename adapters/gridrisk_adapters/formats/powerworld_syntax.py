"""The sections of a PowerWorld auxiliary file."""

import re
from collections.abc import Container, Iterator

from gridrisk_adapters.formats.records import Record
from gridrisk_engine.errors import InputError, quoted

_HEADER = re.compile(
    r"(?:DATA\s*\w*\s*\(\s*(\w+)\s*,\s*\[([^\]]*)\][^)]*\)|(\w+)\s*\(([^)]*)\)|(SCRIPT)\b[^{]*)\s*\{",
    re.IGNORECASE,
)
_SKIPPED = re.compile(r"(?:\s++|//[^\n]*+|<SUBDATA.*?</SUBDATA>)*+", re.IGNORECASE | re.DOTALL)
_VALUE = re.compile(
    r'"(?:[^"\n]|"")*+"|//[^\n]*|<SUBDATA.*?</SUBDATA>|[\n}]|[^\s,"}]++', re.IGNORECASE | re.DOTALL
)


def sections(
    text: str, place: str, wanted: Container[str], keyed: Container[str]
) -> Iterator[tuple[str, list[str], list[tuple[Record, list[str]]]]]:
    """Yield each section's object type, its fields, and its rows. A row may go on over several lines.

    Only scripts and the types in `wanted` are yielded. Each row of a type in `keyed` must begin a line.
    """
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
            if rows and value[0].lower().startswith("<subdata reactivecapability"):
                rows[-1][0].values["Capability"] = value[0]
            if value[0].startswith(("\n", "//", "<")):
                line += value[0].count("\n")
                starts_line = True
                continue
            if rows and len(rows[-1][1]) < len(fields):
                rows[-1][1].append(value[0])
            elif starts_line or kind not in keyed:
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
        elif kind in wanted:
            if rows and len(rows[-1][1]) < len(fields):
                raise opening.fault(
                    f"a {kind} record of this section has fewer values than its {len(fields)} fields"
                )
            yield kind, fields, rows
