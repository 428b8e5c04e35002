"""Combining switching actions by beam search: to clear the overloads alone, or for the least cost."""

from collections.abc import Callable, Sequence

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.opf.least_cost import LeastCostRedispatch
from gridrisk_engine.plans.actions import ACTIONS
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.candidates import is_alike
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
_CLEARED_LOADING = 0.97
"""Switching alone aims at this, which leaves room for what AC adds. A branch between it and 100% may stay."""
_CLEARING_WIDTH = 4
_CLEARING_CANDIDATES = 8
_LEAST_PROGRESS = 0.2
"""On the way to clearing the overloads, each action must remove this share of the excess flow."""
_ENOUGH_CLEARINGS = 3
_MOST_EARLY_OFFERS = 3

_Verdict = Callable[[OverloadRelief], Steps[bool]]


class BeamSearch:
    """Adds one action at a time to each of the few cheapest combinations so far. Iterate `work`."""

    def __init__(self, no_switching: OverloadRelief, loading_limit: Floats) -> None:
        self.no_switching = no_switching
        self._situation = no_switching.switching.situation
        self._loading_limit = loading_limit
        self._tried: dict[frozenset[ControlAction], OverloadRelief | None] = {frozenset(): no_switching}
        present_share = (self._situation.loading / self._situation.model.trip_loading).max(initial=0.0)
        self._nearest_trip = max(NEAREST_TRIP, float(present_share))

    def clear(self, budget: Budget, is_promising_in_ac: _Verdict, offer: _Verdict) -> Work:
        """Seek the fewest actions that clear the overloads with no re-dispatch.

        Each such combination goes to `offer`, which says whether it holds in AC. The search for the least
        cost would miss many, since it spends its actions on the margin of branches that are within ratings.
        """
        present = self._situation.loading
        limit = np.where(present > 1, _CLEARED_LOADING, np.clip(present + 0.01, _CLEARED_LOADING, 1.0))

        def excess_mw(relief: OverloadRelief) -> float:
            above = relief.switching.loading - limit
            return float(above[above > 0] @ self._situation.model.rating_mw[above > 0])

        found = [self.no_switching]
        cleared: list[OverloadRelief] = []
        for _ in range(self._situation.model.settings.plans.max_switching_actions):
            parents, found = sorted(found, key=excess_mw), []
            beam: list[OverloadRelief] = []
            for parent in parents[:_MOST_AC_TRIALS]:
                if budget.has_used() or len(beam) == _CLEARING_WIDTH:
                    break
                if any(is_alike(parent, other) for other in beam):
                    continue
                if parent.switching.actions and not (yield from is_promising_in_ac(parent)):
                    continue
                beam.append(parent)
                count = _CLEARING_CANDIDATES if parent.switching.actions else _FIRST_CANDIDATES
                for action in (yield from self._promising(_unmoved(parent), limit, count, budget.step())):
                    actions = [*parent.switching.actions, action]
                    if budget.has_used() or len(cleared) == _ENOUGH_CLEARINGS:
                        return
                    relief = None if frozenset(actions) in self._tried else self.evaluate(actions)
                    yield
                    if relief is None or any(is_alike(relief, other) for other in cleared):
                        continue
                    if relief.switching.clears_overloads and (yield from offer(_unmoved(relief))):
                        cleared.append(relief)
                    elif 0 < excess_mw(relief) <= (1 - _LEAST_PROGRESS) * excess_mw(parent):
                        found.append(_unmoved(relief))
                if cleared:
                    return

    def work(self, budget: Budget, is_promising_in_ac: _Verdict, offer: _Verdict | None = None) -> Work:
        """Search one depth after another, up to `plans.max_switching_actions`.

        One `step` of the budget is a screening, so that there is time left to try what it finds. After the
        first depth the best go to `offer` until it takes one, so that a first plan comes early.
        """
        beam = [self.no_switching]
        deepest = self._situation.model.settings.plans.max_switching_actions
        for depth in range(1, deepest + 1):
            count = _FIRST_CANDIDATES if depth == 1 else _LATER_CANDIDATES
            for parent in beam:
                if budget.has_used():
                    return
                for action in (yield from self._promising(parent, self._loading_limit, count, budget.step())):
                    if budget.has_used():
                        return
                    self.evaluate([*parent.switching.actions, action])
                    yield
            if offer and depth == 1:
                for relief in self.best()[:_MOST_EARLY_OFFERS]:
                    if budget.has_used() or (yield from offer(relief)):
                        break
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
            is_safe = is_safe and self._is_clear_of_relays(switching) and not switching.sets_off_a_scheme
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

    def _promising(
        self, parent: OverloadRelief, limit: Floats, count: int, budget: Budget
    ) -> Steps[list[ControlAction]]:
        """Return the best actions to add by each merit in turn, and only one on each piece of equipment."""
        switching = parent.switching
        operated = switching.equipment
        screen = FlowScreen(
            self._situation, switching.model, switching.point, operated, limit, parent.redispatch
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
        return list(dict.fromkeys(action for pair in zip(*rankings, strict=True) for action in pair))


def _unmoved(relief: OverloadRelief) -> OverloadRelief:
    """Return the switching with no re-dispatch, so that a screen judges actions by the excess flow alone."""
    basis = relief.redispatch.basis
    unpriced = basis._replace(branch_price=np.zeros_like(basis.branch_price))
    return relief._replace(redispatch=LeastCostRedispatch(relief.switching.point.power_mw, unpriced))
