"""A grid as an operator sees it: substations, the lines between them, and which ends of those are open."""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.arrays import Bools, Ints
from gridrisk_engine.network.components import components_with_names
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.topology_processor import joined_nodes


class Substations:
    """The substations of a grid with all its nodes, in the order of their first buses.

    Where the source names none, the buses that switches join are one, and any other bus stands alone.
    """

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.of_bus = _groups(grid, grid.buses.substations)
        """By bus, the row of its substation."""
        self._sizes = np.bincount(self.of_bus)
        self.count = self._sizes.size
        busbars_first = np.argsort(grid.marked("bus", grid.buses.auxiliary), kind="stable")
        self._heads = busbars_first[np.unique(self.of_bus[busbars_first], return_index=True)[1]].tolist()

    def names(self) -> list[tuple[str, str]]:
        """Return each substation's unique name and its label. A bus that stands alone keeps its own."""
        grid = self._grid
        names = []
        for head, size in zip(self._heads, self._sizes.tolist(), strict=True):
            bus = Element("bus", head)
            if own := grid.buses.substations and grid.buses.substations[head]:
                names.append((f"substation:{own}", own))
            else:
                names.append(
                    (f"substation:{grid.name(bus)}" if size > 1 else grid.name(bus), grid.label(bus))
                )
        return names

    def voltage_levels(self, substation: int) -> list[Ints]:
        """Return the buses of each voltage level of a substation, the highest voltage first.

        A star point or a boundary point is no voltage level, unless there is nothing else.
        """
        grid = self._grid
        buses = np.flatnonzero(self.of_bus == substation)
        if grid.buses.nominal_kv is not None:
            buses = buses[np.argsort(-grid.buses.nominal_kv[buses], kind="stable")]
        level = _groups(grid, grid.buses.voltage_levels)[buses]
        levels = [buses[level == each] for each in dict.fromkeys(level.tolist())]
        is_auxiliary = grid.marked("bus", grid.buses.auxiliary)
        return [each for each in levels if each.size > 1 or not is_auxiliary[each[0]]] or levels


def open_ends(grid: Grid, is_closed: Bools) -> tuple[Bools, Bools, Bools]:
    """Return whether open switches isolate each branch's from end, its to end, and each unit.

    `is_closed` tells which branches are in service. A terminal is isolated if closed switches lead from it
    to no busbar and to no other equipment.
    """
    branches = grid.branches
    is_switch = grid.marked("branch", branches.switches)
    group = joined_nodes(grid, is_switch & is_closed)
    busbars = np.flatnonzero(~grid.marked("bus", grid.buses.auxiliary))
    ends = branches.from_bus[~is_switch], branches.to_bus[~is_switch]
    equipment = np.concatenate([*ends, grid.units.bus, grid.loads.bus, busbars])
    is_isolated = np.bincount(group[equipment], minlength=group.size)[group] == 1
    return (
        is_isolated[branches.from_bus] & ~is_switch,
        is_isolated[branches.to_bus] & ~is_switch,
        is_isolated[grid.units.bus],
    )


def _groups(grid: Grid, names: Sequence[str]) -> Ints:
    """Number the buses by their names. One without a name goes with the buses that switches join it to."""
    names = names or ("",) * len(grid.buses.ids)
    is_named = np.array(list(map(bool, names)))
    switches = np.array(grid.branches.switches, np.int64)
    one, other = grid.branches.from_bus[switches], grid.branches.to_bus[switches]
    joins = ~(is_named[one] & is_named[other])
    return components_with_names(names, one[joins], other[joins])
