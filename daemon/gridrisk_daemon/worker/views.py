"""The network and its operating points, as the console draws them. Elements are named by their rows.

The diagram's `buses` are substations, or buses that stand alone. Its `branches` leave out the switchgear.
This runs in a worker of low priority, because a large network takes seconds to lay out.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from gridrisk_adapters.events.questions import Replay
from gridrisk_engine.arrays import Bools, Floats, Ints, sum_by_index
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.takeover import Takeover
from gridrisk_engine.explain.frames import Frame, frames
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.layout import layout
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.substations import Substations, open_ends
from gridrisk_engine.network.topology_processor import by_detailed_branch, detailed, joined_nodes

# Positions are whole numbers from 0 to this, which keeps the JSON short.
_CANVAS = 100_000
# A bus counts as shedding load only if it lacks more than the solver's rounding.
_LEAST_SHED_MW = 100 * EPS


class _Rows(NamedTuple):
    """The rows of a grid with all its nodes that the console lists."""

    substations: Substations
    branches: Ints
    """The lines and transformers, and the switches that have a rating or join two substations."""
    busbars: Ints

    @classmethod
    def of(cls, grid: Grid) -> "_Rows":
        substations = Substations(grid)
        branches = grid.branches
        is_drawn = ~grid.marked("branch", branches.switches) | np.isfinite(branches.rating_mw)
        is_drawn |= substations.of_bus[branches.from_bus] != substations.of_bus[branches.to_bus]
        is_busbar = ~grid.marked("bus", grid.buses.auxiliary)
        return cls(substations, np.flatnonzero(is_drawn), np.flatnonzero(is_busbar))


def diagram(grid: Grid) -> dict[str, Any]:
    """Return the substations with their positions, and every other element with its substations, as columns.

    Disconnectors are left to the single-line diagrams: a large grid has tens of thousands.
    """
    substations, drawn, busbars = _Rows.of(grid)

    def listed(kind: Kind, rows: Iterable[int], buses: dict[str, Ints]) -> dict[str, list[Any]]:
        elements = [Element(kind, int(row)) for row in rows]
        places = {key: substations.of_bus[bus[[row for _, row in elements]]] for key, bus in buses.items()}
        return {
            "element": list(map(grid.name, elements)),
            "label": list(map(grid.label, elements)),
            **{key: rows.tolist() for key, rows in places.items()},
        }

    def numbered(*ends: Ints) -> dict[str, list[str]]:
        """Return the ID and the name of each element's buses, by which it can be searched for."""
        buses = grid.buses
        is_node = grid.marked("bus", buses.auxiliary)
        words = [
            "" if is_node[bus] else f"{name} {buses.names[bus] if buses.names else ''}"
            for bus, name in enumerate(buses.ids)
        ]
        return {"at": [" ".join(words[bus] for bus in each) for each in zip(*ends, strict=True)]}

    branches = grid.branches
    links = grid.controls.dc_links
    place = layout(grid, substations)
    place -= place.min(axis=0)
    x, y = (place * _CANVAS / (place.max() or 1)).round().astype(int).T.tolist()
    names, labels = zip(*substations.names(), strict=True)
    converters = np.array([(link.from_load, link.to_load) for link in links], np.int64).reshape(-1, 2)
    from_bus, to_bus = grid.loads.bus[converters].T
    return {
        "buses": {"element": names, "label": labels, "x": x, "y": y},
        "busbars": listed("bus", busbars, {"bus": np.arange(len(grid.buses.ids))}),
        "breakers": listed("branch", branches.breakers, {"bus": branches.from_bus})
        | {"row": branches.breakers},
        "units": listed("gen", range(len(grid.units.ids)), {"bus": grid.units.bus})
        | numbered(grid.units.bus),
        "loads": listed("load", range(len(grid.loads.ids)), {"bus": grid.loads.bus})
        | numbered(grid.loads.bus),
        "branches": listed("branch", drawn, {"from": branches.from_bus, "to": branches.to_bus})
        | numbered(branches.from_bus[drawn], branches.to_bus[drawn]),
        "links": listed("dc", range(len(links)), {"from": from_bus, "to": to_bus}),
    }


def cascade_frames(
    simulator: CascadeSimulator, outages: Sequence[Element], replay: Replay, normal: Grid
) -> list[dict[str, Any]]:
    """Return each operating point along a cascade. Only what differs from the `normal` grid counts as out.

    A replay with no duration gives the present point and, if the simulator has a plan, that plan's stages.
    """
    model = simulator.model
    later = []
    if replay.events:
        names = Names(model.grid)
        later = [(each.at_min, model.events.find(each.element, names)) for each in replay.events]
    steps: Iterable[Frame] = frames(simulator, model.events_of(outages), later, replay.until_min)
    if not replay.until_min:
        (present,) = islice(steps, 1)
        steps = [present]
        if simulator.takeover:
            steps += _plan_stages(simulator, simulator.takeover, present.point)
    writer = _FrameWriter(simulator, outages, normal, replay)
    drawn = list(map(writer.frame, steps))
    # Beside assumed trips, the model's own flows are anchored to the state after them.
    present_flows = model.present_flows(model.events_of(outages))
    drawn[0] |= writer.flows(present_flows.flow_mw, present_flows.loading * model.accepted_loading)
    drawn[0]["voltage_pu"] = writer.voltages(present_flows.voltage_pu)
    return drawn


def _plan_stages(simulator: CascadeSimulator, takeover: Takeover, present: OperatingPoint) -> Iterator[Frame]:
    """Yield the grid after a plan's switching and after its re-dispatch, at the present load.

    Relays act after each, so a plan that would trip a branch shows that.
    """
    point = simulator.protect(takeover.switched(simulator.model, present, 0))
    if takeover.operated or takeover.link_entries.size or point.is_switched:
        yield Frame(0.0, "plan", list(takeover.operated), point)
    if takeover.target_mw is not None:
        yield Frame(0.0, "redispatch", [], simulator.protect(point.with_power(takeover.target_mw)))


class _FrameWriter:
    """Turns the points of a model into plain values, in the rows of `diagram`."""

    def __init__(
        self, simulator: CascadeSimulator, outages: Sequence[Element], normal: Grid, replay: Replay
    ) -> None:
        self._model = model = simulator.model
        self._solver = simulator.solver
        self._grid = grid = detailed(model.grid)
        self._normal = normal
        self._substations, self._drawn, self._busbars = _Rows.of(normal)
        nodes = model.grid.nodes
        self._bus_of_node = nodes.bus_of_node if nodes else np.arange(len(grid.buses.ids))
        self._kept = nodes.branch_rows if nodes else np.arange(len(grid.branches.ids))
        self._entry_nodes = np.append(grid.units.bus, grid.loads.bus[model.load_rows])
        is_bus_out = np.isin(self._bus_of_node, [row for kind, row in outages if kind == "bus"])
        is_bus_out |= ~grid.buses.in_service
        self._is_at_bus_out = is_bus_out[grid.branches.from_bus] | is_bus_out[grid.branches.to_bus]
        self._planned: dict[int, bool] = {}
        """By row, whether each switch that the plan operates ends up closed."""
        if replay.switches:
            names = Names(grid)
            self._planned = {
                names.find(each.element, "branch").row: each.kind == "close" for each in replay.switches
            }
        self._has_taken_over = False
        from_open, to_open, is_unit_open = open_ends(normal, normal.live_branches)
        self._was_connected = normal.live_branches & ~from_open & ~to_open
        self._was_running = normal.live_units & ~is_unit_open

    def frame(self, frame: Frame) -> dict[str, Any]:
        """Return the next frame of the cascade."""
        model = self._model
        point = frame.point
        self._has_taken_over |= frame.what == "plan"
        is_closed = self._grid.live_branches
        is_closed[self._kept] = model.topology(point).closed
        if self._has_taken_over:
            is_closed[list(self._planned)] = list(self._planned.values())
        return {
            "at_min": frame.at_min,
            "what": frame.what,
            "schemes": frame.schemes,
            "loss_mw": frame.loss_mw,
            "elements": [model.describe_event(event) for event in frame.events],
            "near": None if frame.bus is None else model.at(point).grid.describe(Element("bus", frame.bus)),
            **({} if frame.what == "present" else self.flows(*self._solver.flows(point))),
            **self._outages(point, is_closed),
            **self._switchgear(point, is_closed),
            **self._powers(frame),
        }

    def flows(self, flow_mw: Floats, loading: Floats) -> dict[str, list[Any]]:
        """Return the flow and the loading of each branch that is drawn, and the accepted overloads."""
        is_accepted = (loading > 1) & (loading <= self._model.accepted_loading + EPS)
        return {
            "accepted": np.flatnonzero(
                by_detailed_branch(self._model.grid, is_accepted)[self._drawn]
            ).tolist(),
            "flow_mw": by_detailed_branch(self._model.grid, flow_mw)[self._drawn].round(1).tolist(),
            "loading": by_detailed_branch(self._model.grid, loading)[self._drawn].round(4).tolist(),
        }

    def voltages(self, voltage_pu: Floats) -> list[float]:
        """Return each busbar's voltage, or 0 if it has none."""
        # A busbar with no equipment has the bus -1.
        by_busbar: Floats = np.append(voltage_pu, 0)[self._bus_of_node[self._busbars]]
        rounded: list[float] = np.nan_to_num(by_busbar).round(4).tolist()
        return rounded

    def _outages(self, point: OperatingPoint, is_closed: Bools) -> dict[str, list[int]]:
        """Return what has gone `out`, the open end of those that have only one, and what was `off` anyway."""
        from_open, to_open, is_unit_open = open_ends(self._grid, is_closed)
        is_connected = is_closed & ~from_open & ~to_open
        is_out = self._was_connected & ~is_connected
        model = self._model
        is_running = model.running_units(point.units_out) & ~is_unit_open
        is_link_on = np.array([model.is_link_in_service(row, point) for row in range(model.link_count)], bool)
        masks = {
            "out": is_out,
            "open_at_from": is_out & is_closed & ~to_open,
            "open_at_to": is_out & is_closed & ~from_open,
            "off": ~self._was_connected & ~is_connected,
        }
        return {
            **{key: np.flatnonzero(mask[self._drawn]).tolist() for key, mask in masks.items()},
            "units_out": np.flatnonzero(self._was_running & ~is_running).tolist(),
            "units_off": np.flatnonzero(~self._was_running & ~is_running).tolist(),
            "links_out": np.flatnonzero(self._normal.live_links & ~is_link_on).tolist(),
            "links_off": np.flatnonzero(~self._normal.live_links & ~is_link_on).tolist(),
        }

    def _switchgear(self, point: OperatingPoint, is_closed: Bools) -> dict[str, Any]:
        """Return the switches' positions, the substations in which one has moved, and the dead busbars."""
        branches = self._grid.branches
        # That a busbar is out says nothing about the positions of its switches.
        position = np.where(self._is_at_bus_out, branches.in_service, is_closed)
        has_moved = self._grid.marked("branch", branches.switches)
        has_moved &= position != self._normal.branches.in_service
        island = joined_nodes(self._grid, is_closed)
        is_live = np.isin(island, island[self._entry_nodes[np.abs(point.power_mw) > EPS]])
        return {
            "closed": "".join(np.where(position, "1", "0").tolist()) if branches.switches else "",
            "switched": np.unique(self._substations.of_bus[branches.from_bus[has_moved]]).tolist(),
            "dead": np.flatnonzero(~is_live[self._busbars]).tolist(),
        }

    def _powers(self, frame: Frame) -> dict[str, Any]:
        """Return the MW of the units and the loads, and the substations that lack all or some of theirs."""
        model = self._model
        power_mw = frame.point.power_mw
        loads = slice(model.first_load, None)
        level = round(frame.at_min / model.settings.time.interval_min)
        forecast_mw = model.given_mw * model.load_factor[level]
        substation = self._substations.of_bus[self._entry_nodes[loads]]
        demand_mw = sum_by_index(substation, -forecast_mw[loads], self._substations.count)
        served_mw = sum_by_index(substation, -power_mw[loads], self._substations.count)
        is_dark = (demand_mw > EPS) & (served_mw <= EPS)
        load_mw = sum_by_index(model.load_rows, -power_mw[model.unit_count :], len(self._grid.loads.ids))
        return {
            "lost_mw": max(float((demand_mw - served_mw).sum().round(6)), 0.0),
            "dark": np.flatnonzero(is_dark).tolist(),
            "shed": np.flatnonzero(~is_dark & (served_mw < demand_mw - _LEAST_SHED_MW)).tolist(),
            "unit_mw": power_mw[: model.unit_count].round().astype(int).tolist(),
            "load_mw": load_mw.round().astype(int).tolist(),
        }
