"""What a listed contingency changes in the loads, units and shunts, and the branches that it closes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.contingency_list import Change, Contingency
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.set_points import with_shunt_steps
from gridrisk_engine.network.topology_processor import detailed, electrical_elements


def parts_of(grid: Grid, contingency: Contingency) -> str:
    """Return the names of a contingency's outages, and then its changes."""
    return ", ".join([*map(grid.name, contingency.outages), *(each.text for each in contingency.changes)])


def load_removal(grid: Grid, rows: Sequence[int]) -> Change:
    """Return the change that disconnects these loads."""
    return Change(", ".join(grid.name(Element("load", row)) for row in rows), "load", rows=tuple(rows))


def shunt_removal(grid: Grid, rows: Sequence[int]) -> Change:
    """Return the change that disconnects these switched shunts."""
    assert grid.ac
    names = (f"shunt:{grid.ac.switched_shunts[row].id}" for row in rows)
    return Change(", ".join(names), "shunt", rows=tuple(rows))


def with_changes(grid: Grid, changes: Sequence[Change]) -> Grid:
    """Return the grid after these changes, in their order. Nothing makes up for them yet."""
    apply = {"load": _with_load, "gen": _with_generation, "shunt": _with_shunt, "close": _with_closed}
    for change in changes:
        grid = replace(apply[change.kind](grid, change), measured_flows=None)
    return grid


def loads_at(grid: Grid, buses: Sequence[int]) -> Ints:
    """Return the loads at these nodes, without the ends of DC and boundary lines and the MW of shunts."""
    shunts = {shunt.id for shunt in grid.ac.switched_shunts} if grid.ac else set()
    is_there = np.isin(detailed(grid).loads.bus, buses)
    rows = np.flatnonzero(is_there & ~grid.marked("load", grid.loads.exchanges))
    return rows[[grid.loads.ids[row] not in shunts for row in rows]]


def generators_at(grid: Grid, buses: Sequence[int]) -> Bools:
    """Return a mask of the generators that are in service at these nodes."""
    is_there = np.isin(detailed(grid).units.bus, buses)
    return is_there & grid.live_units & ~grid.marked("gen", grid.units.compensators)


def _shared(before_mw: Floats, change: Change) -> Floats:
    """Return some powers after a change of their total, which they share in proportion to their sizes."""
    size_mw: Floats = np.abs(before_mw) if before_mw.any() else np.ones(before_mw.size)
    return change.factor * before_mw + change.added * size_mw / float(size_mw.sum())


def _with_load(grid: Grid, change: Change) -> Grid:
    """Loads keep their power factors. The part that is moved becomes a load of its own at the other bus."""
    rows = np.array(change.rows) if change.rows else loads_at(grid, change.buses)
    before_mw = grid.loads.demand_mw[rows]
    after_mw = _shared(before_mw, change)
    # A cut that is larger than the load leaves none, and makes no infeed of it.
    after_mw = np.where(before_mw >= 0, np.maximum(after_mw, 0.0), after_mw)
    growth = np.divide(after_mw, before_mw, out=np.full(rows.size, change.factor), where=before_mw != 0)
    if change.moved_to >= 0:
        count = len(grid.loads.ids)
        grid = _with_copies(grid, rows, change.moved_to)
        rows = np.append(rows, count + np.arange(rows.size))
        after_mw, growth = np.append(after_mw, before_mw - after_mw), np.append(growth, 1 - growth)
    demand_mw = grid.loads.demand_mw.copy()
    demand_mw[rows] = after_mw
    factor = np.ones(demand_mw.size)
    factor[rows] = growth
    ac = grid.ac and replace(grid.ac, demand_mvar=grid.ac.demand_mvar * factor)
    return replace(grid, loads=replace(grid.loads, demand_mw=demand_mw), ac=ac)


def _with_copies(grid: Grid, rows: Ints, node: int) -> Grid:
    """Return the grid with a copy of each of these loads at a node."""
    bus = int(grid.nodes.bus_of_node[node]) if grid.nodes else node
    nodes = grid.nodes and replace(grid.nodes, detailed=_with_copies(grid.nodes.detailed, rows, node))
    loads, ac, curves = grid.loads, grid.ac, grid.load_curves
    source = np.append(np.arange(len(loads.ids)), rows)

    def copied(values: Floats | None) -> Floats | None:
        return None if values is None else values[source]

    loads = replace(
        loads,
        ids=(*loads.ids, *(f"{loads.ids[row]} at {detailed(grid).buses.ids[node]}" for row in rows)),
        bus=np.append(loads.bus, np.full(rows.size, bus)),
        demand_mw=loads.demand_mw[source],
        names=loads.names and tuple(loads.names[row] for row in source),
        last_live_mw=copied(loads.last_live_mw),
    )
    if ac:
        ac = replace(ac, current_share=copied(ac.current_share), impedance_share=copied(ac.impedance_share))
        ac = replace(ac, demand_mvar=ac.demand_mvar[source])
    parameters = {key: each[source] if key[0] == "load" else each for key, each in grid.parameters.items()}
    curves = curves and replace(curves, curve_of_load=curves.curve_of_load[source])
    return replace(grid, loads=loads, ac=ac, parameters=parameters, load_curves=curves, nodes=nodes)


def _with_generation(grid: Grid, change: Change) -> Grid:
    """A unit that is turned down cannot rise again, as after a runback."""
    units = grid.units
    is_changed = generators_at(grid, change.buses)
    before_mw = units.output_mw[is_changed]
    after_mw = _shared(before_mw, change)
    output_mw = units.output_mw.copy()
    output_mw[is_changed] = np.where(before_mw >= 0, np.maximum(after_mw, 0.0), after_mw)
    max_mw = np.where(output_mw < units.output_mw, output_mw, units.max_mw)
    units = replace(units, output_mw=output_mw, max_mw=max_mw, min_mw=np.minimum(units.min_mw, max_mw))
    return replace(grid, units=units)


def _with_shunt(grid: Grid, change: Change) -> Grid:
    if grid.ac is None:
        return grid
    if not change.rows:
        nodes = list(change.buses)
        before_mvar = (detailed(grid).ac or grid.ac).shunt_mva.imag[nodes]
        bus = grid.nodes.bus_of_node[nodes] if grid.nodes else np.array(nodes)
        added_mvar = (_shared(before_mvar, change) - before_mvar)[bus >= 0]
        shunt_mva = grid.ac.shunt_mva + 1j * np.bincount(bus[bus >= 0], added_mvar, len(grid.buses.ids))
        by_node = grid.nodes and replace(grid.nodes, detailed=_with_shunt(grid.nodes.detailed, change))
        return replace(grid, ac=replace(grid.ac, shunt_mva=shunt_mva), nodes=by_node)
    removed = {grid.ac.switched_shunts[row].id: False for row in change.rows}
    # A shunt's MW are also a load of the same ID.
    lost_mw = grid.loads.demand_mw * np.isin(grid.loads.ids, list(removed))
    in_demand_mw = grid.ac.shunt_in_demand_mw - np.bincount(grid.loads.bus, lost_mw, len(grid.buses.ids))
    loads = replace(grid.loads, demand_mw=grid.loads.demand_mw - lost_mw)
    grid = replace(grid, loads=loads, ac=replace(grid.ac, shunt_in_demand_mw=in_demand_mw))
    return with_shunt_steps(grid, {}, removed)


def branches_closed(grid: Grid, change: Change) -> tuple[int, ...]:
    """Return the grid's own rows of the branches that a change closes."""
    rows = change.rows if change.kind == "close" else ()
    return tuple(each.row for each in electrical_elements(grid, (Element("branch", row) for row in rows)))


def _with_closed(grid: Grid, change: Change) -> Grid:
    in_service = grid.branches.in_service | grid.marked("branch", branches_closed(grid, change))
    return replace(grid, branches=replace(grid.branches, in_service=in_service))
