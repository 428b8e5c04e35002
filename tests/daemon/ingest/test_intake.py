"""What one grid's intake does to another's, and what a rejection leaves in doubt."""

import asyncio
import json
import threading
from contextlib import closing
from unittest.mock import Mock

import pytest

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from gridrisk_daemon.ingest.intake import Intake
from gridrisk_daemon.ingest.throttle import Throttle
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.state.models import Inputs, NetworkModel
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.transports.tasks import cancel
from servers import PATIENCE_S, event, outage
from states import GRID, INPUTS


async def test_a_grid_that_reads_a_new_model_holds_up_no_other(tmp_path, monkeypatch):
    is_reading = threading.Event()
    may_end = threading.Event()

    def read_slowly(_inputs, _source, time_s):
        is_reading.set()
        assert may_end.wait(PATIENCE_S)
        return NetworkModel(GRID, time_s)

    def take(name, document):
        return intakes[name].take(
            [Arrival(Message(json.dumps(document | {"subject": name}).encode()), "test")]
        )

    monkeypatch.setattr(Inputs, "swapped", read_slowly)
    with closing(Database(tmp_path)) as database:
        stores = {name: GridStore(INPUTS, Journal(database, name), 1e9, None) for name in "ab"}
        intakes = {
            name: Intake(name, store, Mock(), Mock(), Mock(), Mock(), Throttle(1e9))
            for name, store in stores.items()
        }
        tasks = [asyncio.create_task(intake.run()) for intake in intakes.values()]
        swap = take("a", event("model", {"content": "a large file"}))
        await asyncio.to_thread(is_reading.wait, PATIENCE_S)
        await take("b", outage("branch:22"))
        assert (stores["b"].applier.version, swap.done()) == (1, False)
        may_end.set()
        await swap
        assert stores["a"].applier.version == 1
        await cancel(tasks)
        for store in stores.values():
            store.close()


@pytest.mark.looptime
async def test_a_trip_that_is_rejected_for_another_name_degrades_the_results_until_its_status_comes(
    start_grid,
):
    grid = await start_grid()
    await asyncio.sleep(1)
    await grid.post(outage("branch:9999"))
    assert not grid.latest("risk")["degraded"]
    await grid.post(outage("branch:12", "branch:9999"))
    await grid.post(event("state", {"in_service": {"branch:13": False, "branch:14": True, "gen:0": True}}))
    assert grid.latest("risk")["reasons"][0].startswith("branch:12, branch:13: reported out of service")
    assert grid.metric("ready") == 1
    await grid.post(outage("branch:12"))
    await grid.post(event("state", {"in_service": {"branch:13": True}}))
    assert not grid.latest("risk")["degraded"]
