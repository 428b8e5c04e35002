"""The risk outside the explored graph, attributed to sampled losses on whole paths."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, kernel
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.batch import Batch
from gridrisk_engine.search.evaluation import MW, Edges, GraphEvaluation
from gridrisk_engine.search.steps import START, step_table

# Sampled losses that come to less than this share of the remainder are too small to be scaled up to it.
_LEAST_SAMPLED_SHARE = 1e-9
# Only this many rollouts are read, so that a result is quick to make.
_MOST_ROLLOUTS = 1000


class SampledLoss(NamedTuple):
    """One interval of a rollout that lost load."""

    probability: float
    level: int
    causes_mw: tuple[float, float, float]
    earlier_mw: float
    """The load that was lost between the root and this interval."""
    outages: tuple[int, ...]
    """The random outages from the root up to this interval."""

    @property
    def loss_mw(self) -> float:
        """The load that this interval lost."""
        return sum(self.causes_mw)


class RiskAttribution(NamedTuple):
    """The risk in three parts: an explored graph, sampled losses beyond it, and what neither accounts for."""

    evaluation: GraphEvaluation
    losses: list[SampledLoss]
    unattributed_mw: float


def attribute_risk(search: Search, risk_mw: float) -> RiskAttribution:
    """Return an explored graph, and sampled losses beyond it that bring its risk up to `risk_mw`.

    Control variates make the estimate far more precise than any part of it. So the rollouts of the largest
    recent batch only say how the remainder is shared out, and are scaled to its size.
    """
    batch = max(reversed(search.batches), key=lambda batch: batch.moments.count, default=None)
    if batch is not None and search.evaluation.frontier != 0:
        remainder_mw = _remainder_mw(batch.evaluation, risk_mw)
        rollout_count = min(batch.moments.count, _MOST_ROLLOUTS)
        losses = _sampled_losses(batch, rollout_count)
        sampled_mw = sum(loss.probability * loss.loss_mw for loss in losses)
        if sampled_mw > 0 and sampled_mw >= _LEAST_SAMPLED_SHARE * remainder_mw * rollout_count:
            scaled = [
                loss._replace(probability=loss.probability * remainder_mw / sampled_mw) for loss in losses
            ]
            return RiskAttribution(batch.evaluation, scaled, 0.0)
    return RiskAttribution(search.evaluation, [], _remainder_mw(search.evaluation, risk_mw))


def _remainder_mw(evaluation: GraphEvaluation, risk_mw: float) -> float:
    return max(risk_mw - float(evaluation.lower[MW]), 0.0)


def _sampled_losses(batch: Batch, rollout_count: int) -> list[SampledLoss]:
    """Return every loss of a batch's first rollouts, with its importance weight as its probability."""
    evaluation = batch.evaluation
    edges = evaluation.edges
    no_outage = evaluation.model.no_outage
    incoming = np.argsort(edges.target, kind="stable")
    incoming_start = np.searchsorted(edges.target[incoming], np.arange(evaluation.node_count + 1))
    random = np.random.default_rng(0)
    reach = evaluation.reach_probability
    steps = step_table(batch.rollouts, rollout_count, evaluation.levels)
    loss_mw = steps.causes_mw.sum(axis=1)
    probability = steps.weight.sum(axis=1)
    parents = steps.parent.tolist()
    histories: dict[tuple[int, int], tuple[float, list[int]]] = {}
    losses = []
    for position in np.flatnonzero((loss_mw != 0) & (probability != 0)).tolist():
        ancestors = _ancestors(parents, position)
        level, first_level = _draw_levels(
            steps.weight[ancestors], steps.waiting_probability[ancestors], random.random(ancestors.size)
        )
        start = int(ancestors[-1]), first_level
        if start not in histories:
            # States merge, so the path to the rollout's start, and what was lost on it, is drawn too.
            node = steps.node[position]
            path = _draw_path_to(edges, incoming, incoming_start, reach, node, random.random(first_level))
            histories[start] = float(edges.outcome[path, MW].sum()), edges.event[path].tolist()
        earlier_mw, events = histories[start]
        earlier_mw += float(loss_mw[ancestors[1:]].sum())
        events = events + steps.event[ancestors[::-1]].tolist()
        outages = tuple(event for event in events if event != no_outage)
        causes_mw = tuple(steps.causes_mw[position].tolist())
        losses.append(SampledLoss(float(probability[position]), level, causes_mw, earlier_mw, outages))
    return losses


def _ancestors(parents: list[int], position: int) -> Ints:
    """Return the positions of a step, its parent, and so on back to the step that left the graph."""
    positions = [position]
    while parents[positions[-1]] != START:
        positions.append(parents[positions[-1]])
    return np.array(positions)


@kernel
def _draw_levels(weights: Floats, waiting_probabilities: Floats, draws: Floats) -> tuple[int, int]:
    """Draw the level of a step and then of each of its ancestors. Return that of the step and of the last."""
    share = weights[0].copy()
    level = 0
    own_level = 0
    for step in range(draws.size):
        if step:
            # The parent came one level earlier, or more if the cascade waited in between.
            share[:] = 0.0
            waited = 1.0
            for earlier in range(level - 1, -1, -1):
                share[earlier] = weights[step, earlier] * waited
                waited *= waiting_probabilities[step - 1]
        remaining = draws[step] * share.sum()
        for candidate in range(share.size):
            if share[candidate] > 0 and remaining >= 0:
                level = candidate
                remaining -= share[candidate]
        if not step:
            own_level = level
    return own_level, level


@kernel
def _draw_path_to(
    edges: Edges, incoming: Ints, incoming_start: Ints, reach: Floats, node: int, draws: Floats
) -> Ints:
    """Return the edges of a path from the root to a node, drawn with its share of the node's probability."""
    path = np.zeros(draws.size, np.int64)
    for level in range(draws.size - 1, -1, -1):
        remaining = draws[level] * reach[level + 1, node]
        for edge in incoming[incoming_start[node] : incoming_start[node + 1]]:
            share = reach[level, edges.source[edge]] * edges.probability[edge]
            if share > 0 and remaining >= 0:
                path[level] = edge
                remaining -= share
        node = edges.source[path[level]]
    return path
