"""The states of a cascade as kernels hold them. The fields are those of `cascade.state`, with keys.

A `key` is equal for two points only if they are the same to the last bit, so outcomes can be kept by it. It
follows from how the point came about, and costs nothing. A *merge key* is equal for two that are the same to
1e-8 MW. It takes a pass over the powers, and is worked out only for the states of the graph.
"""

from collections.abc import Callable, Iterable

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.state import BranchStress, CascadeState, RedispatchCommand
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.keys import mixed, mixed_with_all, rounded_key
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.model.operating_point import OperatingPoint

_NOT_KNOWN = 0

Remaining = tuple[float, float]
"""What is left of a command: the MW that it has yet to shed, and the cost of the moves of its units."""
NOTHING_REMAINS = 0.0, 0.0


@record
class Point:
    """An `OperatingPoint`."""

    branches_out: Ints
    units_out: Ints
    power_mw: Floats
    is_switched: bool
    power_key: int
    """The key of `power_mw` alone."""
    key: int
    merge_key: int


@record
class Stress:
    """A `BranchStress`."""

    gone: Ints
    branches: Ints
    loading: Floats
    highest: float
    is_switched: bool
    key: int


@record
class Command:
    """A `RedispatchCommand`."""

    basis: Point
    is_suggestion: bool
    wait: int
    place: int
    overload_mw: float
    """The `overload_mw` that it answers, or 0 for a suggestion. It only steers a search, while it waits."""


@record
class State:
    """A `CascadeState`."""

    point: Point
    queue: list[Command]
    stress: Stress
    place: int
    plan_wait: int
    is_settled: bool
    """Whether an interval without an outage leaves it as it is."""
    remaining: Remaining
    """That of the command that is being carried out. It only steers a search, and is nothing in a state that
    the general simulator has made."""


@record
class States:
    """A list of states."""

    items: list[State]


@inner_kernel
def new_point(
    branches_out: Ints, units_out: Ints, power_mw: Floats, is_switched: bool, power_key: int
) -> Point:
    """Return a point with its key."""
    key = mixed_with_all(mixed_with_all(mixed(power_key, is_switched), branches_out), units_out)
    return Point(branches_out, units_out, power_mw, is_switched, power_key, key, _NOT_KNOWN)


@inner_kernel
def with_power(point: Point, power_mw: Floats, cause_key: int) -> Point:
    """Return the point at other powers, which depend on nothing but it and what `cause_key` stands for."""
    if power_mw is point.power_mw:
        return point
    power_key = mixed(point.key, cause_key)
    return new_point(point.branches_out, point.units_out, power_mw, point.is_switched, power_key)


@inner_kernel
def empty_state() -> State:
    """Return a state of no grid, to fill a place until the real one is known."""
    nothing = np.empty(0, np.int64)
    point = Point(nothing, nothing, np.empty(0), False, 0, 0, _NOT_KNOWN)
    stress = Stress(nothing, nothing, np.empty(0), 0.0, False, 0)
    return State(point, empty_list(Command), stress, 0, 0, False, NOTHING_REMAINS)


@inner_kernel
def merge_key(state: State) -> int:
    """Return a key that is equal only for states from which the same cascades follow."""
    key = mixed(mixed(_merge_key_of(state.point), state.place), state.plan_wait)
    for command in state.queue:
        key = mixed(mixed(key, _merge_key_of(command.basis)), command.is_suggestion)
        key = mixed(mixed(key, command.wait), command.place)
    return key


@inner_kernel
def _merge_key_of(point: Point) -> int:
    # Two threads may both work it out, and then write the same.
    if point.merge_key == _NOT_KNOWN:
        key = mixed(rounded_key(point.power_mw), point.is_switched)
        point.merge_key = mixed_with_all(mixed_with_all(key, point.branches_out), point.units_out)
    return point.merge_key


@leaf_kernel
def overload_mw(stress: Stress, rating_mw: Floats) -> float:
    """Return the sum of the flows above their ratings."""
    stressed = stress.branches
    loading = stress.loading
    total_mw = 0.0
    for position in range(stressed.size):
        total_mw += rating_mw[stressed[position]] * max(abs(loading[position]) - 1, 0.0)
    return total_mw


def compiled_states(
    states: Iterable[CascadeState],
    are_settled: Iterable[bool],
    overload_at: Callable[[OperatingPoint], float],
) -> States:
    """Return these states as records."""
    compiled = no_states()
    for state, is_settled in zip(states, are_settled, strict=True):
        point = _compiled_point(state.point)
        stress = Stress(*state.stress, key=_NOT_KNOWN)
        _append_state(compiled, point, stress, state.place, state.plan_wait, bool(is_settled))
        for basis, is_suggestion, wait, place in state.queue:
            answered_mw = 0.0 if is_suggestion or not wait else overload_at(basis)
            _append_command(
                compiled, Command(_compiled_point(basis), is_suggestion, wait, place, answered_mw)
            )
    return compiled


def plain_state(state: State) -> CascadeState:
    """Return a record as a `CascadeState`, which shares its arrays."""
    queue = tuple(
        RedispatchCommand(_plain_point(command.basis), command.is_suggestion, command.wait, command.place)
        for command in (_command_at(state, position) for position in range(_queue_length(state)))
    )
    stress = state.stress
    plain_stress = BranchStress(
        stress.gone, stress.branches, stress.loading, stress.highest, stress.is_switched
    )
    return CascadeState(_plain_point(state.point), queue, plain_stress, state.place, state.plan_wait)


def _compiled_point(point: OperatingPoint) -> Point:
    power_mw = np.require(point.power_mw, np.float64, ["C", "W"])
    branches_out = np.array(point.branches_out, np.int64)
    units_out = np.array(point.units_out, np.int64)
    return _keyed_point(branches_out, units_out, power_mw, point.is_switched, power_mw.view(np.int64))


def _plain_point(point: Point) -> OperatingPoint:
    branches_out = tuple(point.branches_out.tolist())
    return OperatingPoint(branches_out, tuple(point.units_out.tolist()), point.power_mw, point.is_switched)


@kernel
def no_states() -> States:
    """Return an empty list of states."""
    return States(empty_list(State))


@kernel
def state_at(states: States, position: int) -> State:
    """Return one state of a list."""
    return states.items[position]


@kernel
def _keyed_point(
    branches_out: Ints, units_out: Ints, power_mw: Floats, is_switched: bool, bits: Ints
) -> Point:
    return new_point(branches_out, units_out, power_mw, is_switched, mixed_with_all(0, bits))


@kernel
def _append_state(
    states: States, point: Point, stress: Stress, place: int, plan_wait: int, is_settled: bool
) -> None:
    stress.key = mixed_with_all(point.key, stress.gone)
    states.items.append(
        State(point, empty_list(Command), stress, place, plan_wait, is_settled, NOTHING_REMAINS)
    )


@kernel
def _append_command(states: States, command: Command) -> None:
    states.items[-1].queue.append(command)


@kernel
def _queue_length(state: State) -> int:
    return len(state.queue)


@kernel
def _command_at(state: State, position: int) -> Command:
    return state.queue[position]
