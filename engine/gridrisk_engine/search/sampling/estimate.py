"""Batches of rollouts, pooled into an estimate of the risk with a 95% confidence interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from gridrisk_engine.arrays import Floats
from gridrisk_engine.search.graph.evaluation import MW, TINY, GraphEvaluation, outcome_per_mw
from gridrisk_engine.search.sampling.batch import BatchMoments

LEAST_ROLLOUTS = 8
"""With fewer rollouts than this, the interval is the two bounds."""
MANY_ROLLOUTS = 100
"""A smaller sample may well lack the large losses."""
# With fewer than this, the spread of the sample is itself in doubt, and the interval is widened.
_ENOUGH_ROLLOUTS = 25
# A cautious interval allows for so many extreme rollouts at its lower and at its upper end. On 16 incidents
# these were the least at which it held 95% of the time on each.
_UNSEEN_COUNTS = 0.5, 1.5
# Until there are many rollouts, the impacts know little of voltage collapses, and the upper end needs more.
_EARLY_UNSEEN_COUNTS = 0.5, 2.0
# The tail allowance lies between these multiples of the risk that the impacts put beyond the frontier.
_LEAST_SCREENING_ERROR = 3.0
_MOST_SCREENING_ERROR = 10.0
# A smaller risk is rounding error, and says nothing of the size of a loss.
_NEGLIGIBLE_RISK_MW = 1e-12
# The upper end of a two-sided 95% interval, and the normal distribution's quantile there.
_UPPER_PROBABILITY = 0.975
NORMAL_QUANTILE = 1.96


class Estimate(NamedTuple):
    """The risk `value`, its 95% interval from `low` to `high`, and its certain bounds `lower` and `upper`.

    Each has the shape (measures,), and is in MW, money and MWh.
    """

    lower: Floats
    low: Floats
    value: Floats
    high: Floats
    upper: Floats

    @property
    def half_width(self) -> Floats:
        """The wider side of the interval."""
        return np.maximum(self.high - self.value, self.value - self.low)


class CarriedBatches(NamedTuple):
    """The batches of earlier states of the grid, scaled to the present one: see `carry`."""

    batch_moments: Sequence[BatchMoments]
    error: Floats
    """By measure, the half-width of the 95% interval of that scaling, as a share of the risk."""

    def share_beside(self, others: Sequence[BatchMoments]) -> float:
        """Return their share of the weight when they are pooled with other batches."""
        ours, theirs = (
            sum(each.weight * each.count for each in side) for side in (self.batch_moments, others)
        )
        return ours / (ours + theirs)


class _PooledMean(NamedTuple):
    """The weighted mean of the rollouts' estimates, with the variance and skewness of that mean."""

    mean: Floats
    variance: Floats
    skewness: Floats
    degrees_of_freedom: float


def tail_allowance(evaluation: GraphEvaluation, screened_risk_mw: float | None) -> Floats:
    """Return what one rollout would add to its estimate if it met a typical unsampled loss, by measure.

    That is the frontier's probability times E[loss²] / E[loss], or times all demand while no loss is known.
    `screened_risk_mw` is the risk that the impacts put beyond the frontier, if rollouts are drawn by them.
    A rollout that meets a loss adds a few times that much, so the allowance is kept near it. The floor
    matters in a short search, whose graph has not met the large losses yet.
    """
    graph = evaluation.graph
    loss_mw = evaluation.edges.outcome[:, MW]
    prior_mw = graph.prior_mw
    expected_occurrences = evaluation.levels * graph.outage_probabilities(evaluation.root)
    # Not `@`: BLAS shares a long product among threads, which takes milliseconds on a busy machine.
    by_event_mw = expected_occurrences * prior_mw
    risk_mw = evaluation.lower[MW] + by_event_mw.sum()
    # Losses are weighted by their share of the risk, so that many small ones do not hide the large ones.
    squares = (evaluation.edge_visits * loss_mw**2).sum() + (by_event_mw * prior_mw).sum()
    if risk_mw > _NEGLIGIBLE_RISK_MW:
        allowance_mw = evaluation.frontier * squares / risk_mw
        if screened_risk_mw is not None:
            allowance_mw = max(allowance_mw, _LEAST_SCREENING_ERROR * screened_risk_mw)
            allowance_mw = min(allowance_mw, _MOST_SCREENING_ERROR * screened_risk_mw)
    else:
        allowance_mw = evaluation.frontier * graph.demand_mw[evaluation.root]
    allowance: Floats = allowance_mw * outcome_per_mw(evaluation.model) * evaluation.durations.mean(axis=0)
    return allowance


def pooled_estimate(
    evaluation: GraphEvaluation,
    batch_moments: Sequence[BatchMoments],
    carried: CarriedBatches | None = None,
    *,
    is_cautious: bool = True,
) -> Estimate:
    """Return the weighted mean of all the batches' rollouts, with its interval and the graph's bounds.

    Losses are heavy-tailed, and a sample that lacks the tail is both wrong and too sure. So Student's
    interval is widened on the side to which the sample is skewed, and allows for one more extreme rollout:

        half-width = √( ((t + skew term) · standard error)² + (largest weight · tail allowance)² )

    A search stops as soon as its interval is narrow, which favours the samples that lack the tail. So an
    interval that `is_cautious` moves part of the allowance to its upper end. With n rollouts, fewer than 25,
    the rest of it is multiplied by √(25 / n). Then a search can stop after a few rollouts only if what it has
    not explored is small beside the tolerance.
    """
    lower, upper = evaluation.lower, evaluation.upper
    batches = [
        batch for batch in (*batch_moments, *(carried.batch_moments if carried else ())) if batch.count
    ]
    count = np.array([batch.count for batch in batches])
    if count.sum() < LEAST_ROLLOUTS or evaluation.frontier == 0:
        # Where cascades are long, the graph alone can be a thousand times too low.
        unfinished = [batch.unfinished for batch in batch_moments if batch.unfinished is not None]
        value = np.mean(unfinished, axis=0) if unfinished else evaluation.value[0, evaluation.root]
        return Estimate(lower, lower, np.clip(value, lower, upper), upper, upper)

    weight = np.array([batch.weight for batch in batches])
    weight /= weight @ count
    pool = _pooled_mean(batches, weight)

    # This is the first Cornish-Fisher term of Student's statistic.
    skew_term = np.clip(pool.skewness, -1, 1) * (2 * NORMAL_QUANTILE**2 + 1) / 6
    allowance = weight.max() * batches[int(weight.argmax())].tail_allowance
    quantile = stdtrit(pool.degrees_of_freedom, _UPPER_PROBABILITY)
    standard_error = np.sqrt(pool.variance)
    widening = np.sqrt(max(_ENOUGH_ROLLOUTS / count.sum(), 1.0)) if is_cautious else 1.0
    is_early = evaluation.model.has_ac_cascades and count.sum() < MANY_ROLLOUTS
    cautious_counts = _EARLY_UNSEEN_COUNTS if is_early else _UNSEEN_COUNTS
    unseen_below, unseen_above = cautious_counts if is_cautious else (1.0, 1.0)
    below = widening * np.hypot(
        (quantile + np.maximum(-skew_term, 0)) * standard_error, unseen_below * allowance
    )
    above = np.hypot(
        widening * (quantile + np.maximum(skew_term, 0)) * standard_error, unseen_above * allowance
    )
    if carried:
        # The same error is in all their rollouts, so no number of those reduces it.
        scaling_error = carried.share_beside(batch_moments) * carried.error * pool.mean
        below = np.hypot(below, scaling_error)
        above = np.hypot(above, scaling_error)
    # The bounds are certain. Where one cuts the estimate off, the interval keeps its width on the other side.
    value = np.clip(pool.mean, lower, upper)
    return Estimate(lower, np.maximum(value - below, lower), value, np.minimum(value + above, upper), upper)


def _pooled_mean(batches: Sequence[BatchMoments], weight: Floats) -> _PooledMean:
    """Pool the batches. `weight` is that of one rollout of each batch, and sums to 1 over all rollouts."""
    count = np.array([batch.count for batch in batches])
    n = count[:, None]
    centre = np.array([batch.centre for batch in batches])
    first, second, third = np.array([batch.power_sums for batch in batches]).transpose(1, 0, 2)
    mean = weight @ (n * centre + first)

    # The binomial theorem moves each batch's power sums from its own centre to the pooled mean.
    shift = centre - mean
    squares = second + 2 * shift * first + n * shift**2
    cubes = third + 3 * shift * second + 3 * shift**2 * first + n * shift**3

    effective_sample_size = 1 / (weight**2 @ count)
    degrees_of_freedom = max(effective_sample_size - 1, 1)
    variance = np.maximum(weight**2 @ squares, 0) * effective_sample_size / degrees_of_freedom
    skewness = (weight**3 @ cubes) / np.maximum(variance**1.5, TINY)
    return _PooledMean(mean, variance, skewness, degrees_of_freedom)
