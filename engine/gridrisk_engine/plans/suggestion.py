"""What IRM finds, as plans without switching. An advice's `suggested`, `baseline` and `front` are these."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.irm import Irm
from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.advice.trials import Trial
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.explain.paths import riskiest
from gridrisk_engine.explain.report import paths
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.results.advice import Averted, Option, Outcome, Relief, Suggestion
from gridrisk_engine.search.graph.evaluation import MONEY, MW, GraphEvaluation

_MOST_SHOWN = 5
_NOTICEABLE_LOADING = 0.01
_NOTICEABLE_SHARE = 0.1


class PlanWithoutSwitching(NamedTuple):
    """A target for the present grid, with its assessment as a suggestion.

    A suggestion takes the place of the operator's own re-dispatch at the root. The plans that an advice lists
    begin after `plans.lead_min` instead, so `Planner.consider` assesses it anew before it lists it.
    """

    switching: Switching
    trial: Trial

    @property
    def target_mw(self) -> Floats:
        """By entry, the power once it is complete."""
        return self.trial.target_mw

    def outcome(self) -> Outcome:
        """Return its loss, its risk and its cost."""
        trial = self.trial
        risk = trial.risk
        immediate_cost = float(trial.immediate[MONEY])
        return Outcome(
            immediate_mw=float(trial.immediate[MW]),
            risk_mw=float(risk.value[MW]),
            risk_mw_ci95=(float(risk.low[MW]), float(risk.high[MW])),
            total_cost=trial.total,
            total_cost_ci95=(
                immediate_cost + float(risk.low[MONEY]),
                immediate_cost + float(risk.high[MONEY]),
            ),
            control_cost=trial.control_cost,
        )

    def option(self, baseline: "PlanWithoutSwitching") -> Option:
        """Return its outcome with its set-points, and the minutes that its slowest unit takes."""
        model, present = self.switching.model, self.switching.point
        return Option(
            **vars(self.outcome()),
            actions=SetPoints(model, present).actions(self.target_mw, baseline.target_mw),
            ramp_min=model.ramp_minutes(present.power_mw, self.target_mw),
        )

    def suggestion(self, baseline: "PlanWithoutSwitching", its_tree: GraphEvaluation) -> Suggestion:
        """Return its option with the reasons why it does better than the baseline."""
        return Suggestion(
            **vars(self.option(baseline)),
            relieves=_relieved(self.switching, self.target_mw),
            averts=_averted(self.switching.situation, its_tree, self.target_mw),
        )


def confirmed_plan(situation: Situation, irm: Irm) -> PlanWithoutSwitching | None:
    """Return IRM's result: the best target that has been shown to beat the baseline, if one has."""
    if irm.confirmed is None:
        return None
    return PlanWithoutSwitching(Switching(situation), irm.assessor.trial(irm.confirmed))


def _relieved(switching: Switching, target_mw: Floats) -> tuple[Relief, ...]:
    """Return the most heavily loaded branches among those whose loading the target lowers."""
    model = switching.model
    before = model.loading_of_ratings(switching.point)
    after = model.loading_of_ratings(switching.point.with_power(target_mw))
    lowered = np.flatnonzero(before - after > _NOTICEABLE_LOADING)
    shown = lowered[np.argsort(-before[lowered], kind="stable")[:_MOST_SHOWN]]
    return tuple(
        Relief(
            **model.describe_event(branch),
            loading_before=float(before[branch]),
            loading_after=float(after[branch]),
        )
        for branch in shown.tolist()
    )


def _averted(situation: Situation, baseline: GraphEvaluation, target_mw: Floats) -> tuple[Averted, ...]:
    """Return those of the baseline's riskiest cascades that hold less risk under the target."""
    cascades = riskiest(baseline, 3 * _MOST_SHOWN)
    root = situation.simulator.root(situation.events, target_mw, []).state
    found: list[Averted] = []
    for cascade, path in zip(cascades, paths(baseline, cascades), strict=True):
        events = baseline.edges.event[list(cascade.edges)].tolist()
        probability, loss_mw = _replay(situation.simulator, root, events)
        if probability * loss_mw < (1 - _NOTICEABLE_SHARE) * path.probability * path.loss_mw:
            found.append(
                Averted(
                    events=path.events,
                    probability_before=path.probability,
                    probability_after=probability,
                    loss_mw_before=path.loss_mw,
                    loss_mw_after=loss_mw,
                )
            )
        if len(found) == _MOST_SHOWN:
            break
    return tuple(found)


def _replay(simulator: CascadeSimulator, state: CascadeState, events: list[int]) -> tuple[float, float]:
    """Return the probability of a sequence of events from a state, and the load that it loses."""
    probability = 1.0
    loss_mw = 0.0
    for event in events:
        probability *= float(outage_probabilities(simulator.model, state.stress)[0][event])
        if not probability:
            break
        transition = simulator.step(state, event, [])
        state = transition.state
        loss_mw += transition.loss_mw
    return probability, loss_mw
