"""The doubly robust estimator, which turns one rollout into an unbiased estimate of the whole risk.

Each state of a rollout is compared with a reference node: the one that the same events lead to in the
explored graph, with each unexplored outage left out. Let Q(e) be the graph's value of event e at
that node, p the true probabilities in the rollout's own state, w the state's importance weight, and n(e) the
number of times that e is expected to be drawn. The rollout's deviation from the graph's value at the root is

    Σ over its states of  w · ( Σ over all events of p · Q  +  Σ over those drawn of p / n · (outcome − Q) )

The terms in Q are control variates with a mean of zero, so a rollout adds noise only as far as it differs
from its reference. The state that it starts from has no first term, since the graph's value already holds it.

A state has a weight for every level at which it can be reached, and the sum runs over the levels too. So the
time that a cascade waits in a settled state is never drawn, but summed exactly.
"""

import numpy as np

from gridrisk_engine.arrays import FloatCube, Floats, FloatTable, Ints
from gridrisk_engine.cascade.state_records import States
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import position_in
from gridrisk_engine.kernels.records import record
from gridrisk_engine.kernels.shared_cache import SharedCache, new_cache, recall, remember
from gridrisk_engine.search.graph.evaluation import MEASURES, MONEY, GraphEvaluation, outcome_per_mw
from gridrisk_engine.search.graph.next_events import (
    NextEvents,
    Rates,
    advance_of,
    event_probability,
    next_events,
)
from gridrisk_engine.search.sampling.steps import (
    START,
    Rollout,
    Rollouts,
    RolloutStep,
    new_rollout,
    new_step,
    room_for,
)

_NO_NODE = -1
_EXCESS_SLOTS = 2048


@record
class _KeptExcess:
    by_node: SharedCache[FloatTable]


@record
class GraphValues:
    """One evaluation of the graph, as rollouts are compared with it. See `Edges` and `GraphEvaluation`."""

    states: States
    rates: Rates
    start: Ints
    event: Ints
    target: Ints
    advance: Ints
    outcome: FloatTable
    no_outage_edge: Ints
    reach_probability: FloatTable
    value: FloatCube
    background_value: FloatTable
    durations: FloatTable
    outcome_per_mw: Floats
    excess: _KeptExcess


@record
class Visit:
    """A state of a rollout, with what is needed to weight the steps that leave it."""

    weight: Floats
    """By level, the true probability of being in the state, divided by that of drawing it."""
    reference: int
    following: NextEvents
    waits: bool
    """Whether `weight` holds the intervals without an outage, so that no outage is not to be drawn."""


def graph_values(evaluation: GraphEvaluation) -> GraphValues:
    """Return an evaluation for kernels."""
    edges = evaluation.edges
    return GraphValues(
        states=evaluation.graph.states.records,
        rates=evaluation.graph.rates,
        start=edges.start,
        event=edges.event,
        target=edges.target,
        advance=edges.advance,
        outcome=edges.outcome,
        no_outage_edge=edges.no_outage_edge,
        reach_probability=evaluation.reach_probability,
        value=evaluation.value,
        background_value=evaluation.background_value,
        durations=evaluation.durations,
        outcome_per_mw=outcome_per_mw(evaluation.model),
        excess=_no_excess(min(2 * evaluation.node_count, _EXCESS_SLOTS)),
    )


@kernel
def _no_excess(slot_count: int) -> _KeptExcess:
    return _KeptExcess(new_cache(slot_count, np.empty((0, MEASURES))))


@kernel
def start(values: GraphValues, node: int, following: NextEvents) -> Visit:
    """Return the visit of the node at which a rollout leaves the graph."""
    reach = values.reach_probability
    weight = np.empty(len(reach) - 1)
    for level in range(weight.size):
        weight[level] = reach[level, node]
    return Visit(weight, node, following, False)


@kernel
def take(values: GraphValues, rollout: Rollout, visit: Visit, step: RolloutStep) -> tuple[int, bool]:
    """Weight a step that leaves `visit`, and add it and its weight · (outcome − Q) to the rollout.

    Return the next reference node, and whether the reference has an edge for the step's event.
    """
    step.probability = event_probability(visit.following, step.event)
    factor = step.probability / step.expected_draws
    visit_weight = visit.weight
    durations = values.durations
    deviation = rollout.deviation
    loss_mw = sum(step.causes_mw)
    weight = np.zeros(visit_weight.size)
    for level in range(weight.size):
        if visit_weight[level] != 0:
            weight[level] = factor * visit_weight[level]
            for measure in range(MEASURES):
                outcome = step.cost if measure == MONEY else loss_mw
                deviation[measure] += weight[level] * outcome * durations[level, measure]
    step.weight = weight
    step.waiting_probability = visit.following.probability[-1] if visit.waits else 0.0
    rollout.steps.append(step)

    reference = visit.reference
    edge = -1
    if reference != _NO_NODE:
        edge = position_in(values.event, values.start[reference], values.start[reference + 1], step.event)
    is_explored = edge >= 0
    if not is_explored:
        edge = _quiet_edge(values, reference)
        _add_loss(values, deviation, weight, -values.rates.prior_mw[step.event])
    _add_edge_value(values, deviation, weight, edge, -1.0)
    if not is_explored and not advance_of(values.rates, step.event):
        return reference, False
    return values.target[edge] if edge >= 0 else _NO_NODE, is_explored


@kernel
def arrive(
    values: GraphValues, rollout: Rollout, step: RolloutStep, reference: int, following: NextEvents
) -> Visit:
    """Add weight · Σ p · Q of the state that a step has reached to the rollout, and return its visit."""
    quiet_edge = _quiet_edge(values, reference)
    # While the reference still changes from one interval to the next, the rollout must follow it.
    waits = step.is_settled and (quiet_edge < 0 or values.target[quiet_edge] == reference)
    waiting_probability = following.probability[-1] if waits else 0.0
    step_weight = step.weight
    weight = np.zeros(step_weight.size)
    advance = advance_of(values.rates, step.event)
    waiting = 0.0
    for level in range(advance, weight.size):
        waiting = weight[level] = step_weight[level - advance] + waiting_probability * waiting

    # Every event is first valued as if it were unexplored: as no outage plus its prior. In a state that
    # waits, no outage is always taken and has no outcome, so its term cancels.
    deviation = rollout.deviation
    as_unexplored = 1 - waiting_probability
    prior_mw = following.expected_prior_mw
    if reference != _NO_NODE:
        # Then the explored ones are put right, as if they had their background probability.
        excess = _background_excess(values, reference, following)
        for level in range(weight.size):
            for measure in range(MEASURES):
                deviation[measure] += weight[level] * following.exposure_h * excess[level, measure]
        # Last come those that are listed with another probability.
        explored_probability, explored_prior_mw = _add_listed_edges(
            values, deviation, weight, reference, following
        )
        as_unexplored -= explored_probability
        prior_mw -= explored_prior_mw
    _add_edge_value(values, deviation, weight, quiet_edge, as_unexplored)
    _add_loss(values, deviation, weight, prior_mw)
    return Visit(weight, reference, following, waits)


@kernel
def reweighed_rollouts(values: GraphValues, rollouts: Rollouts, count: int) -> Rollouts:
    """Return copies of the first finished rollouts, weighted by the failure rates of `values`."""
    copies = room_for(count)
    nothing = values.event[:0]
    for number in range(count):
        node = rollouts.items[number].node
        rollout = new_rollout(node)
        first = start(values, node, next_events(values.rates, values.states.items[node].stress, nothing))
        visits = [first][:0]
        for old in rollouts.items[number].steps:
            step = new_step(
                old.parent,
                old.event,
                old.expected_draws,
                old.cost,
                old.causes_mw,
                old.weakest_bus,
                old.stress,
                old.is_settled,
            )
            reference = take(values, rollout, first if old.parent == START else visits[old.parent], step)[0]
            visits.append(
                arrive(values, rollout, step, reference, next_events(values.rates, old.stress, nothing))
            )
        copies.items[number] = rollout
    return copies


@leaf_kernel
def _quiet_edge(values: GraphValues, node: int) -> int:
    return int(values.no_outage_edge[node]) if node != _NO_NODE else -1


@leaf_kernel
def _add_edge_value(values: GraphValues, total: Floats, weight: Floats, edge: int, factor: float) -> None:
    """Add factor · Σ weight · Q over the levels to `total`. An edge of -1 is an unexplored no outage."""
    if edge < 0:
        background = values.background_value
        for level in range(weight.size):
            for measure in range(MEASURES):
                total[measure] += factor * weight[level] * background[level + 1, measure]
        return
    outcome = values.outcome
    durations = values.durations
    value = values.value
    target = values.target[edge]
    advance = values.advance[edge]
    for level in range(weight.size):
        if weight[level] != 0:
            for measure in range(MEASURES):
                now = outcome[edge, measure] * durations[level, measure]
                total[measure] += factor * weight[level] * (now + value[level + advance, target, measure])


@leaf_kernel
def _add_loss(values: GraphValues, total: Floats, weight: Floats, loss_mw: float) -> None:
    """Add Σ weight · (the outcome of losing so many MW) over the levels to `total`."""
    if loss_mw == 0:
        return
    per_mw = values.outcome_per_mw
    durations = values.durations
    for level in range(weight.size):
        for measure in range(MEASURES):
            total[measure] += weight[level] * loss_mw * per_mw[measure] * durations[level, measure]


@leaf_kernel
def _add_listed_edges(
    values: GraphValues, total: Floats, weight: Floats, node: int, following: NextEvents
) -> tuple[float, float]:
    """Add weight · Σ p · Q over a node's edges of listed outages, with p what they have above background.

    Return Σ p, and Σ p · prior loss.
    """
    events = following.events
    edge_event = values.event
    first = values.start[node]
    last = values.start[node + 1]
    total_probability = 0.0
    prior_mw = 0.0
    for position in range(events.size - 1 if last > first else 0):
        event = events[position]
        edge = position_in(edge_event, first, last, event)
        if edge >= 0:
            probability = following.probability[position] - following.exposure_h * following.per_hour[event]
            _add_edge_value(values, total, weight, edge, probability)
            total_probability += probability
            prior_mw += probability * values.rates.prior_mw[event]
    return total_probability, prior_mw


@inner_kernel
def _background_excess(values: GraphValues, node: int, following: NextEvents) -> Floats:
    """Return Σ background rate · (Q − Q if it were unexplored) over a node's edges: (levels, measures)."""
    key = 2 * node + following.is_switched
    is_known, excess = recall(values.excess.by_node, key)
    if is_known:
        return excess
    durations = values.durations
    outcome = values.outcome
    value = values.value
    excess = np.zeros(durations.shape)
    quiet_edge = _quiet_edge(values, node)
    total_per_hour = 0.0
    prior_mw_per_hour = 0.0
    # The edge without an outage is the last, and takes the rates of all the others with the opposite sign.
    for edge in range(values.start[node], values.start[node + 1]):
        event = values.event[edge]
        per_hour = -total_per_hour if edge == quiet_edge else following.per_hour[event]
        total_per_hour += per_hour
        prior_mw_per_hour += following.per_hour[event] * values.rates.prior_mw[event]
        target = values.target[edge]
        advance = values.advance[edge]
        for level in range(len(durations)):
            for measure in range(MEASURES):
                now = outcome[edge, measure] * durations[level, measure]
                excess[level, measure] += per_hour * (now + value[level + advance, target, measure])
    per_hour = total_per_hour if quiet_edge < 0 else 0.0
    for level in range(len(durations)):
        for measure in range(MEASURES):
            excess[level, measure] -= (
                prior_mw_per_hour * values.outcome_per_mw[measure] * durations[level, measure]
                + per_hour * values.background_value[level + 1, measure]
            )
    return remember(values.excess.by_node, key, excess)
