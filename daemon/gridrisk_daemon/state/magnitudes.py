"""Measured bus voltages and branch currents, and which of them describe the given state."""

import numpy as np

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.columns import Column, Period
from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.validation import remark_on


class MagnitudeReports:
    """The newest voltage of each bus, and current at each end of a branch. One marked INVALID leaves NaN."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._voltage = Column(grid, "bus", np.full(len(grid.buses.ids), np.nan))
        self._currents = [Column(grid, "branch", np.full(len(grid.branches.ids), np.nan)) for _ in range(2)]
        self.columns = {
            "measured_pu": self._voltage,
            "from_current_mva": self._currents[0],
            "to_current_mva": self._currents[1],
        }

    @property
    def has_any(self) -> bool:
        """Whether any voltage or current is reported."""
        return any(column.is_reported.any() for column in self.columns.values())

    def apply(self, change: StateChange) -> None:
        """Take the voltages and currents of a change."""
        parts = "bus_voltage_pu", "from_current_mva", "to_current_mva"
        for column, part in zip(self.columns.values(), parts, strict=True):
            column.measure(getattr(change, part), change.times_of(part), change.complete)

    def usable(self, period: Period) -> tuple[Floats, Floats]:
        """Return the voltages by bus, and the currents by branch and end, that are from this period."""
        return self._voltage.within(period), np.column_stack([each.within(period) for each in self._currents])

    def current_time_s(self, period: Period) -> Floats:
        """Return by branch the Unix time of its newest current from this period, or infinity."""
        times_s = [np.where(np.isnan(each.within(period)), -np.inf, each.time_s) for each in self._currents]
        newest_s = np.maximum(*times_s)
        return np.where(newest_s > -np.inf, newest_s, np.inf)

    def warnings(self, period: Period, given: Grid) -> list[str]:
        """Return warnings that name what `usable` leaves out, and the currents that nothing limits."""
        branches = given.branches
        is_unrated_switch = given.marked("branch", branches.switches) & np.isinf(branches.rating_mw)
        has_current = np.isfinite(self.current_time_s(period))
        cause = "a switch without a rating has no use for a current: report it for the line or transformer"
        warnings = remark_on(given, "branch", has_current & is_unrated_switch, cause)
        for what, columns in ("voltage", [self._voltage]), ("current", self._currents):
            is_unused = np.any([each.is_reported & np.isnan(each.within(period)) for each in columns], axis=0)
            cause = f"the measured {what} is INVALID, too old or of another topology, so it is not used"
            warnings += remark_on(self._grid, columns[0].kind, is_unused, cause)
        return warnings
