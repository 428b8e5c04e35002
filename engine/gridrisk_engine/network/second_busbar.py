"""The grid that a bus split leaves. Its rows stay where they were, and the second busbar is its last bus."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Bools
from gridrisk_engine.network.elements import Buses, Element, Grid, NodeMap
from gridrisk_engine.network.topology_processor import with_controls_at_buses


def with_elements_moved(grid: Grid, bus: int, moved: Sequence[Element]) -> Grid:
    """Return the grid with these branches, units and loads on a second busbar. Shunts stay on the first."""
    branches, units, loads = (
        grid.marked(kind, tuple(row for own, row in moved if own == kind))
        for kind in ("branch", "gen", "load")
    )
    split = _split(grid, bus, branches, branches, units, loads)
    if split.ac is None or split.ac.regulated_bus is None:
        return split
    # A unit that held this bus from on it goes on holding the busbar that it is on.
    regulated = np.where(units & (split.ac.regulated_bus == bus), -1, split.ac.regulated_bus)
    return replace(split, ac=replace(split.ac, regulated_bus=regulated))


def with_nodes_moved(grid: Grid, bus: int, moved: Sequence[int]) -> Grid:
    """Return the electrical grid with these nodes of its detailed grid, and all on them, as a second bus."""
    assert grid.nodes
    detailed = grid.nodes.detailed
    second = len(grid.buses.ids)
    is_moved = np.zeros(grid.nodes.bus_of_node.size, bool)
    is_moved[list(moved)] = True
    # A bay that an earlier action has opened stays apart.
    is_moved &= np.isin(grid.nodes.bus_of_node, (bus, -1))
    from_node, to_node = (
        end[grid.nodes.branch_rows] for end in (detailed.branches.from_bus, detailed.branches.to_bus)
    )
    at_nodes = from_node, to_node, detailed.units.bus, detailed.loads.bus
    split = _split(grid, bus, *(is_moved[node] for node in at_nodes))
    nodes = replace(grid.nodes, bus_of_node=np.where(is_moved, second, grid.nodes.bus_of_node))
    split = replace(split, buses=_named_after_busbars(split.buses, nodes, (bus, second)))
    if split.ac is None or detailed.ac is None:
        return replace(split, nodes=nodes)
    for by_bus, by_node in (
        (split.ac.shunt_mva, detailed.ac.shunt_mva),
        (split.ac.shunt_in_demand_mw, detailed.ac.shunt_in_demand_mw),
    ):
        by_bus[second] = by_node[is_moved].sum()
        by_bus[bus] -= by_bus[second]
    return replace(split, ac=with_controls_at_buses(split.ac, nodes), nodes=nodes)


def with_bay_opened(grid: Grid, bay: Sequence[int]) -> Grid:
    """Return the electrical grid with a line's end, at these nodes, as a bus that the line alone feeds."""
    assert grid.nodes
    opened = with_nodes_moved(grid, int(grid.nodes.bus_of_node[bay[0]]), bay)
    auxiliary = (*opened.buses.auxiliary, len(grid.buses.ids))
    return replace(opened, buses=replace(opened.buses, auxiliary=auxiliary))


def _named_after_busbars(buses: Buses, nodes: NodeMap, rows: Sequence[int]) -> Buses:
    """Give each of these buses the name of its first busbar, or else node, as topology processing would."""
    detailed = nodes.detailed.buses
    ids, names = list(buses.ids), list(buses.names)
    for row in rows:
        if own := np.flatnonzero(nodes.bus_of_node == row).tolist():
            head = next((node for node in own if node not in detailed.auxiliary), own[0])
            ids[row] = detailed.ids[head]
            if names:
                names[row] = detailed.names[head]
    return replace(buses, ids=tuple(ids), names=tuple(names))


def _split(grid: Grid, bus: int, from_end: Bools, to_end: Bools, units: Bools, loads: Bools) -> Grid:
    """Return the grid with one more bus like this one, to which the terminals in these masks go from it."""
    buses = grid.buses
    second = len(buses.ids)
    rows = np.append(np.arange(second), bus)

    def extended(texts: tuple[str, ...]) -> tuple[str, ...]:
        return (*texts, texts[bus]) if texts else ()

    buses = replace(
        buses,
        ids=(*buses.ids, f"{buses.ids[bus]}, second busbar"),
        in_service=buses.in_service[rows],
        areas=extended(buses.areas),
        names=(*buses.names, f"{buses.names[bus] or buses.ids[bus]}, second busbar") if buses.names else (),
        position=None if buses.position is None else buses.position[rows],
        nominal_kv=None if buses.nominal_kv is None else buses.nominal_kv[rows],
        substations=extended(buses.substations),
        voltage_levels=extended(buses.voltage_levels),
    )
    ac = grid.ac and replace(
        grid.ac,
        shunt_mva=np.append(grid.ac.shunt_mva, 0),
        shunt_in_demand_mw=np.append(grid.ac.shunt_in_demand_mw, 0),
        min_pu=grid.ac.min_pu[rows],
        max_pu=grid.ac.max_pu[rows],
        start_pu=grid.ac.start_pu[rows],
    )
    from_bus, to_bus, unit_bus, load_bus = (
        np.where(is_moved & (at == bus), second, at)
        for is_moved, at in (
            (from_end, grid.branches.from_bus),
            (to_end, grid.branches.to_bus),
            (units, grid.units.bus),
            (loads, grid.loads.bus),
        )
    )
    accepted = [each for each in grid.accepted_violations if each.element == Element("bus", bus)]
    return replace(
        grid,
        buses=buses,
        branches=replace(grid.branches, from_bus=from_bus, to_bus=to_bus),
        units=replace(grid.units, bus=unit_bus),
        loads=replace(grid.loads, bus=load_bus),
        ac=ac,
        accepted_violations=(
            *grid.accepted_violations,
            *(replace(each, element=Element("bus", second)) for each in accepted),
        ),
    )
