"""Keeping the live worker on a grid's newest state.

`run` is one task for each grid. It asks the worker for one short slice at a time, while the intake goes on
changing the state, and looks at the state between slices. States that come in between are skipped.
An outage does not wait for the end of a slice: `notice_change` interrupts the worker. A lesser change, which
leaves the results current, waits until the worker has finished the risk that it is working on.
"""

from __future__ import annotations

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeAlias

import structlog

from gridrisk_daemon.clock import now_s
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_daemon.publishing.health import GridHealth
from gridrisk_daemon.publishing.publisher import Publisher
from gridrisk_daemon.scheduling.loading_recorder import LoadingRecorder
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.worker.client import Worker
from gridrisk_daemon.worker.replies import AdviceFailure
from gridrisk_daemon.worker.turns import FIRST_RISKS_SHARE, RISKS_SHARE
from gridrisk_engine.errors import InputError
from gridrisk_engine.results.assessment import Assessment
from gridrisk_shared.child_process import RequestFailed, WorkerLost
from gridrisk_shared.config.feed import Feed
from gridrisk_shared.wording import last_line

if TYPE_CHECKING:
    from gridrisk_daemon.worker.live_assessor import LiveAssessor

LiveWorker: TypeAlias = "Worker[LiveAssessor]"

_RESTART_PAUSE_S = 0.5
_PING_AFTER_S = 1.0
# The flows that are measured after a switching often outdate its first risks. So many of those do not wait.
_RESTARTS_AFTER_SWITCHING = 4
# An outage waits for the worker's reply, so the longest so far is logged once it is longer than this.
_NOTABLE_REPLY_S = 0.5


class AssessmentScheduler:
    """The task that gives the live worker its states, publishes its results, and replaces it if it fails."""

    def __init__(
        self,
        name: str,
        store: GridStore,
        publisher: Publisher,
        health: GridHealth,
        new_worker: Callable[[], LiveWorker],
        metrics: GridMetrics,
        feed: Feed,
        recorder: LoadingRecorder,
    ) -> None:
        self._store = store
        self._publisher = publisher
        self._health = health
        self._new_worker = new_worker
        self._metrics = metrics
        self._feed = feed
        self._recorder = recorder
        self._log = structlog.get_logger().bind(grid=name)
        self._changed = asyncio.Event()
        self._worker: LiveWorker | None = None
        self._assessed: AssessedSnapshot | None = None
        """The state that the worker has."""
        self._assessed_at_s = -math.inf
        self._next_restart_s = -math.inf
        """Until then, new measurements do not take a busy worker off its state."""
        self._next_refinement_s = math.inf
        """Until then, a lesser change does not."""
        self._prompt_restarts = 0
        """After a switching, so many of the next states do not wait for `_next_restart_s`."""
        self._is_checking_advice = False
        self._in_use: dict[int, AssessedSnapshot] = {}
        """By serial number, the states that the worker may yet have advice for."""
        self._outdated_since_s: float | None = None
        self._longest_reply_s = _NOTABLE_REPLY_S
        self._advice_failures: tuple[AdviceFailure, ...] = ()
        self.has_worker = asyncio.Event()

    def notice_change(self) -> None:
        """Wake the scheduler after a change of state or role, and interrupt the worker after switching."""
        if self._assessed and not self._assessed.is_current(self._store.applier):
            if self._outdated_since_s is None:
                self._outdated_since_s = now_s()
            if self._worker and self._has_topology_changed():
                self._worker.interrupt()
        self._changed.set()

    async def run(self) -> None:
        """Keep a worker running until cancelled."""
        while True:
            worker = self._new_worker()
            self._worker = worker
            try:
                await worker.wait_until_ready()
                self._log.info("worker ready", pid=worker.pid)
                self.has_worker.set()
                await self._drive(worker)
            except (WorkerLost, RequestFailed) as error:
                self._metrics.worker_restarts.inc()
                self._report_failure(error)
            finally:
                worker.stop()
                self._worker = None
                self._assessed = None
                self._in_use.clear()
            await asyncio.sleep(_RESTART_PAUSE_S)

    async def _drive(self, worker: LiveWorker) -> None:
        is_busy = False
        while True:
            self._changed.clear()
            if self._health.role != "serving":
                self._assessed = None
                await self._idle(worker)
            elif self._needs_new_state(is_busy):
                is_busy = await self._start_on_newest_state(worker)
            elif is_busy and self._assessed:
                is_busy = await self._advance(worker, self._assessed, is_new=False)
            else:
                await self._idle(worker)

    def _needs_new_state(self, is_busy: bool) -> bool:
        applier = self._store.applier
        if self._assessed is None or self._has_topology_changed():
            return True
        if not self._assessed.is_current(applier):
            return not is_busy or now_s() > self._next_restart_s
        # It may have seemed outdated until the worker sent its flows.
        self._outdated_since_s = None
        is_old = now_s() > self._assessed_at_s + self._feed.refresh_s
        if not self._assessed.is_within_band(applier):
            is_due = now_s() > self._next_refinement_s and not self._is_checking_advice
            return not is_busy or is_due or is_old
        # A drift within the dead band is assessed too, but only now and then.
        return is_old and not self._assessed.is_exact(applier)

    def _has_topology_changed(self) -> bool:
        return self._assessed is not None and self._assessed.version < self._store.applier.topology_version

    async def _start_on_newest_state(self, worker: LiveWorker) -> bool:
        """Get a first risk for the newest state, and return whether there is more to do."""
        if self._has_topology_changed():
            self._prompt_restarts = _RESTARTS_AFTER_SWITCHING
        assessed = AssessedSnapshot(self._store.applier, self._feed, self._publisher.held_branches)
        self._assessed = assessed
        self._assessed_at_s = now_s()
        self._next_refinement_s = math.inf
        outdated_since_s = self._outdated_since_s
        self._outdated_since_s = None
        is_busy = await self._advance(worker, assessed, is_new=True)
        first_risk_s = now_s() - self._assessed_at_s
        self._next_restart_s = self._assessed_at_s + first_risk_s / FIRST_RISKS_SHARE
        if self._prompt_restarts:
            self._prompt_restarts -= 1
            self._next_restart_s = -math.inf
        if outdated_since_s is not None:
            self._metrics.first_risk_seconds.observe(now_s() - outdated_since_s)
        return is_busy

    async def _advance(self, worker: LiveWorker, assessed: AssessedSnapshot, *, is_new: bool) -> bool:
        """Run one slice, publish its result if it has one, and return whether there is more to do."""
        applier = self._store.applier
        current = frozenset(serial for serial, each in self._in_use.items() if each.is_current(applier))
        scenario = assessed.scenario if is_new else None
        asked_s = now_s()
        try:
            progress = await worker.ask(lambda assessor: assessor.advance(scenario, assessed.serial, current))
        except (RequestFailed, InputError) as error:
            self._report_failure(error)
            return False
        if (reply_s := now_s() - asked_s) > self._longest_reply_s:
            self._longest_reply_s = reply_s
            self._log.info(
                "slowest reply of the worker so far", seconds=round(reply_s, 3), is_new_state=is_new
            )
        self._metrics.transitions.inc(progress.transitions)
        self._metrics.prepared.inc(progress.prepared)
        for cause in progress.store_failures:
            self._log.warning("store failed", cause=cause)
        self._follow_advice_failures(progress.advice_failures)
        if progress.flows:
            assessed.set_flows(progress.flows)
            self._recorder.watch(assessed, progress.flows)
        known = self._in_use | {assessed.serial: assessed}
        if update := progress.update:
            state = assessed if update.serial is None else known[update.serial]
            self._publisher.publish(update.result, state, final=update.final)
            if update.final and isinstance(update.result, Assessment):
                self._next_refinement_s = self._assessed_at_s + (now_s() - self._assessed_at_s) / RISKS_SHARE
        self._in_use = {serial: known[serial] for serial in progress.serials_in_use}
        self._is_checking_advice = progress.is_checking_advice
        return not progress.finished

    async def _idle(self, worker: LiveWorker) -> None:
        """Wait for a change. Without one, ping, so that a dead worker is found before an outage comes."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PING_AFTER_S):
                await self._changed.wait()
                return
        await worker.ask(lambda assessor: assessor.ping())

    def _follow_advice_failures(self, failures: tuple[AdviceFailure, ...]) -> None:
        """Log each new failure of a stage, and keep the results degraded while there is any."""
        for failure in failures:
            if failure not in self._advice_failures:
                self._log.error("advice failed", cause=failure.warning, traceback=failure.traceback)
        self._advice_failures = failures
        if failures:
            self._health.degrade("advice", failures[0].warning)
        else:
            self._health.recover("advice")

    def _report_failure(self, error: Exception) -> None:
        self._recorder.forget_loadings()
        self._log.error("worker failed", cause=str(error))
        self._health.degrade("worker", last_line(str(error)))
