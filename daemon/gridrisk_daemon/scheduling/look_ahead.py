"""Keeping the hours ahead worked out, from the present state.

`run` is one task for each grid. It asks the what-if worker, of low priority, for one step at a time: first
those that have no result, and then the oldest of those that are outdated. So however often the grid is
switched, every step has its turn.
"""

import asyncio
import math
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import structlog

from gridrisk_adapters.common.shares import off_the_loop
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.publishing.ahead import AheadReporter
from gridrisk_daemon.publishing.health import GridHealth
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.state.coming_steps import ComingStep, Timetable, coming, steps_of
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.ahead.results import Step
from gridrisk_engine.ahead.verdicts import ahead_result
from gridrisk_engine.errors import GridriskError, InputError
from gridrisk_engine.network.schedule import HOUR_S, time_text
from gridrisk_shared.config.schema import GridSource
from gridrisk_shared.wording import last_line

if TYPE_CHECKING:
    from gridrisk_daemon.worker.queries import QueryHandler

RENEW_AFTER_S = 900.0
_POLL_S = 1.0
# A what-if question waits so long for a step, beside that step's longest solve.
_TURN_S = 0.25
# The window of time moves on in such steps, so that the work of finding the steps is seldom done.
_WINDOW_S = 60.0


class _Done(NamedTuple):
    """A step's result, or why it has none, and the topology that it was worked out in."""

    result: Step | str
    topology_version: int
    at_s: float


class LookAhead:
    """The task that works out one grid's coming steps. It does nothing without a schedule or an outage."""

    def __init__(
        self,
        name: str,
        source: GridSource,
        store: GridStore,
        health: GridHealth,
        queue: "QueryQueue[QueryHandler]",
        reporter: AheadReporter,
    ) -> None:
        self._source = source
        self._store = store
        self._health = health
        self._queue = queue
        self._reporter = reporter
        self._log = structlog.get_logger().bind(grid=name)
        self._paths = [*source.schedule, *filter(None, (source.planned, source.schedule_names))]
        self._files = Timetable()
        self._file_fault: str | None = None
        self._files_read_as: object = None
        self._timetable = Timetable()
        self._timetable_of: tuple[object, ...] = (None,) * 3
        self._steps: dict[ComingStep, _Done | None] = {}
        self._has_had_input = False
        self._noticed: tuple[str, int] | None = None

    def notice_change(self) -> None:
        """Mark the result stale at once after switching, or when the daemon stops."""
        noticed = self._health.role, self._store.applier.topology_version
        if noticed != self._noticed:
            self._noticed = noticed
            self._report()

    async def run(self) -> None:
        """Look ahead until cancelled."""
        while True:
            step = None
            if self._health.role == "serving" and self._health.has_result:
                await self._read_files_if_changed()
                self._follow_timetable()
                step = self._next_step()
            self._report()
            if step:
                await self._work_out(step)
                self._hand_over()
            else:
                await asyncio.sleep(_POLL_S)

    async def _read_files_if_changed(self) -> None:
        """They are read again each hour too, since only the coming part of a schedule is kept."""
        if not self._paths:
            return
        model = self._store.applier.model
        hour = math.floor(time.time() / HOUR_S)
        read_as = await off_the_loop(_stamps, self._paths), model.serial, hour
        if read_as == self._files_read_as:
            return
        self._files_read_as = read_as
        from_s, to_s = time.time(), HOUR_S * (hour + 1 + self._source.ahead_h)
        try:
            self._files = await self._queue.ask_however_busy(
                lambda handler: handler.read_timetable(self._source, model.grid, from_s, to_s)
            )
            self._file_fault = None
        except GridriskError as error:
            self._log.error("schedule refused", cause=str(error))
            self._file_fault = str(error) if isinstance(error, InputError) else last_line(str(error))
            self._has_had_input = True
            self._hand_over()

    def _follow_timetable(self) -> None:
        applier = self._store.applier
        report, minute = applier.schedules.report, math.floor(time.time() / _WINDOW_S)
        files, earlier, earlier_minute = self._timetable_of
        if files is self._files and earlier is report and earlier_minute == minute:
            return
        self._timetable_of = self._files, report, minute
        before = self._timetable
        until_s = time.time() + HOUR_S * self._source.ahead_h
        self._timetable = table = coming(self._files, report, time.time(), until_s)
        shift_s = HOUR_S * applier.inputs.settings.ahead.shift_h
        steps = steps_of(table.schedule, table.planned, shift_s) if table.schedule else []
        self._has_had_input |= bool(steps or table.warnings or self._paths)
        is_same = steps == list(self._steps) and table[1:] == before[1:] and files is self._files
        self._steps = {step: self._steps.get(step) for step in steps}
        if not is_same:
            self._hand_over()

    def _next_step(self) -> ComingStep | None:
        version = self._store.applier.topology_version
        due = {
            step: done.at_s if done else -math.inf
            for step, done in self._steps.items()
            if not done or done.topology_version < version or now_s() > done.at_s + RENEW_AFTER_S
        }
        return min(due, key=due.__getitem__, default=None)

    async def _work_out(self, step: ComingStep) -> None:
        applier = self._store.applier
        scenario, version = applier.scenario(time.time()), applier.topology_version
        dispatch, zone = applier.inputs.preparation.dispatch, self._source.schedule_zone
        ask = self._queue.ask_however_busy
        result: Step | str | None = None
        try:
            await ask(lambda handler: handler.begin_step(scenario, step, dispatch, zone))
            while result is None:
                result = await ask(lambda handler: handler.continue_step(_TURN_S), _TURN_S)
        except GridriskError as error:
            self._log.error("step ahead failed", cause=str(error))
            result = f"the step at {time_text(step.time_s, zone)} failed: {last_line(str(error))}"
        self._steps[step] = _Done(result, version, now_s())

    def _hand_over(self) -> None:
        if not self._has_had_input:
            return
        applier = self._store.applier
        results = [done.result for done in self._steps.values() if done]
        steps = [each for each in results if isinstance(each, Step)]
        warnings = list(self._timetable.warnings)
        first_s = min((step.time_s for step in self._steps), default=-math.inf)
        planned = []
        for outage in self._timetable.planned:
            try:
                applier.model.names.outages(outage.elements)
                # Only what is left of an outage is judged.
                planned.append(replace(outage, from_s=min(max(outage.from_s, first_s), outage.to_s)))
            except InputError as error:
                warnings.append(f"the planned outage {outage.name} is not judged: {error}")
        grid = replace(applier.model.grid, warnings=tuple(warnings))
        result = ahead_result(grid, applier.inputs.settings, planned, steps, self._source.schedule_zone)
        self._reporter.follow(result, len(self._steps) - len(results))

    def _report(self) -> None:
        if not self._has_had_input:
            return
        done = [each for each in self._steps.values() if each]
        reasons = [each.reason for each in self._health.degradations() if each.makes_stale]
        if any(each.topology_version < self._store.applier.topology_version for each in done):
            reasons.append("the topology has changed")
        reasons += [each.result for each in done if isinstance(each.result, str)][:1]
        self._reporter.report([*reasons, *filter(None, [self._file_fault])])


def _stamps(paths: list[Path]) -> list[tuple[int, int] | None]:
    """Return each file's time and size."""

    def stamp(path: Path) -> tuple[int, int] | None:
        with suppress(OSError):
            status = path.stat()
            return status.st_mtime_ns, status.st_size
        return None

    return list(map(stamp, paths))
