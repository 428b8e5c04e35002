"""The cost of one variable of the dual simplex method: four corners, and the three segments between them."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.decorators import inner_kernel, leaf_kernel

NONBASIC = -1
FALLING = 0
FREE = 1
RISING = 2
"""The segments of a variable. Segment k lies between corners k and k + 1, and has slope (k − 1) · price."""

Corners = tuple[float, float, float, float]


@leaf_kernel
def corners_of(corners: Floats, variable: int) -> Corners:
    return corners[0, variable], corners[1, variable], corners[2, variable], corners[3, variable]


@inner_kernel
def next_segment(corners: Corners, price: float, value: float, direction: float) -> tuple[int, float, float]:
    """Return the segment that a variable enters from `value`, its far end, and its slope.

    It goes up if `direction` is positive. At a bound there is none, and the slope is infinite.
    """
    lowest, free_from, free_to, highest = corners
    if direction > 0:
        if value < free_from:
            return FALLING, free_from, -price
        if value < free_to:
            return FREE, free_to, 0.0
        return (RISING, highest, price) if value < highest else (NONBASIC, value, np.inf)
    if value > free_to:
        return RISING, free_to, price
    if value > free_from:
        return FREE, free_from, 0.0
    return (FALLING, lowest, -price) if value > lowest else (NONBASIC, value, -np.inf)


@inner_kernel
def slopes_beside(corners: Corners, price: float, value: float) -> tuple[float, float]:
    """Return the least and the most nodal price at which a variable stays at `value`."""
    below = next_segment(corners, price, value, -1.0)[2]
    above = next_segment(corners, price, value, 1.0)[2]
    return below, above
