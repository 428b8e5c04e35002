"""The newest report on one quantity of each element. `GridState` is made of these columns."""

import math
from collections.abc import Container, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind

_Scalar = TypeVar("_Scalar", np.bool_, np.float64)

Dump = dict[str, tuple[Any, float]]
"""By element ID, the reported value, or None for the model's, and its Unix time."""


class Period(NamedTuple):
    """The Unix times from `start_s` up to, and not including, `end_s`."""

    start_s: float
    end_s: float


class ValueTimes(NamedTuple):
    """When the values of one quantity in an event were true, as Unix times."""

    event_s: float
    earlier_s: Mapping[Any, float] = {}
    """By their keys, the values that have a time of their own."""

    def of(self, key: object) -> float:
        """Return the time of one value."""
        return self.earlier_s.get(key, self.event_s)


class Column(Generic[_Scalar]):
    """One value for each element of a kind, with the time at which it was true."""

    def __init__(self, grid: Grid, kind: Kind, model_values: NDArray[_Scalar]) -> None:
        self.kind = kind
        self._ids = grid.table(kind).ids
        self.model_values: NDArray[_Scalar] = model_values
        self.values: NDArray[_Scalar] = model_values.copy()
        self.time_s = np.full(model_values.size, -math.inf)
        self.is_reported = np.zeros(model_values.size, bool)

    def update(
        self, reports: Mapping[Element, float | None], times: ValueTimes, complete: bool = False
    ) -> float:
        """Take the reports that are not None and not older than ours. Return the newest's time, or -inf.

        If they are `complete`, the elements that they leave out go back to the model's values.
        """
        own = {element: value for element, value in reports.items() if element.kind == self.kind}
        newest_s = -math.inf
        if complete:
            reset = self.time_s <= times.event_s
            reset[[row for _, row in own]] = False
            self.values[reset] = self.model_values[reset]
            self.time_s[reset] = times.event_s
            self.is_reported[reset] = False
            if reset.any():
                newest_s = times.event_s
        for element, value in own.items():
            time_s = times.of(element)
            if value is not None and self.time_s.item(element.row) <= time_s:
                self.put(element.row, value)
                self.time_s[element.row] = time_s
                newest_s = max(newest_s, time_s)
        return newest_s

    def measure(self, reports: Mapping[Element, float | None], times: ValueTimes, complete: bool) -> None:
        """Do as `update` does, but let a report that is marked INVALID leave NaN."""
        values = {element: math.nan if value is None else value for element, value in reports.items()}
        self.update(values, times, complete)

    def within(self, period: Period) -> Floats:
        """Return the values that are from this period, and NaN for the others."""
        return np.where((period.start_s <= self.time_s) & (self.time_s < period.end_s), self.values, np.nan)

    def put(self, row: int, value: float) -> None:
        """Set a row, and leave its time as it is."""
        self.values[row] = value
        self.is_reported[row] = True

    @property
    def oldest_s(self) -> float:
        """The time of the oldest value, which all that the last complete snapshot left out share."""
        return float(self.time_s.min()) if self.time_s.size else -math.inf

    def dump(self) -> Dump:
        """Return the reports by ID, so that they hold for a file whose rows or values have changed.

        An element that has the model's value as of `oldest_s` is left out.
        """
        rows = np.flatnonzero(self.is_reported | (self.time_s > self.oldest_s))
        parts = rows, self.values[rows], self.is_reported[rows], self.time_s[rows]
        return {
            self._ids[row]: (value if is_reported else None, time_s)
            for row, value, is_reported, time_s in zip(*(part.tolist() for part in parts), strict=True)
        }

    def load(self, dump: Dump, oldest_s: float, only: Container[str] | None = None) -> None:
        """Load a dump, or only the given IDs from it."""
        if not dump and oldest_s == -math.inf:
            return
        for row, name in enumerate(self._ids):
            if only is None or name in only:
                value, self.time_s[row] = dump.get(name, (None, oldest_s))
                if value is not None:
                    self.put(row, value)
