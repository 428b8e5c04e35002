"""What the planning studies return. Each field is a key of the JSON that the study's command prints."""

from dataclasses import dataclass
from typing import Any

from gridrisk_engine.results.assessment import Tail
from gridrisk_engine.results.common import Level, Named, Profile, RateSource, Result


@dataclass(frozen=True, kw_only=True)
class StudyResult(Result):
    """What the result of every study holds."""

    profile: Profile = "papers"
    rate_source: RateSource | None = None
    warnings: tuple[str, ...]
    """What was corrected or assumed in the input, and why the result may be rough."""
    elapsed_s: float = 0.0
    """The wall-clock time. Whoever runs the study fills it in."""

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `--json` prints, which ends with the warnings and the time."""
        document = super().to_dict()
        for name in ("warnings", "elapsed_s"):
            document[name] = document.pop(name)
        return document


@dataclass(frozen=True, kw_only=True)
class SimulatedEvent:
    """One outage or one loss of load in a simulated cascade."""

    at_min: float
    """The time since the initial outages."""
    timescale: str
    """Whether the cause acts within "seconds", "minutes" or "hours"."""
    cause: str
    element: str | None
    """The element or the common-mode outage that went out, or None where only load was lost."""
    label: str | None
    loading: float | None
    """The element's flow over its rating, where the model records it."""
    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class SampledExceedance:
    """The share of the samples that lose `loss_mw` or more."""

    loss_mw: float
    probability: float


@dataclass(frozen=True, kw_only=True)
class CascadeStage:
    """The means, over all samples, of what happens in one third of a cascade's duration."""

    loss_mw: float
    loss_mw_ci95: tuple[float, float]
    loss_mw_by_cause: dict[str, float]
    outages_by_cause: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class IntervalMeans:
    """The mean loss and the mean number of outages in the interval that ends at `at_min`."""

    at_min: float
    loss_mw: float
    outages: float


@dataclass(frozen=True, kw_only=True)
class SimulationResult(StudyResult):
    """The statistics of sampled cascades, and the timeline of the worst of them."""

    model: str
    """The cascade model: "dc", "relay" or "ac"."""
    samples: int
    loss_mw: float
    """The mean total loss, which is the expected demand not supplied."""
    loss_mw_ci95: tuple[float, float]
    tails: tuple[Tail, ...]
    """The value at risk and the conditional value at risk of the total loss."""
    exceedance: tuple[SampledExceedance, ...]
    duration_min: float
    """The mean time of a cascade's last event."""
    stages: tuple[CascadeStage, ...]
    by_time: tuple[IntervalMeans, ...]
    start_min: float
    """When the worst cascade starts, on the load curves' clock."""
    events: tuple[SimulatedEvent, ...]
    """The timeline of the worst cascade."""


@dataclass(frozen=True, kw_only=True)
class InsecureOutage(Named):
    """A branch whose loss alone overloads another, or ends in a blackout."""

    loading: float
    """The highest flow over rating, just after the outage."""
    loss_mw: float


@dataclass(frozen=True, kw_only=True)
class ContingencyOrder:
    """The malignancies of k outages."""

    k: int
    finds: int
    """How often the search found one, repeats included."""
    found: int
    """How many different ones it found."""
    estimated: float | None
    """How many exist, or None while too few were found twice to tell."""
    risk_mw: float
    supersets_mw: float
    """The part of `risk_mw` that comes from states in which further branches are out."""


@dataclass(frozen=True, kw_only=True)
class BlackoutSizeClass:
    """The risk of the blackouts from `from_mw` up to the next class."""

    from_mw: float
    risk_mw: float


@dataclass(frozen=True, kw_only=True)
class BranchSensitivity(Named):
    """The derivative of the N-k risk by the probability that one branch is out."""

    slope_mw: float
    probability: float


@dataclass(frozen=True, kw_only=True)
class Malignancy:
    """A minimal set of outages that ends in a large blackout."""

    elements: tuple[str, ...]
    loss_mw: float
    probability: float
    """The probability that all its elements are out together."""


@dataclass(frozen=True, kw_only=True)
class NkResult(StudyResult):
    """The risk of large blackouts from simultaneous branch outages, and the sets of outages behind it.

    A field that does not apply to the method is None, and `to_dict` leaves it out.
    """

    method: str
    """One of "random-chemistry", "exhaustive" and "monte-carlo"."""
    threshold_mw: float
    """The least loss that counts as a blackout."""
    n1_secure: bool
    insecure: tuple[InsecureOutage, ...]
    simulator_calls: int
    risk_mw: float
    """The expected loss from blackouts, with an estimate for the malignancies that were not found."""
    risk_mw_ci95: tuple[float, float] | None = None
    """Only Monte Carlo gives an interval."""
    found_risk_mw: float | None = None
    """The risk of only those malignancies that were found."""
    converged: bool
    draws: int | None = None
    """The number of states that Monte Carlo drew."""
    orders: tuple[ContingencyOrder, ...] = ()
    by_size: tuple[BlackoutSizeClass, ...]
    sensitivities: tuple[BranchSensitivity, ...] = ()
    """The steepest comes first."""
    malignancies: tuple[Malignancy, ...] = ()
    """The riskiest comes first."""
    runs: int | None = None
    """The number of runs of Random Chemistry."""
    changed_risk_mw: float | None = None
    """The risk under a second set of failure rates, if one was given."""

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `--json` prints."""
        return {name: value for name, value in super().to_dict().items() if value is not None}


@dataclass(frozen=True, kw_only=True)
class MaintenanceOutcome:
    """The risk that remains if `elements` are maintained, and the saving against no maintenance."""

    elements: tuple[str, ...]
    risk_mw: float
    risk_mw_ci95: tuple[float, float]
    variance: float
    """The variance of the estimate `risk_mw`, in MW²."""
    relative_error: float | None
    """The half-width of the normal 95% interval over the risk, or None if the risk is 0."""
    saving_mw: float
    saving_mw_ci95: tuple[float, float]


@dataclass(frozen=True, kw_only=True)
class MethodOutcome(MaintenanceOutcome):
    """The outcome of the selection that one method found."""

    plans_weighed: int
    """How many selections the method evaluated."""


@dataclass(frozen=True, kw_only=True)
class BestOutcome(MethodOutcome):
    """The outcome of the best selection, and the method that found it."""

    method: str


@dataclass(frozen=True, kw_only=True)
class MaintenanceCandidate(Named):
    """What maintaining one element alone would save, and whether the best selection holds it."""

    saving_mw: float
    chosen: bool


@dataclass(frozen=True, kw_only=True)
class SamplingStep:
    """The best selection's risk after one round of sampling."""

    samples: int
    risk_mw: float
    relative_error: float | None
    """None while too few samples lose load to tell."""


@dataclass(frozen=True, kw_only=True)
class MaintenanceResult(StudyResult):
    """The elements whose maintenance lowers the risk most."""

    model: str
    """The cascade model: "dc" or "ac"."""
    threshold_mw: float
    """Only losses of this or more count towards the risk."""
    samples: int
    converged: bool
    baseline: MaintenanceOutcome
    """The outcome with no maintenance."""
    plan: BestOutcome
    """The best selection of elements to maintain."""
    methods: dict[str, MethodOutcome]
    own_plan: MaintenanceOutcome | None
    """The outcome of the user's own selection, if one was given."""
    cumulative_risk_mw: tuple[float, ...]
    """The risk with the first 0, 1, 2, ... elements of `plan` maintained."""
    candidates: tuple[MaintenanceCandidate, ...]
    """The one that saves most comes first."""
    steps: tuple[SamplingStep, ...]


@dataclass(frozen=True, kw_only=True)
class SweepPoint:
    """The immediate loss and the risk at one value of a sweep."""

    value: float | str
    """A load factor, a time in minutes, or the names of a contingency's elements."""
    immediate_mw: float
    risk_mw: float
    risk_mw_ci95: tuple[float, float]
    converged: bool
    warnings: tuple[str, ...]
    """Only those that do not hold for the whole sweep."""
    level: Level | None = None
    """As in an assessment. It is None in the relay model, and for a point that release 0.1.0 saved."""
    level_reasons: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class SweepResult(StudyResult):
    """The risk at each of several values. Contingencies are ranked with the worst first."""

    over: str
    """What varies: "load", "delay", "interval" or "contingencies"."""
    model: str
    """The cascade model: "dc" or "relay"."""
    points: tuple[SweepPoint, ...]
