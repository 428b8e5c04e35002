"""One interval of a cascade, in the five steps of docs/model.md.

This simulator can do every interval, and can record what it does on a tape. Searches run `batched`, which
takes the same steps in compiled code, and hands the few intervals that it cannot do to this one.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.batched.model import OutcomeCaches
from gridrisk_engine.cascade.execution import execute
from gridrisk_engine.cascade.protection import Protected, apply_outages, protect
from gridrisk_engine.cascade.redispatch import Redispatcher
from gridrisk_engine.cascade.state import BranchStress, CascadeState, RedispatchCommand
from gridrisk_engine.cascade.takeover import Takeover
from gridrisk_engine.cascade.tape import Executed, Queued, QueueEmptied, Scaled, Switched, Tape
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel

_Queue = tuple[RedispatchCommand, ...]
_NOT_SOLVED_YET = BranchStress(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), 0.0)

CAUSES = ("islanding", "relays", "redispatch")


class Transition(NamedTuple):
    """The state at the end of an interval, the load that the interval lost, and what it cost."""

    state: CascadeState
    loss_mw: float
    cost: float
    causes_mw: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """The loss by `CAUSES`: in balancing the event itself, after relays have acted, and by a command."""


class WorkCounter:
    """Counts the intervals of several simulators."""

    def __init__(self) -> None:
        self.intervals = 0


class CascadeSimulator:
    """Simulates the root of the tree, and then one interval at a time from any state."""

    def __init__(
        self, model: SystemModel, counter: WorkCounter | None = None, like: "CascadeSimulator | None" = None
    ) -> None:
        """It shares what `like` has solved. Their models may differ in rates, levels and a plan's network."""
        self.model = model
        self.counter = counter or WorkCounter()
        self.redispatcher: Redispatcher = like.redispatcher.for_model(model) if like else Redispatcher(model)
        self.outcomes: OutcomeCaches = like.outcomes.for_model(model) if like else OutcomeCaches(model)
        self.takeover: Takeover | None = None
        """The plan that every cascade of this simulator is under, if there is one."""
        self.intervals = 0
        """How many have been simulated, apart from replays on tape. It measures work on any machine."""

    def sibling(self) -> Self:
        """Return a simulator that shares what has been solved and the counter, but not `intervals`."""
        other = copy.copy(self)
        other.intervals = 0
        return other

    def under_plan(self, model: SystemModel, takeover: Takeover) -> Self:
        """Return a sibling in which a plan takes over. `model` is this one's, with the plan's network."""
        other = self.sibling()
        other.model = model
        other.redispatcher = self.redispatcher.for_model(model)
        other.outcomes = self.outcomes.for_model(model)
        other.takeover = takeover
        return other

    def root(
        self, events: Sequence[int], suggestion_mw: Floats | None = None, tape: Tape | None = None
    ) -> Transition:
        """Simulate level 0, in which these single outages hit the given state.

        A suggestion is a target that is queued in place of the operator's own re-dispatch.
        """
        plan_wait = self.takeover.level + 1 if self.takeover else 0
        given = CascadeState(self.model.given_point, (), _NOT_SOLVED_YET, 0, plan_wait)
        # The state keeps this array, and the caller may go on to change its own.
        suggestion_mw = None if suggestion_mw is None else suggestion_mw.copy()
        return self._interval(given, events, 0, suggestion_mw, tape)

    def present(self, events: Sequence[int]) -> OperatingPoint:
        """Return the point after the initial outages and protection, at which controls are decided."""
        return protect(self.model, apply_outages(self.model, self.model.given_point, events)).point

    def before_control(self, events: Sequence[int]) -> tuple[OperatingPoint, Floats]:
        """Return the `present` point, and the target that the operator gives it without a suggestion."""
        point = self.present(events)
        is_overloaded = self.model.loading(point).max(initial=0.0) > 1 + EPS
        return point, self.redispatcher.solve(point).target_mw if is_overloaded else point.power_mw

    def step(self, state: CascadeState, event: int, tape: Tape | None = None) -> Transition:
        """Simulate the next level, in which this outage event happens, or none."""
        model = self.model
        if event == model.no_outage and self.is_settled(state):
            return Transition(state, 0.0, 0.0)
        elements = model.events.members(event)
        if len(elements) > 1:
            is_live = model.at(state.point).live
            elements = tuple(element for element in elements if is_live[element])
        return self._interval(state, elements, 0 if model.flat else state.place + 1, None, tape)

    def is_settled(self, state: CascadeState) -> bool:
        """Say whether an interval without an outage leaves the state as it is."""
        is_waiting = state.queue or state.plan_wait
        return self.model.flat and not is_waiting and state.stress.highest <= 1 + EPS

    def _interval(
        self,
        before: CascadeState,
        elements: Sequence[int],
        place: int,
        suggestion_mw: Floats | None,
        tape: Tape | None,
    ) -> Transition:
        model = self.model
        self.intervals += tape is None
        self.counter.intervals += 1
        is_root = before.stress is _NOT_SOLVED_YET

        # Step 1: the load curve moves on, and every command comes one interval nearer.
        point, queue = self._advance(before, place, tape)
        owed_mw = balanced_mw = point.power_mw

        # Steps 2 and 3: the outage, and protection.
        stress = before.stress
        if len(elements) or point is not before.point or is_root:
            point, stress, balanced_mw = protect(model, apply_outages(model, point, elements), tape)
        went_out = point.outages != before.point.outages
        plan_wait = 0 if went_out and not is_root else before.plan_wait

        # Step 4: a plan takes over, or a suggestion is queued, or the operator re-dispatches.
        control_cost = 0.0
        if plan_wait == 1 and self.takeover:
            link_change_mw, (point, stress, queue) = self._take_over(self.takeover, point, queue, place, tape)
            # What a DC link stops taking is not load lost.
            owed_mw = owed_mw + link_change_mw
            balanced_mw = balanced_mw + link_change_mw
            control_cost = self.takeover.switching_cost
        elif suggestion_mw is not None:
            queue += (RedispatchCommand(point.with_power(suggestion_mw), True, model.delay, place),)
        else:
            queue = self._queue_redispatch(point, stress, queue, went_out, place, tape)

        # Step 5: the command that is due is carried out, and protection acts again.
        protected = point
        executed_mw = point.power_mw
        if queue and queue[0].wait == 0:
            (point, stress, executed_mw), queue, moving_cost = self._execute(point, queue, place, tape)
            control_cost += moving_cost
        plan_wait = max(plan_wait - 1, 0) if point.branches_out == protected.branches_out else 0

        state = CascadeState(point, queue, stress, place, plan_wait)
        if point.power_mw is owed_mw:
            return Transition(state, 0.0, control_cost)
        stages = owed_mw, balanced_mw, protected.power_mw, executed_mw, point.power_mw
        causes_mw, loss_cost = _losses(*stages, model.price, model.first_load)
        return Transition(state, sum(causes_mw), loss_cost + control_cost, causes_mw)

    def _advance(self, state: CascadeState, place: int, tape: Tape | None) -> tuple[OperatingPoint, _Queue]:
        queue = tuple(
            RedispatchCommand(basis, is_suggestion, max(wait - 1, 0), since)
            for basis, is_suggestion, wait, since in state.queue
        )
        if place == state.place:
            return state.point, queue
        ratio = self.model.growth(state.place, place)
        if tape is not None:
            tape.append(Scaled(state.point.power_mw, ratio))
        return follow_load_curve(self.model, state.point, ratio), queue

    def _queue_redispatch(
        self,
        point: OperatingPoint,
        stress: BranchStress,
        queue: _Queue,
        went_out: bool,
        place: int,
        tape: Tape | None,
    ) -> _Queue:
        """Return the queue with the operator's answer to an overload, if there is a new one."""
        wait = self.model.delay
        if went_out and queue and self.model.settings.redispatch.replan:
            # The commands no longer fit the grid, but the time that has been spent on them counts.
            wait = min(wait, max(1, min(command.wait for command in queue)))
            if tape is not None:
                tape.append(QueueEmptied(len(queue)))
            queue = ()
        if stress.highest > 1 + EPS and (went_out or not queue):
            queue += (RedispatchCommand(point, False, wait, place),)
            if tape is not None:
                tape.append(Queued(point))
        return queue

    def _take_over(
        self, takeover: Takeover, point: OperatingPoint, queue: _Queue, place: int, tape: Tape | None
    ) -> tuple[Floats, tuple[OperatingPoint, BranchStress, _Queue]]:
        """Drop the queue, switch and protect. Also returns the change in the DC links' powers."""
        if tape is not None:
            tape += [QueueEmptied(len(queue)), Switched(takeover.operated)]
        switched = takeover.switched(self.model, point, place)
        link_change_mw = switched.power_mw - point.power_mw
        point, stress, _ = protect(self.model, switched, tape)
        if takeover.target_mw is None:
            queue = self._queue_redispatch(point, stress, (), False, place, tape)
        else:
            queue = (RedispatchCommand(point.with_power(takeover.target_mw), True, 0, 0),)
        return link_change_mw, (point, stress, queue)

    def _execute(
        self, point: OperatingPoint, queue: _Queue, place: int, tape: Tape | None
    ) -> tuple[Protected, _Queue, float]:
        """Carry out the newest command that is due, drop older ones, and protect. Also returns its cost."""
        position = sum(command.wait == 0 for command in queue) - 1
        command = queue[position]
        target_mw = self.redispatcher.target(command, place)
        execution = execute(self.model, point, target_mw)
        if tape is not None:
            tape.append(Executed(point.power_mw, position, execution, command.is_suggestion))
        protected = protect(self.model, point.with_power(execution.power_mw), tape)
        return protected, queue[position if execution.unfinished else position + 1 :], execution.cost


def follow_load_curve(model: SystemModel, point: OperatingPoint, ratio: Floats) -> OperatingPoint:
    """Return the point with each power multiplied by its ratio, and each output capped at Pmax."""
    power_mw = point.power_mw * ratio
    output_mw = power_mw[: model.unit_count]
    np.minimum(output_mw, model.max_mw, out=output_mw)
    return point.with_power(power_mw)


@kernel
def _losses(
    owed_mw: Floats,
    balanced_mw: Floats,
    protected_mw: Floats,
    executed_mw: Floats,
    final_mw: Floats,
    price: Floats,
    first_load: int,
) -> tuple[tuple[float, float, float], float]:
    """Return the load lost between the stages of an interval, by cause, and its cost."""
    islanding_mw = 0.0
    relays_mw = 0.0
    shed_mw = 0.0
    cost = 0.0
    for load in range(np.uint64(first_load), np.uint64(final_mw.size)):
        # Load is never restored, so one that ends where it began has not changed on the way.
        if final_mw[load] == owed_mw[load]:
            continue
        islanding_mw += balanced_mw[load] - owed_mw[load]
        relays_mw += (protected_mw[load] - balanced_mw[load]) + (final_mw[load] - executed_mw[load])
        shed_mw += executed_mw[load] - protected_mw[load]
        cost += price[load] * (final_mw[load] - owed_mw[load])
    return (max(islanding_mw, 0.0), max(relays_mw, 0.0), max(shed_mw, 0.0)), max(cost, 0.0)
