"""Where a result is marked stale or degraded, and where advice is withdrawn.

A result is stale if it may not describe the grid as it is now. It is degraded if something is wrong with
the feed or the daemon, and some of those reasons make it stale too. Nothing here waits: the publisher
calls it after every change of state, and on a timer, because a silent feed brings no change.

Whether measurements have moved too far is decided by `AssessedSnapshot.is_current`, in `state/assessed.py`.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from gridrisk_adapters.events.outbound import AC_OFF, AdviceData, ResultData, SecurityData
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.validation import some_of
from gridrisk_engine.results.advice import with_plans
from gridrisk_shared.config.feed import Feed

# Shares of the measured power. A feed that reports only changes always leaves some of it silent.
_SILENT_SHARE = 0.1
_MOSTLY_SILENT_SHARE = 0.5


class Degradation(NamedTuple):
    """A reason not to trust the results, in words for the operator."""

    reason: str
    makes_stale: bool = False
    is_a_fault: bool = True
    """Whether it shows in the status. A sender may wait for the status `ready` before its first event."""


class Freshness(NamedTuple):
    """How far one result can be trusted just now."""

    outdated_reason: str | None
    """Why its state is no longer the present one, or None if it still is."""
    has_topology_changed: bool
    degradations: tuple[Degradation, ...]

    @property
    def is_stale(self) -> bool:
        """Whether the result may not describe the grid as it is now."""
        return self.outdated_reason is not None or any(each.makes_stale for each in self.degradations)


def freshness_of(
    data: ResultData,
    assessed: AssessedSnapshot | None,
    applier: EventApplier,
    degradations: tuple[Degradation, ...],
) -> Freshness:
    """Judge a result against the present state. `assessed` is None for a result from before a restart."""
    if assessed is not None and assessed.is_current(applier):
        return Freshness(None, False, degradations)
    if _has_topology_changed(data, applier):
        return Freshness("the topology has changed", True, degradations)
    reason = "the daemon has restarted" if assessed is None else "the state has moved on"
    return Freshness(reason, False, degradations)


def marked(data: ResultData, freshness: Freshness) -> ResultData:
    """Return the result with `stale`, `degraded` and `reasons` set, and withdrawn if it must be."""
    reasons = [each.reason for each in freshness.degradations]
    if freshness.outdated_reason:
        reasons.insert(0, freshness.outdated_reason)
        if freshness.has_topology_changed:
            data = _withdrawn(data, freshness.outdated_reason)
    if freshness.is_stale:
        data = _without_plans(data)
    return replace(data, stale=freshness.is_stale, degraded=bool(freshness.degradations), reasons=reasons)


def without_prevention(data: ResultData) -> ResultData:
    """Take out of advice the plans against contingencies that are not curable, once there are none."""
    if not isinstance(data, AdviceData):
        return data
    kept = tuple(
        plan
        for plan in data.plans
        if not (plan.purpose == "preventive" and plan.security and plan.security.before)
    )
    if len(kept) == len(data.plans):
        return data
    data = with_plans(data, kept)
    return replace(data, summary=data.summary or "No preventive plan is needed any more.")


def marked_late(data: ResultData, applier: EventApplier) -> ResultData:
    """Return a result that has waited in the outbox, marked stale, and withdrawn if it must be."""
    reason = "it is delivered late"
    if _has_topology_changed(data, applier):
        data = _withdrawn(data, reason)
    return replace(_without_plans(data), stale=True, reasons=[reason])


def feed_degradations(applier: EventApplier, feed: Feed, started_s: float) -> list[Degradation]:
    """Return what is wrong with the feed: gaps, statuses in doubt, silence, or old measurements.

    `started_s` is the Unix time from which a required feed that has never spoken counts as silent.
    """
    found = [Degradation(reason) for reason in applier.gaps.reasons()]
    return [*found, *_of_statuses(applier), *_of_measurements(applier, feed, started_s)]


def _of_statuses(applier: EventApplier) -> Iterator[Degradation]:
    doubts = applier.present.doubts

    def named(elements: Iterable[Element], cause: str) -> str:
        return f"{some_of([applier.model.grid.name(element) for element in sorted(elements)])}: {cause}"

    if doubts.disputed:
        cause = (
            "the status is in doubt, because its reports disagree and their times do not show which is the "
            "newer; it is taken as out of service until a later report settles it"
        )
        yield Degradation(named(doubts.disputed, cause), makes_stale=True)
    if doubts.overtaken:
        cause = "the status is in doubt, because a contrary report came last; by its time it is the older one"
        yield Degradation(named(doubts.overtaken, cause))
    if doubts.unsure:
        cause = "the telemetry of the status is lost or questionable, so the last usable report stands"
        yield Degradation(named(doubts.unsure, cause))


def _of_measurements(applier: EventApplier, feed: Feed, started_s: float) -> Iterator[Degradation]:
    limit_s = feed.silence_s
    heard_s = applier.heard_s or (started_s if feed.required else None)
    if heard_s and time.time() > heard_s + limit_s:
        reason = f"the feed is silent: no measurement for over {limit_s:g} s"
        yield Degradation(reason, makes_stale=True)
    elif feed.required and not applier.has_delivered:
        reason = "the feed has delivered nothing yet, so the state is the file's"
        yield Degradation(reason, makes_stale=True, is_a_fault=False)
    elif applier.heard_s and applier.heard_s > applier.present.measured_s + limit_s:
        yield Degradation(
            f"the newest measurement was over {limit_s:g} s old when it arrived", makes_stale=True
        )
    elif applier.heard_s:
        share, largest = applier.silence_gauge.silence(
            applier.model.grid, applier.present, limit_s, started_s
        )
        if share > _SILENT_SHARE:
            is_mostly_silent = share > _MOSTLY_SILENT_SHARE
            extent = "most" if is_mostly_silent else "a part"
            reason = f"{extent} of the feed has been silent for over {limit_s:g} s, {largest} among it"
            yield Degradation(reason, makes_stale=is_mostly_silent)


def imbalance_degradation(imbalance_mw: float, demand_mw: float, feed: Feed) -> Degradation | None:
    """Return a degradation if the measured generation and demand are too far apart to be believed."""
    share = feed.max_imbalance_share
    if imbalance_mw > share * demand_mw:
        return Degradation(f"generation and demand differ by over {100 * share:g}% as given")
    return None


def _has_topology_changed(data: ResultData, applier: EventApplier) -> bool:
    return data.trace.state_version < applier.topology_version


def _without_plans(data: ResultData) -> ResultData:
    """Take the plans out. Switching that was safe in one state may overload a branch in another."""
    if isinstance(data, SecurityData):
        bare = (replace(each, plan=None) if each.plan else each for each in data.contingencies)
        return replace(data, contingencies=tuple(bare))
    if not isinstance(data, AdviceData):
        return data
    data = with_plans(data, ())
    return replace(data, summary=data.summary or "No plan is on offer while this advice is stale.")


def _withdrawn(data: ResultData, reason: str) -> ResultData:
    """Take the actions out of advice, because advice for another topology could do harm.

    A list keeps only what was not curable, since a large one would delay the first risk of the new topology.
    """
    if isinstance(data, SecurityData):
        kept = tuple(each for each in data.contingencies if each.needs_prevention)
        return replace(data, contingencies=kept)
    if not isinstance(data, AdviceData):
        return data
    return replace(
        data,
        withdrawn=True,
        summary=f"Withdrawn: {reason}.",
        suggested=replace(data.suggested, actions=()),
        front=(),
        ac=AC_OFF,
    )
