"""Sums for kernels."""

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.decorators import leaf_kernel, summing_kernel


@leaf_kernel
def total(values: Floats) -> float:
    """Return the sum of an array. With four running sums, no addition waits for the one before."""
    first = second = third = fourth = 0.0
    for group in range(values.size // 4):
        first += values[4 * group]
        second += values[4 * group + 1]
        third += values[4 * group + 2]
        fourth += values[4 * group + 3]
    for position in range(values.size - values.size % 4, values.size):
        first += values[position]
    return (first + second) + (third + fourth)


@summing_kernel
def total_below(values: Floats, keys: Floats, limit: float) -> float:
    """Return the sum of the values whose keys are below a limit."""
    result = 0.0
    for position in range(values.size):
        value = values[position]
        result += value if keys[position] < limit else 0.0
    return result
