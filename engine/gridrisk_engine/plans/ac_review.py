"""Checking a plan in AC, and repairing its re-dispatch where AC finds an overload or a bad voltage."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.explain.ac_check import AcCheck, AcExamination, BusesOutside
from gridrisk_engine.model.system import EPS
from gridrisk_engine.opf.redispatch_lp import RedispatchLP
from gridrisk_engine.plans.relief import OverloadRelief, exceeds_limits, practical_relief
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.results.plans import PlanAcCheck
from gridrisk_engine.work import Budget, Steps, Stopwatch

_MOST_REPAIRS = 4
_MOST_BUSES_AT_ONCE = 8
# A repair aims this far within the limits, for the error that the new re-dispatch brings.
_REPAIRED_LOADING = 0.98
_VOLTAGE_MARGIN_PU = 0.002
_PROMISING_PU = 0.03
_REPAIRABLE_PU = 0.05
"""Active power does little for voltages, so a plan that takes one further out than this is given up."""
_WORTH_SHEDDING_PU = 0.02
"""For a lesser fault of voltage, an operator would raise a tap or switch a capacitor, and shed no load."""
_TOLERATED_EXTRA_SHEDDING = 0.1
_MW_PER_PU = 1e4
"""Scales a voltage's row of the LP to be like a flow's."""


class _VoltageRow(NamedTuple):
    """The requirement slope · move ≥ least, by entry."""

    slope: Floats
    least: float


class Review(NamedTuple):
    """A relief, with what an AC power flow makes of it."""

    relief: OverloadRelief
    ac: PlanAcCheck
    voltages: BusesOutside | None
    slight_fault_pu: float = 0.0
    """If all its findings are voltages at most 0.02 p.u. worse than at present, the most. Otherwise 0."""


def can_check_in_ac(situation: Situation) -> bool:
    """Say whether the check is wanted, and the grid and the installed extras allow it."""
    has_ac_data = situation.grid.ac is not None
    return situation.model.settings.ac.check and has_ac_data


class AcReview:
    """Compares each complete plan's AC solution with the model's flows, and with the present voltages."""

    def __init__(self, situation: Situation, whole: Budget) -> None:
        """`whole` is the budget of the advice."""
        self._whole = whole
        stopwatch = Stopwatch()
        with stopwatch:
            # The assumed trips are among a plan's actions, so it answers for what they do to the voltages.
            self._check = AcCheck(situation.model, situation.trips.before)
        self._longest_s = stopwatch.elapsed_s
        self._last_found: dict[Switching, AcExamination] = {}
        self._without_switching: AcSolution | None = None

    @property
    def has_time(self) -> bool:
        """Whether one more AC power flow, which cannot be paused, is likely to end within the budget."""
        return self._whole.has_room_for(self._longest_s)

    def is_promising(self, relief: OverloadRelief) -> Steps[bool]:
        """Say whether it has an AC solution, with voltages near enough to their bands to be repaired."""
        found = self._last_found.get(relief.switching) or (yield from self._examine(relief))
        # Where the present state has no solution, to have one at all is progress.
        is_near = (
            found.voltage_excess_pu.max(initial=0.0) <= _PROMISING_PU or not self._check.is_present_solved
        )
        return found.is_solved and bool(is_near)

    def reviewed(self, relief: OverloadRelief, budget: Budget | None) -> Steps[list[Review]]:
        """Return the relief with its verdict. If it fails and a repair passes in a budget, that is first."""
        found = yield from self._examine(relief)
        if not (findings := tuple(found.findings())):
            return [Review(relief, PlanAcCheck(status="agrees"), found.outside)]
        worst_pu = float(found.voltage_excess_pu.max(initial=0.0))
        is_slight = found.is_solved and not found.branches.size and worst_pu <= _WORTH_SHEDDING_PU
        verdict = PlanAcCheck(status="disagrees", findings=findings)
        failed = Review(relief, verdict, found.outside, worst_pu if is_slight else 0.0)
        # A slight fault is not worth lengthening a list of moves that is too long already.
        if budget is None or (is_slight and exceeds_limits(relief)):
            return [failed]
        if repaired := (yield from self._repaired(relief, found, budget)):
            return [repaired, failed]
        return [failed]

    def _examine(self, relief: OverloadRelief) -> Steps[AcExamination]:
        """Solve it from the nearest solution at hand, which saves most passes over the reactive limits."""
        switching = relief.switching
        last = self._last_found.get(switching)
        start = last.state.flow if last and last.is_solved else self._without_switching
        stopwatch = Stopwatch()
        with stopwatch:
            found = self._last_found[switching] = self._check.of_plan(relief.point, switching.model, start)
        self._longest_s = max(self._longest_s, stopwatch.elapsed_s)
        if found.is_solved and not switching.actions:
            self._without_switching = found.state.flow
        yield
        return found

    def _repaired(self, relief: OverloadRelief, found: AcExamination, budget: Budget) -> Steps[Review | None]:
        """Solve the LP again with what AC has shown, until AC agrees. Returns None if it never does."""
        rows: list[_VoltageRow] = []

        def add_voltage_rows(lp: RedispatchLP) -> None:
            for row in rows:
                lp.add_row(row.slope, row.least, np.inf)

        repaired = relief
        most_shed_mw = (1 + _TOLERATED_EXTRA_SHEDDING) * relief.shed_mw + EPS
        for _ in range(_MOST_REPAIRS):
            worst_pu = found.voltage_excess_pu.max(initial=0.0)
            if not found.is_solved or worst_pu > _REPAIRABLE_PU or budget.has_used():
                return None
            if found.branches.size or worst_pu > _WORTH_SHEDDING_PU:
                most_shed_mw = np.inf
            rows += _voltage_rows(repaired, found)
            yield
            tightened = repaired._replace(loading_limit=_lowered_limits(repaired, found))
            solved = yield from practical_relief(tightened, add_voltage_rows, budget=budget)
            if solved is None or solved.shed_mw > most_shed_mw or not self.has_time:
                return None
            repaired = solved
            found = yield from self._examine(repaired)
            if not found.findings():
                return Review(repaired, PlanAcCheck(status="agrees", repaired=True), found.outside)
        return None


def _lowered_limits(relief: OverloadRelief, found: AcExamination) -> Floats:
    """Lower the limit of each branch that AC overloads, by as much as the model underrates its loading."""
    model = relief.switching.model
    error = found.state.loading / model.accepted_loading - model.loading(relief.point)
    limit = relief.loading_limit.copy()
    limit[found.branches] = np.maximum(_REPAIRED_LOADING - error[found.branches], 0.0)
    return limit


def _voltage_rows(relief: OverloadRelief, found: AcExamination) -> list[_VoltageRow]:
    """Return, to first order, what brings each bad voltage back to its band or to where it is at present."""
    buses = found.buses[:_MOST_BUSES_AT_ONCE]
    if not buses.size:
        return []
    is_low = np.abs(found.state.flow.voltage_pu[buses]) < found.system.ac.min_pu[buses]
    slopes = found.system.sensitivities(found.state, buses[:0], buses) * np.where(is_low, 1.0, -1.0)[:, None]
    least_pu = slopes @ relief.move_mw + found.voltage_excess_pu[: buses.size] + _VOLTAGE_MARGIN_PU
    return [
        _VoltageRow(_MW_PER_PU * slope, _MW_PER_PU * least)
        for slope, least in zip(slopes, least_pu, strict=True)
    ]
