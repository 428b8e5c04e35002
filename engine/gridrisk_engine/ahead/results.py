"""What a look at the hours ahead returns. Times are in RFC 3339, in the zone that the user has named."""

from dataclasses import dataclass
from typing import Literal

from gridrisk_engine.results.common import Interval, Level
from gridrisk_engine.results.plans import Plan
from gridrisk_engine.results.present import PresentState
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.studies.results import StudyResult

Verdict = Literal["yes", "with plan", "unknown", "no"]
"""Whether an outage may go ahead, from the best to the worst."""


@dataclass(frozen=True, kw_only=True)
class Binding:
    """Something that stands in the way of a planned outage."""

    contingency: str | None
    """The contingency after which it arises, or None if the outage causes it at once."""
    element: str | None
    """The branch, bus or load that it is at, if any."""
    text: str


@dataclass(frozen=True, kw_only=True)
class Judgement:
    """What one planned outage would add to one step, beside the other outages as they are planned."""

    outage: str
    time: str
    length_min: float
    is_requested: bool
    """Whether the outage is planned for this step. The others are tried for a better window."""
    verdict: Verdict
    binds: tuple[Binding, ...]
    """The worst first, and at most ten."""
    plan: Plan | None
    """What to do beforehand, so that nothing binds. It sheds no load."""
    added_risk_mw: Interval
    exposed_mw: float
    """The most load that the outage leaves hanging on a single branch or unit."""


@dataclass(frozen=True, kw_only=True)
class Step(PresentState):
    """The grid at one time, with the outages that are planned for it, and before any plan."""

    time: str
    length_min: float
    demand_mw: float
    outages: tuple[str, ...]
    highest_loading: float
    checked: int
    contingencies: tuple[ContingencyResult, ...]
    """As in an N-1 analysis. Only those on which the level or a verdict depends have risks and plans."""
    immediate_mw: float
    risk_mw: float
    risk_mw_ci95: tuple[float, float]
    judgements: tuple[Judgement, ...]
    warnings: tuple[str, ...]
    """Those that do not hold for the grid's file."""


@dataclass(frozen=True, kw_only=True)
class Window:
    """A time for a planned outage. Its verdict is the worst of its steps."""

    start: str
    end: str
    verdict: Verdict
    blocked_h: float
    """The hours in which the verdict is no, or unknown."""
    cost: float
    """The sum over the steps of each plan's control cost times the step's hours."""
    added_risk_mw: float
    """The mean over the steps."""


@dataclass(frozen=True, kw_only=True)
class OutageVerdict:
    """Whether a planned outage may go ahead, what binds, and what would make it possible."""

    name: str
    label: str
    elements: tuple[str, ...]
    verdict: Verdict
    summary: str
    requested: Window
    binds: tuple[Binding, ...]
    """Each as it is at the first of the worst steps that have it."""
    plan: Plan | None
    """The dearest of the requested steps' plans."""
    best_window: Window | None
    """The best time of the same length. It is None if the steps hold none."""


@dataclass(frozen=True, kw_only=True)
class Ahead(StudyResult):
    """The level of each coming step, and the verdict on each planned outage."""

    level: Level
    """The highest of the steps."""
    steps: tuple[Step, ...]
    planned: tuple[OutageVerdict, ...]
