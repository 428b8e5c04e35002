"""Iterative risk management, IRM (Yao et al. 2018, Fig. 5): linearise, solve, assess, and keep the better."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from gridrisk_engine.advice.assessor import Assessor, race
from gridrisk_engine.advice.practical import WITHIN_RATINGS, PracticalTargets
from gridrisk_engine.advice.rm import propose
from gridrisk_engine.advice.trials import Trial, is_worthwhile, over_ceiling_mw, rank
from gridrisk_engine.arrays import Floats
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Budget, Steps, Work

_TIGHTER_LOADINGS = 0.9, 0.8, 0.7, 0.6
# Past the least total cost, risk is priced higher and higher, which draws out the cost-risk front.
_AVERSIONS = 10.0, 40.0
_AVERSIONS_FOR_A_CEILING = 400.0, 4e3, 1e5
_MOST_STEPS = 40
_MOST_STEPS_FOR_THE_FRONT = 10
_TANGENTS_KEPT = 12
_RISK_CUT_PER_STEP = 0.7
_LEAST_GAIN_SHARE = 1e-3
_LEAST_RADIUS_MW = 0.1


class Irm:
    """IRM's stages, and what they have found. `confirmed` is the best target that beats the baseline.

    One `step` of a stage's budget is the comparison of two targets.
    """

    def __init__(
        self,
        assessor: Assessor,
        start: Mapping[str, float] | None = None,
        *,
        check_against: Search | None = None,
        practical: PracticalTargets | None = None,
    ) -> None:
        """`start` holds set-points to try first. Given a baseline to `check_against`, it tries no others."""
        self.assessor = assessor
        self._settings = assessor.model.settings.advice
        self.practical = practical or PracticalTargets(assessor.model, assessor.present)
        self.baseline = check_against or assessor.search(None, stream=1)
        self.rounds: list[tuple[Trial, bool]] = []
        """Every target tried, and whether the loop went on from it."""
        self.confirmed: Search | None = None
        self.from_start = False
        """Whether what is confirmed is the start."""
        self.settled = False
        """Whether the least total cost was reached: the loop ran out of improvements, and not out of time."""
        self.is_check = check_against is not None
        self._slopes: dict[int, Floats] = {}
        """The risk gradients, by the identity of a target, which `rounds` keeps alive."""
        self._precisely_assessed: list[Floats] = []
        self._start = start
        self._start_mw: Floats | None = None
        self._best: Search | None = None
        """The search of the target that the next step starts from."""

    def assess_baseline(self, budget: Budget, rounds: float = math.inf) -> Work:
        """Extend the baseline's search until it has converged, or has had so many rounds."""
        return race([self.baseline], budget, lambda: self.baseline.rounds >= rounds)

    def try_start(self, budget: Budget) -> Work:
        """Fit the earlier set-points to this state, and confirm them, in one step, if they still help."""
        if self._start:
            self._start_mw = yield from self.practical.nearest(self.practical.set_points.towards(self._start))
        if self._start_mw is not None:
            yield from self._confirm(self._start_mw, budget.step(), precisely=False)
            self.from_start = self.confirmed is not None
        self.settled = self.is_check

    def find_start(self, budget: Budget) -> Work:
        """Try the usual relief, and that with more and more margin, since a gradient cannot see a jump."""
        assessor = self.assessor
        if self._start_mw is not None:
            yield from self._try(self._start_mw, 1.0, budget)
        usual = min(assessor.model.settings.redispatch.target_loading, WITHIN_RATINGS)
        tighter = [self.practical.solve(loading) for loading in _TIGHTER_LOADINGS if loading < usual]
        for solving in self._usual_relief(usual), *tighter:
            if self._best and not budget.has_room_for(budget.step().seconds):
                break
            target_mw = yield from solving
            if target_mw is None or self._was_tried(target_mw):
                continue
            cost = assessor.model.control_cost(assessor.present.power_mw, target_mw)
            if self._best and cost > assessor.trial(self._best).total:
                break
            yield from self._try(target_mw, 1.0, budget)
        self.settled = self._best is None

    def descend(self, budget: Budget) -> Work:
        """Step from the best target so far towards the least total cost."""
        if self._best:
            self.settled = yield from self._descend(self._best, 1.0, _MOST_STEPS, budget)

    def draw_front(self, budget: Budget) -> Work:
        """Step on with risk priced higher and higher."""
        for aversion in self._aversions():
            if self._best:
                yield from self._descend(self._best, aversion, _MOST_STEPS_FOR_THE_FRONT, budget)

    def confirm(self, budget: Budget, *, precisely: bool = True) -> Work:
        """Assess the preferred target afresh: precisely, or only until it beats the baseline."""
        if self.rounds:
            preferred = min((trial for trial, _ in self.rounds), key=lambda each: rank(each, self._settings))
            yield from self._confirm(preferred.target_mw, budget, precisely=precisely)

    def improved(self, target_mw: Floats, most_steps: int, budget: Budget) -> Steps[Floats]:
        """Return the target of least total cost that steps from this one find within the budget."""
        first, _ = yield from self._try(target_mw, 1.0, budget)
        yield from self._descend(first, 1.0, most_steps, budget)
        best = self._best or first
        best.work.close()
        return self.assessor.trial(best).target_mw

    def _aversions(self) -> Iterator[float]:
        yield from _AVERSIONS
        for aversion in _AVERSIONS_FOR_A_CEILING:
            if all(over_ceiling_mw(trial, self._settings) for trial, _ in self.rounds):
                yield aversion

    def _usual_relief(self, loading: float) -> Steps[Floats | None]:
        """Return the least relief to this loading or, failing that or with no overload, to the ratings."""
        is_overloaded = self.assessor.usual_mw is not self.assessor.present.power_mw
        if is_overloaded and (relief_mw := (yield from self.practical.solve(loading))) is not None:
            return relief_mw
        return (yield from self.practical.solve())

    def _was_tried(self, target_mw: Floats) -> bool:
        return any(np.array_equal(target_mw, trial.target_mw) for trial, _ in self.rounds)

    def _descend(self, best: Search, aversion: float, most_steps: int, budget: Budget) -> Steps[bool]:
        """Step within a trust region while control cost + aversion · risk falls.

        Returns whether the steps ended before the budget did.
        """
        assessor = self.assessor
        radius_mw = float(assessor.model.ramp_mw.max(initial=0.0)) / 2
        for _ in range(most_steps):
            if not budget.has_room_for(budget.step().seconds):
                return False
            yield from self._differentiate(best)
            now = assessor.trial(best)
            tangent = assessor.tangent(now, self._slopes[id(now.target_mw)], aversion)
            others = [
                assessor.tangent(trial, self._slopes[id(trial.target_mw)], aversion)
                for trial, _ in self.rounds[-_TANGENTS_KEPT:]
                if id(trial.target_mw) in self._slopes and trial.target_mw is not now.target_mw
            ]
            avoidable_risk = abs(tangent.risk - assessor.already_lost / aversion)
            goal = tangent.risk - _RISK_CUT_PER_STEP * avoidable_risk
            proposal = yield from propose(
                self.practical, tangent, others, goal=goal, radius_mw=radius_mw, aversion=aversion
            )
            if proposal is None or radius_mw < _LEAST_RADIUS_MW:
                break
            cost = assessor.model.control_cost(assessor.present.power_mw, proposal.target_mw)
            predicted_gain = (
                assessor.risk_averse_cost(now, aversion) - cost - aversion * proposal.expected_risk
            )
            if predicted_gain <= _LEAST_GAIN_SHARE * (now.control_cost + aversion * avoidable_risk):
                break
            search, gain = yield from self._try(proposal.target_mw, aversion, budget)
            step_mw = float(np.abs(proposal.target_mw - tangent.target_mw).max())
            if gain > 0:
                best = search
                if gain > predicted_gain / 2:
                    radius_mw = max(radius_mw, 2 * step_mw)
            else:
                radius_mw = step_mw / 2
                yield from self._differentiate(search)
        return True

    def _differentiate(self, search: Search) -> Work:
        if id(search.suggestion_mw) not in self._slopes:
            self._slopes[id(search.suggestion_mw)] = yield from self.assessor.slope(search)

    def _try(self, target_mw: Floats, aversion: float, budget: Budget) -> Steps[tuple[Search, float]]:
        """Assess a target, and return its search and its gain over the best so far. The better is kept."""
        assessor = self.assessor
        best = self._best
        search = assessor.search(target_mw)

        def gain_and_noise() -> tuple[float, float]:
            if best is None:
                return np.inf, 0.0
            trial = assessor.trial(search)
            other = assessor.trial(best)
            gain = assessor.risk_averse_cost(other, aversion) - assessor.risk_averse_cost(trial, aversion)
            saving = trial.saving(other)
            return gain, aversion * (saving.high - saving.low) / 2

        def is_clear() -> bool:
            gain, noise = gain_and_noise()
            return abs(gain) > noise

        yield from race([search, best or search], budget.step(), is_clear)
        if best:
            # It has been assessed further, so its estimate has changed.
            now = assessor.trial(best)
            self.rounds = [
                (now if old.target_mw is now.target_mw else old, accepted) for old, accepted in self.rounds
            ]
        gain, _ = gain_and_noise()
        self.rounds.append((assessor.trial(search), gain > 0))
        self._best = _keep(search, best) if gain > 0 or best is None else _keep(best, search)
        return search, gain

    def _confirm(self, target_mw: Floats, budget: Budget, *, precisely: bool) -> Work:
        """Assess a target with other random numbers, since the best of many noisy trials looks too good."""
        assessor = self.assessor
        was_assessed = precisely and any(target_mw is known_mw for known_mw in self._precisely_assessed)
        if self.confirmed and self.confirmed.suggestion_mw is target_mw:
            search = self.confirmed
        elif was_assessed or np.array_equal(target_mw, assessor.usual_mw):
            return
        else:
            search = assessor.search(target_mw, stream=2 + len(self.rounds))
        if precisely:
            self._precisely_assessed.append(target_mw)

        def beats_baseline() -> bool:
            return is_worthwhile(assessor.trial(search), assessor.trial(self.baseline), self._settings)

        yield from race([search, self.baseline], budget, lambda: not precisely and beats_baseline())
        if not beats_baseline():
            if self.confirmed is search:
                self.confirmed = None
        elif self.confirmed is None or self._rank(search) < self._rank(self.confirmed):
            self.confirmed = _keep(search, self.confirmed)
            self.from_start = False

    def _rank(self, search: Search) -> tuple[float, float]:
        return rank(self.assessor.trial(search), self._settings)


def _keep(winner: Search, loser: Search | None) -> Search:
    """Return the winner, and close the loser. A search and its generator would keep each other alive."""
    if loser is not None:
        loser.work.close()
    return winner
