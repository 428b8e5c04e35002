"""Finding the columns of a utility's log, whose headings no standard fixes."""

import re
from collections.abc import Container, Mapping, Sequence
from pathlib import Path

from gridrisk_adapters.formats.tables.sheet import Row, Sheet, says_total
from gridrisk_engine.errors import InputError, quoted

_BEGAN = "(outage|out|off|trip|start|begin|event|from)"
_ENDED = "(in|on|end|return|returned|restore|restored|restoration|to)"
_MOMENT = "(datetime|dateandtime|timestamp|time|at|utc)"

# For each role, the headings that may play it, as `plain` has them. The likeliest come first.
HEADINGS = {
    "line": (
        "(line|circuit|branch|element|equipment|asset|facility)(name)?",
        "name",
        "(line|branch|element)id",
    ),
    "start": (f"{_BEGAN}+{_MOMENT}", f"(start|started|began|tripped|out|{_MOMENT})"),
    "date": (f"{_BEGAN}*date",),
    "end": (f"(outage)?{_ENDED}{_MOMENT}", "(end|ended|restored|returned)"),
    "end_date": (f"(outage)?{_ENDED}date",),
    "duration": ("(outage)?duration[a-z]*",),
    "voltage": ("(nominal|line)?(voltage|voltagekv|kv|voltageclass)",),
    "length": ("(line|circuit)?(length(km|mi|miles)?|miles|km)",),
    "loading": ("loading(pu|percent|pct)?",),
}


def plain(heading: str) -> str:
    """Return a heading's letters and digits in lower case, so that "Voltage (kV)" becomes "voltagekv"."""
    return re.sub(r"[\W_]+", "", heading.casefold())


class LogSheet(Sheet):
    """A log whose columns are known by their roles."""

    # A program writes a log, so its numbers are all in one style.
    trusts_decimal_mark = True

    def __init__(
        self,
        path: Path,
        told: Mapping[str, str],
        required: Sequence[str],
        can_be_told: Container[str] = HEADINGS,
    ) -> None:
        """Read the file. `told` gives the heading of any role that is not to be found by its usual ones.

        `can_be_told` holds the roles for which the user has a way to do that.
        """
        for role in told:
            if role not in HEADINGS:
                raise InputError(f"{quoted(role)} is not a column's role: those are {', '.join(HEADINGS)}")
        line_headings = [re.escape(plain(told["line"]))] if "line" in told else HEADINGS["line"]
        super().__init__(
            path,
            lambda heading: any(re.fullmatch(pattern, plain(heading)) for pattern in line_headings),
            f"the column {quoted(told['line'])}"
            if "line" in told
            else "a column of lines, such as line or name",
        )
        self.columns = {role: self.column(heading) for role, heading in told.items()}
        for role in HEADINGS:
            if role not in told and (column := self._found(role)) is not None:
                self.columns[role] = column
        for role in required:
            if role not in self.columns and not (role == "start" and "date" in self.columns):
                remedy = (
                    f"name its column with {role}=HEADING"
                    if role in can_be_told
                    else f"head its column {role}"
                )
                raise InputError(f"{self.place()}: no heading is known as the {role}: {remedy}")
        self.rows = [row for row in sorted(self.rows + self.totals) if not self._is_totals(row)]

    def column(self, heading: str) -> int:
        """Return the index of the one column with this heading."""
        found = [column for column, given in enumerate(self.header) if plain(given) == plain(heading)]
        if len(found) != 1 or not plain(heading):
            cause = "appears twice" if found[1:] else f"is not among {quoted(', '.join(self.header), 300)}"
            raise InputError(f"{self.place()}: the column {quoted(heading)} {cause}")
        return found[0]

    def cell(self, row: Row, role: str) -> str:
        """Return a row's cell of that role, or an empty text if the log has no such column."""
        return row.cells[self.columns[role]] if role in self.columns else ""

    def moment(self, row: Row, role: str, date_role: str) -> str:
        """Return a date and time, which may stand in one column or in two."""
        cell = self.cell(row, role)
        is_time_alone = not cell or re.match(r"\d{1,2}:\d\d", cell)
        return f"{self.cell(row, date_role)} {cell}".strip() if is_time_alone else cell

    def _is_totals(self, row: Row) -> bool:
        """Return whether a row holds a spreadsheet's totals: it begins with that word, and has no time."""
        first_cell = next(filter(None, row.cells))
        return says_total(plain(first_cell)) and not re.search(r"\d", self.moment(row, "start", "date"))

    def _found(self, role: str) -> int | None:
        for pattern in HEADINGS[role]:
            found = [
                column
                for column, heading in enumerate(self.header)
                if re.fullmatch(pattern, plain(heading)) and column not in self.columns.values()
            ]
            if len(found) > 1:
                choice = " and ".join(quoted(self.header[column]) for column in found)
                cause = f"{choice} could each be the {role}: choose with {role}=HEADING"
                raise InputError(f"{self.place()}: {cause}")
            if found:
                return found[0]
        return None
