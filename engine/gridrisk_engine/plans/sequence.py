"""A plan in time: the safest order of its switching, and when it has cleared the overloads."""

from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.relief import OverloadRelief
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
    if switching.splits_an_island:
        return np.inf
    return switching.model.highest_loading(switching.point)


def cleared_after_min(relief: OverloadRelief) -> Steps[float | None]:
    """Return the minutes until no branch is overloaded if nothing else fails, or None if one stays."""
    switching = relief.switching
    situation = switching.situation
    model = switching.model
    if model.loading(relief.point).max(initial=0.0) > 1 + EPS:
        return None
    interval_min = model.settings.time.interval_min
    simulator = switching.simulator(relief.target_mw)
    state = simulator.root(situation.events, None, []).state
    overloaded_levels = 0
    for level in range(model.levels + 1):
        if level:
            yield
            state = simulator.step(state, model.no_outage, []).state
        if state.stress.highest > 1 + EPS:
            overloaded_levels = level + 1
        if not state.plan_wait and not any(command.is_suggestion for command in state.queue):
            break
    if overloaded_levels <= level:
        return overloaded_levels * interval_min
    # The horizon is too near to show it, or the load has grown meanwhile.
    ramp_min = model.ramp_minutes(switching.point.power_mw, relief.point.power_mw)
    return situation.takeover_level * interval_min + ramp_min
