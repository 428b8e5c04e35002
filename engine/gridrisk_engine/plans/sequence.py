"""The safest order of a plan's switching, and of its moves."""

from collections.abc import Sequence
from itertools import combinations, permutations

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.relief import OverloadRelief
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Steps

# Orders whose highest loadings differ by less than this are as good as each other.
_SAME_LOADING = 0.005
# An external grid may have no limit. It answers like a unit of this size.
_LARGEST_UNIT_MW = 1e5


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


def safest_moves(relief: OverloadRelief) -> Steps[tuple[list[int], float]]:
    """Return the entries that it moves in the order that keeps loadings low, and the highest on the way.

    Calls are made one at a time, and meanwhile the governors make up for each move. Units that are shut down
    come first, and shedding comes last. Each next move is the one that leaves the least overload.
    """
    model, start = relief.switching.model, relief.switching.point
    by_size = np.argsort(-np.abs(relief.move_mw), kind="stable")
    entries = by_size[relief.is_ramped[by_size]].tolist()
    power_mw = start.power_mw + sum(_alone(relief, unit) for unit in relief.switching.takeover.tripped)
    flow_mw = model.flows(start.with_power(power_mw))
    limit_mw = np.maximum(model.flow_limits(start, 1.0), np.finfo(float).eps)
    alone_mw, change_mw = {}, {}
    for entry in entries:
        alone_mw[entry] = _alone(relief, entry)
        change_mw[entry] = model.flows(start.with_power(power_mw + alone_mw[entry])) - flow_mw
        yield

    # Only these branches can be overloaded on the way, in any order.
    matters = np.abs(flow_mw) + sum(map(np.abs, change_mw.values())) > limit_mw
    loading = flow_mw[matters] / limit_mw[matters]
    rise = {entry: each[matters] / limit_mw[matters] for entry, each in change_mw.items()}
    order, peak_loading = [], 0.0
    while rise:
        turn = [entry for entry in rise if entry < model.first_load] or list(rise)
        highest = np.array([np.abs(loading + rise[entry]).max(initial=1.0) for entry in turn])
        order.append(turn[int(np.argmax(highest < highest.min() + _SAME_LOADING))])
        loading += rise.pop(order[-1])
        power_mw = power_mw + alone_mw[order[-1]]
        peak_loading = max(peak_loading, model.highest_loading(start.with_power(power_mw)))
        yield
    return order, peak_loading


def _alone(relief: OverloadRelief, entry: int) -> Floats:
    """Return by entry one move, and the answer of its island's running units in proportion to their Pmax."""
    model, start = relief.switching.model, relief.switching.point
    island = model.islands(start)[model.at(start).bus]
    units = slice(model.unit_count)
    answers = model.running_units(relief.point.units_out) & (island[units] == island[entry])
    share = np.zeros(island.size)
    share[units] = answers * (start.power_mw[units] > 0) * np.fmin(model.max_mw[units], _LARGEST_UNIT_MW)
    if not share.any():
        return np.zeros(island.size)
    move_mw: Floats = -relief.move_mw[entry] * share / share.sum()
    move_mw[entry] += relief.move_mw[entry]
    return move_mw


def _highest_loading(switching: Switching) -> float:
    if switching.splits_an_island or (switching.actions and switching.sets_off_a_scheme):
        return np.inf
    return switching.model.highest_loading(switching.point)
