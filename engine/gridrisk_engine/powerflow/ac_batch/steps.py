"""The three parts of a step of Newton's method in all lanes at once: the mismatch, the solve and the move."""

import numpy as np

from gridrisk_engine.kernels.decorators import leaf_kernel
from gridrisk_engine.kernels.lanes import (
    LANES,
    doubles,
    larger,
    row,
    set_row,
    singles,
    square_root,
    where_positive,
)
from gridrisk_engine.powerflow.ac_batch.tables import (
    CONTROL_ROWS,
    DUTY,
    FIXED_SLACK,
    LARGEST_CHANGE,
    LIMIT,
    LIMIT_SUSCEPTANCE,
    LOWEST,
    MERIT,
    NEW_LENGTH,
    OLD_LENGTH,
    REACTIVE,
    ROOT,
    SET_POINT,
    SHARED_SLACK,
    SLACK_STEP,
    SLACK_WEIGHT,
    STIFF,
    TAKES_STEP,
    WORST,
    Tables,
)
from gridrisk_engine.powerflow.ac_equations import POWER_PER_VOLTAGE


@leaf_kernel
def find_mismatch(tables: Tables) -> None:
    """Write what each bus has and does not send. The Q of a control whose `DUTY` is -1 is left at 0."""
    subnetwork = tables.subnetwork
    start, column, control = subnetwork.term_start, subnetwork.term_column, subnetwork.control
    voltage, terms, controls, totals = tables.voltage, tables.terms, tables.controls, tables.totals
    own, demand, current, mismatch = tables.own, tables.demand, tables.current, tables.mismatch
    zero = merit = worst = singles(0.0)
    least_squared = singles(-1.0)
    for here in range(control.size):
        current_real = current_imag = doubles(0.0)
        for slot in range(start[2 * here], start[2 * here + 1]):
            conductance, susceptance = doubles(row(terms, 2 * slot)), doubles(row(terms, 2 * slot + 1))
            real, imag = row(voltage, 2 * column[slot]), row(voltage, 2 * column[slot] + 1)
            current_real = current_real + (conductance * real - susceptance * imag)
            current_imag = current_imag + (conductance * imag + susceptance * real)
        real, imag = row(voltage, 2 * here), row(voltage, 2 * here + 1)
        exact_squared = real * real + imag * imag
        sent_active = real * current_real + imag * current_imag + exact_squared * row(own, 2 * here)
        sent_reactive = imag * current_real - real * current_imag + exact_squared * row(own, 2 * here + 1)
        active = -singles(sent_active) - row(demand, 2 * here)
        reactive = -singles(sent_reactive) - row(demand, 2 * here + 1)
        squared = singles(exact_squared)
        if len(current):
            active = active - square_root(squared) * row(current, 2 * here)
            reactive = reactive - square_root(squared) * row(current, 2 * here + 1)
        error = reactive
        first = CONTROL_ROWS * control[here]
        if first >= 0:
            set_row(controls, first + REACTIVE, -reactive)
            active = active + row(controls, first + FIXED_SLACK)
            active = active + row(controls, first + SLACK_WEIGHT) * row(totals, SHARED_SLACK)
            reactive = (
                reactive + row(controls, first + LIMIT) + squared * row(controls, first + LIMIT_SUSCEPTANCE)
            )
            duty = row(controls, first + DUTY)
            reactive = where_positive(-duty, zero, reactive)
            lacking = 0.5 * (row(controls, first + SET_POINT) + singles(1.0 - exact_squared)) / squared
            error = where_positive(duty, POWER_PER_VOLTAGE * lacking, reactive)
            reactive = where_positive(duty, STIFF * lacking, reactive)
        set_row(mismatch, 2 * here, active)
        set_row(mismatch, 2 * here + 1, reactive)
        merit = merit + (active * active + error * error)
        worst = larger(larger(abs(active), abs(error)), worst)
        least_squared = larger(where_positive(squared, -squared, singles(-1.0)), least_squared)
    set_row(totals, MERIT, merit)
    set_row(totals, WORST, worst)
    set_row(totals, LOWEST, -least_squared)


@leaf_kernel
def find_steps(tables: Tables) -> None:
    """Solve for the steps of the lanes that take one. It uses up the mismatch.

    The root's angle is the island's last unknown. So the slack that leaves it unchanged is known once the
    forward substitution has ended.
    """
    subnetwork = tables.subnetwork
    size = subnetwork.buses.size
    start, column = subnetwork.block_start, subnetwork.block_column
    blocks, x, slack, totals, step = (
        tables.blocks,
        tables.mismatch,
        tables.slack_column,
        tables.totals,
        tables.step,
    )
    for here in range(size):
        first, second = row(x, 2 * here), row(x, 2 * here + 1)
        diagonal = np.uint32(start[here + 1] - 1)
        for block in range(start[here], diagonal):
            angle, change = row(x, 2 * column[block]), row(x, 2 * column[block] + 1)
            first = first - (row(blocks, 4 * block) * angle + row(blocks, 4 * block + 1) * change)
            second = second - (row(blocks, 4 * block + 2) * angle + row(blocks, 4 * block + 3) * change)
        set_row(x, 2 * here, row(blocks, 4 * diagonal) * first + row(blocks, 4 * diagonal + 1) * second)
        set_row(
            x, 2 * here + 1, row(blocks, 4 * diagonal + 2) * first + row(blocks, 4 * diagonal + 3) * second
        )

    for lane in range(LANES):
        if totals[TAKES_STEP, lane]:
            root = 2 * int(totals[ROOT, lane])
            totals[SLACK_STEP, lane] = -x[root, lane] / slack[root, lane]
    slack_step, takes_step = row(totals, SLACK_STEP), row(totals, TAKES_STEP)
    largest = singles(0.0)
    upper_start = start[size:]
    for here in range(size - 1, -1, -1):
        first = row(x, 2 * here) + slack_step * row(slack, 2 * here)
        second = row(x, 2 * here + 1) + slack_step * row(slack, 2 * here + 1)
        for block in range(np.int64(upper_start[here + 1]) - 1, np.int64(upper_start[here]) - 1, -1):
            far = column[np.uint64(block)]
            angle, change = row(x, 2 * far), row(x, 2 * far + 1)
            first = first - (row(blocks, 4 * block) * angle + row(blocks, 4 * block + 1) * change)
            second = second - (row(blocks, 4 * block + 2) * angle + row(blocks, 4 * block + 3) * change)
        set_row(x, 2 * here, first)
        set_row(x, 2 * here + 1, second)
        set_row(step, 2 * here, where_positive(takes_step, first, row(step, 2 * here)))
        set_row(step, 2 * here + 1, where_positive(takes_step, second, row(step, 2 * here + 1)))
        largest = larger(abs(second), largest)
    set_row(totals, LARGEST_CHANGE, where_positive(takes_step, largest, row(totals, LARGEST_CHANGE)))


@leaf_kernel
def move(tables: Tables) -> None:
    """Move each lane along its step from `OLD_LENGTH` to `NEW_LENGTH`. If they are equal, no bit changes."""
    voltage, step, totals = tables.voltage, tables.step, tables.totals
    old = row(totals, OLD_LENGTH)
    length = row(totals, NEW_LENGTH) - old
    zero = singles(0.0)
    set_row(totals, OLD_LENGTH, row(totals, NEW_LENGTH))
    slack_step = where_positive(abs(length), length * row(totals, SLACK_STEP), zero)
    set_row(totals, SHARED_SLACK, row(totals, SHARED_SLACK) + slack_step)
    for here in range(len(voltage) // 2):
        change = row(step, 2 * here + 1)
        growth = length * change / (1.0 + old * change)
        # With t = tan(angle / 2) from its series, (1 + jt) / (1 − jt) turns V and keeps its magnitude.
        half = 0.5 * length * row(step, 2 * here)
        tangent = half * (1.0 + half * half * (1 / 3 + 2 / 15 * half * half))
        sine = 2.0 * (1.0 + growth) * tangent / (1.0 + tangent * tangent)
        # Only the change of V is in single precision.
        along = doubles(where_positive(abs(length), growth - sine * tangent, zero))
        across = doubles(where_positive(abs(length), sine, zero))
        real, imag = row(voltage, 2 * here), row(voltage, 2 * here + 1)
        set_row(voltage, 2 * here, real + (along * real - across * imag))
        set_row(voltage, 2 * here + 1, imag + (along * imag + across * real))
