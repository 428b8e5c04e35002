"""Carrying out a re-dispatch command for one interval (Yao et al. 2018, eq. 12), and its derivative.

    minimise    Σ price · |power − goal|
    subject to  each island stays balanced, and each unit moves by at most one interval's ramp.

With one equality for each island, a greedy fill in merit order is optimal, so no solver is needed. DC links
stay as they are.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.model.balance import Limits, island_surplus
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.powerflow.cuts import Islands

# For the derivative, each value carries what it would follow if the inputs changed a little.
_NOTHING = 0
_PRESENT = 1
_TARGET = 2
_TIE_MW = 1e-9

_Value = tuple[float, int]
"""A power in MW, and what it follows."""
_Follows = NDArray[np.int8]


class Execution(NamedTuple):
    """The powers after one interval of a command, and what their derivative needs."""

    power_mw: Floats
    """It is the same array as before if nothing has moved."""
    cost: float
    """The cost of moving units and feeds. Load that is shed is priced with all other losses."""
    unfinished: bool
    """Whether some unit needs more intervals to reach its goal, so that the command stays in the queue."""
    follows: _Follows
    """For each entry, whether its new power follows its old one, its target, or neither."""
    balancer: Ints
    """For each island, the entry that takes up a change in it, or -1."""
    bus: Ints
    island: Ints
    """Each entry's bus, and each bus's island."""


def execute(
    model: SystemModel, point: OperatingPoint, target_mw: Floats, ramp_share: float = 1.0
) -> Execution:
    """Move every entry as near to its target as ramps and the balance of each island allow."""
    topology = model.topology(point)
    bus = model.at(point).bus
    islands = topology.network.islands
    limits = model.limits(point.units_out)
    ramp_mw = ramp_share * model.ramp_mw
    new_mw, cost, unfinished, follows, balancer = move_towards(
        point.power_mw, target_mw, bus, islands, limits, ramp_mw, model.merit_order, model.price
    )
    return Execution(new_mw, cost, unfinished, follows, balancer, bus, topology.island)


@kernel
def move_towards(
    power_mw: Floats,
    target_mw: Floats,
    bus: Ints,
    islands: Islands,
    limits: Limits,
    ramp_mw: Floats,
    merit_order: Ints,
    price: Floats,
) -> tuple[Floats, float, bool, _Follows, Ints]:
    """Return the first five fields of an `Execution`."""
    island = islands.island
    new_mw, follows, needs_longer = _move_to_goals(power_mw, target_mw, limits, ramp_mw)
    surplus_mw = island_surplus(new_mw, bus, island, islands.count)
    balancer = _give_way(
        new_mw, follows, surplus_mw, bus, island, merit_order, power_mw, target_mw, limits, ramp_mw
    )
    cost, largest_move_mw = _cost_of_moves(power_mw, new_mw, price, limits[3])
    unfinished = needs_longer and largest_move_mw > EPS
    return new_mw if largest_move_mw else power_mw, cost, unfinished, follows, balancer


def execute_adjoint(execution: Execution, after: Floats) -> tuple[Floats, Floats]:
    """Turn a derivative by the new powers into the derivatives by the old powers and by the target."""
    balancer = execution.balancer[execution.island[execution.bus]]
    net = after - np.append(after, 0.0)[balancer]
    return net * (execution.follows == _PRESENT), net * (execution.follows == _TARGET)


@inner_kernel
def _least(one: _Value, other: _Value) -> _Value:
    """Return the lesser value. In a tie it follows what the first one follows."""
    least_mw = other[0] if other[0] < one[0] else one[0]
    return least_mw, other[1] if other[0] < one[0] - _TIE_MW else one[1]


@inner_kernel
def _most(one: _Value, other: _Value) -> _Value:
    most_mw = other[0] if other[0] > one[0] else one[0]
    return most_mw, other[1] if other[0] > one[0] + _TIE_MW else one[1]


@inner_kernel
def _unit_range(
    power_mw: float, target_mw: float, min_mw: float, max_mw: float, ramp_mw: float
) -> tuple[_Value, _Value, _Value]:
    """Return a unit's goal, and the lowest and highest power that it may end at."""
    present = (power_mw, _PRESENT)
    # Only an external grid is ever past its maximum, and it may stay there.
    ceiling = present if power_mw > max_mw + EPS else (max_mw, _NOTHING)
    if min_mw == 0 and max_mw == 0 and power_mw == 0:
        return ceiling, ceiling, ceiling
    goal = _least((target_mw, _TARGET), ceiling)
    floor = _least(_least((min_mw, _NOTHING), present), goal)
    low = _most(floor, (power_mw - ramp_mw, _PRESENT))
    return goal, low, _least(ceiling, (power_mw + ramp_mw, _PRESENT))


@inner_kernel
def _cut_range(power_mw: float, target_mw: float, is_load: bool) -> tuple[_Value, _Value, _Value]:
    """Return the same for a load or a feed, which can be cut at once and never raised."""
    present = (power_mw, _PRESENT)
    if is_load:
        goal = _most((target_mw, _TARGET), present)
        return goal, present, goal
    goal = _least((target_mw, _TARGET), present)
    return goal, goal, present


@inner_kernel
def _move_to_goals(
    power_mw: Floats, target_mw: Floats, limits: Limits, ramp_mw: Floats
) -> tuple[Floats, _Follows, bool]:
    """Return the powers nearest to their goals, what they follow, and whether any unit needs longer."""
    min_mw, max_mw, _, first_load, _, _, links = limits
    first_feed = min_mw.size + links.size
    new_mw = np.empty(power_mw.size)
    follows = np.empty(power_mw.size, np.int8)
    needs_longer = False
    for unit in range(min_mw.size):
        goal, low, high = _unit_range(
            power_mw[unit], target_mw[unit], min_mw[unit], max_mw[unit], ramp_mw[unit]
        )
        new_mw[unit], follows[unit] = _least(_most(goal, low), high)
        needs_longer |= abs(goal[0] - power_mw[unit]) > ramp_mw[unit] + EPS
    for converter in range(min_mw.size, first_feed):
        new_mw[converter], follows[converter] = power_mw[converter], _PRESENT
    for entry in range(np.uint64(first_feed), np.uint64(power_mw.size)):
        is_load = int(entry) >= first_load
        new_mw[entry], follows[entry] = _cut_range(power_mw[entry], target_mw[entry], is_load)[0]
    return new_mw, follows, needs_longer


@inner_kernel
def _give_way(
    new_mw: Floats,
    follows: _Follows,
    surplus_mw: Floats,
    bus: Ints,
    island: Ints,
    merit_order: Ints,
    power_mw: Floats,
    target_mw: Floats,
    limits: Limits,
    ramp_mw: Floats,
) -> Ints:
    """Move the cheapest entries off their goals, in place, to balance. Returns each island's balancer."""
    min_mw, max_mw, _, first_load, _, _, links = limits
    balancer = np.empty(surplus_mw.size, np.int64)
    for own in range(balancer.size):
        balancer[own] = -1
    unbalanced = balancer.size
    for entry in merit_order:
        own = island[np.uint64(bus[np.uint64(entry)])]
        if balancer[np.uint64(own)] >= 0:
            continue
        if entry < min_mw.size:
            _, low, high = _unit_range(
                power_mw[entry], target_mw[entry], min_mw[entry], max_mw[entry], ramp_mw[entry]
            )
        elif entry < min_mw.size + links.size:
            continue
        else:
            _, low, high = _cut_range(power_mw[entry], target_mw[entry], entry >= first_load)
        bound = low if surplus_mw[own] > 0 else high
        room_mw = abs(bound[0] - new_mw[entry])
        if room_mw > abs(surplus_mw[own]) + _TIE_MW:
            balancer[own] = entry
            if abs(surplus_mw[own]) > _TIE_MW:
                new_mw[entry] -= surplus_mw[own]
            unbalanced -= 1
            if unbalanced == 0:
                break
        elif abs(surplus_mw[own]) > _TIE_MW:
            surplus_mw[own] += bound[0] - new_mw[entry]
            new_mw[entry], follows[entry] = bound
    return balancer


@inner_kernel
def _cost_of_moves(power_mw: Floats, new_mw: Floats, price: Floats, first_load: int) -> tuple[float, float]:
    """Return the cost of moving units and feeds, and the largest move of any entry in MW."""
    cost = 0.0
    largest_mw = 0.0
    for entry in range(power_mw.size):
        if new_mw[entry] != power_mw[entry]:
            move_mw = abs(new_mw[entry] - power_mw[entry])
            largest_mw = max(largest_mw, move_mw)
            if entry < first_load:
                cost += price[entry] * move_mw
    return cost, largest_mw
