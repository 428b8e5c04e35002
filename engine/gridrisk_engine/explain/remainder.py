"""The risk outside the explored graph, attributed to sampled losses on whole paths."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.cascade.intervals import CausesMw
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.graph.evaluation import MW, GraphEvaluation
from gridrisk_engine.search.reuse.loss_paths import LossPaths
from gridrisk_engine.search.sampling.batch import Batch

# Sampled losses that come to less than this share of the remainder are too small to be scaled up to it.
_LEAST_SAMPLED_SHARE = 1e-9
# Only this many rollouts are read, so that a result is quick to make.
_MOST_ROLLOUTS = 1000


class SampledLoss(NamedTuple):
    """One interval of a rollout that lost load."""

    probability: float
    level: int
    causes_mw: CausesMw
    weakest_bus: int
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
    batch = search.largest_batch()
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
    no_outage = batch.evaluation.model.no_outage
    loss_paths = LossPaths(batch, rollout_count)
    steps = loss_paths.steps
    probability = steps.weight.sum(axis=1)
    losing = np.flatnonzero(steps.causes_mw.any(axis=1) & (probability != 0))
    paths = loss_paths.to(loss_paths.first_step + losing, key=0)
    losses = []
    for path, step in enumerate(losing.tolist()):
        losses.append(
            SampledLoss(
                probability=float(probability[step]),
                level=int(paths.last_level[path]),
                causes_mw=tuple(steps.causes_mw[step].tolist()),
                weakest_bus=int(steps.weakest_bus[step]),
                earlier_mw=float(paths.earlier_mw[path]),
                outages=tuple(event for event in paths.events[path].tolist() if event != no_outage),
            )
        )
    return losses
