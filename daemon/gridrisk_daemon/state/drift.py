"""How far a grid's loadings have drifted since a state was assessed.

The daemon judges every result after every event, so a change of the injections, taps or shunts counts by the
linear estimate of `flow_shifts`. A change of a rating, or of a measured flow or current, counts as it is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridrisk_adapters.storage.differences import differences
from gridrisk_daemon.state.flow_shifts import FlowShifts, Readings
from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.network.elements import BASE_MVA, Grid
from gridrisk_engine.network.limits import Interface
from gridrisk_engine.network.measurements import LEAST_LIVE_PU
from gridrisk_engine.network.validation import MAX_MW

# A branch below this loading is far from failing, even if it takes over the flow of a parallel circuit.
LEAST_LOADING_THAT_MATTERS = 0.5
# A change in an island's totals is measured against its demand, but at least against this.
_LEAST_DEMAND_MW = 25.0
# The engine has rejected a measured flow that lies further than this share of the rating from its own.
_MOST_SHARE_OFF = 0.1
# What a unit's limit does to the flows is not estimated, so it may move by only this share of its range.
_MOST_LIMIT_SHARE = 0.1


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
    outages_effect: Floats | None = None
    """Of shape (3, branches): how far the initial outages move the from end's MW, Mvar and MVA, in AC."""
    reference_current_mva: Floats | None = None
    """Of shape (branches, 2): each end's current in the given state, in MVA at 1 p.u., if it is in AC."""


class DriftGauge:
    """The drift of newer readings from those of one assessed state, whose topology they must share."""

    def __init__(self, given: Grid, then: Readings, flows: AssessedFlows) -> None:
        self._grid = given
        self._then = then
        self._flows = flows
        self._sums = _limited_sums(given)
        is_summed = given.marked("branch", tuple(row for each in self._sums for row in each.branches))
        self._shifts = FlowShifts(given, flows.is_closed, flows.is_running, then.voltage_pu, is_summed)
        self._is_supplied = given.buses.in_service[given.loads.bus]
        self._loading = np.hypot(flows.flow_mw, flows.flow_mvar) * flows.inverse_rating

    def drift(self, now: Readings, *, is_after_outages: bool = False) -> float:
        """Return the largest change of a loading that matters, or of an island's totals over its demand.

        A measured voltage counts by how far it has moved outside its band, in per unit. The drift is infinite
        for a change that cannot be estimated. If the readings are from after the initial outages, and the
        assessed ones from before, what those outages were found to do is no drift.
        """
        then = self._then
        flows = self._flows
        if is_after_outages:
            if flows.outages_effect is None:
                return np.inf
            now = _without_effect(now, *flows.outages_effect)
        old, new = then.equipment or self._grid, now.equipment or self._grid
        inverse_rating = flows.inverse_rating
        if old is not new:
            if not _can_be_estimated(then, now, old, new):
                return np.inf
            inverse_rating = _rerated(inverse_rating, old.branches.rating_mw, new.branches.rating_mw)
        try:
            computed_mw, computed_mvar = self._shifts.between(then, now, flows.flow_mw)
        except RuntimeError:
            return np.inf
        change_mvar = self._measured(then.flow_mvar, now.flow_mvar, flows.reference_mvar, computed_mvar)
        changes = [(computed_mw, change_mvar)]
        # Injections and flows may come in different events, so either may be the first to show a change.
        if now.flow_mw.size:
            measured_mw = self._measured(then.flow_mw, now.flow_mw, flows.reference_mw, computed_mw)
            changes.append((measured_mw, change_mvar))
            if old is not new:
                is_unchanged = now.flow_mvar == then.flow_mvar if then.flow_mvar.size else True
                changes.append((computed_mw, np.where(is_unchanged, computed_mvar, change_mvar)))
        drifts = [self._drift_of_loadings(*change, inverse_rating) for change in changes]
        drifts += [self._drift_of_sum(each, change_mw) for each in self._sums for change_mw, _ in changes]
        drifts += [self._drift_of_currents(now, inverse_rating), self._drift_of_voltages(now)]
        return max(self._drift_of_totals(now), *drifts)

    def _drift_of_sum(self, interface: Interface, change_mw: Floats) -> float:
        """Return its change over the size of a limit that it is near."""
        rows = list(interface.branches)
        weights = np.array(interface.weights) * self._flows.is_closed[rows]
        flow_mw, own_mw = weights @ self._flows.flow_mw[rows], abs(weights @ change_mw[rows])
        drifts = [0.0]
        for limit_mw, side in (interface.min_mw, -1), (interface.max_mw, 1):
            size_mw = abs(limit_mw) or BASE_MVA
            if side * (limit_mw - flow_mw) - own_mw < (1 - LEAST_LOADING_THAT_MATTERS) * size_mw:
                drifts.append(own_mw / size_mw)
        return float(max(drifts))

    def _drift_of_currents(self, now: Readings, inverse_rating: Floats) -> float:
        if not now.current_mva.size:
            return 0.0
        loading = now.current_mva * inverse_rating[:, None]
        before = self._loading[:, None]
        if (reference_mva := self._flows.reference_current_mva) is not None:
            before = np.where(
                np.isnan(reference_mva), before, reference_mva * self._flows.inverse_rating[:, None]
            )
        if now.flow_mw.size:
            # As in the engine, a new current only raises a flow that is measured itself.
            before = np.where(np.isnan(now.flow_mw)[:, None], before, np.minimum(before, loading))
        if self._then.current_mva.size:
            measured = self._then.current_mva * self._flows.inverse_rating[:, None]
            before = np.where(np.isnan(measured), before, measured)
        highest = np.maximum(np.maximum(loading, before), self._loading[:, None])
        matters = self._flows.is_closed[:, None] & (highest >= LEAST_LOADING_THAT_MATTERS)
        return float(np.abs(loading - before)[matters].max(initial=0.0))

    def _drift_of_voltages(self, now: Readings) -> float:
        ac = self._grid.ac
        if ac is None or not now.bus_voltage_pu.size:
            return 0.0
        before_pu, outside_pu = (
            np.fmax(np.maximum(ac.min_pu - voltage_pu, voltage_pu - ac.max_pu), 0.0)
            if voltage_pu.size
            else 0.0
            for voltage_pu in (self._then.bus_voltage_pu, now.bus_voltage_pu)
        )
        return float(np.abs(outside_pu - before_pu)[now.bus_voltage_pu >= LEAST_LIVE_PU].max(initial=0.0))

    def _drift_of_loadings(self, change_mw: Floats, change_mvar: Floats, inverse_rating: Floats) -> float:
        flows = self._flows
        loading = np.hypot(flows.flow_mw + change_mw, flows.flow_mvar + change_mvar) * inverse_rating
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


def _without_effect(readings: Readings, mw: Floats, mvar: Floats, mva: Floats) -> Readings:
    """Return the readings with these changes taken off the measured flows and currents."""
    if readings.flow_mw.size:
        readings = readings._replace(flow_mw=readings.flow_mw - mw, flow_mvar=readings.flow_mvar - mvar)
    if readings.current_mva.size:
        readings = readings._replace(current_mva=readings.current_mva - mva[:, None])
    return readings


def _limited_sums(grid: Grid) -> list[Interface]:
    """Return the interfaces, and in their form the flows in MW at which protection schemes act."""
    sums = list(grid.interfaces)
    for scheme in grid.schemes:
        if (watched := scheme.watched) and not scheme.is_loading:
            own = (
                Interface("", (watched.row,), (1.0,))
                if watched.kind == "branch"
                else grid.interfaces[watched.row]
            )
            sums.append(replace(own, min_mw=-abs(scheme.above), max_mw=abs(scheme.above)))
    return sums


def _rerated(inverse_rating: Floats, old_mw: Floats, new_mw: Floats) -> Floats:
    """Return the inverses of new ratings, with the factors for voltage and acceptances that the old had."""
    factor = np.multiply(inverse_rating, old_mw, out=np.ones(old_mw.size), where=np.isfinite(old_mw))
    rerated: Floats = factor / new_mw
    return rerated


def _can_be_estimated(then: Readings, now: Readings, old: Grid, new: Grid) -> bool:
    """Return whether no reactance or voltage control has come or gone, and no other limit has jumped."""
    if old.interfaces != new.interfaces or differences(old.branches.timed_limits, new.branches.timed_limits):
        return False
    if not np.array_equal(old.branches.reactance == 0, new.branches.reactance == 0):
        return False
    if not np.array_equal(np.isnan(then.voltage_pu), np.isnan(now.voltage_pu)):
        return False
    ranges = [[(each.units.min_mw, each.units.max_mw) for each in (old, new)]]
    if now.demand_mvar.size and old.ac and new.ac:
        ranges.append([(each.min_mvar, each.max_mvar) for each in (old.ac, new.ac)])
    for before, after in np.clip(ranges, -MAX_MW, MAX_MW):
        span = np.minimum(before[1] - before[0], after[1] - after[0])
        if (np.abs(after - before) > _MOST_LIMIT_SHARE * np.maximum(span, _LEAST_DEMAND_MW)).any():
            return False
    return True
