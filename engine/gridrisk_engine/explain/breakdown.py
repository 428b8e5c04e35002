"""The risk in MW by first outage, by element, by cause and by time; and its sensitivity to each rate."""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, sum_by_index
from gridrisk_engine.cascade.failure_rates import background_of, rate_adjoint
from gridrisk_engine.cascade.intervals import CAUSES, VOLTAGE
from gridrisk_engine.explain.remainder import RiskAttribution
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.assessment import Breakdown, Causes, ElementRisk, Sensitivity, TimeRisk
from gridrisk_engine.search.graph.evaluation import MW, GraphEvaluation

# A list names at most this many elements.
_MOST_ELEMENTS = 25
# On a partly explored tree, sensitivities are summed over this many of the most important nodes.
_MOST_NODES = 300


def breakdown(attribution: RiskAttribution) -> Breakdown:
    """Return the risk in MW, divided in four ways.

    By first outage, by cause and by time, the parts and `unattributed_mw` add up to the risk. By element they
    overlap, because a loss counts for every random outage up to it. A branch counts there whether it fails
    alone or with a neighbour.
    """
    evaluation = attribution.evaluation
    model = evaluation.model
    by_time = evaluation.by_level[:, MW].copy()
    by_element = _risk_by_event(evaluation, evaluation.reach_probability)
    by_first_outage = _risk_by_first_outage(evaluation)

    for loss in attribution.losses:
        risk_mw = loss.probability * loss.loss_mw
        by_time[loss.level] += risk_mw
        by_element[list(loss.outages)] += risk_mw
        by_first_outage[loss.outages[0] if loss.outages else model.no_outage] += risk_mw

    _move_pairs_to_members(model, by_element)

    first_outages = _largest_risks(model, by_first_outage)
    other_mw = float(np.delete(by_first_outage, _largest(by_first_outage)).sum())
    if other_mw:
        first_outages += (ElementRisk(element="other", label="all other outages", loss_mw=other_mw),)
    interval_min = model.settings.time.interval_min
    return Breakdown(
        by_first_outage=first_outages,
        by_element=_largest_risks(model, by_element[:-1]),
        by_cause=risk_by_cause(attribution),
        by_collapse_site=_risk_by_collapse_site(attribution),
        by_time=tuple(
            TimeRisk(at_min=level * interval_min, loss_mw=loss_mw)
            for level, loss_mw in enumerate(by_time.tolist(), 1)
        ),
        unattributed_mw=attribution.unattributed_mw,
    )


def risk_by_cause(attribution: RiskAttribution) -> Causes:
    """Return the risk in MW by what loses the load."""
    evaluation = attribution.evaluation
    by_cause = evaluation.edge_visits @ evaluation.edges.causes_mw
    for loss in attribution.losses:
        by_cause += loss.probability * np.array(loss.causes_mw)
    return Causes(**dict(zip(CAUSES, by_cause.tolist(), strict=True)))


def _risk_by_collapse_site(attribution: RiskAttribution) -> tuple[ElementRisk, ...]:
    """Return the risk of the cause `voltage` by the bus at which the voltage fails first."""
    evaluation = attribution.evaluation
    model = evaluation.model
    grid = (model.switched or model).grid
    edges = evaluation.edges
    buses = np.append(edges.weakest_bus, [loss.weakest_bus for loss in attribution.losses]).astype(np.int64)
    sampled_mw = [loss.probability * loss.causes_mw[VOLTAGE] for loss in attribution.losses]
    risk_mw = np.append(evaluation.edge_visits * edges.causes_mw[:, VOLTAGE], sampled_mw)
    by_bus = sum_by_index(buses[risk_mw > 0], risk_mw[risk_mw > 0], len(grid.buses.ids))
    return tuple(
        ElementRisk(**grid.describe(Element("bus", bus)), loss_mw=float(by_bus[bus]))
        for bus in _largest(by_bus)
    )


def _move_pairs_to_members(model: SystemModel, by_event: Floats) -> None:
    """Add the value of each pair of neighbours to both of its branches, and set its own to 0, in place."""
    events = model.events
    of_pairs = by_event[events.first_pair : events.count]
    by_event[: events.element_count] += sum_by_index(
        events.pairs.ravel(), of_pairs.repeat(2), events.element_count
    )
    of_pairs[:] = 0.0


def _risk_by_event(evaluation: GraphEvaluation, reach_probability: Floats) -> Floats:
    """Return for each event the explored risk in MW of its own interval and all later ones."""
    by_edge = evaluation.risk_through_edges(reach_probability, evaluation.explored_value)
    return sum_by_index(evaluation.edges.event, by_edge, evaluation.model.no_outage + 1)


def _risk_by_first_outage(evaluation: GraphEvaluation) -> Floats:
    """Return the explored risk in MW by first random outage. The last entry is what is lost before any."""
    edges = evaluation.edges
    no_outage_probability = edges.probability * (edges.event == evaluation.model.no_outage)
    reach_without_outage = evaluation.propagate(no_outage_probability)
    risk_mw = _risk_by_event(evaluation, reach_without_outage)
    edge_visits = reach_without_outage[:-1].sum(axis=0)[edges.source] * no_outage_probability
    risk_mw[-1] = edge_visits @ edges.outcome[:, MW]
    return risk_mw


def sensitivities(evaluation: GraphEvaluation) -> tuple[Sensitivity, ...]:
    """Return the largest values of ∂risk / ∂ln(failure rate), in MW, over the elements.

    They are derivatives of `evaluation.value`, and so they are exact on a whole tree. A branch's rate
    includes the share with which it takes a neighbour with it. A listed common-mode outage has its own.
    """
    edges = evaluation.edges
    model = evaluation.model
    graph = evaluation.graph
    # This is what each outage adds to no outage, summed over the levels at which its node is reached.
    excess_mw = np.subtract(*evaluation.risk_if_taken())

    importance = evaluation.expected(np.abs(excess_mw)[:, None])[:, 0]
    importance += evaluation.visits * graph.expected_prior_mw[: evaluation.node_count]
    nodes = np.argsort(-importance, kind="stable")[: np.count_nonzero(importance)]
    if evaluation.frontier:
        nodes = nodes[:_MOST_NODES]

    slope_mw = np.zeros(model.events.first_pair)
    for node in nodes.tolist():
        outgoing = slice(edges.start[node], edges.start[node + 1])
        excess_by_event = graph.prior_mw * evaluation.visits[node]
        excess_by_event[edges.event[outgoing]] = excess_mw[outgoing]
        stress = graph.states[node].stress
        rate, by_rate = rate_adjoint(model, stress, excess_by_event)
        own_per_hour = background_of(model, stress).element_per_hour
        _add_slopes(slope_mw, rate, by_rate, model.events.pairs, own_per_hour)
    return tuple(
        Sensitivity(**model.describe_event(event), slope_mw=float(slope_mw[event]))
        for event in _largest(np.abs(slope_mw))
    )


@kernel
def _add_slopes(slope_mw: Floats, rate: Floats, by_rate: Floats, pairs: Ints, own_per_hour: Floats) -> None:
    """Add rate · `by_rate` for each event. A pair's goes to its branches, by their parts of its rate."""
    first_pair = slope_mw.size
    for event in range(first_pair):
        slope_mw[event] += rate[event] * by_rate[event]
    neighbour_count = np.zeros(own_per_hour.size)
    for pair in range(len(pairs)):
        if rate[first_pair + pair] > 0:
            neighbour_count[pairs[pair, 0]] += 1
            neighbour_count[pairs[pair, 1]] += 1
    for pair in range(len(pairs)):
        if rate[first_pair + pair] > 0:
            one, other = pairs[pair, 0], pairs[pair, 1]
            from_one = own_per_hour[one] / neighbour_count[one]
            from_other = own_per_hour[other] / neighbour_count[other]
            per_part_mw = rate[first_pair + pair] * by_rate[first_pair + pair] / (from_one + from_other)
            slope_mw[one] += from_one * per_part_mw
            slope_mw[other] += from_other * per_part_mw


def next_outages(evaluation: GraphEvaluation, count: int) -> list[int]:
    """Return up to `count` next outages to prepare for: by turns the riskiest, likeliest and most severe."""
    edges = evaluation.edges
    root = evaluation.root
    probability = evaluation.graph.outage_probabilities(root)[:-1]
    outgoing = slice(edges.start[root], edges.start[root + 1])
    by_event_mw = np.zeros(probability.size + 1)
    later_mw = evaluation.value[edges.advance[outgoing], edges.target[outgoing], MW]
    by_event_mw[edges.event[outgoing]] = edges.outcome[outgoing, MW] + later_mw
    severity_mw = by_event_mw[:-1]

    scores = probability * severity_mw, probability, severity_mw
    rankings = [np.lexsort((-severity_mw, -score))[:count] for score in scores]
    by_turns = np.column_stack(rankings).ravel().tolist()
    distinct = dict.fromkeys(by_turns)
    return [event for event in distinct if probability[event] > 0][:count]


def _largest_risks(model: SystemModel, risk_mw: Floats) -> tuple[ElementRisk, ...]:
    return tuple(
        ElementRisk(**model.describe_event(event), loss_mw=float(risk_mw[event]))
        for event in _largest(risk_mw)
    )


def _largest(values: Floats) -> list[int]:
    """Return the positions of the largest positive values, in falling order."""
    ranking = np.argsort(-values, kind="stable")[:_MOST_ELEMENTS]
    return [int(event) for event in ranking if values[event] > 0]
