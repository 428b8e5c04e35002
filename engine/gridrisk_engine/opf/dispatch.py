"""Giving a case what it lacks: an optimal (OPF) or N-1-secure (SCOPF) DC dispatch, or ratings."""

from collections.abc import Iterator
from dataclasses import replace

import highspy
import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints, sum_by_index
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.topology_processor import by_detailed_branch, process_topology
from gridrisk_engine.network.validation import remark_on
from gridrisk_engine.opf.redispatch_lp import IsolatedHighs
from gridrisk_engine.powerflow.contingencies import single_outages
from gridrisk_engine.settings import NetworkSettings, Settings

# Stands for the case with no outage, where a branch's number would be.
_INTACT = -1
_ROWS_AT_ONCE = 100
_TOLERANCE_MW = 1e-5
_REPORTED_EXCESS_MW = 1e-3
_LEAST_PTDF = 1e-9
# Prices are scaled so that the dearest is 1. Going below Pmin is preferred to overloading.
_BELOW_MINIMUM_PRICE = 1e2
_OVERLOAD_PRICE = 1e4
# A unit with no cost gets dearer as it fills, between these shares of the average price, so that units share.
_UNPRICED_SHARES = 0.9, 1.1
_UNPRICED_POINTS = 17
# No derived rating is based on a flow below this share of the demand.
_LEAST_RATING_SHARE = 1e-3
_LEAST_DEMAND_MW = 1e-3


def dispatched(grid: Grid, *, secure: bool) -> Grid:
    """The grid with the outputs of the DC optimal power flow.

    If `secure`, ratings also hold after each single outage. Those that no dispatch can keep are exceeded
    least, and named in the grid's warnings.
    """
    model = SystemModel(process_topology(grid).grid, Settings(profile="papers"))
    lp = _DispatchLP(model, secure)
    output_mw = lp.solve()
    while lp.add_violated_limits(output_mw):
        output_mw = lp.solve()
    excess_mw, _ = lp.worst_excess(output_mw)
    cause = "no dispatch keeps it within its rating"
    if secure:
        cause += " after every single outage"
    is_unpriced = ~_has_cost(grid) & (model.max_mw > model.min_mw)
    notes = [
        *remark_on(model.grid, "branch", excess_mw > _REPORTED_EXCESS_MW, cause),
        *remark_on(grid, "gen", is_unpriced, "has no cost, so it is dispatched at the average price"),
    ]
    return replace(grid, units=replace(grid.units, output_mw=output_mw), warnings=(*grid.warnings, *notes))


def with_derived_ratings(grid: Grid, margin: float, *, anchor: bool = False) -> Grid:
    """The grid with each missing rating set to `margin` times the highest flow over single outages.

    With `anchor`, that is the apparent flow of the anchored model, by which its loading will be judged.
    """
    buses = process_topology(grid).grid
    model = SystemModel(buses, Settings(profile="papers", network=NetworkSettings(anchor=anchor)))
    branches = grid.branches
    least_mw = _LEAST_RATING_SHARE * max(model.demand_mw(model.given_mw), _LEAST_DEMAND_MW)
    highest_mw = np.maximum(by_detailed_branch(buses, _highest_single_outage_flows(model)), least_mw)
    unrated = np.isinf(branches.rating_mw) & grid.live_branches & ~grid.marked("branch", branches.switches)
    notes = remark_on(
        grid, "branch", unrated, f"the rating is derived, as {margin:g} times its highest N-1 flow"
    )
    branches = replace(branches, rating_mw=np.where(unrated, margin * highest_mw, branches.rating_mw))
    return replace(grid, branches=branches, warnings=(*grid.warnings, *notes))


def _highest_single_outage_flows(model: SystemModel) -> Floats:
    """The least rating in MVA that each branch keeps, both now and after any single branch outage."""
    flow_mw = model.flows(model.given_point)
    flow_mvar = model.reactive_flows(model.given_point)
    highest_mva = np.hypot(flow_mw, flow_mvar)
    active = single_outages(model.grid, model.network, flow_mw)
    if model.reference is None:
        for _, flows_mw in active:
            highest_mva = np.maximum(highest_mva, np.abs(flows_mw).max(axis=0))
        return highest_mva
    reactive = single_outages(model.grid, model.network, flow_mvar)
    for (_, flows_mw), (_, flows_mvar) in zip(active, reactive, strict=True):
        highest_mva = np.maximum(highest_mva, np.hypot(flows_mw, flows_mvar).max(axis=0))
    return highest_mva / model.reference.rating_factor


class _DispatchLP:
    """A column for each unit's output and for each segment of its cost curve.

    A flow limit becomes a row only once a solution violates it.
    """

    def __init__(self, model: SystemModel, secure: bool) -> None:
        self._model = model
        self._secure = secure
        self._intact = model.network.without(())
        self._limits_in_lp: set[tuple[int, int]] = set()
        """Pairs of an outage and the branch whose flow is limited after it."""
        self._solver = IsolatedHighs()
        floor_mw = np.minimum(model.min_mw, 0)
        self._solver.addVars(model.unit_count, floor_mw, model.max_mw)
        self._add_island_balances(floor_mw)
        self._add_costs(floor_mw)

    def solve(self) -> Floats:
        """Each unit's output in MW, within the limits added so far."""
        if not self._model.unit_count:
            return np.empty(0)
        self._solver.run()
        status = self._solver.getModelStatus()
        if status != highspy.HighsModelStatus.kOptimal:
            raise SolverError(f"the optimal dispatch ended as: {self._solver.modelStatusToString(status)}")
        solution = np.array(self._solver.getSolution().col_value[: self._model.unit_count])
        output_mw: Floats = np.minimum(solution, self._model.max_mw)
        return output_mw

    def worst_excess(self, output_mw: Floats, *, only_new: bool = False) -> tuple[Floats, Ints]:
        """For each branch, the most MW by which it exceeds its rating, and after which outage.

        With `only_new`, the limits that are rows already are passed over.
        """
        rating_mw = self._model.grid.branches.rating_mw
        highest_mw = np.full(rating_mw.size, -np.inf)
        worst_outage = np.full(rating_mw.size, _INTACT)
        passed_over = np.array(list(self._limits_in_lp) if only_new else [], np.int64).reshape(-1, 2)
        for outages, flows_mw in self._contingency_flows(output_mw):
            np.abs(flows_mw, out=flows_mw)
            known_outages, known_branches = passed_over[np.isin(passed_over[:, 0], outages)].T
            flows_mw[np.searchsorted(outages, known_outages), known_branches] = 0.0
            block_highest_mw = flows_mw.max(axis=0)
            higher = np.flatnonzero(block_highest_mw > highest_mw)
            highest_mw[higher] = block_highest_mw[higher]
            worst_outage[higher] = outages[flows_mw[:, higher].argmax(axis=0)]
        return highest_mw - rating_mw, worst_outage

    def add_violated_limits(self, output_mw: Floats) -> bool:
        """Add rows for the limits that these outputs violate most. Returns whether to solve again."""
        excess_mw, outages = self.worst_excess(output_mw, only_new=True)
        count = min(np.count_nonzero(excess_mw > _TOLERANCE_MW), _ROWS_AT_ONCE)
        for branch in np.argsort(-excess_mw)[:count].tolist():
            self._add_flow_limit(int(outages[branch]), branch, output_mw)
        return bool(count and self._model.unit_count)

    def _add_island_balances(self, floor_mw: Floats) -> None:
        """Each island's units meet its demand, or come as near to it as they can."""
        model = self._model
        island_count = self._intact.island_count
        unit_island, load_island = np.split(self._intact.island[model.bus], [model.unit_count])
        demand_mw = sum_by_index(load_island, -model.measured_mw[model.unit_count :], island_count)
        least_mw = sum_by_index(unit_island, floor_mw, island_count)
        most_mw = sum_by_index(unit_island, model.max_mw, island_count)
        needed_mw = np.clip(demand_mw, least_mw, most_mw)
        for island in np.unique(unit_island).tolist():
            units = np.flatnonzero(unit_island == island)
            self._add_row(needed_mw[island], needed_mw[island], units, np.ones(units.size))

    def _add_costs(self, floor_mw: Floats) -> None:
        """Each unit's output is its floor plus what it uses of its segments."""
        widths_mw, prices = _cost_segments(self._model, floor_mw)
        for unit in range(self._model.unit_count):
            row = self._add_row(floor_mw[unit], floor_mw[unit], np.array([unit]), np.ones(1))
            for segment in np.flatnonzero(widths_mw[unit] > 0).tolist():
                self._add_column(prices[unit, segment], widths_mw[unit, segment], row, -1.0)

    def _add_flow_limit(self, outage: int, branch: int, output_mw: Floats) -> None:
        """Require |PTDF · output + the flow that loads cause| ≤ rating, with a priced excess on each side."""
        model = self._model
        self._limits_in_lp.add((outage, branch))
        topology = model.network.without(() if outage == _INTACT else (outage,))
        ptdf = topology.sensitivity(model.bus[: model.unit_count], np.array([branch]), np.ones(1))
        other_flow_mw = topology.flows(model.bus, self._balanced(output_mw))[branch] - ptdf @ output_mw
        rating_mw = model.grid.branches.rating_mw[branch]
        units = np.flatnonzero(np.abs(ptdf) > _LEAST_PTDF)
        row = self._add_row(-rating_mw - other_flow_mw, rating_mw - other_flow_mw, units, ptdf[units])
        for side in 1.0, -1.0:
            self._add_column(_OVERLOAD_PRICE, np.inf, row, side)

    def _contingency_flows(self, output_mw: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Blocks of outages with a row of flows for each, the intact grid first."""
        model = self._model
        flow_mw = self._intact.flows(model.bus, self._balanced(output_mw))
        yield np.array([_INTACT]), flow_mw[None, :].copy()
        if self._secure:
            yield from single_outages(model.grid, model.network, flow_mw)

    def _balanced(self, output_mw: Floats) -> Floats:
        power_mw = np.concatenate([output_mw, self._model.measured_mw[output_mw.size :]])
        return self._model.balanced(power_mw, self._intact, ())

    def _add_row(self, low: float, high: float, columns: Ints, values: Floats) -> int:
        self._solver.addRow(low, high, columns.size, columns.astype(np.int32), values)
        return self._solver.getNumRow() - 1

    def _add_column(self, price: float, most: float, row: int, value: float) -> None:
        self._solver.addCol(price, 0.0, most, 1, np.array([row], np.int32), np.array([value]))


def _cost_curves(grid: Grid) -> Floats:
    """For each unit, points of MW and money an hour, or NaN."""
    if grid.units.cost_curves is None:
        return np.full((len(grid.units.ids), _UNPRICED_POINTS, 2), np.nan)
    return grid.units.cost_curves


def _has_cost(grid: Grid) -> Bools:
    return np.asarray(np.isfinite(_cost_curves(grid)).all(axis=(1, 2)))


def _cost_segments(model: SystemModel, floor_mw: Floats) -> tuple[Floats, Floats]:
    """By unit and segment, the width in MW and the scaled price. The first runs from the floor to Pmin."""
    curves = _cost_curves(model.grid)
    has_cost = _has_cost(model.grid)
    points_mw = curves[:, :, 0].copy()
    with np.errstate(all="ignore"):
        slopes = np.diff(curves[:, :, 1]) / np.diff(points_mw)
    # An LP fills the cheapest segment first, so prices must not fall along a curve.
    rising = np.maximum.accumulate(np.where(np.isfinite(slopes), slopes, -np.inf), axis=1)
    prices = np.nan_to_num(rising, neginf=0.0)

    average = abs(prices[has_cost].mean()) if has_cost.any() else 0.0
    prices[~has_cost] = (average or 1.0) * np.linspace(*_UNPRICED_SHARES, prices.shape[1])
    points_mw[~has_cost] = np.linspace(model.min_mw, model.max_mw, points_mw.shape[1]).T[~has_cost]

    points_mw = np.clip(points_mw, model.min_mw[:, None], model.max_mw[:, None])
    points_mw[:, 0] = model.min_mw
    points_mw[:, -1] = model.max_mw
    prices /= np.abs(prices).max(initial=0) or 1.0
    below_minimum = np.full((model.unit_count, 1), -_BELOW_MINIMUM_PRICE)
    return np.diff(points_mw, prepend=floor_mw[:, None]), np.hstack([below_minimum, prices])
