"""The N-1 analysis as a task: first the list, and then each contingency's risk and curative plan."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gridrisk_engine import level
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.explain.overloads import flow_source
from gridrisk_engine.explain.present import present_state, with_level
from gridrisk_engine.model.base_case import cautions
from gridrisk_engine.model.changed_case import changed_case
from gridrisk_engine.model.rate_source import rate_source
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.n_minus_1.analysis import ContingencyFinding, N1Analysis
from gridrisk_engine.network.elements import AcceptedViolation, Element, Grid
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.results.present import PresentState
from gridrisk_engine.results.security import ContingencyResult, Security, with_advice, worst_first
from gridrisk_engine.tasks import AdviceTask, AssessmentTask, StagedTask
from gridrisk_engine.work import Budget, Steps, Work, finish

_State = TypeVar("_State", bound=PresentState)

_NO_SOLUTION = "no contingency was checked, because the present state has no AC solution"
_SLICE_S = 0.005
# The time of one contingency. With less, a missing plan would say more of the time than of the grid.
_LEAST_S, _LEAST_S_PER_BUS = 0.15, 4e-4
_MOST_TIMES_THE_LEAST = 4
_SHARE_FOR_A_LOSS = 0.25
"""A contingency that only loses load needs no plan, so it gets this share of that time."""


class SecurityTask(StagedTask):
    """The contingencies after some initial outages. It runs in slices, and is read once `is_listed`."""

    def __init__(
        self, simulator: CascadeSimulator, outages: Sequence[Element], *, budget_s: float | None = None
    ) -> None:
        """`budget_s` is the time for risks and plans, in place of `security.budget_s`."""
        super().__init__(simulator, outages)
        model = self.model
        self._simulator = simulator
        self._outages = tuple(outages)
        self._budget_s = model.settings.security.budget_s if budget_s is None else budget_s
        self._least_s = _LEAST_S + _LEAST_S_PER_BUS * len(model.grid.buses.ids)
        self.findings: dict[str, ContingencyFinding] = {}
        """The listed contingencies, by name."""
        self.is_listed = False
        self._completed_count = 0
        self._listed_after_s = 0.0
        self.failures: dict[str, str] = {}
        """Why a contingency has no plan, by its name, where a stage of its advice has failed."""
        self._work = self._run()

    @property
    def revision(self) -> Hashable:
        """It changes with the list, and with each contingency that gets its risk and plan."""
        return self.is_listed, self._completed_count

    def result(self) -> Security:
        """Return the list as it stands. Its level leaves out the risk of the present state."""
        model = self.model
        contingencies = worst_first(each.result for each in self.findings.values())
        present = replace(self._present, not_curable=level.not_curable(contingencies))
        remarks = () if present.has_solution is not False else (_NO_SOLUTION,)
        return Security(
            **vars(with_level(present, model, 0.0, 0.0, None)),
            profile=model.settings.profile,
            flow_source=flow_source(model),
            rate_source=rate_source(model.grid, model.settings),
            initial_outages=self._names,
            checked=len(self._analysis.cases),
            contingencies=contingencies,
            elapsed_s=self._listed_after_s,
            warnings=(*remarks, *self.failures.values(), *cautions(model)),
        )

    def _run(self) -> Work:
        model = self.model
        self._present = present_state(self._simulator, self._events)
        self._analysis = N1Analysis(model, model.present_flows(self._events).point)
        self._tolerant_grid = _with_standing_violations_accepted(model, self._analysis)
        findings = yield from self._analysis.findings()
        self.findings = {each.case.name: each for each in findings}
        self._listed_after_s = self.stopwatch.elapsed_s
        self.is_listed = True
        yield
        budget = Budget(self.stopwatch, self._budget_s)
        shares = [_share(each.result) for each in findings]
        for position, finding in enumerate(findings):
            if not budget.has_room_for(shares[position] * self._least_s):
                return
            result = yield from self.completed(finding, budget.part(1 / sum(shares[position:])).seconds)
            self.findings[result.name] = ContingencyFinding(finding.case, result)
            self._completed_count += 1
            yield

    def completed(
        self, finding: ContingencyFinding, even_s: float, start_plans: Sequence[PlanRequest] = ()
    ) -> Steps[ContingencyResult]:
        """Return a contingency with its risk, and with its plan if it has violations.

        It takes `even_s` seconds, as far as the size of the grid allows.
        """
        case, result = finding
        seconds = _share(result) * min(max(even_s, self._least_s), _MOST_TIMES_THE_LEAST * self._least_s)
        model = self.model
        outages = (*self._outages, *case.elements(model))
        # The model of a contingency begins after its changes, and knows nothing of the load that they remove.
        grid, network, removed_mw = changed_case(
            self._tolerant_grid, case.changes, model.settings, model.network
        )
        simulator = CascadeSimulator(SystemModel(grid, model.settings, network, outages))
        yield
        if result.allowed_min is None:
            assessing = AssessmentTask(simulator, outages, budget_s=seconds)
            while not (assessing.done or assessing.search.is_finished()):
                assessing.extend(_SLICE_S)
                yield
            assessing.search.work.close()
            risk_mw = assessing.result().risk.loss_mw
            immediate_mw = removed_mw + assessing.search.immediate.loss_mw
            return replace(
                result, immediate_mw=immediate_mw, risk_mw=risk_mw.estimate, risk_mw_ci95=risk_mw.ci95
            )
        advising = AdviceTask(simulator, outages, None, start_plans, budget_s=seconds, for_contingency=True)
        while not advising.done:
            advising.extend(_SLICE_S)
            yield
        if advising.failures:
            causes = "; ".join(f"{stage} failed: {error!r}" for stage, error in advising.failures.items())
            self.failures[case.name] = f"{case.name} has no plan, because {causes}"
            return result
        result = with_advice(result, advising.result())
        return replace(result, immediate_mw=removed_mw + (result.immediate_mw or 0.0))


def with_n_minus_1(result: _State, model: SystemModel, outages: Iterable[Element]) -> _State:
    """Return a result whose level counts the contingencies. They can raise only one that is normal."""
    if result.level != "normal" or not model.settings.security.enabled:
        return result
    analysis = N1Analysis(model, model.present_flows(model.events_of(outages)).point)
    result = replace(
        result, not_curable=level.not_curable(each.result for each in finish(analysis.findings()))
    )
    found, sentences = level.level_and_sentences(level.violations(result))
    return replace(result, level=found, level_reasons=sentences)


def _share(contingency: ContingencyResult) -> float:
    return _SHARE_FOR_A_LOSS if contingency.allowed_min is None else 1.0


def _with_standing_violations_accepted(model: SystemModel, analysis: N1Analysis) -> Grid:
    """A contingency's plan answers for the violations that it brings, and not for standing ones."""
    grid, interfaces, flows = model.grid, model.interfaces, analysis.flows.present
    up_to = {}
    for row in np.flatnonzero(flows.loading > 1 + EPS).tolist():
        up_to[Element("branch", row)] = analysis.most_loading[row]
    for row in np.flatnonzero(interfaces.loading(interfaces.sums.of(flows.from_mw)) > 1 + EPS).tolist():
        up_to[Element("interface", row)] = analysis.most_of_interfaces[row]
    if grid.ac:
        low_pu, high_pu = grid.allowed_band_pu()
        is_low = flows.voltage_pu < low_pu
        bound_pu = np.where(is_low, analysis.least_pu, analysis.most_pu)
        is_outside = (is_low | (flows.voltage_pu > high_pu)) & np.isfinite(bound_pu)
        up_to |= {Element("bus", bus): bound_pu[bus] for bus in np.flatnonzero(is_outside).tolist()}
    accepted = (AcceptedViolation(element, float(value)) for element, value in up_to.items())
    return replace(grid, accepted_violations=(*grid.accepted_violations, *accepted))
