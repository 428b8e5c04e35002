"""The default search: rounds of growing size, which extend the graph and then sample what it lacks."""

import math
from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.cascade.state import State
from gridrisk_engine.tree.batch import Batch
from gridrisk_engine.tree.estimate import blind_spot
from gridrisk_engine.tree.graph import Graph
from gridrisk_engine.tree.growth import Growth
from gridrisk_engine.tree.guide import guide_of, outages_of
from gridrisk_engine.tree.memory import Memory, thinned
from gridrisk_engine.tree.outlook import Outlooks
from gridrisk_engine.tree.screen import Screen, islanding_prior
from gridrisk_engine.tree.search import Search
from gridrisk_engine.tree.survey import Survey
from gridrisk_engine.tree.walks import Walker
from gridrisk_engine.work import Work

_FIRST_EDGES, _FIRST_WALKS = 64, 10
_WARM_EDGES, _WARM_WALKS = 200, 50
_MOST_EDGES, _MOST_WALKS = 20_000, 1_000
_ROUND_RATIO = 1.5
_SCREENED_PER_WALK = 100
_WORTHWHILE_GROWTH = 0.85
_SURPRISE = 3.0
# A reused graph that is fuller than the first share of its cap is thinned to the second.
_CROWDED, _THINNED = 0.7, 0.4
# Walks that were drawn under rates this much lower are too few where they now matter.
_MOST_RATE_RATIO = 4.0


class TreeSearch(Search):
    method = "tree"

    def __init__(
        self,
        simulator: Simulator,
        events: Sequence[int],
        seed: Sequence[int] = (0,),
        suggestion_mw: Floats | None = None,
        memory: Memory | None = None,
    ) -> None:
        """A `memory` is used up: its graph may go on growing here."""
        self._memory, self._rate_ratio = memory, math.inf
        super().__init__(simulator, events, seed, suggestion_mw)
        self._memory = None
        guide = memory.guide if memory else None
        if guide and not np.array_equal(guide.outages, outages_of(self.model, self.immediate.state)):
            guide = None
        self._screen = Screen(self.model, self.immediate.state, memory.screen if memory and guide else None)
        self._unexplored_mw = math.inf
        if memory and self.reuse == "tree":
            guide = None
            self._take_over(memory)
        elif guide:
            self.reuse = "sequences"
        self._outlooks = Outlooks(self.graph, self.root, self._screen, guide)
        self._growth = Growth(self.graph, self._outlooks)

    def memory(self) -> Memory:
        return Memory(guide_of(self.survey), self.graph, self.root, tuple(self.batches), self._screen)

    def _graph(self, root: State) -> Graph:
        graph = self._memory and self._memory.graph
        if not graph or graph.model.fingerprint != self.model.fingerprint:
            return Graph(self.simulator, islanding_prior(self.model, root.point))
        old, new = graph.model.rates, self.model.rates
        self._rate_ratio = (
            math.inf if new[old == 0].any() else float((new[old > 0] / old[old > 0]).max(initial=1.0))
        )
        graph.adopt(self.simulator)
        self.reuse = "tree"
        if graph.fullness < _CROWDED:
            return graph
        return thinned(Survey(graph, graph.node_of(root)), graph.size_bytes * _THINNED / graph.fullness)

    def _take_over(self, memory: Memory) -> None:
        """Weigh the earlier walks again. Rates do not change what they met, so none is simulated."""
        if memory.graph is not self.graph or memory.root != self.root or self._rate_ratio > _MOST_RATE_RATIO:
            return
        for old in memory.batches:
            survey = Survey(self.graph, self.root, old.survey.edge_count)
            weight, unseen = old.tally.weight / self._rate_ratio**2, old.tally.blind_spot * self._rate_ratio
            batch = self._open(Batch(survey, weight, unseen))
            for sample in old.samples:
                batch.add(sample.walk)
            self._unexplored_mw = weight**-0.5
        if self.batches:
            self._end_round()

    def _work(self) -> Work:
        growth, screen = self._growth, self._screen
        edges, walks = float(_FIRST_EDGES), float(_FIRST_WALKS)
        yield from growth.catch_up()
        if self.reuse == "tree":
            yield from growth.review_leaders(self.survey, _WARM_EDGES)
            walks = max(walks, *(batch.tally.count for batch in self.batches), 0)
        elif self.reuse == "sequences":
            edges, walks = _WARM_EDGES, _WARM_WALKS
        while True:
            yield from growth.grow(self.survey, int(edges))
            survey = self.survey
            if survey.frontier == 0:
                return
            walker = Walker(survey, self._outlooks)
            paid = walker.weight_mw < _WORTHWHILE_GROWTH * self._unexplored_mw
            # The screen raises its guesses as it sharpens, which makes no later walk worse.
            self._unexplored_mw = max(min(self._unexplored_mw, walker.weight_mw), 1e-100)
            batch = self._open(Batch(survey, self._unexplored_mw**-2, blind_spot(survey, walker.weight_mw)))
            for _ in range(int(walks)):
                batch.add((yield from walker.walk(self._random)))
                yield
            self._end_round()
            yield
            yield from self._learn(batch)
            if not screen.is_sharp:
                yield from screen.sharpen(int(walks) * _SCREENED_PER_WALK)
                self._outlooks.forget()
                yield from growth.review_leaders(self.survey, int(edges))
            edges = min(edges * _ROUND_RATIO if paid else edges, _MOST_EDGES)
            walks = min(walks * _ROUND_RATIO, _MOST_WALKS)

    def _learn(self, batch: Batch) -> Work:
        """Add the paths of the walks that surprised, so that they are counted exactly from now on."""
        usual_mw = math.sqrt(sum(sample.surprise_mw**2 for sample in batch.samples) / len(batch.samples))
        for walk, _, surprise_mw in batch.samples:
            node = walk.node
            for step in walk.steps if abs(surprise_mw) > _SURPRISE * usual_mw else ():
                if self.graph.fullness > 1:
                    return
                node = self._growth.expand(node, step.event)
                yield
