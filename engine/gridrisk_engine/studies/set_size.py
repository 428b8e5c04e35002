"""How many malignancies there are, from the rate at which new ones turn up (Rezaei et al. 2015, eq. 11)."""

from collections import Counter
from collections.abc import Hashable, Sequence

import numpy as np
from scipy.optimize import least_squares

from gridrisk_engine.arrays import Floats

_LEAST_REPEATS = 10
_POINTS = 60


def estimated_count(finds: Sequence[Hashable]) -> float | None:
    """None while too few have turned up twice to tell.

    The curve is fitted to the count of distinct finds averaged over all orders of finding them, since the
    order is chance. It may not pass twice Chao's estimate of the unseen (1987): alone, the fit can run off
    on a curve that is still straight.
    """
    counts = np.array(list(Counter(finds).values()))
    found, total = counts.size, len(finds)
    if total - found < _LEAST_REPEATS:
        return None
    once, twice = int((counts == 1).sum()), int((counts == 2).sum())
    if not once:
        return float(found)
    chao = found + once * (once - 1) / (2 * (twice + 1))
    shares = np.linspace(1 / _POINTS, 1, _POINTS)
    distinct = (1 - (1 - shares[:, None]) ** counts).sum(axis=1)

    def misfit(logs: Floats) -> Floats:
        size, scale, shape, power = np.exp(logs)
        curve: Floats = size * (-np.expm1(-((shares / scale) ** shape))) ** power
        curve -= distinct
        return curve

    bounds = [np.log(found), -12, -3, -3], [np.log(2 * chao - found + 1), 8, 1, 3]
    return float(
        np.exp(least_squares(misfit, [np.log((found + 2 * chao + 0.5) / 3), -1, 0, 0], bounds=bounds).x[0])
    )
