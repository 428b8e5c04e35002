"""Moving a unit or shutting it down, and shedding a load. Together these actions make a plan's target."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element
from gridrisk_engine.plans.actions.protocol import FlowChanges, PlanChanges
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation, spoken_mw
from gridrisk_engine.results.plans import PowerAction, TripAction
from gridrisk_engine.settings import ActionKind


@dataclass(frozen=True)
class _SetPower:
    """A new output or demand in MW, which is reached by ramping."""

    is_switching: ClassVar[bool] = False
    equipment: Element
    to_mw: float
    from_mw: float = 0.0
    """The power as measured. It is only shown."""

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Yield nothing, since the re-dispatch LP chooses these actions."""
        yield from ()

    def is_allowed(self, situation: Situation) -> bool:
        entry = situation.model.entry_of(self.equipment)
        return entry is not None and not situation.is_fixed[entry]

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        changes.set_points[situation.grid.name(self.equipment)] = self.to_mw


@dataclass(frozen=True)
class RedispatchUnit(_SetPower):
    """Move a unit, or curtail a load of negative demand, which feeds in like a unit."""

    kind: ClassVar[ActionKind] = "redispatch"

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        element = situation.names.find(request.element, None if ":" in request.element else "gen")
        feeds_in = element.kind == "load" and situation.grid.loads.demand_mw[element.row] < 0
        if element.kind != "gen" and not feeds_in:
            raise InputError(f"{request.element} is not a unit, so it cannot be re-dispatched")
        return cls(element, request.required_mw())

    def result(self, situation: Situation) -> PowerAction:
        named = situation.grid.describe(self.equipment)
        return PowerAction(kind="redispatch", **named, from_mw=self.from_mw, to_mw=self.to_mw)

    def instruction(self, situation: Situation) -> str:
        rises = self.to_mw > self.from_mw and self.equipment.kind == "gen"
        output_mw = self.to_mw if self.equipment.kind == "gen" else -self.to_mw
        return f"{'raise' if rises else 'lower'} {situation.spoken(self.equipment)} to {spoken_mw(output_mw)}"


@dataclass(frozen=True)
class ShedLoad(_SetPower):
    """Cut a load, so that `to_mw` of its demand remains."""

    kind: ClassVar[ActionKind] = "shed"

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        return cls(situation.names.find(request.element, "load"), request.required_mw())

    def result(self, situation: Situation) -> PowerAction:
        named = situation.grid.describe(self.equipment)
        return PowerAction(kind="shed", **named, from_mw=self.from_mw, to_mw=self.to_mw)

    def instruction(self, situation: Situation) -> str:
        return f"shed {spoken_mw(self.from_mw - self.to_mw)} of {situation.spoken(self.equipment)}"


@dataclass(frozen=True)
class TripUnit:
    """Shut a unit down at once. It then holds no voltage either."""

    kind: ClassVar[ActionKind] = "trip"
    is_switching: ClassVar[bool] = False
    equipment: Element

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        element = situation.names.find(request.element, "gen")
        if not situation.model.running_units(situation.present.units_out)[element.row]:
            raise InputError(f"{request.element} is out of service already")
        return cls(element)

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Yield nothing, since the plan's programme chooses these actions."""
        yield from ()

    def is_allowed(self, situation: Situation) -> bool:
        return situation.allows(self.kind) and not situation.is_fixed[self.equipment.row]

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        changes.tripped.append(self.equipment.row)

    def result(self, situation: Situation) -> TripAction:
        from_mw = SetPoints(situation.model, situation.present).measured_mw(self.equipment.row)
        return TripAction(kind="trip", **situation.grid.describe(self.equipment), from_mw=from_mw)

    def instruction(self, situation: Situation) -> str:
        return f"shut down {situation.spoken(self.equipment)}"
