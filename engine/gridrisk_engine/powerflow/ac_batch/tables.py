"""The numbers of eight islands, one in each lane. A complex number takes two rows."""

import numpy as np

from gridrisk_engine.arrays import FloatTable
from gridrisk_engine.kernels.decorators import inner_kernel
from gridrisk_engine.kernels.lanes import SingleTable, set_row, single_rows, singles, zero_rows
from gridrisk_engine.kernels.records import record
from gridrisk_engine.powerflow.ac_batch.network import BatchNetwork
from gridrisk_engine.powerflow.ac_batch.subnetwork import Subnetwork
from gridrisk_engine.powerflow.substitution import Indices

STIFF = 1e9
"""Added to the Jacobian's diagonal, it holds a voltage or an angle."""

# The rows of each control in `Tables.controls`.
CONTROL_ROWS = 8
FIXED_SLACK, SLACK_WEIGHT = 0, 1
"""The bus takes the first, and the second times the lane's `SHARED_SLACK`."""
LIMIT, LIMIT_SUSCEPTANCE = 2, 3
"""At a reactive limit it supplies the first, and the second times v²."""
DUTY, GAIN, SET_POINT = 4, 5, 6
"""`DUTY` is 1 if it alone holds its own voltage, -1 if it holds one otherwise, and else 0. `GAIN` is the
derivative of its Q by its own voltage, and `SET_POINT` is the square of that set-point, less 1."""
REACTIVE = 7
"""The Q that its regulating sources must supply at the present voltages."""

# The rows of `Tables.totals`.
SHARED_SLACK, SLACK_STEP = 0, 1
ROOT = 2
"""The last position of the lane's island, whose angle is the reference."""
MERIT, WORST = 3, 4
"""The sum of the squares of the mismatches, and the largest of them."""
TAKES_STEP = 5
"""It is 1 if the lane wants a new step, and 0 if it keeps its last."""
LARGEST_CHANGE = 6
"""The step's largest relative change of a voltage."""
OLD_LENGTH, NEW_LENGTH = 7, 8
"""The share of its step that the lane has taken, and that it is to have taken."""
LOWEST = 9
"""The square of the lowest voltage."""
PAST_THE_NOSE = 10
"""It is positive if a pivot's determinant was negative, as it is on the lower branch of a PV curve."""


@record
class Tables:
    """The lanes' tables, by position unless they say otherwise. A bus outside the island has no voltage."""

    subnetwork: Subnetwork
    voltage: FloatTable
    own: FloatTable
    """What the bus draws in proportion to v²."""
    demand: SingleTable
    """What it draws at constant power, less what is scheduled for it."""
    current: SingleTable
    """What it draws in proportion to v. It is empty if no load does."""
    terms: SingleTable
    """By slot, a branch's mutual admittance, or a coupling's derivatives of P by θ and of Q by u."""
    controls: SingleTable
    totals: SingleTable
    blocks: SingleTable
    """The factors, with four rows for a block. Those on the diagonal are inverted."""
    slack_column: SingleTable
    """The slack's weights, after the forward substitution."""
    mismatch: SingleTable
    step: SingleTable
    """The changes of the angle, and of the voltage as a share of itself."""
    block_in_row: Indices
    """By column, where the row that is being factorised has its block."""


@inner_kernel
def new_tables(network: BatchNetwork, subnetwork: Subnetwork) -> Tables:
    """Return tables whose lanes have no voltage, and all branches closed."""
    size = subnetwork.buses.size
    mutual = subnetwork.term_mutual
    terms = single_rows(2 * mutual.size, False)
    for slot in range(mutual.size):
        set_row(terms, 2 * slot, singles(mutual[slot].real))
        set_row(terms, 2 * slot + 1, singles(mutual[slot].imag))
    return Tables(
        subnetwork,
        zero_rows(2 * size),
        zero_rows(2 * size),
        single_rows(2 * size, True),
        single_rows(2 * size * (len(network.loads.fixed_mva) > 1), True),
        terms,
        single_rows(CONTROL_ROWS * network.control_bus.size, True),
        single_rows(PAST_THE_NOSE + 1, True),
        single_rows(4 * subnetwork.block_column.size, False),
        single_rows(2 * size, False),
        single_rows(2 * size, False),
        single_rows(2 * size, True),
        np.empty(size, np.uint32),
    )
