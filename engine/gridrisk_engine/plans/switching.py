"""A set of switching actions, and the grid that they leave."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from gridrisk_engine.advice.set_points import SetPoints, imbalance_faults
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.takeover import Takeover
from gridrisk_engine.errors import InputError, raise_faults
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.plans.actions import ACTIONS
from gridrisk_engine.plans.actions.branches import OpenBranch
from gridrisk_engine.plans.actions.powers import RedispatchUnit, ShedLoad
from gridrisk_engine.plans.actions.protocol import ControlAction, PlanChanges
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.situation import Situation

_BY_KIND = {action.kind: action for action in ACTIONS}
VOLTAGE_KINDS = "voltage", "tap", "shunt"
_MODEL_BYTES_PER_BRANCH = 1000


class Switching:
    """Some switching actions, carried out at the present powers. It may have no action at all."""

    def __init__(
        self,
        situation: Situation,
        actions: Sequence[ControlAction] = (),
        adjustments: Sequence[ControlAction] = (),
    ) -> None:
        """`adjustments` are the other actions that take effect at once: on voltages, and units' trips."""
        self.situation = situation
        self.actions = tuple(actions)
        self.adjustments = tuple(adjustments)
        self._plain: Switching | None = None
        changes = PlanChanges(situation.grid)
        for action in (*actions, *adjustments):
            action.apply(changes, situation)
        self.is_modelled = all(
            len(set(each)) == len(each) for each in (changes.rearranged, changes.energised)
        )
        """It is false if the breakers of two actions would together part or join further buses."""
        self._grid = changes.grid
        self._key = object()
        self.takeover = Takeover(
            level=situation.takeover_level,
            opened=tuple(changes.opened),
            operated=tuple(changes.operated),
            link_entries=np.array(list(changes.link_power_mw), np.int64),
            link_power_mw=np.array(list(changes.link_power_mw.values())),
            tripped=tuple(changes.tripped),
            switching_cost=(len(actions) + len(adjustments)) * situation.model.settings.costs.switching_cost,
        )
        self.point = self.takeover._replace(tripped=()).switched(self.model, situation.present, 0)
        """The grid just after it. A unit that it shuts down still runs here, so the point is balanced."""

    @property
    def plain(self) -> "Switching":
        """The same without its adjustments."""
        if self.adjustments and self._plain is None:
            self._plain = Switching(self.situation, self.actions)
        return self._plain or self

    def with_adjustments(self, adjustments: Sequence[ControlAction]) -> "Switching":
        """Return the same with these adjustments in place of its own."""
        if not adjustments:
            return self.plain
        adjusted = Switching(self.situation, self.actions, adjustments)
        adjusted._plain = self.plain
        return adjusted

    def without_trips(self) -> "Switching":
        """Return the same with every unit still running."""
        kept = [action for action in self.adjustments if action.kind != "trip"]
        return self.with_adjustments(kept) if self.takeover.tripped else self

    @property
    def model(self) -> SystemModel:
        """The model with its network. A search tries hundreds, so only those used lately are kept."""
        situation = self.situation
        # Opened branches are taken out by compensation, so most plans share the present factorisation.
        if self._grid is situation.grid:
            return situation.model
        kept = situation.switched_models
        size_bytes = _MODEL_BYTES_PER_BRANCH * situation.model.branch_count
        return kept.get(self._key) or kept.add(
            self._key, situation.model.with_switching(self._grid), size_bytes
        )

    @property
    def equipment(self) -> frozenset[Hashable]:
        """All that the actions operate."""
        return frozenset(action.equipment for action in self.actions)

    @property
    def opened(self) -> list[int]:
        """The branches that it opens, at one end or at both."""
        return [action.branch for action in self.actions if isinstance(action, OpenBranch)]

    @cached_property
    def loading(self) -> Floats:
        """Each branch's loading just after the switching."""
        return self.model.loading(self.point)

    @property
    def clears_overloads(self) -> bool:
        """Whether no branch and no interface is overloaded just after it."""
        return bool(self.loading.max() <= 1) and not self.model.interface_excess_mw(self.point)

    @property
    def sets_off_a_scheme(self) -> bool:
        """Whether a protection scheme would act just after it, so that the grid would not be as it says."""
        return bool(self.situation.grid.schemes) and self.model.sets_off_a_scheme(self.point)

    @property
    def splits_an_island(self) -> bool:
        """Whether it cuts any bus off, and with it perhaps a load or a unit."""
        before = self.situation.model.topology(self.situation.present)
        return self.model.topology(self.point).island_count > before.island_count

    def simulator(self, target_mw: Floats | None) -> CascadeSimulator:
        """Return a simulator in which this switching takes over, with this target or with none."""
        return self.situation.simulator.under_plan(self.model, self.takeover._replace(target_mw=target_mw))


def parse_actions(request: PlanRequest, situation: Situation) -> list[ControlAction]:
    """Return the actions of a user's plan. Raises every fault at once, each with its action's number.

    The openings that the model's relays have made already are left out, so they neither cost nor count.
    """
    actions: dict[Hashable, ControlAction] = {}
    faults = []
    for number, requested in enumerate(request.actions, 1):
        try:
            action = _BY_KIND[requested.kind].parse(requested, situation)
            if action.equipment in actions:
                raise InputError(f"{requested.element} has an earlier action already")
            actions[action.equipment] = action
        except InputError as fault:
            faults.append(f"action {number}: {fault}")
    raise_faults(faults, "plan")
    assumed = set(map(OpenBranch, situation.trips.branches))
    return [action for action in actions.values() if action not in assumed]


def allowed_switching_actions(request: PlanRequest, situation: Situation) -> list[ControlAction]:
    """Return the switching of an earlier plan. Raises `InputError` if advice may not suggest it here."""
    requested = tuple(action for action in request.actions if _BY_KIND[action.kind].is_switching)
    actions = parse_actions(PlanRequest(actions=requested), situation)
    is_allowed = all(action.is_allowed(situation) for action in actions)
    if not is_allowed or len(actions) > situation.model.settings.plans.max_switching_actions:
        raise InputError("plan: the settings or the table of actions do not allow it")
    return actions


def allowed_adjustments(request: PlanRequest, situation: Situation) -> list[ControlAction]:
    """Return the set-points, taps and shunts of an earlier plan that advice may still suggest."""
    requested = tuple(action for action in request.actions if action.kind in VOLTAGE_KINDS)
    return [
        each
        for each in parse_actions(PlanRequest(actions=requested), situation)
        if each.is_allowed(situation)
    ]


def simulator_under(
    request: PlanRequest, simulator: CascadeSimulator, events: Sequence[int], outages: Sequence[Element] = ()
) -> CascadeSimulator:
    """Return a simulator in which a user's plan takes over after these initial outages.

    The plan is taken as it is, even if it cuts load off or trips a relay: the assessment then shows that.
    """
    switching, target_mw = requested_plan(request, Situation(simulator, events, outages))
    return switching.simulator(target_mw)


def requested_plan(request: PlanRequest, situation: Situation) -> tuple[Switching, Floats | None]:
    """Return the switching and the target of a user's plan."""
    actions = parse_actions(request, situation)
    moves = [action for action in actions if isinstance(action, RedispatchUnit | ShedLoad)]
    adjustments = [action for action in actions if not action.is_switching and action not in moves]
    switching = Switching(situation, [action for action in actions if action.is_switching], adjustments)
    changes = PlanChanges(situation.grid)
    for action in moves:
        action.apply(changes, situation)
    if not changes.set_points:
        return switching, None
    try:
        return switching, _target_mw(switching, changes.set_points)
    except InputError as error:
        raise InputError(f"plan: {error}") from error


def _target_mw(switching: Switching, set_points: dict[str, float]) -> Floats:
    """Return the root's powers plus the plan's moves. They must balance before or after the switching."""
    situation = switching.situation
    target_mw = SetPoints(switching.model, switching.point).within_limits(set_points)
    # The moves may make up for all of a unit that is shut down, or leave some or all of it to the governors.
    tripped = list(switching.takeover.tripped)
    island = switching.model.topology(switching.point).island[switching.model.at(switching.point).bus]
    for unit in tripped:
        output_mw = situation.present.power_mw[unit]
        least_mw, most_mw = sorted((min(output_mw - situation.model.measured_mw[unit], 0.0), output_mw))
        target_mw[unit] = np.clip(
            target_mw[unit] - target_mw[island == island[unit]].sum(), least_mw, most_mw
        )
    if imbalance_faults(switching.model, switching.point.with_power(target_mw)):
        raise_faults(imbalance_faults(situation.model, situation.present.with_power(target_mw)))
    target_mw[tripped] = 0.0
    return target_mw
