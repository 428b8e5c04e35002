"""All that the units and loads inject, in the form from which changes of the flows are estimated."""

from collections.abc import Mapping

import numpy as np

from gridrisk_daemon.state.changes import Change
from gridrisk_daemon.state.columns import Column
from gridrisk_daemon.state.flow_shifts import Readings
from gridrisk_daemon.state.reactive import Reactive
from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.elements import Element


class Injections:
    """A view of the columns of the powers. The reactive ones count only where the flows are anchored."""

    def __init__(
        self, output: Column[np.float64], demand: Column[np.float64], reactive: Reactive, is_anchored: bool
    ) -> None:
        self._output = output
        self._demand = demand
        self._reactive = reactive
        self._has_reactive = is_anchored and reactive.has_ac_data

    def now(self) -> Readings:
        """Return a copy of the present values."""
        readings = Readings(self._output.values.copy(), self._demand.values.copy())
        if self._has_reactive and (ac := self._reactive.ac_data(self._demand.values)):
            return readings._replace(
                output_mvar=ac.output_mvar, demand_mvar=ac.demand_mvar, voltage_pu=ac.voltage_pu
            )
        return readings

    def times_s(self) -> Floats:
        """Return the Unix time of each of the present values, in one array."""
        times_s = [self._output.time_s, self._demand.time_s]
        if self._has_reactive:
            own_s = {name: column.time_s for name, column in self._reactive.columns.items()}
            demand_s = np.maximum(own_s["demand_mvar"], self._demand.time_s)
            times_s += [own_s["output_mvar"], demand_s, own_s["voltage_pu"]]
        return np.concatenate(times_s)

    def given_by(self, change: Change) -> Readings:
        """Return the values that a change reports, and NaN for the others."""
        readings = Readings(_spread(change.power_mw, self._output), _spread(change.power_mw, self._demand))
        if not (self._has_reactive and (ac := self._reactive.ac_data(readings.demand_mw))):
            return readings
        demand_mvar = _spread(change.power_mvar, self._demand)
        follows_demand = np.isnan(demand_mvar) & np.isfinite(readings.demand_mw)
        return readings._replace(
            output_mvar=_spread(change.power_mvar, self._output),
            demand_mvar=np.where(follows_demand, ac.demand_mvar, demand_mvar),
            voltage_pu=_spread(change.voltage_pu, self._output),
        )


def _spread(reports: Mapping[Element, float | None], like: Column[np.float64]) -> Floats:
    """Return the reports on the elements of a column by row, with NaN where there is none."""
    values = np.full(like.values.size, np.nan)
    for (kind, row), value in reports.items():
        if kind == like.kind and value is not None:
            values[row] = value
    return values
