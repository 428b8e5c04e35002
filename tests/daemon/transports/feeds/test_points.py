"""Plain readings over HTTP and through real brokers, with the transports in this process."""

import asyncio
import json
import urllib.error

import pytest

from gridrisk import InputError
from gridrisk_adapters.feeds.point_map import COLUMNS
from gridrisk_daemon.publishing.staleness import feed_degradations
from gridrisk_shared.config.feed import Feed
from servers import DIRECT, event, outage
from support import DATA, ROOT

pytestmark = pytest.mark.slow

MAPPED = {"point_map": ROOT / "config" / "rts96-points.csv"}


def post(daemon, payload):
    try:
        with DIRECT.open(f"{daemon.url}/v1/grids/rts96/events", payload) as answer:
            return answer.status, json.load(answer)
    except urllib.error.HTTPError as answer:
        return answer.code, json.load(answer)


def sections_for(wire):
    sections = {}
    for name, value in wire.settings.items():
        section, key = name.lower().split("__")
        sections.setdefault(section, {})[key] = value
    return sections


def demand_mw(daemon):
    given = daemon.service.store.applier.scenario().given
    return given.loads.demand_mw[given.loads.ids.index("101")]


def outages(daemon):
    return daemon.service.store.applier.present.outages()


async def test_readings_survive_a_restart_of_either_side(open_transports, wire, logged):
    if wire.name == "kafka":
        wire.must_be_ours()

    async def send(text):
        if wire.name == "http":
            assert (await asyncio.to_thread(post, daemon, text.encode()))[0] == 202
        else:
            await asyncio.to_thread(client.send, text.encode())

    client = None if wire.name == "http" else wire.connect(listen=False)
    daemon = await open_transports(MAPPED, **sections_for(wire))
    await daemon.until(lambda: wire.name == "http" or logged(f"{wire.name} connected"))
    first = "ABEL.LOAD.KW,110000,1700000001\nL22.CB.123A,1,1700000002\nSPARE.7,1"
    await send(first)
    await daemon.until_version(2)
    assert (demand_mw(daemon), outages(daemon)) == (110, [])
    assert (daemon.metric("unknown_tags_total"), logged("unknown tags")[0]["tags"]) == (1, ["SPARE.7"])

    await daemon.kill()
    if client:
        wire.close()
        wire.start()
        client = wire.connect(listen=False)
    daemon = await open_transports(MAPPED, **sections_for(wire))
    await send(first)
    await send('{"tag": "ABEL.LOAD.KW", "value": 0, "time": 1700000003, "quality": "bad"}')
    # This opens the line only if the other breaker's position has outlived the restart.
    await send("L22.CB.123B,1,1700000004")
    await send(json.dumps(outage("branch:1")))
    await daemon.until(lambda: "branch:1" in outages(daemon))
    assert (demand_mw(daemon), outages(daemon)) == (110, ["branch:1", "branch:22"])
    assert [entry.transport for entry in daemon.journal()] == [wire.name] * 5


async def test_one_live_tag_does_not_hide_those_of_the_map_that_have_never_spoken(open_transports):
    daemon = await open_transports(MAPPED)
    await asyncio.to_thread(post, daemon, b"ABEL.LOAD.KW,110000")
    applier = daemon.service.store.applier
    assert feed_degradations(applier, Feed(), started_s=applier.received_s - 59) == []
    ((reason, makes_stale, _),) = feed_degradations(applier, Feed(), started_s=applier.received_s - 61)
    assert (reason, makes_stale) == (
        "most of the feed has been silent for over 60 s, load:102 among it",
        True,
    )


async def test_breaker_positions_go_with_a_grid_to_another_daemon(open_transports, kafka):
    client = kafka.connect(listen=False)
    first = await open_transports(MAPPED, "first", **sections_for(kafka))
    await asyncio.to_thread(client.send, b"L22.CB.123A,open")
    await first.until(lambda: first.service.store.applier.version and first.service.health.role == "serving")
    await first.stop()
    second = await open_transports(MAPPED, "second", **sections_for(kafka))
    await asyncio.to_thread(client.send, b"L22.CB.123B,open")
    await second.until_version(2)
    assert (len(second.journal()), outages(second)) == (1, ["branch:22"])


async def test_a_tag_whose_element_a_new_model_lacks_is_refused_alone(open_transports, tmp_path):
    small = DATA / "conformance" / "no-delay" / "grid.m"
    path = tmp_path / "map.csv"
    path.write_text(",".join(COLUMNS) + "\nA,branch:1,in_service\nB,branch:99,in_service")
    with pytest.raises(InputError, match="line 3: 'branch:99' is not in this grid"):
        await open_transports({"point_map": path, "file": small}, "other")
    daemon = await open_transports({"point_map": path})
    await asyncio.to_thread(post, daemon, json.dumps(event("model", {"content": small.read_text()})).encode())
    await daemon.kill()
    daemon = await open_transports({"point_map": path})
    status, answer = await asyncio.to_thread(post, daemon, b"A,0\nB,0")
    assert (status, outages(daemon)) == (400, ["branch:1"])
    assert "tag 'B': line 3 of the point map" in answer["error"]
