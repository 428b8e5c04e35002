"""Rollouts: random trees of cascades from the frontier to the horizon, which sample all that the graph lacks.

A rollout starts with one event of the frontier, drawn by importance sampling. From then on, each event is
followed with a probability of its importance weight times its impact, over a threshold. So a rollout splits
where much is at stake, takes the likely and harmful events for certain, and ends where little is left. Every
impact has a floor, so that no importance weight is unbounded.

An outage and the intervals without one that follow it form a *chain*. One systematic sample runs through all
the states of a chain. It stays unbiased because nothing that it draws changes a weight of that chain.

Rollouts advance in `waves`. A step of a wave gets the proposals of the states that its rollouts have reached,
draws events from them, simulates those, and adds them to their rollouts.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.intervals import (
    NEEDS_NOTHING,
    REDISPATCH,
    Intervals,
    ask_for,
    causes_of,
    is_idle,
    no_intervals,
)
from gridrisk_engine.cascade.state_records import State, Stress
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.kernels.sums import total
from gridrisk_engine.search.graph.evaluation import MW, TINY
from gridrisk_engine.search.graph.next_events import advance_of
from gridrisk_engine.search.sampling.control_variates import GraphValues, Visit, arrive, start, take
from gridrisk_engine.search.sampling.frontier import LATER_RISK_SHARE, Frontier
from gridrisk_engine.search.sampling.steps import (
    START,
    Rollout,
    Rollouts,
    new_step,
    random_number,
    room_for,
    start_rollout,
)
from gridrisk_engine.search.steering.draws import Proposal, draw, excluding, first_above, total_weight
from gridrisk_engine.search.steering.hints import NO_HINT
from gridrisk_engine.search.steering.impacts import Observations, observe
from gridrisk_engine.search.steering.proposal import ProposalRequests, no_requests, propose_all, request

# The threshold is the weight of the whole frontier divided by this.
_SPLITTING = 1.5
# No outage is followed with this share of the probability that its impact asks for. A ramp takes many
# intervals, and each lowers the risk that is left.
_QUIET_FACTOR = 0.7
# The threshold rises where a state's later risk would be split into more parts than this.
_MOST_PARTS = 12.0
# Once a rollout has this many steps for each level, its threshold doubles with every further outage.
_STEPS_PER_LEVEL = 5


@record
class _Sampling:
    """What the rollouts of one batch are drawn from, and where they go."""

    values: GraphValues
    cumulative_weight: Floats
    common_mw: Floats
    hint_nodes: Ints
    """These three are by node. The common impact is that which all of a node's events have."""
    floor_mw: float
    later_share: Floats
    """By level, the share of a state's later risk that there is still time for after one more event."""
    no_outage: int
    key: int
    rollouts: Rollouts


@record
class _Chain:
    rollout: Rollout
    first_impact_mw: float
    threshold_mw: float
    offset: float


@record
class _Drawn:
    """An event that has been drawn, on its way through a wave."""

    chain: _Chain
    parent: int
    visit: Visit
    expected_draws: float
    common_mw: float
    """The part of the impact that any event of the state has."""


@record
class _Arrival:
    """A step whose state is waiting for its proposal."""

    chain: _Chain
    position: int
    reference: int


@record
class _Wave:
    """Some rollouts in progress. There is an interval for each drawn event.

    There is a request for each arrival, and after those, one for each rollout that is starting.
    """

    drawn: list[_Drawn]
    intervals: Intervals
    arrivals: list[_Arrival]
    starting: list[Rollout]
    requests: ProposalRequests


class RolloutSampler:
    """Draws `count` rollouts from a frontier."""

    def __init__(self, frontier: Frontier, count: int, key: int) -> None:
        """`key` stands for the random numbers."""
        evaluation = frontier.evaluation
        self._proposals = proposals = frontier.proposals
        self.rollouts = room_for(count)
        self._sampling = _Sampling(
            values=frontier.values,
            cumulative_weight=frontier.cumulative_weight,
            common_mw=frontier.common_mw,
            hint_nodes=proposals.hinted.of(np.arange(evaluation.node_count)),
            floor_mw=frontier.floor_mw,
            later_share=np.minimum(np.arange(evaluation.levels)[::-1] / proposals.later_intervals, 1.0),
            no_outage=evaluation.model.no_outage,
            key=key,
            rollouts=self.rollouts,
        )

    def new_wave(self) -> _Wave:
        """Return a wave without any rollout."""
        return _new_wave()

    def begin_step(self, wave: _Wave, starting: range) -> Intervals:
        """Draw the next events of a wave: see `Sampler`."""
        if starting:
            _start_rollouts(self._sampling, wave, starting.start, starting.stop)
        propose_all(self._proposals.inputs, wave.requests)
        _draw_events(self._sampling, wave)
        return wave.intervals

    def end_step(self, wave: _Wave) -> tuple[int, int, bool]:
        """Add the simulated intervals to their rollouts: see `Sampler`."""
        return _take_steps(self._sampling, wave)

    def learn(self) -> None:
        """Record the impact of each outage, and the largest shedding, once all the rollouts are simulated."""
        impacts = self._proposals.impacts
        impacts.observe_shedding(_learn(self._sampling, impacts.new))


@kernel
def _new_wave() -> _Wave:
    return _Wave(empty_list(_Drawn), no_intervals(), empty_list(_Arrival), empty_list(Rollout), no_requests())


@kernel
def _start_rollouts(sampling: _Sampling, wave: _Wave, first: int, last: int) -> None:
    """Draw the node at which each of these rollouts leaves the graph."""
    cumulative = sampling.cumulative_weight
    for number in range(first, last):
        rollout = start_rollout(sampling.rollouts, number, sampling.key)
        rollout.node = first_above(cumulative, random_number(rollout) * cumulative[-1])
        wave.starting.append(rollout)
        request(wave.requests, sampling.values.states.items[rollout.node], sampling.hint_nodes[rollout.node])


@kernel
def _draw_events(sampling: _Sampling, wave: _Wave) -> None:
    """Draw the events of the next wave from the states whose proposals have been made."""
    requests = wave.requests
    for position, arrival in enumerate(wave.arrivals):
        _draw_next_events(sampling, wave, arrival, requests.states[position], requests.proposals[position])
    for offset, rollout in enumerate(wave.starting):
        position = len(wave.arrivals) + offset
        _draw_first_event(sampling, wave, rollout, requests.states[position], requests.proposals[position])
    wave.arrivals = empty_list(_Arrival)
    wave.starting = empty_list(Rollout)
    requests.states = requests.states[:0]
    requests.hint_nodes = requests.hint_nodes[:0]
    requests.proposals = requests.proposals[:0]


@inner_kernel
def _draw_first_event(
    sampling: _Sampling, wave: _Wave, rollout: Rollout, state: State, proposal: Proposal
) -> None:
    values = sampling.values
    node = rollout.node
    cumulative = sampling.cumulative_weight
    node_probability = (cumulative[node] - (cumulative[node - 1] if node else 0.0)) / cumulative[-1]
    unexplored = excluding(proposal, values.event[values.start[node] : values.start[node + 1]])
    common_mw = sampling.common_mw[node]
    draws_per_mw = 1 / max(total_weight(unexplored, common_mw), TINY)
    drawn, _ = draw(unexplored, unexplored.events.size, common_mw, draws_per_mw, random_number(rollout))
    visit = start(values, node, proposal.following)
    for event, expected_draws, impact_mw in drawn:
        chain = _Chain(rollout, impact_mw, cumulative[-1] / _SPLITTING, random_number(rollout))
        wave.drawn.append(_Drawn(chain, START, visit, expected_draws * node_probability, common_mw))
        ask_for(wave.intervals, state, event)


@inner_kernel
def _draw_next_events(
    sampling: _Sampling, wave: _Wave, arrival: _Arrival, state: State, proposal: Proposal
) -> None:
    chain = arrival.chain
    rollout = chain.rollout
    step = rollout.steps[arrival.position]
    before_mw = rollout.deviation[MW]
    visit = arrive(sampling.values, rollout, step, arrival.reference, proposal.following)
    step.added_mw += rollout.deviation[MW] - before_mw

    later_share = sampling.later_share
    visit_weight = visit.weight
    weight = 0.0
    later_weight = 0.0
    for level in range(visit_weight.size):
        weight += visit_weight[level]
        later_weight += visit_weight[level] * later_share[level]
    common_mw = LATER_RISK_SHARE * proposal.later_risk_mw * later_weight / weight + sampling.floor_mw
    least_threshold_mw = total(step.weight[:-1]) * proposal.later_risk_mw / _MOST_PARTS
    chain.threshold_mw = max(chain.threshold_mw, least_threshold_mw)
    outage_count = proposal.events.size - 1
    outages, chain.offset = draw(proposal, outage_count, common_mw, weight / chain.threshold_mw, chain.offset)
    is_long = len(rollout.steps) > _STEPS_PER_LEVEL * visit_weight.size
    for outage, expected_draws, impact_mw in outages:
        new_chain = _Chain(
            rollout, impact_mw, chain.threshold_mw * (2 if is_long else 1), random_number(rollout)
        )
        wave.drawn.append(_Drawn(new_chain, arrival.position, visit, expected_draws, common_mw))
        ask_for(wave.intervals, state, outage)
    if visit.waits:
        return

    quiet_mw = proposal.impact_mw[-1] + sampling.floor_mw
    if len(state.queue) and state.queue[0].wait > 0:
        # Until a command's LP is solved, what the outage was drawn for may lie in the load that it sheds.
        quiet_mw = max(quiet_mw, chain.first_impact_mw)
    quiet_weight = weight * proposal.probability[-1]
    expected_draws = min(_QUIET_FACTOR * quiet_weight * quiet_mw / chain.threshold_mw, 1.0)
    if state.stress.failure_count:
        # The outage was drawn for all that follows it, and its interval has yet to end.
        expected_draws = min(quiet_weight * max(quiet_mw, chain.first_impact_mw) / chain.threshold_mw, 1.0)
    if random_number(rollout) < expected_draws:
        wave.drawn.append(_Drawn(chain, arrival.position, visit, expected_draws, common_mw))
        ask_for(wave.intervals, state, sampling.no_outage)


@kernel
def _take_steps(sampling: _Sampling, wave: _Wave) -> tuple[int, int, bool]:
    """Add each simulated interval to its rollout, and return what `Sampler.end_step` does."""
    lowest_number = sampling.rollouts.size
    every_drawn, intervals = wave.drawn, wave.intervals.items
    wave.drawn, wave.intervals.items = every_drawn[:0], intervals[:0]
    for drawn in every_drawn:
        drawn.chain.rollout.is_waiting = False
    for position, drawn in enumerate(every_drawn):
        drawn.chain.rollout.is_waiting |= intervals[position].needs != NEEDS_NOTHING
    for position, drawn in enumerate(every_drawn):
        interval = intervals[position]
        rollout = drawn.chain.rollout
        if rollout.is_waiting:
            # Its steps are taken together and in order, so that it is the same whatever else is in the wave.
            wave.drawn.append(drawn)
            wave.intervals.items.append(interval)
            lowest_number = min(lowest_number, rollout.number)
            continue
        reached = interval.reached
        rollout.interval_count += not is_idle(interval, sampling.no_outage)
        causes_mw = causes_of(interval)
        step = new_step(
            drawn.parent,
            interval.event,
            drawn.expected_draws,
            interval.cost,
            causes_mw,
            interval.weakest_bus,
            reached.stress,
            reached.is_settled,
        )
        before_mw = rollout.deviation[MW]
        reference, is_explored = take(sampling.values, rollout, drawn.visit, step)
        step.added_mw = rollout.deviation[MW] - before_mw
        step.common_mw = drawn.common_mw
        step.is_lesson = interval.event != sampling.no_outage and not is_explored
        if total(step.weight[: step.weight.size - advance_of(sampling.values.rates, step.event)]) > 0:
            wave.arrivals.append(_Arrival(drawn.chain, len(rollout.steps) - 1, reference))
            request(wave.requests, reached, NO_HINT)
            lowest_number = min(lowest_number, rollout.number)
    return len(wave.arrivals) + len(wave.drawn), lowest_number, len(wave.drawn) < len(every_drawn)


@kernel
def _learn(sampling: _Sampling, observations: Observations) -> float:
    """Observe what each unexplored outage and the steps below it added, for each unit of weight.

    Return the most that a command has shed in any step.
    """
    largest_shedding_mw = 0.0
    for rollout in sampling.rollouts.items:
        steps = rollout.steps
        for position in range(len(steps) - 1, -1, -1):
            step = steps[position]
            largest_shedding_mw = max(largest_shedding_mw, step.causes_mw[REDISPATCH])
            stress: Stress = sampling.values.states.items[rollout.node].stress
            if step.parent != START:
                steps[step.parent].added_mw += step.added_mw
                stress = steps[step.parent].stress
            weight = total(step.weight) if step.is_lesson else 0.0
            if weight > 0:
                observe(
                    observations, stress, step.event, max(abs(step.added_mw) / weight - step.common_mw, 0.0)
                )
    return largest_shedding_mw
