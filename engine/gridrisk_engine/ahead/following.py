"""How the units that have no column in a schedule follow the load.

Those that run move in proportion to their outputs in the file, within their limits. None is started. If their
least outputs are too much, some are shut down, and after that the weather-dependent units are curtailed.
"""

from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, sum_by_index
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.topology_processor import joined_nodes
from gridrisk_engine.network.unit_kinds import is_of_kind, unit_kinds

SHUT_DOWN = "units without a column are shut down, since their least outputs exceed what the load needs"
CURTAILED = "wind, solar and other units that run for nothing are curtailed, since they exceed the load"

# A surplus in the file that is larger than this share of the demand is not its losses.
_MOST_LOSSES = 0.1
_TOLERANCE_MW = 1e-3


def weather_driven(grid: Grid) -> Bools:
    """Return a mask of the wind and solar units, and of any other whose output costs nothing."""
    is_free = is_of_kind(unit_kinds(grid), "wind", "solar")
    if (curves := grid.units.cost_curves) is not None:
        slope = curves[:, -1, 1] - curves[:, 0, 1]
        is_free |= (slope == 0) & (curves[:, -1, 0] > curves[:, 0, 0]) & (slope > 0).any()
    return is_free


def following_the_load(
    given: Grid, grid: Grid, is_scheduled: Bools, is_free: Bools
) -> tuple[Grid, list[str]]:
    """Return `grid` with each island balanced, and what that took. `given` shows the share of the losses."""
    units = grid.units
    island = joined_nodes(grid, grid.live_branches)
    count = island.max(initial=0) + 1
    unit_island = island[units.bus]
    demand_mw, given_demand_mw = (
        sum_by_index(island[each.loads.bus], each.live_demand_mw, count) for each in (grid, given)
    )
    surplus_mw = sum_by_index(unit_island, given.units.output_mw * given.live_units, count) - given_demand_mw
    are_losses = (surplus_mw > 0) & (surplus_mw < _MOST_LOSSES * given_demand_mw)
    needed_mw = demand_mw * (1 + np.divide(surplus_mw, given_demand_mw, np.zeros(count), where=are_losses))

    is_fixed = grid.marked("gen", (*units.without_slack, *units.compensators, *units.external_grids))
    follows = grid.live_units & ~(is_scheduled | is_fixed) & (units.output_mw >= 0)
    has_external_grid = np.isin(np.arange(count), unit_island[list(units.external_grids)])
    output_mw, in_service = units.output_mw.copy(), units.in_service.copy()
    min_mw = np.clip(units.min_mw, 0, np.abs(output_mw)) * ~is_free
    notes = []
    # A unit behind its open breaker is an island of its own.
    for number in np.unique(unit_island[grid.live_units & (demand_mw != 0)[unit_island]]).tolist():
        is_here = grid.live_units & (unit_island == number)
        rows = np.flatnonzero(is_here & follows)
        left_mw = needed_mw[number] - output_mw[is_here & ~follows].sum()
        # A larger system takes a surplus.
        if min_mw[rows].sum() > left_mw + _TOLERANCE_MW and not has_external_grid[number]:
            stopped = _shut_down(grid, rows.tolist(), min_mw, left_mw)
            in_service[stopped], output_mw[stopped] = False, 0.0
            rows = np.setdiff1d(rows, stopped)
            notes += [SHUT_DOWN] * bool(stopped)
            can_curtail = is_here & is_free & ~follows & (output_mw > 0)
            excess_mw = min_mw[rows].sum() - left_mw
            if excess_mw > _TOLERANCE_MW and can_curtail.any():
                output_mw[can_curtail] *= max(1 - excess_mw / output_mw[can_curtail].sum(), 0.0)
                notes.append(CURTAILED)
        output_mw[rows] = _in_proportion(output_mw[rows], min_mw[rows], units.max_mw[rows], left_mw)
    # The losses of this state are shared, since the file's slack unit knows nothing of it.
    min_mw = np.where(is_free, np.minimum(units.min_mw, output_mw), units.min_mw)
    units = replace(units, output_mw=output_mw, min_mw=min_mw, in_service=in_service, slack=())
    return replace(grid, units=units), notes


def _in_proportion(output_mw: Floats, min_mw: Floats, max_mw: Floats, total_mw: float) -> Floats:
    """Return the outputs times one factor, within their limits. Idle units give what is then lacking."""
    max_mw = np.clip(max_mw, output_mw, max(total_mw, output_mw.max(initial=0.0)))
    runs = output_mw > 0
    factors = np.unique([0.0, *(min_mw[runs] / output_mw[runs]), *(max_mw[runs] / output_mw[runs])])
    totals_mw = np.clip(np.outer(factors, output_mw), min_mw, max_mw).sum(axis=1)
    moved_mw: Floats = np.clip(np.interp(total_mw, totals_mw, factors) * output_mw, min_mw, max_mw)
    room_mw = (max_mw - moved_mw) * ~runs
    if room_mw.any():
        moved_mw += room_mw * np.clip((total_mw - moved_mw.sum()) / room_mw.sum(), 0, 1)
    return moved_mw


def _shut_down(grid: Grid, rows: list[int], min_mw: Floats, total_mw: float) -> list[int]:
    """Return the units to stop: the dearest first, or else the smallest, and each bus's last one last."""
    units = grid.units
    price = np.zeros(min_mw.size)
    if units.cost_curves is not None:
        full_mw, cost = units.cost_curves[:, -1].T
        price = np.nan_to_num(np.divide(cost, full_mw, price, where=full_mw > 0))
    order = sorted((row for row in rows if min_mw[row] > 0), key=lambda row: (-price[row], units.max_mw[row]))
    # The last unit at a bus holds its voltage.
    last_at_bus = set({units.bus[row]: row for row in order}.values())
    least_mw, most_mw = min_mw[rows].sum(), units.max_mw[rows].sum()
    stopped = []
    for row in sorted(order, key=last_at_bus.__contains__):
        if least_mw > total_mw and most_mw - units.max_mw[row] >= total_mw - _TOLERANCE_MW:
            stopped.append(row)
            least_mw, most_mw = least_mw - min_mw[row], most_mw - units.max_mw[row]
    return stopped
