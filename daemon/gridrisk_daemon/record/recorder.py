"""Making a grid's record from its publications. An incident runs from leaving `normal` until the return.

`run` is one task for each grid, which reads the bus as any transport does. So the record holds what was
published, and nothing is worked out for it. Each entry has a `kind`, the Unix time `time_s` at which the
daemon told or learned it, and `field_s`, the field's own time of the report behind it, if there is one.
"""

import asyncio
import time
from collections import deque
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from gridrisk_adapters.events.outbound import AdviceData, EventData, RiskData
from gridrisk_adapters.storage.incidents import IncidentPart
from gridrisk_daemon.publishing.bus import ResultBus
from gridrisk_daemon.record import news, parts
from gridrisk_daemon.record.news import Change, Figures, Told
from gridrisk_daemon.record.writer import RecordWriter
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.errors import InputError
from gridrisk_engine.results.common import Named

_TICK_S = 1.0
# A result is stale for a moment after every change. Only a longer spell leaves the operator without a level.
UNKNOWN_AFTER_S = 5.0
BETWEEN_FIGURES_S = 10.0
_MOST_SWITCHINGS_BEFORE = 3
_MOST_VERSIONS = 10_000

_Content = dict[str, Any]


class _FieldTimes(NamedTuple):
    """The field's Unix times of the newest report in a state, and of its newest switching."""

    version: int
    reported_s: float | None
    switched_s: float | None


class _HeldBack(NamedTuple):
    """The entry of a risk in which only figures have moved. A higher peak replaces it for a while."""

    content: _Content
    risk: RiskData


class IncidentRecorder:
    """The maker of one grid's entries. It goes on with an incident that was open at the last stop."""

    def __init__(self, writer: RecordWriter, bus: ResultBus, store: GridStore) -> None:
        self._writer = writer
        self._store = store
        self._started_s = time.time()
        self._resources = ExitStack()
        self._queue = self._resources.enter_context(bus.listen())
        self._field_times: deque[_FieldTimes] = deque(maxlen=_MOST_VERSIONS)
        self._number = 0
        self._part: IncidentPart | None = None
        """The part that is being written, or None while there is no incident."""
        self._ended: IncidentPart | None = None
        self._plans_incident_s: float | None = None
        """The last part of the last incident, and the incident in which a plan was last taken up."""
        self._risk: RiskData | None = None
        self._advice: AdviceData | None = None
        """These two are the last of their kinds that had an entry."""
        self._told: Told | None = None
        self._outages = store.applier.present.outages()
        self._switchings_before: deque[_Content] = deque(maxlen=_MOST_SWITCHINGS_BEFORE)
        self._held_back: _HeldBack | None = None
        self._release_s = 0.0
        self._stale: tuple[float, list[str]] | None = None
        """Since when the risk has been stale, and why it now is."""
        self._is_unknown = False
        try:
            self._resume()
        except InputError as error:
            writer.report(error)

    def notice_change(self) -> None:
        """Note the field's times of the present state, for the results that will follow."""
        applier = self._store.applier
        self._field_times.append(_FieldTimes(applier.version, applier.reported_s, applier.switched_s))

    def note(self, kind: str, field_s: float | None = None, **details: object) -> None:
        """Add something other than a result to the incident, if there is one."""
        self._catch_up()
        content = {"kind": kind, "time_s": time.time(), "field_s": field_s, **details}
        if kind == "taken up":
            self._plans_incident_s = self._part.incident_s if self._part else None
        # The level may be back to normal before the last steps of its plan.
        ended = self._ended
        if self._part or kind not in ("step", "progress"):
            self._add(content)
        elif ended and ended.incident_s == self._plans_incident_s and ended.entries < 2 * parts.MOST_ENTRIES:
            self._ended = replace(ended, entries=ended.entries + 1)
            self._writer.put(self._ended, self._next_number(), content)

    async def run(self) -> None:
        """Follow the publications until cancelled."""
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_TICK_S):
                    publication = await self._queue.get()
                self._take(publication.data)
            self._follow_time(time.time())

    async def flush(self) -> None:
        """Bring the file up to date, for a reader."""
        self._catch_up()
        self._release()
        await self._writer.flush()

    def close(self) -> None:
        """Record the stop, and write what is left."""
        self.note("stopped")
        self._resources.close()
        self._writer.close()

    def _resume(self) -> None:
        file = self._writer.file
        for part in file.parts(1):
            entries = file.entries(part.number)
            self._number = max((entry.number for entry in entries), default=part.number)
            if not part.is_last and entries:
                self._part = part
                self._plans_incident_s = part.incident_s
                self._told = Told.loaded(entries[-1].content["told"])
                self._outages = self._told.outages
                self._is_unknown = True
                self._add({"kind": "started", "time_s": self._started_s, "field_s": None})

    def _catch_up(self) -> None:
        while not self._queue.empty():
            self._take(self._queue.get_nowait().data)

    def _take(self, data: EventData) -> None:
        # What was recalled from before a restart has had its entry.
        if isinstance(data, RiskData) and (data.trace.as_of_s or 0) >= self._started_s:
            self._take_risk(data)
        elif isinstance(data, AdviceData) and self._part:
            self._take_advice(data)

    def _take_risk(self, risk: RiskData) -> None:
        time_s = time.time()
        self._stale = (self._stale[0] if self._stale else time_s, risk.reasons) if risk.stale else None
        is_known_again = self._is_unknown and not risk.stale
        self._is_unknown &= risk.stale
        # A stale result does not end an incident, and the file's own state does not begin one.
        if risk.stale and (risk.level == "normal" or not (self._part or risk.state_version)):
            return
        if self._part is None or self._told is None:
            self._take_while_normal(risk, time_s)
            return
        change, told = self._told.followed_by(risk)
        change = change or ("change" if is_known_again else None)
        if change is None:
            return
        content = self._entry_of(risk, time_s, change) | {"has_new_inputs": told.inputs != self._told.inputs}
        if change == "figures" and not is_known_again:
            self._hold_back(_HeldBack(content, risk))
        else:
            self._add(content, risk, told)
        if (told.level, told.outages) != (self._told.level, self._told.outages):
            self._advice = None
        self._told = told
        if risk.level == "normal":
            self._ended, self._part, self._told = self._part, None, None

    def _take_while_normal(self, risk: RiskData, time_s: float) -> None:
        if risk.level == "normal":
            if risk.outages != self._outages:
                self._switchings_before.append(self._entry_of(risk, time_s, "change"))
            return
        self._part = parts.new_part(self._next_number(), time_s, time_s)
        self._told = Told.of(risk, None)
        self._risk = None
        # The switching that has led to an incident may have left the level normal for a while.
        while self._switchings_before:
            content = self._switchings_before.popleft()
            if content["time_s"] > time_s - parts.QUIET_S:
                self._add(content)
        self._add(self._entry_of(risk, time_s, "escalation"), risk)

    def _take_advice(self, advice: AdviceData) -> None:
        if change := news.advice_change(advice, self._advice):
            self._advice = advice
            self._add(news.advice_entry(advice) | {"time_s": time.time(), "field_s": None, "change": change})

    def _entry_of(self, risk: RiskData, time_s: float, change: Change) -> _Content:
        version = risk.trace.state_version
        times = next((each for each in reversed(self._field_times) if each.version <= version), None)
        field_s = None
        # A rating that expires, or a limit's time that runs out, changes the level with no report at all.
        if times and not (self._risk and self._risk.trace.state_version == version):
            field_s = times.reported_s if risk.outages == self._outages else times.switched_s
        content = news.risk_entry(risk, self._outages, self._named)
        self._outages = risk.outages
        return content | {"time_s": time_s, "field_s": field_s, "change": change}

    def _named(self, name: str) -> Named:
        model = self._store.applier.model
        try:
            return Named(**model.grid.describe(model.names.find(name)))
        except InputError:
            # A new model of the network may lack it.
            return Named(element=name, label=name)

    def _hold_back(self, new: _HeldBack) -> None:
        """Let a rising peak be one entry, and not one for each point of loading."""
        if self._held_back and Figures.of(self._held_back.risk).exceeds(Figures.of(new.risk)):
            self._release()
        if self._held_back is None:
            self._release_s = time.time() + BETWEEN_FIGURES_S
        self._held_back = new

    def _release(self) -> None:
        if held_back := self._held_back:
            self._held_back = None
            self._add(*held_back)

    def _follow_time(self, now_s: float) -> None:
        if self._held_back and now_s > self._release_s:
            self._release()
        if self._stale and not self._is_unknown and now_s > self._stale[0] + UNKNOWN_AFTER_S:
            self._is_unknown = True
            since_s, reasons = self._stale
            time_s = max(since_s, self._part.last_s if self._part else 0)
            self._add({"kind": "unknown", "time_s": time_s, "field_s": None, "reasons": reasons})

    def _add(self, content: _Content, risk: RiskData | None = None, told: Told | None = None) -> None:
        """Write an entry. That of a risk comes with the risk, and with what it tells if that is new."""
        self._release()
        part = self._part
        if part is None or self._told is None:
            return
        time_s = content["time_s"]
        number = self._next_number()
        is_escalation = content.get("change") == "escalation"
        is_last = risk is not None and risk.level == "normal"
        self._risk = risk or self._risk
        is_complete = parts.is_complete(part, time_s, self._told.level, is_escalation=is_escalation)
        if is_complete and self._risk and not is_last:
            part = parts.with_risk(parts.new_part(number, part.incident_s, time_s), self._risk)
        self._part = replace(
            parts.with_risk(part, risk) if risk else part,
            last_s=max(time_s, part.last_s),
            escalated_s=time_s if is_escalation else part.escalated_s,
            entries=part.entries + 1,
            is_last=is_last,
        )
        self._writer.put(self._part, number, content | {"told": told or self._told})

    def _next_number(self) -> int:
        """Return a number that no earlier entry has, even if the file could not be read at the start."""
        self._number = max(self._number + 1, round(1000 * time.time()))
        return self._number
