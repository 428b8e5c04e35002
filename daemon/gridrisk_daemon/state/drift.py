"""How far a grid's loadings have drifted since a state was assessed.

The daemon judges every result after every event, so a change of the injections counts by the linear
estimate of `flow_shifts`. A change of a measured flow counts as it is.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_daemon.state.flow_shifts import FlowShifts, Readings
from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.network.elements import Grid

# A branch below this loading is far from failing, even if it takes over the flow of a parallel circuit.
LEAST_LOADING_THAT_MATTERS = 0.5
# A change in an island's totals is measured against its demand, but at least against this.
_LEAST_DEMAND_MW = 25.0
# The engine has rejected a measured flow that lies further than this share of the rating from its own.
_MOST_SHARE_OFF = 0.1


class AssessedFlows(NamedTuple):
    """The flows that the engine found once the initial outages and the relays had acted, by branch."""

    is_closed: Bools
    is_running: Bools
    """By unit."""
    flow_mw: Floats
    flow_mvar: Floats
    inverse_rating: Floats
    reference_mw: Floats
    reference_mvar: Floats
    """The flows of the given state, before the initial outages."""


class DriftGauge:
    """The drift of newer readings from those of one assessed state, whose topology they must share."""

    def __init__(self, given: Grid, then: Readings, flows: AssessedFlows) -> None:
        self._grid = given
        self._then = then
        self._flows = flows
        self._shifts = FlowShifts(given, flows.is_closed, flows.is_running, then.voltage_pu)
        self._is_supplied = given.buses.in_service[given.loads.bus]
        self._loading = np.hypot(flows.flow_mw, flows.flow_mvar) * flows.inverse_rating

    def drift(self, now: Readings) -> float:
        """Return the largest change of a loading that matters, or of an island's totals over its demand.

        It is infinite for a network whose equations cannot be solved.
        """
        then = self._then
        flows = self._flows
        try:
            computed_mw, computed_mvar = self._shifts.between(then, now)
        except RuntimeError:
            return np.inf
        change_mvar = self._measured(then.flow_mvar, now.flow_mvar, flows.reference_mvar, computed_mvar)
        drift = max(self._drift_of_totals(now), self._drift_of_loadings(computed_mw, change_mvar))
        # Injections and flows may come in different events, so either may be the first to show a change.
        if now.flow_mw.size:
            measured_mw = self._measured(then.flow_mw, now.flow_mw, flows.reference_mw, computed_mw)
            drift = max(drift, self._drift_of_loadings(measured_mw, change_mvar))
        return drift

    def _drift_of_loadings(self, change_mw: Floats, change_mvar: Floats) -> float:
        flows = self._flows
        loading = np.hypot(flows.flow_mw + change_mw, flows.flow_mvar + change_mvar) * flows.inverse_rating
        has_reversed = flows.flow_mw * (flows.flow_mw + change_mw) < 0
        reversal = np.where(has_reversed, np.abs(change_mw) * flows.inverse_rating, 0.0)
        change = np.maximum(np.abs(loading - self._loading), reversal)
        matters = flows.is_closed & (np.maximum(loading, self._loading) >= LEAST_LOADING_THAT_MATTERS)
        return float(change[matters].max(initial=0.0))

    def _drift_of_totals(self, now: Readings) -> float:
        then = self._then
        units = self._grid.units
        loads = self._grid.loads
        by_island = self._shifts.by_island
        generation_mw = by_island(units.bus, (now.output_mw - then.output_mw) * self._flows.is_running)
        demand_mw = by_island(loads.bus, (now.demand_mw - then.demand_mw) * self._is_supplied)
        size_mw = np.maximum(by_island(loads.bus, np.abs(then.demand_mw)), _LEAST_DEMAND_MW)
        return float((np.maximum(np.abs(generation_mw), np.abs(demand_mw)) / size_mw).max())

    def _measured(self, then: Floats, now: Floats, reference: Floats, computed: Floats) -> Floats:
        """Return the change of each flow: as measured where a measurement counts, else as computed."""
        if not now.size:
            return computed
        before = np.where(np.isnan(then), reference, then) if then.size else reference
        was_rejected = np.abs(before - reference) * self._flows.inverse_rating > _MOST_SHARE_OFF
        return np.where(np.isnan(now) | was_rejected, computed, now - before)
