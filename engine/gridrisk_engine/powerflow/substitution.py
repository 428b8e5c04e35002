"""The compiled solves with the factors of the DC power flow, B = L·U, and their compensation for outages.

An outage is the same as sending t MW across the branch's ends, with t just what the branch then carries. For
several at once, with f their flows in the intact network and PTDF the square matrix among them,

    t = (I − PTDF)⁻¹ · f.

Between the forward and the back substitution, at y = L⁻¹·P, both steps touch only a few unknowns: the flow of
branch k is zₖ·y, and 1 MW across it adds wₖ to y. So the flows after outages cost one solve, and no column of
LODFs is needed.
"""

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.arrays import Bools, Floats, FloatTable, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.kernels.shared_cache import SharedCache, new_cache, recall, remember

_LEAST_OTHER_PATHS = 1e-6
"""If 1 − PTDF[k, k] is less than this, taking branch k out by compensation loses too many digits."""

# Unsigned, so that numba does not test each index for being negative.
Indices = NDArray[np.uint32]
Triangle = tuple[Indices, Indices, Floats]
"""The rows, columns and values of a triangular factor's entries off its diagonal, sorted by column."""


@record
class Factors:
    """The factorised equations B·x = P. One more slot of x stands for every unknown that is held at zero."""

    row_of_bus: Indices
    from_bus: Ints
    to_bus: Ints
    from_unknown: Indices
    to_unknown: Indices
    """The places in x of the two unknowns that drive each branch's flow."""
    from_factor: Floats
    to_factor: Floats
    """The susceptance over the pivot of each. The flow is from_factor · x[from] − to_factor · x[to]."""
    is_coupler: Bools
    """By branch, whether it has no reactance."""
    lower: Triangle
    lower_start: Indices
    """Where each column of `lower` starts, and where the last one ends."""
    lower_transposed: Triangle
    upper: Triangle
    """Its columns are divided by their pivots."""
    upper_transposed: Triangle
    upper_transposed_start: Indices


@record
class SparseVectors:
    """The places in x where a branch's w or z is not 0, and the values of both there."""

    slot: Indices
    w: Floats
    z: Floats


@record
class Equations:
    """The factors, and the sparse vectors of the branches that have been asked for."""

    factors: Factors
    vectors: SharedCache[SparseVectors]


@record
class Compensation:
    """What takes some branches out of the equations."""

    outages: Ints
    start: Ints
    """The sparse vectors of outage k have their entries from `start[k]` up to `start[k + 1]`."""
    slot: Indices
    """Each entry's place in x."""
    w: Floats
    z: Floats
    inverse: FloatTable
    """(I − PTDF)⁻¹ among the outages."""
    is_exact: bool
    """If it is not, these outages need a factorisation of their own."""


@kernel
def equations_of(factors: Factors) -> Equations:
    """Return the equations of these factors."""
    placeholder = SparseVectors(factors.row_of_bus[:0], factors.to_factor[:0], factors.to_factor[:0])
    return Equations(factors, new_cache(max(factors.to_factor.size, 1), placeholder))


@leaf_kernel
def _forward(x: Floats, into: Indices, out_of: Indices, value: Floats) -> None:
    for k in range(value.size):
        x[into[k]] -= value[k] * x[out_of[k]]


@leaf_kernel
def _backward(x: Floats, into: Indices, out_of: Indices, value: Floats) -> None:
    for k in range(value.size - 1, -1, -1):
        x[into[k]] -= value[k] * x[out_of[k]]


@leaf_kernel
def compensate(y: Floats, after: Compensation, flow: Floats, is_transposed: bool) -> None:
    """Add wᵀ · inverse · (flow + z · y) to y, in place.

    That finds the transfers t which stand for the outages, and adds their effect to y. For PTDFs, which
    solve the transposed system, w and z swap.
    """
    start = after.start
    slot = after.slot
    inverse = after.inverse
    read, write = (after.w, after.z) if is_transposed else (after.z, after.w)
    for outage in range(flow.size):
        total = flow[outage]
        for k in range(np.uint64(start[outage]), np.uint64(start[outage + 1])):
            total += read[k] * y[slot[k]]
        flow[outage] = total
    for outage in range(flow.size):
        transfer = 0.0
        for other in range(flow.size):
            transfer += (inverse[other, outage] if is_transposed else inverse[outage, other]) * flow[other]
        for k in range(np.uint64(start[outage]), np.uint64(start[outage + 1])):
            y[slot[k]] += write[k] * transfer


@kernel
def flows(
    equations: Equations, after: Compensation, bus: Ints, injection_mw: Floats, base_mw: Floats
) -> Floats:
    """Return the flows after the outages, for intact flows of `base_mw` plus those of the injections."""
    factors = equations.factors
    row_of_bus = factors.row_of_bus
    outages = after.outages
    size = row_of_bus.size
    x = np.zeros(size + 1)
    for k in range(bus.size):
        x[row_of_bus[np.uint64(bus[k])]] += injection_mw[k]
    x[size] = 0.0
    _forward(x, *factors.lower)
    lost_mw = np.empty(outages.size)
    for outage in range(outages.size):
        lost_mw[outage] = base_mw[outages[outage]]
    compensate(x, after, lost_mw, False)
    _backward(x, *factors.upper)
    from_factor = factors.from_factor
    to_factor = factors.to_factor
    from_unknown = factors.from_unknown
    to_unknown = factors.to_unknown
    flow_mw = np.empty(base_mw.size)
    for branch in range(base_mw.size):
        caused_mw = from_factor[branch] * x[from_unknown[branch]] - to_factor[branch] * x[to_unknown[branch]]
        flow_mw[branch] = base_mw[branch] + caused_mw
    for branch in outages:
        flow_mw[branch] = 0.0
    return flow_mw


@leaf_kernel
def _sparse_forward(x: Floats, triangle: Triangle, column_start: Indices) -> None:
    """Do `_forward`, but pass over the columns at which x is 0."""
    into, _, value = triangle
    for column in range(column_start.size - 1):
        if x[column] != 0:
            for k in range(column_start[column], column_start[column + 1]):
                x[into[k]] -= value[k] * x[column]


@inner_kernel
def sparse_vectors(equations: Equations, branch: int) -> SparseVectors:
    """Return the vectors w and z of a branch."""
    is_known, known = recall(equations.vectors, branch)
    if is_known:
        return known
    factors = equations.factors
    size = factors.row_of_bus.size
    w = np.zeros(size + 1)
    w[factors.row_of_bus[factors.from_bus[branch]]] += 1.0
    w[factors.row_of_bus[factors.to_bus[branch]]] -= 1.0
    _sparse_forward(w, factors.lower, factors.lower_start)
    z = np.zeros(size + 1)
    z[factors.from_unknown[branch]] += factors.from_factor[branch]
    z[factors.to_unknown[branch]] -= factors.to_factor[branch]
    _sparse_forward(z, factors.upper_transposed, factors.upper_transposed_start)

    count = 0
    for k in range(size):
        count += (w[k] != 0) | (z[k] != 0)
    slot = np.empty(count, np.uint32)
    sparse_w = np.empty(count)
    sparse_z = np.empty(count)
    count = 0
    for k in range(size):
        if w[k] != 0 or z[k] != 0:
            slot[count] = k
            sparse_w[count] = w[k]
            sparse_z[count] = z[k]
            count += 1
    return remember(equations.vectors, branch, SparseVectors(slot, sparse_w, sparse_z))


@kernel
def compensation_of(equations: Equations, outages: Ints) -> Compensation:
    """Return what takes these branches out of the equations. They must split no island."""
    each = empty_list(SparseVectors)
    start = np.zeros(outages.size + 1, np.int64)
    has_coupler = False
    for outage in range(outages.size):
        has_coupler |= bool(equations.factors.is_coupler[outages[outage]])
        each.append(sparse_vectors(equations, outages[outage]))
        start[outage + 1] = start[outage] + each[outage].slot.size
    slot = np.empty(start[-1], np.uint32)
    w = np.empty(start[-1])
    z = np.empty(start[-1])
    for outage in range(outages.size):
        own_slot, own_w, own_z = each[outage].slot, each[outage].w, each[outage].z
        first = np.uint64(start[outage])
        for k in range(np.uint64(own_slot.size)):
            slot[first + np.uint64(k)] = own_slot[k]
            w[first + np.uint64(k)] = own_w[k]
            z[first + np.uint64(k)] = own_z[k]
    inverse, least_other_paths = _invert_among_outages(equations.factors.row_of_bus.size, start, slot, w, z)
    is_exact = least_other_paths > _LEAST_OTHER_PATHS and not has_coupler
    return Compensation(outages, start, slot, w, z, inverse, is_exact)


@inner_kernel
def _invert_among_outages(
    size: int, start: Ints, slot: Indices, w: Floats, z: Floats
) -> tuple[Floats, float]:
    """Return (I − PTDF)⁻¹ among the outages, where PTDF[m, k] = zₘ·wₖ, and its pivot of least magnitude.

    Pivot k is 1 − PTDF[k, k] once the earlier outages are out. Near 0, the inverse is not to be trusted.
    """
    count = start.size - 1
    matrix = np.empty((count, count))
    dense_z = np.zeros(size)
    for row in range(count):
        for k in range(start[row], start[row + 1]):
            dense_z[slot[k]] = z[k]
        for column in range(count):
            total = 1.0 if row == column else 0.0
            for k in range(np.uint64(start[column]), np.uint64(start[column + 1])):
                total -= w[k] * dense_z[slot[k]]
            matrix[row, column] = total
        for k in range(start[row], start[row + 1]):
            dense_z[slot[k]] = 0.0

    # Gauss-Jordan elimination, in place.
    least_pivot = 1.0
    pivot_row = np.empty(count)
    for position in range(count):
        pivot = matrix[position, position]
        if abs(pivot) < least_pivot:
            least_pivot = abs(pivot)
        matrix[position, position] = 1.0
        for column in range(count):
            pivot_row[column] = matrix[position, column] / pivot
        for row in range(count):
            factor = matrix[row, position]
            matrix[row, position] = 0.0
            for column in range(count):
                matrix[row, column] -= factor * pivot_row[column]
        for column in range(count):
            matrix[position, column] = pivot_row[column]
    return matrix, least_pivot


@kernel
def sensitivity(equations: Equations, after: Compensation, bus: Ints, weight: Floats) -> Floats:
    """Apply the transpose of `flows`: the same steps, from the last to the first."""
    factors = equations.factors
    row_of_bus = factors.row_of_bus
    size = row_of_bus.size
    x = np.zeros(size + 1)
    for branch in range(weight.size):
        if weight[branch] != 0:
            x[factors.from_unknown[branch]] += factors.from_factor[branch] * weight[branch]
            x[factors.to_unknown[branch]] -= factors.to_factor[branch] * weight[branch]
    _forward(x, *factors.upper_transposed)
    compensate(x, after, np.zeros(after.outages.size), True)
    _backward(x, *factors.lower_transposed)
    x[size] = 0.0
    slope = np.empty(bus.size)
    for k in range(bus.size):
        slope[k] = x[row_of_bus[np.uint64(bus[k])]]
    return slope
