"""The parts that serve one grid, wired together.

Several tasks run side by side for each grid, and `GridService.run` lists them. Each waits for something
different, and one that fails is restarted alone.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

import structlog

from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.incidents import IncidentFile, Retention
from gridrisk_adapters.storage.journal import Journal
from gridrisk_adapters.storage.loading_history import LoadingHistoryFile
from gridrisk_adapters.storage.results import Results
from gridrisk_daemon.ingest.intake import Intake
from gridrisk_daemon.ingest.throttle import Throttle
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_daemon.publishing.ahead import AheadReporter
from gridrisk_daemon.publishing.bus import ResultBus
from gridrisk_daemon.publishing.health import GridHealth
from gridrisk_daemon.publishing.outbox import Outbox
from gridrisk_daemon.publishing.publisher import Publisher
from gridrisk_daemon.record.recorder import IncidentRecorder
from gridrisk_daemon.record.writer import RecordWriter
from gridrisk_daemon.scheduling.ac_checker import AcChecker
from gridrisk_daemon.scheduling.loading_recorder import LoadingRecorder
from gridrisk_daemon.scheduling.look_ahead import LookAhead
from gridrisk_daemon.scheduling.scheduler import AssessmentScheduler, LiveWorker
from gridrisk_daemon.scheduling.what_if import WhatIf
from gridrisk_daemon.state.models import Inputs, Lifetimes
from gridrisk_daemon.state.store import GridStore, SharedLog
from gridrisk_daemon.taken_up.checker import RestChecker
from gridrisk_daemon.taken_up.follower import PlanFollower
from gridrisk_daemon.worker.client import Worker
from gridrisk_daemon.worker.handlers import live_assessor
from gridrisk_engine.network.elements import Grid
from gridrisk_shared.config.schema import Config

_MOST_BYTES_BETWEEN_SNAPSHOTS = 2 * 2**20
# A grid's share of the journal holds at least this many snapshots, so retention can trim it in small steps.
_LEAST_SNAPSHOTS_KEPT = 20
_RESTART_PAUSE_S = 1.0


class TransportTraits(NamedTuple):
    """All that the layers below the transports know about one of them."""

    name: str
    """Its name in the journal, the outbox, metric labels and rejections."""
    has_outbox: bool = False
    """Whether final results and rejections wait on disk until it has delivered them."""
    shared_log: SharedLog | None = None
    """The log that it reads, if daemons share one. A grid then waits for it to set the role `serving`."""


class GridService:
    """One served grid. Transports give events to `intake`, and take publications from `bus`."""

    def __init__(
        self,
        name: str,
        grid: Grid,
        config: Config,
        database: Database,
        metrics: GridMetrics,
        transports: Sequence[TransportTraits],
    ) -> None:
        self.name = name
        self.metrics = metrics
        self.horizon_min = config.time.levels * config.time.interval_min

        settings = config.settings_of(name)
        feed = config.feed_of(name)
        inputs = Inputs(grid, config.for_grid(name, config.network), settings, Lifetimes.of(feed))
        shared_log = next((each.shared_log for each in transports if each.shared_log), None)
        self.store = GridStore(inputs, Journal(database, name), _snapshot_every_bytes(config), shared_log)
        self.store.on_change = self._notice_change

        with_outbox = [each.name for each in transports if each.has_outbox]
        self.outbox = Outbox(Results(database, name), with_outbox, self.store, metrics)
        self.bus = ResultBus(name, self.outbox.last_number)
        self.health = GridHealth(self.store, feed)
        self.publisher = Publisher(name, self.store, self.health, self.bus, self.outbox, metrics, feed)
        self.health.on_change = self.publisher.review
        retention = Retention(86400 * config.store.incident_days, 2**20 * config.store.incident_mb)
        self.incidents = IncidentFile(database.path.parent, name)
        self._record_writer = RecordWriter(self.incidents, retention, self.store, self.health)
        self.record = IncidentRecorder(self._record_writer, self.bus, self.store)
        self.plan = PlanFollower(self.store, self.publisher, self.record, self._record_writer)
        self.publisher.amended = self.plan.amended
        self.publisher.recall(self.outbox.stored_latest())

        def new_worker() -> LiveWorker:
            setup = partial(live_assessor, settings, database.path.parent, name, config.strategies.ahead)
            return Worker(setup, config.workers.patience_s)

        self.throttle = Throttle(feed.max_events_per_s)
        self.intake = Intake(
            name, self.store, self.publisher, self.health, self.bus.history, metrics, self.throttle
        )
        self._recorder = LoadingRecorder(name, self.store, LoadingHistoryFile(database.path.parent), feed)
        self.scheduler = AssessmentScheduler(
            name, self.store, self.publisher, self.health, new_worker, metrics, feed, self._recorder
        )
        self.what_if = WhatIf(
            self.store, config.model_copy(update={"alarm": settings.alarm}), self.publisher.held_branches
        )
        self._look_ahead = LookAhead(
            name,
            config.grids[name],
            self.store,
            self.health,
            self.what_if.searches,
            AheadReporter(self.bus, metrics),
        )
        self._ac_checker = AcChecker(name, self.store, self.publisher, self.what_if.short_queries)
        self._rest_checker = RestChecker(
            self.store, self.plan, self.what_if.short_queries, feed, self.publisher.held_branches
        )

    async def run(self) -> None:
        """Run the grid's tasks until cancelled."""
        async with asyncio.TaskGroup() as group:
            for part in (
                self.intake,
                self.scheduler,
                self.publisher,
                self.outbox,
                self._ac_checker,
                self._look_ahead,
                self._recorder,
                self.record,
                self._record_writer,
                self.plan,
                self._rest_checker,
            ):
                group.create_task(self._supervise(part.run))

    def set_connected(self, transport: str, is_connected: bool) -> None:
        """Record whether a transport is connected. Results are degraded while one is not."""
        self.metrics.set_connected(transport, is_connected)
        if is_connected:
            self.health.recover(transport)
        else:
            self.health.degrade(transport, f"{transport} is not connected")

    def close(self) -> None:
        """End the grid's thread and its workers of low priority, after `run` has been cancelled."""
        self.what_if.close()
        self.store.close()
        self._recorder.close()
        self.plan.close()
        self.record.close()

    def _notice_change(self) -> None:
        self._recorder.notice_change(self.health.role == "serving", self.plan.advised)
        self.record.notice_change()
        self.scheduler.notice_change()
        self._look_ahead.notice_change()
        self.plan.notice_change()
        self.publisher.review()

    async def _supervise(self, run: Callable[[], Awaitable[None]]) -> None:
        """Restart a task that fails, because a fault that one grid's data brings out must spare the rest."""
        while True:
            try:
                await run()
            except Exception as error:
                structlog.get_logger().exception("grid failed", grid=self.name)
                self.health.degrade("worker", f"an internal fault ({type(error).__name__}); see the log")
                await asyncio.sleep(_RESTART_PAUSE_S)


def _snapshot_every_bytes(config: Config) -> float:
    share_bytes = config.store.max_mb * 2**20 / len(config.grids)
    return min(share_bytes / _LEAST_SNAPSHOTS_KEPT, _MOST_BYTES_BETWEEN_SNAPSHOTS)
