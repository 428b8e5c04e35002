"""A dual simplex method for an LP with a few dense rows and thousands of columns, which proves its answers.

    minimise    Σ price · |x|  +  Σ row price · (the distance of s from its range)
    subject to  A·x − s = 0,    least ≤ x ≤ most.

The *variables* z are the moves x, and then the rows' sums s. Each has a convex cost with four *corners*. It
cannot go below the first or above the last, is free between the middle two, and costs its price for each MW
outside those. So it has three *segments*, with slopes −price, 0 and +price, of which any may be empty:

    a move        least    0     0      most
    a hard row    low      low   high   high
    a soft row    −∞       low   high   ∞

There is one *basic* variable for each row, which lies inside a segment, and B holds their columns of [A, −I].
All others rest at a corner. With y the rows' dual values, a variable's *nodal price* is its entry of
yᵀ·[A, −I]. A solution is optimal when each nodal price lies between the slopes on either side of its
variable. The method keeps that true from the start, where nothing moves and y = 0, and meets the rows one
by one. So a row can be added at any time, and the work goes on from where it was.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, FloatTable, Ints
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.opf.segments import FREE, NONBASIC
from gridrisk_engine.opf.simplex_steps import GAVE_UP, INFEASIBLE, OPTIMAL, combine_rows, is_optimal, iterate

HARD = np.inf
"""The price of a row that must be met."""

_SLACK_MW = 1e-8
"""How far from its bounds, or from a corner, a proven solution may lie."""
_INFEASIBLE_MW = 1e-6
"""By how much a combination of the rows must be missed to prove that there is no solution."""
_ITERATIONS_PER_ROW = 50
_MOST_ROWS = 512
"""Beyond this, a dense inverse of the basis is too slow."""
_FIRST_ROOM_ROWS = 16


@record
class DenseLp:
    """One such LP, which can be given more rows and solved again. Its arrays have room for rows to come."""

    row_count: int
    matrix: FloatTable
    corners: FloatTable
    """Shape (4, variables). The rest are by variable too."""
    price: Floats
    value: Floats
    """The last solution: the moves x, and then the rows' sums."""
    segment: Ints
    multiplier: Floats
    """By row. After an optimal solution these are the dual values y, in money per MW."""


@kernel
def new_lp(least_mw: Floats, most_mw: Floats, move_price: Floats) -> DenseLp:
    """Return an LP without rows. The arguments are by move. The bounds must be finite, and in order."""
    moves = move_price.size
    corners = np.empty((4, moves + _MOST_ROWS))
    price = np.empty(moves + _MOST_ROWS)
    value = np.empty(moves + _MOST_ROWS)
    segment = np.empty(moves + _MOST_ROWS, np.int64)
    for move in range(moves):
        at_rest_mw = min(max(least_mw[move], 0.0), most_mw[move])
        corners[0, move] = least_mw[move]
        corners[1, move] = at_rest_mw
        corners[2, move] = at_rest_mw
        corners[3, move] = most_mw[move]
        price[move] = move_price[move]
        value[move] = at_rest_mw
        segment[move] = NONBASIC
    return DenseLp(0, np.empty((_FIRST_ROOM_ROWS, moves)), corners, price, value, segment, np.empty(0))


@kernel
def add_row(lp: DenseLp, row: Floats, low_mw: float, high_mw: float, price: float) -> None:
    """Require low ≤ row · x ≤ high. Unless the price is `HARD`, each MW outside costs so much instead."""
    lp.row_count += 1
    if lp.row_count > _MOST_ROWS:
        return
    if lp.row_count > len(lp.matrix):
        matrix = np.empty((2 * len(lp.matrix), row.size))
        for earlier in range(len(lp.matrix)):
            _copy(lp.matrix[earlier], matrix[earlier])
        lp.matrix = matrix
    _copy(row, lp.matrix[lp.row_count - 1])
    variable = row.size + lp.row_count - 1
    is_hard = price == HARD
    lp.corners[0, variable] = low_mw if is_hard else -np.inf
    lp.corners[1, variable] = low_mw
    lp.corners[2, variable] = high_mw
    lp.corners[3, variable] = high_mw if is_hard else np.inf
    lp.price[variable] = 0.0 if is_hard else price
    lp.value[variable] = 0.0
    lp.segment[variable] = FREE


@leaf_kernel
def _copy(source: Floats, destination: Floats) -> None:
    for position in range(source.size):
        destination[position] = source[position]


@kernel
def solve(lp: DenseLp) -> int:
    """Return `OPTIMAL`, which `is_proven` must then check, a proven `INFEASIBLE`, or `GAVE_UP`."""
    if lp.row_count > _MOST_ROWS:
        return GAVE_UP
    lp.multiplier = np.empty(lp.row_count)
    most_iterations = _ITERATIONS_PER_ROW * (lp.row_count + 1)
    matrix = lp.matrix[: lp.row_count]
    status = iterate(matrix, lp.corners, lp.price, lp.value, lp.segment, lp.multiplier, most_iterations)
    if status == OPTIMAL or (status == INFEASIBLE and cannot_be_met(lp)):
        return status
    return GAVE_UP


@kernel
def nodal_prices(lp: DenseLp) -> Floats:
    """Return multiplierᵀ · [A, −I]."""
    combined = np.empty(lp.matrix.shape[1] + lp.row_count)
    combine_rows(lp.matrix[: lp.row_count], lp.multiplier, combined)
    return combined


@kernel
def is_proven(lp: DenseLp, slack_price: float) -> bool:
    """Say whether x and y are optimal, by the LP itself and without B⁻¹.

    A nodal price may be wrong by `slack_price`, which must be well below any difference between prices.
    """
    matrix = lp.matrix
    moves = matrix.shape[1]
    value = lp.value[: moves + lp.row_count].copy()
    for row in range(lp.row_count):
        value[moves + row] = 0.0
    for move in range(moves):
        if value[move] != 0:
            for row in range(lp.row_count):
                value[moves + row] += matrix[row, move] * value[move]
    return is_optimal(lp.corners, lp.price, value, nodal_prices(lp), _SLACK_MW, slack_price)


@kernel
def cannot_be_met(lp: DenseLp) -> bool:
    """Say whether multiplierᵀ · (A·x − s), which should be 0, is negative within all bounds (Farkas)."""
    rate = nodal_prices(lp)
    corners = lp.corners
    best_mw = 0.0
    for variable in range(rate.size):
        if rate[variable] != 0:
            best_mw += rate[variable] * corners[3 if rate[variable] > 0 else 0, variable]
    return best_mw < -_INFEASIBLE_MW
