"""The branches' flows and loadings at the voltages of a case."""

import numpy as np

from gridrisk_engine.arrays import Complexes, ComplexTable, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.kernels.lanes import (
    LANES,
    SingleTable,
    doubles,
    larger,
    row,
    set_row,
    singles,
    square_root,
    where_positive,
)
from gridrisk_engine.kernels.records import record
from gridrisk_engine.network.ac_equipment import ACTIVE_POWER, APPARENT_POWER, CURRENT
from gridrisk_engine.network.elements import BASE_MVA, Grid
from gridrisk_engine.powerflow.ac_batch.cases import NO_SOLUTION, AcCase
from gridrisk_engine.powerflow.ac_branches import FROM_FROM, FROM_TO, TO_FROM, TO_TO, AcBranches
from gridrisk_engine.powerflow.ac_loading import BranchLimits, branch_limits, more_loaded_end

# The rows of each end in `RatedBranches.ends`. The first two are complex, and the last is by quantity.
_MUTUAL, _WHOLE, _WEIGHTS, _END_ROWS = 0, 2, 4, 7
# The rows of eight branches in `loadings`, which are all complex.
_START, _RISE, _EXCESS, _STATE_ROWS = 0, 2, 4, 6


@record
class RatedBranches:
    """A grid's branches with their limits."""

    limits: BranchLimits
    two_ports: ComplexTable
    """As in `AcBranches`, but in MVA."""
    ends: SingleTable
    """Eight branches at a time, one in each lane, and then by end: the mutual admittance, the sum of that and
    the own one, and one over the square of each limit. Then I = mutual · (V_far − V_near) + sum · V_near,
    which has no difference of large numbers."""


def rated_branches(grid: Grid, branches: AcBranches) -> RatedBranches:
    """Return a grid's branches with their limits."""
    limits = branch_limits(grid)
    two_ports = BASE_MVA * branches.two_ports * grid.live_branches
    mutual = two_ports[[FROM_TO, TO_FROM]]
    whole = two_ports[[FROM_FROM, TO_TO]] + mutual
    admittances = np.stack([mutual.real, mutual.imag, whole.real, whole.imag], axis=1)
    weights = (limits.factors * grid.branches.rating_mw) ** -2.0
    rows = np.concatenate([admittances, weights], axis=1).reshape(2 * _END_ROWS, -1)
    rows = np.pad(rows, [(0, 0), (0, -rows.shape[1] % LANES)])
    ends = rows.reshape(len(rows), -1, LANES).transpose(1, 0, 2).reshape(-1, LANES)
    return RatedBranches(limits, two_ports, ends.astype(np.float32))


@kernel
def loadings(branches: RatedBranches, case: AcCase, excess_mva: Complexes) -> Floats:
    """Return each branch's highest loading against any of its limits. It is 0 where there is no solution.

    `excess_mva` is added to each branch's flow, as what measurements show beyond the model. It may be empty.
    """
    from_bus, to_bus = branches.limits.from_bus, branches.limits.to_bus
    # A copy brings them into the cache far sooner than reading them out of order would.
    voltage_pu = case.voltage_pu.copy()
    groups = len(branches.ends) // (2 * _END_ROWS)
    state = np.zeros(groups * _STATE_ROWS * LANES, np.float32)
    for branch in range(from_bus.size):
        start = voltage_pu[np.uint64(from_bus[branch])]
        rise = voltage_pu[np.uint64(to_bus[branch])] - start
        at = branch // LANES * LANES * _STATE_ROWS + branch % LANES
        state[at + LANES * _START], state[at + LANES * (_START + 1)] = start.real, start.imag
        state[at + LANES * _RISE], state[at + LANES * (_RISE + 1)] = rise.real, rise.imag
        if excess_mva.size:
            excess = excess_mva[branch]
            state[at + LANES * _EXCESS], state[at + LANES * (_EXCESS + 1)] = excess.real, excess.imag
    loading = np.empty(groups * LANES)
    _write_loadings(branches.ends, state.reshape(-1, LANES), loading.reshape(-1, LANES))
    for branch in case.branches_out:
        loading[branch] = 0.0
    for branch in range(from_bus.size * (case.status >= NO_SOLUTION)):
        if case.is_unsolved[from_bus[branch]]:
            loading[branch] = 0.0
    return loading[: from_bus.size]


@leaf_kernel
def _write_loadings(ends: SingleTable, state: SingleTable, loading: Floats) -> None:
    for group in range(len(loading)):
        at = _STATE_ROWS * group
        real, imag = row(state, at + _START), row(state, at + _START + 1)
        rise_real, rise_imag = row(state, at + _RISE), row(state, at + _RISE + 1)
        excess_mw, excess_mvar = row(state, at + _EXCESS), row(state, at + _EXCESS + 1)
        highest = singles(0.0)
        for end in range(2):
            at = _END_ROWS * (2 * group + end)
            g, b = row(ends, at + _MUTUAL), row(ends, at + _MUTUAL + 1)
            whole_g, whole_b = row(ends, at + _WHOLE), row(ends, at + _WHOLE + 1)
            current_real = g * rise_real - b * rise_imag + whole_g * real - whole_b * imag
            current_imag = g * rise_imag + b * rise_real + whole_g * imag + whole_b * real
            mw = real * current_real + imag * current_imag + excess_mw
            mvar = imag * current_real - real * current_imag + excess_mvar
            squared = real * real + imag * imag
            weight = larger(
                row(ends, at + _WEIGHTS + CURRENT) / squared, row(ends, at + _WEIGHTS + APPARENT_POWER)
            )
            own = larger((mw * mw + mvar * mvar) * weight, mw * mw * row(ends, at + _WEIGHTS + ACTIVE_POWER))
            highest = where_positive(squared, larger(own, highest), highest)
            real, imag, rise_real, rise_imag = real + rise_real, imag + rise_imag, -rise_real, -rise_imag
            excess_mw, excess_mvar = -excess_mw, -excess_mvar
        set_row(loading, group, doubles(square_root(highest)))


@kernel
def flows_of(
    branches: RatedBranches, case: AcCase, excess_mva: Complexes, wanted: Ints
) -> tuple[Complexes, Floats]:
    """Return the flow and the rating factor of `at_more_loaded_end`, for some branches with a solution."""
    limits, y, voltage_pu = branches.limits, branches.two_ports, case.voltage_pu
    flow_mva = np.empty(wanted.size, np.complex128)
    factor = np.empty(wanted.size)
    for place in range(wanted.size):
        branch = wanted[place]
        start, end = voltage_pu[limits.from_bus[branch]], voltage_pu[limits.to_bus[branch]]
        excess = excess_mva[branch] if excess_mva.size else 0j
        from_mva = excess + start * (y[FROM_FROM, branch] * start + y[FROM_TO, branch] * end).conjugate()
        arriving_mva = excess - end * (y[TO_FROM, branch] * start + y[TO_TO, branch] * end).conjugate()
        flow_mva[place], factor[place] = more_loaded_end(limits, branch, from_mva, arriving_mva, voltage_pu)
    return flow_mva, factor
