"""The simulator of the tree's model: the five steps of docs/method/model.md, in their order.

Each step is a kernel that runs through those intervals of a batch that have come to it. A kernel holds the
code of all that it calls, so one for everything would take several times as long to compile. Between two
kernels Python supplies what is rare: a plan's switching, flows that the solver has left to it, and an LP that
is not proven.
"""

import copy
import threading
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.cascade.ac_solver import CascadeAcSolver
from gridrisk_engine.cascade.commands import (
    execute_all,
    give_target,
    solve_targets,
    wanted_targets,
)
from gridrisk_engine.cascade.dc_solver import DcSolver
from gridrisk_engine.cascade.events import apply_events
from gridrisk_engine.cascade.flow_solver import (
    LEFT_TO_PYTHON,
    FlowCases,
    FlowSolver,
    answer_at,
    no_cases,
    points_with,
)
from gridrisk_engine.cascade.intervals import (
    NEEDS_ENDING,
    NEEDS_EXECUTION,
    NEEDS_FLOWS,
    NEEDS_NOTHING,
    NEEDS_PROTECTION,
    NEEDS_QUEUEING,
    NEEDS_TARGET,
    NEEDS_TARGET_FROM_PYTHON,
    CausesMw,
    Intervals,
    ask_for,
    causes_of,
    go_on_from,
    needs_of,
    no_intervals,
)
from gridrisk_engine.cascade.model_record import CompiledModel, Models, model_at
from gridrisk_engine.cascade.protection import protect_round
from gridrisk_engine.cascade.queueing import finish_queueing, queue_commands
from gridrisk_engine.cascade.redispatch import Redispatcher
from gridrisk_engine.cascade.state import NO_STRESS, CascadeState, RedispatchCommand
from gridrisk_engine.cascade.state_records import (
    State,
    States,
    append_state,
    arrays_of,
    is_overloaded,
    is_settled,
    no_states,
    plain_state,
    with_failure_count,
)
from gridrisk_engine.cascade.takeover import Takeover
from gridrisk_engine.cascade.tape import NoteFields, Tape, read_notes
from gridrisk_engine.cascade.timing import ramp_share
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.work import Work, finish

_NEVER_PAUSED = np.zeros(1, np.bool_)
_GIVEN = -1
"""In place of an event, it says that the state's point is new, and that the interval begins at step 3."""


class Transition(NamedTuple):
    """The state at the end of an interval, the load that the interval lost, and what it cost."""

    state: CascadeState
    loss_mw: float
    cost: float
    causes_mw: CausesMw = (0.0, 0.0, 0.0, 0.0)
    """The loss by `intervals.CAUSES`."""


class WorkCounter:
    """Counts the intervals of several simulators."""

    def __init__(self) -> None:
        self.intervals = 0


class CascadeSimulator:
    """Simulates batches of intervals for a search, on any number of threads, or one interval on a tape."""

    def __init__(
        self, model: SystemModel, counter: WorkCounter | None = None, like: "CascadeSimulator | None" = None
    ) -> None:
        """It shares what `like` has solved. Their models may differ in rates, levels and a plan's network."""
        self.counter = counter or WorkCounter()
        self.takeover: Takeover | None = None
        """The plan that every cascade of this simulator is under, if there is one."""
        self.intervals = 0
        """How many have been simulated, apart from replays on tape. It measures work on any machine."""
        self._python_lock = threading.Lock()
        self._spare_cases: list[FlowCases] = []
        """Empty ones, since making a record for Python takes as long as an interval of a small grid."""
        self._take_model(model, like)

    def _take_model(self, model: SystemModel, like: "CascadeSimulator | None") -> None:
        self.model = model
        self._compiled: CompiledModel = CompiledModel(model, like._compiled if like else None)
        self._linear_solver = DcSolver(model, self._compiled)
        self.solver: FlowSolver = self._linear_solver
        if model.has_ac_cascades:
            earlier = like.solver if like and isinstance(like.solver, CascadeAcSolver) else None
            self.solver = CascadeAcSolver(model, self._linear_solver, earlier)
        self.redispatcher: Redispatcher = (
            like.redispatcher.for_model(model, self.solver) if like else Redispatcher(model, self.solver)
        )

    @property
    def models(self) -> Models:
        """The model as kernels need it."""
        return self._compiled.models

    def sibling(self) -> Self:
        """Return a simulator that shares what has been solved and the counter, but not `intervals`."""
        other = copy.copy(self)
        other.intervals = 0
        return other

    def under_plan(self, model: SystemModel, takeover: Takeover) -> Self:
        """Return a sibling in which a plan takes over. `model` is this one's, with the plan's network."""
        other = self.sibling()
        other._take_model(model, self)
        other.takeover = takeover
        return other

    # A batch of intervals. Whoever asks for it counts them.

    def simulate_in_steps(self, intervals: Intervals, is_paused: Bools = _NEVER_PAUSED) -> Work:
        """Fill in the state that each interval reaches, the load that it loses and its cost.

        It yields after each round of flows. Once another thread has set `is_paused[0]`, a round is short.
        """
        try:
            cases = self._spare_cases.pop()
        except IndexError:
            cases = no_cases()
        while self.advance(intervals, cases, is_paused):
            self.solve_flows(cases, is_paused)
            yield
        self._spare_cases.append(cases)

    def advance(self, intervals: Intervals, cases: FlowCases, is_paused: Bools) -> bool:
        """Take each interval on until it ends, or waits for one of the `cases`. Say whether any waits."""
        models = self.models
        # Steps 1 and 2: the load curve and the commands move on, and the event happens.
        needs = apply_events(models, intervals)
        if needs & (NEEDS_PROTECTION | NEEDS_FLOWS):
            # Step 3: the islands are balanced, and relays act.
            needs = protect_round(models, intervals, cases, is_paused)
        if needs & NEEDS_QUEUEING:
            # Step 4: a plan takes over, and the operator answers an overload unless a target is given.
            while self.takeover and self.takeover.take_over(self.model, intervals):
                protect_round(models, intervals, cases, is_paused)
            needs = queue_commands(models, intervals)
        if needs & NEEDS_TARGET:
            needs = solve_targets(models, intervals, cases, is_paused)
        while needs & (NEEDS_EXECUTION | NEEDS_TARGET_FROM_PYTHON) and not is_paused[0]:
            # Step 5: the command that is due is carried out, and relays act again.
            if needs & NEEDS_TARGET_FROM_PYTHON:
                self._give_targets(intervals)
            execute_all(models, intervals, cases, is_paused)
            needs = protect_round(models, intervals, cases, is_paused)
        if needs & NEEDS_ENDING:
            needs = _reach_states(models, intervals, NEEDS_ENDING)
        return needs != NEEDS_NOTHING

    def solve_flows(self, cases: FlowCases, is_paused: Bools, solver: FlowSolver | None = None) -> None:
        """Solve the cases that intervals wait for, or the first few dozen of them."""
        solver = solver or self.solver
        if solver.solve(cases, is_paused):
            for position, point in points_with(cases, LEFT_TO_PYTHON):
                with self._python_lock:
                    answer_at(cases, position, *solver.solve_alone(OperatingPoint.of_arrays(point)))

    def _give_targets(self, intervals: Intervals) -> None:
        for position, basis in wanted_targets(intervals):
            with self._python_lock:
                redispatch = self.redispatcher.solve(OperatingPoint.of_arrays(basis))
            give_target(intervals, position, redispatch.target_mw)

    def compiled(self, states: Iterable[CascadeState]) -> States:
        """Return these states as records, for a search."""
        records = no_states()
        for state in states:
            append_state(records, state, self.is_settled(state), list(map(self._answered_mw, state.queue)))
        return records

    def _answered_mw(self, command: RedispatchCommand) -> float:
        if command.is_suggestion or not command.wait:
            return 0.0
        loading = self.model.loading(command.basis)
        return float(self.model.rating_mw[loading > 1] @ (loading[loading > 1] - 1))

    # One interval, as a batch of one.

    def root(
        self, events: Sequence[int], suggestion_mw: Floats | None = None, tape: Tape | None = None
    ) -> Transition:
        """Simulate level 0, in which these single outages hit the given state.

        A suggestion is a target that is queued in place of the operator's own re-dispatch.
        """
        point = self.model.after_outages(events)
        # The state keeps this array, and the caller may go on to change its own.
        targets = () if suggestion_mw is None else (point.with_power(suggestion_mw.copy()),)
        queue = tuple(RedispatchCommand(target, True, self.model.delay, 0) for target in targets)
        plan_wait = self.takeover.level + 1 if self.takeover else 0
        return self._interval(CascadeState(point, queue, NO_STRESS, 0, plan_wait), _GIVEN, tape)

    def step(self, state: CascadeState, event: int, tape: Tape | None = None) -> Transition:
        """Simulate this outage event, or none. It leads to the next level if `model.ends_interval`."""
        if event == self.model.no_outage and self.is_settled(state):
            return Transition(state, 0.0, 0.0)
        return self._interval(state, event, tape)

    def is_settled(self, state: CascadeState) -> bool:
        """Say whether an interval without an outage leaves the state as it is."""
        stress = state.stress
        command_count = len(state.queue)
        return is_settled(
            self.model.flat, command_count, state.plan_wait, stress.highest, stress.failure_count
        )

    def protect(self, point: OperatingPoint, tape: Tape | None = None) -> OperatingPoint:
        """Take step 3 alone on the anchored flows, and return the point at which relays come to rest.

        After the initial outages those flows are the AC ones. Controls are decided there, so that they do not
        rest on what a failing voltage would shed.
        """
        # On a tape, it neither uses nor keeps the outcomes of the other solver.
        state = CascadeState(point, (), NO_STRESS, 0)
        return self._alone(state, _GIVEN, [] if tape is None else tape, only_protection=True).state.point

    def present(self, events: Sequence[int]) -> OperatingPoint:
        """Return the point after the initial outages and protection, at which controls are decided."""
        return self.protect(self.model.after_outages(events))

    def before_control(self, events: Sequence[int]) -> tuple[OperatingPoint, Floats]:
        """Return the `present` point, and the target that the operator gives it without a suggestion."""
        point = self.present(events)
        has_overload = is_overloaded(self.model.loading(point).max(initial=0.0))
        return point, self.redispatcher.solve(point).target_mw if has_overload else point.power_mw

    def _interval(self, state: CascadeState, event: int, tape: Tape | None) -> Transition:
        self.intervals += tape is None
        self.counter.intervals += 1
        return self._alone(state, event, tape, only_protection=False)

    def _alone(self, state: CascadeState, event: int, tape: Tape | None, only_protection: bool) -> Transition:
        states = no_states()
        source, position = state.record if state.record and tape is not None else (states, 0)
        if source is states:
            append_state(states, state, False, [0.0] * len(state.queue))
        first_ramp_share = ramp_share(0, False, False) if self.model.is_continuous else 1.0
        intervals = _only_interval(
            source, position, int(event), tape is not None, not only_protection, first_ramp_share
        )
        if only_protection:
            cases = no_cases()
            while protect_round(self.models, intervals, cases, _NEVER_PAUSED) == NEEDS_FLOWS:
                self.solve_flows(cases, _NEVER_PAUSED, self._linear_solver)
            _reach_states(self.models, intervals, NEEDS_QUEUEING)
        else:
            finish(self.simulate_in_steps(intervals))
        cost, causes_mw = _outcome(intervals, states)
        if tape is not None:
            tape += read_notes(self.model, _notes(intervals), self.takeover.operated if self.takeover else ())
        return Transition(plain_state(states, 0), sum(causes_mw), cost, causes_mw)


@kernel
def _reach_states(models: Models, intervals: Intervals, needs: int) -> int:
    """End each interval that `needs` this. In the state that it reaches, a plan is one interval nearer."""
    model = models.unswitched
    for interval in intervals.items:
        if interval.needs != needs:
            continue
        interval.needs = NEEDS_NOTHING
        if model.is_continuous:
            finish_queueing(model_at(models, interval.point), intervals, interval)
        plan_wait = interval.plan_wait - (interval.plan_wait > 0)
        stress = with_failure_count(interval.stress, interval.failure_count)
        is_flat = not len(model.load_factor)
        settled = is_settled(is_flat, len(interval.queue), plan_wait, stress.highest, stress.failure_count)
        interval.reached = State(
            interval.point, interval.queue, stress, interval.place, plan_wait, settled, interval.remaining
        )
        # Rounding can leave it just below zero.
        interval.cost = max(interval.cost, 0.0)
    return needs_of(intervals)


@kernel
def _only_interval(
    states: States, position: int, event: int, is_taped: bool, recalls_flows: bool, first_ramp_share: float
) -> Intervals:
    intervals = no_intervals()
    intervals.is_taped = is_taped
    intervals.recalls_flows = recalls_flows
    ask_for(intervals, states.items[position], event)
    if event == _GIVEN:
        go_on_from(intervals.items[0], states.items[position])
        intervals.items[0].ramp_share = first_ramp_share
    return intervals


@kernel
def _outcome(intervals: Intervals, states: States) -> tuple[float, CausesMw]:
    """Return the cost and the losses of the only interval, and put the state that it reached in the list."""
    interval = intervals.items[0]
    states.items = [interval.reached]
    return interval.cost, causes_of(interval)


@kernel
def _notes(intervals: Intervals) -> list[NoteFields]:
    return [(each.kind, arrays_of(each.point), each.power_mw, each.number) for each in intervals.notes]
