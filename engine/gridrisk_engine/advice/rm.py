"""The risk management programme (Yao et al. 2018, eq. 5 and 24)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.model import EPS, Model
from gridrisk_engine.cascade.plan import reach
from gridrisk_engine.cascade.programme import Programme, new_solver
from gridrisk_engine.cascade.state import Point

_WITHIN_RATINGS = 1.0


class Tangent(NamedTuple):
    """The risk in money near one target, to first order. Risk here is total cost less the control's own."""

    target_mw: Floats
    risk: float
    slope: Floats

    def at(self, target_mw: Floats) -> float:
        return self.risk + float(self.slope @ (target_mw - self.target_mw))


class Proposal(NamedTuple):
    target_mw: Floats
    expected_total: float


def tangent(
    model: Model, present_mw: Floats, target_mw: Floats, total: float, total_slope: Floats
) -> Tangent:
    """Take the control's cost, which has a kink at every unit that stays put, out of the total."""
    move_mw = target_mw - present_mw
    direction = np.sign(move_mw) * (np.abs(move_mw) > 1e-9)
    direction[model.unit_count : model.first_load] = -1.0
    direction[model.first_load :] = 1.0
    risk = total - model.control_cost(present_mw, target_mw)
    return Tangent(target_mw, risk, total_slope - model.price * direction)


class RiskManagement:
    def __init__(self, model: Model, present: Point) -> None:
        self._model, self._present = model, present
        self._solver = new_solver()

    def propose(
        self, best: Tangent, others: Sequence[Tangent], goal: float, radius_mw: float
    ) -> Proposal | None:
        """The cheapest target, within `radius_mw` of the best, that brings the risk down to `goal`.

        It stops short of the goal where the rest would cost more than it saves. The paper has one risk row;
        a row for each target tried so far keeps the steps from zigzagging.
        """
        model, present_mw = self._model, self._present.power_mw
        low_mw, high_mw = reach(model, self._present)
        low_mw = np.clip(low_mw, best.target_mw - radius_mw, best.target_mw)
        high_mw = np.clip(high_mw, best.target_mw, best.target_mw + radius_mw)
        programme = Programme(self._solver, model, self._present, low_mw, high_mw)

        # Risk is not convex: a tangent that passes above the best point is lowered to as far below it.
        tangents = [best] + [
            other._replace(risk=other.risk - 2 * max(other.at(best.target_mw) - best.risk, 0))
            for other in others
        ]
        unit = model.settings.costs.generation_cost
        rows = [programme.add_row(t.slope / unit, -np.inf, -t.at(present_mw) / unit) for t in tangents]
        programme.add_column(unit, goal / unit, rows, [-1.0] * len(rows))
        target_mw = programme.solve(_WITHIN_RATINGS, soft=True)
        if target_mw is None:
            return None
        target_mw = np.where(np.abs(target_mw - present_mw) > EPS / 100, target_mw, present_mw)
        risk = max(goal, *(t.at(target_mw) for t in tangents))
        return Proposal(target_mw, model.control_cost(present_mw, target_mw) + risk)
