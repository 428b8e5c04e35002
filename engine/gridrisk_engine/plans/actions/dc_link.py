"""Setting the power of a DC link."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gridrisk_engine.advice.set_points import tidy
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.controls import DcLink
from gridrisk_engine.network.elements import Element
from gridrisk_engine.plans.actions.protocol import FlowChanges, PlanChanges
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation, spoken_mw
from gridrisk_engine.results.plans import PowerAction
from gridrisk_engine.settings import ActionKind

_POWERS_TRIED = 41


@dataclass(frozen=True)
class SetDcLink:
    """Set the power that a DC link draws at its from end. The other end moves by as much, so losses stay."""

    kind: ClassVar[ActionKind] = "dc"
    is_switching: ClassVar[bool] = True
    link: DcLink
    power_mw: float

    @property
    def equipment(self) -> Element:
        return Element("load", self.link.from_load)

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        link = situation.grid.controls.dc_links[situation.names.find(request.element, "dc").row]
        if link.further_loads:
            raise InputError(f"{request.element} has more than two terminals, so one power does not set it")
        if not _is_running(situation, link):
            raise InputError(
                f"{request.element} is out of service, or has an end that the outages have cut off"
            )
        least_mw, most_mw = _range_mw(situation, link)
        if not least_mw - EPS <= request.required_mw() <= most_mw + EPS:
            raise InputError(f"{request.element} can only be set from {least_mw:g} to {most_mw:g} MW")
        return cls(link, request.required_mw())

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """A link within one island sends power from one bus to another, and the flows follow their PTDFs."""
        situation = screen.situation
        for link in situation.grid.controls.dc_links:
            ends = screen.model.grid.loads.bus[[link.from_load, link.to_load]]
            is_embedded = screen.topology.island[ends[0]] == screen.topology.island[ends[1]]
            if cls(link, 0.0).is_allowed(situation) and is_embedded and _is_running(situation, link):
                least_mw, most_mw = _range_mw(situation, link)
                powers_mw = np.clip(np.linspace(least_mw, most_mw, _POWERS_TRIED).round(), least_mw, most_mw)
                change_mw = powers_mw - _present_mw(situation, link)
                ptdf = screen.topology.flow_change(ends, np.array([-1.0, 1.0]))
                actions = [cls(link, power_mw) for power_mw in powers_mw.tolist()]
                direction = np.tile(ptdf, (powers_mw.size, 1))
                yield FlowChanges(actions, direction, np.column_stack([change_mw, change_mw]))

    def is_allowed(self, situation: Situation) -> bool:
        has_range = math.isfinite(self.link.min_mw + self.link.max_mw) and not self.link.further_loads
        return has_range and situation.allows(self.kind, self.equipment, Element("load", self.link.to_load))

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        change_mw = self.power_mw - _present_mw(situation, self.link)
        for entry, sign in zip(_entries(situation.model, self.link), (-1.0, 1.0), strict=True):
            changes.link_power_mw[entry] = float(situation.present.power_mw[entry]) + sign * change_mw
        if self.link.droop_mw_per_rad:
            controls = changes.grid.controls
            held = replace(self.link, droop_mw_per_rad=0.0)
            links = tuple(held if link == self.link else link for link in controls.dc_links)
            changes.grid = replace(changes.grid, controls=replace(controls, dc_links=links))

    def result(self, situation: Situation) -> PowerAction:
        return PowerAction(
            kind="dc",
            element=f"dc:{self.link.id}",
            label=self._label(situation),
            from_mw=tidy(_present_mw(situation, self.link)),
            to_mw=tidy(self.power_mw),
        )

    def instruction(self, situation: Situation) -> str:
        mode = ", with its AC emulation off" if self.link.droop_mw_per_rad else ""
        return f"set the DC link {self._label(situation)} to {spoken_mw(self.power_mw)}{mode}"

    def _label(self, situation: Situation) -> str:
        ends = situation.grid.loads.bus[[self.link.from_load, self.link.to_load]]
        return self.link.name or " to ".join(map(situation.bus_name, ends.tolist()))


def _entries(model: SystemModel, link: DcLink) -> list[int]:
    """Return the entries of a link's converters, that of its from end first."""
    return list(map(int, model.entries_of_link(model.grid.controls.dc_links.index(link))))


def _present_mw(situation: Situation, link: DcLink) -> float:
    return -float(situation.present.power_mw[_entries(situation.model, link)[0]])


def _is_running(situation: Situation, link: DcLink) -> bool:
    """Say whether the link is in service after the initial outages, with a voltage at both ends."""
    model = situation.model
    is_in_service = model.is_link_in_service(model.grid.controls.dc_links.index(link), situation.present)
    return is_in_service and not situation.is_dead[model.bus[_entries(model, link)]].any()


def _range_mw(situation: Situation, link: DcLink) -> tuple[float, float]:
    """Return the link's range. One that is not known is taken to be all that keeps its direction."""
    if math.isfinite(link.min_mw + link.max_mw):
        return link.min_mw, link.max_mw
    present_mw = _present_mw(situation, link)
    received_mw = float(situation.present.power_mw[_entries(situation.model, link)[1]])
    losses_mw = present_mw - received_mw
    if present_mw > 0 and received_mw > 0:
        return max(losses_mw, 0.0), math.inf
    if present_mw < 0 and received_mw < 0:
        return -math.inf, min(losses_mw, 0.0)
    return tidy(present_mw), tidy(present_mw)
