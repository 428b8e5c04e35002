"""The default search: rounds of growing size, each of which extends the graph and samples what it lacks."""

import math
from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.graph.evaluation import MEASURES, MONEY, MW, GraphEvaluation
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.reuse.carry import Carry, EarlierEstimate, is_worth_pooling
from gridrisk_engine.search.reuse.nearness import is_near
from gridrisk_engine.search.reuse.warm_start import WarmStart, pruned
from gridrisk_engine.search.sampling.batch import Batch
from gridrisk_engine.search.sampling.control_variates import graph_values, reweighed_rollouts
from gridrisk_engine.search.sampling.estimate import pooled_estimate, tail_allowance
from gridrisk_engine.search.sampling.frontier import Frontier, frontier_weights
from gridrisk_engine.search.sampling.rollouts import RolloutSampler
from gridrisk_engine.search.sampling.steps import results_of
from gridrisk_engine.search.steering.expansion import GraphExpansion
from gridrisk_engine.search.steering.hints import hints_of, outages_of
from gridrisk_engine.search.steering.impacts import LearntImpacts
from gridrisk_engine.search.steering.proposal import ProposalCache
from gridrisk_engine.search.steering.screening import ContingencyScreen, islanding_prior
from gridrisk_engine.work import Work

# The size of the first round.
_FIRST_EDGES = 64
_FIRST_ROLLOUTS = 10
# In AC the longest rollout decides how long a small round takes, and the others fill the solver's lanes.
_FIRST_AC_ROLLOUTS = 24
# The most edges that are added at once, and the most rollouts of a round.
_MOST_EDGES = 20_000
_MOST_ROLLOUTS = 1_000
# Late rounds share one growth of the graph, which threads do better in bulk. Up to this many share it.
_MOST_ROUNDS_PER_GROWTH = 8
# These numbers of edges are for this many levels. With more, a rollout is longer, and they grow in step,
# up to the second figure.
_USUAL_LEVELS = 10
_MOST_DEPTH = 2.0
# Each round is this much larger than the last.
_ROUND_GROWTH = 1.5
# A round adds more edges than the last only if that one cut the unexplored risk to below this share.
_WORTHWHILE_REDUCTION = 0.7
# This many outages are screened before the first round, and this many more for each simulated interval.
_FIRST_SCREENED = 256
_SCREENED_PER_INTERVAL = 6
# After a round, this many nodes get new priorities for each interval that it simulated.
_UPDATED_PER_INTERVAL = 0.4
# In a graph that is reused, so many get them before the first round.
_FIRST_UPDATED = 200
# A reused graph that fills the first share of its memory is pruned to the second.
_FULLNESS_TO_PRUNE = 0.7
_FULLNESS_AFTER_PRUNING = 0.4
# If a rate has risen by more than this factor, the earlier rollouts are too few where they now matter.
_MOST_RATE_RATIO = 4.0
# An estimate from fewer rollouts than this is sooner made again than carried over.
_LEAST_ROLLOUTS_TO_CARRY = 100
# A search that has converged by a carried estimate goes on until a round has this many rollouts. Its
# breakdown of the risk rests on them, and so does the next search's carry.
_ROLLOUTS_BESIDE_CARRY = 250
# This floor keeps a batch's weight, which falls with the square of the unexplored risk, finite.
_LEAST_UNEXPLORED_MW = 1e-100


class TreeSearch(Search):
    """A best-first search of the merged tree, with importance sampling of the part that it has not explored.

    A `warm_start` is used up, because its graph may go on growing here.
    """

    method = "tree"

    def __init__(
        self,
        simulator: CascadeSimulator,
        events: Sequence[int],
        seed: Sequence[int] = (0,),
        suggestion_mw: Floats | None = None,
        warm_start: WarmStart | None = None,
    ) -> None:
        # The base class calls `_initial_graph`, which reads the first of these and sets the second.
        self._earlier_graph = warm_start.graph if warm_start else None
        self._rate_ratio = math.inf
        super().__init__(simulator, events, seed, suggestion_mw)
        self._earlier_graph = None

        root = self.immediate.state
        hints = warm_start.hints if warm_start else None
        if hints and not np.array_equal(hints.outages, outages_of(self.model, root)):
            hints = None
        if warm_start and warm_start.impacts and warm_start.impacts.event_count != self.model.no_outage:
            hints = None
        same_outages = warm_start if hints else None
        self._screen = ContingencyScreen(self.model, root, same_outages.screen if same_outages else None)
        earlier_impacts = same_outages.impacts if same_outages else None
        self._impacts = earlier_impacts or LearntImpacts(self.model)
        self._unexplored_mw = math.inf
        """The smallest `Frontier.weight_mw` so far. A rollout's error is taken to scale with it."""
        self._latest_unexplored_mw = math.inf
        self._carry: Carry | None = None
        self._has_enough_of_its_own = True
        self._generation = warm_start.generation + 1 if warm_start else 0
        if warm_start:
            # What is reused came from the seed's own random numbers, and new rollouts must be independent of
            # it. A checkpoint holds no generation, so the size of the graph tells its searches apart.
            spawn_key = self._generation, self.graph.edge_count
            self._random = np.random.default_rng(np.random.SeedSequence(list(seed), spawn_key=spawn_key))
        if warm_start and self.reuse == "tree":
            hints = None
            self._reuse_rollouts(warm_start)
        elif warm_start and hints:
            self.reuse = "sequences"
            earlier = warm_start.estimate
            if earlier and is_near(self.model, root, earlier.simulator.model, earlier.root):
                self._carry = Carry(earlier, simulator, root, self._random)
        elif warm_start and (hints := warm_start.hints_if_alike(self.model, root)):
            self.reuse = "sequences"
        self._proposals = ProposalCache(self.graph, self.root, self._screen, self._impacts, hints)
        self._expansion = GraphExpansion(self.graph, self._proposals)

    def warm_start(self) -> WarmStart:
        """Return all that the next search on this grid can reuse."""
        return WarmStart(
            hints=hints_of(self.evaluation),
            graph=self.graph,
            root=self.root,
            batches=tuple(self.batches),
            screen=self._screen,
            impacts=self._impacts,
            generation=self._generation,
            unexplored_mw=self._unexplored_mw,
            estimate=self._estimate_to_carry(),
        )

    def is_finished(self) -> bool:
        """Return whether it has converged, and does not rest on a carried estimate alone."""
        return self.was_converged and self._has_enough_of_its_own

    def _end_round(self) -> None:
        super()._end_round()
        self._has_enough_of_its_own = (
            self.carried is None
            or self.batches[-1].size >= _ROLLOUTS_BESIDE_CARRY
            or self.is_converged(pooled_estimate(self.evaluation, self.batch_moments))
        )

    def _estimate_to_carry(self) -> EarlierEstimate | None:
        batch = self.largest_batch()
        batch_moments = [*self.batch_moments, *(self.carried.batch_moments if self.carried else ())]
        rollout_count = sum(moments.count for moments in batch_moments)
        if batch is None or rollout_count < _LEAST_ROLLOUTS_TO_CARRY or self.suggestion_mw is not None:
            return None
        estimate = self.estimate()
        if not (estimate.value.all() and estimate.half_width[MW]):
            return None
        # These weights go by the least unexplored risk so far, and the next search's will go by the latest.
        weight_factor = (self._unexplored_mw / self._latest_unexplored_mw) ** 2
        return EarlierEstimate(
            simulator=self.simulator,
            root=self.immediate.state,
            batch=batch,
            batch_moments=[moments.scaled(1.0, weight_factor) for moments in batch_moments],
            value=estimate.value,
            half_width=float(estimate.half_width[MW] / estimate.value[MW]),
            carried_error=self.carried_share() * self.carried.error if self.carried else np.zeros(MEASURES),
        )

    def _initial_graph(self, root: CascadeState) -> Graph:
        """Return the earlier graph if its outcomes still hold, or else an empty one."""
        graph = self._earlier_graph
        if graph is None or graph.model.fingerprint != self.model.fingerprint:
            return Graph(self.simulator, islanding_prior(self.model, root.point))
        self._rate_ratio = _largest_ratio(self.model.rates, graph.model.rates)
        graph.use_simulator(self.simulator)
        self.reuse = "tree"
        if graph.fullness < _FULLNESS_TO_PRUNE:
            return graph
        evaluation = GraphEvaluation(graph, graph.node_of(root))
        return pruned(evaluation, graph.size_bytes * _FULLNESS_AFTER_PRUNING / graph.fullness)

    def _reuse_rollouts(self, warm_start: WarmStart) -> None:
        """Weight the earlier rollouts by the new rates. Their outcomes still hold, so none is simulated."""
        is_same_tree = warm_start.graph is self.graph and warm_start.root == self.root
        if not is_same_tree or self._rate_ratio > _MOST_RATE_RATIO:
            return
        for earlier in warm_start.batches:
            evaluation = GraphEvaluation(self.graph, self.root, earlier.evaluation.edge_count)
            weight = earlier.moments.weight / self._rate_ratio**2
            count = earlier.moments.count
            rollouts = reweighed_rollouts(graph_values(evaluation), earlier.rollouts, count)
            allowance = earlier.moments.tail_allowance * self._rate_ratio
            batch = self._start_batch(evaluation, weight, allowance, rollouts)
            batch.moments.add(results_of(rollouts, 0, count)[0])
        self._unexplored_mw = self._latest_unexplored_mw = warm_start.unexplored_mw * self._rate_ratio
        if self.batches:
            self._end_round()

    def _work(self) -> Work:
        expansion = self._expansion
        thread_count = self.graph.thread_count
        yield from self._screen.refine(_FIRST_SCREENED, thread_count)
        self._proposals.update()
        expansion.register_root(self.root)
        if self.reuse == "tree":
            yield from expansion.update_priorities(self.evaluation, _FIRST_UPDATED)
        edge_count, rollout_count = self._first_round_size()
        while True:
            transitions_before = self.transitions
            round_count = math.ceil(rollout_count / _MOST_ROLLOUTS)
            unexplored_before_mw = float(frontier_weights(self.evaluation)[0].sum())
            new_edges = int(min(edge_count * round_count, _MOST_EDGES))
            yield from expansion.grow(self.evaluation, new_edges, self.count)
            if self.evaluation.frontier == 0:
                return

            yield from expansion.update_sources(self.evaluation)
            frontier = Frontier(self.evaluation, self._proposals)
            for _ in range(round_count):
                yield from self._sample(frontier, rollout_count / round_count)

            simulated = self.transitions - transitions_before
            yield from self._screen.refine(int(simulated * _SCREENED_PER_INTERVAL), thread_count)
            self._weigh_cost()
            self._proposals.update()
            updated_count = int(simulated / round_count * _UPDATED_PER_INTERVAL)
            yield from expansion.update_priorities(self.evaluation, updated_count)
            if frontier.weight_mw < _WORTHWHILE_REDUCTION * unexplored_before_mw:
                edge_count = min(edge_count * _ROUND_GROWTH, _MOST_EDGES)
            rollout_count = min(rollout_count * _ROUND_GROWTH, _MOST_ROUNDS_PER_GROWTH * _MOST_ROLLOUTS)

    def _sample(self, frontier: Frontier, rollout_count: float) -> Work:
        """Draw one batch of rollouts, which ends a round."""
        # Screening and learning can raise the impacts, but they make no later rollout worse.
        self._latest_unexplored_mw = max(frontier.weight_mw, _LEAST_UNEXPLORED_MW)
        self._unexplored_mw = min(self._unexplored_mw, self._latest_unexplored_mw)
        # A larger round comes after more learning, so each of its rollouts counts for more.
        weight = math.sqrt(rollout_count) / self._unexplored_mw**2
        allowance = tail_allowance(frontier.evaluation, frontier.weight_mw)
        # The less that cost steers the rollouts, the more of it one of them can meet.
        allowance[MONEY] /= self._impacts.cost_share
        sampler = RolloutSampler(frontier, int(rollout_count), self._key())
        batch = self._start_batch(frontier.evaluation, weight, allowance, sampler.rollouts)
        yield from self._fill(batch, sampler)
        sampler.learn()
        yield from self._carry_over(batch)
        self._end_round()
        yield

    def _weigh_cost(self) -> None:
        """Share the next round's effort between lost load and cost, so that both converge together."""
        tolerated = self.tolerated_error(self.estimate())
        if shedding_cost := self.model.settings.costs.shedding_cost:
            self._impacts.weigh_cost(tolerated[MW], tolerated[MONEY] / shedding_cost)

    def _carry_over(self, batch: Batch) -> Work:
        """Bring the carried estimate up to date after a batch, and let go of the earlier state when done."""
        carry = self._carry
        if carry and not carry.is_complete:
            yield from carry.replay(batch, self.count)
            self.carried = carry.batches()
        if self.carried and not is_worth_pooling(self.evaluation, self.batch_moments, self.carried):
            self.carried = None
        if carry and (carry.is_complete or self.carried is None):
            self._carry = None

    def _first_round_size(self) -> tuple[float, float]:
        """Return the number of edges and of rollouts in the first round."""
        depth = min(max(self.model.levels / _USUAL_LEVELS, 1.0), _MOST_DEPTH)
        largest_reused_batch = max((batch.moments.count for batch in self.batches), default=0)
        rollout_count = _FIRST_AC_ROLLOUTS if self.model.has_ac_cascades else _FIRST_ROLLOUTS
        return _FIRST_EDGES * depth, max(rollout_count, largest_reused_batch)


class CostSearch(TreeSearch):
    """The tree search of advice, which ranks by total cost. So cost steers it in full."""

    def _weigh_cost(self) -> None:
        pass


def _largest_ratio(new_rates: Floats, old_rates: Floats) -> float:
    """Return the largest factor by which a rate has risen. It is at least 1, and infinite from zero."""
    if new_rates[old_rates == 0].any():
        return math.inf
    was_possible = old_rates > 0
    return float((new_rates[was_possible] / old_rates[was_possible]).max(initial=1.0))
