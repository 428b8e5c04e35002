"""Kernels that borrow. A count too few would free what is in use, and one too many would never free it."""

import sys

import numpy as np
import pytest
from numba.core.errors import NumbaError

from gridrisk_engine.kernels import decorators
from sample_records import Corridor, Line, Spare

pytestmark = pytest.mark.slow

# These are not cached, so that their machine code can be read.
kernel = decorators._compiled


def counts_of_references(function):
    """The number of places at which a compiled function itself counts a reference."""
    (compiled,) = function.overloads.values()
    return str(compiled.library.get_function(compiled.fndesc.llvm_func_name)).count("@NRT_incref")


def corridor_of(flow_mw):
    return Corridor(Line(flow_mw, (np.full(3, -2.0), np.full(3, 5.0)), 0))


def test_reading_a_record_counts_no_reference_and_reading_a_changing_one_does():
    def headroom_mw(corridor):
        line = corridor.line
        _, high_mw = line.limits_mw
        return (high_mw[1:] - line.flow_mw[1:])[0] + np.empty(line.trips).size

    def spare_mw(spare):
        flow_mw = spare.flow_mw
        spare.flow_mw = np.zeros(flow_mw.size)
        return flow_mw[0]

    reading, replacing = kernel(headroom_mw), kernel(spare_mw)
    assert reading(corridor_of(np.arange(3.0))) == 4
    assert replacing(Spare(np.full(3, 7.0))) == 7
    assert (counts_of_references(reading), counts_of_references(replacing) > 0) == (0, True)


@pytest.mark.parametrize("is_stored", [False, True])
def test_a_borrowed_array_that_is_returned_or_stored_outlives_its_record_and_no_more(is_stored):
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


def test_a_record_can_be_given_another_number_but_not_another_array():
    @kernel
    def trip(line):
        line.trips += 1
        return line.trips

    @kernel
    def clear(line):
        line.flow_mw = np.zeros(3)

    line = corridor_of(np.arange(3.0)).line
    assert [trip(line), trip(line)] == [1, 2]
    with pytest.raises((TypeError, NumbaError), match="only a changing_record can be given another flow_mw"):
        clear(line)


def test_a_field_refuses_a_value_of_another_kind():
    with pytest.raises(TypeError, match="a field for a Line was given a Spare"):
        Corridor(Spare(np.zeros(3)))
    with pytest.raises(TypeError, match="a field of 1 dimensions was given an array of 2"):
        Spare(np.zeros((3, 3)))
