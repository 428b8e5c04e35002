"""The types of arrays."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
# The fields of a `record` must state their number of dimensions, unless it is 1.
FloatTable = Annotated[Floats, 2]
IntTable = Annotated[Ints, 2]
ComplexTable = Annotated[Complexes, 2]
FloatCube = Annotated[Floats, 3]


def sum_by_index(index: Ints, values: Floats, size: int = 0) -> Floats:
    """Return the sum of the values at each index. Unlike `np.bincount`, it always gives floats."""
    return np.bincount(index, values, size).astype(np.float64, copy=False)
