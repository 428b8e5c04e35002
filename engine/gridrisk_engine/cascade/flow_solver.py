"""What the simulator asks of a solver of the flows. `dc_solver` and `ac_solver` are the two.

The simulator takes each interval of a batch as far as it can go, and then hands the solver all the balanced
points that they wait for. An answer must depend on its own point alone, to the last bit: not on the other
points, the thread or what has been solved before. Answers are kept and shared, so any other would make a
result depend on the number of threads.
"""

from typing import NamedTuple, Protocol

import numpy as np

from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.cascade.intervals import CascadeInterval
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
    voltage_pu: Complexes = np.empty(0, np.complex128)
    """By bus, if the solver has voltages. Where there is no solution, the search for one stalled at these."""
    is_unsolved: Bools = np.empty(0, np.bool_)
    """By bus, whether its island has no solution. It is empty if every island has one."""
    scheme_flow_mw: Floats = np.empty(0)
    """By protection scheme, its sum of `SystemModel.scheme_sums`, or NaN without a solution. It may be empty
    if no scheme watches MW."""


@record
class FlowCase:
    """A balanced point whose flows are wanted. Once it is `SOLVED`, it holds the fields of `Loadings`."""

    point: Point
    network: OutagedNetwork
    interval: CascadeInterval
    """The one that asks."""
    is_for_redispatch: bool
    """If so, it wants `flow_mw` and `limit_mw` in place of the loadings, for the operator's LP."""
    status: int
    branches: Ints
    loading: Floats
    voltage_pu: Complexes
    is_unsolved: Bools
    scheme_flow_mw: Floats
    flow_mw: Floats
    limit_mw: Floats
    """These two are as `FlowSolver.redispatch_flows` gives them. Without them, Python solves the LP."""


@record
class FlowCases:
    """The cases that a batch of intervals waits for."""

    items: list[FlowCase]


class FlowSolver(Protocol):
    """Solves the flows of one model, and of its network after a plan's switching."""

    def solve(self, cases: FlowCases, is_paused: Bools) -> bool:
        """Give each `UNSOLVED` case its `answer`, or mark it as `LEFT_TO_PYTHON`. Say whether any is marked.

        Several threads call it at once, so it should be a kernel. It may leave some for the next call,
        and should once `is_paused[0]` is set.
        """

    def solve_alone(self, point: OperatingPoint) -> Loadings:
        """Solve a point that `solve` has left to Python. Only one thread at a time calls it."""

    def flows(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """Return each branch's active flow in MW and its loading as a share of its rating, to be shown."""

    def redispatch_flows(self, point: OperatingPoint) -> tuple[Floats, Floats]:
        """Return each branch's active flow in MW, and the most that keeps it at the target loading."""


@kernel
def no_cases() -> FlowCases:
    """Return an empty list of cases."""
    return FlowCases(empty_list(FlowCase))


@inner_kernel
def new_case(
    point: Point, network: OutagedNetwork, interval: CascadeInterval, is_for_redispatch: bool
) -> FlowCase:
    """Return a case that is still to be solved."""
    none = point.power_mw[:0]
    return FlowCase(
        point=point,
        network=network,
        interval=interval,
        is_for_redispatch=is_for_redispatch,
        status=UNSOLVED,
        branches=point.branches_out[:0],
        loading=none,
        voltage_pu=np.empty(0, np.complex128),
        is_unsolved=np.empty(0, np.bool_),
        scheme_flow_mw=none,
        flow_mw=none,
        limit_mw=none,
    )


@inner_kernel
def answer(case: FlowCase, branches: Ints, loading: Floats) -> None:
    """Give a case its loadings."""
    case.branches = branches
    case.loading = loading
    case.status = SOLVED


@inner_kernel
def answer_for_redispatch(case: FlowCase, flow_mw: Floats, limit_mw: Floats) -> None:
    """Give a case what the operator's LP starts from."""
    case.flow_mw = flow_mw
    case.limit_mw = limit_mw
    case.status = SOLVED


@kernel
def answer_at(
    cases: FlowCases,
    position: int,
    branches: Ints,
    loading: Floats,
    voltage_pu: Complexes,
    is_unsolved: Bools,
    scheme_flow_mw: Floats,
) -> None:
    """Give a case its `Loadings` from Python."""
    case = cases.items[position]
    case.voltage_pu = voltage_pu
    case.is_unsolved = is_unsolved
    case.scheme_flow_mw = scheme_flow_mw
    answer(case, branches, loading)


@kernel
def points_with(cases: FlowCases, status: int) -> list[tuple[int, PointArrays]]:
    """Return the position and the point of each case that has this status."""
    return [(place, arrays_of(case.point)) for place, case in enumerate(cases.items) if case.status == status]
