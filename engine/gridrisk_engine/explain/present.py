"""The present state as a result gives it: its violations, its unsupplied load, and the level."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from gridrisk_engine import level
from gridrisk_engine.arrays import Bools, Floats, sum_by_index
from gridrisk_engine.cascade.assumed_trips import AssumedTrips
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.explain.overloads import listed_overloads, overloads
from gridrisk_engine.explain.trips import listed_trips, spent_schemes
from gridrisk_engine.model.balance import energised_islands
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.results.common import Named
from gridrisk_engine.results.present import PresentState, UnsuppliedLoad, VoltageViolation
from gridrisk_engine.search.base import Search

# A set-point that is written at the very end of its band is within it.
VOLTAGE_TOLERANCE_PU = 1e-4
_MOST_LOADS = 25
_PRESENT_STATES: WeakKeyDictionary[Search, PresentState] = WeakKeyDictionary()


def present_state_of(search: Search) -> PresentState:
    """Return the state at a search's root. It is worked out once, however often the search is read out."""
    if search not in _PRESENT_STATES:
        _PRESENT_STATES[search] = present_state(search.simulator, search.events)
    return _PRESENT_STATES[search]


def present_state(simulator: CascadeSimulator, events: Sequence[int]) -> PresentState:
    """Return the state after these initial outages. `with_level` adds its level."""
    model = simulator.model
    grid = model.grid
    settings = model.settings
    flows = model.present_flows(events)
    trips = AssumedTrips(simulator, events)
    loading = flows.solved_loading
    interface_mw = model.interfaces.sums.of(flows.from_mw)
    listed = listed_overloads(model, flows.flow_mw, loading, interface_mw)
    if settings.profile == "papers" and not settings.network.anchor:
        # In the papers' model, relays act in no time.
        listed = overloads(model, trips.after)
    voltages, is_near_band = listed_voltages(grid, flows.voltage_pu)
    near = [Element("branch", row) for row in _just_within(loading)]
    near += [Element("interface", row) for row in _just_within(model.interfaces.loading(interface_mw))]
    near += [Element("bus", row) for row in np.flatnonzero(is_near_band).tolist()]
    unsupplied_mw = _unsupplied_mw(model, flows.point)
    is_accepted = unsupplied_mw <= grid.accepted("load", 0.0)
    largest = np.lexsort((-unsupplied_mw, is_accepted))[: min(np.count_nonzero(unsupplied_mw), _MOST_LOADS)]
    weakest = flows.weakest_bus
    return PresentState(
        has_solution=flows.has_solution,
        collapse_near=None if weakest is None else Named(**grid.describe(Element("bus", weakest))),
        overloads=listed,
        voltages=voltages,
        near_limits=tuple(map(grid.name, near)),
        assumed_trips=tuple(listed_trips(model, trips)),
        spent_schemes=spent_schemes(model, flows),
        assumed_loss_mw=max(trips.lost_load_mw, 0.0),
        unsupplied_mw=float(unsupplied_mw.sum()),
        accepted_unsupplied_mw=float((unsupplied_mw * is_accepted).sum()),
        unsupplied_loads=tuple(
            UnsuppliedLoad(
                **grid.describe(Element("load", row)),
                unsupplied_mw=float(unsupplied_mw[row]),
                accepted=bool(is_accepted[row]),
            )
            for row in largest.tolist()
        ),
    )


def _just_within(loading: Floats) -> list[int]:
    return [
        int(row) for row in np.flatnonzero((loading <= 1 + EPS) & (loading > 1 - level.LOADING_HYSTERESIS))
    ]


def thresholds_of(model: SystemModel) -> tuple[float, float]:
    """Return the load at stake, in MW, from which this grid's level is a warning, and an alarm."""
    return level.thresholds_mw(model.settings.alarm, float(np.maximum(model.grid.live_demand_mw, 0).sum()))


def with_level(
    state: PresentState, model: SystemModel, immediate_mw: float, risk_mw: float, riskiest: Named | None
) -> PresentState:
    """Return the state with the level that it and the risk call for. `riskiest` is the worst next outage."""
    thresholds_mw = thresholds_of(model)
    lost_mw = level.lost_mw(state, immediate_mw)
    of_stake = level.level_of_stake(lost_mw + risk_mw, thresholds_mw)
    reasons = [
        *level.violations(state),
        *level.stake_reasons(of_stake, lost_mw, risk_mw, thresholds_mw, riskiest),
    ]
    found, sentences = level.level_and_sentences(reasons)
    return replace(
        state,
        level=found,
        level_reasons=sentences,
        unplanned_actions=tuple(_unplanned_actions(state, model.settings.ac.check)),
    )


def _unplanned_actions(state: PresentState, has_ac_check: bool) -> Iterator[str]:
    for scheme in dict.fromkeys(each.scheme for each in state.assumed_trips if each.scheme):
        orders = level.scheme_orders(state.assumed_trips, scheme)
        yield f"Check that the scheme {scheme} has acted, or else {orders}: the risk and the plans assume it."
    # Plans mend voltages by their AC check.
    if state.has_solution is False and not has_ac_check:
        yield "The voltage is collapsing. Raise it or shed load near the collapse: no plan here does that."
    elif any(not each.accepted for each in state.voltages) and not has_ac_check:
        yield "Bring the voltage into its band with set-points, taps or shunts: no plan here does that."
    if unsupplied_mw := level.to_restore_mw(state):
        yield f"Restore the supply of {level.megawatts(unsupplied_mw)} of load: no plan here does that."


def listed_voltages(
    grid: Grid, voltage_pu: Floats, most: int | None = None
) -> tuple[tuple[VoltageViolation, ...], Bools]:
    """Return the buses outside their bands, and a mask of those that are only just within what is allowed."""
    if grid.ac is None:
        return (), np.zeros(voltage_pu.size, bool)
    voltage_pu = np.where(grid.marked("bus", grid.buses.auxiliary), np.nan, voltage_pu)
    min_pu, max_pu = grid.ac.min_pu, grid.ac.max_pu
    lowest_pu, highest_pu = grid.allowed_band_pu()
    outside_pu = np.maximum(min_pu - voltage_pu, voltage_pu - max_pu)
    past_allowed_pu = np.maximum(lowest_pu - voltage_pu, voltage_pu - highest_pu)
    is_allowed = past_allowed_pu <= VOLTAGE_TOLERANCE_PU
    outside = np.flatnonzero(outside_pu > VOLTAGE_TOLERANCE_PU)
    voltages = tuple(
        VoltageViolation(
            **grid.describe(Element("bus", bus)),
            voltage_pu=float(voltage_pu[bus]),
            limit_pu=float(min_pu[bus] if voltage_pu[bus] < min_pu[bus] else max_pu[bus]),
            accepted=bool(is_allowed[bus]),
        )
        for bus in outside[np.argsort(-outside_pu[outside], kind="stable")][:most].tolist()
    )
    return voltages, is_allowed & (past_allowed_pu > -level.VOLTAGE_HYSTERESIS_PU)


def _unsupplied_mw(model: SystemModel, present: OperatingPoint) -> Floats:
    """Return by load what was dark or beyond its island's units as given, and what has been lost since."""
    grid = model.grid
    intact = model.topology(model.given_point)
    is_energised = energised_islands(model.given_mw, model.bus, intact.island, intact.island_count)
    demand_mw = grid.live_demand_mw
    is_dark = ~is_energised[intact.island[grid.loads.bus]] | (demand_mw == 0)
    last_live_mw = demand_mw if grid.loads.last_live_mw is None else grid.loads.last_live_mw
    loads = slice(model.first_load, None)
    rows = model.load_rows[model.first_load - model.unit_count :]
    lacking_mw = sum_by_index(rows, present.power_mw[loads] - model.measured_mw[loads], demand_mw.size)
    unsupplied_mw = np.where(is_dark, np.maximum(last_live_mw, 0), lacking_mw)
    # What a DC or boundary line stops taking is no load of this grid.
    unsupplied_mw[list(grid.loads.exchanges)] = 0.0
    return np.where(unsupplied_mw > level.LEAST_LOSS_MW, unsupplied_mw, 0.0)
