"""The load that an outage of one element, or of a pair of branches, leaves without supply at once."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.keys import mixed
from gridrisk_engine.model.balance import Limits
from gridrisk_engine.model.dc_links import OUT
from gridrisk_engine.model.event_tables import EventTables, summed_over_members
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.powerflow.topology import IntactNetwork, OutagedNetwork


class Islanding(NamedTuple):
    """What each outage event does to the islands of a point. The arrays are by event, no outage last."""

    splits: Bools
    """Whether a branch or a pair splits an island."""
    shortfall_mw: Floats
    """The supply that the event removes, less the headroom that can replace it."""


def screen_islanding(model: SystemModel, point: OperatingPoint) -> Islanding:
    """Return the islanding of every event. A listed common-mode outage has the sum of its members'."""
    model = model.at(point)
    network = model.topology(point).network
    limits = model.limits(point.units_out)
    tables = model.background.tables
    return Islanding(*islanding_of(model.network.intact, network, tables, model.bus, point.power_mw, limits))


@kernel
def islanding_of(
    intact: IntactNetwork,
    network: OutagedNetwork,
    tables: EventTables,
    bus: Ints,
    power_mw: Floats,
    limits: Limits,
) -> tuple[Bools, Floats]:
    """Return the fields of `screen_islanding`."""
    finder = intact.finder
    island = network.islands.island
    max_mw, reserve_mw = limits[1:3]
    margin_mw = np.zeros(island.size)
    headroom_mw = np.empty(max_mw.size)
    island_headroom_mw = np.zeros(network.islands.count)
    for entry in range(power_mw.size):
        margin_mw[bus[entry]] += power_mw[entry]
    for unit in range(max_mw.size):
        headroom_mw[unit] = min(max_mw[unit] - power_mw[unit], reserve_mw[unit])
        margin_mw[bus[unit]] += headroom_mw[unit]
        island_headroom_mw[island[bus[unit]]] += headroom_mw[unit]
    closed = finder.closed.copy()
    for branch in network.opened:
        closed[branch] = False
    splits, shortfall_mw = _cuts(finder.from_bus, finder.to_bus, closed, margin_mw, tables.pairs)

    by_element = np.zeros(tables.is_live.size + 1)
    for branch in range(closed.size):
        by_element[branch] = shortfall_mw[branch]
    for unit in range(max_mw.size):
        others_mw = island_headroom_mw[island[bus[unit]]] - headroom_mw[unit]
        by_element[closed.size + unit] = max(power_mw[unit] - others_mw, 0.0)
    for converter, link in enumerate(limits[6]):
        entry = max_mw.size + converter
        if link != OUT:
            lacking_mw = power_mw[entry] - island_headroom_mw[island[bus[entry]]]
            by_element[closed.size + max_mw.size + link] += max(lacking_mw, 0.0)
    by_event = summed_over_members(tables, by_element)
    event_splits = np.zeros(by_event.size, np.bool_)
    for position in range(splits.size):
        # The pairs are the last events before no outage.
        event = position if position < closed.size else position - splits.size + by_event.size - 1
        event_splits[event] = splits[position]
        by_event[event] = shortfall_mw[position]
    for event in range(by_event.size):
        if by_event[event] < EPS:
            by_event[event] = 0.0
    return event_splits, by_event


@inner_kernel
def _spanning_forest(from_bus: Ints, to_bus: Ints, closed: Bools, bus_count: int) -> tuple[Ints, Ints, Ints]:
    """Return the buses in breadth-first order, and each bus's parent and the branch to it, or -1."""
    # Adjacency as linked lists of branch ends: end 2k is at the from bus of branch k, 2k + 1 at its to bus.
    first = np.full(bus_count, -1)
    following = np.empty(2 * closed.size, np.int64)
    for end in range(2 * closed.size):
        if closed[end // 2]:
            bus = to_bus[end // 2] if end % 2 else from_bus[end // 2]
            following[end] = first[bus]
            first[bus] = end

    order = np.empty(bus_count, np.int64)
    parent = np.full(bus_count, -1)
    branch_to_parent = np.full(bus_count, -1)
    is_found = np.zeros(bus_count, np.bool_)
    found = 0
    next_root = 0
    for position in range(bus_count):
        if position == found:
            while is_found[next_root]:
                next_root += 1
            is_found[next_root] = True
            order[found] = next_root
            found += 1
        bus = order[position]
        end = first[bus]
        while end >= 0:
            far = from_bus[end // 2] if end % 2 else to_bus[end // 2]
            if not is_found[far]:
                is_found[far] = True
                parent[far] = bus
                branch_to_parent[far] = end // 2
                order[found] = far
                found += 1
            end = following[end]
    return order, parent, branch_to_parent


@leaf_kernel
def _is_below(bus: int, ancestor: int, parent: Ints) -> bool:
    while bus >= 0 and bus != ancestor:
        bus = parent[bus]
    return bus == ancestor


@inner_kernel
def _shortfall(one_part_mw: float, other_part_mw: float, island_mw: float) -> float:
    """Return the shortfall of an island that falls into two parts of these margins, and the rest."""
    rest_mw = island_mw - one_part_mw - other_part_mw
    return max(-one_part_mw, 0.0) + max(-other_part_mw, 0.0) + max(-rest_mw, 0.0)


@inner_kernel
def _cuts(
    from_bus: Ints, to_bus: Ints, closed: Bools, margin_mw: Floats, pairs: Ints
) -> tuple[Bools, Floats]:
    """Return for each branch, and then for each pair, whether it splits an island, and the shortfall in MW.

    Each branch outside a spanning forest gets a label of 64 hashed bits, and each branch of the forest the
    exclusive or of the labels whose loops run through it. A bridge then has the label 0, and two other
    branches form a cut if their labels are equal. `margin_mw` is the most that each bus can feed in.
    """
    order, parent, branch_to_parent = _spanning_forest(from_bus, to_bus, closed, margin_mw.size)
    lower_bus = np.full(closed.size, -1)
    for bus in order:
        if parent[bus] >= 0:
            lower_bus[branch_to_parent[bus]] = bus
    label = np.zeros(closed.size, np.int64)
    leaving = np.zeros(margin_mw.size, np.int64)
    for branch in range(closed.size):
        if closed[branch] and lower_bus[branch] < 0:
            label[branch] = mixed(0, branch)
            leaving[from_bus[branch]] ^= label[branch]
            leaving[to_bus[branch]] ^= label[branch]
    below_mw = margin_mw.copy()
    for bus in order[::-1]:
        if parent[bus] >= 0:
            label[branch_to_parent[bus]] = leaving[bus]
            leaving[parent[bus]] ^= leaving[bus]
            below_mw[parent[bus]] += below_mw[bus]
    island_mw = np.empty(margin_mw.size)
    for bus in order:
        island_mw[bus] = island_mw[parent[bus]] if parent[bus] >= 0 else below_mw[bus]

    splits = np.zeros(closed.size + len(pairs), np.bool_)
    shortfall_mw = np.zeros(splits.size)
    for branch in range(closed.size):
        if closed[branch] and label[branch] == 0:
            splits[branch] = True
            shortfall_mw[branch] = _shortfall(below_mw[lower_bus[branch]], 0.0, island_mw[from_bus[branch]])
    for pair in range(len(pairs)):
        one, other = pairs[pair, 0], pairs[pair, 1]
        position = closed.size + pair
        if not (closed[one] and closed[other]) or label[one] != label[other]:
            splits[position] = splits[one] or splits[other]
            shortfall_mw[position] = shortfall_mw[one] + shortfall_mw[other]
            continue
        splits[position] = True
        # A bus lower in the forest has a subtree inside that of a higher one, or apart from it.
        upper, lower = lower_bus[one], lower_bus[other]
        if upper < 0 or (lower >= 0 and _is_below(upper, lower, parent)):
            upper, lower = lower, upper
        upper_mw = below_mw[upper]
        lower_mw = below_mw[lower] if lower >= 0 else 0.0
        is_nested = lower >= 0 and _is_below(lower, upper, parent)
        if is_nested:
            upper_mw -= lower_mw
        if splits[one]:
            shortfall_mw[position] = _shortfall(upper_mw, lower_mw, island_mw[upper])
        else:
            cut_off_mw = upper_mw if is_nested else upper_mw + lower_mw
            shortfall_mw[position] = _shortfall(cut_off_mw, 0.0, island_mw[upper])
    return splits, shortfall_mw
