"""The proposal weights of one state's events, and systematic sampling by them.

An event's weight is its probability times the sum of its own impact and an impact that is common to all.
Only the events that the state has disturbed are listed. The rest are found in a table that all states share.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, FloatTable, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.search.graph.next_events import NextEvents

Draw = tuple[int, float, float]
"""An event, the number of times that it was expected to be drawn, and its whole impact in MW."""


@record
class BackgroundTable:
    """Every event's rate in the given state and its impact when it is not stressed."""

    per_hour: Floats
    impact_mw: Floats
    cumulative: FloatTable
    """Shape (events + 1, 2): the sums of rate · impact, and of the rate, over the events before each."""
    by_weight: Ints
    """The events that can happen, from the largest rate · impact."""


@record
class Proposal:
    """The probabilities and impacts of the events after one state."""

    following: NextEvents
    events: Ints
    probability: Floats
    impact_mw: Floats
    """These three are for the listed events. Unless some are excluded, no outage is last."""
    table: BackgroundTable
    unlisted_mw: float
    """Σ probability · impact over the events that are not listed."""
    unlisted_probability: float
    later_risk_mw: float
    """The approximate risk of the outages that may follow this state, and of its queued commands."""


def background_table(per_hour: Floats, impact_mw: Floats) -> BackgroundTable:
    """Return the table of these rates and impacts."""
    weight = per_hour * impact_mw
    cumulative = np.zeros((weight.size + 1, 2))
    cumulative[1:, 0] = weight.cumsum()
    cumulative[1:, 1] = per_hour.cumsum()
    by_weight = np.argsort(-weight)[: np.count_nonzero(weight)]
    return BackgroundTable(per_hour, impact_mw, cumulative, by_weight)


@kernel
def new_proposal(
    following: NextEvents, events: Ints, probability: Floats, impact_mw: Floats, table: BackgroundTable
) -> Proposal:
    """Return the proposal that lists these events, with a later risk of 0."""
    per_hour = table.per_hour
    table_impact_mw = table.impact_mw
    mw_per_hour = table.cumulative[-1, 0]
    total_per_hour = table.cumulative[-1, 1]
    for position in range(events.size):
        event = np.uint64(events[position])
        mw_per_hour -= per_hour[event] * table_impact_mw[event]
        total_per_hour -= per_hour[event]
    unlisted_mw = following.exposure_h * max(mw_per_hour, 0.0)
    unlisted_probability = following.exposure_h * max(total_per_hour, 0.0)
    return Proposal(following, events, probability, impact_mw, table, unlisted_mw, unlisted_probability, 0.0)


@kernel
def excluding(proposal: Proposal, excluded: Ints) -> Proposal:
    """Return the proposal with these distinct events listed at a probability of 0."""
    if not excluded.size:
        return proposal
    is_excluded = _mask(excluded, proposal.table.per_hour.size)
    listed = proposal.events
    listed_probability = proposal.probability
    listed_impact_mw = proposal.impact_mw
    events = np.empty(listed.size + excluded.size, np.int64)
    probability = np.zeros(events.size)
    impact_mw = np.zeros(events.size)
    count = 0
    for position in range(listed.size):
        if not is_excluded[listed[position]]:
            events[count] = listed[position]
            probability[count] = listed_probability[position]
            impact_mw[count] = listed_impact_mw[position]
            count += 1
    for event in excluded:
        events[count] = event
        count += 1
    rest = new_proposal(
        proposal.following, events[:count], probability[:count], impact_mw[:count], proposal.table
    )
    rest.later_risk_mw = proposal.later_risk_mw
    return rest


@inner_kernel
def _mask(events: Ints, size: int) -> Bools:
    mask = np.zeros(size, np.bool_)
    for event in events:
        mask[event] = True
    return mask


@leaf_kernel
def risk_within(proposal: Proposal, intervals: float) -> float:
    """Return Σ impact · min(probability · intervals, 1) over the outages, in MW."""
    probability = proposal.probability
    impact_mw = proposal.impact_mw
    intervals *= proposal.following.intervals_per_exposure
    risk_mw = intervals * proposal.unlisted_mw
    for position in range(probability.size - 1):
        risk_mw += impact_mw[position] * min(probability[position] * intervals, 1.0)
    return risk_mw


@kernel
def total_weight(proposal: Proposal, common_mw: float) -> float:
    """Return the sum of the weights of all events, in MW."""
    probability = proposal.probability
    impact_mw = proposal.impact_mw
    total = proposal.unlisted_mw + common_mw * proposal.unlisted_probability
    for position in range(probability.size):
        total += probability[position] * (impact_mw[position] + common_mw)
    return total


@kernel
def heaviest(
    proposal: Proposal, common_mw: float, least_weight: float, most_unlisted: int
) -> tuple[float, list[tuple[int, float, float]]]:
    """Return the largest weight, and each event above `least_weight` with its probability and weight."""
    events = proposal.events
    probability = proposal.probability
    impact_mw = proposal.impact_mw
    found = []
    largest = 0.0
    for position in range(events.size):
        weight = probability[position] * (impact_mw[position] + common_mw)
        largest = max(largest, weight)
        if weight > least_weight:
            found.append((events[position], probability[position], weight))
    table = proposal.table
    is_listed = _mask(events, table.per_hour.size)
    most_found = len(found) + most_unlisted
    for event in table.by_weight:
        if is_listed[event]:
            continue
        unlisted_probability = proposal.following.exposure_h * table.per_hour[event]
        weight = unlisted_probability * (table.impact_mw[event] + common_mw)
        largest = max(largest, weight)
        if weight <= least_weight or len(found) == most_found:
            break
        found.append((event, unlisted_probability, weight))
    return largest, found


@kernel
def draw(
    proposal: Proposal, listed_count: int, common_mw: float, draws_per_mw: float, offset: float
) -> tuple[list[Draw], float]:
    """Return a systematic sample of the events, and the offset with which to carry it on.

    An event is expected to be drawn `draws_per_mw` · weight times, but a listed one at most once, and only
    if it is among the first `listed_count`. These expected numbers are laid end to end, and the events at
    offset, offset + 1, and so on are taken. `offset` is uniform in [0, 1).
    """
    events = proposal.events
    probability = proposal.probability
    impact_mw = proposal.impact_mw
    drawn = []
    for position in range(listed_count):
        whole_mw = impact_mw[position] + common_mw
        expected = min(draws_per_mw * probability[position] * whole_mw, 1.0)
        if offset < expected:
            drawn.append((events[position], expected, whole_mw))
            offset += 1
        offset -= expected

    length = draws_per_mw * (proposal.unlisted_mw + common_mw * proposal.unlisted_probability)
    if offset >= length:
        return drawn, offset - length
    table = proposal.table
    scale = draws_per_mw * proposal.following.exposure_h
    is_listed = _mask(events, table.per_hour.size)
    while offset < length:
        event = _unlisted_event_at(table, is_listed, common_mw, offset / scale)
        whole_mw = table.impact_mw[event] + common_mw
        expected = scale * table.per_hour[event] * whole_mw
        # Only rounding can end on an event that is not to be drawn.
        if expected > 0 and not is_listed[event]:
            drawn.append((event, expected, whole_mw))
        offset += 1
    return drawn, offset - length


@leaf_kernel
def _unlisted_event_at(table: BackgroundTable, is_listed: Bools, common_mw: float, place: float) -> int:
    """Return the event at this place in the row of the unlisted events' rate · (impact + common impact).

    The table holds the listed events too. Their weights are stepped over until the event that is found has
    no more of them up to it.
    """
    cumulative = table.cumulative
    per_hour = table.per_hour
    impact_mw = table.impact_mw
    skipped = 0.0
    found = -1
    while True:
        low, high = 0, per_hour.size
        while high - low > 1:
            middle = (low + high) // 2
            if cumulative[middle, 0] + common_mw * cumulative[middle, 1] <= place + skipped:
                low = middle
            else:
                high = middle
        if low <= found:
            return found
        for event in range(np.uint64(found + 1), np.uint64(low + 1)):
            if is_listed[event]:
                skipped += per_hour[event] * (impact_mw[event] + common_mw)
        found = low


@leaf_kernel
def first_above(cumulative: Floats, value: float) -> int:
    """Return the first position at which rising sums are above a value that is less than their last."""
    low = 0
    high = cumulative.size - 1
    while low < high:
        middle = (low + high) // 2
        if cumulative[middle] <= value:
            low = middle + 1
        else:
            high = middle
    return low
