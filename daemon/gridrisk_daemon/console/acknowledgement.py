"""An operator's word that an alarm has been seen, which every console of the grid shows.

It is kept in memory and changes no result. While it holds, one task reads the grid's bus to see it lapse.
"""

import asyncio
import time
from typing import NamedTuple, Self

from pydantic import BaseModel, ConfigDict

from gridrisk_adapters.events.inbound import Text
from gridrisk_adapters.events.outbound import AdviceData, PlanProgress, RiskData
from gridrisk_daemon.publishing.bus import ResultBus
from gridrisk_engine.level import LEVELS, lost_mw
from gridrisk_engine.results.common import Level
from gridrisk_engine.results.plans import Plan

# An alarm is worse once a loading, a voltage or the load at stake has moved by more than noise would move it.
_MORE_LOADING = 0.05
_MORE_VOLTAGE_PU = 0.01
_MORE_LOST = 1.1
_MORE_RISK = 1.5
_MORE_MW = 1.0


class SeenAlarm(BaseModel):
    """What was on the operator's screen: the level, and the names of the outages and the overloads."""

    model_config = ConfigDict(extra="forbid")

    level: Level
    outages: frozenset[Text]
    overloads: frozenset[Text]

    def covers(self, risk: RiskData) -> bool:
        """Return whether a risk is still this alarm: it has not cleared, and has nothing worse or new."""
        return (
            0 < LEVELS.index(risk.level) <= LEVELS.index(self.level)
            and self.outages.issuperset(risk.outages)
            and self.overloads.issuperset(overload.element for overload in risk.overloads)
        )


class _Severity(NamedTuple):
    """How bad an alarm is."""

    level: int
    outages: frozenset[str]
    excess: dict[str, float]
    """By violated element, how far it is past its limit, in steps that are just more than noise."""
    is_collapsing: bool
    lost_mw: float
    risk_mw: tuple[float, float]

    @classmethod
    def of(cls, risk: RiskData) -> Self:
        excess = {
            each.element: (each.loading - 1) / _MORE_LOADING for each in risk.overloads if not each.accepted
        }
        for each in risk.voltages:
            if not each.accepted:
                excess[each.element] = abs(each.voltage_pu - each.limit_pu) / _MORE_VOLTAGE_PU
        return cls(
            level=LEVELS.index(risk.level),
            outages=frozenset(risk.outages).difference(risk.advised),
            excess=excess,
            is_collapsing=risk.has_solution is False,
            lost_mw=lost_mw(risk, risk.immediate.loss_mw),
            risk_mw=risk.risk.loss_mw.ci95,
        )

    def is_worse_than(self, other: Self) -> bool:
        return (
            self.level > other.level
            or not self.outages <= other.outages
            or any(excess > other.excess.get(element, -1.0) + 1 for element, excess in self.excess.items())
            or self.is_collapsing > other.is_collapsing
            or self.lost_mw > _MORE_LOST * other.lost_mw + _MORE_MW
            or self.risk_mw[0] > _MORE_RISK * other.risk_mw[1] + _MORE_MW
        )

    def allowing_for(self, plan: Plan, new: Self) -> Self:
        """Return this severity with all that the steps of a plan may have moved. Its check watches those."""
        lost_mw = min(new.lost_mw, self.lost_mw + plan.shed_mw)
        return self._replace(excess=new.excess, risk_mw=new.risk_mw, lost_mw=max(lost_mw, self.lost_mw))

    def or_milder(self, new: Self, near_limits: tuple[str, ...]) -> Self:
        """Return the milder of the two in each respect. What is only just within its limit still counts."""
        excess = dict.fromkeys(self.excess.keys() & near_limits, 0.0)
        excess |= {element: min(value, self.excess[element]) for element, value in new.excess.items()}
        return new._replace(
            excess=excess,
            lost_mw=min(self.lost_mw, new.lost_mw),
            risk_mw=min(self.risk_mw, new.risk_mw, key=max),
        )


class Acknowledgement:
    """Whether one grid's present alarm has been acknowledged.

    That lapses when the alarm clears, or gets worse than the mildest that it has been since. The steps of a
    plan that has been taken up make it no worse, unless they raise the level or the rest no longer holds.
    """

    def __init__(self, bus: ResultBus) -> None:
        self._bus = bus
        self._watcher: asyncio.Task[None] | None = None
        self.time_s: float | None = None
        """The Unix time at which it was, or None."""

    def give(self, seen: SeenAlarm) -> bool:
        """Acknowledge the alarm. Return False, and do nothing, if it is not the one that was seen."""
        latest = self._bus.latest.get("risk")
        if not (latest and isinstance(latest.data, RiskData) and seen.covers(latest.data)):
            return False
        if self._watcher:
            self._watcher.cancel()
        self.time_s = time.time()
        self._watcher = asyncio.create_task(self._lapse_on_change(_Severity.of(latest.data)))
        return True

    def _progress(self) -> PlanProgress | None:
        advice = self._bus.latest.get("advice")
        return advice.data.taken_up if advice and isinstance(advice.data, AdviceData) else None

    async def _lapse_on_change(self, mildest: _Severity) -> None:
        with self._bus.listen() as queue:
            # A risk may have gone out before this task began to listen.
            data = self._bus.latest["risk"].data
            progress = self._progress()
            while True:
                if isinstance(data, AdviceData):
                    had_failed = progress is not None and progress.status == "fails"
                    progress = data.taken_up
                    if progress and progress.status == "fails" and not had_failed:
                        self.time_s = None
                        return
                if isinstance(data, RiskData):
                    new = _Severity.of(data)
                    if progress and progress.status in ("checking", "holds"):
                        mildest = mildest.allowing_for(progress.plan, new)
                    if not new.level or new.is_worse_than(mildest):
                        self.time_s = None
                        return
                    mildest = mildest.or_milder(new, data.near_limits)
                data = (await queue.get()).data
