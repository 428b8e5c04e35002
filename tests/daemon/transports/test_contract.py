"""What holds on every transport."""

import json
import resource
import signal

import jsonschema
import pytest

from faults import survive
from gridrisk_daemon.contracts import json_schema
from servers import ADVISING, event, outage, until
from support import INCIDENT, ROOT
from wires import WIRES

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("wire", [*WIRES, "mock-kafka"], indirect=True)
def test_the_contract(wire, start_daemon, run_here):
    daemon = start_daemon(
        **wire.settings | ADVISING, ALARM__WARNING_MW=1, ALARM__ALARM_MW=10, SECURITY__ENABLED=True
    )
    client = wire.connect(daemon)
    client.receive("status", status="ready")
    seen = {each["type"]: each for each in client.seen}
    listed = seen.get("gridrisk.security") or client.receive("security")
    assert listed["data"]["checked"] == daemon.request("security")[1]["checked"] > 200

    first = outage(*INCIDENT[:2])
    for document in (
        b"\xff\x00",
        outage("branch:22", "branch:999", id="wrong"),
        first,
        outage("branch:1", id=first["id"]),
    ):
        client.send(document)
    assert client.receive("rejected")["data"]["transport"] == wire.name
    assert "branch:999" in client.receive("rejected", id="wrong")["data"]["error"]
    binary = outage(INCIDENT[2])
    client.send(binary.pop("data"), binary)

    risk = client.receive("risk", state_version=2, final=True)["data"]
    assert (risk["outages"], risk["stale"], risk["level"]) == (INCIDENT, False, "alarm")
    assert risk["risk"]["loss_mw"]["estimate"] == pytest.approx(33.7, rel=0.02)
    advice = client.receive("advice", state_version=2, final=True)["data"]
    assert advice["plans"][0]["actions"]
    assert advice["suggested"]["total_cost"] < advice["baseline"]["total_cost"]

    late = outage("branch:23", time="2020-01-01T00:00:00+05:30")
    client.send([event("restoration", {"elements": INCIDENT}), outage("gen:0", id="in a batch"), late])
    client.receive("risk", state_version=4, outages=[], overloads=[])
    counts = [
        daemon.metric("gridrisk_events_total", transport=wire.name, outcome=o)
        for o in ("accepted", "duplicate", "rejected")
    ]
    assert counts == [4, 1, 3]

    assert (
        run_here(
            "replay", ROOT / "config" / "incident.jsonl", "--to", wire.url, "--speed", 0, **wire.settings
        ).returncode
        == 0
    )
    client.receive("risk", state_version=7)
    assert daemon.stop() == 0
    client.receive("status", status="offline")

    validators = {
        kind: jsonschema.Draft202012Validator(json_schema(kind))
        for kind in {e["type"] for e in [*client.seen, late]}
    }
    assert len(validators) == 6
    for document in *client.seen, late:
        validators[document["type"]].validate(document)


def test_an_event_that_cannot_be_stored_is_not_acknowledged_and_so_not_lost(wire, start_daemon):
    daemon = start_daemon(
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20)), **wire.settings
    )
    client = wire.connect(daemon)
    large = outage("branch:22", padding="x" * 2**21)
    if wire.name == "http":
        with pytest.raises(OSError, match="journal cannot be written"):
            client.send(large)
    else:
        client.send(large)
    until(lambda: daemon.logged("event not stored"))
    assert "refused" in json.dumps(daemon.request("/readyz")[1])
    daemon.stop(signal.SIGKILL)

    client = wire.connect(start_daemon(**wire.settings))
    if wire.name == "http":
        client.send(large)
    assert client.receive("risk", state_version=1)["data"]["outages"] == ["branch:22"]


@pytest.mark.parametrize("wire", ["mqtt", "kafka"], indirect=True)
def test_a_broker_that_is_down_is_waited_for_and_then_gets_the_outbox(wire, start_daemon):
    if wire.name == "kafka":
        wire.must_be_ours()
    wire.stop()
    daemon = start_daemon(**wire.settings)
    daemon.post(outage(*INCIDENT))
    unsent = daemon.result("risk", 1)
    assert (unsent["degraded"], unsent["reasons"]) == (True, [f"{wire.name} is not connected"])
    daemon.post(event("restoration", {"elements": INCIDENT}))
    assert daemon.stop() == 0

    wire.start()
    client = wire.connect()
    start_daemon(**wire.settings)
    late = client.receive("risk", state_version=1, final=True)["data"]
    assert (late["risk"], late["stale"]) == (unsent["risk"], True)
    client.receive("risk", state_version=2, stale=False)


def test_no_acknowledged_event_is_lost_to_kills(wire, tmp_path):
    if wire.name == "kafka":
        wire.must_be_ours()
    assert survive(tmp_path, wire, kills=3)["events"] > 20
