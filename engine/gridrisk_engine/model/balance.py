"""Balancing each island, and the derivative of that.

An island in which nothing holds the voltage is dead, and all its powers are 0. In any other, a deficit is met
in four stages: units' room, then a larger system outside the grid, then pumps, then load. A surplus goes in
two: units down to their minimum, then all that still feeds in. Within a stage everything moves in proportion
to what it offers.

DC links are settled first, and then held. A link between two islands is run back if one of them would
otherwise shed load, or take a unit below its minimum. Its other ends follow, and so may further links.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.sums import total
from gridrisk_engine.model.dc_links import OUT, coupled, coupled_adjoint, has_live_far_end, joins_islands

_BALANCED_MW = 1e-9
# An island is energised if anything in it feeds in or draws more than this.
_LEAST_POWER_MW = 1e-6
_ROOM, _IMPORT, _CURTAILMENT, _SHEDDING = range(4)
_STAGES = 4
# Links that form a ring can pass a deficit round and round. After so many rounds they are stopped.
_MOST_LINK_ROUNDS = 60

Limits = tuple[Floats, Floats, Floats, int, Bools, Floats, Ints]
"""What bounds the powers, in this order:

- Each unit's minimum, maximum and reserve, all 0 for a unit that is out.
- The first load's entry.
- Up to that entry, whether each can hold an island's voltage. It is empty if no island is to count as dead.
- Up to that entry, the most that a larger system adds through each. It is empty if there is no such system.
- By converter, the number of its DC link, or `OUT`.
"""


@kernel
def limits_without(limits: Limits, units_out: Ints) -> Limits:
    """Return the limits, with the units and the DC links that are out held at 0."""
    if not units_out.size:
        return limits
    min_mw = limits[0].copy()
    max_mw = limits[1].copy()
    reserve_mw = limits[2].copy()
    holds_voltage = limits[4].copy()
    import_mw = limits[5].copy()
    links = limits[6].copy() if limits[6].size else limits[6]
    for unit in units_out:
        if unit >= min_mw.size:
            for converter in range(links.size):
                if links[converter] == unit - min_mw.size:
                    links[converter] = OUT
            continue
        min_mw[unit] = max_mw[unit] = reserve_mw[unit] = 0.0
        if holds_voltage.size:
            holds_voltage[unit] = False
        if import_mw.size:
            import_mw[unit] = 0.0
    return min_mw, max_mw, reserve_mw, limits[3], holds_voltage, import_mw, links


@kernel
def energised_islands(power_mw: Floats, bus: Ints, island: Ints, island_count: int) -> Bools:
    """Return whether anything feeds in or draws power in each island."""
    is_energised = np.zeros(island_count, np.bool_)
    found = 0
    for entry in range(power_mw.size):
        own = island[np.uint64(bus[entry])]
        if abs(power_mw[entry]) > _LEAST_POWER_MW and not is_energised[own]:
            is_energised[own] = True
            found += 1
            if found == island_count:
                break
    return is_energised


@kernel
def _islands_of_converters(bus: Ints, island: Ints, limits: Limits) -> Ints:
    own = np.empty(limits[6].size, np.int64)
    for converter in range(own.size):
        own[converter] = island[bus[limits[0].size + converter]]
    return own


@kernel
def _without_dead_islands(
    values: Floats, bus: Ints, island: Ints, island_count: int, limits: Limits
) -> Floats:
    """Return a value for each entry, with 0 where nothing holds the voltage. It may be the same array.

    A converter holds a voltage, and has a value, only while another end of its link is alive.
    """
    holds_voltage = limits[4]
    links = limits[6]
    first = limits[0].size
    if not holds_voltage.size:
        return values
    is_held = np.zeros(island_count, np.bool_)
    found = 0
    for entry in range(holds_voltage.size):
        own = island[np.uint64(bus[entry])]
        if holds_voltage[entry] and not is_held[own] and not first <= entry < first + links.size:
            is_held[own] = True
            found += 1
            if found == island_count and not links.size:
                return values
    ends = _islands_of_converters(bus, island, limits)
    is_spreading = True
    while is_spreading:
        is_spreading = False
        for converter, own in enumerate(ends):
            can_start = holds_voltage[first + converter] and not is_held[own]
            if can_start and has_live_far_end(converter, links, ends, is_held):
                is_held[own] = is_spreading = True
    remaining = values
    for entry in range(values.size):
        is_alive = is_held[island[np.uint64(bus[entry])]]
        if is_alive and first <= entry < first + links.size:
            is_alive = has_live_far_end(entry - first, links, ends, is_held)
        if values[entry] != 0 and not is_alive:
            if remaining is values:
                remaining = values.copy()
            remaining[entry] = 0.0
    return remaining


@inner_kernel
def _unit_offer(
    deficit: bool, power_mw: float, min_mw: float, max_mw: float, reserve_mw: float
) -> tuple[float, float]:
    """Return the most that a unit changes in the first stage, and the slope of that by its power.

    At a limit the slope is that of the side on which the unit is free to be.
    """
    if deficit:
        headroom_mw = max_mw - power_mw
        if headroom_mw < -_BALANCED_MW:
            # Only an external grid is ever past its maximum.
            return 0.0, 0.0
        return (reserve_mw, 0.0) if reserve_mw < headroom_mw else (headroom_mw, -1.0)
    return (min_mw - power_mw, -1.0) if power_mw >= min_mw else (0.0, 0.0)


@inner_kernel
def _is_cut(stage: int, deficit: bool, is_unit: bool, is_load: bool, power_mw: float) -> bool:
    """Say whether an entry offers all of its power in one of the later stages."""
    if stage == _CURTAILMENT:
        return (is_unit and power_mw < 0) if deficit else (not is_load and power_mw >= 0)
    return stage == _SHEDDING and deficit and is_load


@kernel
def island_surplus(power_mw: Floats, bus: Ints, island: Ints, island_count: int) -> Floats:
    """Return the sum of the powers in each island, in MW."""
    surplus_mw = np.zeros(island_count)
    if island_count == 1:
        surplus_mw[0] = total(power_mw)
        return surplus_mw
    # Neighbouring entries are mostly in one island, and a sum in a local is quicker than one in an array.
    own = 0
    total_mw = 0.0
    for entry in range(power_mw.size):
        if island[np.uint64(bus[entry])] != own:
            surplus_mw[own] = total_mw
            own = island[bus[entry]]
            total_mw = surplus_mw[own]
        total_mw += power_mw[entry]
    surplus_mw[own] = total_mw
    return surplus_mw


@inner_kernel
def _run_stages(
    power_mw: Floats,
    bus: Ints,
    island: Ints,
    surplus_mw: Floats,
    limits: Limits,
    can_run_back: Bools,
    offers: Floats,
    slopes: Floats,
) -> Floats:
    """Balance the powers in place, and return the share of its offers that each island takes in each stage.

    That share is 1 in a stage that was used up, less in the one that closed the gap, and -1 after it.
    Each entry's offer and slope are written by stage into `offers`, which starts as zeros, and `slopes`.

    `can_run_back` is empty, or by converter for a trial. In a trial, inverters take the stage of the imports,
    which a surplus has no use for, and rectifiers take the place of the loads.
    """
    min_mw, max_mw, reserve_mw, first_load, _, import_mw, links = limits
    first_feed = min_mw.size + links.size
    reach = (min_mw.size, import_mw.size, first_load, power_mw.size)
    if can_run_back.size:
        reach = (min_mw.size, first_load, first_load, first_feed)
    shares = np.empty((_STAGES, surplus_mw.size))
    gap_mw = np.empty(surplus_mw.size)
    pending = np.empty(surplus_mw.size, np.bool_)
    for own in range(surplus_mw.size):
        gap_mw[own] = abs(surplus_mw[own])
        pending[own] = True
    pending_count = surplus_mw.size
    for stage in range(_STAGES):
        # The entries that a stage can move come first: units, then converters and feeds, then loads.
        movable = reach[stage] if pending_count else 0
        offered_mw = np.zeros(surplus_mw.size)
        for entry in range(movable):
            own = island[np.uint64(bus[entry])]
            if not pending[own]:
                continue
            deficit = surplus_mw[own] < -_BALANCED_MW
            if stage == _ROOM:
                offer = _unit_offer(deficit, power_mw[entry], min_mw[entry], max_mw[entry], reserve_mw[entry])
            elif min_mw.size <= entry < first_feed:
                is_due = stage == (_SHEDDING if deficit else _IMPORT) and deficit == (power_mw[entry] < 0)
                if not (is_due and can_run_back.size and can_run_back[entry - min_mw.size]):
                    continue
                offer = -power_mw[entry], -1.0
            elif stage == _IMPORT and deficit and import_mw.size:
                offer = import_mw[entry], 0.0
            elif _is_cut(stage, deficit, entry < min_mw.size, entry >= first_load, power_mw[entry]):
                offer = -power_mw[entry], -1.0
            else:
                continue
            offers[stage, entry], slopes[stage, entry] = offer
            offered_mw[own] += abs(offer[0])
        for own in range(surplus_mw.size):
            if not pending[own]:
                shares[stage, own] = -1.0
            elif offered_mw[own] > gap_mw[own] + _BALANCED_MW:
                shares[stage, own] = gap_mw[own] / offered_mw[own] if gap_mw[own] > _BALANCED_MW else 0.0
                pending[own] = False
                pending_count -= 1
            else:
                shares[stage, own] = 1.0
                gap_mw[own] -= offered_mw[own]
        for entry in range(movable):
            if offers[stage, entry] != 0:
                power_mw[entry] += shares[stage, island[bus[entry]]] * offers[stage, entry]
    return shares


@inner_kernel
def _after_stages(
    power_mw: Floats, bus: Ints, island: Ints, island_count: int, limits: Limits, can_run_back: Bools
) -> Floats:
    """Return the powers after `_run_stages`. It is the same array if they are balanced already."""
    surplus_mw = island_surplus(power_mw, bus, island, island_count)
    for own in range(island_count):
        if abs(surplus_mw[own]) > _BALANCED_MW:
            balanced_mw = power_mw.copy()
            offers = np.zeros((_STAGES, power_mw.size))
            slopes = np.empty((_STAGES, power_mw.size))
            _run_stages(balanced_mw, bus, island, surplus_mw, limits, can_run_back, offers, slopes)
            return balanced_mw
    return power_mw


@kernel
def _with_converters(power_mw: Floats, first: int, converters_mw: Floats) -> Floats:
    """Return the powers with these from entry `first` on. It is the same array if it has them already."""
    changed_mw = power_mw
    for converter in range(converters_mw.size):
        if converters_mw[converter] != power_mw[first + converter]:
            if changed_mw is power_mw:
                changed_mw = power_mw.copy()
            changed_mw[first + converter] = converters_mw[converter]
    return changed_mw


@kernel
def link_rounds(power_mw: Floats, bus: Ints, island: Ints, island_count: int, limits: Limits) -> list[Floats]:
    """Return the converters' powers before each round, and what the islands allow in it, in turn.

    The first round stops what is dead, and each later one is a trial of the balance. The list ends with
    the powers at which the links come to rest.
    """
    first = limits[0].size
    links = limits[6]
    last = first + links.size
    ends = _islands_of_converters(bus, island, limits)
    live_mw = _without_dead_islands(power_mw, bus, island, island_count, limits)
    rounds = [power_mw[first:last], live_mw[first:last]]
    while True:
        before_mw = coupled(rounds[-2], rounds[-1], links)
        rounds.append(before_mw)
        live_mw = _with_converters(live_mw, first, before_mw)
        joins = joins_islands(before_mw, links, ends)
        trial_mw = _after_stages(live_mw, bus, island, island_count, limits, joins)
        if trial_mw is live_mw:
            return rounds
        surplus_mw = island_surplus(trial_mw, bus, island, island_count)
        supply_mw = island_surplus(trial_mw[: limits[3]], bus, island, island_count)
        allowed_mw = trial_mw[first:last]
        is_any_cut = False
        for converter, own in enumerate(ends):
            # A link within one island is of no help to it, and stops only if even its losses cannot be met.
            is_stuck = supply_mw[own] < -_LEAST_POWER_MW or surplus_mw[own] > _LEAST_POWER_MW
            is_endless = len(rounds) > 2 * _MOST_LINK_ROUNDS and allowed_mw[converter] != before_mw[converter]
            if is_endless or (is_stuck and not joins[converter]):
                allowed_mw[converter] = 0.0
            is_any_cut |= allowed_mw[converter] != before_mw[converter]
        if not is_any_cut:
            return rounds
        rounds.append(allowed_mw)


@kernel
def balance(power_mw: Floats, bus: Ints, island: Ints, island_count: int, limits: Limits) -> Floats:
    """Return the powers in MW with every island balanced. It is the same array if they already are."""
    live_mw = _without_dead_islands(power_mw, bus, island, island_count, limits)
    if limits[6].size:
        converters_mw = link_rounds(power_mw, bus, island, island_count, limits)[-1]
        live_mw = _with_converters(live_mw, limits[0].size, converters_mw)
    return _after_stages(live_mw, bus, island, island_count, limits, limits[4][:0])


def balance_adjoint(
    after: Floats, power_mw: Floats, bus: Ints, island: Ints, island_count: int, limits: Limits
) -> Floats:
    """Turn a derivative by the balanced powers into the derivative by `power_mw`."""
    network = bus, island, island_count, limits
    links = limits[6]
    first = limits[0].size
    converters = slice(first, first + links.size)
    live_mw = _without_dead_islands(power_mw, *network)
    if not links.size:
        return _without_dead_islands(_stages_adjoint(after, live_mw, *network, limits[4][:0]), *network)

    *rounds, at_rest_mw = link_rounds(power_mw, *network)
    by_power = _stages_adjoint(after, _with_converters(live_mw, first, at_rest_mw), *network, limits[4][:0])
    while True:
        *rounds, before_mw, allowed_mw = rounds
        by_before, by_allowed = coupled_adjoint(by_power[converters], before_mw, allowed_mw, links)
        if not rounds:
            by_power[converters] = by_allowed
            by_power = _without_dead_islands(by_power, *network)
            by_power[converters] += by_before
            return by_power
        by_trial = np.zeros(after.size)
        by_trial[converters] = by_allowed * (allowed_mw != 0)
        by_power[converters] = by_before
        joins = joins_islands(before_mw, links, _islands_of_converters(bus, island, limits))
        by_power += _stages_adjoint(by_trial, _with_converters(live_mw, first, before_mw), *network, joins)


@kernel
def _stages_adjoint(
    after: Floats,
    power_mw: Floats,
    bus: Ints,
    island: Ints,
    island_count: int,
    limits: Limits,
    can_run_back: Bools,
) -> Floats:
    """Turn a derivative by the powers after `_run_stages` into the derivative by `power_mw`."""
    surplus_mw = island_surplus(power_mw, bus, island, island_count)
    offers = np.zeros((_STAGES, power_mw.size))
    slopes = np.zeros((_STAGES, power_mw.size))
    shares = _run_stages(power_mw.copy(), bus, island, surplus_mw, limits, can_run_back, offers, slopes)
    before = after.copy()
    for stage in range(_STAGES - 1, -1, -1):
        offered_mw = np.zeros(island_count)
        worth = np.zeros(island_count)
        for entry in range(before.size):
            offered_mw[island[bus[entry]]] += offers[stage, entry]
            worth[island[bus[entry]]] += offers[stage, entry] * before[entry]
        for entry in range(before.size):
            own = island[bus[entry]]
            if 0 <= shares[stage, own] < 1:
                # In the stage that closes the gap, any extra MW is taken back by those who offer.
                before[entry] -= worth[own] / offered_mw[own]
            before[entry] *= 1 + shares[stage, own] * slopes[stage, entry]
    return before


@kernel
def without_dead_flows(
    flow: Floats, from_bus: Ints, power_mw: Floats, bus: Ints, island: Ints, island_count: int
) -> Floats:
    """Return the flows of branches that start at `from_bus`, with 0 in islands that are not energised.

    The linear model leaves loop flows and the anchor's offsets there. It may return the same array.
    """
    is_energised = energised_islands(power_mw, bus, island, island_count)
    if is_energised.all():
        return flow
    live_flow = flow.copy()
    for branch in range(flow.size):
        if not is_energised[island[from_bus[branch]]]:
            live_flow[branch] = 0.0
    return live_flow
