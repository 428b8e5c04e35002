"""The branches' flows and loadings at the voltages of a case."""

import math

import numpy as np

from gridrisk_engine.arrays import Complexes, ComplexTable, Floats, FloatTable, Ints
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.network.ac_equipment import ACTIVE_POWER, APPARENT_POWER, CURRENT
from gridrisk_engine.network.elements import BASE_MVA, Grid
from gridrisk_engine.powerflow.ac_batch.cases import AcCase
from gridrisk_engine.powerflow.ac_branches import FROM_FROM, FROM_TO, TO_FROM, TO_TO, AcBranches
from gridrisk_engine.powerflow.ac_loading import BranchLimits, branch_limits, more_loaded_end


@record
class RatedBranches:
    """A grid's branches with their limits."""

    limits: BranchLimits
    two_ports: ComplexTable
    """By branch, and then as in `AcBranches`, but in MVA. They are 0 for a branch that is not live."""
    weights: FloatTable
    """By branch, and then by end and quantity, one over the square of the limit."""


def rated_branches(grid: Grid, branches: AcBranches) -> RatedBranches:
    """Return a grid's branches with their limits."""
    limits = branch_limits(grid)
    weights = (limits.factors * grid.branches.rating_mw).reshape(6, -1) ** -2.0
    return RatedBranches(limits, (BASE_MVA * branches.two_ports * grid.live_branches).T, weights.T)


@kernel
def loadings(branches: RatedBranches, case: AcCase, excess_mva: Complexes) -> Floats:
    """Return each branch's highest loading against any of its limits. It is 0 where there is no solution.

    `excess_mva` is added to each branch's flow, as what measurements show beyond the model. It may be empty.
    """
    from_bus, to_bus, weights = branches.limits.from_bus, branches.limits.to_bus, branches.weights
    voltage_pu, is_unsolved = case.voltage_pu, case.is_unsolved
    loading = np.empty(from_bus.size)
    for branch in range(loading.size):
        start, end = voltage_pu[np.uint64(from_bus[branch])], voltage_pu[np.uint64(to_bus[branch])]
        from_mva, arriving_mva = _end_flows(branches, branch, start, end, excess_mva)
        squared = max(
            _squared_loading(weights, branch, 0, from_mva, start),
            _squared_loading(weights, branch, 3, arriving_mva, end),
        )
        is_solved = start != 0 and not is_unsolved[np.uint64(from_bus[branch])]
        loading[branch] = math.sqrt(squared) if is_solved else 0.0
    for branch in case.branches_out:
        loading[branch] = 0.0
    return loading


@kernel
def flows_of(
    branches: RatedBranches, case: AcCase, excess_mva: Complexes, wanted: Ints
) -> tuple[Complexes, Floats]:
    """Return the flow and the rating factor of `at_more_loaded_end`, for some branches with a solution."""
    limits, voltage_pu = branches.limits, case.voltage_pu
    flow_mva = np.empty(wanted.size, np.complex128)
    factor = np.empty(wanted.size)
    for place in range(wanted.size):
        branch = wanted[place]
        start, end = voltage_pu[limits.from_bus[branch]], voltage_pu[limits.to_bus[branch]]
        from_mva, arriving_mva = _end_flows(branches, branch, start, end, excess_mva)
        flow_mva[place], factor[place] = more_loaded_end(limits, branch, from_mva, arriving_mva, voltage_pu)
    return flow_mva, factor


@leaf_kernel
def _end_flows(
    branches: RatedBranches, branch: int, start: complex, end: complex, excess_mva: Complexes
) -> tuple[complex, complex]:
    """Return what enters a branch at its from end, and what leaves it at its to end."""
    y, at = branches.two_ports, np.uint64(branch)
    excess = excess_mva[at] if excess_mva.size else 0j
    from_mva = start * (y[at, FROM_FROM] * start + y[at, FROM_TO] * end).conjugate()
    to_mva = end * (y[at, TO_FROM] * start + y[at, TO_TO] * end).conjugate()
    return excess + from_mva, excess - to_mva


@leaf_kernel
def _squared_loading(
    weights: FloatTable, branch: int, first: int, flow_mva: complex, voltage_pu: complex
) -> float:
    at = np.uint64(branch)
    per_current = weights[at, first + CURRENT] / (voltage_pu.real**2 + voltage_pu.imag**2)
    apparent = (flow_mva.real**2 + flow_mva.imag**2) * max(weights[at, first + APPARENT_POWER], per_current)
    return float(max(apparent, flow_mva.real**2 * weights[at, first + ACTIVE_POWER]))
