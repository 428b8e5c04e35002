"""Publishing one grid's risk, advice and N-1 list, and publishing them again when their standing changes.

The scheduler, the intake and the AC checker all call the publisher from their own tasks.
None of those calls waits, so they cannot interleave. `run` adds a timer for what changes with time alone.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from importlib.metadata import version

import structlog

from gridrisk_adapters.events.outbound import (
    AC_OFF,
    AC_PENDING,
    AcVerdict,
    AdviceData,
    RejectedData,
    ResultData,
    ResultKind,
    RiskData,
    SecurityData,
    Trace,
    timestamp,
)
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_daemon.publishing import staleness
from gridrisk_daemon.publishing.ac_verdicts import carried_over
from gridrisk_daemon.publishing.bus import ResultBus
from gridrisk_daemon.publishing.contingency_level import ContingencyLevel
from gridrisk_daemon.publishing.health import GridHealth
from gridrisk_daemon.publishing.levels import LiveLevel, Standing
from gridrisk_daemon.publishing.outbox import Outbox
from gridrisk_daemon.publishing.staleness import Degradation, Freshness
from gridrisk_daemon.publishing.status import StatusReporter
from gridrisk_daemon.publishing.succession import HeldResult, Succession
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.held_branches import HeldBranches
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.worker.replies import WorkerResult
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.common import Level
from gridrisk_engine.results.security import Security
from gridrisk_shared.config.feed import Feed

_REVIEW_S = 0.25
_BETWEEN_DRIFTS_S = 1.0
_DRIFT_DECIMALS = 4
_RELEASE = version("gridrisk")
# A real grid's list is large. It is repeated at this rate at most, unless its level or staleness is news.
_CONTINGENCIES_PER_S = 100


class Publisher:
    """The owner of one grid's latest results and their alarm level. Nothing else changes them."""

    def __init__(
        self,
        name: str,
        store: GridStore,
        health: GridHealth,
        bus: ResultBus,
        outbox: Outbox,
        metrics: GridMetrics,
        feed: Feed,
    ) -> None:
        self._name = name
        self._store = store
        self._health = health
        self._bus = bus
        self._outbox = outbox
        self._metrics = metrics
        self._feed = feed
        self._log = structlog.get_logger().bind(grid=name)
        self._status = StatusReporter(name, store, bus)
        inputs = store.applier.inputs
        self._checks_ac = inputs.settings.ac.check
        self._live_level = LiveLevel(inputs.settings)
        self._contingency_level = ContingencyLevel(inputs.settings)
        self._results: dict[ResultKind, Succession] = {"risk": Succession(), "advice": Succession()}
        if inputs.settings.security.enabled:
            self._results["security"] = Succession()
        self.amended: Callable[[ResultData], ResultData] = lambda data: data
        """It adds the plan that has been taken up to each result that goes out."""
        # In the papers' model, relays never fail.
        self.held_branches = HeldBranches(
            math.inf if inputs.settings.profile == "papers" else feed.relay_wait_s
        )

    def publish(self, result: WorkerResult, assessed: AssessedSnapshot, *, final: bool) -> None:
        """Publish a worker's result for a state. For an earlier topology, only a risk goes out."""
        is_for_old_topology = assessed.version < self._store.applier.topology_version
        if self._health.role != "serving" or (is_for_old_topology and not isinstance(result, Assessment)):
            return
        new = HeldResult(self._event_data(result, assessed, final), assessed)
        succession = self._results[new.data.kind]
        if succession.results and new.data.ac.status != "off":
            earlier = succession.results[-1]
            new.data = replace(new.data, ac=self._carried_over(earlier, earlier.data.ac, new))
        self._health.record_result()
        succession.add(new)
        self._promote_successor(succession)
        self.review()

    def review(self) -> None:
        """Publish again whatever has ceased to be true, so that no retained copy passes for current."""
        for succession in self._results.values():
            succession.drop_successors_before(self._store.applier.topology_version)
            self._promote_successor(succession)
        degradations = self._health.degradations()
        standing = self._standing()
        is_stale = dict.fromkeys(self._results, True)
        for kind, succession in self._results.items():
            if latest := succession.latest:
                is_stale[kind] = self._publish_if_changed(latest, degradations, standing).is_stale
            self._metrics.set_stale(kind, is_stale[kind])
        awaits_list = "security" in self._results and standing.not_curable is None
        is_unknown = is_stale["risk"] or (standing.level == "normal" and awaits_list)
        level: Level | None = None if is_unknown else standing.level
        self._metrics.set_state(self._store.applier.version, self._store.applier.heard_s)
        self._metrics.set_health(
            level,
            is_ready=not self._health.reasons_not_ready(),
            is_degraded=bool(degradations),
            is_standby=self._health.role == "standby",
        )
        self._status.report(self._health, degradations, level)

    async def run(self) -> None:
        """Review the results on a timer until cancelled."""
        while True:
            await asyncio.sleep(_REVIEW_S)
            self.review()

    def recall(self, earlier: Iterable[ResultData]) -> None:
        """Publish the results from before a restart, as stale."""
        for data in earlier:
            self._results[data.kind].latest = HeldResult(data, None)
            if isinstance(data, RiskData):
                self._live_level.recall(data)
                self._contingency_level.recall(data)
        risk, advice = self._results["risk"].latest, self._results["advice"].latest
        if risk and advice:
            advice.data = replace(advice.data, level=risk.data.level, level_reasons=risk.data.level_reasons)
        self.review()

    def publish_again(self, kind: ResultKind) -> None:
        """Publish the latest result of one kind again, because `amended` has news for it."""
        if latest := self._results[kind].latest:
            latest.published_as = None
            self.review()

    def reject(self, data: RejectedData) -> None:
        """Publish that an event was rejected."""
        self._outbox.put(self._bus.publish(data))

    def next_to_check(self, kind: ResultKind) -> HeldResult | None:
        """Return the result of one kind that needs an AC check most."""
        return self._results[kind].next_to_check

    def set_ac_verdict(self, kind: ResultKind, checked: HeldResult, verdict: AcVerdict) -> None:
        """Publish the verdict of an AC check, if it is news. `checked` may have been replaced meanwhile."""
        results = self._results[kind].results
        target = checked if checked in results else results[-1]
        if target is not checked:
            verdict = self._carried_over(checked, verdict, target)
        before = target.data.ac
        is_news = (verdict.status, verdict.findings) != (before.status, before.findings)
        if self._health.role == "serving" and before.status != "off" and is_news:
            target.data = replace(target.data, ac=verdict)
            target.published_as = None
            target.must_be_stored = True
            self.review()

    def _standing(self) -> Standing:
        applier = self._store.applier
        risk = self._results["risk"].latest
        listed = self._results["security"].latest if "security" in self._results else None
        return self._contingency_level.added_to(
            self._live_level.standing(time.time()),
            time.time(),
            risk_version=risk.data.trace.state_version if risk else 0,
            topology_version=applier.topology_version,
            is_current=bool(listed and listed.assessed and listed.assessed.is_current(applier)),
        )

    def _promote_successor(self, succession: Succession) -> None:
        """Let a successor replace the latest result if it may. The next review publishes it."""
        if self._health.role != "serving":
            succession.successors.clear()
        new = succession.promote(self._store.applier)
        if new is None or new.assessed is None:
            return
        if isinstance(new.data, RiskData):
            self._follow_risk(new.data, new.assessed)
        elif isinstance(new.data, SecurityData):
            self._contingency_level.follow(new.data, self._store.applier.topology_version, time.time())
        new.must_be_stored = True
        data = new.data
        self._metrics.record(data)
        log = self._log.info if data.final else self._log.debug
        log(
            f"{data.kind} published", state_version=data.state_version, outages=data.outages, final=data.final
        )

    def _follow_risk(self, risk: RiskData, assessed: AssessedSnapshot) -> None:
        """Set the level, the held branches and the degradation for an imbalance from a new risk."""
        self._live_level.follow(risk, assessed.taken_s, assessed.demand_mw, final=risk.final)
        self.held_branches.follow(risk, assessed.taken_s)
        imbalance = staleness.imbalance_degradation(risk.input_imbalance_mw, assessed.demand_mw, self._feed)
        self._health.record("imbalance", imbalance)

    def _event_data(self, result: WorkerResult, assessed: AssessedSnapshot, final: bool) -> ResultData:
        """Add the heading to a result. `staleness` marks it, and the bus numbers its revision."""
        trace = Trace(
            grid=self._name,
            state_version=assessed.version,
            inputs=self._store.inputs_digest,
            seed=self._store.applier.inputs.settings.search.seed,
            gridrisk=_RELEASE,
            as_of_s=assessed.taken_s,
            held=assessed.held,
        )
        with_heading: Callable[..., ResultData] = RiskData
        if isinstance(result, Advice):
            with_heading = partial(AdviceData, withdrawn=False)
        elif isinstance(result, Security):
            with_heading = SecurityData
        return with_heading(
            **vars(result),
            state_version=assessed.version,
            outages=assessed.outages,
            revision=0,
            final=final,
            stale=False,
            degraded=False,
            reasons=[],
            computed_at=timestamp(),
            trace=trace,
            ac=AC_PENDING if self._can_check(result, assessed) else AC_OFF,
        )

    def _can_check(self, result: WorkerResult, assessed: AssessedSnapshot) -> bool:
        has_nothing_to_check = isinstance(result, Security) or (
            isinstance(result, Advice) and not result.suggested.actions
        )
        return self._checks_ac and assessed.scenario.given.ac is not None and not has_nothing_to_check

    def _carried_over(self, checked: HeldResult, verdict: AcVerdict, new: HeldResult) -> AcVerdict:
        if checked.assessed is None or checked.assessed.version < self._store.applier.topology_version:
            return AC_PENDING
        return carried_over(verdict, checked.data, new.data, is_same_state=checked.assessed is new.assessed)

    def _publish_if_changed(
        self, latest: HeldResult, degradations: tuple[Degradation, ...], standing: Standing
    ) -> Freshness:
        applier = self._store.applier
        assessed = latest.assessed
        quiet_s = now_s() - latest.published_s
        may_repeat = not isinstance(latest.data, SecurityData) or (
            quiet_s * _CONTINGENCIES_PER_S >= len(latest.data.contingencies)
        )
        is_new_level = standing.level != latest.data.level
        if assessed is not None and standing != latest.standing and (may_repeat or is_new_level):
            latest.must_be_stored |= is_new_level
            latest.data = standing.applied_to(latest.data)
            latest.standing = standing
            latest.published_as = None
        freshness = staleness.freshness_of(latest.data, assessed, applier, degradations)
        # A state within the dead band has the same result. Under a fast feed, say so only now and then.
        is_behind = (
            assessed is not None
            and latest.data.state_version != applier.version
            and assessed.is_within_band(applier)
        )
        shows_drift = may_repeat and not freshness.is_stale and quiet_s > _BETWEEN_DRIFTS_S
        if (
            freshness != latest.published_as
            or (is_behind and may_repeat and quiet_s > _REVIEW_S)
            or (shows_drift and self._drift(latest) != latest.data.drift)
        ):
            version = applier.version if is_behind else latest.data.state_version
            self._publish(latest, version, freshness)
        return freshness

    def _publish(self, latest: HeldResult, version: int, freshness: Freshness) -> None:
        as_of_s = latest.data.trace.as_of_s
        age_s = None if as_of_s is None else round(max(time.time() - as_of_s, 0.0), 3)
        data = replace(latest.data, state_version=version, age_s=age_s, drift=self._drift(latest))
        marked = staleness.marked(data, freshness)
        if data.not_curable is not None and not self._contingency_level.is_raising:
            marked = staleness.without_prevention(marked)
        publication = self._bus.publish_revision(self.amended(marked))
        if self._health.role == "serving":
            self._metrics.set_standing(marked)
        latest.data = data
        latest.published_as = freshness
        latest.published_s = now_s()
        # A list is large, and of no use later. A broker that reconnects gets the latest.
        if latest.must_be_stored and data.kind != "security":
            latest.must_be_stored = False
            if data.final:
                self._outbox.put(publication)
            if data.final or data.kind == "advice":
                self._outbox.keep_as_latest(publication)

    def _drift(self, latest: HeldResult) -> float | None:
        drift = latest.assessed.drift(self._store.applier) if latest.assessed else None
        return None if drift is None else round(drift, _DRIFT_DECIMALS)
