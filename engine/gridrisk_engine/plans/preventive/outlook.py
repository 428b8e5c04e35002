"""Which contingencies are not curable, at present and at the point that a plan would leave."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import ContingencyFinding, N1Analysis
from gridrisk_engine.n_minus_1.flows import as_rows
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.work import Steps

_MOST_LISTED_AGAIN = 48
_MOST_CHANGED = 64
"""A quick look covers so many of the listed contingencies, and so many of the branches whose flows change."""
_SAME_SEVERITY = 0.02


class Outlook(NamedTuple):
    """The contingencies of one point."""

    findings: dict[str, ContingencyFinding]
    not_curable: dict[str, ContingencyFinding]
    """The worst first."""
    is_sound: bool = True
    """Whether the point itself has a solution, and no violation that is new or worse."""
    overloads: tuple[tuple[int, float, float], ...] = ()
    """Each branch that is overloaded at the point itself, with its flow in MW and its share of its rating."""
    is_whole: bool = True
    """Whether every contingency was solved."""


class Outlooks:
    """Judges the points of plans against the present one."""

    def __init__(self, situation: Situation, curable: Mapping[str, bool]) -> None:
        """`curable` has what is known of the present contingencies. Others count as their level says."""
        self._situation = situation
        self._curable = curable
        self.present = Outlook({}, {})

    def analyse_present(self) -> Steps[None]:
        """Solve the whole list for the present state."""
        situation = self._situation
        self._analysis = N1Analysis(situation.model, situation.present)
        findings = {each.case.name: each for each in (yield from self._analysis.findings())}
        self.present = Outlook(findings, {})
        self.present = Outlook(findings, self._not_curable(findings))

    def at(
        self, model: SystemModel, point: OperatingPoint, watched: Collection[str] | None
    ) -> Steps[Outlook]:
        """Return the outlook of a point. Given names that are `watched`, it takes only a quick look."""
        analysis = N1Analysis(model, point)
        yield
        flows = analysis.flows.present
        loading, flow_mw, voltage_pu = as_rows(model.at(point), flows)
        now = self._analysis
        voltage_pu = voltage_pu[: now.least_pu.size]
        is_outside = (voltage_pu < now.least_pu) | (voltage_pu > now.most_pu)
        overloaded = np.flatnonzero(loading > now.most_loading).tolist()
        share = model.interfaces.share_of_limits(model.interfaces.sums.of(flows.from_mw))
        is_held = (share <= now.most_of_interfaces).all() and flows.point.schemes_acted == point.schemes_acted
        cases = analysis.cases
        if watched is not None:
            names = {*watched, *list(self.present.findings)[:_MOST_LISTED_AGAIN]}
            changed = self._most_changed(flow_mw)
            cases = [case for case in cases if case.name in names or not changed.isdisjoint(case.members)]
        findings = {each.case.name: each for each in (yield from analysis.findings(cases))}
        return Outlook(
            findings,
            self._not_curable(findings),
            flows.has_solution is not False and not is_outside.any() and not overloaded and bool(is_held),
            tuple((branch, float(flow_mw[branch]), float(loading[branch])) for branch in overloaded),
            watched is None,
        )

    def is_past_curing(self, name: str) -> bool:
        """Say whether a contingency was found to have no plan in time, though its state would be no alarm."""
        before = self.present.findings.get(name)
        return self._curable.get(name) is False and before is not None and before.result.level != "alarm"

    def _not_curable(self, findings: Mapping[str, ContingencyFinding]) -> dict[str, ContingencyFinding]:
        return {name: each for name, each in findings.items() if self._counts(each.result)}

    def _counts(self, result: ContingencyResult) -> bool:
        before = self.present.findings.get(result.name)
        if before and self._curable.get(result.name):
            return result.needs_prevention and result.severity > before.result.severity + _SAME_SEVERITY
        return result.needs_prevention or (
            self.is_past_curing(result.name) and result.allowed_min is not None
        )

    def _most_changed(self, flow_mw: Floats) -> set[int]:
        present_mw = self._analysis.flows.present.flow_mw
        # Any other outage matters little more than it does now.
        weight = np.abs(flow_mw - present_mw) * np.maximum(np.abs(flow_mw), 1.0) ** 0.5
        return set(np.argsort(-weight, kind="stable")[:_MOST_CHANGED].tolist())
