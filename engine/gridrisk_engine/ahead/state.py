"""One state of the grid at one step: its violations, its N-1 list and its risk."""

import math
from collections.abc import Collection, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import TypeVar, cast

from gridrisk_engine import level
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.explain.present import thresholds_of
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.n_minus_1.analysis import WORSE_LOADING, WORSE_VOLTAGE_PU, ContingencyFinding
from gridrisk_engine.network.elements import AcceptedViolation, Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.results.common import Interval, Level
from gridrisk_engine.results.security import Security
from gridrisk_engine.search.graph.evaluation import MW
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.security import SecurityTask
from gridrisk_engine.settings import Settings
from gridrisk_engine.work import Budget, Steps, Stopwatch, Work

SLICE_S = 0.02
# By default a search has so many intervals, over the number of buses, that a step takes a second or two.
_BUSES_SIMULATED = 400_000
_LEAST_TRANSITIONS, _MOST_TRANSITIONS = 200, 1000
_MOST_OVERRUN = 5

_Result = TypeVar("_Result")


class AssessedState:
    """A grid with some outages. It is read once `assess` has run."""

    def __init__(self, grid: Grid, outages: Sequence[Element], settings: Settings) -> None:
        """`grid` has all its nodes and switches."""
        self.grid, self.outages = process_topology(grid, outages)
        self.model = SystemModel(self.grid, settings, outages=self.outages)
        self._simulator = CascadeSimulator(self.model)
        self._n_minus_1 = SecurityTask(self._simulator, self.outages, budget_s=0.0)
        self._stopwatch = Stopwatch()
        self._for_plans = Budget(self._stopwatch, settings.ahead.budget_s)
        self._completed: set[str] = set()

    def assess(self) -> Work:
        """Solve the contingencies, and search for the risk."""
        while not self._n_minus_1.done:
            self._n_minus_1.extend(SLICE_S)
            yield
        self.security: Security = self._n_minus_1.result()
        # A number of intervals, and not a time, gives every machine the same risk.
        usual = min(max(_BUSES_SIMULATED // len(self.grid.buses.ids), _LEAST_TRANSITIONS), _MOST_TRANSITIONS)
        settings = self.model.settings
        search = TreeSearch(self._simulator, self.model.events_of(self.outages), [settings.search.seed])
        with closing(search.work):
            for _ in search.work:
                yield
                if search.is_finished() or _has_enough(search, settings.ahead.max_transitions or usual):
                    break
            estimate = search.estimate()
        self.immediate_mw: float = search.immediate.loss_mw
        self.risk_mw = Interval(
            estimate=float(estimate.value[MW]), ci95=(float(estimate.low[MW]), float(estimate.high[MW]))
        )

    @property
    def shortage_mw(self) -> float:
        """The demand that has a supply, but for which the units in service are too small."""
        model = self.model
        loads = slice(model.first_load, None)
        shortage_mw = float((model.given_mw - model.measured_mw)[loads][model.given_mw[loads] < 0].sum())
        return shortage_mw if shortage_mw > 1e3 * EPS else 0.0

    @property
    def lost_mw(self) -> float:
        """The load at stake, but for the risk."""
        return level.lost_mw(self.security, self.immediate_mw + self.shortage_mw)

    def level_of_stake(self, risk_mw: float) -> Level:
        """Return the level that the load at stake calls for with this risk."""
        return level.level_of_stake(self.lost_mw + risk_mw, thresholds_of(self.model))

    def find_curative_plans(self, names: Iterable[str], *, until_one_fails: bool = False) -> Steps[set[str]]:
        """Tell whether these contingencies are curable, and return those that the budget leaves open."""
        findings = self._n_minus_1.findings
        results = [findings[name].result for name in names if name not in self._completed]
        left = [each.name for each in results if each.allowed_min and each.curable is None]
        while left and not self._for_plans.has_used():
            finding = findings[left.pop(0)]
            even_s = self._for_plans.part(1 / (len(left) + 1)).seconds
            result = yield from _timed(self._n_minus_1.completed(finding, even_s), self._stopwatch)
            findings[result.name] = ContingencyFinding(finding.case, result)
            self._completed.add(result.name)
            if until_one_fails and result.needs_prevention:
                left.clear()
        self.security = self._n_minus_1.result()
        return set(left)

    def with_violations_accepted(self, but: Collection[str | None] = ()) -> Grid:
        """Return the grid with its present violations accepted, up to where they would count as worse."""
        security = self.security
        up_to = {
            each.element: each.loading + WORSE_LOADING for each in security.overloads if not each.accepted
        }
        for bus in (each for each in security.voltages if not each.accepted):
            up_to[bus.element] = bus.voltage_pu + math.copysign(
                WORSE_VOLTAGE_PU, bus.voltage_pu - bus.limit_pu
            )
        names = Names(self.grid)
        accepted = (
            AcceptedViolation(names.with_flow(name, None), up_to[name]) for name in up_to if name not in but
        )
        return replace(self.grid, accepted_violations=(*self.grid.accepted_violations, *accepted))

    def with_level(self) -> Steps[Security]:
        """Return the N-1 analysis, with a level that counts the risk and any shortage too."""
        if self._leveled().level == "normal":
            names = [each.name for each in self.security.contingencies]
            if (yield from self.find_curative_plans(names, until_one_fails=True)):
                warning = "ahead.budget_s left no time to tell whether every contingency is curable"
                self.security = replace(self.security, warnings=(*self.security.warnings, warning))
        return self._leveled()

    def _leveled(self) -> Security:
        model, risk_mw = self.model, self.risk_mw.estimate
        security = self.security
        if not model.settings.security.enabled:
            security = replace(security, not_curable=None)
        stake = self.level_of_stake(risk_mw), self.lost_mw, risk_mw, thresholds_of(model), None
        reasons = [*level.violations(security), *level.stake_reasons(*stake)]
        if self.shortage_mw:
            text = f"The units in service lack {level.megawatts(self.shortage_mw)} of the load."
            reasons.append(level.Reason("warning", "unsupplied", text))
        found, sentences = level.level_and_sentences(reasons)
        return replace(security, level=found, level_reasons=sentences)


def _has_enough(search: TreeSearch, transitions: int) -> bool:
    """Until a search has an interval, its estimate is only that of its small graph. So it then goes on."""
    if search.transitions < transitions:
        return False
    estimate = search.estimate()
    return bool(estimate.high[MW] < estimate.upper[MW]) or search.transitions >= _MOST_OVERRUN * transitions


def _timed(steps: Steps[_Result], stopwatch: Stopwatch) -> Steps[_Result]:
    """Do the steps on a stopwatch, which stands still while they are paused."""
    while True:
        try:
            with stopwatch:
                next(steps)
        except StopIteration as end:
            return cast(_Result, end.value)
        yield
