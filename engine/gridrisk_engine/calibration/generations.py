"""The propagation from each generation of a cascade to the next. Logs and simulations both use this."""

import numpy as np
from scipy import stats

from gridrisk_engine.arrays import Ints
from gridrisk_engine.calibration.history import Grouping
from gridrisk_engine.results.calibration import Generation
from gridrisk_engine.results.common import Interval

_GENERATIONS_GIVEN = 10


def generations(grouping: Grouping) -> tuple[Generation, ...]:
    """Return the generations up to the first empty one."""
    sizes = _sizes_by_generation(grouping)
    totals = sizes.sum(axis=0)
    later = [
        Generation(
            generation=generation,
            outages=int(totals[generation]),
            propagation=_propagation(sizes[:, generation - 1], sizes[:, generation]),
        )
        for generation in range(1, _GENERATIONS_GIVEN)
        if totals[generation - 1]
    ]
    return Generation(generation=0, outages=int(totals[0]), propagation=None), *later


def _propagation(parents: Ints, children: Ints) -> Interval:
    """Return the outages of a generation for each outage of the one before. Both arrays are by cascade.

    The interval is Poisson's exact one, widened where the cascades scatter more than Poisson's law allows.
    """
    ratio = children.sum() / parents.sum()
    scatter = max(1.0, ((children - ratio * parents) ** 2).sum() / max(children.sum(), 1))
    return Interval(
        estimate=float(ratio), ci95=poisson_ci95(children.sum() / scatter, scatter / parents.sum())
    )


def poisson_ci95(count: float, scale: float) -> tuple[float, float]:
    """Return Poisson's exact 95% interval for `scale` times this count."""
    low = stats.gamma.ppf(0.025, count, scale=scale) if count else 0.0
    return float(low), float(stats.gamma.ppf(0.975, count + 1, scale=scale))


def _sizes_by_generation(grouping: Grouping) -> Ints:
    """Return the counts of outages in the first generations, of shape (cascades, generations)."""
    sizes = np.zeros((grouping.cascade[-1] + 1, _GENERATIONS_GIVEN), np.int64)
    is_given = grouping.generation < _GENERATIONS_GIVEN
    np.add.at(sizes, (grouping.cascade[is_given], grouping.generation[is_given]), 1)
    return sizes
