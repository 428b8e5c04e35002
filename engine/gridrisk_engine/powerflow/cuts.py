"""The islands that outages leave, without a search of the whole graph for each set of outages.

Each branch outside a spanning tree closes one loop, and gets a random label of 64 bits. A branch of the tree
gets the XOR of the labels of the loops that pass through it. A loop crosses any cut an even number of times,
so the labels of a cut XOR to 0. Outages that are in no such subset cannot help to split an island, and most
are in none. A subset that gives 0 by chance costs a search and changes no result.
"""

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.arrays import Bools, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import selected
from gridrisk_engine.kernels.keys import mixed_with_all
from gridrisk_engine.kernels.records import record
from gridrisk_engine.kernels.shared_cache import SharedCache, new_cache, recall, remember, slots_within
from gridrisk_engine.network.elements import Branches
from gridrisk_engine.network.islands import find_islands

_CACHE_MB = 32
_LABEL_BITS = 64

_Labels = NDArray[np.uint64]


@record
class Islands:
    """The islands after some outages. Many topologies share one, so do not change it."""

    island: Ints
    """By bus, the number of its island."""
    count: int
    ties: Ints
    """A smallest set of the outages that would join the islands again."""


@record
class IslandFinder:
    """What `islands_without` needs to know of one set of closed branches, and what it has found."""

    from_bus: Ints
    to_bus: Ints
    closed: Bools
    labels: _Labels
    intact: Islands
    by_cut: SharedCache[Islands]


def island_finder(branches: Branches, bus_count: int, closed: Bools) -> IslandFinder:
    """Return the finder for these closed branches."""
    graph = bus_count, branches.from_bus, branches.to_bus
    live = np.flatnonzero(closed)
    tree = live[find_islands(*graph, np.zeros_like(closed), live)[2]]
    labels = np.random.default_rng(0).integers(2**_LABEL_BITS, size=closed.size, dtype=np.uint64)
    labels[~closed] = 0
    labels[tree] = 0
    _label_tree(labels, tree, *graph)
    island, island_count, _ = find_islands(*graph, closed, live[:0])
    ends = np.array([branches.from_bus, branches.to_bus], np.int64)
    return _new_finder(ends, closed, labels, island, island_count, slots_within(_CACHE_MB, island.nbytes))


@kernel
def _new_finder(
    ends: Ints, closed: Bools, labels: _Labels, island: Ints, island_count: int, slot_count: int
) -> IslandFinder:
    intact = Islands(island, island_count, island[:0])
    return IslandFinder(ends[0], ends[1], closed, labels, intact, new_cache(slot_count, intact))


@inner_kernel
def islands_without(finder: IslandFinder, opened: Ints) -> Islands:
    """Return the islands once these branches are open."""
    cutting = opened if opened.size > _LABEL_BITS else selected(opened, _may_cut(finder.labels, opened))
    if not cutting.size:
        return finder.intact
    key = mixed_with_all(0, cutting)
    is_known, known = recall(finder.by_cut, key)
    if is_known:
        return known
    closed = finder.closed.copy()
    for branch in cutting:
        closed[branch] = False
    bus_count = finder.intact.island.size
    island, island_count, is_tie = find_islands(bus_count, finder.from_bus, finder.to_bus, closed, cutting)
    return remember(finder.by_cut, key, Islands(island, island_count, selected(cutting, is_tie)))


@kernel
def island_numbers(finder: IslandFinder, opened: Ints) -> Ints:
    """Return by bus the number of its island once these branches are open. Do not change it."""
    return islands_without(finder, opened).island


@kernel
def _label_tree(labels: _Labels, tree: Ints, bus_count: int, from_bus: Ints, to_bus: Ints) -> None:
    """Label the tree's branches from its leaves inwards, so that the labels at each bus XOR to 0."""
    label_at = np.zeros(bus_count, np.uint64)
    for branch in range(labels.size):
        label_at[from_bus[branch]] ^= labels[branch]
        label_at[to_bus[branch]] ^= labels[branch]
    # Where one unlabelled branch is left at a bus, the XOR of their numbers is its number.
    degree = np.zeros(bus_count, np.int64)
    branch_at = np.zeros(bus_count, np.int64)
    for branch in tree:
        for bus in from_bus[branch], to_bus[branch]:
            degree[bus] += 1
            branch_at[bus] ^= branch
    for first in range(bus_count):
        leaf = first
        while degree[leaf] == 1:
            branch = branch_at[leaf]
            parent = from_bus[branch] + to_bus[branch] - leaf
            labels[branch] = label_at[leaf]
            label_at[parent] ^= label_at[leaf]
            branch_at[parent] ^= branch
            degree[leaf] = 0
            degree[parent] -= 1
            leaf = parent


@inner_kernel
def _may_cut(labels: _Labels, opened: Ints) -> Bools:
    """Mark each of at most 64 outages that is in a subset whose labels XOR to 0, by Gaussian elimination."""
    one = np.uint64(1)
    reduced = np.zeros(opened.size, np.uint64)
    # Bit j of `members[k]` says whether outage j's label is part of `reduced[k]`.
    members = np.zeros(opened.size, np.uint64)
    in_any_cut = np.uint64(0)
    for position in range(opened.size):
        label = labels[opened[position]]
        subset = one << np.uint64(position)
        for earlier in range(position):
            if label ^ reduced[earlier] < label:
                label ^= reduced[earlier]
                subset ^= members[earlier]
        reduced[position] = label
        members[position] = subset
        if label == 0:
            in_any_cut |= subset
    is_marked = np.empty(opened.size, np.bool_)
    for position in range(opened.size):
        is_marked[position] = (in_any_cut >> np.uint64(position)) & one
    return is_marked
