"""The branches of the AC power flow: a π section behind an ideal transformer at the from end."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridrisk_engine.arrays import Bools, Complexes, ComplexTable, Floats, Ints, sum_by_index
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.elements import AcData, Grid

# The rows of `AcBranches.two_ports`.
FROM_FROM, FROM_TO, TO_FROM, TO_TO = range(4)

# A switch needs some impedance here.
_LEAST_IMPEDANCE_PU = 1e-5


class AcBranches(NamedTuple):
    """Some branches, in per unit."""

    from_bus: Ints
    to_bus: Ints
    impedance: Complexes
    tap: Floats
    shift_rad: Floats
    from_shunt: Complexes
    to_shunt: Complexes
    """The admittances to the ground, as the two buses see them."""
    two_ports: ComplexTable
    """Of shape (4, branches), such that I_from = Y[FROM_FROM] · V_from + Y[FROM_TO] · V_to."""

    @classmethod
    def of(cls, grid: Grid, ac: AcData) -> "AcBranches":
        """Return all of a grid's branches, in service or not."""
        branches = grid.branches
        is_switch = np.abs(ac.impedance_pu) < _LEAST_IMPEDANCE_PU
        impedance = np.where(is_switch, 1j * _LEAST_IMPEDANCE_PU, ac.impedance_pu)
        ratio = ac.tap * np.exp(1j * branches.shift_rad)
        from_shunt = ac.from_shunt_pu / ac.tap**2 + 0j
        to_shunt = ac.to_shunt_pu + 0j
        two_ports = np.empty((4, ratio.size), complex)
        two_ports[FROM_FROM] = 1 / (impedance * ac.tap**2) + from_shunt
        two_ports[FROM_TO] = -1 / (impedance * ratio.conj())
        two_ports[TO_FROM] = -1 / (impedance * ratio)
        two_ports[TO_TO] = 1 / impedance + to_shunt
        ends = branches.from_bus, branches.to_bus
        return cls(*ends, impedance, ac.tap, branches.shift_rad, from_shunt, to_shunt, two_ports)

    def within(self, closed: Bools, position: Ints) -> "AcBranches":
        """Return an island's closed branches. `position` is each bus's number in it, or -1."""
        rows = np.flatnonzero(closed & (position[self.from_bus] >= 0))
        ends = position[self.from_bus[rows]], position[self.to_bus[rows]]
        return AcBranches._make([*ends, *(values.take(rows, -1) for values in self[2:])])


def half_open_admittance(grid: Grid, branches: AcBranches) -> Complexes:
    """Return by bus the admittance to the ground of the branches that are open at their other end."""
    admittance = np.zeros(len(grid.buses.ids), complex)
    is_live = grid.live_branches
    for open_rows, bus, near, far in (
        (grid.branches.open_at_to_end, branches.from_bus, FROM_FROM, TO_TO),
        (grid.branches.open_at_from_end, branches.to_bus, TO_TO, FROM_FROM),
    ):
        rows = [row for row in open_rows if not is_live[row]]
        y = branches.two_ports[:, rows]
        np.add.at(admittance, bus[rows], y[near] - y[FROM_TO] * y[TO_FROM] / y[far])
    return admittance


@kernel
def end_powers(branches: AcBranches, voltage: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """Return S = V · conj(I) into each from end and each to end, and the sum of those at each bus."""
    y = branches.two_ports
    into_from = np.empty(y.shape[1], np.complex128)
    into_to = np.empty(y.shape[1], np.complex128)
    leaving = np.zeros(voltage.size, np.complex128)
    for row in range(y.shape[1]):
        start = voltage[branches.from_bus[row]]
        end = voltage[branches.to_bus[row]]
        into_from[row] = start * np.conj(y[FROM_FROM, row] * start + y[FROM_TO, row] * end)
        into_to[row] = end * np.conj(y[TO_FROM, row] * start + y[TO_TO, row] * end)
        leaving[branches.from_bus[row]] += into_from[row]
        leaving[branches.to_bus[row]] += into_to[row]
    return into_from, into_to, leaving


def at_dc_angles(branches: AcBranches, injection: Floats) -> Complexes:
    """Return an island at 1 p.u. and its DC angles. A flat start fails on a long grid or across a shifter."""
    size = injection.size
    start, end = branches.from_bus, branches.to_bus
    susceptance = np.abs(branches.two_ports[FROM_TO])
    # The last entry ties the first bus to the ground, which fixes the reference angle.
    rows = np.concatenate([start, end, start, end, [0]])
    columns = np.concatenate([start, end, end, start, [0]])
    values = np.concatenate([susceptance, susceptance, -susceptance, -susceptance, [1.0]])
    matrix = sparse.csc_matrix((values, (rows, columns)), (size, size))
    shifted = susceptance * branches.shift_rad
    power = (
        injection - injection.mean() + sum_by_index(start, shifted, size) - sum_by_index(end, shifted, size)
    )
    voltage: Complexes = np.exp(1j * splu(matrix).solve(power))
    return voltage
