"""An assessment and an advice as tasks that are extended in slices of time and read at any moment."""

import math
from collections.abc import Sequence

from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.report import advice
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.grid.network import Element
from gridrisk_engine.results import Advice, Assessment
from gridrisk_engine.tree.report import assessment
from gridrisk_engine.tree.search import Search
from gridrisk_engine.work import Stopwatch, Work


class _Task:
    _work: Work

    def __init__(self, simulator: Simulator, outages: Sequence[Element], budget_s: float) -> None:
        self._names = tuple(map(simulator.model.grid.name, outages))
        self._events = simulator.model.events_of(outages)
        self.stopwatch = Stopwatch()
        self.budget_s = budget_s
        self.done = False

    def extend(self, seconds: float = math.inf) -> None:
        if not self.done:
            seconds = min(seconds, self.budget_s - self.stopwatch.elapsed_s)
            ended = self.stopwatch.run(self._work, seconds, self._enough)
            self.done = ended or self._enough() or self.stopwatch.elapsed_s >= self.budget_s

    def _enough(self) -> bool:
        return False


class Assessing(_Task):
    def __init__(
        self,
        simulator: Simulator,
        outages: Sequence[Element],
        *,
        exhaustive: bool = False,
        spend_budget: bool = False,
    ) -> None:
        settings = simulator.model.settings.search
        super().__init__(simulator, outages, math.inf if exhaustive else settings.budget_s)
        self._spend_budget = spend_budget
        with self.stopwatch:
            self.search = Search(simulator, self._events, seed=(settings.seed, 0), exhaustive=exhaustive)
        self._work = self.search.work

    def result(self) -> Assessment:
        return assessment(self.search, self._names, self.stopwatch.elapsed_s)

    def _enough(self) -> bool:
        return self.search.was_converged and not self._spend_budget


class Advising(_Task):
    def __init__(self, simulator: Simulator, outages: Sequence[Element], *, exhaustive: bool = False) -> None:
        super().__init__(
            simulator, outages, math.inf if exhaustive else simulator.model.settings.advice.budget_s
        )
        with self.stopwatch:
            self._irm = Irm(simulator, self._events, self.stopwatch, exhaustive=exhaustive)
        self._work = self._irm.work

    def result(self) -> Advice:
        return advice(self._irm, self._names, self.stopwatch.elapsed_s)
