"""The risk in MW by first outage, by element, by cause and by time; and its sensitivity to each rate."""

import numpy as np

from gridrisk_engine.arrays import Floats, sums
from gridrisk_engine.cascade.chances import rate_adjoint
from gridrisk_engine.cascade.interval import CAUSES
from gridrisk_engine.explain.remainder import Evidence
from gridrisk_engine.results import Breakdown, Causes, ElementRisk, Sensitivity, TimeRisk
from gridrisk_engine.tree.survey import MW, Survey

_ELEMENTS = 25
_MOST_NODES = 300


def breakdown(evidence: Evidence) -> Breakdown:
    survey, edges, model = evidence.survey, evidence.survey.edges, evidence.survey.model
    events, is_quiet = model.no_outage + 1, edges.event == model.no_outage
    by_cause = survey.edge_mass @ edges.causes_mw
    by_time = survey.by_level[:, MW].copy()
    by_element = sums(edges.event, survey.downstream(survey.mass, survey.explored_value), events)
    untouched = survey.push(edges.probability * is_quiet)
    by_first = sums(edges.event, survey.downstream(untouched, survey.explored_value), events)
    by_first[-1] = (untouched[:-1].sum(axis=0)[edges.source] * edges.probability * is_quiet) @ edges.outcome[
        :, MW
    ]

    for probability, level, causes_mw, _, outages in evidence.losses:
        risk_mw = probability * sum(causes_mw)
        by_cause += probability * np.array(causes_mw)
        by_time[level] += risk_mw
        by_element[list(outages)] += risk_mw
        by_first[outages[0] if outages else -1] += risk_mw

    first = [ElementRisk(**model.naming(e), loss_mw=float(by_first[e])) for e in _leaders(by_first)]
    if rest_mw := float(np.delete(by_first, _leaders(by_first)).sum()):
        first.append(ElementRisk(element="other", label="all other outages", loss_mw=rest_mw))
    interval_min = model.settings.time.interval_min
    return Breakdown(
        by_first_outage=tuple(first),
        by_element=tuple(
            ElementRisk(**model.naming(e), loss_mw=float(by_element[e])) for e in _leaders(by_element[:-1])
        ),
        by_cause=Causes(**dict(zip(CAUSES, by_cause.tolist(), strict=True))),
        by_time=tuple(
            TimeRisk(at_min=k * interval_min, loss_mw=mw) for k, mw in enumerate(by_time.tolist(), 1)
        ),
        unattributed_mw=evidence.unattributed_mw,
    )


def sensitivities(survey: Survey) -> tuple[Sensitivity, ...]:
    """The derivative of `survey.value` by the logarithm of each element's rate. Exact on a whole tree."""
    edges, model, graph = survey.edges, survey.model, survey.graph
    # By how much each outage beats no outage, summed over the levels at which its node is reached.
    worth_mw = survey.downstream(survey.mass, survey.value) / np.maximum(edges.probability, 1e-300)
    gain_mw = worth_mw - np.append(worth_mw, 0.0)[edges.quiet[edges.source]]
    stake = survey.expected(np.abs(gain_mw)[:, None])[:, 0]
    stake += survey.visits * np.array(graph.expected_prior_mw[: stake.size])
    nodes = np.argsort(-stake, kind="stable")[: np.count_nonzero(stake)]

    slope_mw = np.zeros(model.no_outage)
    for node in nodes[: _MOST_NODES if survey.frontier else None].tolist():
        own = slice(edges.start[node], edges.start[node + 1])
        gain = graph.prior.loss_mw * survey.visits[node]
        gain[edges.event[own]] = gain_mw[own]
        rate, by_rate = rate_adjoint(model, graph.states[node].stress, gain)
        slope_mw += rate * by_rate
    return tuple(
        Sensitivity(**model.naming(e), slope_mw=float(slope_mw[e])) for e in _leaders(np.abs(slope_mw))
    )


def next_outages(survey: Survey, count: int) -> list[int]:
    """The root's events to be ready for: by turns the riskiest, the likeliest and the worst."""
    edges, probability = survey.edges, survey.graph.chances(survey.root)[:-1]
    own = np.arange(edges.start[survey.root], edges.start[survey.root + 1])
    worst_mw = np.zeros(probability.size + 1)
    worst_mw[edges.event[own]] = edges.outcome[own, MW] + survey.value[1, edges.target[own], MW]
    worst_mw = worst_mw[:-1]
    ranks = [
        np.lexsort((-worst_mw, -score))[:count] for score in (probability * worst_mw, probability, worst_mw)
    ]
    return [event for event in dict.fromkeys(np.ravel(ranks, "F").tolist()) if probability[event] > 0][:count]


def _leaders(values: Floats) -> list[int]:
    return [int(event) for event in np.argsort(-values, kind="stable")[:_ELEMENTS] if values[event] > 0]
