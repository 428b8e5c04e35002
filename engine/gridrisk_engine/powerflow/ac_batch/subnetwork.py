"""Some buses in their order of elimination, with the patterns of their admittance matrix and its factors."""

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.powerflow.substitution import Indices


@record
class BusGraph:
    """The terms by which one bus's equations depend on another's voltage.

    They are the branches' from ends, then their to ends, and then the *couplings*. These have no admittance,
    and stand for a control that looks at a distant bus. Each term has one in the opposite direction.
    """

    order: Ints
    """The buses in the order of their elimination."""
    near_bus: Ints
    far_bus: Ints
    """By term. They are -1 for a branch that is not live."""
    mutual: Complexes
    own: Complexes
    """By end of a branch, such that I = own · V_near + mutual · V_far."""
    shunt: Complexes
    """By bus, its admittance to the ground."""
    is_inductive: Bools
    """By bus, whether none of its branches has a negative reactance."""
    control_of_bus: Ints
    """By bus, its number among those that have a source or are regulated, or -1."""


@record
class Subnetwork:
    """An island's buses, numbered by their *position* in the order of elimination."""

    buses: Ints
    position: Ints
    """By bus of the grid, or -1."""
    control: Ints
    is_inductive: Bools
    own: Complexes
    """By position, what the bus's shunts and its branches' own admittances draw at 1 p.u."""
    term_start: Indices
    """Position p has its branches from entry 2p of this to entry 2p + 1, and then its couplings."""
    term_column: Indices
    term_mutual: Complexes
    slot_of_term: Ints
    """By term of the graph, where it is among these, or -1."""
    block_start: Indices
    """The factors' rows of 2 × 2 blocks: first those of L, which end on the diagonal, and then those of U."""
    block_column: Indices


@kernel
def subnetwork_of(graph: BusGraph, island: Ints, number: int) -> Subnetwork:
    """Return the subnetwork of one island, with all the live branches between its buses."""
    # The last position keeps the -1 of a branch that is not live.
    position = np.empty(island.size + 1, np.int64)
    position[-1] = -1
    size = 0
    for bus in graph.order:
        position[bus] = size if island[bus] == number else -1
        size += island[bus] == number
    buses = np.empty(size, np.int64)
    control = np.empty(size, np.int64)
    is_inductive = np.empty(size, np.bool_)
    own = np.empty(size, np.complex128)
    for bus in range(island.size):
        if position[bus] >= 0:
            buses[position[bus]] = bus
            control[position[bus]] = graph.control_of_bus[bus]
            is_inductive[position[bus]] = graph.is_inductive[bus]
            own[position[bus]] = graph.shunt[bus].conjugate()

    near_bus, far_bus, end_count = graph.near_bus, graph.far_bus, graph.own.size
    slot_of_term = np.empty(near_bus.size, np.int64)
    start = np.zeros(2 * size + 2, np.uint32)
    for term in range(near_bus.size):
        slot_of_term[term] = -1
        if position[near_bus[term]] >= 0 and position[far_bus[term]] >= 0:
            slot_of_term[term] = 2 * position[near_bus[term]] + (term >= end_count)
            start[slot_of_term[term] + 2] += 1
    for place in range(2, start.size):
        start[place] += start[place - 1]
    column = np.empty(start[-1], np.uint32)
    mutual = np.zeros(column.size, np.complex128)
    for term in range(near_bus.size):
        if slot_of_term[term] >= 0:
            group = slot_of_term[term] + 1
            slot = slot_of_term[term] = start[group]
            start[group] += 1
            column[slot] = position[far_bus[term]]
            if term < end_count:
                mutual[slot] = graph.mutual[term]
                own[position[near_bus[term]]] += graph.own[term].conjugate()
    block_start, block_column = _factor_pattern(size, start, column)
    return Subnetwork(
        buses,
        position,
        control,
        is_inductive,
        own,
        start,
        column,
        mutual,
        slot_of_term,
        block_start,
        block_column,
    )


@inner_kernel
def _factor_pattern(size: int, term_start: Indices, term_column: Indices) -> tuple[Indices, Indices]:
    """Return `block_start` and `block_column`, with the columns of each row in rising order.

    Row i of L has the positions on the paths up the elimination tree from its terms to i. U is its mirror.
    The first pass counts them, and the second writes them.
    """
    start = np.zeros(2 * size + 2, np.uint32)
    column = start[:0]
    parent = np.empty(size, np.int64)
    seen_in = np.empty(size, np.int64)
    for is_writing in range(2):
        for here in range(size):
            parent[here] = -1
            seen_in[here] = here
            for slot in range(term_start[2 * here], term_start[2 * here + 2]):
                other = np.int64(term_column[slot])
                while other < here and seen_in[other] != here:
                    seen_in[other] = here
                    if is_writing:
                        column[start[size + other + 1]] = here
                        start[size + other + 1] += 1
                    else:
                        start[here + 2] += 1
                        start[size + other + 2] += 1
                    if parent[other] < 0:
                        parent[other] = here
                    other = parent[other]
        if not is_writing:
            for place in range(2, start.size):
                start[place] += start[place - 1] + (place < size + 2)
            column = np.empty(start[-1], np.uint32)
    first = (column.size + size) // 2
    for here in range(size):
        column[start[here + 1]] = here
        start[here + 1] += 1
        for block in range(first, start[size + here + 1]):
            column[start[column[block] + 1]] = here
            start[column[block] + 1] += 1
        first = start[size + here + 1]
    return start, column
