"""Iterative risk management (Yao et al. 2018, Fig. 5): linearise, solve, assess, and keep what is better."""

from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.gradient import gradient
from gridrisk_engine.advice.rm import RiskManagement, Tangent, tangent
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.tree.best_first import TreeSearch
from gridrisk_engine.tree.estimate import Estimate
from gridrisk_engine.tree.exhaustive import ExhaustiveSearch
from gridrisk_engine.tree.search import Search
from gridrisk_engine.tree.survey import MONEY
from gridrisk_engine.work import Stopwatch, Work

_MOST_ROUNDS = 60
_TANGENTS_KEPT = 12
_RISK_CUT_PER_ROUND = 0.7
_LEAST_GAIN = 1e-3
_LEAST_RADIUS_MW = 0.01
_NEGLIGIBLE = 1e-4
# Shares of the budget.
_PER_TRIAL, _PER_CONFIRMATION = 0.01, 0.1


class Trial(NamedTuple):
    """A target and its assessment. Without a target it is the baseline."""

    target_mw: Floats | None
    control_cost: float
    immediate: Floats
    risk: Estimate
    converged: bool

    @property
    def total(self) -> float:
        return float(self.immediate[MONEY] + self.risk.value[MONEY])

    def surely_beats(self, other: "Trial") -> bool:
        noise = np.hypot(self.risk.high - self.risk.value, other.risk.value - other.risk.low)[MONEY]
        return bool(other.total - self.total > noise + 1e-9 * other.total)


class Irm:
    """Iterate `work`, under `stopwatch`. Then `confirmed` is the suggestion, if any beats the baseline."""

    def __init__(
        self, simulator: Simulator, events: Sequence[int], stopwatch: Stopwatch, *, exhaustive: bool = False
    ) -> None:
        self._simulator, self._model, self._events = simulator, simulator.model, events
        self._stopwatch, self._exhaustive = stopwatch, exhaustive
        self._budget_s = self._model.settings.advice.budget_s
        self.present, self.usual_mw = simulator.before_control(events)
        loads = slice(self._model.first_load, None)
        self._already_lost = float(
            self._model.price[loads] @ (self.present.power_mw - self._model.given_mw)[loads]
        )
        self.baseline_search = self._search(None, stream=1)
        self.rounds: list[tuple[Trial, bool]] = []
        """Every target tried, and whether it was the best so far."""
        self.confirmed: Trial | None = None
        self.settled = False
        """Whether the loop ran out of improvements, and not out of time."""
        self.work = self._run()

    @property
    def baseline(self) -> Trial:
        return self._trial(self.baseline_search)

    def _run(self) -> Work:
        yield from self._assess(self.baseline_search, _PER_CONFIRMATION)
        best = yield from self._descend()
        if not best.total < self.baseline.total or best.target_mw is self.usual_mw:
            return
        # The best of many noisy trials looks better than it is, so other random numbers have the last word.
        fresh = (
            best
            if self._exhaustive
            else (yield from self._assess(self._search(best.target_mw, 2), _PER_CONFIRMATION))
        )
        if fresh.surely_beats(self.baseline):
            self.confirmed = fresh

    def _descend(self) -> Generator[None, None, Trial]:
        """Start from what the operator would do anyway, and step while the total cost falls."""
        management = RiskManagement(self._model, self.present)
        best, anchor = yield from self._try(self.usual_mw)
        self.rounds.append((best, True))
        others: list[Tangent] = []
        radius_mw = float(self._model.ramp_mw.max(initial=0.0))
        while len(self.rounds) < _MOST_ROUNDS and self._has_time():
            goal = anchor.risk - _RISK_CUT_PER_ROUND * abs(anchor.risk - self._already_lost)
            proposal = management.propose(anchor, others[-_TANGENTS_KEPT:], goal, radius_mw)
            if proposal is None or best.total - proposal.expected_total <= _LEAST_GAIN * (
                best.total - self._already_lost
            ):
                self.settled = True
                break
            trial, touch = yield from self._try(proposal.target_mw)
            step_mw = float(np.abs(proposal.target_mw - anchor.target_mw).max())
            delivered = (best.total - trial.total) / (best.total - proposal.expected_total)
            self.rounds.append((trial, delivered > 0))
            others.append(anchor if delivered > 0 else touch)
            if delivered > 0:
                best, anchor = trial, touch
            radius_mw = (
                max(radius_mw, 2 * step_mw)
                if delivered > 0.5
                else radius_mw
                if delivered > 0
                else step_mw / 2
            )
            if radius_mw < _LEAST_RADIUS_MW:
                self.settled = True
                break
        return best

    def _has_time(self) -> bool:
        reserved = 0 if self._exhaustive else _PER_CONFIRMATION + 2 * _PER_TRIAL
        return self._stopwatch.elapsed_s < self._budget_s * (1 - reserved)

    def _try(self, target_mw: Floats) -> Generator[None, None, tuple[Trial, Tangent]]:
        search = self._search(target_mw, stream=0)
        trial = yield from self._assess(search, _PER_TRIAL)
        slope = yield from gradient(search, MONEY, _NEGLIGIBLE)
        return trial, tangent(self._model, self.present.power_mw, target_mw, trial.total, slope)

    def _search(self, target_mw: Floats | None, stream: int) -> Search:
        seed = self._model.settings.search.seed, 1 + stream
        return (ExhaustiveSearch if self._exhaustive else TreeSearch)(
            self._simulator, self._events, seed, target_mw
        )

    def _assess(self, search: Search, share: float) -> Generator[None, None, Trial]:
        deadline_s = self._stopwatch.elapsed_s + share * self._budget_s
        for _ in search.work:
            yield
            if not self._exhaustive and self._is_enough(search, deadline_s):
                break
        return self._trial(search)

    def _is_enough(self, search: Search, deadline_s: float) -> bool:
        # Before its first round ends a search has no estimate to compare.
        overdue = self._stopwatch.elapsed_s > (deadline_s if search.rounds else self._budget_s)
        return search.was_converged or overdue

    def _trial(self, search: Search) -> Trial:
        target_mw, risk = search.suggestion_mw, search.estimate()
        cost = self._model.control_cost(
            self.present.power_mw, self.usual_mw if target_mw is None else target_mw
        )
        immediate = np.array([search.immediate.loss_mw, search.immediate.cost])
        return Trial(target_mw, cost, immediate, risk, search.is_converged(risk))
