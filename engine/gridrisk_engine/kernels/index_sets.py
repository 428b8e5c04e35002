"""Small sets of branches or units in kernels, each held as a sorted array of their numbers.

numpy has all of these, but numba takes many times longer to compile its versions.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, leaf_kernel


@leaf_kernel
def contains(numbers: Ints, wanted: int) -> bool:
    """Say whether a number is in an array, which need not be sorted."""
    is_found = False
    for position in range(numbers.size):
        is_found |= numbers[position] == wanted
    return is_found


@inner_kernel
def selected(numbers: Ints, is_kept: Bools) -> Ints:
    """Return `numbers[is_kept]`."""
    kept = np.empty(numbers.size, np.int64)
    count = 0
    for position in range(numbers.size):
        if is_kept[position]:
            kept[count] = numbers[position]
            count += 1
    return kept[:count]


@inner_kernel
def joined(first: Ints, second: Ints, offset: int) -> Ints:
    """Return one array after the other, with an offset added to the numbers of the second."""
    both = np.empty(first.size + second.size, np.int64)
    for position in range(first.size):
        both[position] = first[position]
    for position in range(second.size):
        both[first.size + position] = second[position] + offset
    return both


@inner_kernel
def with_number(numbers: Ints, added: int) -> Ints:
    """Return a set with one more number. It is the same array if that is in it already."""
    if contains(numbers, added):
        return numbers
    longer = np.empty(numbers.size + 1, np.int64)
    place = 0
    for position in range(numbers.size):
        place += numbers[position] < added
        longer[position + (numbers[position] > added)] = numbers[position]
    longer[place] = added
    return longer


@leaf_kernel
def position_in(numbers: Ints, first: int, last: int, wanted: int) -> int:
    """Return the position of a number in the sorted `numbers[first:last]`, counted from 0, or else -1."""
    low = first
    high = last
    while low < high:
        middle = (low + high) >> 1
        if numbers[np.uint64(middle)] < wanted:
            low = middle + 1
        else:
            high = middle
    return low if low < last and numbers[low] == wanted else -1
