"""The lanes' Jacobians, and their LU factors.

The unknowns of bus j are its angle θ and the relative change u of its voltage. With T = V_i · conj(Y_ij V_j)
for each branch's end at i, the power S that leaves bus i has the derivatives

    ∂S/∂θ_j = −j T,    ∂S/∂u_j = T,    ∂S/∂θ_i = j ΣT,    ∂S/∂u_i = ΣT + 2 · own · v² + current · v.

A block holds ∂P/∂θ, ∂P/∂u, ∂Q/∂θ and ∂Q/∂u. A held voltage keeps its row, and gets a stiff droop on Q.
"""

import numpy as np

from gridrisk_engine.kernels.decorators import leaf_kernel
from gridrisk_engine.kernels.lanes import larger, row, set_row, singles, square_root, where_positive
from gridrisk_engine.powerflow.ac_batch.tables import (
    CONTROL_ROWS,
    GAIN,
    LIMIT_SUSCEPTANCE,
    PAST_THE_NOSE,
    ROOT,
    SLACK_WEIGHT,
    STIFF,
    Tables,
)


@leaf_kernel
def factorise(tables: Tables) -> None:
    """Factorise the Jacobians at the present voltages. Each row is eliminated as soon as it is written."""
    set_row(tables.totals, PAST_THE_NOSE, singles(0.0))
    for here in range(tables.subnetwork.buses.size):
        _write_row(tables, here)
        _eliminate_row(tables, here)


@leaf_kernel
def _write_row(tables: Tables, here: int) -> None:
    subnetwork = tables.subnetwork
    start, column = subnetwork.block_start, subnetwork.block_column
    term_start, term_column = subnetwork.term_start, subnetwork.term_column
    blocks, block_in_row, voltage, terms = tables.blocks, tables.block_in_row, tables.voltage, tables.terms
    zero = singles(0.0)
    for half in range(
        np.uint64(here), np.uint64(2 * subnetwork.buses.size), np.uint64(subnetwork.buses.size)
    ):
        for block in range(start[half], start[half + np.uint64(1)]):
            block_in_row[column[block]] = 4 * block
            for part in range(4):
                set_row(blocks, 4 * block + part, zero)

    real, imag = singles(row(voltage, 2 * here)), singles(row(voltage, 2 * here + 1))
    active = reactive = zero
    for slot in range(term_start[2 * here], term_start[2 * here + 1]):
        far = term_column[slot]
        far_real, far_imag = singles(row(voltage, 2 * far)), singles(row(voltage, 2 * far + 1))
        current_real = row(terms, 2 * slot) * far_real - row(terms, 2 * slot + 1) * far_imag
        current_imag = row(terms, 2 * slot) * far_imag + row(terms, 2 * slot + 1) * far_real
        term_active = real * current_real + imag * current_imag
        term_reactive = imag * current_real - real * current_imag
        at = block_in_row[far]
        set_row(blocks, at, row(blocks, at) + term_reactive)
        set_row(blocks, at + 1, row(blocks, at + 1) + term_active)
        set_row(blocks, at + 2, row(blocks, at + 2) - term_active)
        set_row(blocks, at + 3, row(blocks, at + 3) + term_reactive)
        active, reactive = active + term_active, reactive + term_reactive
    for slot in range(term_start[2 * here + 1], term_start[2 * here + 2]):
        at = block_in_row[term_column[slot]]
        set_row(blocks, at, row(blocks, at) + row(terms, 2 * slot))
        set_row(blocks, at + 3, row(blocks, at + 3) + row(terms, 2 * slot + 1))

    squared = real * real + imag * imag
    drawn_active = 2.0 * squared * singles(row(tables.own, 2 * here))
    drawn_reactive = 2.0 * squared * singles(row(tables.own, 2 * here + 1))
    if len(tables.current):
        drawn_active = drawn_active + square_root(squared) * row(tables.current, 2 * here)
        drawn_reactive = drawn_reactive + square_root(squared) * row(tables.current, 2 * here + 1)
    weight = zero
    first = CONTROL_ROWS * subnetwork.control[here]
    if first >= 0:
        drawn_reactive = drawn_reactive - 2.0 * squared * row(tables.controls, first + LIMIT_SUSCEPTANCE)
        drawn_reactive = drawn_reactive + row(tables.controls, first + GAIN)
        weight = row(tables.controls, first + SLACK_WEIGHT)
    set_row(tables.slack_column, 2 * here, weight)
    dead = where_positive(squared, zero, singles(1.0))
    grounded = where_positive(abs(float(here) - row(tables.totals, ROOT)), dead, singles(STIFF))
    at = block_in_row[here]
    set_row(blocks, at, row(blocks, at) - reactive + grounded)
    set_row(blocks, at + 1, row(blocks, at + 1) + active + drawn_active)
    set_row(blocks, at + 2, row(blocks, at + 2) + active)
    set_row(blocks, at + 3, row(blocks, at + 3) + reactive + drawn_reactive + dead)


@leaf_kernel
def _eliminate_row(tables: Tables, here: int) -> None:
    """Turn a row into that of L and of U, which has a unit diagonal, and substitute the slack's column."""
    subnetwork = tables.subnetwork
    start, column = subnetwork.block_start, subnetwork.block_column
    upper_start = start[subnetwork.buses.size :]
    blocks, block_in_row, slack = tables.blocks, tables.block_in_row, tables.slack_column
    slack_active, slack_reactive = row(slack, 2 * here), singles(0.0)
    diagonal = np.uint32(start[here + 1] - 1)
    for lower in range(start[here], diagonal):
        pivot = column[lower]
        a, b = row(blocks, 4 * lower), row(blocks, 4 * lower + 1)
        c, d = row(blocks, 4 * lower + 2), row(blocks, 4 * lower + 3)
        for upper in range(upper_start[pivot], upper_start[pivot + np.uint32(1)]):
            at = block_in_row[column[upper]]
            e, f = row(blocks, 4 * upper), row(blocks, 4 * upper + 1)
            g, h = row(blocks, 4 * upper + 2), row(blocks, 4 * upper + 3)
            set_row(blocks, at, row(blocks, at) - a * e - b * g)
            set_row(blocks, at + 1, row(blocks, at + 1) - a * f - b * h)
            set_row(blocks, at + 2, row(blocks, at + 2) - c * e - d * g)
            set_row(blocks, at + 3, row(blocks, at + 3) - c * f - d * h)
        slack_active = slack_active - a * row(slack, 2 * pivot) - b * row(slack, 2 * pivot + 1)
        slack_reactive = slack_reactive - c * row(slack, 2 * pivot) - d * row(slack, 2 * pivot + 1)

    e, f = row(blocks, 4 * diagonal), row(blocks, 4 * diagonal + 1)
    g, h = row(blocks, 4 * diagonal + 2), row(blocks, 4 * diagonal + 3)
    inverse = 1.0 / (e * h - f * g)
    # A series capacitor can turn the sign by itself.
    if subnetwork.is_inductive[here]:
        set_row(tables.totals, PAST_THE_NOSE, larger(-inverse, row(tables.totals, PAST_THE_NOSE)))
    a, b, c, d = h * inverse, -f * inverse, -g * inverse, e * inverse
    set_row(blocks, 4 * diagonal, a)
    set_row(blocks, 4 * diagonal + 1, b)
    set_row(blocks, 4 * diagonal + 2, c)
    set_row(blocks, 4 * diagonal + 3, d)
    set_row(slack, 2 * here, a * slack_active + b * slack_reactive)
    set_row(slack, 2 * here + 1, c * slack_active + d * slack_reactive)
    for upper in range(upper_start[here], upper_start[here + 1]):
        for side in range(2):
            e, g = row(blocks, 4 * upper + side), row(blocks, 4 * upper + side + 2)
            set_row(blocks, 4 * upper + side, a * e + b * g)
            set_row(blocks, 4 * upper + side + 2, c * e + d * g)
