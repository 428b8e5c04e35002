"""Which powers an outage affects, and whether they have been measured since.

Until they have, the outage is an initial outage: the given state is the one from before it, and the engine
simulates its effect.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from gridrisk_daemon.state.columns import Column
from gridrisk_engine.arrays import Bools, Ints
from gridrisk_engine.network.components import components
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind

# Many feeds leave out what is dead. Then units with this share of the remaining output vouch for the rest.
_OUTPUT_SHARE = 0.9


class Incident(NamedTuple):
    """The outages of one moment, and the rows of the units and loads that they took from the grid."""

    time_s: float
    elements: list[Element]
    stopped_units: Ints
    """The units that went out themselves, or with their bus."""
    units: Ints
    """Those, and the units of any island that was cut off."""
    loads: Ints

    def is_measured(self, output: Column[np.float64], demand: Column[np.float64], is_running: Bools) -> bool:
        """Return whether all that it cut off, or nearly all the remaining output, has been measured since."""
        if not self.units.size and not self.loads.size:
            return True
        is_new_output = output.time_s >= self.time_s
        are_units_measured = (is_new_output | (output.values == 0))[self.units].all()
        are_loads_measured = ((demand.time_s >= self.time_s) | (demand.values == 0))[self.loads].all()
        if are_units_measured and are_loads_measured:
            return True
        remaining_mw = np.abs(output.values) * is_running
        remaining_mw[self.units] = 0.0
        return bool(remaining_mw[is_new_output].sum() > _OUTPUT_SHARE * remaining_mw.sum())


def incidents(
    grid: Grid, in_service: Mapping[Kind, Bools], outages: Mapping[Element, float]
) -> list[Incident]:
    """Return the incidents of these outages, each of which is given with its Unix time.

    They are undone one by one from the present status, the newest first. What each then joins to a larger
    island is what it cut off.
    """
    by_time: dict[float, list[Element]] = defaultdict(list)
    for element, time_s in outages.items():
        by_time[time_s].append(element)
    from_bus = grid.branches.from_bus
    to_bus = grid.branches.to_bus
    links = grid.controls.dc_links
    status = {kind: values.copy() for kind, values in in_service.items()}

    def live_branches() -> Bools:
        return status["branch"] & status["bus"][from_bus] & status["bus"][to_bus]

    def live_units() -> Bools:
        return status["gen"] & status["bus"][grid.units.bus]

    is_live = live_branches()
    island = components(status["bus"].size, from_bus[is_live], to_bus[is_live])
    found = []
    for time_s, elements in sorted(by_time.items(), reverse=True):
        is_bus_out = ~status["bus"]
        is_unit_out = ~live_units()
        for kind, row in elements:
            status[kind][row] = True
        is_cut_off = is_bus_out & status["bus"]
        joins = live_branches() & (island[from_bus] != island[to_bus])
        if joins.any():
            merged = components(island.max() + 1, island[from_bus[joins]], island[to_bus[joins]])
            is_cut_off |= ~_is_largest_part(np.bincount(island), merged)[island]
            island = merged[island]
        stopped = np.flatnonzero(is_unit_out & live_units())
        units = np.flatnonzero((is_unit_out | is_cut_off[grid.units.bus]) & live_units())
        is_taken = is_cut_off[grid.loads.bus]
        is_taken[[end for kind, row in elements if kind == "dc" for end in links[row].loads]] = True
        found.append(Incident(time_s, elements, stopped, units, np.flatnonzero(is_taken)))
    return found


def _is_largest_part(size: Ints, whole: Ints) -> Bools:
    """Return for each part, which has a `size` and belongs to a `whole`, whether it is the largest there."""
    largest_first = np.argsort(-size, kind="stable")
    first_of_each = np.unique(whole[largest_first], return_index=True)[1]
    return np.isin(np.arange(size.size), largest_first[first_of_each])
