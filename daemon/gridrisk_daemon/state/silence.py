"""How much of a grid is no longer measured, while the rest of its feed goes on."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridrisk_daemon.state.grid_state import GridState
from gridrisk_engine.arrays import Bools
from gridrisk_engine.network.elements import Element, Grid


class Silence(NamedTuple):
    """The share of the measured MW that is silent, and the name of the largest unit or load in it."""

    share: float
    largest: str


class SilenceGauge:
    """It counts the units and loads that have been reported, and those `promised` by name in a point map."""

    def __init__(self, promised: Iterable[str] = ()) -> None:
        self._promised = frozenset(promised)
        self._grid: Grid | None = None
        self._is_promised: dict[str, Bools] = {}

    def silence(self, grid: Grid, present: GridState, limit_s: float, started_s: float) -> Silence:
        """Return what lags the newest measurement by over `limit_s`, and is not dead.

        What has never been reported is silent since the Unix time `started_s`.
        """
        if grid is not self._grid:
            self._grid = grid
            self._is_promised = {
                kind: np.array([f"{kind}:{name}" in self._promised for name in table.ids], bool)
                for kind, table in (("gen", grid.units), ("load", grid.loads))
            }
        total_mw = 0.0
        silent_mw = 0.0
        largest = 0.0, ""
        for column, is_live in present.live_powers():
            power_mw = np.abs(column.values) * (
                is_live & (column.is_reported | self._is_promised[column.kind])
            )
            time_s = np.where(np.isfinite(column.time_s), column.time_s, started_s)
            own_silent_mw = power_mw * (time_s < present.measured_s - limit_s)
            total_mw += power_mw.sum()
            if own_silent_mw.any():
                silent_mw += own_silent_mw.sum()
                row = int(own_silent_mw.argmax())
                largest = max(largest, (own_silent_mw[row], grid.name(Element(column.kind, row))))
        return Silence(silent_mw / total_mw if silent_mw else 0.0, largest[1])
