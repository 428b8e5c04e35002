"""Codecs, silent servers and pauses, with the transport in this process and a broker on loopback."""

import asyncio
import json
import socket

import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.consumer.group_coordinator import GroupCoordinator

from gridrisk_adapters.brokers.kafka import cluster
from gridrisk_adapters.brokers.kafka.reading import Lease, Member, newest_values
from gridrisk_adapters.common.messages import BrokerError, Credentials
from gridrisk_adapters.events.framing import Refused
from servers import free_port, outage

pytestmark = pytest.mark.slow


@pytest.fixture
def settings(kafka):
    return {key.removeprefix("KAFKA__").lower(): value for key, value in kafka.settings.items()}


def cluster_at(*servers):
    return cluster.Cluster(servers, Credentials(), "PLAIN", idempotent=True)


async def test_records_of_every_codec_are_taken(open_transports, kafka, settings):
    daemon = await open_transports(kafka=settings)
    await daemon.until(lambda: daemon.service.health.role == "serving")
    codecs = ["gzip", "snappy", "lz4", "zstd"]
    for codec in codecs:
        # A producer sends a record as it is, unless compressing makes it shorter.
        record = json.dumps(outage("branch:1", id=codec, padding="x" * 5000)).encode()
        async with AIOKafkaProducer(bootstrap_servers=kafka.servers, compression_type=codec) as producer:
            await producer.send_and_wait(f"{kafka.prefix}.events", record, b"rts96")
    await daemon.until_version(len(codecs))
    assert [entry.id for entry in daemon.journal()] == codecs


async def test_a_silent_or_absent_bootstrap_server_holds_nothing_up(kafka):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        absent = f"127.0.0.1:{free_port()}"
        servers = cluster_at(f"127.0.0.1:{silent.getsockname()[1]}", absent, kafka.servers)
        topic = f"{kafka.prefix}.snapshots"
        # aiokafka shuffles the servers, so one attempt could be lucky.
        for attempt in b"1", b"2", b"3":
            await cluster.create_missing(servers, {topic: True}, 1)
            async with cluster.producing(servers) as producer:
                await producer.send(topic, "grid", attempt)
            assert await newest_values(servers, topic, ["grid"], 1) == {"grid": attempt}
    with pytest.raises(BrokerError, match=absent):
        await cluster_at(absent, absent).options()


async def test_the_compacted_topic_begins_new_segments_often(kafka):
    topic = f"{kafka.prefix}.snapshots"
    await cluster.create_missing(cluster_at(kafka.servers), {topic: True}, 1)
    admin = AIOKafkaAdminClient(bootstrap_servers=kafka.servers)
    await admin.start()
    (answer,) = await admin.describe_configs([ConfigResource(ConfigResourceType.TOPIC, topic)])
    await admin.close()
    stored = {entry[0]: entry[1] for entry in answer.resources[0][4]}
    assert stored["cleanup.policy"] == "compact"
    assert int(stored["segment.ms"]) <= 3_600_000


async def test_after_a_pause_nothing_goes_out_until_the_group_confirms_the_assignment(
    open_transports, kafka, mosquitto, settings, monkeypatch
):
    group_answers = asyncio.Event()
    group_answers.set()
    heartbeat = GroupCoordinator._do_heartbeat

    async def held_heartbeat(coordinator):
        await group_answers.wait()
        return await heartbeat(coordinator)

    monkeypatch.setattr(GroupCoordinator, "_do_heartbeat", held_heartbeat)
    daemon = await open_transports(kafka=settings, mqtt={"url": mosquitto.url})
    waiting = daemon.service.outbox.waiting
    await asyncio.to_thread(mosquitto.connect().receive, "status", cause=None)
    daemon.service.intake.reject(Refused("before"), "http")
    await daemon.until(lambda: not any(waiting.values()))

    # As a machine that wakes from suspension has it: only the wall clock has moved.
    group_answers.clear()
    clocks = Lease.clocks
    monkeypatch.setattr(Lease, "clocks", staticmethod(lambda: (clocks()[0], clocks()[1] + 60)))
    daemon.service.intake.reject(Refused("after"), "http")
    await asyncio.sleep(0.5)
    assert [len(waiting[name]) for name in ("kafka", "mqtt")] == [1, 1]
    group_answers.set()
    await daemon.until(lambda: not any(waiting.values()))


async def test_a_connection_that_a_pause_has_ended_serves_nothing_until_it_has_asked_again(
    open_transports, settings, logged, monkeypatch
):
    async def timed_out(_member):
        monkeypatch.setattr(Member, "poll", poll)
        raise BrokerError("it does not answer")

    daemon = await open_transports(kafka=settings)
    await daemon.until(lambda: daemon.service.health.role == "serving")
    poll = Member.poll
    monkeypatch.setattr(Member, "poll", timed_out)
    await daemon.until(lambda: len(logged("kafka connected")) == 2)
    # A grid has this status only while it is served without Kafka.
    assert "kafka is not connected" not in [record["cause"] for record in logged("status")]
