"""Which units and feeds can hold an island's voltage, and through which a larger system supplies the grid.

Both results are by entry, for the units and then the feeds: see `SystemModel`. `feeds` are the rows of those
in the grid's loads.
"""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.settings import Protection


def voltage_sources(grid: Grid, protection: Protection, feeds: Ints, outages: Sequence[Element]) -> Bools:
    """Return whether each unit and feed can keep an island alive. It is empty if all of them can.

    With `protection.dead_islands`, those are the units that regulate their voltage, and the ends of DC and
    boundary lines. Embedded generation trips when it is left alone. A feed on a bus that is faulted, at the
    start or in a listed common-mode outage, is left alone on it. That never keeps it alive.
    """
    can_regulate = np.ones(len(grid.units.ids), bool)
    can_feed = np.ones(feeds.size, bool)
    if protection.dead_islands:
        regulates = grid.live_units & (np.isfinite(grid.ac.voltage_pu) if grid.ac else True)
        is_exchange = np.isin(feeds, grid.loads.exchanges)
        # A file in which nothing holds a voltage does not tell what could.
        if regulates.any() or is_exchange.any():
            can_regulate = regulates
            can_feed = is_exchange
    listed = (element for outage in grid.common_mode_outages for element in outage.elements)
    faulted = [row for kind, row in (*outages, *listed) if kind == "bus"]
    can_hold = np.concatenate([can_regulate, can_feed & ~np.isin(grid.loads.bus[feeds], faulted)])
    if can_hold.all():
        return can_hold[:0]
    can_hold[: can_regulate.size] &= grid.live_units
    return can_hold


def import_offers_mw(grid: Grid, protection: Protection, feeds: Ints) -> Floats:
    """Return what a larger system offers through each unit and feed. It is empty if there is no such system.

    The offers exceed any deficit, so they only share it out. Boundary lines share it by their susceptance.
    """
    if not protection.external_support:
        return np.empty(0)
    is_external = grid.marked("gen", grid.units.external_grids) & grid.live_units
    branches = grid.branches
    susceptance = np.zeros(len(grid.buses.ids))
    has_reactance = branches.reactance != 0
    susceptance[branches.to_bus[has_reactance]] = 1 / np.abs(branches.reactance[has_reactance])
    is_boundary = np.isin(feeds, grid.loads.boundary_lines)
    weight = np.maximum(susceptance[grid.loads.bus[feeds]], 1.0) * is_boundary
    weakest = weight[is_boundary].min(initial=np.inf)
    offer_mw: Floats = MAX_MW * np.concatenate([is_external, weight / weakest])
    return offer_mw if offer_mw.any() else np.empty(0)
