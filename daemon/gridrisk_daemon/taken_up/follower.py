"""Following the plan that an operator has taken up, and adding it to a grid's results.

The routes, the checker and each change of state call the follower on the event loop. `run` is one task for
each grid, which stores the progress on the grid's thread and ends a plan that has been forgotten.
"""

import asyncio
import json
import math
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from gridrisk_adapters.events.outbound import AdviceData, PlanProgress, ResultData, RiskData, to_json
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.publishing.publisher import Publisher
from gridrisk_daemon.record.news import shortened
from gridrisk_daemon.record.recorder import IncidentRecorder
from gridrisk_daemon.record.writer import RecordWriter
from gridrisk_daemon.state.plan_outlook import NOISE, PlanOutlook, rest_of
from gridrisk_daemon.state.plan_steps import StepReader, plan_key, switched_by
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.taken_up.progress import Memory, TakenUp, loaded
from gridrisk_engine.errors import GridriskError, InputError
from gridrisk_engine.plans.requests import ActionRequest, PlanRequest, plan_request
from gridrisk_engine.results.advice import with_plans
from gridrisk_engine.results.plans import Plan, PlanAction

_TICK_S = 0.25
_RETRY_S = 10.0
# Under noise, the plan that an operator chooses may have been replaced a moment before.
_ON_OFFER_S = 10.0
COMPLETE_SHOWN_S = 60.0
FORGOTTEN_AFTER_S = 30 * 60
"""A plan ends if no step has moved for this long, and the level is normal or the plan no longer holds."""
_MOST_PLANS = 5
_MOST_REMEMBERED = 50


class NotOnOffer(GridriskError):
    """The plan is not among those that were published for the present state."""


class PlanFollower:
    """The owner of the plan that has been taken up on one grid, if there is one."""

    def __init__(
        self, store: GridStore, publisher: Publisher, record: IncidentRecorder, writer: RecordWriter
    ) -> None:
        self._store = store
        self._publisher = publisher
        self._record = record
        self._writer = writer
        self._advice: AdviceData | None = None
        self._replaced: deque[tuple[float, AdviceData]] = deque(maxlen=_MOST_REMEMBERED)
        """The latest advice, and earlier ones with the times at which their plans were replaced."""
        self._is_normal = False
        self._outlook: PlanOutlook | None = None
        """That of the steps that are left, while it is current."""
        self._has_other_switching = True
        """Whether anything but its own steps may have been switched since the last check."""
        self._outages = set(store.applier.present.outages())
        self._topology_version = store.applier.topology_version
        self._read_version = -1
        self._read_s = -math.inf
        self._is_unsaved = False
        self._saving = asyncio.Lock()
        self._retry_s = -math.inf
        self._memory = Memory()
        try:
            self._memory = loaded(writer.file.taken_up(), writer.file.path)
        except InputError as error:
            writer.report(error)
        self._keep_advised()

    @property
    def taken_up(self) -> TakenUp | None:
        """The plan that has been taken up."""
        return self._memory.taken_up

    @property
    def is_checked(self) -> bool:
        """Whether the steps that are left have been checked in a state that is still current."""
        return self._outlook is not None

    @property
    def advised(self) -> set[str]:
        """The names of all that counts as a plan's step, and not as an outage, if it is out of service."""
        taken_up = self.taken_up
        actions = taken_up.plan.actions if taken_up and taken_up.actions_left else ()
        return {*self._memory.advised, *switched_by(each for each in actions if each.kind != "close")}

    async def take_up(self, request: PlanRequest, client: str | None) -> PlanProgress:
        """Follow a plan that is on offer, in place of any other. It is on disk when this returns."""
        taken_up = self.taken_up
        if not (taken_up and taken_up.actions_left and _is_same(request, taken_up.actions_left)):
            plan = shortened(self._on_offer(request))
            steps = self._reader().begun(plan.actions)
            self._end("Another plan has been taken up.")
            self._memory.taken_up = taken_up = TakenUp(
                plan, time.time(), steps, [None] * len(steps), time.time()
            )
            self._has_other_switching = False
            self._record.note("taken up", plan=plan, client=client)
            self._changed()
        await self._save()
        return taken_up.published(is_checked=self.is_checked, is_normal=self._is_normal)

    async def put_down(self, client: str | None) -> None:
        """Stop following the plan, if there is one."""
        if self.taken_up:
            self._end("The plan has been put down.", client)
            self._changed()
            await self._save()

    def notice_change(self) -> None:
        """Tick steps off after a change of state. Under a fast feed, only switching is looked at at once."""
        applier = self._store.applier
        has_switched = applier.topology_version != self._topology_version
        if has_switched:
            self._topology_version = applier.topology_version
            before, self._outages = self._outages, set(applier.present.outages())
            own = switched_by(self.taken_up.plan.actions) if self.taken_up else set()
            self._has_other_switching |= not before ^ self._outages <= own
            self._outlook = None
            self._keep_advised()
            # Beside a new outage, the news that a plan is complete would mislead.
            if self.taken_up and not self.taken_up.actions_left:
                self._memory.taken_up = None
                self._changed()
        is_due = has_switched or now_s() > self._read_s + _TICK_S
        if (taken_up := self.taken_up) and taken_up.actions_left and is_due:
            self._read_steps(taken_up)

    def doubt(self) -> None:
        """Learn that the state has moved too far for the last check to stand."""
        if self._outlook:
            self._outlook = None
            self._publisher.publish_again("advice")

    def checked(self, taken_up: TakenUp, outlook: PlanOutlook) -> None:
        """Take the outlook of the steps that are left, in the present state."""
        if taken_up.expected is None and not outlook.obstacle:
            taken_up.expected = outlook.expected_of(taken_up.plan)
            self._is_unsaved = True
        had_failed = taken_up.fault is not None
        # Once it has failed it must be clear of the limit, or noise would flap its status.
        taken_up.fault = outlook.fault(taken_up.expected or {}, 0.0 if had_failed else NOISE)
        self._outlook = outlook
        self._has_other_switching = False
        if had_failed != (taken_up.fault is not None):
            self._is_unsaved = True
            self._record.note("progress", text=taken_up.published(is_checked=True, is_normal=False).text)
        self._publisher.publish_again("advice")

    def amended(self, data: ResultData) -> ResultData:
        """Return a result as it goes out: with the advised steps among its outages, and with the plan."""
        data = replace(data, advised=tuple(sorted(self.advised.intersection(data.outages))))
        if isinstance(data, RiskData) and not data.stale:
            self._is_normal = data.level == "normal"
        if not isinstance(data, AdviceData):
            return data
        if self._advice and self._advice.plans and self._advice.plans is not data.plans:
            self._replaced.append((now_s(), self._advice))
        self._advice = data
        if (taken_up := self.taken_up) is None:
            return replace(data, taken_up=None)
        progress = taken_up.published(is_checked=self.is_checked, is_normal=data.level == "normal")
        if progress.status in ("holds", "checking") and not (data.stale or self._has_other_switching):
            rest = rest_of(taken_up.plan, taken_up.actions_left, self._outlook)
            others = [plan for plan in data.plans if plan_key(plan.actions) != plan_key(rest.actions)]
            data = with_plans(data, (rest, *others)[:_MOST_PLANS])
        return replace(data, taken_up=progress)

    async def run(self) -> None:
        """Read the steps, end a plan whose time is up, and store what has changed, until cancelled."""
        while True:
            await asyncio.sleep(_TICK_S)
            if taken_up := self.taken_up:
                self.notice_change()
                idle_s = time.time() - taken_up.changed_s
                is_forgotten = idle_s > FORGOTTEN_AFTER_S and (self._is_normal or taken_up.fault)
                if is_forgotten or (idle_s > COMPLETE_SHOWN_S and not taken_up.actions_left):
                    self._end("The plan is no longer followed, since none of its steps has moved for long.")
                    self._changed()
            if now_s() > self._retry_s:
                await self._save()

    def close(self) -> None:
        """Store what has changed."""
        if self._is_unsaved:
            with suppress(InputError):
                self._writer.file.keep_taken_up(self._document())

    def _on_offer(self, request: PlanRequest) -> Plan:
        recent = [advice for time_s, advice in self._replaced if now_s() < time_s + _ON_OFFER_S]
        for advice in self._advice, *reversed(recent):
            if advice and advice.trace.state_version >= self._store.applier.topology_version:
                for plan in advice.plans:
                    if plan.actions and _is_same(request, plan.actions):
                        return plan
        raise NotOnOffer("that plan is not on offer: give the actions of one of the present advice's plans")

    def _reader(self) -> StepReader:
        applier = self._store.applier
        return StepReader(applier.scenario(time.time()), applier.model.names)

    def _read_steps(self, taken_up: TakenUp) -> None:
        applier = self._store.applier
        if self._read_version == applier.version:
            return
        self._read_version, self._read_s = applier.version, now_s()
        before = taken_up.steps
        taken_up.steps = self._reader().followed(taken_up.plan.actions, before)
        if [step[:2] for step in taken_up.steps] == [step[:2] for step in before]:
            return
        for place, (step, action) in enumerate(zip(taken_up.steps, taken_up.plan.actions, strict=True)):
            if step.is_done != before[place].is_done:
                taken_up.done_s[place] = (applier.reported_s or time.time()) if step.is_done else None
                self._record.note(
                    "step", applier.reported_s, step=place + 1, action=action, is_done=step.is_done
                )
        taken_up.changed_s = time.time()
        self._replaced.clear()
        if not taken_up.actions_left:
            self._record.note("progress", text=taken_up.published(is_checked=True, is_normal=False).text)
        self._changed()

    def _keep_advised(self) -> None:
        """Remember what the plan has taken out of service, and forget what is back."""
        advised = sorted(self.advised & self._outages)
        self._is_unsaved |= advised != self._memory.advised
        self._memory.advised = advised

    def _end(self, text: str, client: str | None = None) -> None:
        if self.taken_up and self.taken_up.actions_left:
            self._record.note("progress", text=text, client=client)
        self._memory.taken_up = None

    def _changed(self) -> None:
        self._outlook = None
        self._is_unsaved = True
        self._publisher.publish_again("advice")

    async def _save(self) -> None:
        """Store what has changed. If that fails, the plan is still followed, and it is tried again."""
        async with self._saving:
            if self._is_unsaved:
                self._is_unsaved = False
                try:
                    await self._store.in_thread(self._writer.file.keep_taken_up, self._document())
                except InputError as error:
                    self._is_unsaved = True
                    self._retry_s = now_s() + _RETRY_S
                    self._writer.report(error)

    def _document(self) -> dict[str, object]:
        return dict(json.loads(to_json(self._memory)))


def _is_same(request: PlanRequest, actions: Sequence[PlanAction]) -> bool:
    """Say whether a request has these actions, with these set-points."""

    def orders(plan: PlanRequest) -> list[dict[str, object]]:
        shown = {name for name in ActionRequest.model_fields if name == "label" or name.startswith("from_")}
        return [each.model_dump(exclude=shown) for each in plan.actions]

    return orders(request) == orders(plan_request({"actions": list(map(vars, actions))}))
