"""The risk of several plans, on their shared past.

Plans differ only on the one path that reaches the takeover untouched. With p the probability of that path,

    risk = void + p · V,    benefit = p · (V of the baseline − V of the plan),

where `void` is the risk on all other paths, and V the value of what follows the takeover. So the void paths
are searched once for all plans, and their noise never enters a comparison.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.assessor import Assessor, trial_of
from gridrisk_engine.advice.trials import Trial
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.cascade.simulator import CascadeSimulator, Transition
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.cascade.takeover import Takeover
from gridrisk_engine.cascade.tape import Scaled, Switched, Tape
from gridrisk_engine.explain.rate_range import reweighed
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.results.common import Interval
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.baselines.exhaustive import ExhaustiveSearch
from gridrisk_engine.search.graph.evaluation import MONEY, MW
from gridrisk_engine.search.tree_search import CostSearch

_SEED_OF_PLANS = 2
"""Keeps these random numbers apart from those of assessments and of IRM."""


class PlanOutcome(NamedTuple):
    """A plan's risk in MW, its total cost, and what it saves over the baseline."""

    risk_mw: Interval
    total_cost: Interval
    benefit: Interval
    beats_baseline: bool
    after_takeover: Trial | None
    """The part in which plans differ. It is None if every plan is void."""

    def beats(self, other: "PlanOutcome", margin: float = 0.0) -> bool:
        """Say whether its total cost is below another plan's by more than the noise and this margin."""
        own, others = self.after_takeover, other.after_takeover
        return bool(own and others and own.beats(others) and own.saving(others).low > margin)


class PlanRisk:
    """Starts the searches that plans need, and puts their estimates together."""

    def __init__(self, situation: Situation, exhaustive: bool, earlier: "PlanRisk | None" = None) -> None:
        """`earlier` is of the same situation under other failure rates. Its trees are re-weighed."""
        self._situation = situation
        self._exhaustive = exhaustive
        self.probability, self._before_takeover = untouched_path(situation)
        self._void: Search | None = None
        self._baseline: Search | None = None
        if situation.takeover_level:
            simulator = CascadeSimulator(situation.model, situation.simulator.counter, situation.simulator)
            if self.probability:
                simulator.takeover = Takeover(situation.takeover_level, ends_cascade=True)
            # The void paths are other ones if only one of the two can reach the takeover.
            same = earlier._void if earlier and bool(earlier.probability) == bool(self.probability) else None
            self._void = self._search(simulator, None, same)
        if self.probability:
            unchanged = _AfterTakeover(situation, None, self._before_takeover)
            self._baseline = self._search(unchanged, None, earlier._baseline if earlier else None)

    @property
    def shared_searches(self) -> list[Search]:
        """The searches that every plan's outcome needs."""
        return [search for search in (self._baseline, self._void) if search]

    def search(
        self, switching: Switching, target_mw: Floats | None, earlier: Search | None = None
    ) -> Search | None:
        """Start the search of what follows a plan's takeover, or return None if every plan is void."""
        if not self.probability:
            return None
        return self._search(
            _AfterTakeover(self._situation, switching, self._before_takeover), target_mw, earlier
        )

    def assessor(self, switching: Switching) -> Assessor:
        """Return what IRM needs to tune a plan's target. It draws other random numbers than `search` does."""
        simulator = _AfterTakeover(self._situation, switching, self._before_takeover)
        return Assessor(simulator, self._situation.events, self._exhaustive)

    def outcome(self, search: Search | None) -> PlanOutcome | None:
        """Return a plan's outcome from its `search`, or None while some search has no estimate yet."""
        searches = [*self.shared_searches, *([search] if search else [])]
        if not all(each.rounds or not each.evaluation.frontier for each in searches):
            return None
        parts = [(1.0, self._void)] if self._void else []
        benefit = Interval(estimate=0.0, ci95=(0.0, 0.0))
        beats_baseline = False
        if search and self._baseline:
            parts.append((self.probability, search))
            # The two share their random numbers, yet their errors are added as if they did not. That is
            # margin enough for the few rollouts that a plan gets.
            trial = trial_of(search, is_cautious=False)
            baseline = trial_of(self._baseline, is_cautious=False)
            low, saving, high = (self.probability * value for value in trial.saving(baseline))
            benefit = Interval(estimate=saving, ci95=(low, high))
            beats_baseline = trial.beats(baseline)
        # The root's own loss is immediate, and no part of the risk.
        root_loss_mw = parts[0][1].immediate.loss_mw
        totals = _total(parts, MW, -root_loss_mw), _total(parts, MONEY, 0.0)
        return PlanOutcome(*totals, benefit, beats_baseline, trial_of(search) if search else None)

    def _search(
        self, simulator: CascadeSimulator, target_mw: Floats | None, earlier: Search | None
    ) -> Search:
        """All searches draw the same random numbers, so that less noise enters their comparison."""
        if earlier:
            return reweighed(earlier, simulator)
        seed = simulator.model.settings.search.seed, _SEED_OF_PLANS
        method = ExhaustiveSearch if self._exhaustive else CostSearch
        return method(simulator, self._situation.events, seed, target_mw)


def untouched_path(situation: Situation) -> tuple[float, CascadeState | None]:
    """Return the probability of reaching the takeover untouched, and the state one interval before it."""
    model = situation.model
    if situation.takeover_level == 0:
        return 1.0, None
    if situation.takeover_level > model.levels:
        return 0.0, None
    simulator = Switching(situation).simulator(None)
    state = simulator.root(situation.events, None, []).state
    probability = 1.0
    while state.plan_wait:
        probability *= float(outage_probabilities(model, state.stress)[0][-1])
        tape: Tape = []
        reached = simulator.step(state, model.no_outage, tape).state
        if any(isinstance(record, Switched) for record in tape):
            return probability, state
        state = reached
    return 0.0, None


def _total(parts: Sequence[tuple[float, Search]], measure: int, offset: float) -> Interval:
    """Return Σ weight · (root's outcome + risk) + offset over independent searches."""
    total = offset
    below = []
    above = []
    for weight, search in parts:
        risk = search.estimate()
        at_root = search.immediate.loss_mw if measure == MW else search.immediate.cost
        total += weight * (at_root + float(risk.value[measure]))
        below.append(weight * (risk.value[measure] - risk.low[measure]))
        above.append(weight * (risk.high[measure] - risk.value[measure]))
    total = max(total, 0.0)
    low = max(total - float(np.linalg.norm(below)), 0.0)
    return Interval(estimate=total, ci95=(low, total + float(np.linalg.norm(above))))


class _AfterTakeover(CascadeSimulator):
    """A simulator whose root is the interval of the takeover, and whose suggestion is the plan's target.

    Without a switching it is the baseline from that interval on.
    """

    def __init__(
        self, situation: Situation, switching: Switching | None, before: CascadeState | None
    ) -> None:
        model = (switching.model if switching else situation.model).from_level(situation.takeover_level)
        super().__init__(model, situation.simulator.counter, like=situation.simulator)
        self._switching = switching
        self._before = before
        self._present = switching.point if switching else situation.present

    def root(
        self, events: Sequence[int], suggestion_mw: Floats | None = None, tape: Tape | None = None
    ) -> Transition:
        simulator = copy.copy(self)
        if self._switching:
            simulator.takeover = self._switching.takeover._replace(target_mw=suggestion_mw)
        if self._before is None:
            return CascadeSimulator.root(simulator, events, None, tape)
        if tape is not None:
            # The target is given for level 0, and has followed the load curve since.
            tape.append(Scaled(np.zeros(self.model.bus.size), self.model.growth(0, self._before.place)))
        return simulator.step(self._before, self.model.no_outage, tape)

    def present(self, events: Sequence[int]) -> OperatingPoint:
        return self._present
