"""A later state as a grid of its own: a point of a model, or that after a listed contingency's changes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.contingency import generators_at, with_changes
from gridrisk_engine.network.contingency_list import Change
from gridrisk_engine.network.elements import Grid, MeasuredFlows
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.settings import Settings


class ChangedCase(NamedTuple):
    """A grid after a contingency's changes, and before its outages."""

    grid: Grid
    network: TopologyCache | None
    """A factorisation of its branches, if one is at hand."""
    lost_mw: float
    """The load that the changes remove, and that which is shed because the units cannot make up for them."""


def changed_case(
    grid: Grid, changes: Sequence[Change], settings: Settings, network: TopologyCache | None = None
) -> ChangedCase:
    """Return the grid after the changes. The other units make up for them, as they do for an outage."""
    if not changes:
        return ChangedCase(grid, network, 0.0)
    network = network or TopologyCache(grid)
    # The balance starts from the given state, or the file's losses would be taken for a surplus.
    layout = ModelLayout(grid, settings, network, ())
    given = _moved(grid, layout, layout.given_mw - layout.measured_mw)
    load_changes = [change for change in changes if change.kind == "load"]
    removed_mw = max(_demand_mw(given) - _demand_mw(with_changes(given, load_changes)), 0.0)

    given = with_changes(given, changes)
    if any(change.kind == "close" for change in changes):
        network = TopologyCache(given)
    is_set = generators_at(grid, [bus for each in changes if each.kind == "gen" for bus in each.buses])
    units = given.units
    held = dict(given.parameters)
    for name in "min_mw", "max_mw":
        held["gen", name] = np.where(is_set, units.output_mw, given.parameter("gen", name, np.nan))
    layout = ModelLayout(replace(given, parameters=held), settings, network, ())
    move_mw = layout.balanced(layout.measured_mw, network.without(()), ()) - layout.measured_mw
    changed = _moved(with_changes(grid, changes), layout, move_mw)
    return ChangedCase(changed, network, removed_mw + float(move_mw[layout.first_load :].sum()))


def grid_at(model: SystemModel, point: OperatingPoint) -> Grid:
    """Return a grid whose given state is a balanced point of the model, which may be on a plan's network."""
    on = model.at(point)
    grid = _moved(on.grid, on, point.power_mw - on.given_mw)
    links = tuple(
        replace(link, in_service=link.in_service and on.unit_count + number not in point.units_out)
        for number, link in enumerate(grid.controls.dc_links)
    )
    measured = None
    if model.reference and model.reference.has_excess:
        solution = model.flows_once_balanced(point).solution
        assert solution
        flow_mva = solution.from_mva + model.reference.excess_mva_in(model.topology(point))
        measured = MeasuredFlows(flow_mva.real, flow_mva.imag)
    is_open = grid.marked("branch", point.branches_out)
    return replace(
        grid,
        branches=replace(grid.branches, in_service=grid.branches.in_service & ~is_open),
        units=replace(grid.units, in_service=on.running_units(point.units_out)),
        controls=replace(grid.controls, dc_links=links),
        measured_flows=measured,
        measured_magnitudes=None,
        spent_schemes=point.schemes_acted,
    )


def _moved(grid: Grid, layout: ModelLayout, move_mw: Floats) -> Grid:
    """Return the grid with each entry of the layout moved by so much. Loads keep their power factors."""
    before_mw = grid.loads.demand_mw
    demand_mw = before_mw - np.bincount(layout.load_rows, move_mw[layout.unit_count :], before_mw.size)
    growth = np.divide(demand_mw, before_mw, out=np.ones(before_mw.size), where=before_mw != 0)
    return replace(
        grid,
        loads=replace(grid.loads, demand_mw=demand_mw),
        units=replace(grid.units, output_mw=grid.units.output_mw + move_mw[: layout.unit_count]),
        ac=grid.ac and replace(grid.ac, demand_mvar=grid.ac.demand_mvar * growth),
    )


def _demand_mw(grid: Grid) -> float:
    return float(np.maximum(grid.live_demand_mw, 0).sum())
