"""Paths from the root to the intervals that lose load or cost money.

Such an interval is an edge of the graph, or a step of a rollout beyond it. They are numbered in that order.
Many paths may lead to one, since states merge and waits are summed. One of them is drawn, by its probability.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, sum_by_index
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.keys import mixed, uniform
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.search.graph.evaluation import MONEY, MW, Edges
from gridrisk_engine.search.sampling.batch import Batch
from gridrisk_engine.search.sampling.steps import START, StepTable, step_table


class Paths(NamedTuple):
    """Some paths. Each ends with the interval that it was drawn for."""

    events: Ints
    """The events in their order: (paths, the most events). No outage follows a path's end."""
    length: Ints
    """The number of its events."""
    last_level: Ints
    probability: Floats
    earlier_mw: Floats
    """The load that a path loses before its last interval."""


class PathSample(NamedTuple):
    """Paths that are drawn by their part in the risk."""

    paths: Paths
    risk: Floats
    """The probability of each times the outcome of its last interval: (paths, measures)."""
    stands_for: Floats
    """In that shape, the risk that each stands for. Its mean over the paths estimates the whole risk."""


class LossPaths:
    """The paths of a batch's graph and of its first `rollout_count` rollouts. It holds no state."""

    def __init__(self, batch: Batch, rollout_count: int) -> None:
        evaluation = batch.evaluation
        self._edges = edges = evaluation.edges
        self._reach = evaluation.reach_probability
        self._durations = evaluation.durations
        self._no_outage = evaluation.model.no_outage
        self._incoming = np.argsort(edges.target, kind="stable")
        self._incoming_start = np.searchsorted(
            edges.target[self._incoming], np.arange(evaluation.node_count + 1)
        )
        self.steps = steps = step_table(batch.rollouts, rollout_count, evaluation.levels)
        self._step_advance = evaluation.graph.advance(steps.event)
        self.first_step = edges.source.size
        """The number of the first interval that is a step."""

        loss_mw = steps.causes_mw.sum(axis=1)
        self._outcome = np.concatenate([edges.outcome, np.column_stack([loss_mw, steps.cost, loss_mw])])
        times_taken = np.append(evaluation.edge_visits, steps.weight.sum(axis=1) / max(rollout_count, 1))
        totals = (times_taken @ self._outcome)[[MW, MONEY]]
        self.has_risk = bool(totals.all())
        """Whether both load and money are at risk. Only then can paths be drawn by their part in it."""
        # Half of the draws go by the risk in MW, and half by that in money.
        self._importance = self._outcome[:, [MW, MONEY]] @ (0.5 / np.where(totals, totals, np.inf))
        self._share = times_taken * self._importance
        self._rollout_count = max(rollout_count, 1)

    def effective_count(self, path_count: int) -> float:
        """Return how many independent draws so many paths are worth, given that rollouts are a sample too."""
        share_by_rollout = sum_by_index(self.steps.rollout, self._share[self.first_step :])
        return float(1 / (1 / path_count + share_by_rollout @ share_by_rollout))

    def share_of_one_draw(self, path_count: int) -> float:
        """Return the share of the risk that one of so many paths stands for, plus that of one rollout."""
        return 1 / path_count + float(self._share[self.first_step :].sum()) / self._rollout_count

    def sample(self, count: int, random: np.random.Generator) -> PathSample:
        """Return a systematic sample of so many paths."""
        cumulative = self._share.cumsum()
        places = (np.arange(count) + random.random()) / count * cumulative[-1]
        intervals = cumulative.searchsorted(places, "right")
        paths = self.to(intervals, int(random.integers(2**63)))
        outcome = self._outcome[intervals] * self._durations[paths.last_level]
        return PathSample(
            paths, outcome * paths.probability[:, None], outcome / self._importance[intervals, None]
        )

    def to(self, intervals: Ints, key: int) -> Paths:
        """Draw a path to each of these intervals. `key` stands for the random numbers."""
        tree = _Tree(
            self._edges, self._incoming, self._incoming_start, self._reach, self.steps, self._step_advance
        )
        return Paths(*_draw_paths(tree, intervals, key, self._no_outage))


class _Tree(NamedTuple):
    """The graph, the edges into each node, and the rollouts beyond it."""

    edges: Edges
    incoming: Ints
    incoming_start: Ints
    reach: Floats
    steps: StepTable
    step_advance: Ints


@record
class _Path:
    """A path that is being drawn from its end."""

    key: int
    events: list[int]
    """The last comes first."""
    last_level: int
    probability: float
    earlier_mw: float


@kernel
def _draw_paths(
    tree: _Tree, intervals: Ints, key: int, no_outage: int
) -> tuple[Ints, Ints, Ints, Floats, Floats]:
    """Return the fields of `Paths`. Each is drawn from its last interval back to the root."""
    edges = tree.edges
    levels = len(tree.reach) - 1
    reach_of_node = np.empty(levels)
    paths = empty_list(_Path)
    longest = 0
    for edge in intervals:
        path = _Path(mixed(key, len(paths)), [0][:0], 0, 1.0, 0.0)
        if edge < edges.source.size:
            node = edges.source[edge]
            for earlier in range(levels):
                reach_of_node[earlier] = tree.reach[earlier, node]
            level = path.last_level = _draw_level(reach_of_node, levels, 1.0, _random_number(path))
            _precede(path, edges.event[edge], edges.probability[edge])
        else:
            node, level = _draw_back_to_graph(tree, edge - edges.source.size, no_outage, path)
        _draw_back_to_root(tree, node, level, path)
        paths.append(path)
        longest = max(longest, len(path.events))

    events = np.full((len(paths), longest), no_outage)
    length, last_level = np.empty(len(paths), np.int64), np.empty(len(paths), np.int64)
    probability, earlier_mw = np.empty(len(paths)), np.empty(len(paths))
    for number, path in enumerate(paths):
        length[number], last_level[number] = len(path.events), path.last_level
        probability[number], earlier_mw[number] = path.probability, path.earlier_mw
        for position, event in enumerate(path.events):
            events[number, len(path.events) - 1 - position] = event
    return events, length, last_level, probability, earlier_mw


@inner_kernel
def _precede(path: _Path, event: int, probability: float) -> None:
    path.events.append(event)
    path.probability *= probability


@inner_kernel
def _random_number(path: _Path) -> float:
    """Return the one random number that chooses the path's next earlier event."""
    return uniform(path.key, len(path.events))


@inner_kernel
def _draw_back_to_graph(tree: _Tree, step: int, no_outage: int, path: _Path) -> tuple[int, int]:
    """Draw the levels of a step and its ancestors. Return the node and level at which they left the graph."""
    steps = tree.steps
    level = path.last_level = _draw_level(
        steps.weight[step], steps.weight.shape[1], 1.0, _random_number(path)
    )
    while True:
        _precede(path, steps.event[step], steps.probability[step])
        parent = steps.parent[step]
        if parent == START:
            return steps.node[step], level
        # The parent came earlier by its own advance, or by more if the cascade waited in between.
        waiting_probability = steps.waiting_probability[step]
        latest = level - tree.step_advance[parent]
        level = _draw_level(steps.weight[parent], latest + 1, waiting_probability, _random_number(path))
        for _ in range(latest - level):
            _precede(path, no_outage, waiting_probability)
        for cause in range(steps.causes_mw.shape[1]):
            path.earlier_mw += steps.causes_mw[parent, cause]
        step = parent


@leaf_kernel
def _draw_level(weight: Floats, later_level: int, waiting_probability: float, random_number: float) -> int:
    """Draw a level before `later_level`, by its weight times the probability of waiting until then."""
    total = 0.0
    for level in range(later_level):
        total = total * waiting_probability + weight[level]
    remaining = random_number * total
    drawn = later_level - 1
    waited = 1.0
    for level in range(later_level - 1, -1, -1):
        share = weight[level] * waited
        if share > 0 and remaining >= 0:
            drawn = level
            remaining -= share
        waited *= waiting_probability
    return drawn


@inner_kernel
def _draw_back_to_root(tree: _Tree, node: int, level: int, path: _Path) -> None:
    """Draw the edges from the root to a node, each by its share of the probability of its target."""
    edges, reach = tree.edges, tree.reach
    while True:
        remaining = _random_number(path) * reach[level, node]
        drawn = -1
        for edge in tree.incoming[tree.incoming_start[node] : tree.incoming_start[node + 1]]:
            if edges.advance[edge] <= level:
                share = reach[level - edges.advance[edge], edges.source[edge]] * edges.probability[edge]
                if share > 0 and remaining >= 0:
                    drawn = edge
                    remaining -= share
        if drawn < 0:
            return
        _precede(path, edges.event[drawn], edges.probability[drawn])
        path.earlier_mw += edges.outcome[drawn, MW]
        node = edges.source[drawn]
        level -= edges.advance[drawn]
