"""20,000 tags of ACTIVSg2000 every 2 s, each with its own time, for ten minutes, while breakers open.

By OPC UA they come from a server that takes 100 nodes a call, 1,000 a subscription and 10 subscriptions a
session. By MQTT, Kafka and HTTP each scan is one message. It fails if the journal lacks a measurement.
MINUTES in the environment shortens it, and ONLY=opcua chooses one route.
"""

import asyncio
import itertools
import logging
import os
import queue
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, closing
from pathlib import Path

import numpy as np
from pydantic_core import from_json

from common import minutes, show
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from limited_server import LimitedServer
from servers import free_port, until
from texas_feed import TAGS, TEXAS, measured, points, served
from wires import WIRES

SCAN_S = 2.0
OPC_SLICES = 20
POSITIONS = 2 * len(TEXAS.grid.branches.ids) + len(TEXAS.grid.units.ids)
"""The first tags are those of breakers."""
LINES = 6
SCANS_TO_DRAIN = 15
BETWEEN_SWITCHINGS_S = 2.0, 4.0


def lines_to_open():
    """Rows of loaded lines that have a parallel circuit, so that none cuts anything off."""
    branches = TEXAS.grid.branches
    ends = list(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True))
    flows_mw = [value for _, quantity, value in points() if quantity == "flow_mw"]
    rows = [row for row in range(1, len(ends)) if ends[row] == ends[row - 1] and abs(flows_mw[row]) > 100]
    return np.random.default_rng(0).choice(rows, LINES, replace=False).tolist()


class Field:
    """The grid, and all the readings that it has given."""

    def __init__(self, send):
        self._send = send
        self._random = np.random.default_rng(1)
        self._out = self._out_before = ()
        self._switched_s = 0.0
        self.measurements = 0

    async def scan(self, slices):
        """Send each tag once a scan, with a time of its own from the span since the last message."""
        groups = np.array_split(self._random.permutation(TAGS), slices)
        period_s = SCAN_S / slices
        started_s = time.time()
        for number, tags in enumerate(itertools.cycle(groups), 1):
            await asyncio.sleep(started_s + number * period_s - time.time())
            times_s = started_s + period_s * (number - self._random.random(tags.size))
            values = measured(self._out, self._random)[tags]
            if (is_before := times_s < self._switched_s).any():
                before = measured(self._out_before, self._random)[tags]
                # A breaker that has reported its move does not report its earlier position after that.
                has_moved = np.isin(tags, self._breakers)
                values = np.where(is_before & ~has_moved, before, values)
                times_s = np.where(is_before & has_moved, time.time(), times_s)
            self._give(tags.tolist(), values.tolist(), times_s.round(6).tolist())

    def switch(self, row, is_closed):
        self._out_before, self._out = self._out, () if is_closed else (row,)
        self._switched_s = time.time()
        self._breakers = [row, row + len(TEXAS.grid.branches.ids)]
        self._give(self._breakers, [float(is_closed)] * 2, [self._switched_s, self._switched_s + 1e-6])

    def _give(self, tags, values, times_s):
        self.measurements += sum(tag >= POSITIONS for tag in tags)
        self._send(tags, values, times_s)


async def openings(field, client, seconds):
    """Return the seconds from each opening to the first current risk that has it."""
    random = np.random.default_rng(2)
    end_s = time.monotonic() + seconds
    waits_s = []
    for row in itertools.cycle(lines_to_open()):
        if time.monotonic() > end_s:
            break
        await asyncio.sleep(random.uniform(*BETWEEN_SWITCHINGS_S))
        client.inbox, client.seen = queue.Queue(), []
        started_s = time.perf_counter()
        field.switch(row, is_closed=False)
        await asyncio.to_thread(client.receive, "risk", outages=[f"branch:{row + 1}"], stale=False)
        waits_s.append(time.perf_counter() - started_s)
        await asyncio.sleep(random.uniform(*BETWEEN_SWITCHINGS_S))
        field.switch(row, is_closed=True)
    return waits_s


class Journalled:
    """A count of the journal's measurements, which keeps ahead of retention."""

    def __init__(self, daemon):
        self._folder = daemon.data
        self._version = 0
        self._count = 0

    def count(self):
        with closing(Database(self._folder, read_only=True)) as database:
            for entry in Journal(database, "rts96").events(self._version):
                assert entry.state_version == self._version + 1
                self._version = entry.state_version
                data = from_json(entry.event)["data"]
                self._count += sum(len(values) for name, values in data.items() if name != "in_service")
        return self._count

    async def follow(self):
        while True:
            await asyncio.sleep(10)
            await asyncio.to_thread(self.count)


async def measure(route, seconds):
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if route == "opcua":
            first = {f"T{tag}": value for tag, (_, _, value) in enumerate(points())}
            server = await stack.enter_async_context(LimitedServer(free_port(), first, 100, 1000, 10))
            starting = served("ns=2;s=", OPCUA__URL=server.url)
        else:
            wire = stack.enter_context(closing(WIRES[route](folder)))
            starting = served(**wire.settings)
        daemon = await asyncio.to_thread(starting.__enter__)
        stack.push_async_callback(asyncio.to_thread, starting.__exit__, None, None, None)
        await asyncio.to_thread(until, lambda: daemon.request("/readyz")[0] == 200)
        if route == "opcua":

            def send(tags, values, times_s):
                for tag, value, time_s in zip(tags, values, times_s, strict=True):
                    server.set(f"T{tag}", value, time_s)
        else:
            sender = wire.connect(daemon, listen=False)
            # Over HTTP a breaker has a connection of its own. A broker has one stream for all.
            pool = stack.enter_context(ThreadPoolExecutor(2 if route == "http" else 1))

            def send(tags, values, times_s):
                lines = (f"T{t},{v},{s}" for t, v, s in zip(tags, values, times_s, strict=True))
                pool.submit(sender.send, "\n".join(lines).encode())

        field = Field(send)
        field.measurements = TAGS - POSITIONS if route == "opcua" else 0
        journalled = Journalled(daemon)
        client = WIRES["http"](folder).connect(daemon)
        cpu_s = daemon.metric("process_cpu_seconds_total")
        tasks = [asyncio.create_task(field.scan(OPC_SLICES if route == "opcua" else 1))]
        tasks.append(asyncio.create_task(journalled.follow()))
        await asyncio.to_thread(client.receive, "risk", outages=[], stale=False)
        waits_s = await openings(field, client, seconds)
        for task in tasks:
            task.cancel()
        cores = (daemon.metric("process_cpu_seconds_total") - cpu_s) / seconds
        for _ in range(SCANS_TO_DRAIN):
            await asyncio.sleep(SCAN_S)
            if not (missing := field.measurements - journalled.count()):
                break
        median, p99, most = 1000 * np.percentile(waits_s, [50, 99, 100])
        show(
            route,
            f"{field.measurements:,} measurements, {missing:,} missing; {len(waits_s)} openings: "
            f"median {median:.0f} ms, p99 {p99:.0f} ms, most {most:.0f} ms; "
            f"the daemon's own process took {cores:.2f} of a core",
        )
        assert not missing


def run():
    for library in "asyncua", "aiokafka":
        logging.getLogger(library).setLevel(logging.CRITICAL)
    for row in lines_to_open():
        measured((row,), np.random.default_rng())
    for route in os.environ.get("ONLY", "opcua mqtt kafka http").split():
        asyncio.run(measure(route, 60 * minutes(10)))
