"""Opening and closing a branch or a switch."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.second_busbar import with_bay_opened
from gridrisk_engine.network.switchgear import Operation
from gridrisk_engine.plans.actions.protocol import FlowChanges, PlanChanges
from gridrisk_engine.plans.requests import ActionRequest
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.powerflow.contingencies import OUTAGES_AT_ONCE, bridges_of
from gridrisk_engine.results.plans import BranchAction
from gridrisk_engine.settings import ActionKind

_MOST_SCREENED_BY_LODF = 384
_MOST_COUPLERS_OPENED = 8
"""A coupler that is a branch of the model has no LODF. Each needs a factorisation of its own."""
_MOST_CLOSINGS = 128
_NO_FLOW_MW = 1e-6
_NO_REACTANCE = 1e-14
_FROM_AND_TO = np.array([1.0, -1.0])


@dataclass(frozen=True)
class OpenBranch:
    """Take a branch, a coupler or a switch out of service."""

    kind: ClassVar[ActionKind] = "open"
    is_switching: ClassVar[bool] = True
    branch: int

    @property
    def equipment(self) -> Element:
        return Element("branch", self.branch)

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        branch = situation.names.find(request.element, "branch").row
        is_closed = situation.model.topology(situation.present).closed[branch]
        if not is_closed and branch not in situation.trips.branches:
            raise InputError(f"{request.element} is out of service already")
        return cls(branch)

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Opening branch k changes the flows by flow[k] · LODF[:, k]. A bridge is never opened."""
        situation = screen.situation
        if not situation.allows(cls.kind):
            return
        topology = screen.topology
        branches = screen.model.grid.branches
        may_open = topology.closed & ~bridges_of(screen.model.grid, topology.closed)
        may_open &= ~situation.is_dead[situation.grid.branches.from_bus]
        may_open[[row for kind, row in situation.forbidden if kind == "branch"]] = False
        is_coupler = branches.reactance == 0
        lines = screen.most_effective(
            screen.effect_of_openings, may_open & ~is_coupler, _MOST_SCREENED_BY_LODF
        )
        for start in range(0, lines.size, OUTAGES_AT_ONCE):
            block = lines[start : start + OUTAGES_AT_ONCE]
            actions = [cls(branch) for branch in block.tolist()]
            yield FlowChanges(actions, topology.lodf_columns(block), screen.flow_mw[:, block].T)

        # No transfer crosses a coupler, so couplers are ranked by the effect of the branches beside them.
        effect_at_bus = np.zeros(topology.island.size)
        for ends in branches.from_bus, branches.to_bus:
            np.maximum.at(effect_at_bus, ends, screen.effect_of_openings)
        effect_beside = np.maximum(effect_at_bus[branches.from_bus], effect_at_bus[branches.to_bus])
        may_open &= is_coupler & (np.abs(screen.flow_mw[0]) > _NO_FLOW_MW)
        may_open[may_open] = [cls(row).is_allowed(situation) for row in np.flatnonzero(may_open).tolist()]
        for coupler in screen.most_effective(effect_beside, may_open, _MOST_COUPLERS_OPENED).tolist():
            after_mw = screen.model.flows(screen.point.with_branches_out([coupler]))
            lodf = (after_mw - screen.flow_mw[0]) / screen.flow_mw[0, coupler]
            yield FlowChanges([cls(coupler)], lodf[None, :], screen.flow_mw[None, :, coupler])

    def is_allowed(self, situation: Situation) -> bool:
        return situation.allows(self.kind, self.equipment) and situation.breakers_of(self.branch) is not None

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        ends = zip(situation.buses_of(self.equipment), situation.breakers_of(self.branch) or (), strict=False)
        changes.rearranged += [bus for bus, breakers in ends if len(breakers) > 1]
        changes.operated.append(self.branch)
        if bay := situation.only_bay_opened(self.branch):
            changes.grid = with_bay_opened(changes.grid, bay)
        else:
            changes.opened.append(self.branch)

    def result(self, situation: Situation) -> BranchAction:
        breakers = [breaker for end in situation.breakers_of(self.branch) or () for breaker in end]
        switches = situation.switch_actions(Operation(breaker, closes=False) for breaker in breakers)
        return BranchAction(kind="open", **situation.grid.describe(self.equipment), switches=switches)

    def instruction(self, situation: Situation) -> str:
        return f"open {situation.spoken(self.equipment)}"


@dataclass(frozen=True)
class CloseBranch:
    """Put a branch or a coupler that is open in the given state into service."""

    kind: ClassVar[ActionKind] = "close"
    is_switching: ClassVar[bool] = True
    branch: int

    @property
    def equipment(self) -> Element:
        return Element("branch", self.branch)

    @classmethod
    def parse(cls, request: ActionRequest, situation: Situation) -> Self:
        element = situation.names.find(request.element, "branch")
        if fault := _why_not_closable(situation, element.row):
            raise InputError(f"{request.element} {fault}")
        return cls(element.row)

    @classmethod
    def screen(cls, screen: FlowScreen) -> Iterator[FlowChanges]:
        """Closing a branch takes its new flow off the other paths between its ends, by their PTDFs.

        That flow is (Δθ − shift) / (x + X), with Δθ the angle across the open branch and X the network's
        Thévenin reactance there. The PTDFs give both: Δθ = Σ PTDF · angle across, and X = Σ PTDF² · x.
        """
        situation = screen.situation
        branches = screen.model.grid.branches
        island = screen.topology.island
        may_close = np.zeros(branches.from_bus.size, bool)
        may_close[list(situation.grid.controls.closable)] = True
        # Joining two islands needs them to be synchronised, which this model knows nothing of.
        may_close &= ~screen.model.grid.live_branches & (island[branches.from_bus] == island[branches.to_bus])
        if not may_close.any():
            return
        effect = screen.effect_of_transfers(branches.from_bus, branches.to_bus)
        rows = [
            branch
            for branch in screen.most_effective(effect, may_close, _MOST_CLOSINGS).tolist()
            if cls(branch).is_allowed(situation) and not _why_not_closable(situation, branch)
        ]
        topology = screen.topology
        dc_flow_mw = np.array([topology.flows(screen.model.bus, power_mw) for power_mw in screen.power_mw])
        across_rad = dc_flow_mw * branches.reactance + branches.shift_rad
        for start in range(0, len(rows), OUTAGES_AT_ONCE):
            block = np.array(rows[start : start + OUTAGES_AT_ONCE])
            ends = np.column_stack([branches.from_bus[block], branches.to_bus[block]])
            ptdf = np.array([topology.flow_change(buses, _FROM_AND_TO) for buses in ends])
            loop_reactance = branches.reactance[block] + ptdf**2 @ branches.reactance
            # Beside a closed coupler, a second one changes nothing.
            acts = np.flatnonzero(np.abs(loop_reactance) > _NO_REACTANCE)
            closed = block[acts]
            new_mw = (ptdf[acts] @ across_rad.T - branches.shift_rad[closed, None]) / loop_reactance[
                acts, None
            ]
            direction = -ptdf[acts]
            direction[np.arange(acts.size), closed] = 1.0
            yield FlowChanges([cls(branch) for branch in closed.tolist()], direction, new_mw)

    def is_allowed(self, situation: Situation) -> bool:
        is_listed = self.branch in situation.grid.controls.closable
        is_disconnector = (
            self.branch in situation.grid.branches.switches and situation.breakers_of(self.branch) is None
        )
        return is_listed and not is_disconnector and situation.allows(self.kind, self.equipment)

    def apply(self, changes: PlanChanges, situation: Situation) -> None:
        in_service = changes.grid.branches.in_service.copy()
        in_service[self.branch] = True
        changes.grid = replace(changes.grid, branches=replace(changes.grid.branches, in_service=in_service))
        changes.operated.append(self.branch)

    def result(self, situation: Situation) -> BranchAction:
        return BranchAction(kind="close", **situation.grid.describe(self.equipment), switches=())

    def instruction(self, situation: Situation) -> str:
        return f"close {situation.spoken(self.equipment)}"


def _why_not_closable(situation: Situation, branch: int) -> str | None:
    grid = situation.grid
    if branch in situation.present.branches_out:
        return "has failed or tripped, so it cannot be closed"
    if grid.live_branches[branch]:
        return "is in service already"
    if not grid.buses.in_service[[grid.branches.from_bus[branch], grid.branches.to_bus[branch]]].all():
        return "ends at a bus that is out of service"
    if situation.faulted_buses.intersection(situation.buses_of(Element("branch", branch))):
        return "ends at a faulted bus, so it cannot be closed"
    if Element("branch", branch) in grid.controls.forbidden:
        return "is reported out or is forbidden, so it cannot be closed"
    return None
