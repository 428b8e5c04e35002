"""Requests about a grid's past, and the process of low priority that answers them from the journal.

A past state is worked out with the grid file and the settings that the daemon had when it began.
"""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from gridrisk_adapters.events.outbound import to_json
from gridrisk_adapters.events.questions import Replay
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from gridrisk_daemon.console.incidents import IncidentFinder
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.service import GridService
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_engine.errors import GridriskError, InputError
from gridrisk_shared.child_process import lower_priority
from gridrisk_shared.config.schema import Workers

_MOST_WAITING = 8
_IDLE_S = 150
# A reader holds back the journal's checkpoints, so a long journal is read in slices.
_SLICE_S = 2.0


class _JournalReader:
    """The handler in the child process. `inputs_digest` is that of the daemon's grid and settings."""

    def __init__(self, folder: Path, grid: str, inputs_digest: str) -> None:
        # The imports within this class load numba, which the daemon's own process must not.
        from gridrisk_engine.warmup import warm_up_plans

        lower_priority()
        warm_up_plans()
        self._folder = folder
        self._grid = grid
        with self._opened() as journal:
            content = journal.inputs(inputs_digest)
        if content is None:
            raise GridriskError("the journal no longer holds the grid and the settings of this daemon")
        self._inputs = Inputs.unpacked(content)
        self._finder = IncidentFinder(self._inputs)

    def incidents(self) -> str:
        """Return the incidents found so far, as JSON. Ask again until `complete` is true."""
        with self._opened() as journal:
            is_complete = self._finder.read_on(journal, _SLICE_S)
            return to_json({"complete": is_complete, "incidents": self._finder.incidents(journal)})

    def state(self, state_version: int) -> str:
        """Return one past state's risk, flows and diagram, and its plans if it has overloads, as JSON."""
        from gridrisk_daemon.worker import views
        from gridrisk_daemon.worker.model_cache import ModelCache
        from gridrisk_engine.cascade.simulator import CascadeSimulator
        from gridrisk_engine.tasks import AdviceTask, AssessmentTask

        with self._opened() as journal:
            if not journal.reaches(state_version):
                raise InputError(f"the journal does not hold state {state_version}")
            content = journal.inputs_at(state_version)
            inputs = Inputs.unpacked(content) if content else self._inputs
            applier = EventApplier.replayed(inputs, journal, state_version)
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
            advising = AdviceTask(simulator.sibling(), outages)
            advising.extend()
            answer["plans"] = advising.result().plans
        return to_json(answer)

    @contextmanager
    def _opened(self) -> Iterator[Journal]:
        with closing(Database(self._folder, read_only=True)) as database:
            yield Journal(database, self._grid)


class JournalReplay:
    """The answers to questions about one grid's past. They are JSON, serialised in the child."""

    def __init__(self, service: GridService) -> None:
        store = service.store
        settings = store.applier.inputs.settings
        setup = partial(_JournalReader, store.journal.database.path.parent, service.name, store.inputs_digest)
        self._work_s = settings.search.budget_s + settings.advice.budget_s
        self._queue = QueryQueue(setup, Workers().patience_s, _MOST_WAITING, _IDLE_S)

    async def incidents(self) -> str:
        """Return the incidents in the journal, the newest first."""
        return await self._queue.ask(lambda reader: reader.incidents(), self._work_s)

    async def state(self, state_version: int) -> str:
        """Return a past state, assessed again."""
        return await self._queue.ask(lambda reader: reader.state(state_version), self._work_s)
