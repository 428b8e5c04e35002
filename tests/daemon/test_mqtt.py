"""The real daemon, through a real Mosquitto."""

import resource
import signal

import pytest

from gridrisk_adapters.mqtt import topic
from servers import outage, run, until
from support import INCIDENT, ROOT


def test_an_outage_comes_in_and_risk_and_advice_go_out(mosquitto, start_daemon):
    client = mosquitto.client()
    daemon = start_daemon(MQTT__URL=mosquitto.url.replace("//", "//me:s3cret@"))
    client.receive("status", status="ready")
    client.send(b"not json")
    client.send(outage("branch:22", "branch:999", id="wrong"))
    client.send(outage(*INCIDENT))
    assert "not JSON" in client.receive("rejected")["data"]["error"]
    assert "branch:999" in client.receive("rejected", id="wrong")["data"]["error"]

    risk = client.receive("risk", state_version=1, final=True)
    assert (risk["type"], risk["data"]["outages"]) == ("gridrisk.risk", INCIDENT)
    assert risk["data"]["risk"]["loss_mw"]["estimate"] == pytest.approx(33.7, rel=0.02)
    advice = client.receive("advice", state_version=1, final=True)["data"]
    assert advice["suggested"]["actions"]
    assert advice["suggested"]["total_cost"] < advice["baseline"]["total_cost"]
    assert mosquitto.client().receive("advice", stale=False)["retained"]

    assert daemon.stop() == 0
    assert mosquitto.client().receive("advice")["data"]["stale"]
    assert mosquitto.client().receive("status")["data"] == {"status": "offline", "cause": None}
    assert "s3cret" not in daemon.log_file.read_text()


def test_events_sent_while_the_daemon_is_dead_arrive_when_it_is_back(mosquitto, start_daemon):
    client, daemon = mosquitto.client(), start_daemon(MQTT__URL=mosquitto.url)
    until(lambda: daemon.logged("mqtt connected"))
    daemon.stop(signal.SIGKILL)
    assert client.receive("status", status="offline")["data"]["cause"] == "the connection was lost"
    assert (
        run("replay", ROOT / "config" / "incident.jsonl", "--to", mosquitto.url, "--speed", 0).returncode == 0
    )
    start_daemon(MQTT__URL=mosquitto.url)
    assert client.receive("risk", state_version=3)["data"]["outages"] == INCIDENT


def test_an_event_that_cannot_be_stored_stays_with_the_broker(mosquitto, start_daemon):
    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))

    client, daemon = mosquitto.client(), start_daemon(MQTT__URL=mosquitto.url, preexec_fn=small_disk)
    until(lambda: daemon.logged("mqtt connected"))
    client.send(outage("branch:22", padding="x" * 2**21))
    until(lambda: daemon.logged("event not stored"))
    daemon.stop()
    start_daemon(MQTT__URL=mosquitto.url)
    assert client.receive("risk", state_version=1)["data"]["outages"] == ["branch:22"]


def test_a_broker_that_is_down_at_the_start_or_restarts_is_waited_for(mosquitto, start_daemon):
    mosquitto.stop()
    daemon = start_daemon(MQTT__URL=mosquitto.url, MQTT__RISK_TOPIC="ems/{grid}/risk")
    for version, element in enumerate(INCIDENT[:2], 1):
        until(lambda: daemon.request("/readyz")[1]["causes"] == {"rts96": ["mqtt is not connected"]})
        mosquitto.start()
        client = mosquitto.client("ems/#")
        client.receive("risk", "ems/rts96/")
        client.send(outage(element))
        assert (
            client.receive("risk", "ems/rts96/", state_version=version)["data"]["outages"]
            == INCIDENT[:version]
        )
        mosquitto.stop()


def test_a_grids_name_stays_one_level_of_a_topic():
    assert topic("gridrisk/{grid}/events", "a/+/#") == "gridrisk/a%2F%2B%2F%23/events"
