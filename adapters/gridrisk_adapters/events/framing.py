"""Finding the events in a message, which is in CloudEvents' structured, binary or batch mode."""

import base64
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

from pydantic_core import to_json

from gridrisk_adapters.common.messages import Message, header_text
from gridrisk_adapters.common.text import decode
from gridrisk_adapters.events.inbound import MAX_TEXT_LENGTH, MEASURED, Event, event_of, json_value
from gridrisk_engine.errors import InputError

MAX_EVENT_BYTES = 8 * 2**20
MAX_BATCH = 10_000
TOO_LARGE = f"the event is larger than the limit of {MAX_EVENT_BYTES:,} bytes"
_HEADER_PREFIX = b"ce-"
_QUOTED_STRING = re.compile(rb'"((?:[^"\\]|\\.)*)"')
_ESCAPED_CHARACTER = re.compile(rb"\\(.)")


class Refused(InputError):
    """An event that is not taken, with as much of its identity as could be read."""

    def __init__(self, cause: object, source: object = None, id: object = None) -> None:
        super().__init__(str(cause))
        self.source = source[:MAX_TEXT_LENGTH] if isinstance(source, str) else None
        self.id = id[:MAX_TEXT_LENGTH] if isinstance(id, str) else None


class Part(NamedTuple):
    """A share of a message that is decoded and stored in one piece."""

    decode: Callable[[float], list[Event | Refused]]
    """It returns the part's events, given the Unix time of their arrival."""
    measurements: int = 0
    """How many values it holds if they are all measurements, so that a switching may overtake it. Else 0."""


def http_attributes(raw_headers: Iterable[tuple[bytes, bytes]]) -> dict[str, str]:
    """Return the attributes in a request's `ce-` headers. A value may be quoted, and is percent-encoded."""
    attributes = {}
    for name, value in raw_headers:
        if name.lower().startswith(_HEADER_PREFIX):
            if in_quotes := _QUOTED_STRING.fullmatch(value):
                value = _ESCAPED_CHARACTER.sub(rb"\1", in_quotes[1])
            attribute = header_text(name.lower().removeprefix(_HEADER_PREFIX))
            attributes[attribute] = header_text(unquote_to_bytes(value))
    return attributes


def events_in(message: Message) -> tuple[list[Event | Refused], bool]:
    """Return each event of a message, or its refusal, and whether they came as a batch."""
    parts, is_batch = parts_in(message)
    return [event for part in parts for event in part.decode(0.0)], is_batch


def parts_in(message: Message) -> tuple[list[Part], bool]:
    """Return a part for each event of a message, and whether they came as a batch. None is validated yet."""
    try:
        if len(message.payload) > MAX_EVENT_BYTES:
            raise InputError(TOO_LARGE)
        text = decode(message.payload, "the event")
        document = json_value(text, "the event")
        if isinstance(document, list) and len(document) > MAX_BATCH:
            raise InputError(f"the batch has more than the limit of {MAX_BATCH:,} events")
    except InputError as error:
        refused = Refused(error, message.attributes.get("source"), message.attributes.get("id"))
        return [Part(lambda _: [refused])], False
    if isinstance(document, list):
        parts = [_part(member, None) for member in document]
        # The events of a batch keep their order.
        last_other = max((place for place, part in enumerate(parts) if not part.measurements), default=0)
        return [Part(part.decode) for part in parts[:last_other]] + parts[last_other:], True
    if "specversion" in message.attributes and not (isinstance(document, dict) and "specversion" in document):
        return [_part({**message.attributes, "data": document}, None)], False
    return [_part(document, text)], False


def _part(document: Any, text: str | None) -> Part:
    return Part(lambda _: [_validated_event(document, text)], _measurements_in(document))


def _measurements_in(document: Any) -> int:
    # A sender that numbers its events asks for their order.
    if not isinstance(document, dict) or document.get("type") != "gridrisk.state" or "sequence" in document:
        return 0
    data = document.get("data")
    if not isinstance(data, dict) or not data.keys() <= MEASURED:
        return 0
    return sum(len(values) for values in data.values() if isinstance(values, dict))


def _validated_event(document: Any, text: str | None) -> Event | Refused:
    if not isinstance(document, dict):
        return Refused("the event must be one JSON object")
    try:
        # Some serialisers write both members, with a null in the one that is not used.
        if document.get("data") is None and document.get("data_base64") is not None:
            document["data"] = _decoded(document.pop("data_base64"))
            text = None
        return event_of(document, text or to_json(document).decode())
    except (InputError, ValueError) as error:
        return Refused(error, document.get("source"), document.get("id"))


def _decoded(content: Any) -> Any:
    try:
        return json_value(decode(base64.b64decode(content), "data_base64"), "data_base64")
    except (TypeError, ValueError) as error:
        raise InputError("data_base64: is not base64") from error
