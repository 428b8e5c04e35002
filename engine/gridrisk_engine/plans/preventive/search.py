"""The search for preventive switching: one action at a time, each completed by its re-dispatch."""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.explain.present import thresholds_of
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import ContingencyFinding
from gridrisk_engine.n_minus_1.listing import ListedContingency
from gridrisk_engine.opf.least_cost import LeastCostRedispatch
from gridrisk_engine.plans.actions import ACTIONS
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.preventive.outlook import Outlooks
from gridrisk_engine.plans.preventive.redispatch import SecuringRedispatch, after_contingency, goal_of
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import VOLTAGE_KINDS, Switching
from gridrisk_engine.work import Budget, Steps, Work

_BEAM_WIDTH = 2
_CONTINGENCIES_SCREENED = 4
_CONTINGENCIES_ADJUSTED = 8
_ACTIONS_TRIED = 12
_ACTIONS_SETTLED = 3
"""Of the actions that get an estimate after one switching, so many get their re-dispatch."""
_LEAST_GAIN_SHARE = 0.1
"""A further action must secure one more contingency, or save this share of the cost."""


class PreventiveSearch:
    """The switchings that have been completed so far."""

    def __init__(self, situation: Situation, outlooks: Outlooks) -> None:
        self._situation = situation
        self._outlooks = outlooks
        self._tried: dict[frozenset[ControlAction], SecuringRedispatch | None] = {}
        self.settled: list[SecuringRedispatch] = []

    def begun(
        self, actions: Sequence[ControlAction], adjustments: Sequence[ControlAction] = ()
    ) -> Steps[SecuringRedispatch | None]:
        """Return a switching with its estimate, or None if it was tried before or cuts a bus off."""
        key = frozenset([*actions, *adjustments])
        if key in self._tried:
            return None
        self._tried[key] = None
        switching = Switching(self._situation, actions, adjustments)
        if not switching.is_modelled or switching.splits_an_island or switching.sets_off_a_scheme:
            return None
        # Switching comes first, so it must not overload a branch by itself.
        if (switching.loading > np.maximum(self._situation.loading, 1.0) + 1e-3).any():
            return None
        self._tried[key] = securing = SecuringRedispatch(switching, self._outlooks, lowers_transfers=not key)
        yield from securing.begin()
        return securing if np.isfinite(securing.estimate) else None

    def settle(
        self,
        securing: SecuringRedispatch,
        budget: Budget,
        *,
        is_practical: bool = False,
        is_whole: bool = False,
    ) -> Work:
        """Complete a switching, and keep it."""
        yield from securing.settle(budget, is_practical=is_practical, is_whole=is_whole)
        if securing not in self.settled:
            self.settled.append(securing)

    def add_switching(self, budget: Budget) -> Work:
        """Add an action to each of the best few switchings, up to `plans.max_switching_actions`."""
        for depth in range(self._situation.model.settings.plans.max_switching_actions):
            parents = [each for each in self.settled if len(each.switching.actions) == depth]
            parents = [each for each in parents if each.outlook.is_sound and self._is_progress(each)]
            parents.sort(key=lambda each: (*self.rank(each)[:2], each.estimate))
            for parent in parents[:_BEAM_WIDTH]:
                found = []
                for action in (yield from self._promising(parent, budget)):
                    if budget.has_used():
                        break
                    if securing := (yield from self.begun([*parent.switching.actions, action])):
                        found.append(securing)
                found.sort(key=lambda each: (len(each.given_up), each.estimate))
                for position, securing in enumerate(found[:_ACTIONS_SETTLED]):
                    if position == 0 or not budget.has_used():
                        yield from self.settle(securing, budget)
                if budget.has_used():
                    return

    def add_adjustments(self, budget: Budget) -> Work:
        """Try in advance the set-points, taps and shunts that would mend a contingency's voltages."""
        sound = [each for each in self.settled if each.outlook.is_sound]
        if not sound:
            return
        best = min(sound, key=self.rank)
        failing = [each for each in best.outlook.not_curable.values() if not each.result.overloads]
        # A collapse is the least likely to be mended so.
        failing.sort(key=lambda each: each.result.has_solution is False)
        for case, result in failing[:_CONTINGENCIES_ADJUSTED]:
            if budget.has_used():
                return
            if case.changes or result.allowed_min is None or case.name not in best.outlook.not_curable:
                continue
            made = best.switching.adjustments
            operated = {each.equipment for each in made}
            found = yield from self._mending(case, budget)
            further = [
                each for each in found if each.equipment not in operated and each.is_allowed(self._situation)
            ]
            if further and (securing := (yield from self.begun(best.switching.actions, [*made, *further]))):
                yield from self.settle(securing, budget)
                if securing.outlook.is_sound and self.rank(securing)[0] < self.rank(best)[0]:
                    best = securing

    def best(self) -> list[SecuringRedispatch]:
        """Return the switchings that help, the best first."""
        before = len(self._outlooks.present.not_curable)
        helping = [
            each
            for each in self.settled
            if each.outlook.is_sound
            and len(each.outlook.not_curable) < before
            and self._needs_every_action(each)
        ]
        return sorted(helping, key=self.rank)

    def rank(self, securing: SecuringRedispatch) -> tuple[int, bool, float]:
        """Return the contingencies that it leaves, whether it hangs much load on one branch, and its cost."""
        relief = securing.relief
        model = self._situation.model
        before = self._outlooks.present.findings
        radial_mw = max(
            (
                each.result.radial_loss_mw - (before[name].result.radial_loss_mw if name in before else 0.0)
                for name, each in securing.outlook.findings.items()
            ),
            default=0.0,
        )
        calls = np.count_nonzero(np.abs(relief.move_mw) > 1e-6)
        cost = relief.control_cost + calls * model.settings.costs.switching_cost
        return len(securing.outlook.not_curable), radial_mw > thresholds_of(model)[0], float(cost)

    def _is_progress(self, securing: SecuringRedispatch) -> bool:
        """A contingency may need several actions, of which the first only lower its excess flow."""
        fewer = [each for each in self.settled if _all_actions(each) < _all_actions(securing)]
        is_nearer = all(securing.estimate < (1 - _LEAST_GAIN_SHARE) * each.estimate for each in fewer)
        return is_nearer or self._needs_every_action(securing)

    def _needs_every_action(self, securing: SecuringRedispatch) -> bool:
        actions = _all_actions(securing)
        left, _, cost = self.rank(securing)
        fewer = [
            self.rank(each) for each in self.settled if _all_actions(each) < actions and each.outlook.is_sound
        ]
        return all(
            (left, cost) < (other_left, (1 - _LEAST_GAIN_SHARE) * other_cost)
            for other_left, _, other_cost in fewer
        )

    def _mending(self, case: ListedContingency, budget: Budget) -> Steps[list[ControlAction]]:
        """Return the voltage controls of a contingency's own curative plan."""
        now = self._situation.model
        outages = [*map(now.element_of_event, self._situation.events), *case.elements(now)]
        model = SystemModel(now.grid, now.settings, now.network, outages)
        yield
        planner = Planner(Situation(CascadeSimulator(model), model.outage_events, outages))
        yield from planner.relieve()
        yield from planner.solve_present_in_ac(budget)
        yield from planner.check_without_switching(budget)
        adjustments = planner.candidates[0].relief.switching.adjustments if planner.candidates else ()
        return [each for each in adjustments if each.kind in VOLTAGE_KINDS]

    def _promising(self, parent: SecuringRedispatch, budget: Budget) -> Steps[list[ControlAction]]:
        """Return the actions that take most excess flow off the worst contingencies, the best first."""
        findings = parent.alone.not_curable
        # Those that re-dispatch has left come first. For the others an action can only save money.
        names = sorted(findings, key=lambda name: name not in parent.outlook.not_curable)
        overloading = [findings[name] for name in names if findings[name].result.overloads]
        rankings = []
        for finding in overloading[:_CONTINGENCIES_SCREENED]:
            if not budget.has_used():
                rankings.append((yield from self._relieving(parent, finding)))
        in_turn = [each[place] for place in range(_ACTIONS_TRIED) for each in rankings if place < len(each)]
        return list(dict.fromkeys(in_turn))[:_ACTIONS_TRIED]

    def _relieving(
        self, parent: SecuringRedispatch, finding: ContingencyFinding
    ) -> Steps[list[ControlAction]]:
        situation, switching = self._situation, parent.switching
        point = after_contingency(switching, switching.point, finding)
        model = switching.model
        limit = goal_of(self._outlooks, switching, finding.case.name)
        # The linear flows must fall by as much as those in AC.
        loading = model.loading(point)
        for overload in finding.result.overloads:
            kind, branch = situation.names.with_flow(overload.element)
            if kind == "branch":
                limit[branch] *= min(loading[branch] * model.accepted_loading[branch] / overload.loading, 1.0)
        basis = parent.relief.redispatch.basis
        unmoved = LeastCostRedispatch(point.power_mw, basis._replace(branch_price=0 * basis.branch_price))
        screen = FlowScreen(situation, model, point, switching.equipment, limit, unmoved)
        present_mw = float(np.maximum(np.abs(screen.flow_mw[0]) - model.flow_limits(point, limit), 0).sum())
        merits: dict[ControlAction, float] = {}
        for action_class in ACTIONS:
            for changes in action_class.screen(screen):
                merits |= zip(
                    changes.actions, screen.merits(changes.direction, changes.amount)[0].tolist(), strict=True
                )
                yield
        best_on_equipment: dict[object, ControlAction] = {}
        for action in sorted(merits, key=merits.__getitem__):
            if merits[action] > 0.95 * present_mw or len(best_on_equipment) == _ACTIONS_TRIED:
                break
            if action.equipment not in switching.equipment and action.is_allowed(situation):
                best_on_equipment.setdefault(action.equipment, action)
        return list(best_on_equipment.values())


def _all_actions(securing: SecuringRedispatch) -> set[ControlAction]:
    return {*securing.switching.actions, *securing.switching.adjustments}
