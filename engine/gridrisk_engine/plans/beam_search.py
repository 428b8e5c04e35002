"""Combining switching actions by beam search, for the least cost of relief."""

from collections.abc import Callable, Sequence

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.plans.actions import ACTIONS
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.relief import OverloadRelief, least_relief
from gridrisk_engine.plans.screening import NEAREST_TRIP, FlowScreen
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Budget, Steps, Work

_BEAM_WIDTH = 5
_KEPT_WHATEVER_AC_SAYS = 2
_MOST_AC_TRIALS = 14
"""The beam holds the cheapest few, and then the cheapest that look sound in AC among so many."""
_FIRST_CANDIDATES = 16
_LATER_CANDIDATES = 8
"""So many actions by each of the screen's two merits get an LP: as a first action, and as a further one."""
_LEAST_GAIN_SHARE = 0.02
"""An action belongs in a plan only if it saves this share of the cost, beyond its own."""


class BeamSearch:
    """Adds one action at a time to each of the few cheapest combinations so far. Iterate `work`."""

    def __init__(self, no_switching: OverloadRelief, loading_limit: Floats) -> None:
        self.no_switching = no_switching
        self._situation = no_switching.switching.situation
        self._loading_limit = loading_limit
        self._tried: dict[frozenset[ControlAction], OverloadRelief | None] = {frozenset(): no_switching}
        present_share = (self._situation.loading / self._situation.model.trip_loading).max(initial=0.0)
        self._nearest_trip = max(NEAREST_TRIP, float(present_share))

    def work(self, budget: Budget, is_promising_in_ac: Callable[[OverloadRelief], Steps[bool]]) -> Work:
        """Search one depth after another, up to `plans.max_switching_actions`.

        One `step` of the budget is a screening, so that there is time left to try what it finds.
        """
        beam = [self.no_switching]
        deepest = self._situation.model.settings.plans.max_switching_actions
        for depth in range(1, deepest + 1):
            count = _FIRST_CANDIDATES if depth == 1 else _LATER_CANDIDATES
            for parent in beam:
                if budget.has_used():
                    return
                for action in (yield from self._promising(parent, count, budget.step())):
                    if budget.has_used():
                        return
                    self.evaluate([*parent.switching.actions, action])
                    yield
            found = [each for each in self._tried.values() if each and len(each.switching.actions) == depth]
            # One that needs no re-dispatch cannot be bettered by a further action.
            found = [each for each in found if each.target_mw is not None or each.excess_mw]
            found.sort(key=lambda relief: relief.objective)
            beam = found[:_KEPT_WHATEVER_AC_SAYS]
            for relief in found[_KEPT_WHATEVER_AC_SAYS:_MOST_AC_TRIALS]:
                if depth == deepest or len(beam) == _BEAM_WIDTH or budget.has_used():
                    break
                if (yield from is_promising_in_ac(relief)):
                    beam.append(relief)

    def evaluate(self, actions: Sequence[ControlAction]) -> OverloadRelief | None:
        """Return the least relief after these actions, or None if they cut a bus off or risk a trip."""
        key = frozenset(actions)
        if key not in self._tried:
            switching = Switching(self._situation, actions)
            is_safe = switching.is_modelled and not switching.splits_an_island
            is_safe = is_safe and self._is_clear_of_relays(switching)
            self._tried[key] = least_relief(switching, self._loading_limit) if is_safe else None
        return self._tried[key]

    def best(self) -> list[OverloadRelief]:
        """Return the combinations in which every action pays for itself, the cheapest first."""
        found = [relief for relief in self._tried.values() if relief and relief.switching.actions]
        return sorted(filter(self._needs_every_action, found), key=lambda relief: relief.objective)

    def _needs_every_action(self, relief: OverloadRelief) -> bool:
        actions = frozenset(relief.switching.actions)
        return all(
            relief.objective < (1 - _LEAST_GAIN_SHARE) * fewer.objective
            for key, fewer in self._tried.items()
            if fewer and key < actions
        )

    def _is_clear_of_relays(self, switching: Switching) -> bool:
        return bool((switching.loading <= self._nearest_trip * switching.model.trip_loading + 1e-9).all())

    def _promising(self, parent: OverloadRelief, count: int, budget: Budget) -> Steps[list[ControlAction]]:
        """Return the best actions to add by each merit in turn, and only one on each piece of equipment."""
        switching = parent.switching
        operated = switching.equipment
        screen = FlowScreen(
            self._situation,
            switching.model,
            switching.point,
            operated,
            self._loading_limit,
            parent.redispatch,
        )
        actions: list[ControlAction] = []
        merits = []
        for kind in ACTIONS:
            # No kind may leave the later ones without time, and each has its likeliest block screened.
            own_budget = budget.step()
            for changes in kind.screen(screen):
                actions += changes.actions
                merits.append(np.array(screen.merits(changes.direction, changes.amount)))
                yield
                if own_budget.has_used():
                    break
        if not actions:
            return []
        excess_mw, cost_change, nearest_trip = np.concatenate(merits, axis=1)
        rankings = []
        for merit in cost_change, excess_mw:
            best_on_equipment: dict[object, ControlAction] = {}
            for position in np.argsort(merit, kind="stable").tolist():
                action = actions[position]
                is_free = action.equipment not in operated and action.equipment not in best_on_equipment
                is_safe = nearest_trip[position] <= self._nearest_trip
                if is_free and is_safe and action.is_allowed(self._situation):
                    best_on_equipment[action.equipment] = action
                if len(best_on_equipment) == count:
                    break
            rankings.append(best_on_equipment.values())
        return [action for pair in zip(*rankings, strict=True) for action in pair]
