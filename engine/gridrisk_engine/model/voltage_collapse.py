"""What happens within seconds where the voltage fails (Yao et al. 2016, II.B).

In an island with no AC solution, load is shed where the voltage has sunk, a round at a time. If that does not
help, the island splits at its weak links. Without any, it collapses. In an island with a solution, a unit
trips if its own voltage is outside a wide band.

The paper's grid is small. On a large one, shedding every load or darkening the whole island for a fault in
one corner would be absurd. So with `ac.regional_collapse` both are confined to the area whose voltage has
fallen most. Capacitors behind a weak line can also drive the voltage up without bound. Shedding would make
that worse, so such an area goes dark at once.

Where there is no solution, `voltage_pu` holds the voltages at which the search for one stalled.
"""

import math

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import contains, joined, with_number
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.dc_links import coupled
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import PointArrays

NOWHERE = -1
"""In place of a bus, it says that no voltage has failed."""
SHEDDING, SPLITTING, COLLAPSE = range(3)
"""What an island without a solution does next."""

_LEAST_LOAD_MW = 1e-6
# A voltage that is low as given has not sunk until it has fallen by this much more.
_LEAST_FALL_PU = 0.02
_LEAST_RISE_PU = 0.1
# The area of a collapse has the buses that have fallen by this share of their island's greatest fall.
_SHARE_OF_GREATEST_FALL = 0.5


@record
class VoltageProtection:
    """The settings of `ac`, and the network that they act on."""

    bus: Ints
    first_load: int
    links: Ints
    """These three are those of `ModelLayout` and its limits."""
    is_live_unit: Bools
    lowest_pu: Floats
    highest_pu: Floats
    """By unit, the band within which it stays in service."""
    is_regional: bool
    given_pu: Floats
    """By bus, its voltage in the given state."""
    shedding_rounds: int
    kept_share: float
    sunk_pu: float
    split_angle_rad: float
    split_pu: float
    from_bus: Ints
    to_bus: Ints
    ratio: Complexes
    """By branch, its tap and its phase shift. It is 0 for one that is out of service."""


def voltage_protection(model: ModelLayout, given_pu: Floats) -> VoltageProtection:
    """Return a model's protection. `given_pu` is each bus's voltage in the given state, where known.

    A unit that is running outside the band in that state shows that the band is not its own, and has none.
    """
    grid = model.grid
    settings = model.settings.ac
    given_pu = np.pad(given_pu, (0, len(grid.buses.ids) - given_pu.size))
    given_pu[given_pu == 0] = 1.0
    terminal_pu = given_pu[grid.units.bus]
    is_outside = (terminal_pu < settings.unit_trip_below_pu) | (terminal_pu > settings.unit_trip_above_pu)
    is_protected = grid.live_units & ~is_outside
    tap = grid.ac.tap if grid.ac else 1.0
    return VoltageProtection(
        bus=model.bus,
        first_load=model.first_load,
        links=model.limits(())[6],
        is_live_unit=grid.live_units,
        lowest_pu=np.where(is_protected, settings.unit_trip_below_pu, 0.0),
        highest_pu=np.where(is_protected, settings.unit_trip_above_pu, np.inf),
        is_regional=settings.regional_collapse,
        given_pu=given_pu,
        shedding_rounds=settings.shedding_rounds,
        kept_share=1 - settings.shedding_fraction,
        sunk_pu=settings.shedding_below_pu,
        split_angle_rad=math.radians(settings.split_angle_degrees),
        split_pu=settings.split_voltage_pu,
        from_bus=grid.branches.from_bus,
        to_bus=grid.branches.to_bus,
        ratio=tap * np.exp(1j * grid.branches.shift_rad) * grid.live_branches,
    )


@kernel
def units_outside_band(rules: VoltageProtection, voltage_pu: Complexes, units_out: Ints) -> Ints:
    """Return the units that their own voltage trips. One in a dead island has none, and stays."""
    tripped = units_out[:0]
    for unit in range(rules.lowest_pu.size):
        terminal_pu = voltage_pu[rules.bus[unit]]
        squared = terminal_pu.real**2 + terminal_pu.imag**2
        is_outside = 0 < squared < rules.lowest_pu[unit] ** 2 or squared > rules.highest_pu[unit] ** 2
        if is_outside and not contains(units_out, unit):
            tripped = with_number(tripped, unit)
    return tripped


@kernel
def without_solution(
    rules: VoltageProtection,
    point: PointArrays,
    island: Ints,
    voltage_pu: Complexes,
    is_unsolved: Bools,
    shedding_rounds: int,
) -> tuple[int, Floats, Ints]:
    """Return what follows so many rounds of shedding, the powers then, and the elements that go out."""
    branches_out, units_out, power_mw, _, _ = point
    may_shed = shedding_rounds < rules.shedding_rounds
    has_risen = _risen_buses(rules, island, voltage_pu, is_unsolved)
    around = _boundary(rules, branches_out, has_risen)
    if around.size:
        remaining_mw, lost_units = collapsed(rules, power_mw, units_out, has_risen)
        return COLLAPSE, remaining_mw, joined(around, lost_units, rules.ratio.size)
    is_sunk, is_in_area = _sunk_buses(rules, power_mw, island, voltage_pu, is_unsolved)
    is_affected = is_sunk.copy()
    for bus in range(island.size):
        is_affected[bus] |= is_in_area[bus]
    weak = _weak_links(rules, branches_out, voltage_pu, is_unsolved, is_affected)
    if may_shed:
        shed_mw = _shed_at(rules, power_mw, is_in_area, is_sunk if rules.is_regional else is_in_area)
        if shed_mw is power_mw:
            shed_mw = _shed_at(rules, power_mw, is_sunk, is_sunk)
        # Where no load's voltage has sunk, a weak link is carrying too much, and shedding may not relieve it.
        if shed_mw is power_mw and not weak.size:
            shed_mw = _shed_at(rules, power_mw, is_in_area, is_in_area)
        if shed_mw is not power_mw:
            return SHEDDING, shed_mw, weak[:0]
    if rules.is_regional and not weak.size:
        weak = _boundary(rules, branches_out, is_in_area)
    if weak.size:
        return SPLITTING, power_mw, weak
    remaining_mw, lost_units = collapsed(rules, power_mw, units_out, is_unsolved)
    return COLLAPSE, remaining_mw, joined(weak, lost_units, rules.ratio.size)


@inner_kernel
def _risen_buses(rules: VoltageProtection, island: Ints, voltage_pu: Complexes, is_unsolved: Bools) -> Bools:
    """Return the area of a collapse in each island whose voltage has risen far more than it has fallen."""
    rise_pu = np.zeros(island.size)
    greatest_rise_pu, greatest_fall_pu = np.zeros(island.size), np.zeros(island.size)
    for bus in range(island.size):
        if is_unsolved[bus] and rules.is_regional:
            rise_pu[bus] = (
                math.sqrt(voltage_pu[bus].real ** 2 + voltage_pu[bus].imag ** 2) - rules.given_pu[bus]
            )
            greatest_rise_pu[island[bus]] = max(greatest_rise_pu[island[bus]], rise_pu[bus])
            greatest_fall_pu[island[bus]] = max(greatest_fall_pu[island[bus]], -rise_pu[bus])
    has_risen = np.empty(island.size, np.bool_)
    for bus in range(island.size):
        most_pu = greatest_rise_pu[island[bus]]
        is_rising = most_pu > max(2 * greatest_fall_pu[island[bus]], _LEAST_RISE_PU)
        has_risen[bus] = is_rising and rise_pu[bus] >= _SHARE_OF_GREATEST_FALL * most_pu
    return has_risen


@inner_kernel
def _sunk_buses(
    rules: VoltageProtection, power_mw: Floats, island: Ints, voltage_pu: Complexes, is_unsolved: Bools
) -> tuple[Bools, Bools]:
    """Return which buses have sunk, and which are in the area of a collapse.

    By the paper's rule the area is those that have sunk, or the whole island if no load is among them.
    """
    is_sunk = np.zeros(island.size, np.bool_)
    fall_pu = np.zeros(island.size)
    greatest_fall_pu = np.zeros(island.size)
    for bus in range(island.size):
        if is_unsolved[bus]:
            magnitude_pu = math.sqrt(voltage_pu[bus].real ** 2 + voltage_pu[bus].imag ** 2)
            fall_pu[bus] = rules.given_pu[bus] - magnitude_pu
            has_fallen = fall_pu[bus] > _LEAST_FALL_PU or not rules.is_regional
            is_sunk[bus] = magnitude_pu < rules.sunk_pu and has_fallen
            greatest_fall_pu[island[bus]] = max(greatest_fall_pu[island[bus]], fall_pu[bus])
    has_sunk_load = np.zeros(island.size, np.bool_)
    for load in range(rules.first_load, power_mw.size):
        has_sunk_load[island[rules.bus[load]]] |= (
            is_sunk[rules.bus[load]] and power_mw[load] < -_LEAST_LOAD_MW
        )
    is_in_area = np.empty(island.size, np.bool_)
    for bus in range(island.size):
        is_near = is_sunk[bus] or not has_sunk_load[island[bus]]
        if rules.is_regional:
            is_near = fall_pu[bus] >= _SHARE_OF_GREATEST_FALL * greatest_fall_pu[island[bus]]
        is_in_area[bus] = is_unsolved[bus] and is_near
    return is_sunk, is_in_area


@inner_kernel
def _shed_at(rules: VoltageProtection, power_mw: Floats, is_one: Bools, is_other: Bools) -> Floats:
    """Return the powers after a round of shedding at the buses in both masks, or else the same array."""
    shed_mw = power_mw.copy()
    is_any_shed = False
    for load in range(rules.first_load, power_mw.size):
        if is_one[rules.bus[load]] and is_other[rules.bus[load]] and power_mw[load] < -_LEAST_LOAD_MW:
            shed_mw[load] *= rules.kept_share
            is_any_shed = True
    return shed_mw if is_any_shed else power_mw


@inner_kernel
def _weak_links(
    rules: VoltageProtection,
    branches_out: Ints,
    voltage_pu: Complexes,
    is_unsolved: Bools,
    is_affected: Bools,
) -> Ints:
    """Return the branches of islands without a solution that have a large angle or drop of voltage across."""
    weak = branches_out[:0]
    least_cosine = math.cos(min(rules.split_angle_rad, math.pi))
    for branch in range(rules.ratio.size):
        if rules.ratio[branch] == 0 or not is_unsolved[rules.from_bus[branch]]:
            continue
        start = voltage_pu[rules.from_bus[branch]] / rules.ratio[branch]
        end = voltage_pu[rules.to_bus[branch]]
        start_pu, end_pu = math.sqrt(start.real**2 + start.imag**2), math.sqrt(end.real**2 + end.imag**2)
        is_weak = (start * end.conjugate()).real < least_cosine * start_pu * end_pu
        is_weak |= abs(start_pu - end_pu) > rules.split_pu
        # A long line far from the collapse may have such an angle all the time.
        is_near = is_affected[rules.from_bus[branch]] or is_affected[rules.to_bus[branch]]
        if is_weak and (is_near or not rules.is_regional) and not contains(branches_out, branch):
            weak = with_number(weak, branch)
    return weak


@inner_kernel
def _boundary(rules: VoltageProtection, branches_out: Ints, is_in_area: Bools) -> Ints:
    """Return the branches in service that join an area to the rest of its island."""
    boundary = branches_out[:0]
    for branch in range(rules.ratio.size):
        crosses = is_in_area[rules.from_bus[branch]] != is_in_area[rules.to_bus[branch]]
        if crosses and rules.ratio[branch] != 0 and not contains(branches_out, branch):
            boundary = with_number(boundary, branch)
    return boundary


@kernel
def collapsed(
    rules: VoltageProtection, power_mw: Floats, units_out: Ints, is_lost: Bools
) -> tuple[Floats, Ints]:
    """Return the powers once these buses have gone dark, and the units that go out with them."""
    remaining_mw = power_mw.copy()
    lost_units = units_out[:0]
    unit_count = rules.lowest_pu.size
    for entry in range(power_mw.size):
        if is_lost[rules.bus[entry]]:
            remaining_mw[entry] = 0.0
            if entry < unit_count and rules.is_live_unit[entry] and not contains(units_out, entry):
                lost_units = with_number(lost_units, entry)
    last = unit_count + rules.links.size
    converters_mw = coupled(power_mw[unit_count:last], remaining_mw[unit_count:last], rules.links)
    for converter in range(converters_mw.size):
        remaining_mw[unit_count + converter] = converters_mw[converter]
    return remaining_mw, lost_units


@inner_kernel
def weakest_bus(voltage_pu: Complexes, is_unsolved: Bools) -> int:
    """Return the bus without a solution whose voltage is furthest from nominal, or `NOWHERE`."""
    weakest = NOWHERE
    furthest_pu = -1.0
    for bus in range(is_unsolved.size):
        if is_unsolved[bus] and abs(abs(voltage_pu[bus]) - 1) > furthest_pu:
            weakest, furthest_pu = bus, abs(abs(voltage_pu[bus]) - 1)
    return weakest
