"""The network and its operating points, as the console draws them. Elements are named by their rows.

This runs in a worker of low priority, because a large network takes seconds to lay out.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np

from gridrisk_adapters.events.questions import Replay
from gridrisk_engine.arrays import sum_by_index
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.takeover import Takeover
from gridrisk_engine.explain.frames import Frame, frames
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.layout import layout
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.topology_processor import by_detailed_branch

# Positions are whole numbers from 0 to this, which keeps the JSON short.
_CANVAS = 100_000
# A bus counts as shedding load only if it lacks more than the solver's rounding.
_LEAST_SHED_MW = 100 * EPS


def diagram(grid: Grid) -> dict[str, Any]:
    """Return the buses with their positions, and every other element with its buses, as columns."""

    def named(kind: Kind) -> dict[str, list[str]]:
        elements = [Element(kind, row) for row in range(len(grid.table(kind).ids))]
        return {"element": list(map(grid.name, elements)), "label": list(map(grid.label, elements))}

    branches = grid.branches
    links = grid.controls.dc_links
    place = layout(grid)
    place -= place.min(axis=0)
    x, y = (place * _CANVAS / (place.max() or 1)).round().astype(int).T.tolist()
    return {
        "buses": {**named("bus"), "x": x, "y": y},
        "units": {**named("gen"), "bus": grid.units.bus.tolist()},
        "loads": {**named("load"), "bus": grid.loads.bus.tolist()},
        "branches": {**named("branch"), "from": branches.from_bus.tolist(), "to": branches.to_bus.tolist()},
        "links": {
            "element": [f"dc:{link.id}" for link in links],
            "label": [link.name or link.id for link in links],
            "from": [int(grid.loads.bus[link.from_load]) for link in links],
            "to": [int(grid.loads.bus[link.to_load]) for link in links],
        },
    }


def cascade_frames(
    simulator: CascadeSimulator, outages: Sequence[Element], replay: Replay
) -> list[dict[str, Any]]:
    """Return each operating point along a cascade.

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
    drawn = [_drawn(simulator, frame) for frame in steps]
    # Beside assumed trips, the model's own flows are anchored to the state after them.
    present_flows = model.present_flows(model.events_of(outages))
    drawn[0]["flow_mw"] = by_detailed_branch(model.grid, present_flows.flow_mw).round(1).tolist()
    drawn[0]["loading"] = (
        by_detailed_branch(model.grid, present_flows.loading * model.accepted_loading).round(4).tolist()
    )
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


def _drawn(simulator: CascadeSimulator, frame: Frame) -> dict[str, Any]:
    """Return one frame as plain values. Both busbars of a split bus are drawn as the one bus."""
    model = simulator.model
    point = frame.point
    bus_count = len(model.grid.buses.ids)
    loads = slice(model.first_load, None)
    level = round(frame.at_min / model.settings.time.interval_min)
    forecast_mw = model.given_mw * model.load_factor[level]
    demand_mw = sum_by_index(model.bus[loads], -forecast_mw[loads], bus_count)
    served_mw = sum_by_index(model.bus[loads], -point.power_mw[loads], bus_count)
    is_dark = (demand_mw > EPS) & (served_mw <= EPS)
    is_shed = ~is_dark & (served_mw < demand_mw - _LEAST_SHED_MW)
    if nodes := model.grid.nodes:
        is_dark, is_shed = (np.append(mask, False)[nodes.bus_of_node] for mask in (is_dark, is_shed))
    running = model.running_units(point.units_out)
    return {
        "at_min": frame.at_min,
        "what": frame.what,
        "elements": [model.describe_event(event) for event in frame.events],
        "lost_mw": max(float((demand_mw - served_mw).sum().round(6)), 0.0),
        "flow_mw": by_detailed_branch(model.grid, model.flows(point)).round(1).tolist(),
        "loading": by_detailed_branch(model.grid, model.loading_of_ratings(point)).round(4).tolist(),
        "out": np.flatnonzero(by_detailed_branch(model.grid, ~model.topology(point).closed)).tolist(),
        "units_out": np.flatnonzero(~running).tolist(),
        "dark": np.flatnonzero(is_dark).tolist(),
        "shed": np.flatnonzero(is_shed).tolist(),
    }
