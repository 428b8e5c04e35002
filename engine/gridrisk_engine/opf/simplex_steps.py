"""The compiled steps of the dual simplex method. `dual_simplex` states the LP and the words used here.

One iteration is:

1. `_basic_values`: solve B·z_B = −N·z_N for the basic variables.
2. `_most_infeasible`: choose the one that lies farthest outside its segment. It leaves the basis.
3. `combine_rows`: find how fast each variable's price changes as the leaving one's is pushed.
4. `_long_step`: push until enough segments have become worth using to close the gap. The last one enters.
5. `_exchange`: update B⁻¹.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, inner_kernel, leaf_kernel

OPTIMAL = 0
INFEASIBLE = 1
GAVE_UP = 2

NONBASIC = -1
FALLING = 0
FREE = 1
RISING = 2
"""The segments of a variable. Segment k lies between corners k and k + 1, and has slope (k − 1) · price."""

_FEASIBLE_MW = 1e-9
_LEAST_PIVOT = 1e-9
"""A smaller entry of the pivot row, whose largest multiplier is 1, is taken to be rounding."""

# Steps between these two are classed by their exponent and the first three bits of their mantissa.
_SMALLEST_CLASSED_STEP = 2.0**-6
_LARGEST_CLASSED_STEP = 2.0**26
_CLASSES_PER_DOUBLING = 8
_BITS_BELOW_CLASS = 49
_FIRST_CLASS, _END_CLASS = (
    np.array([_SMALLEST_CLASSED_STEP, _LARGEST_CLASSED_STEP]).view(np.int64) >> _BITS_BELOW_CLASS
).tolist()
_STEP_CLASSES = _END_CLASS - _FIRST_CLASS

_Corners = tuple[float, float, float, float]


@leaf_kernel
def _corners_of(corners: Floats, variable: int) -> _Corners:
    return corners[0, variable], corners[1, variable], corners[2, variable], corners[3, variable]


@inner_kernel
def _next_segment(
    corners: _Corners, price: float, value: float, direction: float
) -> tuple[int, float, float]:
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


@leaf_kernel
def _add_column(total: Floats, matrix: Floats, variable: int, factor: float) -> None:
    """Add `factor` times a variable's column of [A, −I] to `total`."""
    row_count, move_count = matrix.shape
    if variable >= move_count:
        total[variable - move_count] -= factor
        return
    for row in range(row_count):
        total[row] += factor * matrix[row, variable]


@leaf_kernel
def combine_rows(matrix: Floats, multiplier: Floats, result: Floats) -> None:
    """Set `result` to multiplierᵀ · [A, −I]. Only the rows that bind have a multiplier."""
    row_count, move_count = matrix.shape
    for move in range(move_count):
        result[move] = 0.0
    for row in range(row_count):
        factor = multiplier[row]
        result[move_count + row] = -factor
        if factor != 0:
            for move in range(move_count):
                result[move] += factor * matrix[row, move]


@leaf_kernel
def _times(inverse: Floats, vector: Floats, result: Floats) -> None:
    """Set `result` to B⁻¹ · vector."""
    for position in range(vector.size):
        total = 0.0
        for row in range(vector.size):
            total += inverse[position, row] * vector[row]
        result[position] = total


@inner_kernel
def _in_basis_terms(inverse: Floats, matrix: Floats, variable: int, result: Floats) -> None:
    """Set `result` to B⁻¹ times a variable's column."""
    column = np.zeros(result.size)
    _add_column(column, matrix, variable, 1.0)
    _times(inverse, column, result)


@leaf_kernel
def _exchange(inverse: Floats, entering: Floats, position: int) -> None:
    """Update B⁻¹ by one Gauss-Jordan step, for a column a at this position. `entering` is B⁻¹ · a."""
    for row in range(entering.size):
        inverse[position, row] /= entering[position]
    for other in range(entering.size):
        if other != position and entering[other] != 0:
            for row in range(entering.size):
                inverse[other, row] -= entering[other] * inverse[position, row]


@inner_kernel
def _invert_basis(matrix: Floats, segment: Ints, basic: Ints, inverse: Floats) -> None:
    """Fill in the basic variables and B⁻¹: start from B = −I, and bring in each basic move."""
    row_count, move_count = matrix.shape
    for row in range(row_count):
        basic[row] = move_count + row
        inverse[row, row] = -1.0
    entering = np.zeros(row_count)
    for move in range(move_count):
        if segment[move] == NONBASIC:
            continue
        _in_basis_terms(inverse, matrix, move, entering)
        position = 0
        largest = -1.0
        for row in range(row_count):
            if segment[basic[row]] == NONBASIC and abs(entering[row]) > largest:
                position = row
                largest = abs(entering[row])
        _exchange(inverse, entering, position)
        basic[position] = move


@leaf_kernel
def _row_prices(inverse: Floats, basic: Ints, segment: Ints, price: Floats, result: Floats) -> None:
    """Set `result` to the dual values y = B⁻ᵀ · (the slopes of the basic variables)."""
    for row in range(basic.size):
        total = 0.0
        for position in range(basic.size):
            variable = basic[position]
            total += (segment[variable] - FREE) * price[variable] * inverse[position, row]
        result[row] = total


@leaf_kernel
def _most_infeasible(
    inverse: Floats, basic: Ints, basic_value: Floats, segment: Ints, corners: Floats
) -> tuple[int, float]:
    """Return the position of the leaving variable, or -1, and by how much it is above its segment.

    That amount is negative if it is below. The choice is by steepest edge: gap² / ‖its row of B⁻¹‖².
    """
    chosen = -1
    chosen_gap = 0.0
    best_score = 0.0
    for position in range(basic.size):
        variable = basic[position]
        gap = basic_value[position] - corners[segment[variable] + 1, variable]
        if gap <= 0:
            gap = basic_value[position] - corners[segment[variable], variable]
            if gap >= 0:
                continue
        if abs(gap) <= _FEASIBLE_MW:
            continue
        norm = 0.0
        for row in range(basic.size):
            norm += inverse[position, row] * inverse[position, row]
        if gap * gap > best_score * norm:
            chosen = position
            chosen_gap = gap
            best_score = gap * gap / norm
    return chosen, chosen_gap


# The segments that a long step passes are kept in a heap, with the one that is reached last on top.
_Heap = tuple[Floats, Floats, Ints]
"""For each segment: the step at which it is reached, how much of the gap it closes, and its variable."""


@leaf_kernel
def _push(heap: _Heap, size: int, step: float, relief: float, variable: int) -> None:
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
def _pop(heap: _Heap, size: int) -> None:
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
def _long_step(
    needed: float,
    cut_off: float,
    rate: Floats,
    first_step: Floats,
    nodal_price: Floats,
    value: Floats,
    corners: Floats,
    price: Floats,
    heap: _Heap,
) -> int:
    """Fill the heap with the first segments that together close a gap of `needed`. Returns how many, or 0.

    After a step t a variable's price is nodal_price + t · rate. A segment is worth using once that passes its
    slope, and then closes |rate| · (its length) of the gap. This is a merit order, cut off at the gap.
    Only the segments that are reached before the step `cut_off` are looked at.
    """
    steps, reliefs, _ = heap
    size = 0
    total = 0.0
    is_closed = False
    for variable in range(rate.size):
        if first_step[variable] >= cut_off:
            continue
        start = value[variable]
        own_corners = _corners_of(corners, variable)
        while True:
            _, end, slope = _next_segment(own_corners, price[variable], start, rate[variable])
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
def _step_that_is_enough(
    needed: float, rate: Floats, first_step: Floats, corners: Floats, value: Floats, relief_by_step: Floats
) -> float:
    """Return a step at which the gap is likely to be closed. It spares `_long_step` most of its sorting.

    Steps are put in classes by their leading bits. Each variable counts with its distance to the next corner.
    """
    for step_class in range(_STEP_CLASSES):
        relief_by_step[step_class] = 0.0
    bits = first_step.view(np.int64)
    for variable in range(rate.size):
        if first_step[variable] < _LARGEST_CLASSED_STEP:
            start = value[variable]
            is_rising = rate[variable] > 0
            inner = corners[1, variable] if is_rising else corners[2, variable]
            outer = corners[3, variable] if is_rising else corners[0, variable]
            end = inner if (inner - start) * rate[variable] > 0 else outer
            step_class = max((bits[variable] >> _BITS_BELOW_CLASS) - _FIRST_CLASS, 0)
            relief_by_step[np.uint64(step_class)] += (end - start) * rate[variable]
    total = 0.0
    for step_class in range(_STEP_CLASSES):
        total += relief_by_step[step_class]
        if total > needed:
            doublings, part = divmod(step_class + 1, _CLASSES_PER_DOUBLING)
            return float(_SMALLEST_CLASSED_STEP * 2.0**doublings * (1 + part / _CLASSES_PER_DOUBLING))
    return np.inf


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


@inner_kernel
def _slopes_beside(corners: _Corners, price: float, value: float) -> tuple[float, float]:
    """Return the least and the most nodal price at which a variable stays at `value`."""
    below = _next_segment(corners, price, value, -1.0)[2]
    above = _next_segment(corners, price, value, 1.0)[2]
    return below, above


@inner_kernel
def iterate(
    matrix: Floats,
    corners: Floats,
    price: Floats,
    value: Floats,
    segment: Ints,
    multiplier: Floats,
    most_iterations: int,
) -> int:
    """Run from a dual feasible basis, held in `value` and `segment`, and return how it ended.

    If `OPTIMAL`, they hold the solution, and `multiplier` the dual value of each row. If `INFEASIBLE`,
    `multiplier` combines the rows into one that cannot be met.
    """
    row_count = multiplier.size
    count = matrix.shape[1] + row_count
    basic = np.empty(row_count, np.int64)
    inverse = np.zeros((row_count, row_count))
    _invert_basis(matrix, segment, basic, inverse)
    nodal_price = np.empty(count)
    _row_prices(inverse, basic, segment, price, multiplier)
    combine_rows(matrix, multiplier, nodal_price)

    # Basic variables have infinite slopes beside them, which keeps them out of the ratio test.
    slope_below = np.empty(count)
    slope_above = np.empty(count)
    right_side = np.zeros(row_count)
    for variable in range(count):
        slopes = -np.inf, np.inf
        if segment[variable] == NONBASIC:
            slopes = _slopes_beside(_corners_of(corners, variable), price[variable], value[variable])
            if value[variable] != 0:
                _add_column(right_side, matrix, variable, -value[variable])
        slope_below[variable], slope_above[variable] = slopes

    basic_value = np.empty(row_count)
    entering_column = np.empty(row_count)
    rate = np.empty(count)
    first_step = np.empty(count)
    relief_by_step = np.empty(_STEP_CLASSES)
    heap = np.empty(3 * count), np.empty(3 * count), np.empty(3 * count, np.int64)
    for _ in range(most_iterations):
        _times(inverse, right_side, basic_value)
        position, gap = _most_infeasible(inverse, basic, basic_value, segment, corners)
        if position < 0:
            for row in range(row_count):
                value[basic[row]] = basic_value[row]
            _row_prices(inverse, basic, segment, price, multiplier)
            return OPTIMAL

        # The leaving variable stops at the corner that it has passed. It may enter again, beyond that corner.
        leaving = basic[position]
        value[leaving] = corners[segment[leaving] + (gap > 0), leaving]
        segment[leaving] = NONBASIC
        _add_column(right_side, matrix, leaving, -value[leaving])
        slopes = _slopes_beside(_corners_of(corners, leaving), price[leaving], value[leaving])
        slope_below[leaving], slope_above[leaving] = slopes

        largest = 0.0
        for row in range(row_count):
            if abs(inverse[position, row]) > largest:
                largest = abs(inverse[position, row])
        scale = 1 / largest if gap > 0 else -1 / largest
        for row in range(row_count):
            multiplier[row] = scale * inverse[position, row]
        combine_rows(matrix, multiplier, rate)
        _first_steps(rate, nodal_price, slope_below, slope_above, first_step)
        needed = (abs(gap) - _FEASIBLE_MW / 2) / largest
        passed = 0
        for cut_off in _step_that_is_enough(needed, rate, first_step, corners, value, relief_by_step), np.inf:
            if passed == 0:
                passed = _long_step(
                    needed, cut_off, rate, first_step, nodal_price, value, corners, price, heap
                )
        if passed == 0:
            return INFEASIBLE
        step = heap[0][0]
        for variable in range(count):
            nodal_price[variable] += step * rate[variable]

        # Every segment but the last is used in full.
        for slot in range(1, passed):
            variable = heap[2][slot]
            own_corners = _corners_of(corners, variable)
            end = _next_segment(own_corners, price[variable], value[variable], rate[variable])[1]
            _add_column(right_side, matrix, variable, value[variable] - end)
            value[variable] = end
            slope_below[variable], slope_above[variable] = _slopes_beside(own_corners, price[variable], end)

        entering = heap[2][0]
        own_corners = _corners_of(corners, entering)
        segment[entering] = _next_segment(own_corners, price[entering], value[entering], rate[entering])[0]
        _add_column(right_side, matrix, entering, value[entering])
        slope_below[entering] = -np.inf
        slope_above[entering] = np.inf
        _in_basis_terms(inverse, matrix, entering, entering_column)
        _exchange(inverse, entering_column, position)
        basic[position] = entering
    return GAVE_UP


@leaf_kernel
def is_optimal(
    corners: Floats, price: Floats, value: Floats, nodal_price: Floats, slack_mw: float, slack_price: float
) -> bool:
    """Say whether every variable is within its bounds, and would gain nothing by moving either way."""
    for variable in range(value.size):
        own_corners = _corners_of(corners, variable)
        lower = value[variable] - slack_mw
        upper = value[variable] + slack_mw
        below = _next_segment(own_corners, price[variable], lower, -1.0)[2]
        above = _next_segment(own_corners, price[variable], upper, 1.0)[2]
        if not (upper >= own_corners[0] and lower <= own_corners[3]):
            return False
        if not below - slack_price <= nodal_price[variable] <= above + slack_price:
            return False
    return True
