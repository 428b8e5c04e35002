"""The limits that each branch may be loaded to for some minutes, above its permanent one.

They are those that the file or a table states. A branch without any has its ratings B and C, for the minutes
of the `limits` settings. One without those either has the settings' own short-term limit.
"""

from typing import NamedTuple, get_args

import numpy as np

from gridrisk_engine.arrays import Floats, FloatTable, Ints
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.results.common import LimitSource, TimedLimit
from gridrisk_engine.settings import LimitSettings

SOURCES: tuple[LimitSource, ...] = get_args(LimitSource)
STATED, RATINGS, DEFAULT = range(3)
_TOLERANCE = 1e-6


class LimitTable(NamedTuple):
    """The timed limits, with a row for each branch. They are in no order, and zeros fill a row up."""

    loading: FloatTable
    """Shares of the permanent limit, which are all above 1."""
    minutes: FloatTable
    source: Ints
    """By row, a position in `SOURCES`."""

    def allowed_min(self, rows: int | slice, loading: Floats) -> Floats:
        """Return how long these rows may stay at overloads that are shares of their permanent limits."""
        holds = loading[..., None] <= self.loading[rows] + _TOLERANCE
        minutes: Floats = (self.minutes[rows] * holds).max(axis=-1)
        return minutes

    def lasting(self, minutes: float) -> Floats:
        """Return by row the highest limit that lasts so long. That may be the permanent one, which is 1."""
        highest: Floats = (self.loading * (self.minutes >= minutes)).max(axis=1, initial=1.0)
        return highest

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
    loading, minutes = np.zeros((2, len(branches.ids), 2))
    source = np.full(len(branches.ids), DEFAULT)
    minutes[:] = 30.0, 5.0
    for column, name in enumerate("BC"):
        other_mw = branches.other_ratings_mw.get(name, branches.rating_mw)
        is_higher = np.isfinite(other_mw) & (other_mw > branches.rating_mw * (1 + _TOLERANCE))
        loading[is_higher, column] = other_mw[is_higher] / branches.rating_mw[is_higher]
        source[is_higher] = RATINGS
    loading[source == DEFAULT, 0] = settings.short_term_loading
    minutes[source == DEFAULT, 0] = settings.short_term_min
    loading = np.minimum(loading, trip_loading[:, None])
    return LimitTable(loading * (loading > 1), minutes * (loading > 1), source)
