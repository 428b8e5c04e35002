"""The ratio test of the dual simplex method. It passes every segment that does not yet close the gap.

After a step t a variable's price is nodal_price + t · rate. A segment is worth using once that passes its
slope, and then closes |rate| · (its length) of the gap. So this is a merit order, cut off at the gap.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, leaf_kernel
from gridrisk_engine.kernels.sums import total_below
from gridrisk_engine.opf.segments import corners_of, next_segment

_LEAST_PIVOT = 1e-9
"""A smaller entry of the pivot row, whose largest multiplier is 1, is taken to be rounding."""

# The step that closes the gap is first bracketed between these powers of two, in so many halvings.
_LEAST_EXPONENT = -6.0
_MOST_EXPONENT = 26.0
_HALVINGS = 7

# The segments that a long step passes are kept in a heap, with the one that is reached last on top.
Heap = tuple[Floats, Floats, Ints]
"""For each segment: the step at which it is reached, how much of the gap it closes, and its variable."""


@leaf_kernel
def _push(heap: Heap, size: int, step: float, relief: float, variable: int) -> None:
    steps, reliefs, variables = heap
    slot = size
    while slot > 0 and steps[(slot - 1) >> 1] < step:
        parent = (slot - 1) >> 1
        steps[slot] = steps[parent]
        reliefs[slot] = reliefs[parent]
        variables[slot] = variables[parent]
        slot = parent
    steps[slot] = step
    reliefs[slot] = relief
    variables[slot] = variable


@leaf_kernel
def _pop(heap: Heap, size: int) -> None:
    steps, reliefs, variables = heap
    last = size - 1
    slot = 0
    while 2 * slot + 1 < last:
        child = 2 * slot + 1
        if child + 1 < last and steps[child + 1] > steps[child]:
            child += 1
        if steps[child] <= steps[last]:
            break
        steps[slot] = steps[child]
        reliefs[slot] = reliefs[child]
        variables[slot] = variables[child]
        slot = child
    steps[slot] = steps[last]
    reliefs[slot] = reliefs[last]
    variables[slot] = variables[last]


@leaf_kernel
def _pass_segments(
    needed: float,
    cut_off: float,
    rate: Floats,
    first_step: Floats,
    nodal_price: Floats,
    value: Floats,
    corners: Floats,
    price: Floats,
    heap: Heap,
) -> int:
    """Do what `long_step` does, with only the segments that are reached before the step `cut_off`."""
    steps, reliefs, _ = heap
    size = 0
    total = 0.0
    is_closed = False
    for variable in range(rate.size):
        if first_step[variable] >= cut_off:
            continue
        start = value[variable]
        own_corners = corners_of(corners, variable)
        while True:
            _, end, slope = next_segment(own_corners, price[variable], start, rate[variable])
            step = (slope - nodal_price[variable]) / rate[variable]
            if not step < cut_off:
                break
            relief = (end - start) * rate[variable]
            if relief > 2 * needed:
                # This keeps an endless segment out of the total.
                relief = 2 * needed
            _push(heap, size, step, relief, variable)
            size += 1
            total += relief
            while size > 1 and total - reliefs[0] >= needed:
                total -= reliefs[0]
                _pop(heap, size)
                size -= 1
            if total >= needed:
                cut_off = steps[0]
                is_closed = True
            start = end
    return size if is_closed else 0


@leaf_kernel
def _first_steps(
    rate: Floats, nodal_price: Floats, slope_below: Floats, slope_above: Floats, result: Floats
) -> None:
    """Set `result` to the step at which each variable starts to move. The loop is vectorised."""
    for variable in range(rate.size):
        below = slope_below[variable]
        above = slope_above[variable]
        step = ((above if rate[variable] > 0 else below) - nodal_price[variable]) / rate[variable]
        result[variable] = step if abs(rate[variable]) > _LEAST_PIVOT else np.inf


@leaf_kernel
def _first_reliefs(rate: Floats, value: Floats, corners: Floats, result: Floats) -> None:
    """Set `result` to how much of the gap each variable closes up to its next corner. It is vectorised."""
    for variable in range(rate.size):
        lowest, free_from, free_to, highest = corners_of(corners, variable)
        is_rising = rate[variable] > 0
        to_inner = ((free_from if is_rising else free_to) - value[variable]) * rate[variable]
        to_outer = ((highest if is_rising else lowest) - value[variable]) * rate[variable]
        result[variable] = to_inner if to_inner > 0 else to_outer


@leaf_kernel
def _step_that_is_enough(needed: float, first_step: Floats, first_relief: Floats) -> float:
    """Return a step at which the gap is likely to be closed. It spares the heap most of its sorting."""
    low = _LEAST_EXPONENT
    high = _MOST_EXPONENT
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        if total_below(first_relief, first_step, 2.0**middle) > needed:
            high = middle
        else:
            low = middle
    return float(2.0**high)


@inner_kernel
def long_step(
    needed: float,
    rate: Floats,
    nodal_price: Floats,
    slopes: tuple[Floats, Floats],
    value: Floats,
    corners: Floats,
    price: Floats,
    heap: Heap,
    scratch: Floats,
) -> int:
    """Fill the heap with the first segments that together close a gap of `needed`. Returns how many, or 0.

    `slopes` are those below and above each variable's value. `scratch` has two rows, by variable.
    """
    first_step = scratch[0]
    first_relief = scratch[1]
    _first_steps(rate, nodal_price, slopes[0], slopes[1], first_step)
    _first_reliefs(rate, value, corners, first_relief)
    for cut_off in _step_that_is_enough(needed, first_step, first_relief), np.inf:
        passed = _pass_segments(needed, cut_off, rate, first_step, nodal_price, value, corners, price, heap)
        if passed:
            return passed
    return 0
