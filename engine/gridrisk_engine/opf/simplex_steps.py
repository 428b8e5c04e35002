"""The compiled steps of the dual simplex method. `dual_simplex` states the LP and the words used here.

One iteration is:

1. `_basic_values`: solve B·z_B = −N·z_N for the basic variables.
2. `_most_infeasible`: choose the one that lies farthest outside its segment. It leaves the basis.
3. `combine_rows`: find how fast each variable's price changes as the leaving one's is pushed.
4. `long_step`: push until enough segments have become worth using to close the gap. The last one enters.
5. `_exchange`: update B⁻¹.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, leaf_kernel
from gridrisk_engine.opf.long_step import long_step
from gridrisk_engine.opf.segments import FREE, NONBASIC, corners_of, next_segment, slopes_beside

OPTIMAL = 0
INFEASIBLE = 1
GAVE_UP = 2

_FEASIBLE_MW = 1e-9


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
            slopes = slopes_beside(corners_of(corners, variable), price[variable], value[variable])
            if value[variable] != 0:
                _add_column(right_side, matrix, variable, -value[variable])
        slope_below[variable], slope_above[variable] = slopes

    basic_value = np.empty(row_count)
    entering_column = np.empty(row_count)
    rate = np.empty(count)
    scratch = np.empty((2, count))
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
        slopes = slopes_beside(corners_of(corners, leaving), price[leaving], value[leaving])
        slope_below[leaving], slope_above[leaving] = slopes

        largest = 0.0
        for row in range(row_count):
            if abs(inverse[position, row]) > largest:
                largest = abs(inverse[position, row])
        scale = 1 / largest if gap > 0 else -1 / largest
        for row in range(row_count):
            multiplier[row] = scale * inverse[position, row]
        combine_rows(matrix, multiplier, rate)
        needed = (abs(gap) - _FEASIBLE_MW / 2) / largest
        beside = slope_below, slope_above
        passed = long_step(needed, rate, nodal_price, beside, value, corners, price, heap, scratch)
        if passed == 0:
            return INFEASIBLE
        step = heap[0][0]
        for variable in range(count):
            nodal_price[variable] += step * rate[variable]

        # Every segment but the last is used in full.
        for slot in range(1, passed):
            variable = heap[2][slot]
            own_corners = corners_of(corners, variable)
            end = next_segment(own_corners, price[variable], value[variable], rate[variable])[1]
            _add_column(right_side, matrix, variable, value[variable] - end)
            value[variable] = end
            slope_below[variable], slope_above[variable] = slopes_beside(own_corners, price[variable], end)

        entering = heap[2][0]
        own_corners = corners_of(corners, entering)
        segment[entering] = next_segment(own_corners, price[entering], value[entering], rate[entering])[0]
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
        own_corners = corners_of(corners, variable)
        lower = value[variable] - slack_mw
        upper = value[variable] + slack_mw
        below = next_segment(own_corners, price[variable], lower, -1.0)[2]
        above = next_segment(own_corners, price[variable], upper, 1.0)[2]
        if not (upper >= own_corners[0] and lower <= own_corners[3]):
            return False
        if not below - slack_price <= nodal_price[variable] <= above + slack_price:
            return False
    return True
