"""The state after a listed contingency's changes of loads, units and shunts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.network.contingency import Change, generators_at, with_changes
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.settings import Settings


class ChangedCase(NamedTuple):
    """A grid after a contingency's changes, and before its outages."""

    grid: Grid
    network: TopologyCache | None
    """A factorisation of its branches, if one is at hand."""
    lost_mw: float
    """The load that the changes remove, and that which is shed because the units cannot make up for them."""


def changed_case(
    grid: Grid, changes: Sequence[Change], settings: Settings, network: TopologyCache | None = None
) -> ChangedCase:
    """Return the grid after the changes. The other units make up for them, as they do for an outage."""
    if not changes:
        return ChangedCase(grid, network, 0.0)
    network = network or TopologyCache(grid)
    # The balance starts from the given state, or the file's losses would be taken for a surplus.
    layout = ModelLayout(grid, settings, network, ())
    given = _moved(grid, layout, layout.given_mw - layout.measured_mw)
    load_changes = [change for change in changes if change.kind == "load"]
    removed_mw = max(_demand_mw(given) - _demand_mw(with_changes(given, load_changes)), 0.0)

    given = with_changes(given, changes)
    if any(change.kind == "close" for change in changes):
        network = TopologyCache(given)
    is_set = generators_at(grid, [bus for each in changes if each.kind == "gen" for bus in each.buses])
    units = given.units
    min_mw, max_mw = (np.where(is_set, units.output_mw, each) for each in (units.min_mw, units.max_mw))
    layout = ModelLayout(
        replace(given, units=replace(units, min_mw=min_mw, max_mw=max_mw)), settings, network, ()
    )
    move_mw = layout.balanced(layout.measured_mw, network.without(()), ()) - layout.measured_mw
    changed = _moved(with_changes(grid, changes), layout, move_mw)
    return ChangedCase(changed, network, removed_mw + float(move_mw[layout.first_load :].sum()))


def _moved(grid: Grid, layout: ModelLayout, move_mw: Floats) -> Grid:
    """Return the grid with each entry of the layout moved by so much. Loads keep their power factors."""
    before_mw = grid.loads.demand_mw
    demand_mw = before_mw - np.bincount(layout.load_rows, move_mw[layout.unit_count :], before_mw.size)
    growth = np.divide(demand_mw, before_mw, out=np.ones(before_mw.size), where=before_mw != 0)
    return replace(
        grid,
        loads=replace(grid.loads, demand_mw=demand_mw),
        units=replace(grid.units, output_mw=grid.units.output_mw + move_mw[: layout.unit_count]),
        ac=grid.ac and replace(grid.ac, demand_mvar=grid.ac.demand_mvar * growth),
    )


def _demand_mw(grid: Grid) -> float:
    return float(np.maximum(grid.live_demand_mw, 0).sum())
