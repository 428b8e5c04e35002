"""The result of an assessment: the risk that follows some outages, and its explanation."""

from dataclasses import dataclass

from gridrisk_engine.results.common import FlowSource, Named, Profile, RateSource
from gridrisk_engine.results.present import PresentState, RiskParts


@dataclass(frozen=True, kw_only=True)
class Loss:
    """Load lost in MW, and its cost in money with that of any control."""

    loss_mw: float
    cost: float


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """An estimate, its 95% confidence interval, and bounds between which the true value certainly lies."""

    lower: float
    estimate: float
    ci95: tuple[float, float]
    upper: float


@dataclass(frozen=True, kw_only=True)
class Risk:
    """The expected loss from the end of the initial outages to the horizon, in MW, money and MWh."""

    loss_mw: Bounds
    cost: Bounds
    energy_mwh: Bounds


@dataclass(frozen=True, kw_only=True)
class RiskAtRates:
    """The risk with the keys of `outages` at one end of their ranges."""

    branch_rate_per_year: float
    rate_at_limit_per_hour: float
    common_mode_share: float
    risk: Risk
    converged: bool


@dataclass(frozen=True, kw_only=True)
class RateRange:
    """The range of the risk over the uncertainty of the failure rates, with that of the searches included."""

    loss_mw: tuple[float, float]
    cost: tuple[float, float]
    low: RiskAtRates
    high: RiskAtRates


@dataclass(frozen=True, kw_only=True)
class PathEvent(Named):
    """A random outage on a path, and its minute. A common-mode outage has a name of its own."""

    at_min: float


@dataclass(frozen=True, kw_only=True)
class Moment:
    """One change in a cascade: `outage`, `relays`, `voltage`, `redispatch`, `plan` or `load`."""

    at_min: float
    what: str
    elements: tuple[Named, ...]
    loss_mw: float
    near: Named | None = None
    """For `voltage`, the bus at which it fails."""
    schemes: tuple[str, ...] = ()
    """For `scheme`, the protection schemes that act."""


@dataclass(frozen=True, kw_only=True)
class CascadePath:
    """One cascade up to an interval that loses load: its probability, and all that it has lost by then."""

    events: tuple[PathEvent, ...]
    until_min: float
    probability: float
    loss_mw: float
    timeline: tuple[Moment, ...]


@dataclass(frozen=True, kw_only=True)
class ElementRisk(Named):
    """The part of the risk, in MW, that follows one outage event."""

    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class Sensitivity(Named):
    """The derivative of the risk, in MW, by the logarithm of one outage event's rate."""

    slope_mw: float


@dataclass(frozen=True, kw_only=True)
class TimeRisk:
    """The part of the risk, in MW, that is lost in the interval that ends at this minute."""

    at_min: float
    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class Causes:
    """The risk in MW by what loses the load: the outage itself, relays, re-dispatch or a voltage collapse."""

    islanding: float
    relays: float
    redispatch: float
    voltage: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Breakdown:
    """The risk in MW, divided in four ways."""

    by_first_outage: tuple[ElementRisk, ...]
    by_element: tuple[ElementRisk, ...]
    by_cause: Causes
    by_time: tuple[TimeRisk, ...]
    unattributed_mw: float
    by_collapse_site: tuple[ElementRisk, ...] = ()
    """The risk of the cause `voltage`, by the bus at which the voltage fails first."""

    def riskiest_next_outage(self) -> Named | None:
        """Return the first random outage that most of the risk follows, unless more is lost without any."""
        first = self.by_first_outage[:1]
        return first[0] if first and first[0].element not in ("none", "other") else None


@dataclass(frozen=True, kw_only=True)
class Exceedance:
    """The probability that the total loss is above so many MW."""

    loss_mw: float
    probability: float


@dataclass(frozen=True, kw_only=True)
class Tail:
    """The value at risk (VaR) and the conditional value at risk (CVaR) of the total loss, in MW."""

    confidence: float
    var_mw: float
    cvar_mw: float


@dataclass(frozen=True, kw_only=True)
class Distribution:
    """The distribution of the total loss over the horizon."""

    exceedance: tuple[Exceedance, ...]
    tails: tuple[Tail, ...]


@dataclass(frozen=True, kw_only=True)
class PaperCriteria:
    """The tests of convergence of Yao et al. 2017. The last two are only for `method="paper"`."""

    risk_stable: bool
    probability_covered: bool
    attempts: int | None
    phi: float | None


@dataclass(frozen=True, kw_only=True)
class Milestone:
    """The estimate as it stood at one moment of the search."""

    elapsed_s: float
    transitions: int
    loss_mw: Bounds


@dataclass(frozen=True, kw_only=True)
class Assessment(PresentState):
    """The immediate loss of some initial outages, and the risk of the cascades that may follow them."""

    profile: Profile = "papers"
    flow_source: FlowSource = "dc"
    rate_source: RateSource | None = None
    """It is None only in a result that an earlier release stored."""
    initial_outages: tuple[str, ...]
    immediate: Loss
    risk: Risk
    risk_parts: RiskParts | None = None
    rate_range: RateRange | None = None
    """It is None unless `uncertainty.enabled` is set, and until both ends have been assessed."""
    coverage: float
    """The probability of the paths that have been explored to the horizon."""
    converged: bool
    exact: bool
    method: str
    reused: str
    carried_share: float = 0.0
    """The share of the estimate that is carried over from earlier states of the grid, scaled to this one."""
    transitions: int
    """How many intervals were simulated."""
    elapsed_s: float
    input_imbalance_mw: float
    paths: tuple[CascadePath, ...]
    breakdown: Breakdown
    distribution: Distribution
    sensitivities: tuple[Sensitivity, ...]
    paper_criteria: PaperCriteria
    convergence: tuple[Milestone, ...]
    warnings: tuple[str, ...]
