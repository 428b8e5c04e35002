"""An operator's own questions: what-if assessments, and what the console draws.

They are answered by two workers of low priority, beside the live one. Searches have their own, which ends
when it is idle. So drawings do not wait behind one. The live state may change while an answer is worked out.
"""

import time
from functools import partial

from gridrisk_adapters.events.outbound import WhatIfData
from gridrisk_adapters.events.questions import Question, Replay
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.held_branches import HeldBranches, as_assessed
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.worker.handlers import query_handler
from gridrisk_shared.config.schema import Config

MOST_SEARCHES_WAITING = 4
MOST_DRAWINGS_WAITING = 50
SEARCHES_IDLE_S = 30


class WhatIf:
    """The answers to questions about one grid's present state. None of them changes it."""

    def __init__(self, store: GridStore, config: Config, held_branches: HeldBranches) -> None:
        self._held_branches = held_branches
        self._store = store
        self._config = config
        setup = partial(query_handler, config.settings)
        self.searches = QueryQueue(setup, config.workers.patience_s, MOST_SEARCHES_WAITING, SEARCHES_IDLE_S)
        """The queue of the what-if questions. The hours ahead share it, in short turns."""
        self.short_queries = QueryQueue(setup, config.workers.patience_s, MOST_DRAWINGS_WAITING)
        """The queue of the drawings. The AC checks share it, since each process takes 300 MB."""

    async def answer(self, question: Question) -> WhatIfData:
        """Return the assessment of the present state with the question's outages, set-points or plan."""
        assessed = AssessedSnapshot(self._store.applier, self._config.feed, self._held_branches)
        scenario = self._with_outages(assessed.scenario, question.outages)
        assessment, flows = await self.searches.ask(
            lambda handler: handler.assess(scenario, question.set_points, question.plan),
            self._config.search.budget_s,
        )
        assessed.set_flows(flows)
        return WhatIfData(
            **vars(assessment),
            state_version=assessed.version,
            outages=assessed.outages,
            stale=not assessed.is_current(self._store.applier),
        )

    async def diagram(self) -> str:
        """Return the network's diagram as JSON."""
        model = self._store.applier.model
        return await self.short_queries.ask(lambda handler: handler.diagram(model.grid, model.serial))

    async def frames(self, replay: Replay) -> str:
        """Return the operating points along a cascade from the present state, as JSON."""
        now_s = time.time()
        live = as_assessed(self._store.applier.scenario(now_s), now_s, self._held_branches.at(now_s))
        scenario = self._with_outages(live, replay.outages)
        normal = self._store.applier.model.grid
        return await self.short_queries.ask(lambda handler: handler.frames(scenario, replay, normal))

    def close(self) -> None:
        """End both worker processes."""
        self.searches.close()
        self.short_queries.close()

    def _with_outages(self, scenario: Scenario, names: list[str]) -> Scenario:
        extra = self._store.applier.model.names.outages(names)
        return scenario._replace(outages=tuple(dict.fromkeys((*scenario.outages, *extra))))
