"""The N-1 security that each plan leaves, beside that of the present state, on the same contingencies."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import N1Analysis
from gridrisk_engine.plans.relief import OverloadRelief
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.powerflow.contingencies import bridges_of
from gridrisk_engine.results.common import Named
from gridrisk_engine.results.plans import Exposure, PlanSecurity
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.work import Budget, Steps, Work

_Found = Mapping[str, ContingencyResult]

_CASES_AT_ONCE = 256
_CHANGE_WEIGHT = 20.0
_FULL_LOAD_MW = 1000.0
"""A unit's output, or the flow of a branch without a rating, is weighed as a share of this."""
_MOST_OVERLOADS = 3
_MOST_CUT_OFFS = 2
_LEAST_CUT_OFF_MW = 0.1


class SecurityAfter(NamedTuple):
    """What the N-1 analysis finds for one plan."""

    counts: PlanSecurity
    worst_new: ContingencyResult | None
    """The worst contingency that is not curable only after the plan."""
    exposed_to: tuple[Exposure, ...]
    checked: int
    unchecked: int


class _State:
    """The analysis of one point, and what it has found so far by the contingency's name."""

    def __init__(self, model: SystemModel, point: OperatingPoint) -> None:
        self.analysis = N1Analysis(model, point)
        self.cases = {case.name: case for case in self.analysis.cases}
        self.found: dict[str, ContingencyResult] = {}
        flows = self.analysis.flows.present
        on = model.at(point)
        loading = np.where(np.isfinite(on.rating_mw), flows.loading, np.abs(flows.flow_mw) / _FULL_LOAD_MW)
        power_mw = point.power_mw[: on.unit_count + on.link_count]
        self.stress = np.append(loading, np.abs(power_mw) / _FULL_LOAD_MW)
        """By element, how hard it works."""

    def check(self, names: Sequence[str]) -> Work:
        findings = yield from self.analysis.findings(
            [self.cases[name] for name in names if name in self.cases]
        )
        self.found |= {each.case.name: each.result for each in findings}


class SecurityComparison:
    """Compares plans by the contingencies that are not curable after them.

    No curative plan is sought for these. So one counts if its state would be an alarm, as it does for the
    level until its plan is known.
    """

    def __init__(self, situation: Situation) -> None:
        self._situation = situation
        self._present = _State(situation.model, situation.present)
        self._checked: list[str] = []
        self._unchecked = 0

    def of_plans(
        self, reliefs: Sequence[OverloadRelief], budget: Budget
    ) -> Steps[list[SecurityAfter | None]]:
        """Check the contingencies that the plans affect most first, until all are done or the time is up.

        All states are checked on the same ones, so that their counts can be compared. A plan without an AC
        solution gets None.
        """
        states = []
        for relief in reliefs:
            states.append(_State(relief.switching.model, relief.point))
            yield
        names = self._most_affected_first(states)
        for first in range(0, len(names), _CASES_AT_ONCE):
            if first and budget.has_used():
                break
            for state in self._present, *states:
                yield from state.check(names[first : first + _CASES_AT_ONCE])
            self._checked = names[: first + _CASES_AT_ONCE]
        self._unchecked = len(names) - len(self._checked)
        return [self._compared(state, relief) for state, relief in zip(states, reliefs, strict=True)]

    def of_further_plan(self, relief: OverloadRelief) -> Steps[SecurityAfter | None]:
        """Check one more plan, on the contingencies that the others were checked on."""
        state = _State(relief.switching.model, relief.point)
        yield from state.check(self._checked)
        return self._compared(state, relief)

    def _most_affected_first(self, states: Sequence[_State]) -> list[str]:
        before = self._present.stress
        weight = np.max(
            [each.stress + _CHANGE_WEIGHT * np.abs(each.stress - before) for each in states], axis=0
        )
        by_element = weight.tolist()
        cases = {name: case for state in (self._present, *states) for name, case in state.cases.items()}
        return sorted(cases, key=lambda name: -sum(by_element[each] for each in cases[name].members))

    def _compared(self, state: _State, relief: OverloadRelief) -> SecurityAfter | None:
        if state.analysis.flows.present.has_solution is False:
            return None
        present = self._present
        after = [each for each in state.found.values() if each.needs_prevention]
        before = {name for name, each in present.found.items() if each.needs_prevention}
        exposed_to = exposures(relief, present.found, state.found)
        if present.analysis.flows.present.has_solution is False:
            # A state without a solution withstands no contingency.
            before, exposed_to = set(self._checked), ()
        return security_after(before, after, exposed_to, len(self._checked), self._unchecked)


def security_after(
    before: Collection[str],
    after: Iterable[ContingencyResult],
    exposed_to: tuple[Exposure, ...],
    checked: int,
    unchecked: int,
) -> SecurityAfter:
    """Return a plan's security, from the contingencies that are not curable before it and after it."""
    after = sorted(after, key=lambda each: -each.severity)
    new = [each for each in after if each.name not in before]
    counts = PlanSecurity(
        before=len(before),
        after=len(after),
        new=tuple(each.name for each in new),
        remaining=tuple(each.name for each in after),
    )
    return SecurityAfter(counts, next(iter(new), None), exposed_to, checked, unchecked)


def exposures(relief: OverloadRelief, before: _Found, after: _Found) -> tuple[Exposure, ...]:
    """Return the worst that single outages do only after a plan, from the lists before it and after it."""
    return *_new_overloads(before, after), *_new_bridges(relief)


def _new_overloads(before: _Found, after: _Found) -> list[Exposure]:
    """Return the contingencies that bring the highest overloads which they would not bring at present."""
    exposures = []
    for name, result in after.items():
        known = {each.element for each in before[name].overloads} if name in before else set()
        if worst := next((each for each in result.overloads if each.element not in known), None):
            overloaded = Named(element=worst.element, label=worst.label)
            exposures.append(
                Exposure(
                    element=name,
                    label=result.label,
                    overloaded=overloaded,
                    loading=worst.loading,
                    cut_off_mw=0.0,
                )
            )
    return sorted(exposures, key=lambda each: -(each.loading or 0))[:_MOST_OVERLOADS]


def _new_bridges(relief: OverloadRelief) -> list[Exposure]:
    """Return the branches that have become the only link to most power."""
    situation, model, point = relief.switching.situation, relief.switching.model, relief.point
    describe = model.describe_event
    is_bridge = bridges_of(model.at(point).grid, model.topology(point).closed)
    was_bridge = bridges_of(situation.grid, situation.model.topology(situation.present).closed)
    cut_off_mw = np.abs(model.flows(point)) * (is_bridge & ~was_bridge)
    return [
        Exposure(**describe(branch), overloaded=None, loading=None, cut_off_mw=float(cut_off_mw[branch]))
        for branch in np.argsort(-cut_off_mw, kind="stable")[:_MOST_CUT_OFFS].tolist()
        if cut_off_mw[branch] >= _LEAST_CUT_OFF_MW
    ]
