"""Islands and bridges, found from the graph alone, because a threshold on an LODF gets them wrong."""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel


@kernel
def _find_root(parents: Ints, bus: int) -> int:
    """Return the root of a bus's set in a union-find forest, and halve the path to it."""
    while parents[bus] != bus:
        parents[bus] = parents[parents[bus]]
        bus = parents[bus]
    return bus


@kernel
def _union(parents: Ints, one: int, other: int) -> bool:
    """Merge the sets of two buses, and return whether they were apart."""
    one = _find_root(parents, one)
    other = _find_root(parents, other)
    parents[max(one, other)] = min(one, other)
    return one != other


@kernel
def find_islands(
    bus_count: int, from_bus: Ints, to_bus: Ints, closed: Bools, opened: Ints
) -> tuple[Ints, int, Bools]:
    """Return each bus's island, the number of islands, and the opened branches that would reconnect them.

    Islands are numbered in the order of their first bus. `closed` is a mask over the branches, and `opened`
    holds rows. The third result is a mask over `opened` that marks a smallest set which ties the islands
    together again.
    """
    parents = np.arange(bus_count)
    for branch in range(closed.size):
        if closed[branch]:
            _union(parents, from_bus[branch], to_bus[branch])
    island = np.empty(bus_count, np.int64)
    count = 0
    for bus in range(bus_count):
        if parents[bus] == bus:
            island[bus] = count
            count += 1
        else:
            island[bus] = island[parents[bus]]
    ties = np.empty(opened.size, np.bool_)
    for i in range(opened.size):
        ties[i] = _union(parents, from_bus[opened[i]], to_bus[opened[i]])
    return island, count, ties


@kernel
def find_bridges(from_bus: Ints, to_bus: Ints, closed: Bools, amount: Floats) -> tuple[Bools, Floats]:
    """Return a mask of the bridges, the closed branches whose loss splits an island (Tarjan 1974).

    The second result has shape (branches, 2). For each bridge, it holds the sum of the buses' `amount` on the
    from side and on the to side.
    """
    bus_count = amount.size
    # Adjacency as linked lists of branch ends: end 2k is at the from bus of branch k, 2k + 1 at its to bus.
    first = np.full(bus_count, -1)
    following = np.empty(2 * closed.size, np.int64)
    for branch in range(closed.size):
        if closed[branch]:
            for end, bus in ((2 * branch, from_bus[branch]), (2 * branch + 1, to_bus[branch])):
                following[end] = first[bus]
                first[bus] = end

    # A depth-first search. `low` is the earliest bus that a subtree reaches, and `below` its sum of `amount`.
    order = np.full(bus_count, -1)
    low = np.empty(bus_count, np.int64)
    entered_by = np.full(bus_count, -1)
    root_of = np.empty(bus_count, np.int64)
    below = amount.copy()
    visited = 0
    for root in range(bus_count):
        bus = root if order[root] < 0 else -1
        while bus >= 0:
            if order[bus] < 0:
                order[bus] = low[bus] = visited
                root_of[bus] = root
                visited += 1
            end = first[bus]
            if end >= 0:
                first[bus] = following[end]
                far = from_bus[end // 2] if end % 2 else to_bus[end // 2]
                if order[far] < 0:
                    entered_by[far] = end ^ 1
                    bus = far
                elif end != entered_by[bus]:
                    low[bus] = min(low[bus], order[far])
            elif bus == root:
                bus = -1
            else:
                end = entered_by[bus]
                parent = from_bus[end // 2] if end % 2 else to_bus[end // 2]
                low[parent] = min(low[parent], low[bus])
                below[parent] += below[bus]
                bus = parent

    bridges = np.zeros(closed.size, np.bool_)
    sides = np.zeros((closed.size, 2))
    for bus in range(bus_count):
        end = entered_by[bus]
        if end >= 0 and low[bus] == order[bus]:
            bridges[end // 2] = True
            sides[end // 2, end % 2] = below[bus]
            sides[end // 2, 1 - end % 2] = below[root_of[bus]] - below[bus]
    return bridges, sides
