"""Codecs, silent servers and pauses, with the transport in this process and a broker on loopback."""

import asyncio
import base64
import json
import socket
import time
from contextlib import closing

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from aiokafka import AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.consumer.group_coordinator import GroupCoordinator

from gridrisk import InputError
from gridrisk_adapters.brokers.kafka import cluster, reading
from gridrisk_adapters.brokers.kafka.reading import Lease, Member, newest_values
from gridrisk_adapters.brokers.kafka.topics import prepare_topics
from gridrisk_adapters.common.messages import BrokerError, Credentials, Undeliverable
from gridrisk_adapters.events.framing import Refused
from gridrisk_daemon.transports.kafka.connection import cluster_of
from gridrisk_shared.config.loading import Layer, load
from gridrisk_shared.config.transports import Kafka
from kafka_front import Front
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
            await prepare_topics(servers, {topic: "snapshots"}, 1)
            async with cluster.producing(servers) as producer:
                await producer.send(topic, "grid", attempt)
            assert await newest_values(servers, topic, ["grid"], 1) == {"grid": attempt}
    with pytest.raises(BrokerError, match=absent):
        await cluster_at(absent, absent).options()


async def create(kafka, name, partitions=1, **settings):
    settings = {key.replace("_", "."): str(value) for key, value in settings.items()}
    admin = AIOKafkaAdminClient(bootstrap_servers=kafka.servers)
    async with cluster_at(kafka.servers).started(admin, admin.close):
        await admin.create_topics([NewTopic(name, partitions, 1, None, settings)])


async def test_unfit_topics_are_named_and_one_that_loses_events_degrades(
    open_transports, kafka, settings, logged
):
    kafka.must_be_ours()
    await create(kafka, "gridrisk.events", cleanup_policy="compact", max_message_bytes=cluster.MOST_BYTES)
    await create(kafka, "gridrisk.snapshots", max_message_bytes=cluster.MOST_BYTES)
    await create(kafka, "gridrisk.risk", max_message_bytes=5000, min_insync_replicas=2)
    daemon = await open_transports(kafka=settings)
    await daemon.until(lambda: daemon.service.health.role == "serving")
    assert [(each["topic"], each["cause"].split()[-1]) for each in logged("topic not fit")] == [
        ("gridrisk.events", "cleanup.policy=delete"),
        ("gridrisk.risk", "max.message.bytes=9437184"),
        ("gridrisk.risk", "min.insync.replicas=2"),
        ("gridrisk.snapshots", "cleanup.policy=compact"),
        ("gridrisk.snapshots", "segment.ms=600000"),
    ]
    assert "gridrisk.events is not fit" in daemon.service.health.degradations()[0].reason
    assert daemon.service.health.reasons_not_ready() == ["starting"]


async def test_new_topics_are_fit_and_a_broker_that_is_down_still_counts(kafka, monkeypatch):
    kafka.must_be_ours()
    servers = cluster_at(kafka.servers)
    for _ in "created", "checked":
        assert await prepare_topics(servers, {"e": "events", "s": "snapshots", "r": "results"}, 2) == []
    describe = AIOKafkaAdminClient.describe_topics

    async def with_two_brokers_down(admin):
        return [*await describe(admin), {"topic": "other", "partitions": [{"replicas": [1, 2, 3]}]}]

    monkeypatch.setattr(AIOKafkaAdminClient, "describe_topics", with_two_brokers_down)
    old, new = await prepare_topics(servers, {"e": "events", "new": "events"}, 2)
    assert "has one replica" in old.cause
    assert "could not be created" in new.cause
    assert "replication factor of 3" in new.cause
    assert await prepare_topics(servers, {"new": "events"}, 2, replicas=1) == []


async def test_the_records_beside_and_after_a_refused_one_are_taken(kafka):
    topic = f"{kafka.prefix}.small"
    await create(kafka, topic, max_message_bytes=1000)
    servers = cluster_at(kafka.servers)
    async with cluster.producing(servers) as producer:
        await producer.send(topic, "before", b"1")
        sends = producer.send(topic, "large", bytes(50_000)), producer.send(topic, "beside", b"2")
        refusal, beside = await asyncio.gather(*sends, return_exceptions=True)
        assert (type(refusal), beside) == (Undeliverable, None)
        await producer.send(topic, "after", b"3")
    found = await newest_values(servers, topic, ["before", "large", "beside", "after"], 1)
    assert found == {"before": b"1", "beside": b"2", "after": b"3"}


async def test_a_takeover_reads_back_only_to_the_newest_snapshot(kafka, monkeypatch):
    topic = f"{kafka.prefix}.snapshots"
    await create(kafka, topic, partitions=4)
    servers = cluster_at(kafka.servers)
    keys = [f"grid{number}" for number in range(6)]
    async with cluster.producing(servers) as producer:
        for number in range(15):
            await asyncio.gather(*(producer.send(topic, key, f"{key} {number}".encode()) for key in keys))
    read = []
    record = reading._record
    monkeypatch.setattr(reading, "_record", lambda each: read.append(each) or record(each))
    assert await newest_values(servers, topic, keys[:2], 4) == {key: f"{key} 14".encode() for key in keys[:2]}
    assert len(read) < 10


async def test_oauthbearer_logs_in_with_a_token_that_is_renewed(kafka, certificates, monkeypatch):
    kafka.must_be_ours()
    asked = []

    async def issue(request):
        asked.append(dict(await request.post()))
        if request.headers["Authorization"] != f"Basic {base64.b64encode(b'me:s3%2Fcret').decode()}":
            return web.json_response({"error": "invalid_client"}, status=401)
        return web.json_response({"access_token": "t0ken", "token_type": "Bearer", "expires_in": 100})

    application = web.Application()
    application.router.add_post("/token", issue)
    front = Front(kafka.port, certificates.files, b"n,,\1auth=Bearer t0ken\1\1", b"OAUTHBEARER")
    async with TestServer(application, host="127.0.0.1") as issuer:
        section = {"sasl_mechanism": "oauthbearer", "token_url": str(issuer.make_url("/token"))}
        section |= {"username": "me", "token_scope": "kafka"}
        section |= {"ca_file": certificates.files["ca"], "cert_file": certificates.files["client"]}
        right, wrong = (
            cluster_of(Kafka(**section, password=password), (front.servers,))
            for password in ("s3/cret", "no")
        )
        with closing(front):
            assert await prepare_topics(right, {"topic": "events"}, 1) == []
            async with cluster.producing(right) as producer:
                await producer.send("topic", "grid", b"1")
        assert asked == [{"grant_type": "client_credentials", "scope": "kafka"}]
        later_s = time.time() + 90
        monkeypatch.setattr(time, "time", lambda: later_s)
        await right.options()
        assert len(asked) == 2
        with pytest.raises(BrokerError, match=r"no access token from 127\.0\.0\.1:\d+: it answered 401"):
            await wrong.options()


@pytest.mark.parametrize(
    ("section", "cause"),
    [
        ({"session_timeout_s": 3}, "greater than or equal to 6"),
        ({"sasl_mechanism": "OAUTHBEARER"}, "and a token_url"),
        ({"token_url": "http://login.example/token"}, "should be like https"),
        ({"token_url": "https://me:s3cret@login.example/token"}, "should be like https"),
    ],
)
def test_settings_that_kafka_would_refuse_or_that_would_leak_are_refused(section, cause):
    with pytest.raises(InputError, match=cause) as error:
        load(Layer("test", {"kafka": section}))
    assert "s3cret" not in str(error.value)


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
