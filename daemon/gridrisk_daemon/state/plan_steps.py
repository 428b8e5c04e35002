"""The steps of a plan, against what the feed has reported. Each action of a plan is one step."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_daemon.state.applier import Scenario
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.telemetry import Telemetry
from gridrisk_engine.results.plans import PlanAction, SwitchAction

# A power has arrived once it is within a meter's noise of its set-point, which is this share of it.
_NOISE_SHARE = 0.01
_NOISE_MW = 0.1
# However small the move, no more than this share of it may be left.
_MOST_LEFT = 0.25


class PlanStep(NamedTuple):
    """How far one step has come. The fields are stored."""

    is_done: bool
    switches_done: int
    """How many of its breakers and disconnectors have been operated, in their order."""
    first_value: float | None
    """What was read when the plan was made. It is None once another value has come."""


def plan_key(actions: Iterable[PlanAction]) -> list[str]:
    """Return what an operator would have to operate. Plans that differ only by their set-points share it."""
    return sorted(" ".join([each.kind, each.element, *getattr(each, "moved", ())]) for each in actions)


def switches_of(action: PlanAction) -> Sequence[SwitchAction]:
    """Return the breakers and disconnectors that carry an action out, if it names any."""
    return getattr(action, "switches", ())


def switched_by(actions: Iterable[PlanAction]) -> set[str]:
    """Return the names of all that these actions take out of service or put into it."""
    names = set()
    for action in actions:
        names |= {each.element for each in switches_of(action)}
        names |= {action.element} if action.kind in ("open", "close", "trip") else set()
    return names


def is_within_noise(action: PlanAction) -> bool:
    """Say whether an action moves a power by so little that a meter's noise could pass for it."""
    if action.kind not in ("redispatch", "shed", "dc"):
        return False
    from_mw, to_mw = _from_and_to(action)
    return abs(to_mw - from_mw) < 3 * _NOISE_SHARE * abs(from_mw)


class StepReader:
    """Reads from one state how far steps have come."""

    def __init__(self, scenario: Scenario, names: Names) -> None:
        """`names` may be those of any state of the same network model."""
        self._grid = scenario.given
        self._outages = set(scenario.outages)
        self._names = names

    def begun(self, actions: Iterable[PlanAction]) -> list[PlanStep]:
        """Return the steps of a plan that has been made for this state."""
        return [PlanStep(False, 0, self._value(action)) for action in actions]

    def followed(self, actions: Iterable[PlanAction], steps: Iterable[PlanStep]) -> list[PlanStep]:
        """Return the steps as this state shows them. One whose element a new model lacks stays as it was."""
        followed = []
        for action, step in zip(actions, steps, strict=True):
            try:
                followed.append(self._followed(action, step))
            except InputError:
                followed.append(step)
        return followed

    def _followed(self, action: PlanAction, before: PlanStep) -> PlanStep:
        if action.kind in ("open", "close", "split"):
            switches_done = self._switches_done(switches_of(action))
            is_done = 0 < switches_done == len(switches_of(action)) or self._is_switched(action)
            return PlanStep(is_done, switches_done, None)
        if action.kind == "trip" and not self._is_in_service(action.element):
            return PlanStep(True, 0, None)
        value = self._value(action)
        # After a trip, a plan starts from where the model puts a unit, which the old reading may lie beyond.
        if value is None or value == before.first_value:
            return before._replace(is_done=False)
        start, goal = _from_and_to(action)
        left = (goal - value) / (goal - start) if goal != start else 0.0
        most_left = _MOST_LEFT
        if action.kind in ("tap", "shunt") or getattr(action, "to_tap", None) is not None:
            most_left = 0.01
        elif hasattr(action, "from_mw") and goal != start:
            noise_mw = _NOISE_MW + _NOISE_SHARE * max(abs(start), abs(goal))
            most_left = 0.5 if before.is_done else min(noise_mw / abs(goal - start), _MOST_LEFT)
        return PlanStep(left <= most_left, 0, None)

    def _switches_done(self, switches: Sequence[SwitchAction]) -> int:
        """Return after how many operations the switches stand as they do now. One may be operated twice."""
        present = {each.element: self._is_in_service(each.element) for each in switches}
        expected = {each.element: each.kind == "open" for each in reversed(switches)}
        done = 0
        for count, each in enumerate(switches, 1):
            expected[each.element] = each.kind == "close"
            done = count if expected == present else done
        return done

    def _is_switched(self, action: PlanAction) -> bool:
        if action.kind != "split":
            return self._is_in_service(action.element) == (action.kind == "close")
        if switches_of(action):
            return False
        # Without switches, only a new model of the network can show a split.
        grid = self._grid
        ends = {
            "branch": (grid.branches.from_bus, grid.branches.to_bus),
            "gen": (grid.units.bus,),
            "load": (grid.loads.bus,),
        }
        bus = self._names.find(action.element).row
        return all(end[row] != bus for kind, row in map(self._names.find, action.moved) for end in ends[kind])

    def _is_in_service(self, name: str) -> bool:
        element = self._names.find(name)
        table = self._grid.units if element.kind == "gen" else self._grid.branches
        return bool(table.in_service[element.row]) and element not in self._outages

    def _value(self, action: PlanAction) -> float | None:
        """Return the present value of what an action sets, or None if it only switches."""
        grid = self._grid
        if action.kind in ("open", "close", "split"):
            return None
        if action.kind == "shunt":
            shunt = Telemetry(grid, self._names).shunt(action.element)
            return shunt.step if shunt.in_service else int(np.abs(shunt.steps_mvar).argmin())
        kind, row = self._names.find(action.element)
        if action.kind == "tap":
            own = (each for each in grid.tap_changers if each.branch == row and not np.ptp(each.shifts_rad))
            return next((each.position for each in own), None)
        if action.kind == "voltage":
            return grid.ac.voltage_pu.item(row) if grid.ac else None
        if action.kind == "shift":
            return math.degrees(grid.branches.shift_rad.item(row))
        if kind == "dc":
            kind, row = Element("load", grid.controls.dc_links[row].from_load)
        return (grid.units.output_mw if kind == "gen" else grid.loads.demand_mw).item(row)


def _from_and_to(action: PlanAction) -> tuple[float, float]:
    """Return the value that an action starts from, and the one that it sets. A trip sets 0 MW."""
    fields = vars(action)
    unit = next(each for each in ("mw", "deg", "pu", "step") if f"from_{each}" in fields)
    return fields[f"from_{unit}"], fields.get(f"to_{unit}", 0.0)
