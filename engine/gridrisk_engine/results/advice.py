"""The result of advising: plans for the control room, and the suggestion of iterative risk management."""

from dataclasses import dataclass, replace
from typing import TypeVar

from gridrisk_engine.results.assessment import PathEvent
from gridrisk_engine.results.common import FlowSource, Interval, Named, Profile, RateSource
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.results.present import PresentState, RiskParts


@dataclass(frozen=True, kw_only=True)
class Action(Named):
    """A unit's output or a load's demand, in MW, as measured and as suggested."""

    from_mw: float
    to_mw: float


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """The loss, the risk and the cost under one control. `total_cost` is immediate cost plus risk."""

    immediate_mw: float
    risk_mw: float
    risk_mw_ci95: tuple[float, float]
    total_cost: float
    total_cost_ci95: tuple[float, float]
    control_cost: float


@dataclass(frozen=True, kw_only=True)
class Option(Outcome):
    """A re-dispatch with its outcome, and the minutes that its slowest unit needs."""

    actions: tuple[Action, ...]
    ramp_min: float


@dataclass(frozen=True, kw_only=True)
class Relief(Named):
    """A branch whose loading a suggestion lowers."""

    loading_before: float
    loading_after: float


@dataclass(frozen=True, kw_only=True)
class Averted:
    """One of the baseline's riskiest cascades, with and without the suggestion."""

    events: tuple[PathEvent, ...]
    probability_before: float
    probability_after: float
    loss_mw_before: float
    loss_mw_after: float


@dataclass(frozen=True, kw_only=True)
class Suggestion(Option):
    """The recommended re-dispatch, and why it helps. It has no actions if none beats the baseline."""

    relieves: tuple[Relief, ...]
    averts: tuple[Averted, ...]


@dataclass(frozen=True, kw_only=True)
class Benefit:
    """What the suggestion saves over the baseline, in money and in MW."""

    total_cost: Interval
    loss_mw: Interval


@dataclass(frozen=True, kw_only=True)
class Round(Outcome):
    """One target that IRM tried, and whether it went on from there."""

    accepted: bool


@dataclass(frozen=True, kw_only=True)
class Advice(PresentState):
    """What to do after some initial outages. The baseline is what the model's operator would do anyway."""

    profile: Profile = "papers"
    flow_source: FlowSource = "dc"
    rate_source: RateSource | None = None
    """It is None only in a result that an earlier release stored."""
    initial_outages: tuple[str, ...]
    summary: str
    plans: tuple[Plan, ...] = ()
    """Up to five that differ, the best first."""
    baseline: Outcome
    risk_parts: RiskParts | None = None
    """Those of the baseline."""
    suggested: Suggestion
    benefit: Benefit
    out_of_reach_mw: float
    """The risk that falls before a re-dispatch can act."""
    front: tuple[Option, ...]
    """The targets tried that no other beats in both control cost and risk, the cheapest first."""
    rounds: tuple[Round, ...]
    converged: bool
    prepared: bool
    elapsed_s: float
    warnings: tuple[str, ...]


_Advice = TypeVar("_Advice", bound=Advice)


def with_plans(advice: _Advice, plans: tuple[Plan, ...]) -> _Advice:
    """Return the advice with other plans, or with none. Its summary leads with the first of them."""
    rest = advice.summary.removeprefix(_lead(advice.plans)).strip()
    return replace(advice, plans=plans, summary=f"{_lead(plans)} {rest}".strip())


def _lead(plans: tuple[Plan, ...]) -> str:
    if not plans:
        return ""
    return plans[0].summary + (" An AC power flow disagrees." if plans[0].ac.status == "disagrees" else "")
