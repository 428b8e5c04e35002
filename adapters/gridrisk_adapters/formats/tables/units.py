"""The row of units that people put under a table's header."""

import re

# For each unit that a heading may end with, its spellings once `_plain` has been through them.
_SPELLINGS = {
    "mw_per_min": "mw/min(ute)?",
    "per_year": r"(1|outages?|events?|failures?|occ)?/?(a|y|yr|year)(\^?-1)?",
    "per_hour": r"(1|outages?|events?|failures?|occ)?/(h|hr|hour)|(h|hr|hour)\^?-1",
    "mw": "mw",
    "deg": "°|deg(rees?)?",
    "min": "min(ute)?s?|minute",
    "s": "s|secs?|seconds?",
    "mva": "mva",
    "a": "amps?|amperes?",
    "hour": "h|hrs?|hours?",
    "%": "%|pct|/?cent",
    "ratio": "pu|/unit|ratio|factor|x|×",
    "price": r"([$€£]|eur|usd|gbp|chf)/mwh?",
    "other": r"[kg]w(/\w+)?|mw/\w+|[km]va?r?|mvar|ka|rad|km|mi(les)?|d|days?|1?/[a-z]+|\S+/[kg]wh?",
    "": "|-|–|units?|text|id|name|hh:mm(:ss)?|utc",
}
_UNIT_OF_COLUMN = {"trip_loading": "ratio", "rate_multiplier": "ratio", "scale": "ratio"}
_UNIT_OF_COLUMN |= {"generation_cost": "price", "shedding_cost": "price", "minute": "min", "minutes": "min"}
_UNIT_OF_COLUMN |= {"hour": "hour", "hours": "hour"}


def is_row_of_units(cells: list[str]) -> bool:
    """Return whether every cell is a unit or a blank."""
    return all(_unit_of(cell) is not None for cell in cells)


def contradicts(column: str, cell: str) -> bool:
    """Return whether a unit differs from the one that a column, such as `min_mw`, is read in."""
    by_ending = (unit for unit in _SPELLINGS if unit and column.endswith(f"_{unit}"))
    expected = _UNIT_OF_COLUMN.get(column) or next(by_ending, None)
    # A table that takes its unit from the end of its heading has "min" below "ramp_mw_per_min".
    repeats_heading = column.endswith(f"_{_plain(cell)}")
    return bool(expected) and _unit_of(cell) not in (expected, "") and not repeats_heading


def bare(cell: str) -> str:
    """Return a unit without its brackets, or nothing for a cell that states none."""
    return cell.strip("()[] ") if _unit_of(cell) else ""


def _unit_of(cell: str) -> str | None:
    return next((unit for unit, pattern in _SPELLINGS.items() if re.fullmatch(pattern, _plain(cell))), None)


def _plain(cell: str) -> str:
    return re.sub(r"^in |[()\[\]\s.]", "", cell.lower()).replace("per", "/").replace("⁻¹", "-1")
