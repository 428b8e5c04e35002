"""The safest order of a plan's switching."""

from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Steps


def safest_order(switching: Switching) -> Steps[tuple[Sequence[ControlAction], float]]:
    """Return the order that cuts nothing off and keeps loadings lowest, and its highest loading."""
    highest_after = {frozenset(switching.actions): _highest_loading(switching)}
    for count in range(1, len(switching.actions)):
        for done in combinations(switching.actions, count):
            highest_after[frozenset(done)] = _highest_loading(Switching(switching.situation, done))
            yield

    def peaks(order: Sequence[ControlAction]) -> list[float]:
        steps = [
            highest_after[frozenset(order[:count])] for count in range(min(len(order), 1), len(order) + 1)
        ]
        return sorted(steps, reverse=True)

    order = min(permutations(switching.actions), key=peaks)
    return order, peaks(order)[0]


def _highest_loading(switching: Switching) -> float:
    if switching.splits_an_island or (switching.actions and switching.sets_off_a_scheme):
        return np.inf
    return switching.model.highest_loading(switching.point)
