"""Reports that only AC flows depend on: reactive powers and voltage set-points."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.columns import Column
from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.elements import AcData, Grid
from gridrisk_engine.network.parameters import Kind

_COLUMNS: dict[str, Kind] = {"output_mvar": "gen", "demand_mvar": "load", "voltage_pu": "gen"}


class Reactive:
    """The reported reactive powers in Mvar and voltage set-points in per unit. NaN means not reported."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self.columns = {
            name: Column(grid, kind, np.full(len(grid.table(kind).ids), np.nan))
            for name, kind in _COLUMNS.items()
        }

    @property
    def has_ac_data(self) -> bool:
        """Whether the grid has the data that these reports go with."""
        return self._grid.ac is not None

    @property
    def values(self) -> Floats:
        """All of them in one array, so that a change is easy to see."""
        return np.concatenate([column.values for column in self.columns.values()])

    def apply(self, change: StateChange) -> None:
        """Take the reactive powers and voltages of a change."""
        for name, column in self.columns.items():
            part = "voltage_pu" if name == "voltage_pu" else "power_mvar"
            column.update(getattr(change, part), change.times_of(part), change.complete)

    def mvar_per_mw(self, load: int) -> float:
        """Return how a load's Mvar follow its MW: by the model's power factor, unless they are reported."""
        model_mw = self._grid.loads.demand_mw.item(load)
        if self._grid.ac is None or not model_mw or self.columns["demand_mvar"].is_reported[load]:
            return 0.0
        return float(self._grid.ac.demand_mvar.item(load) / model_mw)

    def imposed_on(self, ac: AcData | None, demand_mw: Floats) -> AcData | None:
        """Return AC data with the reports. A load without one keeps the model's power factor."""
        model = self._grid.ac
        model_mw = self._grid.loads.demand_mw
        if ac is None or model is None:
            return None
        growth = np.divide(demand_mw, model_mw, out=np.ones(model_mw.size), where=model_mw != 0)
        usual = vars(ac) | {"demand_mvar": model.demand_mvar * growth}
        values: dict[str, Any] = {
            name: np.where(np.isnan(column.values), usual[name], column.values)
            for name, column in self.columns.items()
        }
        return replace(ac, **values)
