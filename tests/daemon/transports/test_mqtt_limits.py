"""Retained events, limits and standing by, with the transport in this process and a real Mosquitto."""

import asyncio
import json
import socket
import time
from contextlib import closing

import pytest

from gridrisk_adapters.brokers import mqtt
from gridrisk_adapters.common.messages import Credentials, MqttAddress
from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.storage import retention
from servers import event, outage
from wires import Mosquitto

pytestmark = pytest.mark.slow

VERSIONS = pytest.mark.parametrize("version", ["5", "3.1.1"])


async def connected(open_transports, broker, version="5", **sections):
    daemon = await open_transports(mqtt={"url": broker.url, "version": version}, **sections)
    await daemon.until(lambda: daemon.metric("transport_connected", transport="mqtt"))
    return daemon


async def received(client, kind, **wanted):
    return await asyncio.to_thread(client.receive, kind, **wanted)


@VERSIONS
async def test_a_retained_event_is_taken_once(open_transports, mosquitto, version, monkeypatch):
    # The retained event must be forgotten, as it is after days, or it would be known as a duplicate.
    monkeypatch.setattr("gridrisk_daemon.state.applier.RECENT_KEPT", 1)
    client = mosquitto.client()
    client.send(outage("branch:22"), retain=True)
    daemon = await connected(open_transports, mosquitto, version)
    await daemon.until_version(1)
    client.send(event("restoration", {"elements": ["branch:22"]}))
    await daemon.until_version(2)
    journal = daemon.service.store.journal
    journal.save_snapshot(2, (await daemon.service.store.export_snapshot())[0])
    assert retention.trim(journal.database, before_s=1e12, most_bytes=0)
    await daemon.stop()

    daemon = await connected(open_transports, mosquitto, version)
    client.send(outage("branch:1", id="last"))
    await daemon.until(lambda: "last" in [entry.id for entry in daemon.journal()])
    assert daemon.service.store.applier.present.outages() == ["branch:1"]


@VERSIONS
async def test_a_publication_over_the_packet_limit_is_given_up(open_transports, tmp_path, version):
    with closing(Mosquitto(tmp_path, "max_packet_size 2000")) as broker:
        client = broker.connect()
        daemon = await connected(open_transports, broker, version)
        daemon.service.intake.reject(Refused("x" * 3000), "http")
        daemon.service.intake.reject(Refused("short"), "http")
        assert (await received(client, "rejected"))["data"]["error"] == "short"
        assert daemon.metric("undelivered_total", transport="mqtt") == 1
        await daemon.until(lambda: not daemon.service.outbox.waiting["mqtt"])


@pytest.mark.parametrize("qos", [0, 1])
async def test_what_finds_no_room_comes_again_or_is_reported_lost(
    open_transports, tmp_path, monkeypatch, qos
):
    monkeypatch.setattr(mqtt, "MOST_WAITING", 50)
    with closing(Mosquitto(tmp_path, "max_inflight_messages 0")) as broker:
        daemon = await connected(open_transports, broker, "3.1.1")
        client = broker.client()
        ids = [str(number) for number in range(200)]
        async with daemon.service.store.lock:
            for each in ids:
                sent = client.send_without_waiting(json.dumps(outage("branch:1", id=each)), qos)
            sent.wait_for_publish()
            await asyncio.sleep(0.3)

        def count(outcome):
            return daemon.metric("events_total", transport="mqtt", outcome=outcome)

        await daemon.until(lambda: count("accepted") + count("throttled") == len(ids))
        gaps = daemon.service.store.applier.gaps
        if qos:
            assert [entry.id for entry in daemon.journal()] == ids
            assert not gaps.reasons()
        else:
            assert count("throttled") > 0
            assert "QoS 0" in (await daemon.until(gaps.reasons))[0]


async def test_a_backlog_that_holds_up_the_brokers_answers_is_taken_on_one_connection(
    open_transports, tmp_path, monkeypatch, logged
):
    with closing(Mosquitto(tmp_path, "max_inflight_messages 0")) as broker:
        await (await connected(open_transports, broker, "3.1.1")).stop()
        client = broker.client()
        ids = [str(number) for number in range(1000)]
        for each in ids:
            sent = client.send_without_waiting(json.dumps(outage("branch:1", id=each)))
        sent.wait_for_publish()

        on_message = mqtt.MqttConnection._on_message

        def slowly(*arguments):
            time.sleep(0.005)
            on_message(*arguments)

        # So the backlog takes longer to read than the broker has for an answer.
        monkeypatch.setattr(mqtt.MqttConnection, "_on_message", slowly)
        monkeypatch.setattr(mqtt, "_TIMEOUT_S", 4)
        daemon = await connected(open_transports, broker, "3.1.1")
        await daemon.until_version(len(ids))
        assert [entry.id for entry in daemon.journal()] == ids
        assert not logged("mqtt disconnected")


@pytest.mark.parametrize("most_waiting", [50, 1000])
async def test_results_are_stale_until_a_backlog_has_been_taken(
    open_transports, tmp_path, monkeypatch, most_waiting
):
    monkeypatch.setattr(mqtt, "MOST_WAITING", most_waiting)
    monkeypatch.setattr(mqtt, "_MAX_IN_FLIGHT", 10)
    monkeypatch.setattr("gridrisk_daemon.ingest.intake._LONGEST_BACKLOG_S", 0.2)
    with closing(Mosquitto(tmp_path, "max_inflight_messages 0")) as broker:
        daemon = await connected(open_transports, broker, "3.1.1", feed={"max_events_per_s": 50})
        degradations = daemon.service.health._degradations
        client = broker.client()
        for number in range(220):
            sent = client.send_without_waiting(json.dumps(event("state", {"demand_mw": {"101": number}})))
        sent.wait_for_publish()
        await daemon.until(lambda: "backlog" in degradations)
        assert degradations["backlog"].makes_stale
        assert "wait" not in " ".join(daemon.service.health.reasons_not_ready())
        await daemon.until(lambda: "backlog" not in degradations)
        assert daemon.service.store.applier.version >= 210


async def test_a_broker_that_never_answers_is_left_even_while_its_messages_come(mosquitto, monkeypatch):
    client = mosquitto.client()
    async with mqtt.connect(MqttAddress.at(mosquitto.url), Credentials(), "5") as connection:
        await connection.subscribe("gridrisk/rts96/events")
        monkeypatch.setattr(mqtt, "_TIMEOUT_S", 0.5)
        monkeypatch.setattr(mqtt, "_LONGEST_WAIT_S", 1)
        connection._paho.on_publish = None
        publishing = asyncio.create_task(connection.publish("elsewhere", "text"))
        async with asyncio.timeout(30):
            while not publishing.done():
                client.send_without_waiting("{}")
                await asyncio.sleep(0.05)
        assert "did not answer" in str(publishing.exception())


@pytest.mark.parametrize("ending", ["stop", "crash"])
async def test_a_standby_leaves_the_retained_topics_alone(open_transports, mosquitto, monkeypatch, ending):
    connections = []
    subscribe = mqtt.MqttConnection.subscribe

    async def recorded(connection, name):
        await subscribe(connection, name)
        connections.append(connection)

    monkeypatch.setattr(mqtt.MqttConnection, "subscribe", recorded)
    standby = await connected(open_transports, mosquitto, data="standby")
    standby.service.health.set_role("standby")
    await standby.until(lambda: len(connections) == 2)
    client = mosquitto.connect()
    owner = await connected(open_transports, mosquitto, data="owner")
    if ending == "stop":
        await standby.stop()
    else:
        connections[1]._paho.socket().shutdown(socket.SHUT_RDWR)
        await standby.until(lambda: len(connections) == 4)
    owner.service.intake.reject(Refused("the last"), "http")
    await received(client, "rejected")
    statuses = [each["data"]["status"] for each in client.seen if each["type"] == "gridrisk.status"]
    assert statuses
    assert not {"offline", "standby"} & set(statuses)


async def test_publications_and_the_will_say_that_they_are_cloudevents(
    open_transports, mosquitto, monkeypatch
):
    client = mosquitto.connect()

    async def crash(connection, _handle, _review):
        await asyncio.sleep(0.1)
        connection._paho.socket().shutdown(socket.SHUT_RDWR)
        await asyncio.Event().wait()

    monkeypatch.setattr(mqtt.MqttConnection, "consume", crash)
    await connected(open_transports, mosquitto)
    await received(client, "status", cause="the connection was lost")
    assert len(client.seen) > 1
    assert {each["content_type"] for each in client.seen} == {"application/cloudevents+json; charset=utf-8"}


async def test_a_connection_that_fails_while_it_closes_is_still_cancelled(mosquitto, monkeypatch):
    is_connected = asyncio.Event()

    async def hold():
        async with mqtt.connect(MqttAddress.at(mosquitto.url), Credentials(), "5") as connection:
            # The broker goes away before it can hear the farewell.
            monkeypatch.setattr(connection._paho, "disconnect", lambda: mosquitto.stop() or 0)
            is_connected.set()
            await asyncio.Event().wait()

    task = asyncio.create_task(hold())
    await is_connected.wait()
    task.cancel()
    await asyncio.wait([task])
    assert task.cancelled()
