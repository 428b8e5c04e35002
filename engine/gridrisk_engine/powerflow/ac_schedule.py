"""From the lossless powers of an operating point to what its AC power flow is solved for."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, ComplexTable, Floats, Ints
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.regulation import ReactiveLimits, reactive_limits_at
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.powerflow.ac_sources import Injections

_reactive_limits_at = kernel(reactive_limits_at)


class UnitTerms(NamedTuple):
    """By unit, what decides its output and its margins."""

    given_mw: Floats
    losses_mw: Floats
    """What it supplies beyond its lossless output."""
    min_mw: Floats
    max_mw: Floats
    shares_slack: Bools
    is_live: Bools
    link: Ints
    """The DC link whose outage takes it out too, or -1. Among outages, links are numbered after the units."""
    reactive_limits: ReactiveLimits
    outside_share: Floats
    """By source: see `Injections`."""
    line_entries: Ints
    line_sources: Ints
    """The entries of the DC and boundary lines' ends, and for each the source that it feeds through."""


class LoadTerms(NamedTuple):
    """The demand in its parts of constant power, current and impedance. Trailing parts may be left out."""

    bus: Ints
    mva_per_mw: ComplexTable
    """By part, and like `bus` by entry after the units. A load keeps its power factor."""
    fixed_mva: ComplexTable
    """By part and by bus, what does not follow the entries."""


@kernel
def demand_at(loads: LoadTerms, power_mw: Floats) -> ComplexTable:
    """Return by part and by bus the demand at 1 p.u., for these powers by entry."""
    demand_mva = loads.fixed_mva.copy()
    bus = loads.bus
    fed_mw = power_mw[power_mw.size - bus.size :]
    for part in range(len(demand_mva)):
        by_bus = demand_mva[part]
        mva_per_mw = loads.mva_per_mw[part]
        for load in range(bus.size):
            by_bus[np.uint64(bus[load])] -= fed_mw[load] * mva_per_mw[load]
    return demand_mva


@kernel
def injections_at(
    units: UnitTerms,
    units_out: Ints,
    power_mw: Floats,
    is_in_energised: Bools,
    demand_mva: ComplexTable,
    is_energised: Bools,
) -> Injections:
    """Return the injections for these powers by entry. `is_in_energised` is by source, and is used up."""
    unit_count = units.given_mw.size
    by_source = np.zeros((5, is_in_energised.size))
    output_mw, headroom_mw, footroom_mw = by_source[0], by_source[1], by_source[2]
    is_running = is_in_energised
    for unit in range(unit_count):
        lossless_mw = power_mw[unit]
        # A unit that has been taken down to nothing supplies no losses either.
        supplies_losses = lossless_mw != 0 or units.given_mw[unit] == 0
        most_mw = max(units.max_mw[unit], lossless_mw, units.given_mw[unit] + units.losses_mw[unit])
        output_mw[unit] = min(lossless_mw + units.losses_mw[unit] * supplies_losses, most_mw)
        if units.shares_slack[unit]:
            headroom_mw[unit] = most_mw - output_mw[unit]
            footroom_mw[unit] = max(output_mw[unit] - units.min_mw[unit], 0.0)
        is_running[unit] &= units.is_live[unit]
    for out in units_out:
        if out < unit_count:
            is_running[out] = False
        else:
            for unit in range(unit_count):
                is_running[unit] &= units.link[unit] != out - unit_count

    # A converter's reactive limits follow its MW, which are a load's.
    limiting_mw = output_mw.copy()
    for place in range(units.line_entries.size):
        limiting_mw[units.line_sources[place]] += power_mw[units.line_entries[place]]
    min_mvar, max_mvar = by_source[3], by_source[4]
    _reactive_limits_at(units.reactive_limits, limiting_mw, min_mvar, max_mvar)
    for end in range(unit_count, is_running.size):
        is_running[end] &= limiting_mw[end] != 0 or units.outside_share[end] > 0
        min_mvar[end], max_mvar[end] = -MAX_MW, MAX_MW
    return Injections(
        output_mw,
        headroom_mw,
        footroom_mw,
        units.outside_share,
        is_running,
        min_mvar,
        max_mvar,
        demand_mva,
        is_energised,
    )
