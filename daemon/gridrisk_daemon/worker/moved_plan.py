"""A plan's re-dispatch on a newer state than the one that it was made for, so that it can be drawn."""

from collections.abc import Sequence

import numpy as np

from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.plans.requests import PlanRequest


def with_same_moves(plan: PlanRequest, simulator: CascadeSimulator, events: Sequence[int]) -> PlanRequest:
    """Return the plan with set-points that move each unit and load as far as they did then.

    Its own set-points would no longer balance once measurements have changed. Where a limit now cuts a move
    short, those in the other direction shrink to match.
    """
    moving = [each for each in plan.actions if each.kind in ("redispatch", "shed")]
    if not moving or not all(isinstance(each.from_mw, int | float) for each in moving):
        return plan
    present = simulator.present(events)
    set_points = SetPoints(simulator.model, present)
    wanted_mw = set_points.towards({each.element: each.required_mw() for each in moving})
    wanted_mw -= set_points.towards({each.element: each.from_mw for each in moving})
    move_mw = np.clip(present.power_mw + wanted_mw, *set_points.target_range()) - present.power_mw
    excess_mw = move_mw.sum() - wanted_mw.sum()
    is_shrinking = move_mw * excess_mw > 0
    if is_shrinking.any():
        move_mw[is_shrinking] *= max(1 - excess_mw / move_mw[is_shrinking].sum(), 0.0)
    target_mw = present.power_mw + move_mw
    to_mw = {each.element: each.to_mw for each in set_points.actions(target_mw, target_mw)}
    moved = [
        each.model_copy(update={"to_mw": to_mw[each.element]}) for each in moving if each.element in to_mw
    ]
    return PlanRequest(actions=(*(each for each in plan.actions if each not in moving), *moved))
