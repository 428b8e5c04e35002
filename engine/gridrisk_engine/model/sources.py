"""Which entries can hold an island's voltage, and through which a larger system supplies the grid.

Both results are by entry, up to the first load: see `ModelLayout`. `feeds` are the rows of the converters and
the feeds in the grid's loads.
"""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.settings import Protection


def voltage_sources(grid: Grid, protection: Protection, feeds: Ints, outages: Sequence[Element]) -> Bools:
    """Return whether each entry can keep an island alive. It is empty if all can, and none is a converter.

    With `protection.dead_islands`, those are the units that regulate their voltage, the ends of boundary
    lines, and converters that are not line-commutated. Embedded generation trips when it is left alone. A
    feed on a bus that is faulted, at the start or in a listed outage, is left alone on it. That
    never keeps it alive.
    """
    links = grid.controls.dc_links
    is_converter = np.isin(feeds, [row for link in links for row in link.loads])
    # A converter holds a voltage through its entry among the feeds, and only while its link can.
    can_regulate = grid.link_of_unit < 0
    can_feed = np.ones(feeds.size, bool)
    if protection.dead_islands:
        regulates = can_regulate & grid.live_units & (np.isfinite(grid.ac.voltage_pu) if grid.ac else True)
        # An SVC is a susceptance, which needs a voltage from elsewhere.
        regulates[list(grid.ac.susceptance_limited if grid.ac else ())] = False
        is_boundary = np.isin(feeds, grid.loads.exchanges) & ~is_converter
        # A file in which nothing holds a voltage does not tell what could.
        if regulates.any() or is_boundary.any():
            can_regulate = regulates
            can_feed = is_boundary | is_converter
        can_feed &= ~np.isin(feeds, [row for link in links if link.is_line_commutated for row in link.loads])
    faulted = [row for kind, row in (*outages, *grid.listed_outages) if kind == "bus"]
    # The fault itself takes out a link that has only two ends.
    goes_out = np.isin(feeds, [row for link in links if not link.further_loads for row in link.loads])
    can_feed &= goes_out | ~np.isin(grid.loads.bus[feeds], faulted)
    can_hold = np.concatenate([can_regulate, can_feed])
    if can_hold.all() and not links:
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
