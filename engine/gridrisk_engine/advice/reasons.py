"""Why a suggestion helps, and what no suggestion can reach."""

import numpy as np

from gridrisk_engine.advice.assessor import Assessor
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.explain.paths import riskiest
from gridrisk_engine.explain.report import paths
from gridrisk_engine.results.advice import Averted, Relief
from gridrisk_engine.search.graph.evaluation import GraphEvaluation

_MOST_SHOWN = 5
_NOTICEABLE_LOADING = 0.01
_NOTICEABLE_SHARE = 0.1


def relieved(assessor: Assessor, target_mw: Floats) -> tuple[Relief, ...]:
    """Return the most heavily loaded branches among those whose loading the target lowers."""
    model = assessor.model
    before = model.loading_of_ratings(assessor.present)
    after = model.loading_of_ratings(assessor.present.with_power(target_mw))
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


def averted(assessor: Assessor, baseline: GraphEvaluation, target_mw: Floats) -> tuple[Averted, ...]:
    """Return those of the baseline's riskiest cascades that hold less risk under the target."""
    cascades = riskiest(baseline, 3 * _MOST_SHOWN)
    root = assessor.simulator.root(assessor.events, target_mw, []).state
    found: list[Averted] = []
    for cascade, path in zip(cascades, paths(baseline, cascades), strict=True):
        events = baseline.edges.event[list(cascade.edges)].tolist()
        probability, loss_mw = _replay(assessor.simulator, root, events)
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


def out_of_reach_mw(baseline: GraphEvaluation) -> float:
    """Return the explored risk that falls before any command acts, with the event of that last level."""
    not_by_commands_mw = baseline.expected(baseline.edges.causes_mw[:, :2]).sum(axis=1)
    levels = min(baseline.model.delay, baseline.levels)
    return float((baseline.reach_probability[:levels] @ not_by_commands_mw).sum())


def ramp_min(assessor: Assessor, target_mw: Floats) -> float:
    """Return the minutes that the slowest unit takes, once the command acts."""
    return assessor.model.ramp_minutes(assessor.present.power_mw, target_mw)
