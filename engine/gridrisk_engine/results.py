"""What an assessment and an advice hold. These are public; docs/results.md describes every field."""

import json
from dataclasses import dataclass
from typing import Any, Literal

Problem = Literal["voltage", "overload", "no solution"]


@dataclass(frozen=True, kw_only=True)
class _Result:
    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        plain: dict[str, Any] = json.loads(json.dumps(self, default=vars, allow_nan=False))
        return plain


@dataclass(frozen=True, kw_only=True)
class Loss:
    loss_mw: float
    cost: float


@dataclass(frozen=True, kw_only=True)
class Bounds:
    lower: float
    estimate: float
    ci95: tuple[float, float]
    upper: float


@dataclass(frozen=True, kw_only=True)
class Risk:
    loss_mw: Bounds
    cost: Bounds
    energy_mwh: Bounds


@dataclass(frozen=True, kw_only=True)
class Named:
    element: str
    label: str


@dataclass(frozen=True, kw_only=True)
class PathEvent(Named):
    at_min: float


@dataclass(frozen=True, kw_only=True)
class Moment:
    at_min: float
    what: str
    elements: tuple[Named, ...]
    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class CascadePath:
    events: tuple[PathEvent, ...]
    until_min: float
    probability: float
    loss_mw: float
    timeline: tuple[Moment, ...]


@dataclass(frozen=True, kw_only=True)
class ElementRisk(Named):
    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class Sensitivity(Named):
    slope_mw: float


@dataclass(frozen=True, kw_only=True)
class TimeRisk:
    at_min: float
    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class Causes:
    islanding: float
    relays: float
    redispatch: float


@dataclass(frozen=True, kw_only=True)
class Breakdown:
    by_first_outage: tuple[ElementRisk, ...]
    by_element: tuple[ElementRisk, ...]
    by_cause: Causes
    by_time: tuple[TimeRisk, ...]
    unattributed_mw: float


@dataclass(frozen=True, kw_only=True)
class Exceedance:
    loss_mw: float
    probability: float


@dataclass(frozen=True, kw_only=True)
class Tail:
    confidence: float
    var_mw: float
    cvar_mw: float


@dataclass(frozen=True, kw_only=True)
class Distribution:
    exceedance: tuple[Exceedance, ...]
    tails: tuple[Tail, ...]


@dataclass(frozen=True, kw_only=True)
class PaperCriteria:
    risk_stable: bool
    probability_covered: bool
    attempts: int | None
    phi: float | None


@dataclass(frozen=True, kw_only=True)
class Milestone:
    elapsed_s: float
    transitions: int
    loss_mw: Bounds


@dataclass(frozen=True, kw_only=True)
class Assessment(_Result):
    initial_outages: tuple[str, ...]
    immediate: Loss
    risk: Risk
    coverage: float
    converged: bool
    exact: bool
    method: str
    reused: str
    transitions: int
    elapsed_s: float
    input_imbalance_mw: float
    paths: tuple[CascadePath, ...]
    breakdown: Breakdown
    distribution: Distribution
    sensitivities: tuple[Sensitivity, ...]
    paper_criteria: PaperCriteria
    convergence: tuple[Milestone, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Action(Named):
    from_mw: float
    to_mw: float


@dataclass(frozen=True, kw_only=True)
class Outcome:
    immediate_mw: float
    risk_mw: float
    risk_mw_ci95: tuple[float, float]
    total_cost: float
    total_cost_ci95: tuple[float, float]
    control_cost: float


@dataclass(frozen=True, kw_only=True)
class Option(Outcome):
    actions: tuple[Action, ...]
    ramp_min: float


@dataclass(frozen=True, kw_only=True)
class Relief(Named):
    loading_before: float
    loading_after: float


@dataclass(frozen=True, kw_only=True)
class Averted:
    events: tuple[PathEvent, ...]
    probability_before: float
    probability_after: float
    loss_mw_before: float
    loss_mw_after: float


@dataclass(frozen=True, kw_only=True)
class Suggestion(Option):
    relieves: tuple[Relief, ...]
    averts: tuple[Averted, ...]


@dataclass(frozen=True, kw_only=True)
class Interval:
    estimate: float
    ci95: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class Benefit:
    total_cost: Interval
    loss_mw: Interval


@dataclass(frozen=True, kw_only=True)
class Round(Outcome):
    accepted: bool


@dataclass(frozen=True, kw_only=True)
class Advice(_Result):
    initial_outages: tuple[str, ...]
    summary: str
    baseline: Outcome
    suggested: Suggestion
    benefit: Benefit
    out_of_reach_mw: float
    front: tuple[Option, ...]
    rounds: tuple[Round, ...]
    converged: bool
    prepared: bool
    elapsed_s: float
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Disagreement(Named):
    problem: Problem
    value: float | None
    limit: float | None
    text: str


@dataclass(frozen=True, kw_only=True)
class Correction:
    cause: str
    elements: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Check(_Result):
    buses: int
    branches: int
    generators: int
    switches: int
    islands: int
    load_mw: float
    export_mw: float
    input_imbalance_mw: float
    branch_ids: tuple[str, ...]
    flows_mw: tuple[float, ...]
    has_ac_data: bool
    corrections: tuple[Correction, ...]
    warnings: tuple[str, ...]
