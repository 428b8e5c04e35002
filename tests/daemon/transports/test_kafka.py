"""The real daemon, through a broker that speaks Kafka's protocol."""

import asyncio
import json
import signal
from contextlib import closing

import pytest

from gridrisk_adapters.brokers.kafka.cluster import Cluster, home_partition
from gridrisk_adapters.brokers.kafka.reading import newest_values
from gridrisk_adapters.common.messages import Credentials
from gridrisk_adapters.storage.packing import unpack
from kafka_front import Front
from servers import event, outage, run, until
from support import DATA, INCIDENT, ROOT

SMALL = DATA / "conformance" / "no-delay" / "grid.m"


def test_keys_go_where_kafkas_own_producer_puts_them():
    # The hashes that Apache Kafka's UtilsTest holds its murmur2 to.
    for key, digest in ("21", -973932308), ("foobar", -790332482), ("abc", 479470107):
        assert home_partition(key, 1000) == (digest & 0x7FFFFFFF) % 1000


@pytest.mark.slow
def test_two_daemons_share_four_grids_and_one_takes_them_all(kafka, start_daemon, tmp_path):
    names = sorted({home_partition(f"grid{n}", kafka.partitions): f"grid{n}" for n in range(30)}.values())
    (tmp_path / "four.toml").write_text("\n".join(f"[grids.{name}]\nfile = '{SMALL}'" for name in names))
    client = kafka.connect()
    first, second = (
        start_daemon("--config", tmp_path / "four.toml", data=data, **kafka.settings) for data in "ab"
    )

    def served_by(daemon):
        return [n for n in names if daemon.request(f"/v1/grids/{n}/status")[1]["status"] == "ready"]

    until(lambda: len(served_by(first)) == len(served_by(second)) == 2)
    leaving = served_by(first)
    staying = served_by(second)
    assert sorted(leaving + staying) == names
    for number, name in enumerate(names, 1):
        for kind, branch in ("outage", 8), ("outage", number), ("restoration", 8):
            client.send(event(kind, {"elements": [f"branch:{branch}"]}, subject=name), key=name)
        client.receive("risk", name, state_version=3, outages=[f"branch:{number}"])
    # This one is in no topic of events, so only the snapshot can carry it over.
    by_http = outage("gen:2", subject=leaving[0]), f"/v1/grids/{leaving[0]}/events"
    assert (second.post(*by_http)[0], first.post(*by_http)[0]) == (421, 202)
    assert second.metric("gridrisk_standby", grid=leaving[0]) == 1

    assert first.stop() == 0
    client.send(outage("branch:7", subject=leaving[1]), key=leaving[1])
    until(lambda: served_by(second) == names)
    more = {leaving[0]: ["gen:2"], leaving[1]: ["branch:7"]}
    for number, name in enumerate(names, 1):
        outages = [f"branch:{number}", *more.get(name, [])]
        second.latest(f"/v1/grids/{name}/risk", outages=outages, stale=False, final=True)
    assert second.post(*by_http)[1]["duplicate"]
    published = [record for record in second.logged("risk published") if record["grid"] in leaving]
    assert [bool(record["outages"]) for record in published[-2:]] == [True, True]
    assert client.receive("risk", leaving[1], state_version=4, stale=False)["key"] == leaving[1]


@pytest.mark.slow
@pytest.mark.parametrize("wire", ["mock-kafka"], indirect=True)
async def test_another_daemon_takes_over_from_one_that_is_killed(
    wire, start_daemon, open_transports, logged, monkeypatch
):
    """noida-db never ends the session of a member that has died, so this needs the second broker."""
    client = wire.connect()
    killed = start_daemon(**wire.settings)
    client.send(outage("branch:22"))
    client.receive("risk", outages=["branch:22"])
    # This one is in no topic of events, so only a snapshot can carry it over.
    assert killed.post(outage("branch:23"))[0] == 202
    servers = Cluster((wire.servers,), Credentials(), "PLAIN", idempotent=True)
    shared = None
    while shared != 2:
        found = await newest_values(servers, "gridrisk.snapshots", ["rts96"], wire.partitions)
        shared = found and unpack(found["rts96"])["version"]
        await asyncio.sleep(0.2)
    assert killed.stop(signal.SIGKILL) == -signal.SIGKILL
    client.send(outage("branch:24"))
    # The wait for the dead member's session is longer than that for an answer, as it is by default.
    monkeypatch.setattr("gridrisk_adapters.brokers.kafka.cluster.PATIENCE_S", 4)
    section = {"bootstrap_servers": wire.servers, "session_timeout_s": 6}
    heir = await open_transports(data="heir", kafka=section)
    await heir.until(lambda: heir.service.health.role == "serving")
    assert not logged("kafka disconnected")
    applier = heir.service.store.applier
    assert (applier.version, applier.present.outages(), len(heir.journal())) == (3, INCIDENT, 1)


@pytest.mark.slow
def test_a_new_data_folder_is_rebuilt_from_kafka_before_anything_is_published(kafka, start_daemon):
    client = kafka.connect()
    for number in range(300):
        client.send(event("state", {"demand_mw": {"101": 100 + number / 30}}))
    client.send(outage(*INCIDENT))
    start_daemon(**kafka.settings)
    risk = client.receive("risk")["data"]
    assert (risk["state_version"], risk["outages"]) == (301, INCIDENT)


@pytest.mark.slow
def test_a_record_finds_its_grid_whatever_its_key_and_partition(kafka, start_daemon):
    start_daemon(**kafka.settings)
    client = kafka.connect()
    away = (home_partition("rts96", kafka.partitions) + 1) % kafka.partitions
    client.send(outage("branch:22"), partition=away)
    client.send(outage("branch:23"), key=None, partition=away)
    client.receive("risk", outages=INCIDENT[:2])
    client.send(outage("branch:24", subject="other"), key="other")
    assert "no grid 'other'" in client.receive("rejected", "other")["data"]["error"]


@pytest.mark.slow
def test_tls_with_a_client_certificate_and_sasl(kafka, start_daemon, certificates):
    kafka.must_be_ours()
    with closing(Front(kafka.port, certificates.files, b"\0me\0s3cret")) as front:
        settings = kafka.settings | certificates.for_client("KAFKA")
        settings |= {"KAFKA__BOOTSTRAP_SERVERS": front.servers, "KAFKA__USERNAME": "me"}
        daemon = start_daemon(KAFKA__PASSWORD="s3cret", LOG__LEVEL="debug", **settings)
        log = ROOT / "config" / "incident.jsonl"
        url = f"kafka://{front.servers}"
        sent = run("replay", log, "--to", url, "--speed", 0, "--json", KAFKA__PASSWORD="s3cret", **settings)
        assert json.loads(sent.stdout)["sent"] == 3
        kafka.connect().receive("risk", outages=INCIDENT)
        assert daemon.stop(signal.SIGINT) == 0
        refused = run("replay", log, "--to", url, KAFKA__PASSWORD="wr0ng", **settings)
    assert (refused.returncode, "Traceback" in refused.stderr, "wr0ng" in refused.stderr) == (1, False, False)
    assert "s3cret" not in daemon.log_file.read_text()
