"""Carrying an estimate over to a state of the grid that differs little from the one that it was made for.

After a small change, nearly every cascade has nearly the risk that it had. So the ratio of the new risk to
the old is known far sooner than either. With f₀ and f₁ the risk of a path before and after, and r = f₁ / f₀,

    new risk = old risk · (the mean of min(r, 2) over paths drawn by f₀)  +  Σ max(f₁ − 2 · f₀, 0).

The first term comes from replaying the earlier search's paths on the new state. The second is risk that has
*appeared*, as where a relay now trips. It comes from replaying the new search's paths on the earlier state.
The earlier rollouts are scaled by the ratio, and pooled with the new ones. They count for less as far as the
ratio is in doubt, and that doubt widens the interval.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.search.graph.evaluation import MEASURES, MW, GraphEvaluation
from gridrisk_engine.search.reuse.loss_paths import LossPaths
from gridrisk_engine.search.reuse.replay import replayed_risk
from gridrisk_engine.search.sampling.batch import Batch, BatchMoments
from gridrisk_engine.search.sampling.estimate import (
    NORMAL_QUANTILE,
    CarriedBatches,
    pooled_estimate,
)
from gridrisk_engine.work import Work

# A path whose risk has changed by more than this factor, up or down, has *jumped*.
_JUMP_FACTOR = 2.0
# If a sample holds none of some kind of draw, up to this many may be due, with 95% confidence.
_UNSEEN_COUNT = 3.0
# So many earlier paths are replayed after a round. The new ones are as many as its rollouts, within limits.
_EARLIER_PATHS = 160
_LEAST_NEW_PATHS = 32
_MOST_NEW_PATHS = 160
_MOST_REPLAYS = 10
# The ratio is known well enough once its error is this share of the earlier interval's half-width.
_ENOUGH_ERROR_SHARE = 0.2
# A batch with less than this share of the earlier weight is forgotten, so that their number stays bounded.
_LEAST_WEIGHT_SHARE = 1e-3


@dataclass(frozen=True)
class EarlierEstimate:
    """An estimate, with all that is needed to carry it over."""

    simulator: CascadeSimulator
    root: CascadeState
    batch: Batch
    """The one whose paths stand for the risk."""
    batch_moments: Sequence[BatchMoments]
    value: Floats
    half_width: float
    """That of the interval in MW, as a share of the value."""
    carried_error: Floats
    """The part of the half-width that came from carrying before, as a share of the value, by measure."""


class _Appeared(NamedTuple):
    """The risk that has appeared, by the paths of one new batch. The arrays are by measure."""

    rollout_count: int
    effective_count: float
    risk: Floats
    variance: Floats


class Carry:
    """The replays that give the ratio of a search's risk to an earlier one."""

    def __init__(
        self,
        earlier: EarlierEstimate,
        simulator: CascadeSimulator,
        root: CascadeState,
        random: np.random.Generator,
    ) -> None:
        self._earlier_start = earlier.simulator, earlier.root
        self._start = simulator, root
        self._random = random
        self._earlier_paths = LossPaths(earlier.batch, earlier.batch.moments.count)
        self._earlier_value = earlier.value
        self._earlier_half_width = earlier.half_width
        self._earlier_error = earlier.carried_error
        least_weight = _LEAST_WEIGHT_SHARE * sum(each.weight * each.count for each in earlier.batch_moments)
        self._moments = [each for each in earlier.batch_moments if each.weight * each.count >= least_weight]
        self._stands_for = np.empty((0, MEASURES))
        self._ratio = np.empty((0, MEASURES))
        """These two are by earlier path that has been replayed."""
        self._appeared: list[_Appeared] = []
        self.is_complete = not self._earlier_paths.has_risk
        """Whether more replays would gain little."""

    def replay(self, batch: Batch, count_intervals: Callable[[int], Work]) -> Work:
        """Replay more of the earlier paths, and some of a new batch. `count_intervals` is `Search.count`."""
        sample = self._earlier_paths.sample(_EARLIER_PATHS, self._random)
        risk = yield from replayed_risk(*self._start, sample.paths, count_intervals)
        self._stands_for = np.concatenate([self._stands_for, sample.stands_for])
        self._ratio = np.concatenate([self._ratio, _ratio_of(risk, sample.risk)])

        rollout_count = batch.moments.count
        new_paths = LossPaths(batch, rollout_count)
        path_count = min(max(rollout_count, _LEAST_NEW_PATHS), _MOST_NEW_PATHS)
        appeared = np.zeros((path_count, MEASURES))
        if new_paths.has_risk:
            sample = new_paths.sample(path_count, self._random)
            risk = yield from replayed_risk(*self._earlier_start, sample.paths, count_intervals)
            appeared = sample.stands_for * np.maximum(1 - _JUMP_FACTOR * _ratio_of(risk, sample.risk), 0.0)
        count = new_paths.effective_count(path_count) if new_paths.has_risk else 0.0
        variance = (appeared**2).mean(axis=0) / max(count, 1.0)
        self._appeared.append(_Appeared(max(rollout_count, 1), count, appeared.mean(axis=0), variance))

        is_known = self._ratio_and_error()[1].max() < _ENOUGH_ERROR_SHARE * self._earlier_half_width
        self.is_complete = is_known or len(self._appeared) >= _MOST_REPLAYS

    def batches(self) -> CarriedBatches | None:
        """Return the earlier batches as they bear on the new state, or None if the ratio is not known."""
        ratio, error = self._ratio_and_error()
        if not np.isfinite(error).all():
            return None
        # This gives them the weight that their precision now deserves.
        discount = 1 / (1 + (error[MW] / self._earlier_half_width) ** 2)
        scaled = [moments.scaled(ratio, discount) for moments in self._moments]
        return CarriedBatches(scaled, np.hypot(self._earlier_error, error))

    def _ratio_and_error(self) -> tuple[Floats, Floats]:
        """Return the new risk over the old, and the half-width of its 95% interval as a share of it.

        It allows for three earlier paths that have jumped unseen. The new search is too small at first to
        rule out that risk has appeared. Until it can, as much is allowed for as is seen to have jumped.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            share = self._stands_for / self._stands_for.sum(axis=0)
            capped = np.minimum(self._ratio, _JUMP_FACTOR)
            kept = (share * capped).sum(axis=0)
            earlier_count = self._earlier_paths.effective_count(len(share))
            variance = ((share * (capped - kept)) ** 2).sum(axis=0) * len(share) / earlier_count

            batch_sizes, new_counts, risks, variances = map(np.array, zip(*self._appeared, strict=True))
            weight = batch_sizes / batch_sizes.sum()
            appeared = weight @ risks / self._earlier_value
            variance += weight**2 @ variances / self._earlier_value**2

            has_jumped = (self._ratio > _JUMP_FACTOR) | (self._ratio < 1 / _JUMP_FACTOR)
            unseen_new = np.minimum((share * has_jumped).sum(axis=0), _UNSEEN_COUNT / new_counts.sum())
            unseen_earlier = _UNSEEN_COUNT * self._earlier_paths.share_of_one_draw(len(share))
            error = np.sqrt(NORMAL_QUANTILE**2 * variance + unseen_earlier**2 + unseen_new**2)
            return kept + appeared, error / (kept + appeared)


def is_worth_pooling(
    evaluation: GraphEvaluation, batch_moments: Sequence[BatchMoments], carried: CarriedBatches
) -> bool:
    """Say whether carried batches agree with a search's own graph and batches, and narrow its interval."""
    own = pooled_estimate(evaluation, batch_moments)
    earlier = pooled_estimate(evaluation, [], carried)
    pooled = pooled_estimate(evaluation, batch_moments, carried)
    agrees = (earlier.lower < earlier.value) & (own.low <= earlier.high) & (earlier.low <= own.high)
    return bool(agrees.all() and (pooled.half_width < own.half_width).any())


def _ratio_of(risk: Floats, sampled_risk: Floats) -> Floats:
    """Return the ratios of some paths' risks. In a measure in which a path stands for nothing, it is 1."""
    return np.divide(risk, sampled_risk, out=np.ones(risk.shape), where=sampled_risk > 0)
