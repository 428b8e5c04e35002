"""Checking a plan in AC, and solving for it again with what AC has shown until it clears every violation."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.explain.ac_check import AcCheck, AcExamination, BusesOutside
from gridrisk_engine.model.system import EPS
from gridrisk_engine.plans.ac_limits import AcLimits
from gridrisk_engine.plans.actions.protocol import ControlAction
from gridrisk_engine.plans.collapse import eased_target, weakest_bus
from gridrisk_engine.plans.few_calls import aimed_limit, practical_relief
from gridrisk_engine.plans.relief import OverloadRelief
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.violations import Violations, VoltageLimits
from gridrisk_engine.powerflow.ac import AcSolution
from gridrisk_engine.results.plans import PlanAcCheck
from gridrisk_engine.work import Budget, Steps, Stopwatch

_MOST_REPAIRS = 10
_MOST_WITHOUT_GAIN = 3
_TIGHT_LOADING, _NOISE_LOADING = 0.9955, 0.002
_PROMISING_PU = 0.03
_EASED_SHARES = 0.5, 0.9
_HALVINGS = 3
_SLIGHT_PU = 0.02
"""In plain DC, a plan cannot use voltage controls. The operator would, so no load is shed for so little."""
_CLEAR_OF_COLLAPSE_PU = 0.002


class Review(NamedTuple):
    """A relief, with what an AC power flow makes of it."""

    relief: OverloadRelief
    ac: PlanAcCheck
    left: Violations
    outside: BusesOutside | None
    """The buses that are then outside their bands, whether or not the plan answers for them."""
    fails: bool
    """Whether AC disagrees by more than a slight fault of voltage."""

    @property
    def severity(self) -> tuple[float, ...]:
        """A key that is less for the sounder plan."""
        return *self.left.severity, self.fails, self.ac.status == "disagrees", self.is_tight

    def is_better_than(self, other: "Review") -> bool:
        """Say whether it is sounder, or as sound and sheds less."""
        return (self.severity, self.relief.shed_mw + EPS) < (other.severity, other.relief.shed_mw)

    @property
    def is_tight(self) -> bool:
        """Whether its moves leave a branch so near its rating that a little noise would overload it."""
        situation = self.relief.switching.situation
        if situation.voltage_limits is None or self.relief.target_mw is None:
            return False
        stays = situation.loading[situation.loading <= 1].max(initial=0.0)
        return self.left.highest_loading > max(_TIGHT_LOADING, float(stays) + _NOISE_LOADING)


class _Solved(NamedTuple):
    relief: OverloadRelief
    examined: AcExamination
    lacking_pu: Floats
    """By bus, the rise that its voltage needs."""


def can_check_in_ac(situation: Situation) -> bool:
    """Say whether the check is wanted, and the grid and the installed extras allow it."""
    has_ac_data = situation.grid.ac is not None
    return situation.model.settings.ac.check and has_ac_data


class AcReview:
    """Solves complete plans in AC. With anchored flows that solution is the truth, and else only a check."""

    def __init__(self, situation: Situation, whole: Budget) -> None:
        """`whole` is the budget of the advice."""
        self._situation = situation
        self._whole = whole
        stopwatch = Stopwatch()
        with stopwatch:
            # The assumed trips are among a plan's actions, so it answers for what they do to the voltages.
            self._check = AcCheck(situation.model, situation.trips.before)
        self._longest_s = stopwatch.elapsed_s
        self._last: dict[frozenset[ControlAction], _Solved] = {}
        self._starts: dict[frozenset[ControlAction], AcSolution] = {}

    @property
    def has_time(self) -> bool:
        """Whether one more AC power flow, which cannot be paused, is likely to end within the budget."""
        return self._whole.has_room_for(self._longest_s)

    def is_promising(self, relief: OverloadRelief) -> Steps[bool]:
        """Say whether it has an AC solution, with voltages near enough to their bands to be repaired."""
        found = (
            self._last.get(frozenset(relief.switching.actions)) or (yield from self._solve(relief))
        ).examined
        # Where the present state has no solution, to have one at all is progress.
        is_near = (
            found.voltage_excess_pu.max(initial=0.0) <= _PROMISING_PU or not self._check.is_present_solved
        )
        return found.is_solved and bool(is_near)

    def reviewed(
        self, relief: OverloadRelief, budget: Budget | None, hurries: bool | None = None
    ) -> Steps[list[Review]]:
        """Return the relief with its verdict. If a repair within a budget does better, that is first.

        `hurries` is for `practical_relief`.
        """
        solved = yield from self._solve(relief)
        first = self._review(solved, is_repaired=False)
        is_anchored = self._situation.voltage_limits is not None
        # Set-points, taps and shunts may do what the model's own flows need shedding for.
        may_do_better = is_anchored and (not first.left.is_clear or first.is_tight or relief.shed_mw > EPS)
        is_repairable = first.fails and (is_anchored or solved.examined.is_solved)
        if budget is None or not (is_repairable or may_do_better):
            return [first]
        repaired = yield from self._repaired(solved, budget, hurries)
        return [repaired, first] if repaired and repaired.is_better_than(first) else [first]

    def _repaired(self, solved: _Solved, budget: Budget, hurries: bool | None) -> Steps[Review | None]:
        """Return the best of the plans that the programme gives as AC adds rows to it."""
        relief = solved.relief
        limits = AcLimits(relief.switching.plain, aimed_limit(relief))
        best: Review | None = None
        safe: _Solved | None = None
        tried = [solved]
        without_gain = 0
        may_renew = True
        while len(tried) <= _MOST_REPAIRS and without_gain < _MOST_WITHOUT_GAIN and not budget.has_used():
            if solved.examined.is_solved:
                safe = solved
            elif safe or len(tried) == 1:
                safe = yield from self._before_collapse(solved, safe, budget)
            # An island that has no solution whatever is done need not keep the others from a plan.
            trial, examined, lacking_pu = safe or solved
            if safe and not solved.examined.is_solved and lacking_pu.max() <= 0:
                # The voltage collapses while it is still within its band, so it must stay above this.
                failures = sum(not each.examined.is_solved for each in tried)
                lacking_pu = lacking_pu.copy()
                lacking_pu[weakest_bus(examined, solved.examined)] = (
                    3 ** (failures - 1) * _CLEAR_OF_COLLAPSE_PU
                )
                may_renew = False
            limits.add(trial.switching, examined, lacking_pu)
            yield
            repaired = yield from practical_relief(relief, budget=budget, ac=limits, hurries=hurries)
            if repaired is None or any(repaired.is_same(each.relief) for each in tried):
                break
            solved = yield from self._solve(repaired)
            tried.append(solved)
            review = self._review(solved, is_repaired=True)
            if best is None or review.is_better_than(best):
                best, without_gain = review, 0
            elif not review.left.collapses:
                without_gain += 1
            if not any(review.severity):
                if not (may_renew and repaired.shed_mw > EPS and self._renews(limits, solved)):
                    break
                may_renew = False
        if best and tried[0].examined.is_solved and _stays_low(tried[0], best):
            # A low voltage that stays nearly as it is, is not worth load or many calls.
            repaired = yield from practical_relief(
                relief, ac=limits.without_effort_for_voltages(), hurries=hurries
            )
            return repaired and self._review((yield from self._solve(repaired)), is_repaired=True)
        return best

    def _renews(self, limits: AcLimits, solved: _Solved) -> bool:
        """Renew the rows of the low voltages if a plan has raised them further than needed, and say so."""
        if (bounds := self._situation.voltage_limits) is None:
            return False
        bus = self._check.present_bus(solved.examined.system.model.grid)
        spare_pu = self._voltages_pu(solved.examined) - bounds.low_pu[bus]
        return limits.renew(solved.relief.switching, solved.examined, spare_pu)

    def _before_collapse(
        self, failed: _Solved, safe: _Solved | None, budget: Budget
    ) -> Steps[_Solved | None]:
        """Return a solution on the way from a safe point to the collapse, as near as is needed."""
        plain = failed.relief._replace(switching=failed.relief.switching.plain)
        halvings = 1 if safe else _HALVINGS
        for share in _EASED_SHARES:
            if safe is None and not budget.has_used():
                target_mw = yield from eased_target(plain.switching, failed.examined, share)
                eased = None if target_mw is None else (yield from self._solve(plain.with_target(target_mw)))
                safe = eased if eased and eased.examined.is_solved else None
        if safe is None:
            return None
        far_mw = failed.relief.point.power_mw
        switching = failed.relief.switching.without_trips()
        for halving in range(halvings):
            if (halving and safe.lacking_pu.max() > 0) or budget.has_used():
                break
            middle_mw = (safe.relief.point.power_mw + far_mw) / 2
            middle = yield from self._solve(plain.with_target(middle_mw)._replace(switching=switching))
            if middle.examined.is_solved:
                safe = middle
            else:
                far_mw = middle_mw
        return safe

    def _solve(self, relief: OverloadRelief) -> Steps[_Solved]:
        """Solve it from the nearest solution at hand, which saves most passes over the reactive limits."""
        switching = relief.switching
        key = frozenset(switching.actions)
        start = self._starts.get(key) or self._starts.get(frozenset())
        stopwatch = Stopwatch()
        with stopwatch:
            examined = self._check.of_plan(relief.point, switching.model, start)
        self._longest_s = max(self._longest_s, stopwatch.elapsed_s)
        if examined.is_solved:
            self._starts[key] = examined.state.flow
        solved = self._last[key] = _Solved(relief, examined, self._lacking_pu(examined))
        yield
        return solved

    def _lacking_pu(self, examined: AcExamination) -> Floats:
        if limits := self._situation.voltage_limits:
            bus = self._check.present_bus(examined.system.model.grid)
            grid = examined.system.model.grid
            voltage_pu = np.where(
                grid.marked("bus", grid.buses.auxiliary), np.nan, self._voltages_pu(examined)
            )
            return VoltageLimits(limits.low_pu[bus], limits.high_pu[bus]).lacking_pu(voltage_pu)
        voltage_pu = np.abs(examined.state.flow.voltage_pu)
        lacking_pu = np.zeros(voltage_pu.size)
        if examined.voltage_excess_pu.max(initial=0.0) > _SLIGHT_PU:
            buses = examined.buses
            is_low = voltage_pu[buses] < examined.system.ac.min_pu[buses]
            lacking_pu[buses] = np.where(is_low, 1, -1) * examined.voltage_excess_pu
        return lacking_pu

    def _voltages_pu(self, examined: AcExamination) -> Floats:
        """Return the voltages, with what the measured ones have above the computed ones, or NaN."""
        flow = examined.state.flow
        voltage_pu = np.where((flow.voltage_pu == 0) | flow.is_unsolved, np.nan, np.abs(flow.voltage_pu))
        present = self._situation.flows
        if self._situation.grid.measured_magnitudes and present.solution:
            excess_pu = np.nan_to_num(present.voltage_pu - np.abs(present.solution.voltage_pu))
            voltage_pu += excess_pu[self._check.present_bus(examined.system.model.grid)]
        return voltage_pu

    def _review(self, solved: _Solved, is_repaired: bool) -> Review:
        relief, examined, lacking_pu = solved
        model, point = relief.switching.model, relief.point
        grid = examined.system.model.grid
        flow_mw, loading = model.flows(point), model.loading(point)
        interface_mw = model.interface_flows(point)
        left = Violations.of(model, flow_mw, loading, interface_mw)
        is_serious = bool(lacking_pu.any())
        if self._situation.voltage_limits:
            flow = examined.state.flow
            is_solved = ~flow.is_unsolved[grid.branches.from_bus]
            flow_mw = np.where(is_solved, flow.from_mva.real, flow_mw)
            loading = np.where(is_solved, examined.state.loading / model.accepted_loading, loading)
            if interface_mw.size:
                in_ac_mw = model.interfaces.sums.of(examined.from_mw)
                interface_mw = np.where(np.isnan(in_ac_mw), interface_mw, in_ac_mw)
            left = Violations.of(model, flow_mw, loading, interface_mw, not examined.is_solved)
            left = left.with_voltages(grid, self._voltages_pu(examined), lacking_pu)
            examined = examined._replace(buses=examined.buses[lacking_pu[examined.buses] != 0])
            is_serious = bool(left.serious_pu and examined.buses.size)
        findings = tuple(examined.findings())
        verdict = PlanAcCheck(
            status="disagrees" if findings else "agrees", repaired=is_repaired, findings=findings
        )
        fails = bool(is_serious or examined.branches.size or examined.of_held_flows or not examined.is_solved)
        return Review(relief, verdict, left, examined.outside, fails)


def _stays_low(first: _Solved, best: Review) -> bool:
    """Say whether the lowest voltage lacks over half of what it did at first."""
    stays_pu = max((each.limit_pu - each.voltage_pu for each in best.left.voltages), default=0.0)
    return bool(0 < first.lacking_pu.max(initial=0.0) / 2 < stays_pu)
