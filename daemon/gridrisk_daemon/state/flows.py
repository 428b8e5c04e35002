"""Measured branch flows, and which of them describe the given state.

A flow from before the newest injections or taps is moved by what those have changed since. Otherwise it would
tie the model to a state that has gone, and a rise in the load would show on no branch.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.columns import Column, Period
from gridrisk_daemon.state.equipment import Equipment
from gridrisk_daemon.state.flow_shifts import FlowShifts, Readings
from gridrisk_daemon.state.injection_log import InjectionLog, InjectionStep
from gridrisk_engine.arrays import Bools, Complexes, Floats
from gridrisk_engine.network.elements import Grid, MeasuredFlows
from gridrisk_engine.network.validation import remark_on

# Flows of different times are moved in at most this many groups, each of which costs a solve.
_MOST_GROUPS = 8
# The meter of an open branch may show this many MW, or this share of its rating.
_NOISE_MW = 2.0
_NOISE_SHARE = 0.01


class FlowReports:
    """The newest report on each branch's flow in MW and Mvar. A report marked INVALID leaves NaN."""

    def __init__(self, grid: Grid, equipment: Equipment, lifetime_s: float) -> None:
        self._equipment = equipment
        self._grid = grid
        self._lifetime_s = lifetime_s
        self._active = Column(grid, "branch", np.full(len(grid.branches.ids), np.nan))
        self._reactive = Column(grid, "branch", np.full(len(grid.branches.ids), np.nan))
        self.columns = {"flow_mw": self._active, "flow_mvar": self._reactive}
        self.steps = InjectionLog(lifetime_s)
        self._shifts: dict[bytes, FlowShifts] = {}
        """That of the last given network, by all that it depends on, since a factorisation is slow."""

    @property
    def has_any(self) -> bool:
        """Whether any flow is reported."""
        return bool(self._active.is_reported.any())

    @property
    def newest_s(self) -> float:
        """The Unix time of the newest report."""
        return float(self._active.time_s.max(initial=-math.inf))

    def apply(self, change: StateChange) -> None:
        """Take the flows of a change."""
        for part, column in self.columns.items():
            column.measure(getattr(change, part), change.times_of(part), change.complete)

    def note_overtaken(self, then: Readings, now: Readings, time_s: float) -> None:
        """Record the injections that came late with the flows of a Unix time. The others are NaN."""
        vector = _vector(now)
        step = np.nan_to_num(vector - self.steps.change_since(time_s, vector.size) - _vector(then))
        after_s = math.nextafter(time_s, math.inf)
        places = np.flatnonzero(step).tolist()
        self.steps.record([InjectionStep(after_s, -math.inf, place, step.item(place)) for place in places])

    def brought_up_to(self, now: Readings, given: Grid) -> MeasuredFlows | None:
        """Return the measured flows of a given state, each moved by the injections' change since its time."""
        flows = given.measured_flows
        if flows is None:
            return None
        time_s = np.where(np.isfinite(flows.flow_mw), self._active.time_s, math.inf)
        change_mva = self.change_since(time_s, now, given)
        return replace(
            flows, flow_mw=flows.flow_mw + change_mva.real, flow_mvar=flows.flow_mvar + change_mva.imag
        )

    def change_since(self, time_s: Floats, now: Readings, given: Grid) -> Complexes:
        """Return how far the injections and taps have moved each branch's flow since its own Unix time."""
        is_behind = time_s < max(self.steps.newest_s, self._equipment.moved_s)
        change_mva = np.zeros(time_s.size, complex)
        if not is_behind.any():
            return change_mva
        moments_s = np.unique(time_s[is_behind])
        moments_s = moments_s[
            np.linspace(0, moments_s.size - 1, min(moments_s.size, _MOST_GROUPS), dtype=int)
        ]
        shifts = self._shifts_in(given, now.voltage_pu)
        flow_mw = np.nan_to_num(self._active.values)
        try:
            earlier = (self._then(now, each) for each in moments_s.tolist())
            by_moment = np.array([shifts.between(then, now, flow_mw) for then in earlier])
        except RuntimeError:
            by_moment = np.full((moments_s.size, 2, time_s.size), np.nan)
        # A flow between two of those moments takes its share of both.
        weights = np.array([np.interp(time_s[is_behind], moments_s, each) for each in np.eye(moments_s.size)])
        change_mw, change_mvar = (weights[:, None] * by_moment[:, :, is_behind]).sum(axis=0)
        change_mva[is_behind] = change_mw + 1j * change_mvar
        return change_mva

    def last_carried_s(self, rows: list[int]) -> float:
        """Return the last Unix time at which a flow shows that any of these branches was still closed."""
        rating_mw = self._grid.branches.rating_mw[rows]
        noise_mw = np.maximum(_NOISE_MW, _NOISE_SHARE * np.where(np.isfinite(rating_mw), rating_mw, 0.0))
        is_carrying = np.abs(self._active.values[rows]) > noise_mw
        return float(self._active.time_s[rows][is_carrying].max(initial=-math.inf))

    def dump(self, currents_s: float) -> dict[str, Any]:
        """Return the injections' steps since the oldest flow, or since the oldest current, `currents_s`.

        These keys are stored, so they must not change.
        """
        steps = self.steps.after(float(self._active.time_s[self._has_value()].min(initial=currents_s)))
        return {"steps": steps.tolist(), "loads": list(self._grid.loads.ids) if steps.size else []}

    def load(self, dump: Mapping[str, Any]) -> None:
        """Load a dump of the same network. If its file has been rearranged since, the flows are forgotten."""
        if dump["loads"] == list(self._grid.loads.ids):
            self.steps.record(dump["steps"])
        elif dump["steps"]:
            self._active.values[:] = np.nan

    def usable(self, topology: Period, measured_s: float) -> MeasuredFlows | None:
        """Return the flows from the period of the given topology and near `measured_s`, if any is reported.

        `measured_s` is when the injections were last measured.
        """
        if not self.has_any:
            return None
        period = self._period(topology, measured_s)
        flow_mw, flow_mvar = self._active.within(period), self._reactive.within(period)
        is_too_old = self._has_value() & (self._active.time_s < period.start_s)
        return MeasuredFlows(flow_mw, flow_mvar, outdated=tuple(np.flatnonzero(is_too_old).tolist()))

    def warnings(self, topology: Period, measured_s: float) -> list[str]:
        """Return warnings that name the flows which `usable` leaves out, other than for their age."""
        time_s = self._active.time_s
        is_after_outage = self._has_value() & (time_s >= topology.end_s)
        is_too_new = self._has_value() & (time_s >= self._period(topology, measured_s).end_s)
        causes = {
            "is marked INVALID": self._active.is_reported & ~self._has_value(),
            "was measured after an outage that the injections do not reflect yet": is_after_outage,
            f"is over {self._lifetime_s:g} s newer than the injections": is_too_new & ~is_after_outage,
        }
        return [
            warning
            for cause, branches in causes.items()
            for warning in remark_on(self._grid, "branch", branches, f"the flow {cause}, so it is not used")
        ]

    def _shifts_in(self, given: Grid, voltage_pu: Floats) -> FlowShifts:
        is_closed = given.live_branches
        is_running = given.live_units
        is_metered = self._has_value() | np.isfinite(given.branches.rating_mw)
        limits_mw = given.units.min_mw, given.units.max_mw
        parts = is_closed, is_running, given.branches.reactance, *limits_mw, np.isnan(voltage_pu), is_metered
        key = b"".join(part.tobytes() for part in parts)
        if key not in self._shifts:
            self._shifts = {key: FlowShifts(given, is_closed, is_running, voltage_pu, is_metered)}
        return self._shifts[key]

    def _then(self, now: Readings, time_s: float) -> Readings:
        """Return the injections and taps as they were at a Unix time."""
        vector = _vector(now)
        ends = np.cumsum([part.size for part in now.injections])
        parts = np.split(vector - self.steps.change_since(time_s, vector.size), ends[:-1])
        return now._replace(
            **dict(zip(now._fields, parts, strict=False)), equipment=self._equipment.at(time_s)
        )

    def _has_value(self) -> Bools:
        has_value: Bools = np.isfinite(self._active.values)
        return has_value

    def _period(self, topology: Period, measured_s: float) -> Period:
        # Where a feed gives only flows, the file's injections are all that there is to go with them.
        state_s = self.newest_s if measured_s == -math.inf else measured_s
        start_s = max(topology.start_s, state_s - self._lifetime_s)
        return Period(start_s, min(topology.end_s, state_s + self._lifetime_s))


def _vector(readings: Readings) -> Floats:
    return np.concatenate(readings.injections)
