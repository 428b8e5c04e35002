"""Many tags with their own times, a server's limits, and breakers among floods of measurements."""

import asyncio
import itertools
import json
import random
import time

import aiohttp
import pytest

from gridrisk import read_grid
from gridrisk_adapters.common.messages import BrokerError, Message
from gridrisk_adapters.feeds import opcua, opcua_session
from gridrisk_daemon.ingest.waiting import Arrival
from limited_server import LimitedServer
from servers import event, free_port, outage
from support import RTS96

GRID = read_grid(RTS96)
START_S = 1_700_000_000
POINTS = {
    f"{quantity}.{name}": (f"{kind}:{name}", quantity, value)
    for kind, quantity, values in (
        ("branch", "in_service", [True] * len(GRID.branches.ids)),
        ("gen", "generation_mw", GRID.units.output_mw.tolist()),
        ("load", "demand_mw", GRID.loads.demand_mw.tolist()),
        ("load", "demand_mvar", GRID.ac.demand_mvar.tolist()),
        ("branch", "flow_mw", [50.0] * len(GRID.branches.ids)),
        ("branch", "flow_mvar", [5.0] * len(GRID.branches.ids)),
        ("bus", "bus_voltage_pu", [1.01] * len(GRID.buses.ids)),
    )
    for name, value in zip(GRID.table(kind).ids, values, strict=True)
}


def mapped(folder, prefix=""):
    rows = [f"{prefix}{tag},{element},{quantity}" for tag, (element, quantity, _) in POINTS.items()]
    (folder / "points.csv").write_text("\n".join(["tag,element,quantity", *rows]))
    return {"point_map": folder / "points.csv"}


async def take(daemon, *texts):
    return await daemon.service.intake.take([Arrival(Message(text.encode()), "http") for text in texts])


def outages(daemon):
    return daemon.service.store.applier.present.outages()


def state_of(daemon):
    voltages = daemon.service.store.applier.dump()["present"]["columns"]["bus.measured_pu"]
    return [value for value, _ in voltages.values()], outages(daemon)


def sections_for(wire):
    prefix = f"{wire.name.upper()}__"
    return {wire.name: {key.removeprefix(prefix).lower(): value for key, value in wire.settings.items()}}


@pytest.mark.slow
async def test_scans_with_a_time_for_each_tag_give_the_state_of_single_readings(open_transports, tmp_path):
    rng = random.Random(0)
    scans = []
    for number in range(3):
        # A line opens in the second scan, at a moment between the readings of its flows.
        moved = {"in_service.25": 0} if number else {}
        readings = [
            (START_S + 2 * number + rng.randrange(2_000_000) / 1e6, tag, moved.get(tag, int(value)))
            if quantity == "in_service"
            else (START_S + 2 * number + rng.randrange(2_000_000) / 1e6, tag, value * rng.gauss(1, 0.01))
            for tag, (_, quantity, value) in POINTS.items()
        ]
        scans.append([f"{tag},{value},{time_s}" for time_s, tag, value in sorted(readings)])
    together, singly = [await open_transports(mapped(tmp_path), data) for data in "ab"]
    for scan in scans:
        await take(together, "\n".join(scan))
        await take(singly, *scan)
        expected, found = (each.service.store.applier.dump()["present"] for each in (singly, together))
        for key in "columns", "measured_s", "since_measured", "switching":
            assert found[key] == expected[key], key
        assert sorted(found["flows"]["steps"]) == sorted(expected["flows"]["steps"]) or scan is scans[0]
    assert (outages(together), together.service.store.applier.version) == (["branch:25"], 9)
    (again,) = await take(together, "\n".join(scans[-1]))
    assert [each.duplicate for each in again.events] == [True] * 3
    before = together.service.store.applier.dump()["present"]
    await together.kill()
    restarted = await open_transports(mapped(tmp_path), "a")
    assert restarted.service.store.applier.dump()["present"] == before


async def test_a_clock_that_runs_ahead_does_not_age_the_other_values(open_transports, tmp_path):
    daemon = await open_transports(mapped(tmp_path))
    now_s = round(time.time())
    lines = [f"demand_mw.{name},100,{now_s - 20 + row}" for row, name in enumerate(GRID.loads.ids[:12])]
    await take(daemon, "\n".join([*lines, f"demand_mw.203,100,{now_s + 3600}"]))
    demands = daemon.service.store.applier.dump()["present"]["columns"]["load.demand_mw"]
    assert demands["101"] == (100, now_s - 20)
    assert demands["203"][1] <= time.time()


@pytest.mark.slow
async def test_a_breaker_overtakes_the_measurements_that_wait(open_transports, wire, tmp_path, logged):
    sections = sections_for(wire) if wire.settings else {}
    # At this rate the measurements would hold the breakers up for minutes.
    daemon = await open_transports(mapped(tmp_path), feed={"max_events_per_s": 2}, **sections)
    await daemon.until(lambda: wire.name == "http" or logged(f"{wire.name} connected"))
    await daemon.until(lambda: daemon.service.health.role == "serving")
    if wire.name == "http":

        async def send(text):
            async with aiohttp.request("POST", f"{daemon.url}/v1/grids/rts96/events", data=text) as answer:
                return answer.status
    else:
        client = await asyncio.to_thread(wire.connect, listen=False)

        async def send(text):
            await asyncio.to_thread(client.send, text.encode())

    flood = [f"demand_mw.101,{100 + number}" for number in range(100)]
    flood += [json.dumps(event("state", {"demand_mw": {"102": 90}})) for _ in range(100)]
    answers = [await send(text) for text in flood]
    for text in "in_service.22,0", json.dumps(outage("branch:23")), "in_service.24,0":
        assert await send(text) in (202, None)
    await daemon.until(lambda: len(outages(daemon)) == 3)
    assert daemon.service.store.applier.version < len(flood)
    if wire.name == "http":
        assert 429 in answers
        return
    # What was overtaken is older than the trips, though it has no time, and it is not acknowledged yet.
    assert len(daemon.service.store.applier.scenario().outages) == 3
    await daemon.kill()
    daemon = await open_transports(mapped(tmp_path), **sections)
    await daemon.until(lambda: sum('"102"' in entry.event for entry in daemon.journal()) == 100)
    # Events are journalled before they are applied, and the intake holds this lock for both.
    async with daemon.service.store.lock:
        demand_mw = daemon.service.store.applier.scenario().given.loads.demand_mw
    assert (demand_mw[:2].tolist(), len(outages(daemon))) == ([199, 90], 3)


async def test_a_switching_overtakes_most_of_a_large_batch_and_nothing_else_is_reordered(open_transports):
    daemon = await open_transports()
    measured = [event("state", {"demand_mw": {"101": 100}}, id=f"m{number}") for number in range(600)]
    await take(daemon, *map(json.dumps, [measured[0], outage("branch:1", id="first"), measured[1]]))
    await take(daemon, json.dumps(measured[2:]), json.dumps(outage("branch:2", id="second")))
    entries = daemon.journal()
    ids = [entry.id for entry in entries]
    assert ids[:3] == ["m0", "first", "m1"]
    assert ids.index("second") < 300
    assert [each for each in ids if each[0] == "m"] == [each["id"] for each in measured]
    assert max(entries, key=lambda entry: entry.received_s).id == "second"


async def test_lost_and_doubtful_tags_are_counted_and_degrade_once_they_matter(
    open_transports, tmp_path, monkeypatch
):
    monkeypatch.setattr("gridrisk_daemon.transports.feeds.points._REVIEW_S", 0.01)
    daemon = await open_transports(mapped(tmp_path))

    async def reasons_at(lost, doubtful):
        shares = [pytest.approx(count / len(POINTS)) for count in (lost, doubtful)]
        await daemon.until(
            lambda: [daemon.metric("tags_ratio", quality=q) for q in ("lost", "doubtful")] == shares
        )
        return [each.reason for each in daemon.service.health.degradations()]

    await reasons_at(len(POINTS), 0)
    await take(daemon, "\n".join(f"{tag},{float(value)}" for tag, (_, _, value) in POINTS.items()))
    await take(daemon, "demand_mw.101,,,bad\nflow_mw.1,50,,uncertain\nflow_mw.2,high")
    assert await reasons_at(2, 1) == []
    await take(daemon, "demand_mw.118,333,,uncertain")
    assert await reasons_at(2, 2) == [
        "the reading of over 2% of the demand is lost or questionable, load:118 among it"
    ]
    assert daemon.service.health.reasons_not_ready() == ["starting"]
    await take(daemon, "demand_mw.118,333")
    assert await reasons_at(2, 1) == []


# One test, because the server takes seconds to start.
@pytest.mark.slow
async def test_every_node_is_taken_from_a_server_that_limits_calls_and_subscriptions(
    open_transports, tmp_path, logged, monkeypatch
):
    monkeypatch.setitem(opcua_session._PUBLISHING_MS, "measurements", 20)
    values = {tag: value for tag, (_, _, value) in POINTS.items()}
    async with LimitedServer(free_port(), values, per_call=30, per_subscription=100, per_session=5) as server:

        async def connected(data):
            daemon = await open_transports(mapped(tmp_path, "ns=2;s="), data, opcua={"url": server.url})
            await daemon.until(lambda: daemon.metric("transport_connected", transport="opcua"))
            return daemon

        for is_stated in True, False:
            await server.state_limits(is_stated)
            daemon = await connected(str(is_stated))
            assert logged("opcua connected")[-1]["nodes"] == len(POINTS)
            assert bool(server.refusals) != is_stated
            voltage_pu = 0.98 if is_stated else 0.99
            for name in GRID.buses.ids:
                server.set(f"bus_voltage_pu.{name}", voltage_pu, time.time())
            server.set("in_service.22", not is_stated, time.time())
            expected = [voltage_pu] * len(GRID.buses.ids), ["branch:22"] * is_stated
            await daemon.until(lambda daemon=daemon, expected=expected: state_of(daemon) == expected)
            if is_stated:
                await daemon.stop()
        assert not logged("opcua disconnected")
        by_priority = {
            (server.priorities[subscription] > 0, name.startswith("in_service"))
            for name, items in server.items.items()
            for subscription in items
        }
        # Measurements share a breakers' subscription only when a session has no other room.
        assert (False, True) not in by_priority

        # A message that never arrives ends the session, and the next brings the present values.
        (subscription,) = server.items["in_service.23"].keys() & server.service.subscriptions.keys()
        server.service.subscriptions[subscription]._notification_seq += 1
        server.set("in_service.23", False, time.time())
        await daemon.until(lambda: len(logged("opcua connected")) == 3)
        assert "was lost" in logged("opcua disconnected")[0]["cause"]
        await daemon.stop()

        # If the server refuses a further session, the first goes on with the breakers and all that fits.
        connect = opcua.connect
        attempts = itertools.count()

        def only_once(address):
            if next(attempts):
                raise BrokerError("BadTooManySessions")
            return connect(address)

        monkeypatch.setattr(opcua, "connect", only_once)
        daemon = await connected("one session")
        assert logged("opcua connected")[-1]["nodes"] == 500
        assert "has no room for" in daemon.service.health.degradations()[0].reason
        await daemon.until(lambda: outages(daemon) == ["branch:23"])
