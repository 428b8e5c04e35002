"""The operations on lanes, against numpy's."""

import numpy as np
import pytest

from gridrisk_engine.kernels import decorators
from gridrisk_engine.kernels.lanes import (
    LANES,
    doubles,
    larger,
    row,
    set_row,
    singles,
    square_root,
    where_positive,
)


def calculate(wide, narrow):
    first, second = row(wide, 0), row(wide, 1)
    set_row(wide, 2, where_positive(first, square_root(abs(second)), -first / second) - doubles(0.25))
    set_row(narrow, 1, larger(singles(first) * row(narrow, 0), 2.0 / singles(second)) + singles(0.5))
    set_row(wide, 3, 1.0 - doubles(row(narrow, 0)))


@pytest.mark.slow
def test_compiled_lanes_calculate_as_numpy_does():
    wide = np.random.default_rng(0).normal(size=(4, LANES))
    narrow = wide[2:].astype(np.float32)
    expected = wide.copy(), narrow.copy()
    calculate(*expected)
    decorators._compiled(calculate)(wide, narrow)
    assert wide.tolist() == expected[0].tolist()
    assert narrow == pytest.approx(expected[1], rel=1e-6)
