"""What there is to say about the given state, before anything fails."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.model import EPS, Model
from gridrisk_engine.grid.validation import mention
from gridrisk_engine.results import Check

# Losses in the lines explain an imbalance of a few per cent, and nothing larger.
_LARGE_IMBALANCE = 0.05


def check(model: Model) -> Check:
    grid, flow_mw = model.grid, base_flows(model)
    units, live = grid.units, grid.live_units
    islands = np.unique(model.network.without(()).island[grid.buses.in_service]).size
    overloaded = np.abs(flow_mw) * model.inverse_rating > 1 + EPS
    unrated = grid.live_branches & (model.inverse_rating == 0)
    remarks = [
        *mention(grid, "gen", live & (units.output_mw > units.max_mw), "Pmax is raised to the output"),
        *mention(grid, "gen", live & (units.output_mw < units.min_mw), "the output is below Pmin"),
        *mention(grid, "bus", grid.live_demand_mw < 0, "negative demand is read as an injection"),
        *mention(grid, "branch", unrated & model.inverse_rating.any(), "no rating, so it cannot overload"),
        *mention(grid, "branch", overloaded, "overloaded before any outage"),
        *([f"the grid is in {islands} islands, each balanced on its own"] if islands > 1 else []),
    ]
    return Check(
        buses=len(grid.buses.ids),
        branches=len(grid.branches.ids),
        generators=len(units.ids),
        islands=islands,
        load_mw=float(grid.live_demand_mw.sum()),
        input_imbalance_mw=input_imbalance_mw(model),
        flows_mw=tuple(flow_mw.tolist()),
        warnings=(*cautions(model), *remarks),
    )


def base_flows(model: Model) -> Floats:
    return model.network.without(()).flows(model.bus, model.given_mw)


def input_imbalance_mw(model: Model) -> float:
    """The sum of the islands' surpluses and deficits, as given."""
    island = model.network.without(()).island[model.bus]
    imbalance_mw = float(np.abs(np.bincount(island, model.measured_mw)).sum())
    return imbalance_mw if imbalance_mw > EPS else 0.0


def cautions(model: Model) -> list[str]:
    """Reasons not to take a result for this grid at face value."""
    notes = list(model.grid.warnings)
    if not (model.inverse_rating * model.grid.live_branches).any():
        notes.append(
            "no branch has a rating, so none can overload: the risk leaves out every overload cascade"
        )
    demand_mw, imbalance_mw = model.demand_mw(model.measured_mw), input_imbalance_mw(model)
    if imbalance_mw > _LARGE_IMBALANCE * demand_mw:
        notes.append(
            f"generation and demand differ by {imbalance_mw:,.6g} MW as given: "
            "the result is for the state after balancing, which may be far from the real one"
        )
    if (unserved_mw := demand_mw - model.demand_mw(model.given_mw)) > EPS:
        notes.append(f"{unserved_mw:,.6g} MW of demand has no supply as given, and is not counted as a loss")
    return notes
