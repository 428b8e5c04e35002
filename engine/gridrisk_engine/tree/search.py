"""The search: rounds that grow the graph and then sample what it lacks, each larger than the last."""

import math
from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.tree.correction import correction
from gridrisk_engine.tree.estimate import Batch, Estimate, blind_spot, pooled
from gridrisk_engine.tree.exhaustive import enumerate_all
from gridrisk_engine.tree.graph import Graph
from gridrisk_engine.tree.growth import Growth
from gridrisk_engine.tree.outlook import Outlooks
from gridrisk_engine.tree.screen import islanding_prior
from gridrisk_engine.tree.survey import MW, Survey
from gridrisk_engine.tree.walks import Walker
from gridrisk_engine.work import Work

_FIRST_EDGES, _FIRST_WALKS = 64, 10
_MOST_EDGES, _MOST_WALKS = 20_000, 2_000
_ROUND_RATIO = 1.5
_SCREENED_PER_WALK = 100
_WORTHWHILE_GROWTH = 0.85
_SURPRISE = 3.0
_WALKS_TO_CONVERGE = 50


class Search:
    """The risk that follows some initial outages. Iterate `work` to extend it; read it at any moment."""

    def __init__(
        self,
        simulator: Simulator,
        events: Sequence[int],
        *,
        seed: Sequence[int],
        suggestion_mw: Floats | None = None,
        exhaustive: bool = False,
    ) -> None:
        self.simulator, self.model = simulator, simulator.model
        self.events, self.suggestion_mw = events, suggestion_mw
        self._intervals_before = simulator.intervals
        self.immediate = simulator.root(events, suggestion_mw)
        self.graph = Graph(simulator, islanding_prior(self.model, self.immediate.state.point))
        self.root = self.graph.node_of(self.immediate.state)
        self.batches: list[Batch] = []
        self.rounds = 0
        self.was_converged = False
        """As of the end of the last round. To stop only then keeps lucky moments from ending a search."""
        self._random = np.random.default_rng(seed)
        self._survey: Survey | None = None
        self.work: Work = enumerate_all(self.graph, self.root) if exhaustive else self._rounds()

    @property
    def transitions(self) -> int:
        return self.simulator.intervals - self._intervals_before

    @property
    def survey(self) -> Survey:
        if self._survey is None or self._survey.edge_count != self.graph.edge_count:
            self._survey = Survey(self.graph, self.root)
        return self._survey

    def estimate(self) -> Estimate:
        return pooled(self.survey, self.batches)

    def is_converged(self, estimate: Estimate) -> bool:
        """Whether the interval is within the tolerance, in MW and in money."""
        settings = self.model.settings
        floor = settings.search.tolerance_mw * np.array([1.0, settings.costs.shedding_cost])
        allowed = np.maximum(settings.search.tolerance * estimate.value, floor)
        sampled = sum(len(batch.risks) for batch in self.batches) >= _WALKS_TO_CONVERGE
        low, high = (estimate.low, estimate.high) if sampled else (estimate.lower, estimate.upper)
        return bool((np.maximum(high - estimate.value, estimate.value - low) <= allowed).all())

    def _rounds(self) -> Work:
        outlooks = Outlooks(self.graph, self.root)
        growth = Growth(self.graph, outlooks)
        growth.catch_up()
        edges, walks = float(_FIRST_EDGES), float(_FIRST_WALKS)
        unexplored_mw = math.inf
        while True:
            yield from growth.grow(self.survey, int(edges))
            survey = self.survey
            if survey.frontier == 0:
                return
            walker = Walker(survey, np.array(growth.open_weight), outlooks)
            # The screen raises its guesses as it sharpens, which makes no later walk worse.
            paid = walker.weight_mw < _WORTHWHILE_GROWTH * unexplored_mw
            unexplored_mw = max(min(unexplored_mw, walker.weight_mw), 1e-100)
            batch = Batch(survey.edge_count, unexplored_mw**-2, blind_spot(survey, walker.weight_mw))
            yield from self._sample(survey, walker, batch, int(walks))
            self.rounds += 1
            self.was_converged = self.is_converged(self.estimate())
            yield
            yield from self._learn(survey, batch, growth)
            if not outlooks.screen.is_sharp:
                yield from outlooks.screen.sharpen(int(walks) * _SCREENED_PER_WALK)
                outlooks.forget()
                yield from growth.review_leaders(self.survey, int(edges))
            edges = min(edges * _ROUND_RATIO if paid else edges, _MOST_EDGES)
            walks = min(walks * _ROUND_RATIO, _MOST_WALKS)

    def _sample(self, survey: Survey, walker: Walker, batch: Batch, count: int) -> Work:
        self.batches.append(batch)
        for _ in range(count):
            walk = yield from walker.walk(self._random)
            batch.walks.append(walk)
            batch.risks.append(survey.value[0, self.root] + correction(survey, walk))
            yield

    def _learn(self, survey: Survey, batch: Batch, growth: Growth) -> Work:
        """Add the paths of the walks that surprised, so that they are counted exactly from now on."""
        surprise = np.abs(np.array(batch.risks)[:, MW] - survey.value[0, self.root, MW])
        for index in np.flatnonzero(surprise > _SURPRISE * np.sqrt(np.mean(surprise**2))).tolist():
            walk = batch.walks[index]
            node = walk.node
            for step in walk.steps:
                if self.graph.is_full:
                    break
                node = growth.expand(node, step.event)
                yield
        batch.walks.clear()
