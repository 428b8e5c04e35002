"""Every request that the daemon makes of a worker process.

A request is built on the event loop and pickled, and its `run` is called in the child. The handlers load
numba, so they are imported only inside `build`, which runs in the child too.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from gridrisk_adapters.events.outbound import Finding
from gridrisk_adapters.events.questions import Replay
from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.drift import AssessedFlows
from gridrisk_daemon.worker.replies import Progress
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.settings import Settings

if TYPE_CHECKING:
    from gridrisk_daemon.worker.live_assessor import LiveAssessor
    from gridrisk_daemon.worker.queries import QueryHandler


@dataclass(frozen=True)
class LiveSetup:
    """The setup of the process that follows one grid's live state."""

    settings: Settings
    data_dir: Path
    grid_name: str
    contingencies_ahead: int
    """For how many of the riskiest next outages advice is worked out in idle time."""

    def build(self) -> LiveAssessor:
        from gridrisk_daemon.worker.live_assessor import LiveAssessor
        from gridrisk_engine.warmup import warm_up_plans

        warm_up_plans()
        return LiveAssessor(self.settings, self.data_dir, self.grid_name, self.contingencies_ahead)


@dataclass(frozen=True)
class Advance:
    """A request for one slice of work on a new scenario or, with None, on the last one."""

    scenario: Scenario | None
    serial: int
    """The serial number of that scenario."""
    current_serials: frozenset[int]
    """The earlier scenarios whose results would still describe the grid."""

    def run(self, assessor: LiveAssessor) -> Progress:
        return assessor.advance(self.scenario, self.serial, self.current_serials)


@dataclass(frozen=True)
class Ping:
    """A request that does nothing. Its reply shows that the process is alive."""

    def run(self, handler: object) -> None:
        return None


@dataclass(frozen=True)
class QuerySetup:
    """The setup of a process of low priority, which answers the requests below."""

    settings: Settings

    def build(self) -> QueryHandler:
        from gridrisk_daemon.worker.queries import QueryHandler

        return QueryHandler(self.settings)


@dataclass(frozen=True)
class Assess:
    """A request for a whole assessment, with set-points in MW by element name or with a plan."""

    scenario: Scenario
    set_points: dict[str, float]
    plan: PlanRequest | None = None

    def run(self, handler: QueryHandler) -> tuple[Assessment, AssessedFlows]:
        return handler.assess(self.scenario, self.set_points, self.plan)


@dataclass(frozen=True)
class CheckInAc:
    """A request for the places where an AC power flow disagrees with a DC result."""

    scenario: Scenario
    result: Assessment | Advice

    def run(self, handler: QueryHandler) -> list[Finding]:
        return handler.check_in_ac(self.scenario, self.result)


@dataclass(frozen=True)
class DrawDiagram:
    """A request for the console's network diagram. It is large, so the child serialises it to JSON."""

    grid: Grid
    model: int

    def run(self, handler: QueryHandler) -> str:
        return handler.diagram(self.grid, self.model)


@dataclass(frozen=True)
class DrawFrames:
    """A request for the operating points along one cascade, as JSON for the console."""

    scenario: Scenario
    replay: Replay
    normal: Grid
    """The network model. Only what differs from it is marked as out."""

    def run(self, handler: QueryHandler) -> str:
        return handler.frames(self.scenario, self.replay, self.normal)
