"""One interval in reverse: from a derivative by its end state to the derivative by its start state."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.execution import execute_adjoint
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.tape import (
    Balanced,
    Dropped,
    Executed,
    Queued,
    Scaled,
    SchemeActed,
    Tape,
    VoltageFailed,
)
from gridrisk_engine.model.balance import balance_adjoint
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.schemes import cuts_adjoint
from gridrisk_engine.model.system import SystemModel

_NO_MOVE_MW = 1e-9


class Objective(NamedTuple):
    """What is differentiated: a sum over the intervals of these prices, by entry, times changes of power."""

    per_mw_lost: Floats
    per_mw_moved: Floats
    with_own_shedding: bool
    """Whether the load that the suggestion itself sheds counts."""

    def slope_of_moving(self, move_mw: Floats) -> Floats:
        """Return the slope of price · |move|. Where a unit stays put it is the mean of the two sides, 0."""
        slope: Floats = self.per_mw_moved * np.sign(move_mw) * (np.abs(move_mw) > _NO_MOVE_MW)
        return slope


def interval_adjoint(simulator: CascadeSimulator, tape: Tape, objective: Objective, after: Floats) -> Floats:
    """Return the derivative of this interval's term and all later ones, by the state before the interval.

    `after` is the derivative of the later ones by the state after it. A derivative by a state has one row for
    the powers, and then one for each queued command's target.
    """
    model = simulator.model
    by_power = after[0] + objective.per_mw_lost
    by_targets = list(after[1:])
    ratio = np.ones(1)
    for record in reversed(tape):
        match record:
            case Balanced(before, _):
                by_power = _balance_adjoint(model.at(before), before, by_power)
            case VoltageFailed(before_mw, after_mw, _):
                # What is shed stays a share of each load. Where the voltage fails has no derivative here.
                by_power = by_power * np.divide(
                    after_mw, before_mw, np.ones(after_mw.size), where=before_mw != 0
                )
            case SchemeActed(before, _, scheme):
                by_power = cuts_adjoint(model.at(before).schemes, scheme, before.power_mw, by_power)
            case Executed(before_mw, execution, is_suggestion):
                by_move = objective.slope_of_moving(execution.power_mw - before_mw)
                if is_suggestion and not objective.with_own_shedding:
                    by_move -= objective.per_mw_lost
                by_power, by_target = execute_adjoint(execution, by_power + by_move)
                by_power -= by_move
                if execution.unfinished:
                    by_target += by_targets.pop(0)
                by_targets = [by_target, *by_targets]
            case Queued(basis):
                # A command that never falls due is worth nothing, and its LP need not be solved.
                if (by_target := by_targets.pop()).any():
                    by_power = by_power + simulator.redispatcher.adjoint(basis, by_target)
            case Dropped(commands):
                by_targets = [np.zeros(by_power.size)] * commands + by_targets
            case Scaled(before_mw, ratio):
                by_power = by_power * ratio
                is_capped = (before_mw * ratio)[: model.unit_count] > model.max_mw
                by_power[np.flatnonzero(is_capped)] = 0.0
                by_targets = [by_target * ratio for by_target in by_targets]
    return np.array([by_power - ratio * objective.per_mw_lost, *by_targets])


def _balance_adjoint(model: SystemModel, point: OperatingPoint, by_balanced: Floats) -> Floats:
    topology = model.topology(point)
    limits = model.balancing_limits(point)
    by_power = balance_adjoint(
        by_balanced, point.power_mw, model.bus, topology.island, topology.island_count, limits
    )
    by_power[list(point.units_out)] = 0.0
    return by_power
