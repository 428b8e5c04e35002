"""Working a recorded state out again, from the journal and in a process of low priority.

It has the grid file and the settings of its time, and the conditions that held at the moment it was assessed.
"""

from functools import partial
from pathlib import Path
from typing import Any

from gridrisk_adapters.events.outbound import Trace, to_json
from gridrisk_adapters.events.questions import Replay
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.service import GridService
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.held_branches import as_assessed
from gridrisk_engine.errors import InputError
from gridrisk_shared.child_process import lower_priority
from gridrisk_shared.config.schema import Workers

_MOST_WAITING = 8
_IDLE_S = 150


class _JournalReader:
    """The handler in the child process. It opens the journal read-only beside the daemon that writes it."""

    def __init__(self, folder: Path) -> None:
        # The imports within this class load numba, which the daemon's own process must not.
        from gridrisk_engine.warmup import warm_up_plans

        lower_priority()
        warm_up_plans()
        self._folder = folder

    def state(self, trace: Trace) -> str:
        """Return one past state's risk, flows and diagram, and its plans unless it is normal, as JSON."""
        from gridrisk_daemon.worker import views
        from gridrisk_daemon.worker.model_cache import ModelCache
        from gridrisk_engine.cascade.simulator import CascadeSimulator
        from gridrisk_engine.security import with_n_minus_1
        from gridrisk_engine.tasks import AdviceTask, AssessmentTask

        applier = EventApplier.traced(self._folder, trace.grid, trace.state_version, trace.inputs)
        if applier is None:
            raise InputError("the journal no longer holds the events of that time")
        scenario = as_assessed(applier.scenario(trace.as_of_s), trace.as_of_s or 0.0, trace.held)
        model, outages = ModelCache(applier.inputs.settings).model_of(scenario)
        simulator = CascadeSimulator(model)
        assessing = AssessmentTask(simulator, outages)
        assessing.extend()
        risk = with_n_minus_1(assessing.result(), model, outages)
        answer: dict[str, Any] = {
            "risk": risk,
            "plans": (),
            "frame": views.cascade_frames(simulator, outages, Replay(), applier.model.grid)[0],
            "network": views.diagram(applier.model.grid) | {"model": scenario.network},
        }
        if risk.level != "normal":
            advising = AdviceTask(simulator.sibling(), outages)
            advising.extend()
            answer["plans"] = advising.result().plans
        return to_json(answer)


class JournalReplay:
    """The past states of one grid. Answers are JSON, serialised in the child."""

    def __init__(self, service: GridService) -> None:
        store = service.store
        settings = store.applier.inputs.settings
        setup = partial(_JournalReader, store.journal.database.path.parent)
        self._work_s = settings.search.budget_s + settings.advice.budget_s
        self._queue = QueryQueue(setup, Workers().patience_s, _MOST_WAITING, _IDLE_S)

    async def state(self, trace: Trace) -> str:
        """Return the state that a result was worked out for, assessed again."""
        return await self._queue.ask(lambda reader: reader.state(trace), self._work_s)
