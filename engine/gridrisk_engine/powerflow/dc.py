"""The DC power flow: one sparse LU factorisation, and the flows and PTDFs that solves with it give."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cache import Cache
from gridrisk_engine.errors import SolverError
from gridrisk_engine.network.elements import Branches
from gridrisk_engine.network.islands import find_islands
from gridrisk_engine.powerflow import lodf, solves_in_lanes, substitution
from gridrisk_engine.powerflow.substitution import Factors, Indices, Triangle

_PTDF_CACHE_MB = 64
_LODF_CACHE_MB = 16
_DETUNING = 1e-7
"""The share by which negative susceptances are changed if they cancel positive ones exactly."""
_FROM_AND_TO = np.array([1.0, -1.0])


class DcPowerFlow:
    """The flows of one set of closed branches, as a linear map of the injections at the buses.

    A branch's flow is (θ_from − θ_to − shift) / reactance. There is one unknown for each bus. It is the
    angle, except where branches without reactance join buses into a group. There the group's first bus holds
    the angle, and each other bus holds a potential whose differences are the flows on those branches. So they
    obey Kirchhoff's current law exactly, and share a loop evenly.
    """

    def __init__(self, branches: Branches, bus_count: int, closed: Bools) -> None:
        self.closed = closed
        self._branches = branches
        self._bus_count = bus_count
        self._ends = np.column_stack([branches.from_bus, branches.to_bus])
        self._ptdf_columns: Cache[Floats] = Cache(_PTDF_CACHE_MB)
        self._lodfs: Cache[Floats] = Cache(_LODF_CACHE_MB)
        susceptance = closed / np.where(branches.reactance == 0, 1.0, branches.reactance)
        try:
            factors = self._factorised(susceptance)
        except RuntimeError:
            # Reactances of both signs cancel exactly. Off resonance the flows are huge, and relays act.
            susceptance = susceptance * np.where(susceptance < 0, 1 + _DETUNING, 1.0)
            try:
                factors = self._factorised(susceptance)
            except RuntimeError as error:
                raise SolverError("the DC power flow is singular: check the negative reactances") from error
        self.equations = substitution.equations_of(factors)
        self.no_outages = substitution.compensation_of(self.equations, np.empty(0, np.int64))
        self.no_flow_mw = np.zeros(closed.size)
        pushed_mw = susceptance * branches.shift_rad
        self.loop_flow_mw = self.flows_of_transfers(np.arange(closed.size), pushed_mw) - pushed_mw
        """The flows that the phase shifters cause with no injection at all."""

    def flows(self, bus: Ints, injection_mw: Floats) -> Floats:
        """Return the flow in MW that these injections cause on each branch, without `loop_flow_mw`."""
        return substitution.flows(self.equations, self.no_outages, bus, injection_mw, self.no_flow_mw)

    def flows_of_transfers(self, branches: Ints, sent_mw: Floats) -> Floats:
        """Return the flows when so many MW are sent from the from bus of each branch to its to bus."""
        return self.flows(self._ends[branches].T.ravel(), np.concatenate([sent_mw, -sent_mw]))

    def successive_lodfs(self, outages: Ints) -> Floats:
        """Return a row of LODFs for each of these outages in turn: see `lodf`. Do not change them."""
        key = outages.tobytes()
        factors = self._lodfs.get(key)
        if factors is None:
            factors = np.empty((outages.size, self.closed.size))
            for row, branch in enumerate(outages.tolist()):
                factors[row] = self.ptdf_column(branch)
            lodf.successive_lodfs(factors, outages)
            self._lodfs.add(key, factors, factors.nbytes)
        return factors

    def ptdf_column(self, branch: int) -> Floats:
        """Return the flows when 1 MW is sent from one end of a branch to the other. Do not change them."""
        column = self._ptdf_columns.get(branch)
        if column is None:
            column = self.flows(self._ends[branch], _FROM_AND_TO)
            self._ptdf_columns.add(branch, column, column.nbytes)
        return column

    def ptdf_columns(self, branches: Ints | None = None) -> Floats:
        """Return `ptdf_column` of each of these branches, by default of all, as the rows of a new array."""
        branches = np.arange(self.closed.size) if branches is None else branches
        return solves_in_lanes.ptdf_columns(self.equations, self.no_outages, branches)

    def _first_connected_bus(self, closed: Bools) -> Ints:
        """Return, for each bus, the first bus that these branches connect it to."""
        branches = self._branches
        no_branches = np.empty(0, np.int64)
        island = find_islands(self._bus_count, branches.from_bus, branches.to_bus, closed, no_branches)[0]
        return np.unique(island, return_index=True)[1][island]

    def _factorised(self, susceptance: Floats) -> Factors:
        size = self._bus_count
        buses = np.arange(size)
        is_coupler = self._branches.reactance == 0
        group_head = self._first_connected_bus(self.closed & is_coupler)
        is_reference = self._first_connected_bus(self.closed) == buses
        # Slot `size` stands for every unknown that is held at zero, and takes the equations left out.
        row_of_bus = np.where(is_reference, size, buses)
        angle = row_of_bus[group_head]
        potential = np.where(group_head == buses, size, buses)
        unknowns = np.where(is_coupler, potential[self._ends.T], angle[self._ends.T])

        from_row, to_row = row_of_bus[self._ends.T]
        references = np.flatnonzero(is_reference)
        rows = np.concatenate([from_row, from_row, to_row, to_row, references])
        columns = np.concatenate([unknowns[0], unknowns[1], unknowns[0], unknowns[1], references])
        ones = np.ones(references.size)
        values = np.concatenate([susceptance, -susceptance, -susceptance, susceptance, ones])
        kept = (rows < size) & (columns < size) & (values != 0)
        matrix = sparse.csc_matrix((values[kept], (rows[kept], columns[kept])), shape=(size, size))
        # Pivoting stays on, since negative reactances make the matrix indefinite.
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
        upper = lu.U
        inverse_pivot = 1 / upper.diagonal()
        lower = _off_diagonal(lu.L, np.ones(size))
        scaled_upper = _off_diagonal(upper, inverse_pivot)
        upper_transposed = _transposed(scaled_upper)
        from_unknown, to_unknown = np.append(lu.perm_c, size).astype(np.uint32)[unknowns]
        return Factors(
            row_of_bus=np.append(lu.perm_r, size).astype(np.uint32)[row_of_bus],
            from_bus=self._branches.from_bus,
            to_bus=self._branches.to_bus,
            from_unknown=from_unknown,
            to_unknown=to_unknown,
            from_factor=susceptance * np.append(inverse_pivot, 0.0)[from_unknown],
            to_factor=susceptance * np.append(inverse_pivot, 0.0)[to_unknown],
            is_coupler=is_coupler,
            lower=lower,
            lower_start=_column_starts(lower, size),
            lower_transposed=_transposed(lower),
            upper=scaled_upper,
            upper_transposed=upper_transposed,
            upper_transposed_start=_column_starts(upper_transposed, size),
        )


def _off_diagonal(
    triangle: "sparse.csc_array[np.float64] | sparse.csc_matrix[np.float64]", scale: Floats
) -> Triangle:
    """Return a factor's entries, scaled by column. A flat list beats nested loops on columns this short."""
    rows = triangle.indices.astype(np.uint32)
    columns = np.repeat(np.arange(scale.size, dtype=np.uint32), np.diff(triangle.indptr))
    kept = (rows != columns) & (triangle.data != 0)
    return rows[kept], columns[kept], (triangle.data * scale[columns])[kept]


def _transposed(triangle: Triangle) -> Triangle:
    rows, columns, values = triangle
    by_row = np.argsort(rows, kind="stable")
    return columns[by_row], rows[by_row], values[by_row]


def _column_starts(triangle: Triangle, size: int) -> Indices:
    return np.searchsorted(triangle[1], np.arange(size + 1)).astype(np.uint32)
