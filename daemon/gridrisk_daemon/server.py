"""The daemon's life: start its parts, supervise them, and stop them in order.

The root tasks run side by side: one for each grid, one for each connection to a broker, the journal's
maintenance and systemd's watchdog. If any of them ends, all are stopped, so the daemon never runs on with
a part missing. The brokers' tasks stop last, because they must deliver each grid's last status.
"""

import asyncio
import gc
import math
import sys
import time
from collections.abc import Callable, Collection, Coroutine, Sequence
from contextlib import AsyncExitStack, closing
from pathlib import Path
from typing import NamedTuple

import structlog

from gridrisk_adapters.common.shares import network_share_of
from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.platform import systemd
from gridrisk_adapters.platform.event_loop import on_stop_signal
from gridrisk_adapters.platform.process import IsolatedCaller, ProcessLost
from gridrisk_adapters.storage import retention
from gridrisk_adapters.storage.database import Damaged, Database, StoreError
from gridrisk_adapters.storage.other_stores import OtherStores
from gridrisk_daemon.metrics import GridMetrics, Metrics
from gridrisk_daemon.service import GridService, TransportTraits
from gridrisk_daemon.transports.protocol import ServedGrids
from gridrisk_daemon.transports.registry import configured_transports
from gridrisk_daemon.transports.tasks import cancel
from gridrisk_engine.errors import InputError, raise_faults, refused_as
from gridrisk_engine.kernels.progress import Compiling
from gridrisk_engine.network.elements import Grid
from gridrisk_shared.config.schema import Config, Store
from gridrisk_shared.grids import equipped

_SMALL_GRID_BYTES = 2**18
_LAST_DELIVERY_S = 8.0
_MAINTENANCE_S = 1.0
_WATCHDOG_S = 1.0
_SECONDS_PER_DAY = 86400
# The journal's thread needs the interpreter several times for each batch, and would wait 5 ms each time.
_THREAD_SWITCH_S = 0.001


class Daemon(NamedTuple):
    """A running daemon: the address that it listens on, and its grids by name."""

    url: str
    services: dict[str, GridService]


Companion = Callable[[Daemon], Coroutine[object, object, None]]


async def serve(config: Config, companion: Companion | None = None) -> None:
    """Run the daemon until SIGTERM or SIGINT, or until `companion`, which runs beside it, returns."""
    stop = asyncio.Event()
    with on_stop_signal(stop.set):
        await _serve_until(stop, config, companion)


async def _serve_until(stop: asyncio.Event, config: Config, companion: Companion | None) -> None:
    log = structlog.get_logger()
    sys.setswitchinterval(_THREAD_SWITCH_S)
    transports = configured_transports(config)
    metrics = Metrics()
    failed: dict[str, str] = {}
    grids = await _read_grids(config, failed)

    async with AsyncExitStack() as stack:
        database = stack.enter_context(closing(_open_database(config.store)))
        other_stores = OtherStores(database)
        traits = [transport.traits for transport in transports]
        services = _open_services(grids, config, database, metrics, traits, failed)
        for service in services.values():
            stack.callback(service.close)
        _report_losses(other_stores.losses.values(), services.values())
        served = ServedGrids(services, failed, metrics, database.id, leases={}, breakers={})
        opened = [await stack.enter_async_context(transport.open(served)) for transport in transports]
        url = next(each.url for each in opened if each.url)
        log.info("listening", url=url, grids=list(services), data_dir=str(config.store.data_dir))
        gc.freeze()

        transport_tasks = [asyncio.create_task(run(), name="broker") for each in opened for run in each.tasks]
        grid_tasks = [asyncio.create_task(each.run(), name=f"grid {name}") for name, each in services.items()]
        other_tasks: list[asyncio.Task[object]] = [
            asyncio.create_task(stop.wait(), name="signals"),
            asyncio.create_task(
                _maintain(services.values(), database, other_stores, config.store, metrics), name="journal"
            ),
            asyncio.create_task(_watchdog(services.values()), name="watchdog"),
        ]
        if companion:
            other_tasks.append(asyncio.create_task(companion(Daemon(url, services)), name="companion"))
        try:
            all_tasks = [*transport_tasks, *grid_tasks, *other_tasks]
            ended, _ = await asyncio.wait(all_tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            systemd.notify("STOPPING=1")
            await cancel(other_tasks)
            for service in services.values():
                service.health.set_role("stopped")
            if transport_tasks:
                await asyncio.wait(transport_tasks, timeout=_LAST_DELIVERY_S)
            await cancel([*transport_tasks, *grid_tasks])
            for service in services.values():
                await service.outbox.flush()
        for task in ended:
            task.result()
    log.info("stopped")


async def _read_grids(config: Config, failed: dict[str, str]) -> dict[str, Grid]:
    """Return the grids that can be read, and add the others to `failed`. Raise if there is none."""
    grids = {}
    for name, source in config.grids.items():
        try:
            network = config.for_grid(name, config.network)
            grids[name] = equipped(await _read_grid(source.file), network, config.advice, config.plans)
        except InputError as error:
            failed[name] = str(error)
    if not grids:
        raise_faults(list(failed.values()))
    return grids


async def _read_grid(path: Path) -> Grid:
    """Read a large grid in a child process, since its reader would leave hundreds of MB in this one."""
    if not _is_large(path):
        return read_grid(path)
    with closing(IsolatedCaller(math.inf)) as reader, refused_as(f"{path}: cannot be read", ProcessLost):
        return await reader.call(read_grid, path)


def _is_large(path: Path) -> bool:
    try:
        return path.is_dir() or path.stat().st_size > _SMALL_GRID_BYTES
    except OSError:
        # The reader names the cause.
        return False


def _open_database(store: Store) -> Database:
    if not store.allow_network_share and (share := network_share_of(store.data_dir)):
        raise InputError(
            f"{store.data_dir}: is on a network share ({share}), where SQLite's locks and log are not safe. "
            "Use a local disk or, if no other machine ever mounts it, set store.allow_network_share"
        )
    return Database(store.data_dir)


def _report_losses(losses: Collection[str], services: Collection[GridService]) -> None:
    if losses:
        reason = "; ".join(losses)
        structlog.get_logger().error("stored data lost", cause=reason)
        for service in services:
            service.health.degrade("data folder", reason)


def _open_services(
    grids: dict[str, Grid],
    config: Config,
    database: Database,
    metrics: Metrics,
    transports: Sequence[TransportTraits],
    failed: dict[str, str],
) -> dict[str, GridService]:
    """Return the grids that can be served, and add the others to `failed`. Raise if there is none."""
    transport_names = [each.name for each in transports]
    grid_metrics = {name: GridMetrics(metrics, name, transport_names) for name in config.grids}
    services = {}
    for name, grid in grids.items():
        try:
            services[name] = GridService(name, grid, config, database, grid_metrics[name], transports)
        except Damaged:
            raise
        except InputError as error:
            failed[name] = str(error)
    if not services:
        raise_faults(list(failed.values()))
    for name, cause in failed.items():
        structlog.get_logger().error("grid not served", grid=name, cause=cause)
    return services


async def _maintain(
    services: Collection[GridService],
    database: Database,
    others: OtherStores,
    limits: Store,
    metrics: Metrics,
) -> None:
    """Keep the journal within its limits, take the snapshots that are due, and notice losses."""
    while True:
        known_losses = len(others.losses)
        await asyncio.to_thread(others.review)
        if len(others.losses) > known_losses:
            _report_losses(others.losses.values(), services)
        try:
            oldest_s = time.time() - _SECONDS_PER_DAY * limits.retention_days
            while await asyncio.to_thread(retention.trim, database, oldest_s, limits.max_mb * 2**20):
                pass
            for service in services:
                await service.store.snapshot_if_due()
            metrics.journal_bytes.set(await asyncio.to_thread(retention.used_bytes, database))
        except StoreError as error:
            structlog.get_logger().warning("store failed", cause=str(error))
        await asyncio.sleep(_MAINTENANCE_S)


async def _watchdog(services: Collection[GridService]) -> None:
    """Tell systemd that the daemon is ready, and then that it is alive.

    Readiness does not wait for a broker, because one that is down must not make systemd give up on us.
    """
    for service in services:
        await service.scheduler.has_worker.wait()
    systemd.notify("READY=1")
    while True:
        systemd.notify("WATCHDOG=1")
        await asyncio.sleep(_WATCHDOG_S)
        # A grid whose thread hangs takes no event, however lively the loop is.
        for service in services:
            await service.store.in_thread(lambda: None)


def log_compiling(progress: Compiling) -> None:
    """Log how far a worker has come with compiling, which holds up the first start."""
    structlog.get_logger().info("compiling", kernels_ready=progress.ready, kernels_at_most=progress.known)
