"""The outage events for kernels: their members, and their background rates once some elements are out.

`outage_events` says how events are numbered.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints, IntTable
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import selected
from gridrisk_engine.kernels.records import record


@record
class EventTables:
    """The members and the background rates of the events, for kernels: see `BackgroundRates`."""

    is_live: Bools
    element_per_hour: Floats
    listed_per_hour: Floats
    listed_start: Ints
    listed_members: Ints
    common_mode_share: float
    pairs: IntTable
    pair_start: Ints
    pairs_by_element: Ints
    neighbour_count: Ints
    """By element, the number of live branches that share a bus with it."""


@inner_kernel
def live_members(tables: EventTables, event: int) -> Ints:
    """Return those elements of an event that are in service in the given state."""
    first_listed = tables.is_live.size
    first_pair = first_listed + tables.listed_per_hour.size
    if event < first_listed:
        return np.full(1, event, np.int64)
    if event < first_pair:
        listed = event - first_listed
        members = tables.listed_members[tables.listed_start[listed] : tables.listed_start[listed + 1]]
    elif event < first_pair + len(tables.pairs):
        members = tables.pairs[event - first_pair]
    else:
        return tables.listed_members[:0]
    is_live = np.empty(members.size, np.bool_)
    for position in range(members.size):
        is_live[position] = tables.is_live[members[position]]
    return selected(members, is_live)


@kernel
def summed_over_members(tables: EventTables, by_element: Floats) -> Floats:
    """Return for each event the sum of its members' values. The last value, for no outage, is kept."""
    pairs = tables.pairs
    first_listed = tables.is_live.size
    first_pair = first_listed + tables.listed_per_hour.size
    by_event = np.zeros(first_pair + len(pairs) + 1)
    for element in range(first_listed):
        by_event[element] = by_element[element]
    for listed in range(first_pair - first_listed):
        for position in range(tables.listed_start[listed], tables.listed_start[listed + 1]):
            by_event[first_listed + listed] += by_element[tables.listed_members[position]]
    for pair in range(len(pairs)):
        by_event[first_pair + pair] = by_element[pairs[pair, 0]] + by_element[pairs[pair, 1]]
    by_event[-1] = by_element[-1]
    return by_event


@kernel
def rates_after_outages(tables: EventTables, gone: Ints, wanted: Ints) -> tuple[Ints, Floats]:
    """Return what `BackgroundRates.rates_without` does."""
    element_per_hour = tables.element_per_hour
    listed_per_hour = tables.listed_per_hour
    common_mode_share = tables.common_mode_share
    pairs = tables.pairs
    first_listed = element_per_hour.size
    first_pair = first_listed + listed_per_hour.size
    in_service = tables.is_live.copy()
    neighbour_count = tables.neighbour_count.copy() if len(pairs) else tables.neighbour_count
    affected = np.empty(wanted.size + _most_affected(tables, gone), np.int64)
    for position in range(wanted.size):
        affected[position] = wanted[position]
    affected_count = _take_out(tables, gone, in_service, neighbour_count, affected, wanted.size)

    # The distinct events move to the front.
    events = affected
    rate = np.zeros(affected_count)
    is_done = np.zeros(first_pair + len(pairs), np.bool_)
    count = 0
    for position in range(affected_count):
        event = affected[position]
        if is_done[event]:
            continue
        is_done[event] = True
        events[count] = event
        if event < first_listed:
            share_alone = 1 - common_mode_share if neighbour_count[event] else 1.0
            rate[count] = share_alone * element_per_hour[event] if in_service[event] else 0.0
        elif event < first_pair:
            listed = event - first_listed
            rate[count] = listed_per_hour[listed] if _can_happen(tables, listed, in_service) else 0.0
        elif in_service[pairs[event - first_pair, 0]] and in_service[pairs[event - first_pair, 1]]:
            for side in range(2):
                member = pairs[event - first_pair, side]
                rate[count] += common_mode_share * element_per_hour[member] / neighbour_count[member]
        count += 1
    return events[:count], rate[:count]


@leaf_kernel
def _most_affected(tables: EventTables, gone: Ints) -> int:
    """Return how many events `_take_out` may write."""
    pair_start = tables.pair_start
    count = gone.size + tables.listed_per_hour.size
    for element in gone:
        for position in range(pair_start[element], pair_start[element + 1]):
            neighbour = _partner(tables, position, element)
            count += 1 + pair_start[neighbour + 1] - pair_start[neighbour]
    return int(count)


@leaf_kernel
def _take_out(
    tables: EventTables, gone: Ints, in_service: Bools, neighbour_count: Ints, affected: Ints, count: int
) -> int:
    """Take elements out, and add the events whose rates may change to the `count` affected. Return that."""
    pair_start = tables.pair_start
    first_listed = in_service.size
    first_pair = first_listed + tables.listed_per_hour.size
    for element in gone:
        if not in_service[element]:
            continue
        in_service[element] = False
        affected[count] = element
        count += 1
        for position in range(pair_start[element], pair_start[element + 1]):
            neighbour = _partner(tables, position, element)
            neighbour_count[neighbour] -= 1
            affected[count] = neighbour
            count += 1
            for other in range(pair_start[neighbour], pair_start[neighbour + 1]):
                affected[count] = first_pair + tables.pairs_by_element[other]
                count += 1
    for listed in range(first_pair - first_listed):
        if not _can_happen(tables, listed, in_service):
            affected[count] = first_listed + listed
            count += 1
    return count


@leaf_kernel
def _partner(tables: EventTables, position: int, element: int) -> int:
    """Return the other branch of the element's pair at this position of `pairs_by_element`."""
    pair = tables.pairs_by_element[position]
    return int(tables.pairs[pair, 0] + tables.pairs[pair, 1] - element)


@leaf_kernel
def _can_happen(tables: EventTables, listed: int, in_service: Bools) -> bool:
    """Say whether any member of a listed common-mode outage is in service."""
    for position in range(tables.listed_start[listed], tables.listed_start[listed + 1]):
        if in_service[tables.listed_members[position]]:
            return True
    return False
