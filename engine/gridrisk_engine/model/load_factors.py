"""The load curve: by how much each power has grown at each level of the tree."""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, sum_by_index
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.settings import Time

_LEAST_DEMAND_MW = 1e-6


def load_factors(time: Time, grid: Grid, given_mw: Floats, load_rows: Ints, island: Ints) -> Floats:
    """Return each entry's power at each level over its power at the root. Shape (levels + 1, entries).

    `island` is by entry, and `load_rows` are the loads of the last entries. Loads follow their curves, and
    units follow the net demand of their island. The uniform growth multiplies both.
    """
    levels = np.arange(time.levels + 1)
    growth = [time.load_factor(level) for level in levels.tolist()]
    uniform = np.outer(growth, np.ones(given_mw.size))
    curves = grid.load_curves
    if not curves:
        return uniform
    units = slice(given_mw.size - load_rows.size)
    loads = slice(units.stop, None)
    island_count = island.max(initial=0) + 1
    factors = np.ones_like(uniform)
    by_load = curves.factors(levels.astype(float) * time.interval_min)
    factors[:, loads] = grid.controls.alike_within_links(by_load)[:, load_rows]
    now_mw = sum_by_index(island[loads], -given_mw[loads], island_count)
    for factor in factors:
        then_mw = sum_by_index(island[loads], -(factor * given_mw)[loads], island_count)
        has_demand = (now_mw > _LEAST_DEMAND_MW) & (then_mw > _LEAST_DEMAND_MW)
        by_island = np.divide(then_mw, now_mw, out=np.ones(island_count), where=has_demand)
        factor[units] = by_island[island[units]]
    combined: Floats = uniform * factors
    return combined


@kernel
def along_load_curve(load_factor: Floats, power_mw: Floats, since: int, place: int) -> Floats:
    """Return powers or targets once they have followed the load curve from one level to another."""
    before = load_factor[since]
    after = load_factor[place]
    later_mw = np.empty(power_mw.size)
    for entry in range(power_mw.size):
        later_mw[entry] = power_mw[entry] * (after[entry] / before[entry])
    return later_mw


@kernel
def at_next_level(load_factor: Floats, max_mw: Floats, power_mw: Floats, place: int) -> Floats:
    """Return the powers at a level from those at the level before. Outputs are capped at `max_mw`."""
    later_mw = along_load_curve(load_factor, power_mw, place - 1, place)
    for unit in range(max_mw.size):
        later_mw[unit] = min(later_mw[unit], max_mw[unit])
    return later_mw
