"""Sending a recorded log of events to a daemon or a broker, at the pace at which they happened."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from gridrisk_adapters import mqtt
from gridrisk_adapters.events.inbound import Event, parse_event
from gridrisk_adapters.http import Send, poster
from gridrisk_adapters.text import read_text
from gridrisk_engine.errors import InputError, refuse

MAX_LOG_MB = 256


class Line(NamedTuple):
    place: str
    event: Event


def read_log(path: Path, *, needs_subject: bool) -> list[Line]:
    """All of it is checked first, so that a fault in the middle does not leave half an incident sent."""
    lines, faults = [], []
    for number, text in enumerate(read_text(path, MAX_LOG_MB).split("\n"), 1):
        # Files joined end to end keep their byte-order marks.
        if text := text.strip().lstrip("\ufeff"):
            try:
                lines.append(Line(f"{path}: line {number}", parse_event(text)))
                if needs_subject and lines[-1].event.subject is None:
                    raise InputError("subject: is missing, and it is needed to name the grid")
            except InputError as error:
                faults.append(f"{path}: line {number}: {error}")
    refuse(faults if lines or faults else [f"{path}: holds no event"])
    return lines


async def replay(
    lines: Sequence[Line], url: str, speed: float, events_topic: str, sent: Callable[[], None]
) -> list[str]:
    """Returns the causes of rejections, where the transport reports them. A speed of 0 never waits."""
    rejections = []
    times = [line.event.time_s for line in lines if line.event.time_s is not None]
    async with _sender(url, events_topic) as send:
        started = time.monotonic()
        for place, event in lines:
            if speed and event.time_s is not None:
                await asyncio.sleep(started + (event.time_s - times[0]) / speed - time.monotonic())
            try:
                await send(event.subject or "", event.text)
            except InputError as error:
                rejections.append(f"{place}: {error}")
            sent()
    return rejections


@asynccontextmanager
async def _sender(url: str, events_topic: str) -> AsyncIterator[Send]:
    try:
        is_http = urlsplit(url).scheme in ("http", "https")
        broker = None if is_http else mqtt.Broker.at(url)
    except ValueError as error:
        raise InputError("--to: should be like http://127.0.0.1:8750 or mqtt://host:1883") from error
    if broker is None:
        async with poster(url) as send:
            yield send
    else:
        async with mqtt.connect(broker) as connection:
            yield lambda grid, text: connection.publish(mqtt.topic(events_topic, grid), text)
