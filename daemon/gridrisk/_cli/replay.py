"""Sending a recorded log of events to a daemon or a broker, at the pace at which they happened."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from gridrisk_adapters.brokers import mqtt
from gridrisk_adapters.brokers.http import poster
from gridrisk_adapters.brokers.kafka.cluster import producing
from gridrisk_adapters.brokers.kafka.topics import prepare_topics
from gridrisk_adapters.common.messages import Message, MqttAddress, Send, Undeliverable, mqtt_topic
from gridrisk_adapters.common.text import read_text
from gridrisk_adapters.events.framing import Refused, events_in
from gridrisk_adapters.events.inbound import Event
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.transports.kafka.connection import cluster_of
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_shared.config.schema import Config
from gridrisk_shared.config.transports import kafka_servers

MAX_LOG_MB = 256


class Line(NamedTuple):
    """An event of a log, and its place there for error messages."""

    place: str
    event: Event


def read_log(path: Path, *, needs_subject: bool) -> list[Line]:
    """Return a log's events. All are checked first, so that a fault cannot leave half an incident sent."""
    lines = []
    faults = []
    for where, text in _pieces(read_text(path, MAX_LOG_MB)):
        # Files joined end to end keep their byte-order marks.
        if text := text.strip().lstrip("\ufeff"):
            for event in events_in(Message(text.encode()))[0]:
                if isinstance(event, Refused):
                    faults.append(f"{path}: {where}: {event}")
                elif needs_subject and event.subject is None:
                    faults.append(f"{path}: {where}: subject: is missing, and it is needed to name the grid")
                else:
                    lines.append(Line(f"{path}: {where}", event))
    raise_faults(faults if lines or faults else [f"{path}: holds no event"])
    return lines


def _pieces(log: str) -> list[tuple[str, str]]:
    """Return a log's lines with their places, or all of it if it is one JSON document on many lines."""
    lines = log.split("\n")
    if log.lstrip().partition("\n")[0].strip() not in ("[", "{"):
        return [(f"line {number}", line) for number, line in enumerate(lines, 1)]
    return [("as one document", log)]


async def replay(
    lines: Sequence[Line], url: str, speed: float, config: Config, sent: Callable[[], None]
) -> list[str]:
    """Send events one after another, and return the causes of rejections that the transport reports.

    They go `speed` times as fast as they were recorded, or without pauses at a speed of 0. `sent` is called
    after each.
    """
    rejections = []
    times = [line.event.time_s for line in lines if line.event.time_s is not None]
    async with sender(url, config) as send:
        started_s = now_s()
        for place, event in lines:
            if speed and event.time_s is not None:
                await asyncio.sleep(started_s + (event.time_s - times[0]) / speed - now_s())
            try:
                await send(event.subject or "", event.text)
            except (InputError, Undeliverable) as error:
                rejections.append(f"{place}: {error}")
            sent()
    return rejections


@asynccontextmanager
async def sender(url: str, config: Config) -> AsyncIterator[Send]:
    """Yield a function that sends an event to a URL, with the configured topics, certificates and secrets."""
    try:
        scheme = urlsplit(url).scheme
        servers = kafka_servers(url) if scheme == "kafka" else ()
        address = None if servers or scheme in ("http", "https") else MqttAddress.at(url)
    except ValueError as error:
        raise InputError(
            "--to: should be like http://host:8750, mqtt://host:1883 or kafka://host:9092"
        ) from error
    if address:
        async with mqtt.connect(address, config.mqtt.credentials(address), config.mqtt.version) as connection:
            yield lambda grid, text: connection.publish(mqtt_topic(config.mqtt.events_topic, grid), text)
    elif servers:
        cluster = cluster_of(config.kafka, servers)
        topic = config.kafka.events_topic
        kafka = config.kafka
        for finding in await prepare_topics(
            cluster, {topic: "events"}, kafka.partitions, kafka.replication_factor
        ):
            logging.warning("%s: %s", topic, finding.cause)
        async with producing(cluster) as producer:
            yield lambda grid, text: producer.send(topic, grid, text.encode())
    else:
        async with poster(
            url, config.http.token("write"), config.http.context() if scheme == "https" else None
        ) as send:
            yield send
