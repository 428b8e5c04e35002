"""The outputs of slack units, for formats that leave them to the power flow."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from gridrisk_engine.arrays import Bools, Floats, Ints, sum_by_index
from gridrisk_engine.network.components import components
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.validation import LEAST_REACTANCE


def joined_buses(grid: Grid, joints: Bools) -> tuple[int, Ints]:
    """Return how many sets of buses the branches in the mask `joints` make, and each bus's set."""
    group = components(len(grid.buses.ids), grid.branches.from_bus[joints], grid.branches.to_bus[joints])
    return int(group.max(initial=-1)) + 1, group


def with_slack_outputs(grid: Grid, is_slack: Bools, angle_rad: Floats) -> tuple[Grid, Bools]:
    """Return the grid with its slack units making up what their islands lack, but for the losses.

    Slack units at different buses of one island hold their angles, and a DC power flow gives their shares.
    The mask that is returned marks those units.
    """
    units = grid.units
    slack = np.flatnonzero(is_slack & grid.live_units)
    island_count, island = joined_buses(grid, grid.live_branches)
    lack_mw = sum_by_index(island[grid.loads.bus], grid.loads.demand_mw, island_count)
    lack_mw -= sum_by_index(island[units.bus], units.output_mw * grid.live_units, island_count)
    own_island = island[units.bus[slack]]
    added_mw = lack_mw[own_island] / np.bincount(own_island)[own_island]

    is_shared = np.zeros(is_slack.size, bool)
    is_shared[slack] = np.bincount(own_island)[own_island] > 1
    if is_shared.any():
        shared = np.flatnonzero(is_shared)
        is_solved = np.isin(island, island[units.bus[shared]])
        added_mw[is_shared[slack]] = _held_angle_outputs(grid, shared, angle_rad[shared], is_solved)
    output_mw = units.output_mw.copy()
    output_mw[slack] += added_mw
    units = replace(units, output_mw=output_mw, slack=tuple(np.flatnonzero(is_slack).tolist()))
    return replace(grid, units=units), is_shared


def _held_angle_outputs(grid: Grid, slack: Ints, angle_rad: Floats, is_solved: Bools) -> Floats:
    """Return what the slack units add, from B θ = P over the buses in `is_solved` with θ held at theirs."""
    branches = grid.branches
    is_joint = np.abs(branches.reactance) < LEAST_REACTANCE
    size, node = joined_buses(grid, grid.live_branches & is_joint)
    rows = np.flatnonzero(grid.live_branches & ~is_joint & is_solved[branches.from_bus])
    ends = node[np.concatenate([branches.from_bus[rows], branches.to_bus[rows]])]
    signs = np.repeat([1.0, -1.0], rows.size)
    incidence = sparse.csr_array((signs, (np.tile(np.arange(rows.size), 2), ends)), (rows.size, size))
    susceptance = 1 / branches.reactance[rows]
    matrix = sparse.csr_array(incidence.T @ sparse.diags_array(susceptance) @ incidence)

    injection_mw = sum_by_index(node[grid.units.bus], grid.units.output_mw * grid.live_units, size)
    injection_mw -= sum_by_index(node[grid.loads.bus], grid.live_demand_mw, size)
    injection_mw += incidence.T @ (susceptance * branches.shift_rad[rows])
    held = node[grid.units.bus[slack]]
    free = np.setdiff1d(node[is_solved], held)
    angle = np.zeros(size)
    angle[held] = angle_rad
    if free.size:
        angle[free] = spsolve(matrix[free][:, free], (injection_mw - matrix @ angle)[free])
    added_mw: Floats = (matrix @ angle - injection_mw)[held] / np.bincount(held)[held]
    return added_mw
