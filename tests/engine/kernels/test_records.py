"""Records in kernels. A count too few would free what is in use, and one too many would never free it."""

import sys

import numpy as np
import pytest

from gridrisk_engine.kernels import decorators
from sample_records import Corridor, Line, Spare

pytestmark = pytest.mark.slow

# These are not cached, since they are closures.
kernel = decorators._compiled


def corridor_of(flow_mw):
    return Corridor(Line(flow_mw, (np.full(3, -2.0), np.full(3, 5.0)), 0))


@pytest.mark.parametrize("is_stored", [False, True])
def test_an_array_that_is_returned_or_stored_outlives_its_record_and_no_more(is_stored):
    @kernel
    def tail_of(corridor):
        tail_mw = corridor.line.flow_mw[1:]
        return Spare(tail_mw).flow_mw if is_stored else tail_mw

    tail_of(corridor_of(np.arange(3.0)))
    flow_mw = np.arange(3.0)
    unheld = sys.getrefcount(flow_mw)
    tail_mw = tail_of(corridor_of(flow_mw))
    assert tail_mw.tolist() == [1, 2]
    assert sys.getrefcount(flow_mw) > unheld
    del tail_mw
    assert sys.getrefcount(flow_mw) == unheld


def test_a_variable_that_is_assigned_again_holds_what_it_is_given():
    @kernel
    def halved(corridor, times):
        flow_mw = corridor.line.flow_mw
        for _ in range(times):
            flow_mw = flow_mw / 2
        return flow_mw

    halved(corridor_of(np.arange(3.0)), 0)
    flow_mw = np.full(3, 8.0)
    unheld = sys.getrefcount(flow_mw)
    assert [halved(corridor_of(flow_mw), times)[0] for times in range(4)] == [8, 4, 2, 1]
    assert sys.getrefcount(flow_mw) == unheld


def test_a_field_refuses_a_value_of_another_kind():
    with pytest.raises(TypeError, match="a field for a Line was given a Spare"):
        Corridor(Spare(np.zeros(3)))
    with pytest.raises(TypeError, match="a field of 1 dimensions was given an array of 2"):
        Spare(np.zeros((3, 3)))
