"""The base case: the report of `check`, and the cautions that lead every result."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.topology_processor import detailed
from gridrisk_engine.network.validation import Remark, remark, remark_on
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.results.check import Check, Correction, FlowComparison

# Losses in the lines explain an imbalance of a few per cent, and nothing larger.
_LARGE_IMBALANCE = 0.05
# On most public cases with a solution, the DC approximation alone leaves a gap of 1% to 10%.
_LARGE_FLOW_GAP = 0.25


def check(model: SystemModel) -> Check:
    """Return the report of `check`: the grid's size, its base flows, and all that was corrected."""
    grid = model.grid
    as_read = detailed(grid)
    # The flows on the switches come from the same powers, at their own nodes.
    nodes = np.concatenate([as_read.units.bus, as_read.loads.bus[model.load_rows]])
    flow_mw = (
        (TopologyCache(as_read) if grid.nodes else model.network).without(()).flows(nodes, model.given_mw)
    )
    units = grid.units
    live = grid.live_units
    is_counted = grid.buses.in_service & ~grid.marked("bus", grid.buses.auxiliary)
    island = model.network.without(()).island
    overloaded = model.loading(model.given_point) > 1 + EPS
    unrated = (
        grid.live_branches & (model.inverse_rating == 0) & ~grid.marked("branch", grid.branches.switches)
    )
    is_exchange = grid.marked("load", grid.loads.exchanges)
    is_boundary = is_exchange.copy()
    is_boundary[model.load_rows[: model.link_of_converter.size]] = False
    live_islands = np.unique(island[model.bus[np.abs(model.given_mw) > EPS]]).size
    # First what can hide an overload, then what changes flows, and last what matters only in a cascade.
    remarks = [
        *remark_on(grid, "branch", overloaded, "overloaded before any outage"),
        *remark_on(grid, "branch", unrated & model.inverse_rating.any(), "no rating, so it cannot overload"),
        *([f"the grid is in {live_islands} islands, each balanced on its own"] if live_islands > 1 else []),
        *(remark(each.elements, each.cause) for each in (grid.source.approximations if grid.source else ())),
        *remark_on(grid, "load", is_boundary, "the end of a boundary line, held at its power"),
        *remark_on(grid, "gen", live & (units.output_mw > units.max_mw), "Pmax is raised to the output"),
        *remark_on(grid, "gen", live & (units.output_mw < units.min_mw), "the output is below Pmin"),
        *remark_on(grid, "gen", live & (units.output_mw < 0), "negative output is cut before any demand"),
        *remark_on(grid, "load", (grid.live_demand_mw < 0) & ~is_exchange, "negative demand is an injection"),
    ]
    warnings = tuple(dict.fromkeys((*cautions(model), *remarks)))
    return Check(
        buses=len(as_read.buses.ids) - len(as_read.buses.auxiliary),
        branches=len(as_read.branches.ids) - len(as_read.branches.switches),
        switches=len(as_read.branches.switches),
        generators=len(units.ids),
        islands=np.unique(island[is_counted]).size,
        load_mw=float(grid.live_demand_mw[~is_exchange].sum()),
        export_mw=float(grid.live_demand_mw[is_exchange].sum()),
        branch_ids=as_read.branches.ids,
        has_ac_data=grid.ac is not None,
        input_imbalance_mw=input_imbalance_mw(model),
        flows_mw=tuple(flow_mw.tolist()),
        corrections=tuple(
            Correction(cause=each.cause, elements=each.elements)
            for each in warnings
            if isinstance(each, Remark)
        ),
        warnings=warnings,
        profile=model.settings.profile,
        format=grid.source.format if grid.source else "",
        records=grid.source.records if grid.source else (),
        solved_flows=compare_with_solution(model),
    )


def base_flows(model: SystemModel) -> Floats:
    """Return the DC flow in MW on each branch, for the given state after balancing."""
    return model.network.without(()).flows(model.bus, model.given_mw)


def compare_with_solution(model: SystemModel) -> FlowComparison | None:
    """Return the gap between the base flows and the file's solved flows, if the state is still the file's."""
    grid = model.grid
    source = grid.source
    if source is None or source.solved_flows is None or source.state_checksum != grid.state_checksum():
        return None
    rows = np.flatnonzero(np.isfinite(source.solved_flows.flow_mw))
    solved_mw = source.solved_flows.flow_mw[rows]
    gap_mw = np.abs(base_flows(model)[rows] - solved_mw)
    return FlowComparison(
        branches=rows.size,
        mean_gap_mw=float(gap_mw.mean()),
        largest_gap_mw=float(gap_mw.max()),
        largest_gap_element=grid.name(Element("branch", int(rows[gap_mw.argmax()]))),
        relative_gap=float(gap_mw.sum() / max(np.abs(solved_mw).sum(), EPS)),
    )


def input_imbalance_mw(model: SystemModel) -> float:
    """Return the sum of the islands' surpluses and deficits in MW, before balancing."""
    island = model.network.without(()).island[model.bus]
    imbalance_mw = float(np.abs(np.bincount(island, model.measured_mw)).sum())
    return imbalance_mw if imbalance_mw > EPS else 0.0


def cautions(model: SystemModel) -> list[str]:
    """Return the reasons not to take a result for this grid at face value. They lead every result."""
    grid = model.grid
    notes = list(model.reference.warnings if model.reference else ())
    if not (grid.live_demand_mw > EPS).any():
        notes.append(
            "the grid has no load, so nothing can be lost and a risk of 0 means nothing: "
            "its file may lack the operating state"
        )
    notes += grid.warnings
    if grid.source:
        notes += grid.source.cautions
    if not (model.inverse_rating * grid.live_branches).any():
        notes.append(
            "no branch has a rating, so none can overload: the risk leaves out every overload cascade. "
            "--derive-ratings sets them from the N-1 flows"
        )
    if grid.load_curves and grid.load_curves.minutes.size > 1:
        first_min, last_min = grid.load_curves.minutes[[0, -1]]
        if last_min <= 0 or first_min >= model.settings.time.horizon_min:
            notes.append(
                f"the load curves run from minute {first_min:g} to {last_min:g}, wholly outside the horizon, "
                "so they change no load: try another network.load_curves_start_min"
            )
    demand_mw = model.demand_mw(model.measured_mw)
    imbalance_mw = input_imbalance_mw(model)
    if imbalance_mw > _LARGE_IMBALANCE * demand_mw:
        notes.append(
            f"generation and demand differ by {imbalance_mw:,.6g} MW as given: "
            "the result is for the state after balancing, which may be far from the real one. "
            "For a case with no dispatch, try --dispatch opf"
        )
    elif (gap := compare_with_solution(model)) and gap.relative_gap > _LARGE_FLOW_GAP:
        notes.append(
            f"the base flows differ from the file's solved flows by {gap.relative_gap:.0%} in all, and by "
            f"{gap.largest_gap_mw:,.1f} MW on {gap.largest_gap_element}: the result may be for another state"
        )
    unserved_mw = demand_mw - model.demand_mw(model.given_mw)
    if unserved_mw > EPS:
        rounded_mw = float(f"{unserved_mw:.4g}")
        notes.append(f"{rounded_mw:,g} MW of demand has no supply as given, and is no part of the risk")
    return list(dict.fromkeys(notes))
