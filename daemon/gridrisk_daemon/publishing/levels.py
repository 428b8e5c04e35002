"""A live grid's level. It is the engine's, with hysteresis, and with each overload's time counted down."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple, TypeVar

from gridrisk_adapters.events.outbound import RiskData
from gridrisk_daemon.publishing.countdown import Clock, Countdown, counted_down
from gridrisk_engine import level as rules
from gridrisk_engine.level import LEVELS, Reason
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.common import Level
from gridrisk_engine.results.present import NotCurable, PresentState
from gridrisk_engine.settings import Settings

_State = TypeVar("_State", bound=PresentState)


class Standing(NamedTuple):
    """The level at one moment, its reasons, and the whole minutes that are left to each timed limit."""

    level: Level
    reasons: tuple[str, ...]
    left_min: dict[Clock, float]
    not_curable: tuple[NotCurable, ...] | None = None
    """Those of the N-1 list, or None while this topology has none."""

    def applied_to(self, result: _State) -> _State:
        """Return a result with these in place of what the engine found for its state alone."""
        overloads = counted_down(result.overloads, self.left_min)
        return replace(
            result,
            level=self.level,
            level_reasons=self.reasons,
            overloads=overloads,
            not_curable=self.not_curable,
        )


class LiveLevel:
    """What one grid's level depends on beside its latest risk: what raised it before, and for how long.

    A violation raises the level at once. It goes on counting until its value is back within the limit by a
    small margin.
    """

    def __init__(self, settings: Settings) -> None:
        self._alarm = settings.alarm
        self._risk: Assessment | None = None
        self._countdown = Countdown()
        self._stake_level: Level = "normal"
        self._of_stake: list[Reason] = []
        self._held: list[Reason] = []
        """The reasons that only hysteresis keeps."""

    def recall(self, risk: RiskData) -> None:
        """Go on with the clocks of a risk that was published before a restart."""
        self._risk = risk
        self._countdown.recall(risk, datetime.fromisoformat(risk.computed_at).timestamp())

    def follow(self, risk: Assessment, time_s: float, demand_mw: float, *, final: bool) -> None:
        """Take the risk of the state at this Unix time."""
        before = self._violations(time_s)
        self._countdown.follow(risk, time_s)
        self._risk = risk
        self._held = list(self._within_margin(before, risk))
        self._follow_stake(risk, demand_mw, final)

    def standing(self, now_s: float) -> Standing:
        """Return the level at this Unix time."""
        level, reasons = rules.level_and_sentences([*self._violations(now_s), *self._of_stake])
        return Standing(level, reasons, self._countdown.left_min(now_s))

    def _violations(self, now_s: float) -> list[Reason]:
        """Return the reasons that limits give. Of two for one element, the graver stays."""
        if self._risk is None:
            return []
        state = replace(
            self._risk, overloads=counted_down(self._risk.overloads, self._countdown.left_min(now_s))
        )
        gravest: dict[str, Reason] = {}
        for reason in *rules.violations(state), *self._held:
            key = reason.element.element if reason.element else reason.kind
            if key not in gravest or LEVELS.index(reason.level) > LEVELS.index(gravest[key].level):
                gravest[key] = reason
        return list(gravest.values())

    def _within_margin(self, before: list[Reason], risk: Assessment) -> Iterator[Reason]:
        """Yield what is left of earlier reasons whose values are not yet clear of their limits."""
        near_alarm = {
            each.element
            for each in risk.overloads
            if not each.accepted and each.loading > each.short_term_loading - rules.LOADING_HYSTERESIS
        }
        near_alarm |= {
            each.element
            for each in risk.voltages
            if not each.accepted
            and abs(each.voltage_pu - each.limit_pu) > rules.ALARM_VOLTAGE_PU - rules.VOLTAGE_HYSTERESIS_PU
        }
        near_limits = set(risk.near_limits)
        for level, kind, _, element in before:
            if element and level == "alarm" and element.element in near_alarm:
                text = f"{rules.named(element)} is only just back from its alarm limit."
                yield Reason("alarm", kind, text, element)
            elif element and element.element in near_limits:
                text = f"{rules.named(element)} is only just back within its limit."
                yield Reason("warning", kind, text, element)

    def _follow_stake(self, risk: Assessment, demand_mw: float, final: bool) -> None:
        """Rise when the estimate reaches a threshold, and fall once the risk is surely well below it."""
        thresholds_mw = rules.thresholds_mw(self._alarm, demand_mw)
        lost_mw = rules.lost_mw(risk, risk.immediate.loss_mw)
        loss = risk.risk.loss_mw
        highest_mw = lost_mw + (loss.estimate if final else loss.ci95[1])
        reached = rules.level_of_stake(lost_mw + loss.estimate, thresholds_mw)
        not_cleared = rules.level_of_stake(highest_mw / (1 - self._alarm.hysteresis), thresholds_mw)
        self._stake_level = max(
            reached, min(self._stake_level, not_cleared, key=LEVELS.index), key=LEVELS.index
        )
        riskiest = risk.breakdown.riskiest_next_outage()
        self._of_stake = rules.stake_reasons(
            self._stake_level, lost_mw, loss.estimate, thresholds_mw, riskiest
        )
