"""All that the units and loads inject, in the form from which changes of the flows are estimated."""

import math
from collections.abc import Mapping

import numpy as np

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.columns import Column
from gridrisk_daemon.state.equipment import Equipment
from gridrisk_daemon.state.flow_shifts import Readings
from gridrisk_daemon.state.injection_log import InjectionStep
from gridrisk_daemon.state.reactive import Reactive
from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.elements import Element


class InjectionColumns:
    """A view of the columns of the powers. The reactive ones count only where the flows are anchored."""

    def __init__(
        self,
        output: Column[np.float64],
        demand: Column[np.float64],
        reactive: Reactive,
        equipment: Equipment,
        is_anchored: bool,
    ) -> None:
        self._output = output
        self._demand = demand
        self._reactive = reactive
        self._equipment = equipment
        self._has_reactive = is_anchored and reactive.has_ac_data

    def now(self) -> Readings:
        """Return a copy of the present values."""
        grid = self._equipment.grid
        readings = Readings(self._output.values.copy(), self._demand.values.copy(), equipment=grid)
        if self._has_reactive and (ac := self._reactive.imposed_on(grid.ac, self._demand.values)):
            return readings._replace(
                output_mvar=ac.output_mvar, demand_mvar=ac.demand_mvar, voltage_pu=ac.voltage_pu
            )
        return readings

    def steps_of(self, change: StateChange) -> list[InjectionStep]:
        """Return the steps that a partial report is about to make in one array of all the values."""
        units = self._output.values.size
        loads = self._demand.values.size
        own = self._reactive.columns
        steps = []

        def add(
            column: Column[np.float64], row: int, place: int, time_s: float, new: float | None, old: float
        ) -> float:
            before_s = column.time_s.item(row)
            if new is None or new == old or math.isnan(old) or before_s > time_s:
                return 0.0
            steps.append(InjectionStep(time_s, before_s, place + row, new - old))
            return new - old

        times = change.times_of("power_mw")
        for element, power_mw in change.power_mw.items():
            kind, row = element
            time_s = times.of(element)
            column, place = (self._output, 0) if kind == "gen" else (self._demand, units)
            step_mw = add(column, row, place, time_s, power_mw, column.values.item(row))
            if step_mw and kind == "load" and self._has_reactive and change.power_mvar.get(element) is None:
                add(column, row, 2 * units + loads, time_s, step_mw * self._reactive.mvar_per_mw(row), 0.0)
        if (change.power_mvar or change.voltage_pu) and self._has_reactive:
            now = self.now()
            for part, kind, name, place in (
                ("power_mvar", "gen", "output_mvar", units + loads),
                ("power_mvar", "load", "demand_mvar", 2 * units + loads),
                ("voltage_pu", "gen", "voltage_pu", 2 * (units + loads)),
            ):
                times = change.times_of(part)
                old = getattr(now, name)
                for element, value in getattr(change, part).items():
                    if element.kind == kind:
                        add(own[name], element.row, place, times.of(element), value, old.item(element.row))
        return steps

    def given_by(self, change: StateChange) -> Readings:
        """Return the values that a change reports, and NaN for the others."""
        readings = Readings(_spread(change.power_mw, self._output), _spread(change.power_mw, self._demand))
        ac = self._reactive.imposed_on(self._equipment.grid.ac, readings.demand_mw)
        if not (self._has_reactive and ac):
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
