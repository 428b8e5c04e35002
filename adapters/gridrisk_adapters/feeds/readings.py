"""Plain `tag, value, time, quality` messages, in JSON or as lines with commas."""

import csv
import io
import math
from collections.abc import Container
from itertools import islice
from typing import Any, Literal, NamedTuple

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.common.text import decode
from gridrisk_adapters.common.times import unix_time
from gridrisk_adapters.events.framing import MAX_EVENT_BYTES
from gridrisk_adapters.events.inbound import json_value
from gridrisk_engine.errors import InputError, quoted, refused_as

MAX_READINGS = 50_000
Validity = Literal["GOOD", "QUESTIONABLE", "INVALID"]

_FIELDS = "tag", "value", "time", "quality"
_FIELD_SET = frozenset(_FIELDS)
_SYNONYMS = {"timestamp": "time", "validity": "quality"}
# OPC's status names, such as BadSensorFailure, begin with one of these too.
_VALIDITY_BY_PREFIX: dict[str, Validity] = {
    "good": "GOOD",
    "valid": "GOOD",
    "questionable": "QUESTIONABLE",
    "uncertain": "QUESTIONABLE",
    "suspect": "QUESTIONABLE",
    "bad": "INVALID",
    "invalid": "INVALID",
}
# OPC calls these uncertain, but the value is a placeholder, or the last from a source that has stopped.
_UNUSABLE = "initialvalue", "lastusable"
_POSITION_WORDS = {"closed": True, "open": False, "intermediate": None, "faulty": None}
_SINGLE_POINT = {"1": True, "true": True, "on": True, "0": False, "false": False, "off": False}
# As IEC 60870-5, IEC 61850 and DNP3 number them. 0 is a breaker that is moving, and 3 is a faulty contact.
_DOUBLE_POINT = {"2": True, "on": True, "1": False, "off": False, "0": None, "3": None}
# As seconds this is the year 5138, and as milliseconds 1973.
_LEAST_MILLISECONDS = 1e11


class TagReading(NamedTuple):
    """One tag's value, time and quality, as they were sent. Its methods raise `ValueError` with the cause."""

    tag: str
    value: Any
    time: Any = None
    quality: Any = None

    def time_s(self) -> float | None:
        """Return the Unix time, from RFC 3339 or from a number of seconds or milliseconds, or None."""
        if _is_blank(self.time):
            return None
        try:
            number = _number(self.time)
        except ValueError:
            try:
                seconds = unix_time(self.time)
            except ValueError as error:
                raise ValueError(f"time: {error}") from error
        else:
            seconds = number / 1000 if number >= _LEAST_MILLISECONDS else number
        if not 0 <= seconds < _LEAST_MILLISECONDS:
            raise ValueError(f"time: {quoted(self.time)} is not a Unix time in seconds or milliseconds")
        return seconds

    def validity(self, good_codes: Container[int]) -> Validity:
        """Return CIM's validity. A number is good only if it is among `good_codes`, since systems differ."""
        if _is_blank(self.quality):
            return "GOOD"
        word = _word(self.quality)
        if word == "good":
            return "GOOD"
        if any(part in "".join(filter(str.isalpha, word)) for part in _UNUSABLE):
            return "INVALID"
        for prefix, validity in _VALIDITY_BY_PREFIX.items():
            if word.startswith(prefix):
                return validity
        if not (word.isascii() and word.isdigit()):
            raise ValueError(
                f"quality: {quoted(self.quality)} is not one of {', '.join(_VALIDITY_BY_PREFIX)}"
            )
        if not good_codes:
            raise ValueError(f"quality: {quoted(self.quality)} is a code, so the map needs the column good")
        return "GOOD" if int(word) in good_codes else "INVALID"

    def measurement(self) -> float | None:
        """Return the value as a number, or None if it is blank or NaN."""
        if _is_blank(self.value):
            return None
        try:
            number = _number(self.value)
        except ValueError:
            raise ValueError(f"value: {quoted(self.value)} is not a number") from None
        return None if math.isnan(number) else number

    def is_closed(self, *, is_double_point: bool, is_inverted: bool) -> bool | None:
        """Return whether a breaker is closed, or None if unknown. `open` and `closed` are never inverted."""
        if _is_blank(self.value):
            return None
        word = _word(self.value)
        if word in _POSITION_WORDS:
            return _POSITION_WORDS[word]
        codes = _DOUBLE_POINT if is_double_point else _SINGLE_POINT
        if word not in codes:
            raise ValueError(
                f"value: {quoted(self.value)} is not one of {', '.join([*codes, *_POSITION_WORDS])}"
            )
        is_on = codes[word]
        return None if is_on is None else is_on != is_inverted


def readings_in(message: Message) -> list[TagReading | InputError] | None:
    """Return each reading of a message, or its fault. Return None for a message that is meant as an event."""
    if "specversion" in message.attributes or len(message.payload) > MAX_EVENT_BYTES:
        return None
    try:
        text = decode(message.payload, "the message").strip()
        if not text or '"specversion"' in text:
            return None
        entries = _json_entries(text) if text.startswith(("{", "[")) else _csv_entries(text)
    except InputError as error:
        return [error]
    if entries is None:
        return None
    if len(entries) > MAX_READINGS:
        return [InputError(f"the message has more than the limit of {MAX_READINGS:,} readings")]
    return [_reading(entry, number) for number, entry in enumerate(entries, 1)]


def _json_entries(text: str) -> list[Any] | None:
    document = json_value(text, "the message")
    entries = document if isinstance(document, list) else [document]
    has_a_tag = any(isinstance(entry, dict) and "tag" in map(_field, entry) for entry in entries)
    return entries if has_a_tag else None


def _csv_entries(text: str) -> list[Any]:
    lines = filter(any, csv.reader(io.StringIO(text), skipinitialspace=True))
    with refused_as("the message is neither JSON nor lines with commas", csv.Error):
        # A header and one row too many are enough to refuse the message.
        rows = list(islice(lines, MAX_READINGS + 2))
    has_header = bool(rows) and {"tag", "value"} <= set(map(_field, rows[0]))
    header = rows.pop(0) if has_header else _FIELDS
    return [None if any(row[len(header) :]) else dict(zip(header, row, strict=False)) for row in rows]


def _reading(entry: Any, number: int) -> TagReading | InputError:
    fields = entry if isinstance(entry, dict) else {}
    if not fields.keys() <= _FIELD_SET:
        fields = {_field(name): value for name, value in fields.items()}
    if _is_blank(fields.get("tag")) or "value" not in fields:
        return InputError(f"reading {number}: should be a tag and a value, and then a time and a quality")
    if not (fields.keys() <= _FIELD_SET or fields.keys() >= _FIELD_SET):
        absent = [name for name in _FIELDS if name not in fields]
        unknown = [name for name in fields if name not in _FIELDS]
        # If it is the quality under another name, a bad value would pass for good.
        return InputError(
            f"reading {number}: has no {' or '.join(absent)}, but the field {quoted(unknown[0])}"
        )
    return TagReading(str(fields["tag"]).strip(), fields["value"], fields.get("time"), fields.get("quality"))


def _field(name: str) -> str:
    plain = name.strip().lower()
    return _SYNONYMS.get(plain, plain)


def _is_blank(value: Any) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def _word(value: Any) -> str:
    """Return a value as a word in lower case. Many gateways send whole numbers as 1.0."""
    return str(value).strip().lower().removesuffix(".0")


def _number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError
    return float(str(value))
