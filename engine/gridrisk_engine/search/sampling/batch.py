"""Batches of rollouts. All the rollouts of a batch start from the graph as it stood at one moment.

Each rollout gives an unbiased estimate of the whole risk, whatever was learnt before it was drawn.
"""

from dataclasses import dataclass, field

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.search.graph.evaluation import MEASURES, GraphEvaluation
from gridrisk_engine.search.sampling.steps import Rollouts

# The mean, the variance and the skewness need the first three powers.
_POWERS = 3


@dataclass
class BatchMoments:
    """All that pooling needs of a batch. It outlives the rollouts, and can be sent to another process."""

    weight: float
    """The weight of each rollout in the pool. It is fixed beforehand, because weights from a batch's own
    variance would favour the batches that missed the rare large losses."""
    tail_allowance: Floats
    """What one rollout would add to its estimate if it met a typical unsampled loss, by measure."""
    centre: Floats
    """The graph's own value at the root, by measure."""
    count: int = 0
    power_sums: Floats = field(default_factory=lambda: np.zeros((_POWERS, MEASURES)))
    """Σ (estimate − centre)ᵏ over the rollouts, for k = 1, 2 and 3. The shape is (powers, measures)."""
    unfinished: Floats | None = None
    """While its first rollouts are under way, the mean of their estimates as far as they have come."""

    def add(self, deviations: Floats) -> None:
        """Count some rollouts, whose estimates are `centre + deviations`: (rollouts, measures)."""
        self.count += len(deviations)
        squares = deviations * deviations
        self.power_sums += np.array([deviations, squares, squares * deviations]).sum(axis=1)

    def scaled(self, factor: Floats | float, weight_factor: float) -> "BatchMoments":
        """Return those of rollouts whose estimates are so many times as large, by measure."""
        powers = np.arange(1, _POWERS + 1)[:, None]
        return BatchMoments(
            weight=self.weight * weight_factor,
            tail_allowance=self.tail_allowance * factor,
            centre=self.centre * factor,
            count=self.count,
            power_sums=self.power_sums * factor**powers,
        )


class Batch:
    """The rollouts that are drawn from one evaluation of the graph, and their moments."""

    def __init__(
        self, evaluation: GraphEvaluation, weight: float, tail_allowance: Floats, rollouts: Rollouts
    ) -> None:
        self.evaluation = evaluation
        self.moments = BatchMoments(weight, tail_allowance, evaluation.value[0, evaluation.root].copy())
        self.rollouts = rollouts
        """There is a place for each. The first `moments.count` have been simulated and counted."""
        self.size = rollouts.size
