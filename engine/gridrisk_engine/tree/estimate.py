"""Batches of walks pooled into an estimate with a 95% interval."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gridrisk_engine.arrays import Floats
from gridrisk_engine.tree.survey import MW, Survey
from gridrisk_engine.tree.walks import Walk

_LEAST_WALKS = 8
_WORST_GUESS = 10.0


@dataclass
class Batch:
    """Walks from the graph as it stood at one moment. Each is unbiased, whatever was learnt before it."""

    edge_count: int
    weight: float
    """Of each walk in the pool. It is fixed beforehand: weights from a batch's own variance would favour
    the batches that missed the rare large losses."""
    blind_spot: Floats
    """The estimate that one walk would give if it met a typical loss that no walk has met."""
    walks: list[Walk] = field(default_factory=list)
    risks: list[Floats] = field(default_factory=list)


class Estimate(NamedTuple):
    """Each is a pair: MW and money."""

    lower: Floats
    low: Floats
    value: Floats
    high: Floats
    upper: Floats


def blind_spot(survey: Survey, guessed_mw: float) -> Floats:
    """The frontier's probability times a typical loss, or times all demand while no loss is known.

    Walks go where the screen expects losses, so this is capped at a multiple of the screen's guess.
    """
    graph, loss_mw = survey.graph, survey.edges.outcome[:, MW]
    prior_mw = graph.prior.outcome[graph.prior.events, MW]
    prior_mass = survey.levels * graph.chances(survey.root)[graph.prior.events]
    risk_mw = survey.lower[MW] + prior_mass @ prior_mw
    # Weighted by their share of the risk, so that many small losses do not hide the large ones.
    squares = survey.edge_mass @ loss_mw**2 + prior_mass @ prior_mw**2
    if risk_mw > 1e-12:
        size_mw = min(survey.frontier * squares / risk_mw, _WORST_GUESS * guessed_mw)
    else:
        size_mw = survey.frontier * graph.demand_mw[survey.root]
    return np.array([size_mw, size_mw * graph.model.settings.costs.shedding_cost])


def pooled(survey: Survey, batches: Sequence[Batch]) -> Estimate:
    lower, upper = survey.lower, survey.upper
    batches = [batch for batch in batches if batch.risks]
    counts = [len(batch.risks) for batch in batches]
    if sum(counts) < _LEAST_WALKS or survey.frontier == 0:
        return Estimate(lower, lower, np.clip(survey.value[0, survey.root], lower, upper), upper, upper)

    weight = np.repeat([batch.weight for batch in batches], counts)
    weight /= weight.sum()
    risks = np.concatenate([batch.risks for batch in batches])
    value = weight @ risks
    deviation = weight[:, None] * (risks - value)
    walks = 1 / (weight @ weight)
    variance = (deviation**2).sum(axis=0) * walks / max(walks - 1, 1)
    quantile = stdtrit(max(walks - 1, 1), 0.975)

    # Losses are heavy-tailed, and a sample that lacks the tail is both too low and too sure. So the interval
    # leans the way that the sample is skewed (the first Cornish-Fisher term of Student's statistic), and
    # it allows for one more walk that lands in the blind spot.
    skew = (deviation**3).sum(axis=0) / np.maximum(variance**1.5, 1e-300)
    lean = skew * (2 * 1.96**2 + 1) / 6
    unseen = weight[-1] * batches[-1].blind_spot
    down = np.hypot((quantile + np.maximum(-lean, 0)) * np.sqrt(variance), unseen)
    up = np.hypot((quantile + np.maximum(lean, 0)) * np.sqrt(variance), unseen)
    # The bounds are certain. Where one cuts the estimate off, the interval keeps its width on the other side.
    value = np.clip(value, lower, upper)
    return Estimate(lower, np.maximum(value - down, lower), value, np.minimum(value + up, upper), upper)
