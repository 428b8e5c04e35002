"""Weighted sums of the MW that enter branches at their from ends, as interfaces and schemes watch them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.index_sets import contains
from gridrisk_engine.powerflow.ac_batch.cases import NO_SOLUTION, AcCase
from gridrisk_engine.powerflow.ac_batch.flows import RatedBranches
from gridrisk_engine.powerflow.ac_branches import FROM_FROM, FROM_TO

Members = tuple[Sequence[int], Sequence[float]]
"""The branches of one sum, and their weights."""


class FlowSums(NamedTuple):
    """Sum k has the members from `start[k]` to `start[k + 1]`. The other arrays are by member."""

    start: Ints
    branches: Ints
    weights: Floats
    offset_mw: Floats
    """What the real flow at the from end has above the linear model's."""

    def of(self, from_mw: Floats) -> Floats:
        """Return each sum, from the real flow at the from end of each branch."""
        return summed(self, from_mw[self.branches])


def flow_sums(sums: Sequence[Members]) -> FlowSums:
    """Return these sums, with no offsets."""
    branches = np.array([branch for members, _ in sums for branch in members], np.int64)
    weights = np.array([weight for _, own in sums for weight in own], float)
    return FlowSums(starts([members for members, _ in sums]), branches, weights, np.zeros(branches.size))


def starts(lists: Sequence[Sequence[object]]) -> Ints:
    """Return where each list starts once they are joined, and last where they end."""
    return np.cumsum([0, *map(len, lists)], dtype=np.int64)


def anchored_sums(sums: FlowSums, real_mw: Floats, linear_mw: Floats) -> FlowSums:
    """Return the sums with the offsets between these flows of all branches. A real one may be NaN."""
    return sums._replace(offset_mw=np.nan_to_num(real_mw - linear_mw)[sums.branches])


@kernel
def summed(sums: FlowSums, member_mw: Floats) -> Floats:
    """Return each sum, from the flow of each member."""
    total_mw = np.zeros(sums.start.size - 1)
    for row in range(total_mw.size):
        for member in range(sums.start[row], sums.start[row + 1]):
            total_mw[row] += sums.weights[member] * member_mw[member]
    return total_mw


@kernel
def linear_sums(sums: FlowSums, flow_mw: Floats) -> Floats:
    """Return each sum, from the linear model's flow of each branch. An open or dead one has no offset."""
    member_mw = np.zeros(sums.branches.size)
    for member in range(member_mw.size):
        if flow_mw[sums.branches[member]] != 0:
            member_mw[member] = flow_mw[sums.branches[member]] + sums.offset_mw[member]
    return summed(sums, member_mw)


@kernel
def ac_sums(sums: FlowSums, branches: RatedBranches, case: AcCase, excess_mva: Complexes) -> Floats:
    """Return each sum at the voltages of a case, or NaN without a solution. `excess_mva` may be empty."""
    y, voltage_pu = branches.two_ports, case.voltage_pu
    member_mw = np.zeros(sums.branches.size)
    for member, branch in enumerate(sums.branches):
        from_bus = branches.limits.from_bus[branch]
        start, end = voltage_pu[from_bus], voltage_pu[branches.limits.to_bus[branch]]
        if contains(case.branches_out, branch):
            continue
        if case.status >= NO_SOLUTION and case.is_unsolved[from_bus]:
            member_mw[member] = np.nan
        elif start != 0:
            from_mva = start * (y[FROM_FROM, branch] * start + y[FROM_TO, branch] * end).conjugate()
            member_mw[member] = from_mva.real + (excess_mva[branch].real if excess_mva.size else 0.0)
    return summed(sums, member_mw)
