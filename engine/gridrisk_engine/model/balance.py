"""Balancing each island, and the derivative of that.

A deficit is met in three stages: units' room, then pumps, then load. A surplus goes in two: units down to
their minimum, then all that still feeds in. Within a stage everything moves in proportion to what it offers.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, inner_kernel, kernel
from gridrisk_engine.sums import total

_BALANCED_MW = 1e-9
_STAGES = 3

Limits = tuple[Floats, Floats, Floats, int]
"""Each unit's minimum, maximum and reserve (all 0 for a unit that is out), and the first load's entry."""


@kernel
def limits_without(limits: Limits, units_out: Ints) -> Limits:
    """Return the units' limits, with those that are out held at 0."""
    if not units_out.size:
        return limits
    min_mw = limits[0].copy()
    max_mw = limits[1].copy()
    reserve_mw = limits[2].copy()
    for unit in units_out:
        min_mw[unit] = max_mw[unit] = reserve_mw[unit] = 0.0
    return min_mw, max_mw, reserve_mw, limits[3]


@inner_kernel
def _unit_offer(
    deficit: bool, power_mw: float, min_mw: float, max_mw: float, reserve_mw: float
) -> tuple[float, float]:
    """Return the most that a unit changes in the first stage, and the slope of that by its power.

    At a limit the slope is that of the side on which the unit is free to be.
    """
    if deficit:
        headroom_mw = max_mw - power_mw
        return (reserve_mw, 0.0) if reserve_mw < headroom_mw else (headroom_mw, -1.0)
    return (min_mw - power_mw, -1.0) if power_mw >= min_mw else (0.0, 0.0)


@inner_kernel
def _is_cut(stage: int, deficit: bool, is_unit: bool, is_load: bool, power_mw: float) -> bool:
    """Say whether an entry offers all of its power in one of the later stages."""
    if stage == 1:
        return (is_unit and power_mw < 0) if deficit else (not is_load and power_mw >= 0)
    return deficit and is_load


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
    offers: Floats,
    slopes: Floats,
) -> Floats:
    """Balance the powers in place, and return the share of its offers that each island takes in each stage.

    That share is 1 in a stage that was used up, less in the one that closed the gap, and -1 after it.
    Each entry's offer and slope are written by stage into `offers`, which starts as zeros, and `slopes`.
    """
    min_mw, max_mw, reserve_mw, first_load = limits
    shares = np.empty((_STAGES, surplus_mw.size))
    gap_mw = np.empty(surplus_mw.size)
    pending = np.empty(surplus_mw.size, np.bool_)
    for own in range(surplus_mw.size):
        gap_mw[own] = abs(surplus_mw[own])
        pending[own] = True
    pending_count = surplus_mw.size
    for stage in range(_STAGES):
        # The entries that a stage can move come first: units, then feeds, then loads.
        movable = (min_mw.size, first_load, power_mw.size)[stage] if pending_count else 0
        offered_mw = np.zeros(surplus_mw.size)
        for entry in range(movable):
            own = island[np.uint64(bus[entry])]
            if not pending[own]:
                continue
            deficit = surplus_mw[own] < -_BALANCED_MW
            if stage == 0:
                offer = _unit_offer(deficit, power_mw[entry], min_mw[entry], max_mw[entry], reserve_mw[entry])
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


@kernel
def balance(power_mw: Floats, bus: Ints, island: Ints, island_count: int, limits: Limits) -> Floats:
    """Return the powers in MW with every island balanced. It is the same array if they already are."""
    surplus_mw = island_surplus(power_mw, bus, island, island_count)
    for own in range(island_count):
        if abs(surplus_mw[own]) > _BALANCED_MW:
            balanced_mw = power_mw.copy()
            by_stage = _STAGES, power_mw.size
            _run_stages(balanced_mw, bus, island, surplus_mw, limits, np.zeros(by_stage), np.empty(by_stage))
            return balanced_mw
    return power_mw


@kernel
def balance_adjoint(
    after: Floats, power_mw: Floats, bus: Ints, island: Ints, island_count: int, limits: Limits
) -> Floats:
    """Turn a derivative by the balanced powers into the derivative by `power_mw`."""
    surplus_mw = island_surplus(power_mw, bus, island, island_count)
    offers = np.zeros((_STAGES, power_mw.size))
    slopes = np.zeros((_STAGES, power_mw.size))
    shares = _run_stages(power_mw.copy(), bus, island, surplus_mw, limits, offers, slopes)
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
