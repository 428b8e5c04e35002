"""What every search method has in common: it can be extended, and read at any moment."""

from collections import deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.search.cleanup import CLEANUP
from gridrisk_engine.search.graph.evaluation import MW, GraphEvaluation, outcome_per_mw
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.sampling.batch import Batch, BatchMoments
from gridrisk_engine.search.sampling.estimate import (
    LEAST_ROLLOUTS,
    MANY_ROLLOUTS,
    CarriedBatches,
    Estimate,
    pooled_estimate,
)
from gridrisk_engine.search.sampling.steps import Rollouts, results_of
from gridrisk_engine.search.sampling.waves import Sampler, Waves
from gridrisk_engine.work import Work

# Only this many batches keep their rollouts. The older ones keep just their moments.
_BATCHES_KEPT = 3
# The test of stability looks back over at most this many edges.
_RECENT_EDGES = 5000
# Intervals are counted in steps of this share of those so far.
_COUNTING_STEP = 0.02
# A batch's rollouts are added in about this many portions.
_PORTIONS = 16


class Search:
    """A search for the risk that follows the initial outages `events`. Iterate `work` to extend it.

    `suggestion_mw` is a re-dispatch target that is ordered at the root, with one power for each injection.
    A method is a subclass that implements `_work`.
    """

    method: str
    reuse = "none"
    """This is `tree` if an earlier graph was kept, and `sequences` if only its hints are followed."""

    def __init__(
        self,
        simulator: CascadeSimulator,
        events: Sequence[int],
        seed: Sequence[int] = (0,),
        suggestion_mw: Floats | None = None,
    ) -> None:
        self.simulator = simulator
        self.model = simulator.model
        self.events = events
        self.suggestion_mw = suggestion_mw
        self._intervals_before = simulator.intervals
        self._counted = 0
        self._random = np.random.default_rng(seed)
        self._evaluation: GraphEvaluation | None = None
        self.batch_moments: list[BatchMoments] = []
        """The moments of every batch of this search."""
        self.borrowed: list[BatchMoments] = []
        """The moments of other workers' batches for the same assessment."""
        self.carried: CarriedBatches | None = None
        """The moments of earlier searches, for states of the grid that were near this one."""
        self.batches: deque[Batch] = deque(maxlen=_BATCHES_KEPT)
        """The latest batches, with their rollouts."""
        self.rounds = 0
        self.was_converged = False
        """Whether the last round ended converged. Stopping in mid-round would favour lucky samples."""
        self.immediate = simulator.root(events, suggestion_mw)
        """The root state, and what the initial outages lose at once."""
        self.graph = self._initial_graph(self.immediate.state)
        self.root = self.graph.node_of(self.immediate.state)
        self.failure: Exception | None = None
        """What `work` has raised. A generator that has raised looks as if it had come to its end."""
        self.work = self._remembering_failure()

    @property
    def transitions(self) -> int:
        """The number of intervals that this search has simulated."""
        return self.simulator.intervals - self._intervals_before

    @property
    def evaluation(self) -> GraphEvaluation:
        """The evaluation of the graph as it is now. It is computed again only if the graph has grown."""
        if self._evaluation is None or self._evaluation.edge_count != self.graph.edge_count:
            self._evaluation = GraphEvaluation(self.graph, self.root)
        return self._evaluation

    def estimate(self, *, is_cautious: bool = True) -> Estimate:
        """Return the risk with its bounds and 95% interval, from the rollouts of all workers."""
        batch_moments = self.batch_moments + self.borrowed
        return pooled_estimate(self.evaluation, batch_moments, self.carried, is_cautious=is_cautious)

    def carried_share(self) -> float:
        """Return the share of the estimate that rests on earlier states of the grid."""
        if self.carried is None or self.evaluation.frontier == 0:
            return 0.0
        return self.carried.share_beside(self.batch_moments + self.borrowed)

    def largest_batch(self) -> Batch | None:
        """Return the one with the most rollouts of those that are kept, and the latest of any such."""
        return max(reversed(self.batches), key=lambda batch: batch.moments.count, default=None)

    def is_converged(self, estimate: Estimate) -> bool:
        """Return whether both ends of the interval are within the tolerance, in every measure.

        A small sample that lacks the large losses has a narrow interval too. So it counts only if all that
        rests on it is within the tolerance.
        """
        tolerated = self.tolerated_error(estimate)
        batches = [*self.batch_moments, *self.borrowed, *(self.carried.batch_moments if self.carried else ())]
        is_enough = sum(batch.count for batch in batches) >= MANY_ROLLOUTS
        is_enough = is_enough or bool((estimate.value - estimate.lower <= tolerated).all())
        return is_enough and bool((estimate.half_width <= tolerated).all())

    def tolerated_error(self, estimate: Estimate) -> Floats:
        """Return the half-width at which the interval of this estimate is narrow enough, by measure."""
        settings = self.model.settings.search
        absolute_tolerance = settings.tolerance_mw * outcome_per_mw(self.model) * self.evaluation.durations[0]
        tolerated: Floats = np.maximum(settings.tolerance * estimate.value, absolute_tolerance)
        return tolerated

    def is_finished(self) -> bool:
        """Return whether the method would stop here if it were given no budget to spend."""
        return self.was_converged

    def earlier_risk_mw(self) -> float:
        """Return the explored risk without the most recent edges, for the paper's test of stability."""
        count = self.graph.edge_count
        recent = min(count // 2, _RECENT_EDGES)
        return float(GraphEvaluation(self.graph, self.root, count - recent).lower[MW])

    def count(self, intervals: int) -> Work:
        """Count intervals that have been simulated. Use their results, and then yield, as soon as this ends.

        It yields at small steps on the way. So a search can stop close to any number of transitions, and is
        the same there however its intervals were batched and however many threads simulated them.
        """
        CLEANUP.count(self, intervals, self.model.given_mw.nbytes)
        while intervals:
            step = min(1 + int(_COUNTING_STEP * self._counted), intervals)
            self._counted += step
            self.simulator.intervals += step
            self.simulator.counter.intervals += step
            intervals -= step
            if intervals:
                yield

    def _initial_graph(self, root: CascadeState) -> Graph:
        return Graph(self.simulator, no_prior(self.simulator))

    def _remembering_failure(self) -> Work:
        try:
            yield from self._work()
        except Exception as error:
            self.failure = error
            raise

    def _work(self) -> Work:
        raise NotImplementedError

    def _start_batch(
        self, evaluation: GraphEvaluation, weight: float, tail_allowance: Floats, rollouts: Rollouts
    ) -> Batch:
        batch = Batch(evaluation, weight, tail_allowance, rollouts)
        self.batches.append(batch)
        self.batch_moments.append(batch.moments)
        return batch

    def _fill(self, batch: Batch, sampler: Sampler[Any]) -> Work:
        """Simulate a batch's rollouts on all threads, and add them to it in their order.

        Only the first so many are ever added, never the quickest, since those would be the harmless ones.
        """
        graph = self.graph
        waves = Waves(sampler, graph.simulator, graph.batch_size, graph.thread_count)
        while batch.moments.count < batch.size:
            wanted = min(batch.moments.count + 1 + batch.size // _PORTIONS, batch.size)
            while waves.finished < wanted:
                waves.run(graph.step_s)
                if batch.moments.count < LEAST_ROLLOUTS:
                    so_far, _ = results_of(batch.rollouts, 0, waves.started)
                    batch.moments.unfinished = batch.moments.centre + so_far.mean(axis=0)
                yield
            # How far they have come depends on the clock, and a number of transitions must give one result.
            batch.moments.unfinished = None
            deviations, interval_count = results_of(batch.rollouts, batch.moments.count, wanted)
            yield from self.count(interval_count)
            batch.moments.add(deviations)
            yield

    def _key(self) -> int:
        """Return the key of a new stream of random numbers for kernels."""
        return int(self._random.integers(2**63))

    def _end_round(self) -> None:
        self.rounds += 1
        # By now the search that this one replaces has been dropped, and the first estimate is out.
        if self.rounds == 2:
            CLEANUP.collect_if_due(self)
        self.was_converged = self.is_converged(self.estimate())


def no_prior(simulator: CascadeSimulator) -> Floats:
    """Return the prior under which no event is expected to lose load."""
    return np.zeros(simulator.model.no_outage + 1)
