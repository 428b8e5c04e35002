"""What protection asks of a solver of the flows. `dc_solver` is one.

Protection works in rounds. In each it hands the solver the balanced points of a whole batch, and then lets
relays act on the answers. An answer must depend on its own point alone, to the last bit: not on the other
points, the thread or what has been solved before. Answers are kept and shared, so any other would make a
result depend on the number of threads.
"""

from typing import NamedTuple, Protocol

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.state_records import Point, arrays_of
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.model.operating_point import OperatingPoint, PointArrays
from gridrisk_engine.powerflow.topology import OutagedNetwork

UNSOLVED, SOLVED, LEFT_TO_PYTHON = range(3)


class Loadings(NamedTuple):
    """A solver's answer for one point."""

    branches: Ints
    """In rising order. They include every branch in service that is above its `relays.watched_loading`."""
    loading: Floats
    """The loading of each of those, with the sign of its active flow."""
    collapsed: Ints = np.empty(0, np.int64)
    """Where an island has no solution, the elements that are lost with it. They go out as if they tripped."""


@record
class FlowCase:
    """A balanced point whose flows are wanted. Once it is `SOLVED`, it holds the fields of `Loadings`."""

    point: Point
    network: OutagedNetwork
    status: int
    branches: Ints
    loading: Floats
    collapsed: Ints
    interval: int
    first_balanced_mw: Floats
    """Protection's own: the interval's place in its batch, and its powers before any relay acted."""


@record
class FlowCases:
    """The cases of one round."""

    items: list[FlowCase]


class FlowSolver(Protocol):
    """Solves the flows of one model, and of its network after a plan's switching."""

    def solve(self, cases: FlowCases, is_paused: Bools) -> bool:
        """Give each `UNSOLVED` case its `answer`, or mark it as `LEFT_TO_PYTHON`. Say whether any is marked.

        Several threads call it at once, so it should be a kernel. Once `is_paused[0]` is set it may return,
        and will be given the rest again.
        """

    def solve_alone(self, point: OperatingPoint) -> Loadings:
        """Solve a point that `solve` has left to Python. Only one thread at a time calls it."""


@kernel
def no_cases() -> FlowCases:
    """Return an empty list of cases."""
    return FlowCases(empty_list(FlowCase))


@inner_kernel
def answer(case: FlowCase, branches: Ints, loading: Floats, collapsed: Ints) -> None:
    """Give a case its `Loadings`."""
    case.branches = branches
    case.loading = loading
    case.collapsed = collapsed
    case.status = SOLVED


@kernel
def answer_at(cases: FlowCases, position: int, branches: Ints, loading: Floats, collapsed: Ints) -> None:
    """Do `answer` from Python."""
    answer(cases.items[position], branches, loading, collapsed)


@kernel
def points_with(cases: FlowCases, status: int) -> list[tuple[int, PointArrays]]:
    """Return the position and the point of each case that has this status."""
    return [(place, arrays_of(case.point)) for place, case in enumerate(cases.items) if case.status == status]
