"""The loading of branches in AC, against limits on their apparent power, current or active power."""

import math
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, FloatCube, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.network.ac_equipment import ACTIVE_POWER, APPARENT_POWER, CURRENT
from gridrisk_engine.network.elements import Grid

# Far above the solver's tolerance, so that a state gives the same bytes wherever its solve began.
_STEPS_PER_MW = 1e3
_STEPS_PER_PU = 1e5
# A radial branch carries a load that is written in decimals, so it often lies just halfway between two steps.
_TIE_BREAK = np.pi / 1000


class BranchLimits(NamedTuple):
    """The limits of all branches, as kernels take them."""

    from_bus: Ints
    to_bus: Ints
    factors: FloatCube
    """Those of `limit_factors` at 1 p.u."""
    has_end_limits: Bools


def branch_limits(grid: Grid) -> BranchLimits:
    """Return a grid's limits."""
    branches = grid.branches
    has_end_limits = np.zeros(len(branches.ids), bool)
    if branches.end_limits:
        has_end_limits[branches.end_limits.branches] = True
    factors = limit_factors(grid, np.ones(len(grid.buses.ids), complex))
    return BranchLimits(branches.from_bus, branches.to_bus, factors, has_end_limits)


def limit_factors(grid: Grid, voltage_pu: Complexes) -> Floats:
    """Return each limit as a multiple of its branch's rating, by end, quantity and branch.

    A limit on current is in MVA at the end's voltage, or at 1 p.u. if it has none. Infinity is no limit.
    """
    branches = grid.branches
    factors = np.full((2, 3, len(branches.ids)), np.inf)
    factors[:, APPARENT_POWER] = 1.0
    if rows := list(branches.current_limited):
        factors[:, APPARENT_POWER, rows] = np.inf
        factors[:, CURRENT, rows] = 1.0
    if rows := list(branches.limited_at_from_end):
        factors[1, :, rows] = np.inf
    if branches.end_limits:
        factors[:, :, branches.end_limits.branches] = branches.end_limits.ratios.transpose(1, 2, 0)
    if branches.current_limited or branches.end_limits:
        magnitude_pu = np.where(voltage_pu == 0, 1.0, np.abs(voltage_pu))
        factors[:, CURRENT] *= magnitude_pu[branches.from_bus], magnitude_pu[branches.to_bus]
    return factors


def weighed_flows_mw(factors: Floats, from_mva: Complexes, to_mva: Complexes) -> Floats:
    """Return the loading against each limit times the branch's rating, in the shape of `factors`."""
    flows_mw = np.empty(factors.shape)
    for end, flow_mva in enumerate([from_mva, to_mva]):
        flows_mw[end] = np.abs(flow_mva)
        flows_mw[end, ACTIVE_POWER] = np.abs(flow_mva.real)
    return flows_mw / factors


def ac_loading(grid: Grid, voltage_pu: Complexes, from_mva: Complexes, to_mva: Complexes) -> Floats:
    """Return each branch's highest loading against any of its limits, from the powers into its ends."""
    highest_mw: Floats = weighed_flows_mw(limit_factors(grid, voltage_pu), from_mva, to_mva).max(axis=(0, 1))
    return highest_mw / grid.branches.rating_mw


@kernel
def more_loaded_ends(
    limits: BranchLimits, from_mva: Complexes, arriving_mva: Complexes, voltage_pu: Complexes
) -> tuple[Complexes, Floats]:
    """Return `more_loaded_end` of every branch."""
    flow_mva = np.empty(from_mva.size, np.complex128)
    factor = np.empty(from_mva.size)
    for branch in range(from_mva.size):
        flow_mva[branch], factor[branch] = more_loaded_end(
            limits, branch, from_mva[branch], arriving_mva[branch], voltage_pu
        )
    return flow_mva, factor


@leaf_kernel
def more_loaded_end(
    limits: BranchLimits, branch: int, from_mva: complex, arriving_mva: complex, voltage_pu: Complexes
) -> tuple[complex, float]:
    """Return a branch's flow at its more loaded end, and that end's limit as a multiple of the rating.

    With limits by end, it is the lowest limit, which more MW would reach first. The flow's Mvar are then
    those that give the branch's true loading. Against a limit in MW alone they are 0.
    """
    # Its limits, and its loadings against them times the rating, are counted by end and then by quantity.
    from_pu, to_pu = abs(voltage_pu[limits.from_bus[branch]]), abs(voltage_pu[limits.to_bus[branch]])
    from_pu, to_pu = from_pu + (from_pu == 0), to_pu + (to_pu == 0)
    at_1_pu = limits.factors
    factors = (
        at_1_pu[0, APPARENT_POWER, branch],
        at_1_pu[0, CURRENT, branch] * from_pu,
        at_1_pu[0, ACTIVE_POWER, branch],
        at_1_pu[1, APPARENT_POWER, branch],
        at_1_pu[1, CURRENT, branch] * to_pu,
        at_1_pu[1, ACTIVE_POWER, branch],
    )
    sent, arriving = abs(from_mva), abs(arriving_mva)
    flows_mw = sent, sent, abs(from_mva.real), arriving, arriving, abs(arriving_mva.real)
    from_factor, to_factor = min(factors[0], factors[1], factors[2]), min(factors[3], factors[4], factors[5])
    # A tie goes to the from end, so that the solver's last digits do not choose.
    is_to_end = _rounded(arriving / to_factor - sent / from_factor, _STEPS_PER_MW) > 0
    flow_mva, factor = (arriving_mva, to_factor) if is_to_end else (from_mva, from_factor)
    flow_mvar = flow_mva.imag
    if limits.has_end_limits[branch]:
        chosen, chosen_mw, other_mw = 0, -1.0, 0.0
        for limit in range(6):
            weighed_mw = flows_mw[limit] / factors[limit]
            if _rounded(factors[limit] - min(from_factor, to_factor), _STEPS_PER_PU) != 0:
                other_mw = max(other_mw, weighed_mw)
            elif _rounded(weighed_mw, _STEPS_PER_MW) > chosen_mw:
                chosen, chosen_mw = limit, _rounded(weighed_mw, _STEPS_PER_MW)
        flow_mva, factor = (from_mva if chosen < 3 else arriving_mva), factors[chosen]
        counted_mvar = 0.0 if chosen % 3 == ACTIVE_POWER else flow_mva.imag
        lacking = max(other_mw**2 - (flows_mw[chosen] / factor) ** 2, 0.0)
        flow_mvar = math.copysign(math.sqrt(counted_mvar**2 + lacking * factor**2), flow_mva.imag)
    flow_mva = complex(_rounded(flow_mva.real, _STEPS_PER_MW), _rounded(flow_mvar, _STEPS_PER_MW))
    return flow_mva, _rounded(factor, _STEPS_PER_PU)


@leaf_kernel
def _rounded(value: float, steps: float) -> float:
    # Adding zero turns -0.0, whose bytes differ, into 0.0.
    return float(np.rint(value * steps + _TIE_BREAK)) / steps + 0.0
