"""The DC links of the given state, from the reports on them and on their converters."""

from dataclasses import replace
from itertools import compress

import numpy as np

from gridrisk_daemon.state.columns import Column
from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.set_points import dc_link_demands

# The meter of a converter that is blocked may show this much.
_NOISE_MW = 0.5


def ends_of(grid: Grid, is_chosen: Bools) -> Bools:
    """Return by load whether it is a converter of one of these links."""
    links = compress(grid.controls.dc_links, is_chosen)
    return grid.marked("load", tuple(row for link in links for row in link.loads))


def with_far_ends(grid: Grid, demand: Column[np.float64]) -> Floats:
    """Return the loads' demands, in which a converter that is not measured follows its link's other one."""
    demand_mw = demand.values.copy()
    ends = [row for link in grid.controls.dc_links for row in link.loads if demand.is_reported[row]]
    measured_mw = {grid.loads.ids[row]: demand_mw.item(row) for row in ends}
    for row, drawn_mw in dc_link_demands(grid, measured_mw).items():
        if not demand.is_reported[row]:
            demand_mw[row] = drawn_mw
    return demand_mw


def with_link_statuses(
    grid: Grid, status: Column[np.bool_], in_service: Bools, is_connected: Bools, snapshot_s: float
) -> Grid:
    """Return the grid with its links in service as `in_service` has them. `is_connected` is by load.

    A link whose status has not been reported also runs if it is measured to. One that has gone out since
    the last snapshot takes its converters' Mvar with it, while a snapshot says for itself what they do.
    """
    if not grid.controls.dc_links:
        return grid
    links = []
    is_blocked = np.zeros(len(grid.loads.ids), bool)
    for row, link in enumerate(grid.controls.dc_links):
        ends = list(link.loads)
        carries_power = (np.abs(grid.loads.demand_mw[ends]) > _NOISE_MW).any()
        is_unreported = not status.is_reported[row] and not status.model_values[row]
        is_on = in_service[row] or (is_unreported and carries_power)
        links.append(replace(link, in_service=bool(is_on and is_connected[ends].sum() > 1)))
        is_blocked[ends] = not is_on and status.model_values[row] and status.time_s[row] > snapshot_s
    units_in_service = grid.units.in_service.copy()
    units_in_service[[unit for unit, load in grid.units.converters if is_blocked[load]]] = False
    return replace(
        grid,
        units=replace(grid.units, in_service=units_in_service),
        ac=grid.ac and replace(grid.ac, demand_mvar=np.where(is_blocked, 0.0, grid.ac.demand_mvar)),
        controls=replace(grid.controls, dc_links=tuple(links)),
    )
