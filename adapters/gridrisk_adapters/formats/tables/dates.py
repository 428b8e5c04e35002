"""Dates and times as people and spreadsheets write them in a table."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Literal

from dateutil.parser import parse

from gridrisk_engine.errors import quoted

DateOrder = Literal["day-first", "month-first"]

_YEAR_LAST = re.compile(r"(?<![\d:])(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d\d)")
_YEAR_FIRST = re.compile(r"\d{4}[/.-]|\d{8}")
# dateutil knows no 24:00, and misreads UTC+1, as an hour behind UTC, and the full stops of 2:05P.M.
_END_OF_DAY = re.compile(r"(?<=[T ,])24(?=:00(?![:.,0]*[1-9]))")
_MISREAD = re.compile(r"(UTC|GMT)(?=[+-])|(?<=[\d ][AP])\.|(?<=\.M)\.")
_SPREADSHEET_DAYS = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d)?(Z|[+-]\d\d:\d\d)?)?")


def date_order(cells: Iterable[str]) -> DateOrder | None:
    """Return the order that a column's dates show, or None if all can be read both ways or if they clash."""
    orders: set[DateOrder] = set()
    for cell in cells:
        if match := _YEAR_LAST.search(cell):
            if int(match[1]) > 12 or match[2] == ".":
                orders.add("day-first")
            if int(match[3]) > 12:
                orders.add("month-first")
    return orders.pop() if len(orders) == 1 else None


# A log of loadings repeats each time for every line.
@lru_cache(maxsize=2**16)
def time_of(cell: str, order: DateOrder | None) -> float:
    """Return a cell's Unix time, or raise `ValueError` with the cause. A time with no zone counts as UTC."""
    moment = moment_of(cell, order)
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def moment_of(cell: str, order: DateOrder | None) -> datetime:
    """Return a cell's date and time, with a zone only if it gives one. A fault raises `ValueError`."""
    if _ISO.fullmatch(cell):
        with suppress(ValueError):
            return datetime.fromisoformat(cell)
    text = _MISREAD.sub("", " ".join(cell.upper().split()))
    if _SPREADSHEET_DAYS.fullmatch(text):
        return _SPREADSHEET_EPOCH + timedelta(seconds=round(86_400 * float(text.replace(",", "."))))
    numbers = _YEAR_LAST.search(text)
    if numbers and order is None and int(numbers[1]) != int(numbers[3]):
        raise ValueError(
            f"the dates, such as {quoted(numbers[0])}, do not show whether the day or the month comes first: "
            "write them like 2030-01-31, or give the date order as day-first or month-first"
        )
    is_day_first = numbers is not None and order == "day-first"
    other_order = is_day_first if numbers or _YEAR_FIRST.match(text) else True
    text, days_later = _END_OF_DAY.subn("00", text)
    try:
        # dateutil guesses what a text leaves open, so two readings with different guesses must agree.
        moment = parse(text, default=datetime(2000, 1, 1), dayfirst=is_day_first, tzinfos=_zone)
        if moment != parse(text, default=datetime(2004, 3, 3), dayfirst=other_order, tzinfos=_zone):
            raise ValueError("it does not show its day, month and year")
        # dateutil swaps the two where the given order is impossible.
        if numbers and moment.month != int(numbers[3 if is_day_first else 1]):
            raise ValueError(f"the dates are {order}")
        # This refuses an offset of a day or more.
        moment.utcoffset()
        return moment + timedelta(days_later)
    except (ValueError, ArithmeticError) as error:
        cause = str(error).partition(": ")[0]
        raise ValueError(
            f"{quoted(cell)} is not a date and time: {cause}; write it like 2030-01-31 14:05"
        ) from error


def _zone(name: str | None, offset_s: int | None) -> int | None:
    """Return a time's offset from UTC in seconds. A name such as CST stands for several, so it is refused."""
    if name not in (None, "UTC", "GMT"):
        raise ValueError(f"the zone {name} must be given as an offset such as +01:00")
    return offset_s if name is None else offset_s or 0
