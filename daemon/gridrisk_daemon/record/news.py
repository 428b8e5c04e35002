"""What the record keeps of a risk and of an advice, and when one says something new.

Results come several times a second under a noisy feed. An entry is made only of one that an operator would
have read differently from the last, so an incident of many days stays small.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple, Self

from gridrisk_adapters.events.outbound import AdviceData, RiskData
from gridrisk_daemon.state.plan_steps import plan_key
from gridrisk_engine.level import LEVELS, accepted_last, lost_mw
from gridrisk_engine.results.common import Level, Named
from gridrisk_engine.results.plans import Plan

Change = Literal["escalation", "change", "figures"]
"""An escalation is a higher level or a new violation. `figures` says that only numbers have moved."""

_MOST_LISTED = 25
_MOST_NOTES = 10
# A lower figure is news once it has moved by this much. A higher one is news as soon as it reads differently.
_LESS_LOADING = 0.05
_LESS_VOLTAGE_PU = 0.01
_RATIO = 1.5
_LEAST_MW = 0.1
_COLLAPSE = "no AC solution"
_DARK = "unsupplied load"


class Figures(NamedTuple):
    """The worst of a state: a loading, a voltage's distance from its band, the load lost and the risk."""

    loading: float
    outside_pu: float
    lost_mw: float
    risk_mw: float

    @classmethod
    def of(cls, risk: RiskData) -> Self:
        """Return those of a risk, rounded as the console shows them. Accepted violations do not count."""
        loading = max((each.loading for each in risk.overloads if not each.accepted), default=0.0)
        outside_pu = (abs(each.voltage_pu - each.limit_pu) for each in risk.voltages if not each.accepted)
        return cls(
            round(loading, 2),
            round(max(outside_pu, default=0.0), 3),
            round(lost_mw(risk, risk.immediate.loss_mw)),
            risk.risk.loss_mw.estimate,
        )

    def exceeds(self, other: Self) -> bool:
        """Say whether any is above the other's. The risk is sampled, so it must be well above."""
        return (
            self.loading > other.loading
            or self.outside_pu > other.outside_pu
            or self.lost_mw > other.lost_mw
            or self.risk_mw > _RATIO * other.risk_mw + _LEAST_MW
        )


class Told(NamedTuple):
    """What the last entry of a risk told. The fields are stored with each entry, for a restart."""

    level: Level
    outages: list[str]
    violations: list[str]
    """The elements that count as violated. One that is only just back within its limit still does."""
    inputs: str
    not_curable: list[str]
    """All that have been so in this topology, or one at its limit would make an entry with every result."""
    is_final: bool
    peak: Figures
    """The worst since the last change of anything else, or since the figures last fell notably."""

    @classmethod
    def of(cls, risk: RiskData, before: Self | None) -> Self:
        """Return what this risk tells."""
        violations = {each.element for each in risk.overloads if not each.accepted}
        violations |= {each.element for each in risk.voltages if not each.accepted}
        violations |= {_COLLAPSE} if risk.has_solution is False else set()
        violations |= {_DARK} if risk.unsupplied_mw > risk.accepted_unsupplied_mw else set()
        not_curable = {each.name for each in risk.not_curable or ()}
        if before:
            violations |= set(before.violations) & set(risk.near_limits)
            not_curable.update(before.not_curable if before.outages == risk.outages else ())
        return cls(
            level=risk.level,
            outages=risk.outages,
            violations=sorted(violations),
            inputs=risk.trace.inputs,
            not_curable=sorted(not_curable),
            is_final=risk.final,
            peak=Figures.of(risk),
        )

    @classmethod
    def loaded(cls, stored: Sequence[Any]) -> Self:
        """Return what was stored as a list."""
        return cls._make([*stored[:-1], Figures(*stored[-1])])

    def followed_by(self, risk: RiskData) -> tuple[Change | None, Self]:
        """Return what kind of news a risk is, if any, and what has been told with it."""
        new = self.of(risk, self)
        if LEVELS.index(new.level) > LEVELS.index(self.level) or set(new.violations) - set(self.violations):
            return "escalation", new
        if new._replace(is_final=self.is_final, peak=self.peak) != self:
            return "change", new
        if (new.is_final and not self.is_final) or self._has_fallen_to(new.peak, risk):
            return "figures", new._replace(is_final=self.is_final or new.is_final)
        if new.peak.exceeds(self.peak):
            return "figures", self._replace(peak=Figures(*map(max, self.peak, new.peak)))
        return None, self

    def _has_fallen_to(self, now: Figures, risk: RiskData) -> bool:
        peak = self.peak
        return (
            max(now.loading, 1.0) < peak.loading - _LESS_LOADING
            or now.outside_pu < peak.outside_pu - _LESS_VOLTAGE_PU
            or _RATIO * now.lost_mw + 1 < peak.lost_mw
            or (risk.final and _RATIO**2 * risk.risk.loss_mw.ci95[1] + _LEAST_MW < peak.risk_mw)
        )


def risk_entry(
    risk: RiskData, outages_before: Iterable[str], named: Callable[[str], Named]
) -> dict[str, Any]:
    """Return the entry of a risk. Its `result` has the published names and values, with long lists cut."""
    kept = """state_version revision computed_at final stale reasons trace level level_reasons has_solution
        collapse_near assumed_loss_mw unsupplied_mw accepted_unsupplied_mw immediate risk converged profile
        flow_source rate_source degraded unplanned_actions"""
    result = {name: getattr(risk, name) for name in kept.split()}
    lists: dict[str, Sequence[object]] = {
        "outages": risk.outages,
        "overloads": accepted_last(risk.overloads),
        "voltages": accepted_last(risk.voltages),
        "assumed_trips": risk.assumed_trips,
        "not_curable": risk.not_curable or (),
        "warnings": risk.warnings,
    }
    before, now = set(outages_before), set(risk.outages)
    switched = {"went_out": sorted(now - before - set(risk.advised)), "came_back": sorted(before - now)}
    return {
        "kind": "risk",
        "result": result | {name: each[:_MOST_LISTED] for name, each in lists.items()},
        **{name: list(map(named, each[:_MOST_LISTED])) for name, each in switched.items()},
        "counts": {name: len(each) for name, each in (lists | switched).items()},
    }


def advice_change(advice: AdviceData, last: AdviceData | None) -> Literal["new", "refined"] | None:
    """Return what kind of news an advice is, if any, after the last one that had an entry."""
    if advice.stale or advice.level == "normal" or not (advice.plans or advice.final):
        return None
    # The steps of a plan that is being carried out have entries of their own.
    if advice.taken_up and advice.taken_up.status in ("checking", "holds"):
        return None
    if last is None or bool(advice.plans) != bool(last.plans):
        return "new"
    if not advice.plans:
        return None
    plan, before = advice.plans[0], last.plans[0]
    less_mw, more_mw = sorted(each.moved_mw + each.shed_mw for each in (plan, before))
    if plan_key(plan.actions) != plan_key(before.actions) or more_mw > _RATIO * less_mw + 1:
        return "new"
    has_new_verdict = (plan.ac.status == "disagrees") != (before.ac.status == "disagrees")
    has_become_final = advice.final and not last.final
    has_better_risk = plan.risk_mw is not None and (before.risk_mw is None or has_become_final)
    return "refined" if has_new_verdict or has_better_risk else None


def advice_entry(advice: AdviceData) -> dict[str, Any]:
    """Return the entry of an advice: its first plan in full, and the summaries of the others."""
    kept = "state_version", "revision", "computed_at", "final", "summary"
    return {
        "kind": "advice",
        "result": {name: getattr(advice, name) for name in kept},
        "plan": shortened(advice.plans[0]) if advice.plans else None,
        "others": [plan.summary for plan in advice.plans[1:]],
    }


def shortened(plan: Plan) -> Plan:
    """Return a plan with all its actions, and with its other long lists cut."""
    return replace(
        plan,
        exposed_to=plan.exposed_to and plan.exposed_to[:_MOST_LISTED],
        ac=replace(plan.ac, findings=plan.ac.findings[:_MOST_NOTES]),
    )
