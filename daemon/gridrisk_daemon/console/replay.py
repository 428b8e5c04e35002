"""Requests about a grid's past, and the process of low priority that answers them from the journal.

A past state is worked out with the grid file and the settings that the daemon had when it began.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from gridrisk_adapters.events.outbound import to_json
from gridrisk_adapters.events.questions import Replay
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from gridrisk_daemon.console.brief_worker import BriefWorker
from gridrisk_daemon.console.incidents import IncidentFinder
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.service import GridService
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_engine.errors import GridriskError, InputError
from gridrisk_shared.config.schema import Config

_MOST_WAITING = 8
_IDLE_S = 150
# A reader holds back the journal's checkpoints, so a long journal is read in slices.
_SLICE_S = 2.0


class JournalSource(NamedTuple):
    """Where a grid's journal is, and the digest of the grid and settings that the daemon stored in it."""

    folder: Path
    grid: str
    inputs_digest: str


@dataclass(frozen=True)
class ListIncidents:
    """A request for the incidents found so far, as JSON. Ask again until `complete` is true."""

    source: JournalSource

    def run(self, handler: object) -> str:
        """Answer the request, in the child process."""
        finder = _finder(self.source)
        with _opened(self.source) as journal:
            is_complete = finder.read_on(journal, _SLICE_S)
            return to_json({"complete": is_complete, "incidents": finder.incidents(journal)})


@dataclass(frozen=True)
class ReplayState:
    """A request for one past state's risk, flows and diagram, and its plans if it has overloads, as JSON."""

    source: JournalSource
    state_version: int

    def run(self, handler: object) -> str:
        """Answer the request, in the child process."""
        # These load numba, which the daemon's own process must not.
        from gridrisk_daemon.worker import views
        from gridrisk_daemon.worker.model_cache import ModelCache
        from gridrisk_engine.cascade.simulator import CascadeSimulator
        from gridrisk_engine.tasks import AdviceTask, AssessmentTask
        from gridrisk_engine.warmup import warm_up_plans

        with _opened(self.source) as journal:
            if not journal.reaches(self.state_version):
                raise InputError(f"the journal does not hold state {self.state_version}")
            content = journal.inputs_at(self.state_version)
            inputs = Inputs.unpacked(content) if content else _inputs(self.source)
            applier = EventApplier.replayed(inputs, journal, self.state_version)
        scenario = applier.scenario()
        model, outages = ModelCache(inputs.settings).model_of(scenario)
        simulator = CascadeSimulator(model)
        assessing = AssessmentTask(simulator, outages)
        assessing.extend()
        risk = assessing.result()
        answer: dict[str, Any] = {
            "risk": risk,
            "plans": (),
            "frame": views.cascade_frames(simulator, outages, Replay(), applier.model.grid)[0],
            "network": views.diagram(applier.model.grid) | {"model": scenario.network},
        }
        if risk.overloads:
            warm_up_plans()
            advising = AdviceTask(simulator.sibling(), outages)
            advising.extend()
            answer["plans"] = advising.result().plans
        return to_json(answer)


class JournalReplay:
    """The answers to questions about one grid's past. They are JSON, serialised in the child."""

    def __init__(self, service: GridService) -> None:
        store = service.store
        settings = store.applier.inputs.settings
        self._source = JournalSource(store.journal.database.path.parent, service.name, store.inputs_digest)
        self._work_s = settings.search.budget_s + settings.advice.budget_s
        # The requests bring their own settings, from the journal.
        self._worker = BriefWorker(QueryQueue(Config(), _MOST_WAITING), _IDLE_S)

    async def incidents(self) -> str:
        """Return the incidents in the journal, the newest first."""
        return await self._worker.ask(ListIncidents(self._source), self._work_s)

    async def state(self, state_version: int) -> str:
        """Return a past state, assessed again."""
        return await self._worker.ask(ReplayState(self._source, state_version), self._work_s)


@contextmanager
def _opened(source: JournalSource) -> Iterator[Journal]:
    with closing(Database(source.folder, read_only=True)) as database:
        yield Journal(database, source.grid)


@cache
def _inputs(source: JournalSource) -> Inputs:
    with _opened(source) as journal:
        content = journal.inputs(source.inputs_digest)
    if content is None:
        raise GridriskError("the journal no longer holds the grid and the settings of this daemon")
    return Inputs.unpacked(content)


@cache
def _finder(source: JournalSource) -> IncidentFinder:
    return IncidentFinder(_inputs(source))
