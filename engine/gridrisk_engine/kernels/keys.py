"""Keys of 64 bits for kernels, and the random numbers that come from them.

All are built on the output function of SplitMix64 (Steele, Lea and Flood 2014). Among a million keys, the
chance that any two are equal by accident is 3 in 100 million.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
_RESOLUTION_MW = 1e-8


@inner_kernel
def mixed(key: int, number: int) -> int:
    """Return another key, which depends on every bit of a key and of a number."""
    word = np.uint64(key) + (np.uint64(number) + np.uint64(1)) * _GOLDEN_GAMMA
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MULTIPLIER
    return np.int64(word ^ (word >> np.uint64(31)))  # type: ignore[return-value]


@leaf_kernel
def mixed_with_all(key: int, numbers: Ints) -> int:
    """Return another key, which depends on a key and on these numbers in their order."""
    result = mixed(key, numbers.size)
    for number in numbers:
        result = mixed(result, number)
    return result


@inner_kernel
def uniform(key: int, count: int) -> float:
    """Return random number `count` of the stream that a key stands for. It is uniform in [0, 1)."""
    return float((np.uint64(mixed(key, count)) >> np.uint64(11)) * 2.0**-53)


@kernel
def rounded_key(power_mw: Floats) -> int:
    """Return a key of powers to 1e-8 MW. Rounding lets two orders of the same outages give the same one."""
    key = 0
    # No entry waits for the one before it, so the compiler can take several at a time.
    for entry in range(power_mw.size):
        key += mixed(np.int64(np.rint(power_mw[entry] * (1 / _RESOLUTION_MW))), entry)  # type: ignore[arg-type]
    return key
