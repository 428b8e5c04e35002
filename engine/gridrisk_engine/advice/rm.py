"""The risk management (RM) programme of Yao et al. 2018, eq. 5 and 24: one step of IRM.

It is the re-dispatch LP with one more variable, the risk r, which costs `aversion` a unit:

    r ≥ risk + gradient · (target − that of the trial) for each trial so far,    r ≥ goal.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.practical import PracticalTargets
from gridrisk_engine.arrays import Floats
from gridrisk_engine.opf.redispatch_lp import RedispatchLP
from gridrisk_engine.work import Steps


class Tangent(NamedTuple):
    """The risk in money near one target, to first order."""

    target_mw: Floats
    risk: float
    slope: Floats

    def at(self, target_mw: Floats) -> float:
        """Return the risk that it predicts for a target."""
        return self.risk + float(self.slope @ (target_mw - self.target_mw))


class NextTarget(NamedTuple):
    """The next target to try, and the risk in money that the tangents predict for it."""

    target_mw: Floats
    expected_risk: float


def propose(
    practical: PracticalTargets,
    best: Tangent,
    others: Sequence[Tangent],
    *,
    goal: float,
    radius_mw: float,
    aversion: float,
) -> Steps[NextTarget | None]:
    """Return the cheapest target, within `radius_mw` of the best, that brings the risk down to `goal`.

    It stops short of the goal where the rest would cost more than `aversion` times the risk that it saves.
    The paper has one risk row; a row for each target tried so far keeps the steps from zigzagging.
    """
    # Risk is not convex: a tangent that passes above the best point is lowered to as far below it.
    tangents = [best]
    for other in others:
        excess = max(other.at(best.target_mw) - best.risk, 0)
        tangents.append(other._replace(risk=other.risk - 2 * excess))

    def add_risk_rows(lp: RedispatchLP) -> None:
        # Risk is counted in MW of re-dispatch, which keeps the rows well scaled.
        unit = lp.price_unit * 100
        rows = [lp.add_row(each.slope / unit, -np.inf, -each.at(lp.start_mw) / unit) for each in tangents]
        lp.add_column(aversion * unit, goal / unit, rows, [-1.0] * len(rows))

    target_mw = yield from practical.solve(around=(best.target_mw, radius_mw), complete=add_risk_rows)
    if target_mw is None:
        return None
    return NextTarget(target_mw, max(goal, *(each.at(target_mw) for each in tangents)))
