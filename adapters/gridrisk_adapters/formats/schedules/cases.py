"""A folder of forecast cases, each of which is a whole grid at one time."""

import re
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_engine.errors import InputError, raise_faults, refused_as

MAX_CASES = 200
_TIME = re.compile(
    r"(?<!\d)(\d{4})-?(\d\d)-?(\d\d)(?:(T)|[_ -])?(\d\d)[-:.h]?(\d\d)"
    r"(?:(?!-\d\d:)[-:.]?\d\d(?:\.\d+)?)?(?!\d)"
    # Only in ISO 8601's form, which has a T, is a hyphen the sign of an offset.
    r"(Z|(?(4)[+-]|\+)[01]\d:?(?:00|30|45)(?!\d))?"
)


def case_files(folder: Path, clock: Clock, time_within: Callable[[Path], float | None]) -> dict[float, Path]:
    """Return the cases by their Unix times. A file's name gives its time, or else `time_within` does."""
    with refused_as(f"{folder}: cannot be read", OSError):
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    found: dict[float, Path] = {}
    faults = []
    for path in paths:
        try:
            time_s = _time_in_name(path.name, clock)
            if time_s is None and (time_s := time_within(path)) is None:
                raise ValueError("does not tell its time: put it in the name, like 20300131_0830")
            if found.setdefault(time_s, path) != path:
                raise ValueError(f"is for {clock.text(time_s)}, as {found[time_s].name} is")
        except ValueError as error:
            faults.append(f"{path}: {error}")
    raise_faults(faults)
    if not found:
        raise InputError(f"{folder}: holds no case")
    return found


def _time_in_name(name: str, clock: Clock) -> float | None:
    if not (match := _TIME.search(name)):
        return None
    year, month, day, hour, minute = map(int, match.group(1, 2, 3, 5, 6))
    zone = datetime.strptime(match[7], "%z").tzinfo if match[7] else None
    return clock.unix_s(datetime(year, month, day, hour, minute, tzinfo=zone))
