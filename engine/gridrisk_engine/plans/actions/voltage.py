"""The actions on voltages: a unit's set-point, a transformer's tap and a shunt's step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gridrisk_engine.advice.set_points import tidy
from gridrisk_engine.arrays import Bools
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.ac_equipment import SwitchedShunt, TapChanger
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import bare_mrid
from gridrisk_engine.network.regulation import regulated_buses
from gridrisk_engine.network.set_points import with_shunt_steps, with_taps
from gridrisk_engine.plans.actions.protocol import FlowChanges, PlanChanges
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.results.common import full_name
from gridrisk_engine.results.plans import StepAction, VoltageAction
from gridrisk_engine.settings import ActionKind

_SET_POINTS_PU = 0.8, 1.2


class _Adjustment:
    """An action that takes effect at once, and that is solved for together with the re-dispatch."""

    is_switching: ClassVar[bool] = False

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Yield nothing, since these actions are screened by their sensitivities in AC."""
        yield from ()


@dataclass(frozen=True)
class SetVoltage(_Adjustment):
    """Give a unit or an SVC another set-point. The other units that hold the same bus follow it."""

    kind: ClassVar[ActionKind] = "voltage"
    unit: int
    to_pu: float

    @property
    def equipment(self) -> tuple[str, int]:
        return self.kind, self.unit

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        unit = situation.names.find(request.element, "gen").row
        ac = situation.grid.ac
        if not situation.model.running_units(situation.present.units_out)[unit]:
            raise InputError(f"{request.element} is out of service")
        if ac is None or np.isnan(ac.voltage_pu[unit]):
            raise InputError(f"{request.element} holds no voltage")
        least_pu, most_pu = _SET_POINTS_PU
        if request.to_pu is None or not least_pu <= request.to_pu <= most_pu:
            raise InputError(f"a voltage action needs to_pu, from {least_pu} to {most_pu}")
        return cls(unit, request.to_pu)

    def is_allowed(self, situation: Situation) -> bool:
        grid = situation.grid
        units = set(np.flatnonzero(self._followers(grid) & grid.live_units).tolist())
        is_own = units.isdisjoint([*grid.units.external_grids, *dict(grid.units.converters)])
        return is_own and situation.allows(self.kind, *(Element("gen", unit) for unit in units))

    def _followers(self, grid: Grid) -> Bools:
        assert grid.ac is not None
        regulated = regulated_buses(grid, grid.ac)
        follows: Bools = (regulated == regulated[self.unit]) & np.isfinite(grid.ac.voltage_pu)
        return follows

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        ac = changes.grid.ac
        assert ac is not None
        voltage_pu = np.where(self._followers(changes.grid), self.to_pu, ac.voltage_pu)
        changes.grid = replace(changes.grid, ac=replace(ac, voltage_pu=voltage_pu))

    def result(self, situation: Situation) -> VoltageAction:
        grid = situation.grid
        assert grid.ac is not None
        named = grid.describe(Element("gen", self.unit))
        from_pu = tidy(grid.ac.voltage_pu[self.unit])
        return VoltageAction(kind="voltage", **named, from_pu=from_pu, to_pu=self.to_pu)

    def instruction(self, situation: Situation) -> str:
        is_shared = (self._followers(situation.grid) & situation.grid.live_units).sum() > 1
        others = " and the other units that hold its bus" if is_shared else ""
        name = situation.spoken(Element("gen", self.unit))
        return f"set the voltage of {name}{others} to {self.to_pu:.3f} p.u."


@dataclass(frozen=True)
class SetTap(_Adjustment):
    """Move the tap changer that sets a transformer's ratio."""

    kind: ClassVar[ActionKind] = "tap"
    changer: TapChanger
    to_step: int

    @property
    def equipment(self) -> tuple[str, int]:
        return self.kind, self.changer.branch

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        branch = situation.names.find(request.element, "branch").row
        own = (each for each in situation.grid.tap_changers if each.branch == branch and sets_ratio(each))
        if (changer := next(own, None)) is None:
            raise InputError(f"{request.element} has no known tap changer for its ratio")
        if not situation.model.topology(situation.present).closed[branch]:
            raise InputError(f"{request.element} is out of service")
        return cls(changer, request.required_step(changer.lowest_position, len(changer.tap_factors)))

    def is_allowed(self, situation: Situation) -> bool:
        return situation.allows(self.kind, Element("branch", self.changer.branch))

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        changes.grid = with_taps(changes.grid, {self.changer.id: self.to_step})
        changes.operated.append(self.changer.branch)

    def result(self, situation: Situation) -> StepAction:
        named = situation.grid.describe(Element("branch", self.changer.branch))
        return StepAction(kind="tap", **named, from_step=self.changer.position, to_step=self.to_step)

    def instruction(self, situation: Situation) -> str:
        return f"set {situation.spoken(Element('branch', self.changer.branch))} to tap {self.to_step}"


@dataclass(frozen=True)
class SetShunt(_Adjustment):
    """Put a bank of capacitors or reactors at another step. That connects it, if it is not connected."""

    kind: ClassVar[ActionKind] = "shunt"
    shunt: SwitchedShunt
    to_step: int

    @property
    def equipment(self) -> tuple[str, str]:
        return self.kind, self.shunt.id

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        prefix, _, rest = request.element.partition(":")
        wanted = bare_mrid((rest if prefix.strip().lower() == "shunt" else request.element).strip())
        shunts = situation.grid.ac.switched_shunts if situation.grid.ac else ()
        if (shunt := next((each for each in shunts if bare_mrid(each.id) == wanted), None)) is None:
            raise InputError(f"{quoted(request.element)} is not a switched shunt of this grid")
        if situation.is_dead[shunt.bus]:
            raise InputError(f"{request.element} is at a bus that has no supply")
        return cls(shunt, request.required_step(0, len(shunt.steps_mvar)))

    def is_allowed(self, situation: Situation) -> bool:
        return situation.allows(self.kind, Element("bus", self.shunt.bus))

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        changes.grid = with_shunt_steps(changes.grid, {self.shunt.id: self.to_step}, {self.shunt.id: True})

    def result(self, situation: Situation) -> StepAction:
        shunt = self.shunt
        device = "capacitor" if max(shunt.steps_mvar) > -min(shunt.steps_mvar) else "reactor"
        label = shunt.name or f"{device} at {situation.grid.label(Element('bus', shunt.bus))}"
        from_step = shunt.step if shunt.in_service else int(np.abs(shunt.steps_mvar).argmin())
        return StepAction(
            kind="shunt", element=f"shunt:{shunt.id}", label=label, from_step=from_step, to_step=self.to_step
        )

    def instruction(self, situation: Situation) -> str:
        action = self.result(situation)
        return f"set {full_name(action.element, action.label)} to step {self.to_step}"


def sets_ratio(changer: TapChanger) -> bool:
    """Say whether a tap changer moves the ratio and not the phase."""
    return len(set(changer.tap_factors)) > 1 and len(set(changer.shifts_rad)) == 1
