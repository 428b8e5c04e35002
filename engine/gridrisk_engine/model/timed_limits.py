"""The limits that each branch may be loaded to for some minutes, above its permanent one.

They are those that the file or a table states. A branch without any has its ratings B and C, for the minutes
of the `limits` settings. One without those either has the settings' own short-term limit.
"""

from typing import NamedTuple, get_args

import numpy as np

from gridrisk_engine.arrays import Floats, FloatTable, Ints
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.limits import TimedLimits
from gridrisk_engine.results.common import LimitSource, TimedLimit
from gridrisk_engine.settings import LimitSettings

SOURCES: tuple[LimitSource, ...] = get_args(LimitSource)
STATED, RATINGS, DEFAULT = range(3)
_TOLERANCE = 1e-6


LeastRates = tuple[FloatTable, FloatTable]
"""By branch and stated limit: its loading as the model counts it, and one over its duration in hours. The
last limit is infinite. Both tables are empty if no duration raises a failure rate."""


class LimitTable(NamedTuple):
    """The timed limits: a row for each branch, and then for each interface. Zeros fill a row up."""

    loading: FloatTable
    """Shares of the permanent limit, which are all above 1."""
    minutes: FloatTable
    source: Ints
    """By row, a position in `SOURCES`."""
    short_term_loading: Floats
    """By row, the highest limit that lasts `limits.short_term_min`. That may be the permanent one, 1."""

    def allowed_min(self, row: int, loading: float) -> float:
        """Return how long a row may stay at an overload that is this share of its permanent limit."""
        return float(self.minutes[row].max(where=loading <= self.loading[row] + _TOLERANCE, initial=0.0))

    def listed(self, row: int) -> tuple[TimedLimit, ...]:
        """Return the limits of a row, the lowest first, without any that a higher one lasts as long as."""
        limits: list[TimedLimit] = []
        pairs = zip(self.loading[row].tolist(), self.minutes[row].tolist(), strict=True)
        for loading, minutes in sorted(pairs, reverse=True):
            if minutes > (limits[-1].minutes if limits else 0):
                limits.append(TimedLimit(loading=loading, minutes=minutes))
        return tuple(reversed(limits))


def limit_table(grid: Grid, settings: LimitSettings, trip_loading: Floats) -> LimitTable:
    """Return a grid's limits. None is above the `trip_loading` of its branch, where relays leave no time."""
    branches = grid.branches
    count = len(branches.ids)
    rows, stated_loading, stated_minutes = _stated(grid)
    column = np.arange(rows.size) - np.searchsorted(rows, rows)
    loading, minutes = np.zeros((2, count + len(grid.interfaces), max(column.max(initial=0) + 1, 2)))
    source = np.full(len(loading), DEFAULT)
    for position, (name, own_min) in enumerate([("B", settings.rating_b_min), ("C", settings.rating_c_min)]):
        other_mw = branches.other_ratings_mw.get(name, branches.rating_mw)
        higher = np.flatnonzero(np.isfinite(other_mw) & (other_mw > branches.rating_mw * (1 + _TOLERANCE)))
        loading[higher, position] = other_mw[higher] / branches.rating_mw[higher]
        minutes[higher, position] = own_min
        source[higher] = RATINGS
    loading[source == DEFAULT, 0] = settings.short_term_loading
    minutes[source == DEFAULT, 0] = settings.short_term_min
    loading[rows] = 0.0
    loading[rows, column], minutes[rows, column], source[rows] = stated_loading, stated_minutes, STATED
    loading[:count] = np.minimum(loading[:count], trip_loading[:, None])
    loading, minutes = loading * (loading > 1), minutes * (loading > 1)
    short_term_loading = loading.max(axis=1, where=minutes >= settings.short_term_min, initial=1.0)
    return LimitTable(loading, minutes, source, short_term_loading)


def least_rates(table: LimitTable, accepted_loading: Floats, settings: LimitSettings) -> LeastRates:
    """Return the least failure rates of overloaded branches. Above all its limits one has the highest."""
    count = accepted_loading.size
    minutes = table.minutes[:count] * (table.source[:count, None] == STATED)
    if not (settings.raise_rates and minutes.any()):
        return np.empty((0, 0)), np.empty((0, 0))
    per_hour = np.divide(60.0, minutes, out=np.zeros(minutes.shape), where=minutes > 0)
    loading = table.loading[:count] / accepted_loading[:, None]
    return np.c_[loading, np.full(count, np.inf)], np.c_[per_hour, per_hour.max(axis=1)]


def _stated(grid: Grid) -> tuple[Ints, Floats, Floats]:
    """Return the row, loading and minutes of each stated limit, by row. A table's replace the file's."""
    of_interfaces = TimedLimits.of(
        [
            (row, *limit)
            for row, interface in enumerate(grid.interfaces, len(grid.branches.ids))
            for limit in interface.timed_limits
        ]
    )
    rows, loading, minutes = np.empty(0, np.int64), np.empty(0), np.empty(0)
    for limits in filter(None, (grid.table_limits, grid.branches.timed_limits, of_interfaces)):
        is_used = ~np.isin(limits.branches, rows) & (limits.loading > 1 + _TOLERANCE)
        rows = np.append(rows, limits.branches[is_used])
        loading = np.append(loading, limits.loading[is_used])
        minutes = np.append(minutes, limits.minutes[is_used])
    order = np.argsort(rows, kind="stable")
    return rows[order], loading[order], minutes[order]
