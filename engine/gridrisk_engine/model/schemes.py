"""Protection schemes: which of them act at a balanced operating point, and what they do.

This is the only place where that is written. Cascades, the present state and the N-1 analysis all ask it.
Of the schemes whose conditions hold, those with the shortest delay act. The grid is then balanced and solved,
and they are asked again. Relays and a failing voltage come before any scheme that is slower than they are.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import contains, selected
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.balance import Limits
from gridrisk_engine.model.operating_point import PointArrays

NO_BRANCH = -1
_TOLERANCE = 1e-6


@record
class Schemes:
    """A model's schemes, from `scheme_table`. Elements are numbered as in `OutageEvents`.

    Each `…_start` says where the part of the next array begins that belongs to a scheme, or to a cut.
    """

    branch_count: int
    relay_delay_s: float
    delay_s: Floats
    outage_start: Ints
    outages: Ints
    """Those of its elements that have yet to go out in the given state."""
    watches_mw: Bools
    low_mw: Floats
    high_mw: Floats
    """It acts outside these."""
    watched_branch: Ints
    above_loading: Floats
    """The branch whose loading it watches, or `NO_BRANCH`, and the loading above which it acts."""
    trip_start: Ints
    trips: Ints
    cut_start: Ints
    """A cut is a run-back or a shedding. The next three are by cut, and are those of `SchemeAction`."""
    kept_share: Floats
    by_mw: Floats
    to_mw: Floats
    entry_start: Ints
    entries: Ints
    is_counted: Bools
    """Whether an entry's power counts in the total of its cut. Of a DC link, only the from end's does."""


@leaf_kernel
def _has_its_outages(schemes: Schemes, scheme: int, branches_out: Ints, units_out: Ints) -> bool:
    first, last = schemes.outage_start[scheme], schemes.outage_start[scheme + 1]
    for position in range(first, last):
        element = schemes.outages[position]
        if not (contains(branches_out, element) or contains(units_out, element - schemes.branch_count)):
            return False
    # If outages alone set it off, and the given state has them all, then that state shows what it has done.
    return bool(last > first or schemes.watches_mw[scheme] or schemes.watched_branch[scheme] != NO_BRANCH)


@kernel
def armed_schemes(schemes: Schemes, point: PointArrays) -> Ints:
    """Return the schemes that have not acted at a point, and whose elements are all out."""
    numbers = np.empty(schemes.delay_s.size, np.int64)
    count = 0
    for scheme in range(numbers.size):
        if _has_its_outages(schemes, scheme, point[0], point[1]) and not contains(point[4], scheme):
            numbers[count] = scheme
            count += 1
    return numbers[:count]


@kernel
def started_schemes(
    schemes: Schemes, point: PointArrays, branches: Ints, loading: Floats, flow_mw: Floats
) -> Ints:
    """Return the schemes that have not acted at a point, and whose conditions hold.

    `loading` has a value for each of `branches`, as for the relays. `flow_mw` is by scheme, and is NaN where
    there is no solution.
    """
    armed = armed_schemes(schemes, point)
    holds = np.empty(armed.size, np.bool_)
    for position, scheme in enumerate(armed):
        holds[position] = schemes.watched_branch[scheme] == NO_BRANCH
        if schemes.watches_mw[scheme]:
            is_high = flow_mw[scheme] > schemes.high_mw[scheme] + _TOLERANCE
            holds[position] = is_high or flow_mw[scheme] < schemes.low_mw[scheme] - _TOLERANCE
        elif not holds[position]:
            for place in range(branches.size):
                if branches[place] == schemes.watched_branch[scheme] and not contains(
                    point[0], branches[place]
                ):
                    holds[position] = abs(loading[place]) > schemes.above_loading[scheme] + _TOLERANCE
    return selected(armed, holds)


@kernel
def acting_schemes(schemes: Schemes, started: Ints, is_overtaken: bool) -> Ints:
    """Return those of the started schemes that act now. `is_overtaken` says that relays are about to."""
    soonest_s = schemes.relay_delay_s if is_overtaken else np.inf
    for scheme in started:
        soonest_s = min(soonest_s, schemes.delay_s[scheme])
    is_soonest = np.empty(started.size, np.bool_)
    for position, scheme in enumerate(started):
        is_soonest[position] = schemes.delay_s[scheme] == soonest_s
    return selected(started, is_soonest)


@kernel
def trips_of(schemes: Schemes, scheme: int) -> Ints:
    """Return the elements that a scheme opens or trips."""
    return schemes.trips[schemes.trip_start[scheme] : schemes.trip_start[scheme + 1]]


@kernel
def after_cuts(schemes: Schemes, scheme: int, power_mw: Floats) -> Floats:
    """Return the powers once a scheme has run back and shed. They are not balanced yet."""
    for cut in range(schemes.cut_start[scheme], schemes.cut_start[scheme + 1]):
        power_mw = after_cut(schemes, cut, power_mw)[0]
    return power_mw


@kernel
def after_cut(schemes: Schemes, cut: int, power_mw: Floats) -> tuple[Floats, float, float]:
    """Return the powers after a cut, the factor on its entries, and that factor's slope by their total."""
    members = range(schemes.entry_start[cut], schemes.entry_start[cut + 1])
    total_mw = 0.0
    for member in members:
        total_mw += abs(power_mw[schemes.entries[member]]) * schemes.is_counted[member]
    if total_mw == 0:
        return power_mw, 1.0, 0.0
    reduced_mw = schemes.kept_share[cut] * total_mw - schemes.by_mw[cut]
    left_mw = max(min(reduced_mw, schemes.to_mw[cut]), 0.0)
    slope = schemes.kept_share[cut] if left_mw == reduced_mw else 0.0
    factor = left_mw / total_mw
    cut_mw = power_mw.copy()
    for member in members:
        cut_mw[schemes.entries[member]] *= factor
    return cut_mw, factor, (slope - factor) / total_mw


def cuts_adjoint(schemes: Schemes, scheme: int, before_mw: Floats, after: Floats) -> Floats:
    """Turn a derivative by the result of `after_cuts` into the derivative by the powers before."""
    steps = []
    for cut in range(schemes.cut_start[scheme], schemes.cut_start[scheme + 1]):
        cut_mw, factor, slope = after_cut(schemes, cut, before_mw)
        steps.append((slice(*schemes.entry_start[cut : cut + 2]), before_mw, factor, slope))
        before_mw = cut_mw
    by_power = after.copy()
    for members, power_mw, factor, slope in reversed(steps):
        entries = schemes.entries[members]
        by_total = slope * (by_power[entries] @ power_mw[entries])
        total_by_power = np.sign(power_mw[entries]) * schemes.is_counted[members]
        by_power[entries] = factor * by_power[entries] + by_total * total_by_power
    return by_power


@kernel
def limits_after_schemes(schemes: Schemes, acted: Ints, limits: Limits) -> Limits:
    """Return the limits, in which a unit that has been run back makes up for no deficit."""
    if not acted.size:
        return limits
    reserve_mw = limits[2].copy()
    for scheme in acted:
        first_cut, last_cut = schemes.cut_start[scheme], schemes.cut_start[scheme + 1]
        for member in range(schemes.entry_start[first_cut], schemes.entry_start[last_cut]):
            if schemes.entries[member] < reserve_mw.size:
                reserve_mw[schemes.entries[member]] = 0.0
    return limits[0], limits[1], reserve_mw, limits[3], limits[4], limits[5], limits[6]
