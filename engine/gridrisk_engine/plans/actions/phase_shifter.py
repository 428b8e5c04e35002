"""Setting a phase shifter."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from gridrisk_engine.advice.set_points import tidy
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.controls import PhaseShifter
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.set_points import reactances_at_shifts, with_phase_shift
from gridrisk_engine.plans.actions.protocol import FlowChanges, PlanChanges
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.results.plans import ShiftAction
from gridrisk_engine.settings import ActionKind

_ANGLES_TRIED = 41
_MOST_SCREENED = 12
_TOLERANCE_RAD = math.radians(0.005)
"""How closely a typed angle must match a tap, or keep to the range."""


@dataclass(frozen=True)
class SetPhaseShifter:
    """Set a phase shifter to another angle, which is that of a tap if it has taps."""

    kind: ClassVar[ActionKind] = "shift"
    is_switching: ClassVar[bool] = True
    shifter: PhaseShifter
    shift_rad: float

    @property
    def equipment(self) -> Element:
        return Element("branch", self.shifter.branch)

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        branch = situation.names.find(request.element, "branch").row
        if not situation.model.topology(situation.present).closed[branch]:
            raise InputError(f"{request.element} is out of service")
        if not situation.grid.branches.reactance[branch]:
            raise InputError(f"{request.element} has no reactance, so it cannot shift the phase")
        known = {shifter.branch: shifter for shifter in situation.grid.controls.phase_shifters}
        shifter = known.get(branch, PhaseShifter(branch, -math.pi / 2, math.pi / 2))
        return cls(shifter, _requested_rad(request, shifter))

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """A change of angle changes the flows by the phase shift distribution factors (PSDFs).

        A tap also changes the reactance by Δx. That acts as a further shift of Δx times the new flow.
        """
        branches = screen.model.grid.branches
        shifters = {shifter.branch: shifter for shifter in screen.situation.grid.controls.phase_shifters}
        may_set = np.zeros(branches.from_bus.size, bool)
        for branch in shifters:
            may_set[branch] = screen.situation.allows(cls.kind, Element("branch", branch))
        may_set &= screen.topology.closed & (branches.reactance != 0)
        if not may_set.any():
            return
        effect = screen.effect_of_transfers(branches.from_bus, branches.to_bus)
        effect_per_rad = effect / np.where(may_set, np.abs(branches.reactance), 1.0)
        for branch in screen.most_effective(effect_per_rad, may_set, _MOST_SCREENED).tolist():
            angles_rad = _angles_rad(shifters[branch])
            psdf = screen.flows_of_shifts(np.array([branch]), np.ones(1))
            added = reactances_at_shifts(screen.model.grid, branch, angles_rad) - branches.reactance[branch]
            change_rad = angles_rad - branches.shift_rad[branch] + added * screen.flow_mw[:, [branch]]
            change_rad /= 1 - added * psdf[branch]
            actions = [cls(shifters[branch], angle_rad) for angle_rad in angles_rad.tolist()]
            direction = np.tile(psdf, (angles_rad.size, 1))
            yield FlowChanges(actions, direction, change_rad.T.copy())

    def is_allowed(self, situation: Situation) -> bool:
        has_range = self.shifter in situation.grid.controls.phase_shifters
        return has_range and situation.allows(self.kind, self.equipment)

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        changes.grid = with_phase_shift(changes.grid, self.shifter.branch, self.shift_rad)
        changes.operated.append(self.shifter.branch)

    def result(self, situation: Situation) -> ShiftAction:
        present_rad = float(situation.grid.branches.shift_rad[self.shifter.branch])
        return ShiftAction(
            kind="shift",
            **situation.grid.describe(self.equipment),
            from_deg=tidy(math.degrees(present_rad)),
            to_deg=tidy(math.degrees(self.shift_rad)),
            from_tap=_tap_at(self.shifter, present_rad),
            to_tap=_tap_at(self.shifter, self.shift_rad),
        )

    def instruction(self, situation: Situation) -> str:
        action = self.result(situation)
        setting = f"{action.to_deg:.1f} degrees" if action.to_tap is None else f"tap {action.to_tap}"
        return f"set the phase shifter {situation.spoken(self.equipment)} to {setting}"


def _angles_rad(shifter: PhaseShifter) -> Floats:
    """Return the taps' angles or, without taps, whole tenths of a degree across the range."""
    if shifter.tap_shifts_rad:
        angles_rad = np.array(shifter.tap_shifts_rad)
        return angles_rad[(angles_rad >= shifter.min_rad - 1e-12) & (angles_rad <= shifter.max_rad + 1e-12)]
    rounded_deg = np.degrees(np.linspace(shifter.min_rad, shifter.max_rad, _ANGLES_TRIED)).round(1)
    return np.clip(np.radians(rounded_deg), shifter.min_rad, shifter.max_rad)


def _tap_at(shifter: PhaseShifter, shift_rad: float) -> int | None:
    if not shifter.tap_positions:
        return None
    error_rad = np.abs(np.array(shifter.tap_shifts_rad) - shift_rad)
    return shifter.tap_positions[int(error_rad.argmin())] if error_rad.min() <= _TOLERANCE_RAD else None


def _requested_rad(request: ActionRequest, shifter: PhaseShifter) -> float:
    by_tap = dict(zip(shifter.tap_positions, shifter.tap_shifts_rad, strict=True))
    if request.to_tap is not None:
        if request.to_tap not in by_tap:
            taps = (
                f"its taps run from {min(by_tap)} to {max(by_tap)}" if by_tap else "none of its taps is known"
            )
            raise InputError(f"{request.element} has no tap {request.to_tap}: {taps}")
        shift_rad = by_tap[request.to_tap]
        if request.to_deg is not None and abs(math.radians(request.to_deg) - shift_rad) > _TOLERANCE_RAD:
            raise InputError(
                f"tap {request.to_tap} is at {math.degrees(shift_rad):g} degrees, and not to_deg"
            )
    elif request.to_deg is None:
        raise InputError("a shift action needs to_deg or to_tap")
    else:
        shift_rad = math.radians(request.to_deg)
    if not shifter.min_rad - _TOLERANCE_RAD <= shift_rad <= shifter.max_rad + _TOLERANCE_RAD:
        limits = f"{math.degrees(shifter.min_rad):g} to {math.degrees(shifter.max_rad):g} degrees"
        raise InputError(f"{request.element} can only be set from {limits}")
    return shift_rad
