"""The daemon's life: start its parts, supervise them, and stop them in order."""

import asyncio
import os
import signal
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing
from typing import Any, NamedTuple

import structlog
from aiohttp import web

from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.store import Journal
from gridrisk_daemon.config.schema import Config, Http
from gridrisk_daemon.grids import equipped
from gridrisk_daemon.live.service import Service
from gridrisk_daemon.metrics import GridMetrics, Metrics
from gridrisk_daemon.transports.mqtt_link import MqttLink
from gridrisk_daemon.transports.web import application
from gridrisk_engine.errors import InputError

_FAREWELL_S = 2.0


class Daemon(NamedTuple):
    url: str
    services: dict[str, Service]


async def serve(
    config: Config, companion: Callable[[Daemon], Coroutine[Any, Any, None]] | None = None
) -> None:
    """Run until SIGTERM or SIGINT, or until `companion` returns. If any root task dies, all stop."""
    log, stop = structlog.get_logger(), asyncio.Event()
    for signum in signal.SIGTERM, signal.SIGINT:
        asyncio.get_running_loop().add_signal_handler(signum, stop.set)
    grids = {
        name: equipped(read_grid(source.file), config.data_of(name), config.advice)
        for name, source in config.grids.items()
    }

    async with AsyncExitStack() as stack:
        journal = stack.enter_context(closing(Journal(config.store.data_dir)))
        thread = stack.enter_context(ThreadPoolExecutor(1))
        metrics = Metrics()
        services = {
            name: Service(name, grid, config, journal, thread, GridMetrics(metrics, name))
            for name, grid in grids.items()
        }
        for service in services.values():
            stack.callback(service.what_if.close)
        broker, topics = config.mqtt.url, config.mqtt.topics
        links = [MqttLink(service, broker, topics, journal.id) for service in services.values() if broker]
        url = await stack.enter_async_context(_listening(application(services, metrics), config.http))
        log.info("listening", url=url, grids=list(services), data_dir=str(config.store.data_dir))

        speakers = [asyncio.create_task(link.run(), name="mqtt") for link in links]
        workers = [
            asyncio.create_task(s.follower.run(), name=f"follow {name}") for name, s in services.items()
        ]
        enders: list[asyncio.Task[Any]] = [asyncio.create_task(stop.wait(), name="signals")]
        if companion:
            enders.append(asyncio.create_task(companion(Daemon(url, services)), name="companion"))
        try:
            ended, _ = await asyncio.wait([*speakers, *workers, *enders], return_when=asyncio.FIRST_COMPLETED)
        finally:
            await _cancel([*workers, *enders])
            for service in services.values():
                service.follower.sign_off()
            if speakers:
                await asyncio.wait(speakers, timeout=_FAREWELL_S)
            await _cancel(speakers)
        for task in ended:
            task.result()
    log.info("stopped")


async def _cancel(tasks: Iterable[asyncio.Task[Any]]) -> None:
    await asyncio.gather(*[task for task in tasks if task.cancel()], return_exceptions=True)


@asynccontextmanager
async def _listening(app: web.Application, http: Http) -> AsyncIterator[str]:
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=_FAREWELL_S)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, http.host, http.port).start()
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise InputError(f"cannot listen on {http.host} port {http.port}: {cause}; try --port") from error
        host, port = runner.addresses[0][:2]
        yield f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
    finally:
        await runner.cleanup()
