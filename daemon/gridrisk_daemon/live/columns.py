"""The newest report on each element."""

import math
from collections.abc import Mapping
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.grid.network import Element
from gridrisk_engine.grid.parameters import Kind

_Scalar = TypeVar("_Scalar", np.bool_, np.float64)


class Column(Generic[_Scalar]):
    """One value for each element of a kind, with the time at which it was true."""

    def __init__(self, kind: Kind, filed: NDArray[_Scalar]) -> None:
        self._kind = kind
        self.filed: NDArray[_Scalar] = filed
        self.values: NDArray[_Scalar] = filed.copy()
        self.time_s = np.full(filed.size, -math.inf)

    def update(self, reports: Mapping[Element, float | None], time_s: float, complete: bool = False) -> bool:
        """Take what is not older than what we have, and is not None. Says whether there was any."""
        values, reported = self.filed.copy(), np.full(self.filed.size, complete)
        for (kind, row), value in reports.items():
            if kind == self._kind:
                reported[row] = value is not None
                values[row] = value or 0
        reported &= self.time_s <= time_s
        self.values[reported], self.time_s[reported] = values[reported], time_s
        return bool(reported.any())
