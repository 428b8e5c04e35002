"""The state that a result was worked out for, and whether it still stands for the present one.

A snapshot is a copy, so events may go on changing the live state while a worker assesses it.
"""

import itertools
import time

import numpy as np

from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.drift import AssessedFlows, DriftGauge
from gridrisk_daemon.state.flow_shifts import Readings
from gridrisk_daemon.state.held_branches import HeldBranches, as_assessed
from gridrisk_engine.arrays import Floats
from gridrisk_shared.config.feed import Feed

# The dead band of a voltage is that of the reactive power which it moves over a line of 0.1 p.u.
_MVAR_PER_PU = 1000.0
_serials = itertools.count()


class AssessedSnapshot:
    """A grid's state at one version and time.

    A change within the dead band needs no new result. A larger one does, but the old result is still current
    until a loading has drifted past `feed.max_drift`. Once it has left either band, it never returns.
    """

    def __init__(self, applier: EventApplier, feed: Feed, held_branches: HeldBranches) -> None:
        self.serial = next(_serials)
        """It tells this snapshot from any other, even of the same version."""
        self.version = applier.version
        self.taken_s = time.time()
        self.outages = applier.present.outages()
        self._initial_outages = applier.present.initial_outages
        self.held = held_branches.at(self.taken_s)
        self._held_branches = held_branches
        self.scenario = as_assessed(applier.scenario(self.taken_s), self.taken_s, self.held)
        self.demand_mw = float(np.maximum(self.scenario.given.live_demand_mw, 0).sum())
        acceptances_s = [each.until_s for each in self.scenario.given.accepted_violations if each.until_s]
        self._expires_s = min([applier.present.conditions.next_expiry_s(self.taken_s), *acceptances_s])
        self._forecast_age_min = applier.present.conditions.forecast_age_min(self.taken_s)
        self._readings = applier.present.readings()
        self._values = _in_mw(self._readings)
        self._band_mw = np.fmax(feed.dead_band_mw, feed.dead_band_share * np.abs(self._values))
        self._total_band_mw = max(feed.dead_band_mw, feed.dead_band_share * self.demand_mw)
        self._max_drift = feed.max_drift
        self._gauge: DriftGauge | None = None
        self._band_version = applier.version
        self._is_within_band = True
        self._drift_version = applier.version
        self._drift = 0.0
        self._has_drifted = False

    def set_flows(self, flows: AssessedFlows) -> None:
        """Take the flows that the engine found. Without them, only the dead band keeps a result current."""
        self._gauge = DriftGauge(self.scenario.given, self._readings, flows)

    def is_current(self, applier: EventApplier) -> bool:
        """Return whether a result for this state still describes the grid. A drift is remembered."""
        if self.is_within_band(applier):
            return True
        if self._has_drifted or not self._max_drift or (drift := self.drift(applier)) is None:
            return False
        self._has_drifted = drift > self._max_drift
        return not self._has_drifted

    def is_within_band(self, applier: EventApplier) -> bool:
        """Return whether only measurements have changed since, each and in total within the dead band."""
        if not self._has_same_structure(applier) or applier.present.initial_outages != self._initial_outages:
            return False
        if self._is_within_band and applier.version != self._band_version:
            self._band_version = applier.version
            self._is_within_band = self._is_near(applier.present.readings())
        return self._is_within_band

    def is_exact(self, applier: EventApplier) -> bool:
        """Return whether no measurement differs at all, and the forecast has not moved on."""
        present = applier.present
        return (
            self.is_within_band(applier)
            and np.array_equal(self._values, _in_mw(present.readings()), equal_nan=True)
            and self._forecast_age_min == present.conditions.forecast_age_min(time.time())
        )

    def drift(self, applier: EventApplier) -> float | None:
        """Return how far any loading that matters has moved since this state, or None if that is unknown."""
        if not self._has_same_structure(applier):
            return None
        if applier.version != self._drift_version:
            initial_outages = applier.present.initial_outages
            is_after_outages = initial_outages != self._initial_outages
            # If only some have joined the given state, no assessed flows go with the measured ones.
            if self._gauge is None or (is_after_outages and initial_outages):
                return None
            self._drift_version = applier.version
            self._drift = self._gauge.drift(applier.present.readings(), is_after_outages=is_after_outages)
        return self._drift if np.isfinite(self._drift) else None

    def _has_same_structure(self, applier: EventApplier) -> bool:
        now_s = time.time()
        has_another_held = any(name not in self.held for name in self._held_branches.at(now_s))
        return applier.structure_version <= self.version and now_s < self._expires_s and not has_another_held

    def _is_near(self, readings: Readings) -> bool:
        if readings.equipment is not self._readings.equipment:
            return False
        values = _in_mw(readings)
        if not np.array_equal(np.isnan(values), np.isnan(self._values)):
            return False
        generation_mw = abs((readings.output_mw - self._readings.output_mw).sum())
        demand_mw = abs((readings.demand_mw - self._readings.demand_mw).sum())
        is_any_outside = (np.abs(values - self._values) > self._band_mw).any()
        return bool(not is_any_outside and max(generation_mw, demand_mw) <= self._total_band_mw)


def _in_mw(readings: Readings) -> Floats:
    """Return all the readings in one array, in MW or Mvar."""
    powers = readings.output_mw, readings.demand_mw, readings.output_mvar, readings.demand_mvar
    flows = readings.flow_mw, readings.flow_mvar, readings.current_mva.ravel()
    voltage_pu = np.concatenate([readings.voltage_pu, readings.bus_voltage_pu])
    return np.concatenate([*powers, *flows, _MVAR_PER_PU * (voltage_pu - 1)])
