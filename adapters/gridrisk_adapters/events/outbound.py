"""The events that gridrisk publishes."""

import json
import uuid
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

Kind = Literal["risk", "advice", "status", "rejected"]


class Publication(NamedTuple):
    kind: Kind
    data: dict[str, Any]
    text: str
    """The whole event, on one line."""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def envelope(source: str, event_type: str, grid: str, data: dict[str, Any]) -> str:
    event = {
        "specversion": "1.0",
        "id": str(uuid.uuid4()),
        "source": source,
        "type": event_type,
        "subject": grid,
        "time": now(),
        "datacontenttype": "application/json",
        "data": data,
    }
    return json.dumps(event, allow_nan=False)


def publication(kind: Kind, grid: str, data: dict[str, Any]) -> Publication:
    return Publication(kind, data, envelope("gridrisk", f"gridrisk.{kind}", grid, data))
