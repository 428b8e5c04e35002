"""A table of numbers that grows by rows."""

from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

_Number = TypeVar("_Number", bound=np.number[Any])
_FIRST_ROOM_ROWS = 256


class GrowingRows(Generic[_Number]):
    """Rows of one width. The room doubles when it runs out, so adding rows takes constant time on average."""

    def __init__(self, width: int, number_type: type[_Number]) -> None:
        self._room: NDArray[_Number] = np.empty((_FIRST_ROOM_ROWS, width), number_type)
        self.rows = self._room[:0]
        """The rows so far. Read it again after `extend`, which may move them."""

    def extend(self, count: int) -> NDArray[_Number]:
        """Add so many rows, and return them to be filled in."""
        first = len(self.rows)
        if first + count > len(self._room):
            self._room = np.empty((2 * (first + count), self._room.shape[1]), self._room.dtype)
            self._room[:first] = self.rows
        self.rows = self._room[: first + count]
        return self.rows[first:]
