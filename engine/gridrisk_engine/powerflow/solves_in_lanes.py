"""The solves of `substitution` for eight right-hand sides at once. Here x has the shape (slots, LANES)."""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.lanes import LANES, Lanes, row, set_row, zero_rows
from gridrisk_engine.powerflow.substitution import Compensation, Equations, Factors, Triangle, sparse_vectors


@leaf_kernel
def forward(x: Floats, triangle: Triangle) -> None:
    """Substitute forwards, in place."""
    into, out_of, value = triangle
    for k in range(value.size):
        set_row(x, into[k], row(x, into[k]) - value[k] * row(x, out_of[k]))


@leaf_kernel
def backward(x: Floats, triangle: Triangle) -> None:
    """Substitute backwards, in place."""
    into, out_of, value = triangle
    for k in range(value.size - 1, -1, -1):
        set_row(x, into[k], row(x, into[k]) - value[k] * row(x, out_of[k]))


@inner_kernel
def compensate_alike(y: Floats, after: Compensation, is_transposed: bool) -> None:
    """Do `substitution.compensate` in every lane, for the same outages and with no flow besides."""
    _compensate_alike(y, after, is_transposed, np.zeros((after.outages.size + 1, LANES)))


@leaf_kernel
def _compensate_alike(y: Floats, after: Compensation, is_transposed: bool, flow: Floats) -> None:
    start = after.start
    slot = after.slot
    inverse = after.inverse
    read, write = (after.w, after.z) if is_transposed else (after.z, after.w)
    count = len(inverse)
    zero = row(flow, count)
    for outage in range(count):
        total = zero
        for k in range(start[outage], start[outage + 1]):
            total = total + read[k] * row(y, slot[k])
        set_row(flow, outage, total)
    for outage in range(count):
        transfer = zero
        for other in range(count):
            factor = inverse[other, outage] if is_transposed else inverse[outage, other]
            transfer = transfer + factor * row(flow, other)
        for k in range(start[outage], start[outage + 1]):
            set_row(y, slot[k], row(y, slot[k]) + write[k] * transfer)


@inner_kernel
def transfers(factors: Factors, after: Compensation, branches: Ints) -> Floats:
    """Return x for a transfer of 1 MW across each of up to eight branches, after some outages."""
    row_of_bus = factors.row_of_bus
    from_bus = factors.from_bus
    to_bus = factors.to_bus
    x = zero_rows(row_of_bus.size + 1)
    for lane in range(branches.size):
        x[row_of_bus[from_bus[branches[lane]]], lane] += 1.0
        x[row_of_bus[to_bus[branches[lane]]], lane] -= 1.0
    forward(x, factors.lower)
    compensate_alike(x, after, False)
    backward(x, factors.upper)
    return x


@leaf_kernel
def flows_on(factors: Factors, x: Floats, branch: int) -> Lanes:
    """Return a branch's flow in each lane of a solution."""
    at_from = factors.from_factor[branch] * row(x, factors.from_unknown[branch])
    flow: Lanes = at_from - factors.to_factor[branch] * row(x, factors.to_unknown[branch])
    return flow


@leaf_kernel
def flow_on(factors: Factors, x: Floats, branch: int, lane: int) -> float:
    """Return a branch's flow in one lane of a solution."""
    at_from = factors.from_factor[branch] * x[factors.from_unknown[branch], lane]
    return float(at_from - factors.to_factor[branch] * x[factors.to_unknown[branch], lane])


@kernel
def ptdf_columns(equations: Equations, after: Compensation, branches: Ints) -> Floats:
    """Return the flows for a transfer of 1 MW between the ends of each branch, after some outages."""
    factors = equations.factors
    columns = np.empty((branches.size, factors.from_bus.size))
    for first in range(0, branches.size, LANES):
        x = transfers(factors, after, branches[first : first + LANES])
        _write_flows(factors, x, np.empty((1, LANES)), columns[first : first + LANES])
    return columns


@leaf_kernel
def _write_flows(factors: Factors, x: Floats, scratch: Floats, rows: Floats) -> None:
    for branch in range(rows.shape[1]):
        set_row(scratch, 0, flows_on(factors, x, branch))
        for lane in range(len(rows)):
            rows[lane, branch] = scratch[0, lane]


@kernel
def ptdf_rows(equations: Equations, after: Compensation, bus: Ints, branches: Ints) -> Floats:
    """Return the PTDFs of these closed branches after the outages, for an injection at each `bus`, by row.

    This is the transpose of `substitution.flows`, whose first half each branch's z has already been through.
    """
    factors = equations.factors
    row_of_bus = factors.row_of_bus
    rows = np.empty((branches.size, bus.size))
    for first in range(0, branches.size, LANES):
        lane_count = min(LANES, branches.size - first)
        x = zero_rows(row_of_bus.size + 1)
        for lane in range(lane_count):
            vectors = sparse_vectors(equations, branches[first + lane])
            slot, z = vectors.slot, vectors.z
            for k in range(slot.size):
                x[slot[k], lane] = z[k]
        compensate_alike(x, after, True)
        backward(x, factors.lower_transposed)
        for lane in range(lane_count):
            ptdf = rows[first + lane]
            for k in range(bus.size):
                ptdf[k] = x[row_of_bus[np.uint64(bus[k])], lane]
    return rows
