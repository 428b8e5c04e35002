"""From nodes and switches to electrical buses, as the topology processor of an EMS does it.

A file's grid has a bus for each node of a switchyard and a branch for each switch. The nodes that closed
switches join are one electrical bus, and the engine works on those. A switch is *retained*, as a branch
between two electrical buses, only where its own flow or status matters. `Grid.nodes` leads back.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.arrays import Bools, Floats, Ints, sum_by_index
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.components import components
from gridrisk_engine.network.contingency_list import Contingency
from gridrisk_engine.network.controls import BusSplit, Controls
from gridrisk_engine.network.elements import (
    AcData,
    Branches,
    Buses,
    Element,
    Grid,
    MeasuredFlows,
    NodeMap,
    SourceReport,
)
from gridrisk_engine.network.names import Names

_Value = TypeVar("_Value")


class ProcessedGrid(NamedTuple):
    """A grid, and some initial outages as its own elements."""

    grid: Grid
    outages: tuple[Element, ...]


def process_topology(
    grid: Grid, outages: Sequence[Element] = (), operated: Iterable[str] = ()
) -> ProcessedGrid:
    """Return the grid of electrical buses, with the outages in its rows. One without switches stays as it is.

    `operated` names the branches that a user's plan operates. Whoever reads that plan reports a wrong name.
    """
    if grid.nodes or not grid.branches.switches:
        return ProcessedGrid(grid, tuple(outages))
    listed = _up_to_the_breakers(grid)
    failing = [*outages, *replace(grid, contingencies=listed).listed_outages]
    changes = [change for each in grid.contingencies for change in each.changes]
    closed = [row for change in changes if change.kind == "close" for row in change.rows]
    is_kept = _kept_branches(grid, failing, [*_branches_named(grid, operated), *closed])
    fed = [change.moved_to for change in changes if change.moved_to >= 0]
    nodes = _node_map(grid, is_kept, [*(row for kind, row in failing if kind == "bus"), *fed])
    reduction = _Reduction(nodes)
    listed = tuple(replace(each, outages=reduction.elements(each.outages)) for each in listed)
    return ProcessedGrid(replace(reduction.grid(), contingencies=listed), reduction.elements(outages))


def detailed(grid: Grid) -> Grid:
    """Return the grid with all its nodes and switches."""
    return grid.nodes.detailed if grid.nodes else grid


def electrical_elements(grid: Grid, elements: Iterable[Element]) -> tuple[Element, ...]:
    """Return elements of `detailed(grid)` as those of `grid`, less the nodes and switches that it lacks."""
    return _Reduction(grid.nodes).elements(elements) if grid.nodes else tuple(elements)


def by_detailed_branch(grid: Grid, values: NDArray[Any], of_others: Any = 0) -> NDArray[Any]:
    """Return values by branch of `detailed(grid)`. The switches that are not retained get `of_others`."""
    if not grid.nodes:
        return values
    spread = np.full(len(grid.nodes.detailed.branches.ids), of_others, values.dtype)
    spread[grid.nodes.branch_rows] = values
    return spread


def with_controls_at_buses(ac: AcData, nodes: NodeMap) -> AcData:
    """Return AC data whose shunts and regulated buses are at the electrical buses of their nodes."""
    by_node = nodes.detailed.ac
    assert by_node is not None
    # The last entry keeps -1, which stands for no bus.
    bus = np.append(nodes.bus_of_node, -1)
    shunts = tuple(
        replace(shunt, bus=int(bus[at_node.bus]), regulated_bus=int(bus[at_node.regulated_bus]))
        for shunt, at_node in zip(ac.switched_shunts, by_node.switched_shunts, strict=True)
    )
    if by_node.regulated_bus is None:
        return replace(ac, switched_shunts=shunts)
    regulated = bus[by_node.regulated_bus]
    is_local = regulated == bus[nodes.detailed.units.bus]
    return replace(ac, switched_shunts=shunts, regulated_bus=np.where(is_local, -1, regulated))


def joined_nodes(grid: Grid, is_joining: Bools) -> Ints:
    """Return by bus a number that is the same for all the buses that these branches join."""
    branches = grid.branches
    return components(len(grid.buses.ids), branches.from_bus[is_joining], branches.to_bus[is_joining])


def _up_to_the_breakers(grid: Grid) -> tuple[Contingency, ...]:
    """Return the listed contingencies, where a busbar takes with it those that no breaker parts from it."""
    if not any(kind == "bus" for each in grid.contingencies for kind, _ in each.outages):
        return grid.contingencies
    cannot_break = grid.marked("branch", grid.branches.switches) & ~grid.marked(
        "branch", grid.branches.breakers
    )
    zone = joined_nodes(grid, grid.live_branches & cannot_break)
    busbars: dict[int, list[Element]] = {}
    for row in np.flatnonzero(~grid.marked("bus", grid.buses.auxiliary)).tolist():
        busbars.setdefault(zone[row], []).append(Element("bus", row))

    def widened(outages: tuple[Element, ...]) -> tuple[Element, ...]:
        return (
            *outages,
            *(bus for kind, row in outages if kind == "bus" for bus in busbars.get(zone[row], ())),
        )

    return tuple(replace(each, outages=widened(each.outages)) for each in grid.contingencies)


def _branches_named(grid: Grid, names: Iterable[str]) -> list[int]:
    rows = []
    if names := list(names):
        known = Names(grid)
        for name in names:
            with suppress(InputError):
                rows.append(known.find(name, "branch").row)
    return rows


def _kept_branches(grid: Grid, failing: Sequence[Element], operated: Sequence[int]) -> Bools:
    """Return a mask of the lines, the transformers and the retained switches."""
    branches = grid.branches
    is_kept = ~grid.marked("branch", branches.switches) | (branches.reactance != 0)
    is_kept |= np.isfinite(branches.rating_mw) | (grid.parameter("branch", "rate_per_year", 0.0) > 0)
    listed = [element for split in grid.controls.bus_splits for element in split.moved]
    listed += [element for scheme in grid.schemes for element in scheme.elements]
    listed += [Element("branch", row) for interface in grid.interfaces for row in interface.branches]
    is_kept[[*operated, *(row for kind, row in (*failing, *listed) if kind == "branch")]] = True
    # A fault takes out the busbar alone, and not all that is coupled to it.
    is_faulted = grid.marked("bus", tuple(row for kind, row in failing if kind == "bus"))
    is_kept |= is_faulted[branches.from_bus] | is_faulted[branches.to_bus]

    # An open switch that a plan may close is worth keeping only if it would join two buses with equipment.
    group = joined_nodes(grid, grid.live_branches & ~is_kept)
    has_equipment = np.isin(group, group[_terminal_nodes(grid, is_kept)])
    may_close = grid.marked("branch", grid.controls.closable) & ~branches.in_service
    may_close &= has_equipment[branches.from_bus] & has_equipment[branches.to_bus]
    kept: Bools = is_kept | (may_close & (group[branches.from_bus] != group[branches.to_bus]))
    return kept


def _terminal_nodes(grid: Grid, is_kept: Bools) -> Ints:
    branches = grid.branches
    nodes = [branches.from_bus[is_kept], branches.to_bus[is_kept], grid.units.bus, grid.loads.bus]
    if grid.ac:
        nodes.append(np.array([shunt.bus for shunt in grid.ac.switched_shunts], np.int64))
    return np.concatenate(nodes)


def _node_map(grid: Grid, is_kept: Bools, wanted: Sequence[int]) -> NodeMap:
    """Number the electrical buses in the order of their first nodes. Those `wanted` need no equipment."""
    group = joined_nodes(grid, grid.live_branches & ~is_kept)
    needed = [_terminal_nodes(grid, is_kept), np.array(wanted, np.int64)]
    if grid.ac and grid.ac.regulated_bus is not None:
        needed.append(grid.ac.regulated_bus[grid.ac.regulated_bus >= 0])
    is_used = np.isin(group, group[np.concatenate(needed)])
    bus_of_node = np.full(group.size, -1)
    bus_of_node[is_used] = np.unique(group[is_used], return_inverse=True)[1]
    return NodeMap(grid, bus_of_node, np.flatnonzero(is_kept))


class _Reduction:
    """The tables of a detailed grid, in the rows of the electrical one."""

    def __init__(self, nodes: NodeMap) -> None:
        self._nodes = nodes
        self._detailed = detailed = nodes.detailed
        self._bus = nodes.bus_of_node
        self._branches = nodes.branch_rows
        self._branch = np.full(len(detailed.branches.ids), -1)
        self._branch[self._branches] = np.arange(self._branches.size)
        self._is_auxiliary = detailed.marked("bus", detailed.buses.auxiliary)
        self._used = np.flatnonzero(self._bus >= 0)
        busbars_first = self._used[np.argsort(self._is_auxiliary[self._used], kind="stable")]
        self._heads = busbars_first[np.unique(self._bus[busbars_first], return_index=True)[1]]
        """By electrical bus, the node that gives it its name: its first busbar, if it has one."""

    def elements(self, elements: Iterable[Element]) -> tuple[Element, ...]:
        """Return those of these elements that the electrical grid has, each once."""
        return tuple(dict.fromkeys(filter(None, map(self._element, elements))))

    def grid(self) -> Grid:
        """Return the electrical grid."""
        old = self._detailed
        busbars = self._used[~self._is_auxiliary[self._used]].tolist()
        aliases = {old.buses.ids[node]: Element("bus", node) for node in busbars} | dict(old.aliases)
        rows_of = {"bus": self._heads, "branch": self._branches}
        grid = replace(
            old,
            buses=self._bus_table(),
            loads=replace(old.loads, bus=self._bus[old.loads.bus]),
            units=replace(old.units, bus=self._bus[old.units.bus]),
            branches=self._branch_table(),
            parameters={
                (kind, name): values[rows_of.get(kind, slice(None))]
                for (kind, name), values in old.parameters.items()
            },
            groups={name: self.elements(members) for name, members in old.groups.items()},
            aliases={name: new for name, each in aliases.items() if (new := self._element(each))},
            ac=old.ac and self._ac_data(old.ac),
            controls=self._controls(),
            common_mode_outages=tuple(
                replace(each, elements=self.elements(each.elements)) for each in old.common_mode_outages
            ),
            measured_flows=old.measured_flows and self._flows(self._with_bay_flows(old.measured_flows)),
            measured_magnitudes=old.measured_magnitudes
            and old.measured_magnitudes.reduced(self._bus, self._heads.size, self._branches, old.ac),
            tap_changers=tuple(
                replace(each, branch=int(self._branch[each.branch])) for each in old.tap_changers
            ),
            accepted_violations=tuple(
                replace(each, element=element)
                for each in old.accepted_violations
                if (element := self._element(each.element))
            ),
            held_branches=self._rows(old.held_branches),
            table_limits=old.table_limits and old.table_limits.in_rows(self._branch),
            interfaces=tuple(replace(each, branches=self._rows(each.branches)) for each in old.interfaces),
            schemes=tuple(
                scheme.in_rows({each: self.elements([each])[0] for each in scheme.elements})
                for scheme in old.schemes
            ),
            nodes=self._nodes,
        )
        return replace(grid, source=old.source and self._source(old.source, grid))

    def _element(self, element: Element) -> Element | None:
        if element.kind not in ("bus", "branch"):
            return element
        row = int((self._bus if element.kind == "bus" else self._branch)[element.row])
        return Element(element.kind, row) if row >= 0 else None

    def _rows(self, branches: Sequence[int]) -> tuple[int, ...]:
        rows = self._branch[np.array(branches, np.int64)]
        return tuple(rows[rows >= 0].tolist())

    def _by_bus(self, combine: np.ufunc, by_node: NDArray[Any], start: float) -> NDArray[Any]:
        values = np.full(self._heads.size, start, by_node.dtype)
        combine.at(values, self._bus[self._used], by_node[self._used])
        return values

    def _bus_table(self) -> Buses:
        buses = self._detailed.buses
        heads = self._heads
        numbered = (
            self._bus[np.array(buses.numbered_bus, np.int64)[heads]] if buses.numbered_bus else heads[:0]
        )
        return replace(
            buses,
            ids=_picked(buses.ids, heads),
            in_service=buses.in_service[heads] & ~self._is_switched_out(),
            areas=_picked(buses.areas, heads),
            names=_picked(buses.names, heads),
            position=None if buses.position is None else buses.position[heads],
            auxiliary=tuple(np.flatnonzero(self._is_auxiliary[heads]).tolist()),
            numbered_bus=tuple(np.where(numbered < 0, np.arange(numbered.size), numbered).tolist()),
            nominal_kv=None if buses.nominal_kv is None else buses.nominal_kv[heads],
            substations=_picked(buses.substations, heads),
            voltage_levels=_picked(buses.voltage_levels, heads),
        )

    def _is_switched_out(self) -> Bools:
        """Return by bus whether it is only a unit's or a load's own side of an open switch."""
        old = self._detailed
        ends = np.concatenate([old.branches.from_bus[self._branches], old.branches.to_bus[self._branches]])
        is_alone: Bools = np.bincount(self._bus[ends], minlength=self._heads.size) == 0
        has_unit = np.isin(np.arange(is_alone.size), self._bus[old.units.bus[old.live_units]])
        has_load = np.isin(np.arange(is_alone.size), self._bus[old.loads.bus[old.live_demand_mw > 0]])
        return is_alone & self._is_auxiliary[self._heads] & ~(has_unit & has_load)

    def _branch_table(self) -> Branches:
        branches = self._detailed.branches
        rows = self._branches
        limits = branches.end_limits
        return Branches(
            ids=_picked(branches.ids, rows),
            in_service=branches.in_service[rows],
            from_bus=self._bus[branches.from_bus[rows]],
            to_bus=self._bus[branches.to_bus[rows]],
            reactance=branches.reactance[rows],
            shift_rad=branches.shift_rad[rows],
            rating_mw=branches.rating_mw[rows],
            other_ratings_mw={name: values[rows] for name, values in branches.other_ratings_mw.items()},
            names=_picked(branches.names, rows),
            transformers=self._rows(branches.transformers),
            switches=self._rows(branches.switches),
            current_limited=self._rows(branches.current_limited),
            circuits=_picked(branches.circuits, rows),
            limited_at_from_end=self._rows(branches.limited_at_from_end),
            breakers=self._rows(branches.breakers),
            fixed_connections=self._rows(branches.fixed_connections),
            end_limits=limits and replace(limits, branches=self._branch[limits.branches]),
            open_at_from_end=self._rows(branches.open_at_from_end),
            open_at_to_end=self._rows(branches.open_at_to_end),
            timed_limits=branches.timed_limits and branches.timed_limits.in_rows(self._branch),
        )

    def _ac_data(self, ac: AcData) -> AcData:
        rows = self._branches
        return replace(
            with_controls_at_buses(ac, self._nodes),
            shunt_mva=self._by_bus(np.add, ac.shunt_mva, 0),
            shunt_in_demand_mw=self._by_bus(np.add, ac.shunt_in_demand_mw, 0),
            min_pu=self._by_bus(np.fmax, ac.min_pu, np.nan),
            max_pu=self._by_bus(np.fmin, ac.max_pu, np.nan),
            start_pu=ac.start_pu[self._heads],
            impedance_pu=ac.impedance_pu[rows],
            tap=ac.tap[rows],
            from_shunt_pu=ac.from_shunt_pu[rows],
            to_shunt_pu=ac.to_shunt_pu[rows],
        )

    def _controls(self) -> Controls:
        controls = self._detailed.controls
        return replace(
            controls,
            phase_shifters=tuple(
                replace(each, branch=int(self._branch[each.branch])) for each in controls.phase_shifters
            ),
            bus_splits=tuple(
                BusSplit(int(self._bus[each.bus]), self.elements(each.moved))
                for each in controls.bus_splits
                if self._bus[each.bus] >= 0
            ),
            closable=self._rows(controls.closable),
            forbidden=self.elements(controls.forbidden),
        )

    def _flows(self, flows: MeasuredFlows) -> MeasuredFlows:
        flow_mw: Floats = flows.flow_mw[self._branches]
        return MeasuredFlows(flow_mw, flows.flow_mvar[self._branches], self._rows(flows.outdated))

    def _with_bay_flows(self, flows: MeasuredFlows) -> MeasuredFlows:
        """Give a branch without a measurement the sum of those on the switches that feed its from end."""
        old = self._detailed
        branches = old.branches
        is_kept = self._branch >= 0
        is_joining = old.live_branches & ~is_kept
        is_metered = is_joining & ~np.isnan(flows.flow_mw)
        if not is_metered.any():
            return flows
        bay = joined_nodes(old, is_joining & ~is_metered)
        from_bay, to_bay = bay[branches.from_bus], bay[branches.to_bus]
        shunts = np.flatnonzero(old.ac.shunt_mva) if old.ac else self._used[:0]
        terminals = np.bincount(bay[np.append(_terminal_nodes(old, is_kept), shunts)], minlength=bay.size)
        is_bounded = np.isin(from_bay, [from_bay[is_metered], to_bay[is_metered]])
        is_known = is_kept & np.isnan(flows.flow_mw) & is_bounded & (terminals[from_bay] == 1)

        def completed(flow: Floats) -> Floats:
            entering = sum_by_index(to_bay[is_metered], flow[is_metered], bay.size)
            entering -= sum_by_index(from_bay[is_metered], flow[is_metered], bay.size)
            return np.where(is_known, entering[from_bay], flow)

        outdated = tuple(row for row in flows.outdated if not is_known[row])
        return MeasuredFlows(completed(flows.flow_mw), completed(flows.flow_mvar), outdated)

    def _source(self, source: SourceReport, grid: Grid) -> SourceReport:
        if source.solved_flows is None or source.state_checksum != self._detailed.state_checksum():
            return replace(source, solved_flows=None)
        return replace(
            source, solved_flows=self._flows(source.solved_flows), state_checksum=grid.state_checksum()
        )


def _picked(values: tuple[_Value, ...], rows: Ints) -> tuple[_Value, ...]:
    """Return these rows of a column, which is empty where the source lacks it."""
    return tuple(map(values.__getitem__, rows.tolist())) if values else ()
