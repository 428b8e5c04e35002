"""From the values that readings give to events.

Values with a few times make one event for each time. With more, as when every tag has its own, they share an
event and keep their times in it. An event's id is a digest of its readings, so a message that comes again is
known as a duplicate.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from pydantic_core import to_json

from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.events.inbound import KIND_OF_LIMIT, Event, event_of
from gridrisk_adapters.feeds.readings import Validity
from gridrisk_engine.errors import InputError

SOURCE = "gridrisk/points"
INVALID = {"validity": "INVALID"}
_MOST_TIMES_APART = 8
# An event's time is written to the microsecond, and a value's must compare with it.
_TIME_DECIMALS = 6


class Value(NamedTuple):
    """What a reading says of one element, as an event holds it."""

    quantity: str
    name: str
    value: object
    time_s: float
    identity: object
    """It tells the reading from any other."""


def feed_event(source: str, event_id: str, kind: str, time_s: float, data: dict[str, Any]) -> dict[str, Any]:
    """Return a CloudEvent of the type `gridrisk.KIND` that was true at a Unix time."""
    return {
        "specversion": "1.0",
        "id": event_id,
        "source": source,
        "type": f"gridrisk.{kind}",
        "time": datetime.fromtimestamp(time_s, UTC).isoformat(),
        "data": data,
    }


def qualified(value: float | bool | None, validity: Validity) -> object:
    """Return a value as a state event holds it. None is invalid."""
    if value is None or validity == "INVALID":
        return INVALID
    return value if validity == "GOOD" else {"value": value, "validity": validity}


def events_of(values: Sequence[Value]) -> list[Event | Refused]:
    """Return the state and conditions events that hold these values."""
    groups: dict[tuple[float, str], list[Value]] = defaultdict(list)
    has_few_times = len({each.time_s for each in values}) <= _MOST_TIMES_APART
    last: dict[tuple[str, str], tuple[int, float]] = {}
    for each in values:
        kind = "conditions" if each.quantity in KIND_OF_LIMIT else "state"
        if has_few_times:
            groups[each.time_s, kind].append(each)
        elif kind == "conditions":
            # A limit has no time of its own in an event, so those of one second share theirs.
            groups[math.floor(each.time_s), kind].append(each)
        else:
            # An event holds one value of an element, so its next goes into the next event.
            number, time_s = last.get((each.quantity, each.name), (0, each.time_s))
            number += time_s != each.time_s
            last[each.quantity, each.name] = number, each.time_s
            groups[number, kind].append(each)
    return [_event(kind, group) for (_, kind), group in sorted(groups.items())]


def _event(kind: str, values: list[Value]) -> Event | Refused:
    identities = sorted(repr(each.identity) for each in values)
    event_id = hashlib.blake2b(repr(identities).encode(), digest_size=12).hexdigest()
    times_s = [each.time_s for each in values]
    time_s = max(times_s) if kind == "state" else min(times_s)
    data = _data(values)
    if kind == "state":
        for quantity, name, _, own_s, _ in values:
            if own_s != time_s:
                data[quantity][name] = _fields(data[quantity][name]) | {
                    "time_s": round(own_s, _TIME_DECIMALS)
                }
    document = feed_event(SOURCE, event_id, kind, time_s, data)
    try:
        return event_of(document, to_json(document).decode())
    except InputError as error:
        return Refused(error, SOURCE, event_id)


def _data(values: Iterable[Value]) -> dict[str, dict[str, object]]:
    data: dict[str, dict[str, object]] = defaultdict(dict)
    for quantity, name, value, _, _ in values:
        earlier = data[quantity].get(name, INVALID)
        if value is not INVALID or earlier is INVALID:
            data[quantity][name] = value
        elif quantity == "in_service":
            # One breaker's bad reading must neither undo another's report, nor be hidden by it.
            data[quantity][name] = _fields(earlier) | {"validity": "QUESTIONABLE"}
    return data


def _fields(value: object) -> dict[str, object]:
    return value if isinstance(value, dict) else {"value": value}
