"""The result of an N-1 analysis: what each next outage would do, and what can be done about it."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.common import FlowSource, Level, Named, Overload, Profile, RateSource
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.results.present import PresentState, VoltageViolation


@dataclass(frozen=True, kw_only=True)
class ContingencyResult:
    """The state just after one contingency, before any relay acts. What is not known yet is None."""

    name: str
    label: str
    elements: tuple[str, ...]
    has_solution: bool | None
    """It is None if no AC power flow is solved."""
    collapse_near: Named | None = None
    schemes: tuple[str, ...] = ()
    """The protection schemes that it sets off. The state is that once they have acted."""
    loss_mw: float
    """The load that it cuts off, or that is shed because the units cannot make up for it."""
    radial_loss_mw: float = 0.0
    """The part of that which hangs on this one branch. It raises no level."""
    overloads: tuple[Overload, ...]
    voltages: tuple[VoltageViolation, ...]
    """These two are the worst 25 that it causes or worsens."""
    level: Level
    """The level that this state would have by them, and by its loss."""
    allowed_min: float | None
    """The time within which its violations must be cleared. It is None if it has none."""
    immediate_mw: float | None = None
    """The load that is lost once the relays and the voltage protection have acted too."""
    risk_mw: float | None = None
    risk_mw_ci95: tuple[float, float] | None = None
    """The risk of the cascades that may follow, with the standing violations accepted."""
    curable: bool | None = None
    """Whether `plan` clears its violations within the time allowed. It stays None if it has none.

    It is False from the start if it allows no time, or also loses so much load that that is an alarm.
    """
    plan: Plan | None = None

    def is_cured_by(self, plan: Plan | None) -> bool | None:
        """Return `curable` for this plan. The contingency must be as it was listed."""
        if self.allowed_min is None:
            return None
        return self.curable is not False and plan is not None and plan.clears_within(self.allowed_min)

    @property
    def needs_prevention(self) -> bool:
        """Whether it counts as not curable. Until that is known, it does if its state would be an alarm."""
        return self.level == "alarm" if self.curable is None else not self.curable

    @property
    def severity(self) -> float:
        """How far it passes its limits. A point of loading counts like 0.0025 p.u., and like 10 MW lost."""
        if self.has_solution is False:
            return float("inf")
        loading = max((each.loading - 1 for each in self.overloads), default=0.0)
        voltage_pu = max((abs(each.voltage_pu - each.limit_pu) for each in self.voltages), default=0.0)
        return max(loading, 4 * voltage_pu, self.loss_mw / 1000)


@dataclass(frozen=True, kw_only=True)
class Security(PresentState):
    """The present state, and the contingencies that would violate a limit or lose load."""

    profile: Profile
    flow_source: FlowSource
    rate_source: RateSource | None = None
    initial_outages: tuple[str, ...]
    checked: int
    """The number of contingencies. It is 0 if the present state has no solution."""
    contingencies: tuple[ContingencyResult, ...]
    """The worst first."""
    elapsed_s: float
    """The time that the list took, without its risks and plans."""
    warnings: tuple[str, ...]


def with_advice(contingency: ContingencyResult, advice: Advice) -> ContingencyResult:
    """Return a contingency with the risk and the plan of the advice for the state that it would leave."""
    allowed_min = contingency.allowed_min
    plans = [plan for plan in advice.plans if plan.purpose == "curative"]
    in_time = [plan for plan in plans if allowed_min and plan.clears_within(allowed_min)]
    best = None if allowed_min is None else next(iter(in_time or plans), None)
    return replace(
        contingency,
        immediate_mw=advice.baseline.immediate_mw,
        risk_mw=advice.baseline.risk_mw,
        risk_mw_ci95=advice.baseline.risk_mw_ci95,
        curable=contingency.is_cured_by(best),
        plan=best,
    )


def worst_first(contingencies: Iterable[ContingencyResult]) -> tuple[ContingencyResult, ...]:
    """Return those that are not curable, the others with a violation, and then those that only lose load.

    Within each group, those whose risk is known come first, by the load at stake, and the rest by severity.
    """

    def rank(each: ContingencyResult) -> tuple[bool, bool, bool, float, float]:
        at_stake_mw = (each.immediate_mw or 0.0) + (each.risk_mw or 0.0)
        return (
            each.needs_prevention,
            each.allowed_min is not None,
            each.risk_mw is not None,
            at_stake_mw,
            each.severity,
        )

    return tuple(sorted(contingencies, key=rank, reverse=True))
