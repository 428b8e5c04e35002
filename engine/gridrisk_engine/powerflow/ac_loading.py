"""The loading of branches in AC, against limits on their apparent power, current or active power."""

import numpy as np

from gridrisk_engine.arrays import Complexes, Floats
from gridrisk_engine.network.ac_equipment import ACTIVE_POWER, APPARENT_POWER, CURRENT
from gridrisk_engine.network.elements import Grid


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
