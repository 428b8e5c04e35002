"""Paths from the root to the intervals that lose load or cost money.

Such an interval is an edge of the graph, or a step of a rollout beyond it. They are numbered in that order.
Many paths may lead to one, since states merge and waits are summed. One of them is drawn, by its probability.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, sum_by_index
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.kernels.keys import mixed, uniform
from gridrisk_engine.search.graph.evaluation import MONEY, MW, Edges
from gridrisk_engine.search.sampling.batch import Batch
from gridrisk_engine.search.sampling.steps import START, StepTable, step_table


class Paths(NamedTuple):
    """Some paths. Each ends with the interval that it was drawn for."""

    events: Ints
    """The event on leaving each level: (paths, levels). No outage follows a path's end."""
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
        paths = Paths(
            events=np.full((intervals.size, len(self._durations)), self._no_outage),
            last_level=np.empty(intervals.size, np.int64),
            probability=np.ones(intervals.size),
            earlier_mw=np.zeros(intervals.size),
        )
        incoming = self._incoming, self._incoming_start
        _draw_paths(self._edges, incoming, self._reach, self.steps, intervals, key, paths)
        return paths


@kernel
def _draw_paths(
    edges: Edges,
    incoming: tuple[Ints, Ints],
    reach: Floats,
    steps: StepTable,
    intervals: Ints,
    key: int,
    paths: Paths,
) -> None:
    """Fill in the paths, each from its last interval back to the root."""
    levels = len(reach) - 1
    reach_of_node = np.empty(levels)
    for path in range(intervals.size):
        own_key = mixed(key, path)
        edge = intervals[path]
        if edge < edges.source.size:
            node = edges.source[edge]
            for earlier in range(levels):
                reach_of_node[earlier] = reach[earlier, node]
            level = paths.last_level[path] = _draw_level(reach_of_node, levels, 1.0, own_key)
            paths.events[path, level] = edges.event[edge]
            paths.probability[path] *= edges.probability[edge]
        else:
            node, level = _draw_back_to_graph(steps, edge - edges.source.size, own_key, paths, path)
        _draw_back_to_root(edges, incoming, reach, node, level, own_key, paths, path)


@leaf_kernel
def _draw_back_to_graph(steps: StepTable, step: int, key: int, paths: Paths, path: int) -> tuple[int, int]:
    """Draw the levels of a step and its ancestors. Return the node and level at which they left the graph."""
    level = paths.last_level[path] = _draw_level(steps.weight[step], steps.weight.shape[1], 1.0, key)
    while True:
        paths.events[path, level] = steps.event[step]
        paths.probability[path] *= steps.probability[step]
        parent = steps.parent[step]
        if parent == START:
            return steps.node[step], level
        # The parent came one level earlier, or more if the cascade waited in between.
        waiting_probability = steps.waiting_probability[step]
        parent_level = _draw_level(steps.weight[parent], level, waiting_probability, key)
        for _ in range(parent_level + 1, level):
            paths.probability[path] *= waiting_probability
        for cause in range(steps.causes_mw.shape[1]):
            paths.earlier_mw[path] += steps.causes_mw[parent, cause]
        step = parent
        level = parent_level


@leaf_kernel
def _draw_level(weight: Floats, later_level: int, waiting_probability: float, key: int) -> int:
    """Draw a level before `later_level`, by its weight times the probability of waiting until then."""
    total = 0.0
    for level in range(later_level):
        total = total * waiting_probability + weight[level]
    remaining = uniform(key, later_level) * total
    drawn = later_level - 1
    waited = 1.0
    for level in range(later_level - 1, -1, -1):
        share = weight[level] * waited
        if share > 0 and remaining >= 0:
            drawn = level
            remaining -= share
        waited *= waiting_probability
    return drawn


@leaf_kernel
def _draw_back_to_root(
    edges: Edges,
    incoming: tuple[Ints, Ints],
    reach: Floats,
    node: int,
    node_level: int,
    key: int,
    paths: Paths,
    path: int,
) -> None:
    """Draw the edges from the root to a node, each by its share of the probability of its target."""
    edges_by_target, start = incoming
    for level in range(node_level - 1, -1, -1):
        remaining = uniform(key, level + 1) * reach[level + 1, node]
        drawn = edges_by_target[start[node]]
        for position in range(start[node], start[node + 1]):
            edge = edges_by_target[position]
            share = reach[level, edges.source[edge]] * edges.probability[edge]
            if share > 0 and remaining >= 0:
                drawn = edge
                remaining -= share
        paths.events[path, level] = edges.event[drawn]
        paths.probability[path] *= edges.probability[drawn]
        paths.earlier_mw[path] += edges.outcome[drawn, MW]
        node = edges.source[drawn]
