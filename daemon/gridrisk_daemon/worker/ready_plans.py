"""Working out, in idle time, what to do after each next outage of one topology.

First each listed contingency gets its risk and a curative plan, the worst first. Then `strategies.ahead` of
the tree's next outages get a whole advice. Both go into the strategy store, where the adviser finds them if
that outage happens. One is worked on at a time, for the sake of the worker's memory.
"""

import math
import time
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridrisk_daemon.worker.adviser import LiveState
from gridrisk_daemon.worker.replies import checked_for_json
from gridrisk_daemon.worker.strategies import (
    StrategyCache,
    disconnected_equipment,
    strategy_of,
    switching_of,
    with_plans_first,
)
from gridrisk_daemon.worker.turns import TURN_S
from gridrisk_engine.arrays import Floats
from gridrisk_engine.explain.breakdown import next_outages
from gridrisk_engine.level import LOADING_HYSTERESIS, VOLTAGE_HYSTERESIS_PU
from gridrisk_engine.n_minus_1.analysis import MOST_OF_A_KIND, ContingencyFinding
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.plans.advice_report import failure_text
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.security import SecurityTask
from gridrisk_engine.tasks import AdviceTask, all_outages
from gridrisk_engine.work import Stopwatch, Work

# While measurements change, a plan that still holds is worked out again once it is this old.
_RENEW_AFTER_S = 300.0
_SAME_LOSS_SHARE, _SAME_LOSS_MW = 0.05, 1.0
_SAME_RATE_SHARE = 0.1
_FAILING: tuple[Kind, ...] = "branch", "gen", "dc"


class _Known(NamedTuple):
    """A contingency with its risk and plan, and the state that those were worked out in."""

    result: ContingencyResult
    serial: int
    weather: Floats
    at_s: float


class ReadyPlans:
    """The risks and plans of one topology's contingencies, which carry over from list to list."""

    def __init__(
        self, strategies: StrategyCache, state: LiveState, ahead: int, were_not_curable: Collection[str]
    ) -> None:
        """Those that `were_not_curable` in the last topology come first, since they hold the level up."""
        self._strategies = strategies
        self._settings = state.search.model.settings.security
        self.equipment_out = disconnected_equipment(state.search.model, state.outages)
        self._ahead = ahead
        self._next_events: list[int] | None = None if ahead else []
        self._suspects = set(were_not_curable)
        self._known: dict[str, _Known] = {}
        self._listed: SecurityTask | None = None
        self._serial = state.serial
        self._weather: Floats = np.empty(0)
        """By branch, unit and link, the factor on its failure rate in the latest list's state."""
        self._waiting: list[ContingencyFinding] = []
        self._work: Work | None = None
        self.results: dict[str, ContingencyResult] = {}
        """The contingencies of the latest list, by name, with all that is known of them."""
        self.warnings: dict[str, str] = {}
        """Why a contingency has no plan, by its name, where that work has failed."""
        self.unknown: set[str] = set()
        """The names of those that have yet to have their turn."""
        self.revision = 0
        """It rises whenever a listed contingency has had its turn."""
        self.prepared = 0

    @property
    def not_curable(self) -> set[str]:
        """The contingencies that are not curable, or that were and have no new verdict yet."""
        found = {name for name, each in self.results.items() if each.needs_prevention}
        return found | (self._suspects & self.unknown if self._listed else self._suspects)

    @property
    def verdicts(self) -> dict[str, bool]:
        """Whether each contingency that allows some time is curable, as far as that is known.

        One that was not stays so while it is worked out again, so that its preventive plan stays too.
        """
        earlier = (self._known[name].result for name in self.unknown & self._known.keys())
        verdicts = {each.name: False for each in earlier if each.allowed_min and each.curable is False}
        timed = (each for each in self.results.values() if each.allowed_min)
        return verdicts | {each.name: each.curable for each in timed if each.curable is not None}

    @property
    def decides_the_level(self) -> bool:
        """Whether no contingency is known not to be curable, and one may yet turn out so."""
        results = self.results.values()
        is_open = any(each.allowed_min and each.name in self.unknown for each in results)
        return is_open and not any(each.needs_prevention for each in results)

    @property
    def is_at_rest(self) -> bool:
        """Whether no listed contingency waits for its turn."""
        return not self._waiting

    def follow(self, listed: SecurityTask, serial: int) -> None:
        """Take a new list, and keep what is known of each contingency if it still holds."""
        self._suspects = self.not_curable
        self._listed, self._serial = listed, serial
        grid = listed.model.grid
        weather = np.concatenate([grid.parameter(kind, "rate_multiplier", 1.0) for kind in _FAILING])
        if not np.array_equal(weather, self._weather):
            self._weather = weather
        findings = listed.findings
        self.results = {name: each.result for name, each in findings.items()}
        self.unknown = set(findings) if self._settings.budget_s else set()
        for name in findings.keys() & self._known.keys():
            self._carry_over(name)
        # A contingency that allows no time is known not to be curable, so the level does not wait for it.
        self._waiting = sorted(
            (each for name, each in findings.items() if name in self.unknown),
            key=lambda each: not (each.case.name in self._suspects and each.result.allowed_min),
        )
        old_s = time.monotonic() - _RENEW_AFTER_S
        self._waiting += [
            findings[name]
            for name, known in sorted(self._known.items(), key=lambda item: item[1].at_s)
            if name in findings and name not in self.unknown and known.serial != serial and known.at_s < old_s
        ]

    def has_work(self, *, is_assessed: bool) -> bool:
        """Say whether there is work to do. The tree's next outages are known once it `is_assessed`."""
        return bool(self._work or self._waiting or (is_assessed and self._next_events != []))

    def advance(self, state: LiveState) -> None:
        """Work for one turn. `state` is the newest."""
        if self._work is None:
            self._work = self._complete(self._waiting[0]) if self._waiting else self._advise_ahead(state)
        if Stopwatch().run(self._work, TURN_S):
            self._work = None

    def _complete(self, finding: ContingencyFinding) -> Work:
        listed, serial, weather = self._listed, self._serial, self._weather
        assert listed
        name = finding.case.name
        outages = sorted({*self.equipment_out, *finding.result.elements})
        stored = self._strategies.find(outages)
        try:
            even_s = self._settings.budget_s / len(listed.findings)
            result = yield from listed.completed(finding, even_s, stored.plans)
            raises_level_alone = result.curable is False and not self.not_curable - {name}
            is_unchecked = result.plan is not None and result.plan.ac.status == "pending"
            if result.allowed_min and (raises_level_alone or is_unchecked):
                # Neither verdict may rest on a search that was cut short.
                result = yield from listed.completed(finding, math.inf, stored.plans)
            checked_for_json(result)
        except Exception as error:
            result = finding.result
            listed.failures[name] = f"{name} has no plan, because its work failed: {error!r}"
        self.warnings.pop(name, None)
        if failure := listed.failures.get(name):
            self.warnings[name] = failure
            self._strategies.report_failure(failure)
        else:
            self.prepared += 1
        if result.plan:
            # A plan without switching is stored too, so that the adviser checks it in AC before all else.
            self._strategies.save(outages, with_plans_first([switching_of(result.plan)], stored))
        self._known[name] = _Known(result, serial, weather, time.monotonic())
        self.revision += 1
        if name in self.results:
            self._carry_over(name)
        # If the state has moved on too far meanwhile, it waits for the others, so that none is starved.
        again = [each for each in self._waiting if each.case.name == name and name in self.unknown]
        self._waiting = [*(each for each in self._waiting if each.case.name != name), *again]

    def _carry_over(self, name: str) -> None:
        assert self._listed
        known = self._known[name]
        now = self._listed.findings[name].result
        if not (_is_same_weather(known.weather, self._weather) and _is_alike(known.result, now)):
            return
        self.unknown.discard(name)
        then = known.result
        if then.risk_mw is not None:
            self.results[name] = replace(
                now,
                immediate_mw=then.immediate_mw,
                risk_mw=then.risk_mw,
                risk_mw_ci95=then.risk_mw_ci95,
                plan=then.plan,
                curable=now.is_cured_by(then.plan),
            )

    def _advise_ahead(self, state: LiveState) -> Work:
        if self._next_events is None:
            self._next_events = next_outages(state.search.evaluation, self._ahead)
        if not self._next_events:
            return
        model = state.search.model
        with_next = *state.outages, *model.elements_of_event(self._next_events.pop(0))
        outages = all_outages(model, with_next)
        stored = self._strategies.find(outages)
        task = AdviceTask(state.search.simulator.sibling(), with_next, *stored, with_rate_range=False)
        # The state's tree is large, and may be replaced before this work ends.
        del state
        while not task.done:
            yield
            task.extend(TURN_S)
        for stage, error in task.failures.items():
            cause = failure_text(stage, error)
            self._strategies.report_failure(f"nothing is stored for {', '.join(outages)}: {cause}")
        if not task.failures:
            self._strategies.save(outages, strategy_of(task.result()))
            self.prepared += 1


def _is_same_weather(then: Floats, now: Floats) -> bool:
    return then is now or (then.shape == now.shape and np.allclose(now, then, rtol=_SAME_RATE_SHARE))


def _is_alike(then: ContingencyResult, now: ContingencyResult) -> bool:
    """Say whether a contingency does the same in two states, to within the margins of the level."""
    if (then.has_solution, then.allowed_min is None) != (now.has_solution, now.allowed_min is None):
        return False
    loadings = ([(each.element, each.loading - 1) for each in one.overloads] for one in (then, now))
    voltages = (
        [(each.element, each.voltage_pu - each.limit_pu) for each in one.voltages] for one in (then, now)
    )
    return (
        abs(now.loss_mw - then.loss_mw) <= max(_SAME_LOSS_SHARE * then.loss_mw, _SAME_LOSS_MW)
        and _largest_change(loadings) <= LOADING_HYSTERESIS
        and _largest_change(voltages) <= VOLTAGE_HYSTERESIS_PU
    )


def _largest_change(excesses: Iterable[Sequence[tuple[str, float]]]) -> float:
    """Return the largest change between two lists of how far each element is past its limit.

    A long list is cut off, so an element that it lacks may be as far past as its last one.
    """
    then, now = map(dict, excesses)
    changes = [abs(now[name] - then[name]) for name in then.keys() & now.keys()]
    for one, other in (then, now), (now, then):
        unlisted = min(map(abs, other.values())) if len(other) >= MOST_OF_A_KIND else 0.0
        changes += [abs(one[name]) - unlisted for name in one.keys() - other.keys()]
    return max(changes, default=0.0)
