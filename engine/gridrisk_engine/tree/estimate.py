"""Batches of walks pooled into an estimate with a 95% interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gridrisk_engine.arrays import Floats
from gridrisk_engine.tree.batch import Tally
from gridrisk_engine.tree.survey import MW, Survey, per_mw

_LEAST_WALKS = 8
_WORST_GUESS = 10.0


class Estimate(NamedTuple):
    """Each is in MW, money and MWh."""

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
    prior_mw = graph.prior.loss_mw
    prior_mass = survey.levels * graph.chances(survey.root)
    risk_mw = survey.lower[MW] + prior_mass @ prior_mw
    # Weighted by their share of the risk, so that many small losses do not hide the large ones.
    squares = survey.edge_mass @ loss_mw**2 + prior_mass @ prior_mw**2
    if risk_mw > 1e-12:
        size_mw = min(survey.frontier * squares / risk_mw, _WORST_GUESS * guessed_mw)
    else:
        size_mw = survey.frontier * graph.demand_mw[survey.root]
    size: Floats = size_mw * per_mw(survey.model) * survey.durations.mean(axis=0)
    return size


def pooled(survey: Survey, tallies: Sequence[Tally]) -> Estimate:
    lower, upper = survey.lower, survey.upper
    tallies = [tally for tally in tallies if tally.count]
    count = np.array([tally.count for tally in tallies])
    if count.sum() < _LEAST_WALKS or survey.frontier == 0:
        return Estimate(lower, lower, np.clip(survey.value[0, survey.root], lower, upper), upper, upper)

    weight = np.array([tally.weight for tally in tallies])
    weight /= weight @ count
    first, second, third = np.array([tally.moments for tally in tallies]).transpose(1, 0, 2)
    centre, n = np.array([tally.centre for tally in tallies]), count[:, None]
    value = weight @ (n * centre + first)
    shift = centre - value
    walks = 1 / (weight**2 @ count)
    freedom = max(walks - 1, 1)
    variance = np.maximum(weight**2 @ (second + 2 * shift * first + n * shift**2), 0) * walks / freedom
    cubes = weight**3 @ (third + 3 * shift * second + 3 * shift**2 * first + n * shift**3)

    # Losses are heavy-tailed, and a sample that lacks the tail is both off and too sure. So the interval
    # leans the way that the sample is skewed (the first Cornish-Fisher term of Student's statistic), and
    # allows for one more walk that lands in the blind spot.
    lean = np.clip(cubes / np.maximum(variance**1.5, 1e-300), -1, 1) * (2 * 1.96**2 + 1) / 6
    unseen = weight.max() * tallies[int(weight.argmax())].blind_spot
    quantile = stdtrit(freedom, 0.975)
    down, up = (
        np.hypot((quantile + np.maximum(side * lean, 0)) * np.sqrt(variance), unseen) for side in (-1, 1)
    )
    # The bounds are certain. Where one cuts the estimate off, the interval keeps its width on the other side.
    value = np.clip(value, lower, upper)
    return Estimate(lower, np.maximum(value - down, lower), value, np.minimum(value + up, upper), upper)
