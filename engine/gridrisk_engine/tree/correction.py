"""From a walk to an unbiased estimate of the whole risk."""

import numpy as np

from gridrisk_engine.arrays import Floats, kernel
from gridrisk_engine.cascade.chances import chances
from gridrisk_engine.tree.graph import Prior
from gridrisk_engine.tree.survey import Edges, Survey
from gridrisk_engine.tree.walks import Walk


def correction(survey: Survey, walk: Walk) -> Floats:
    """What one walk says must be added to `survey.value` at the root, in MW and money.

    This is the doubly robust estimator of off-policy evaluation. Beside the walk runs its shadow: the same
    events in the explored graph, with the unexplored ones skipped. At each step the shadow's values serve as
    control variates, so a walk adds noise only as far as it fares differently from its shadow.
    """
    total = np.zeros(2)
    shadow, weight = walk.node, float(survey.mass[walk.level, walk.node])
    stress, probability = None, total
    for level, step in enumerate(walk.steps, walk.level):
        if step.stress is not stress:
            stress, probability = step.stress, chances(survey.graph.model, step.stress)[0]
        # For the first step, `survey.value` already holds the control variate's mean.
        mean_weight = 0.0 if level == walk.level else weight
        weight *= probability[step.event] / step.drawn_with
        shadow = _add_step(
            total,
            survey.edges,
            survey.value[level + 1],
            shadow,
            probability,
            survey.graph.prior,
            step.event,
            (step.loss_mw, step.cost),
            mean_weight,
            weight,
        )
    return total


@kernel
def _add_step(
    total: Floats,
    edges: Edges,
    later: Floats,
    shadow: int,
    probability: Floats,
    prior: Prior,
    event: int,
    outcome: tuple[float, float],
    mean_weight: float,
    weight: float,
) -> int:
    """Add the step's outcome less its control variate, and that variate's mean. Returns the next shadow."""
    quiet = edges.quiet[shadow] if shadow >= 0 else -1
    taken = quiet
    for kind in range(2):
        usual = edges.outcome[quiet, kind] + later[edges.target[quiet], kind] if quiet >= 0 else 0.0
        mean, expected = usual, usual
        for i in range(prior.events.size):
            mean += probability[prior.events[i]] * prior.outcome[prior.events[i], kind]
        expected += prior.outcome[event, kind]
        if shadow >= 0:
            for edge in range(edges.start[shadow], edges.start[shadow + 1]):
                value = edges.outcome[edge, kind] + later[edges.target[edge], kind]
                mean += probability[edges.event[edge]] * (
                    value - usual - prior.outcome[edges.event[edge], kind]
                )
                if edges.event[edge] == event:
                    taken, expected = edge, value
        total[kind] += mean_weight * mean + weight * (outcome[kind] - expected)
    return edges.target[taken] if taken >= 0 else -1
