"""A daemon's transports inside the test's own event loop, in real time and with a scripted worker."""

import asyncio
from contextlib import AsyncExitStack, closing
from types import SimpleNamespace

import pytest
import structlog

from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from gridrisk_daemon.metrics import GridMetrics, Metrics
from gridrisk_daemon.service import GridService
from gridrisk_daemon.transports.protocol import ServedGrids
from gridrisk_daemon.transports.registry import configured_transports
from gridrisk_daemon.transports.tasks import cancel
from gridrisk_shared.config.loading import Layer, load
from servers import IdleWorker
from support import RTS96


@pytest.fixture
def logged():
    """A function that returns the log's records with a message."""
    with structlog.testing.capture_logs() as records:
        yield lambda message: [record for record in records if record["event"] == message]


@pytest.fixture
async def open_transports(tmp_path, monkeypatch):
    """Serve RTS-96 as the server would. `kill` cancels all at once, and `stop` lets the last status out."""
    monkeypatch.setattr("gridrisk_daemon.service.Worker", lambda *_, **__: IdleWorker())

    async def start(grid=(), data="data", **sections):
        values = {"grids": {"rts96": {"file": RTS96, **dict(grid)}}, "http": {"port": 0}, **sections}
        config = load(Layer("test", values | {"ac": {"check": False}}))
        transports = configured_transports(config)
        traits = [each.traits for each in transports]
        stack = await everything.enter_async_context(AsyncExitStack())
        database = stack.enter_context(closing(Database(tmp_path / data)))
        metrics = Metrics()
        grid_metrics = GridMetrics(metrics, "rts96", [each.name for each in traits])
        network = read_grid(config.grids["rts96"].file)
        service = GridService("rts96", network, config, database, grid_metrics, traits)
        stack.callback(service.close)
        served = ServedGrids({"rts96": service}, {}, metrics, database.id, leases={}, breakers={})
        opened = [await stack.enter_async_context(each.open(served)) for each in transports]
        tasks = [asyncio.create_task(run()) for each in opened for run in each.tasks]
        stack.push_async_callback(cancel, [*tasks, asyncio.create_task(service.run())])

        async def until(condition):
            async with asyncio.timeout(60):
                while not (found := condition()):
                    for task in tasks:
                        assert not task.done(), task.exception()
                    await asyncio.sleep(0.02)
            return found

        async def stop():
            service.health.set_role("stopped")
            await asyncio.wait_for(asyncio.gather(*tasks), 20)
            await stack.aclose()

        def metric(name, **labels):
            return metrics.registry.get_sample_value(f"gridrisk_{name}", {"grid": "rts96", **labels}) or 0

        return SimpleNamespace(
            service=service,
            served=served,
            url=next(each.url for each in opened if each.url),
            until=until,
            until_version=lambda version: until(lambda: service.store.applier.version >= version),
            metric=metric,
            journal=lambda: list(Journal(database, "rts96").events(0)),
            stop=stop,
            kill=stack.aclose,
        )

    async with AsyncExitStack() as everything:
        yield start
