"""The states of a cascade as kernels hold them. The fields are those of `cascade.state`, with keys.

A `key` is equal for two points only if they are the same to the last bit, so outcomes can be kept by it. It
follows from how the point came about, and costs nothing. A *merge key* is equal for two that are the same to
1e-8 MW. It takes a pass over the powers, and is worked out only for the states of the graph.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.state import BranchStress, CascadeState, RedispatchCommand
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import with_number
from gridrisk_engine.kernels.keys import mixed, mixed_with_all, rounded_key
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.model.operating_point import OperatingPoint, PointArrays, after_outages
from gridrisk_engine.model.system import EPS

ENDED = -1
"""The `plan_wait` of a state after which nothing more happens: see `Takeover.ends_cascade`."""
_NOT_KNOWN = 0

Remaining = tuple[float, float]
"""What is left of a command: the MW that it has yet to shed, and the cost of the moves of its units."""
NOTHING_REMAINS = 0.0, 0.0

_StressFields = tuple[Ints, Ints, Floats, float, bool, int]
_CommandFields = tuple[PointArrays, bool, int, int, bool]


@record
class Point:
    """An `OperatingPoint`."""

    branches_out: Ints
    units_out: Ints
    power_mw: Floats
    is_switched: bool
    schemes_acted: Ints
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
    failure_count: int
    key: int
    """It stands for all the other fields but `failure_count`."""


@record
class Command:
    """A `RedispatchCommand`."""

    basis: Point
    is_suggestion: bool
    wait: int
    place: int
    is_due_within: bool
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
    remaining: Remaining
    """That of the command that is being carried out. It only steers a search, and Python does not keep it."""


@record
class States:
    """A list of states."""

    items: list[State]


@kernel
def is_overloaded(highest_loading: float) -> bool:
    """Say whether the operator has anything to answer."""
    return highest_loading > 1 + EPS


@kernel
def is_settled(
    is_flat: bool, command_count: int, plan_wait: int, highest_loading: float, failure_count: int
) -> bool:
    """Say whether an interval without an outage leaves a state as it is."""
    is_waiting = command_count > 0 or plan_wait > 0 or failure_count > 0
    return plan_wait == ENDED or (is_flat and not is_waiting and not is_overloaded(highest_loading))


@inner_kernel
def _new_point(
    branches_out: Ints, units_out: Ints, power_mw: Floats, is_switched: bool, acted: Ints, power_key: int
) -> Point:
    key = _with_sets(mixed(power_key, is_switched), branches_out, units_out, acted)
    return Point(branches_out, units_out, power_mw, is_switched, acted, power_key, key, _NOT_KNOWN)


@leaf_kernel
def _with_sets(key: int, branches_out: Ints, units_out: Ints, schemes_acted: Ints) -> int:
    key = mixed_with_all(mixed_with_all(key, branches_out), units_out)
    return mixed_with_all(key, schemes_acted) if schemes_acted.size else key


@inner_kernel
def with_power(point: Point, power_mw: Floats, cause_key: int) -> Point:
    """Return the point at other powers, which depend on nothing but it and what `cause_key` stands for."""
    if power_mw is point.power_mw:
        return point
    power_key = mixed(point.key, cause_key)
    return _new_point(
        point.branches_out, point.units_out, power_mw, point.is_switched, point.schemes_acted, power_key
    )


@inner_kernel
def with_outages(point: Point, elements: Ints, branch_count: int) -> Point:
    """Return the point without these elements. It is not balanced yet."""
    branches_out, units_out, power_mw = after_outages(
        point.branches_out, point.units_out, point.power_mw, elements, branch_count
    )
    # The key of the point holds its units that are out, and so which of the powers have become 0.
    return _new_point(
        branches_out, units_out, power_mw, point.is_switched, point.schemes_acted, point.power_key
    )


@inner_kernel
def with_scheme_acted(point: Point, scheme: int) -> Point:
    """Return the point at which one more protection scheme is spent."""
    acted = with_number(point.schemes_acted, scheme)
    return _new_point(
        point.branches_out, point.units_out, point.power_mw, point.is_switched, acted, point.power_key
    )


@inner_kernel
def with_failure_count(stress: Stress, count: int) -> Stress:
    """Return the stress after so many outages within an interval."""
    if count == stress.failure_count:
        return stress
    return Stress(
        stress.gone, stress.branches, stress.loading, stress.highest, stress.is_switched, count, stress.key
    )


@leaf_kernel
def outage_count(point: Point) -> int:
    """Return how many elements are out. A protection scheme that has acted counts as one."""
    return point.branches_out.size + point.units_out.size + point.schemes_acted.size


@inner_kernel
def empty_state() -> State:
    """Return a state of no grid, to fill a place until the real one is known."""
    nothing = np.empty(0, np.int64)
    point = Point(nothing, nothing, np.empty(0), False, nothing, 0, 0, _NOT_KNOWN)
    stress = Stress(nothing, nothing, np.empty(0), 0.0, False, 0, 0)
    return State(point, empty_list(Command), stress, 0, 0, False, NOTHING_REMAINS)


@inner_kernel
def merge_key(state: State) -> int:
    """Return a key that is equal only for states from which the same cascades follow."""
    key = mixed(mixed(_merge_key_of(state.point), state.place), state.plan_wait)
    key = mixed(key, state.stress.failure_count)
    for command in state.queue:
        key = mixed(mixed(key, _merge_key_of(command.basis)), command.is_suggestion)
        key = mixed(mixed(mixed(key, command.wait), command.place), command.is_due_within)
    return key


@inner_kernel
def _merge_key_of(point: Point) -> int:
    # Two threads may both work it out, and then write the same.
    if point.merge_key == _NOT_KNOWN:
        key = mixed(rounded_key(point.power_mw), point.is_switched)
        point.merge_key = _with_sets(key, point.branches_out, point.units_out, point.schemes_acted)
    return point.merge_key


@kernel
def exact_key(power_mw: Floats) -> int:
    """Return a key of powers to their last bit."""
    bits = power_mw.view(np.int64)
    key = 0
    for entry in range(bits.size):
        key += mixed(bits[entry], entry)
    return key


@leaf_kernel
def overload_mw(stress: Stress, rating_mw: Floats) -> float:
    """Return the sum of the flows above their ratings."""
    stressed = stress.branches
    loading = stress.loading
    total_mw = 0.0
    for position in range(stressed.size):
        total_mw += rating_mw[stressed[position]] * max(abs(loading[position]) - 1, 0.0)
    return total_mw


@kernel
def no_states() -> States:
    """Return an empty list of states."""
    return States(empty_list(State))


@kernel
def state_at(states: States, position: int) -> State:
    """Return one state of a list."""
    return states.items[position]


def append_state(states: States, state: CascadeState, settled: bool, answered_mw: list[float]) -> None:
    """Add a state to a list, as a record. `answered_mw` is the `overload_mw` of each of its commands."""
    gone, branches, loading, highest, is_switched, count = state.stress
    stress = gone, branches, np.require(loading, np.float64, ["C", "W"]), float(highest), is_switched, count
    _append_state(states, state.point.arrays(), stress, state.place, state.plan_wait, settled)
    for (basis, is_suggestion, wait, place, is_due_within), each_mw in zip(
        state.queue, answered_mw, strict=True
    ):
        _append_command(states, basis.arrays(), is_suggestion, wait, place, is_due_within, each_mw)


@inner_kernel
def _point_of(arrays: PointArrays) -> Point:
    branches_out, units_out, power_mw, is_switched, acted = arrays
    return _new_point(branches_out, units_out, power_mw, is_switched, acted, exact_key(power_mw))


@kernel
def _append_state(
    states: States, arrays: PointArrays, fields: _StressFields, place: int, plan_wait: int, settled: bool
) -> None:
    point = _point_of(arrays)
    gone, branches, loading, highest, is_switched, count = fields
    stress = Stress(gone, branches, loading, highest, is_switched, count, mixed_with_all(point.key, gone))
    states.items.append(State(point, empty_list(Command), stress, place, plan_wait, settled, NOTHING_REMAINS))


@kernel
def _append_command(
    states: States,
    basis: PointArrays,
    is_suggestion: bool,
    wait: int,
    place: int,
    is_due_within: bool,
    answered_mw: float,
) -> None:
    states.items[-1].queue.append(
        Command(_point_of(basis), is_suggestion, wait, place, is_due_within, answered_mw)
    )


@inner_kernel
def arrays_of(point: Point) -> PointArrays:
    """Return a point for `OperatingPoint.of_arrays`."""
    return point.branches_out, point.units_out, point.power_mw, point.is_switched, point.schemes_acted


@kernel
def _fields_at(
    states: States, position: int
) -> tuple[PointArrays, list[_CommandFields], _StressFields, int, int]:
    state = states.items[position]
    queue = [
        (arrays_of(each.basis), each.is_suggestion, each.wait, each.place, each.is_due_within)
        for each in state.queue
    ]
    stress = state.stress
    count = stress.failure_count
    stress_fields = stress.gone, stress.branches, stress.loading, stress.highest, stress.is_switched, count
    return arrays_of(state.point), queue, stress_fields, state.place, state.plan_wait


def plain_state(states: States, position: int) -> CascadeState:
    """Return one state of a list as a `CascadeState`, which shares its arrays."""
    point, commands, stress, place, plan_wait = _fields_at(states, position)
    queue = tuple(RedispatchCommand(OperatingPoint.of_arrays(each[0]), *each[1:]) for each in commands)
    state = CascadeState(OperatingPoint.of_arrays(point), queue, BranchStress(*stress), place, plan_wait)
    object.__setattr__(state, "record", (states, position))
    return state
