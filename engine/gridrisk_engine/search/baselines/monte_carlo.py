"""Plain Monte Carlo sampling of whole cascades: a baseline with no graph and no importance sampling."""

import numpy as np

from gridrisk_engine.arrays import Floats, FloatTable
from gridrisk_engine.cascade.intervals import (
    NEEDS_NOTHING,
    Intervals,
    ask_for,
    causes_of,
    is_idle,
    no_intervals,
)
from gridrisk_engine.cascade.state_records import State, state_at
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import contains
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.graph.evaluation import MEASURES, MONEY
from gridrisk_engine.search.graph.next_events import NextEvents, Rates, advance_of, next_events
from gridrisk_engine.search.sampling.estimate import tail_allowance
from gridrisk_engine.search.sampling.steps import (
    Rollout,
    Rollouts,
    new_step,
    random_number,
    room_for,
    start_rollout,
)
from gridrisk_engine.search.steering.draws import first_above
from gridrisk_engine.work import Work

# The number of cascades in the first round, its growth from round to round, and its limit.
_FIRST_PATHS = 50
_ROUND_GROWTH = 1.5
_MOST_PATHS = 2000


@record
class _CascadeSampling:
    """What the cascades of one batch are drawn from, and where they go."""

    root: State
    root_node: int
    rates: Rates
    cumulative_per_hour: FloatTable
    """The running sum of the events' background rates, before a plan's switching and after it."""
    weights: FloatTable
    """Row k is the weight of a step that leaves level k."""
    durations: FloatTable
    key: int
    rollouts: Rollouts


@record
class _Cascades:
    """A wave of cascades, each with its level, its next events and its interval."""

    rollouts: list[Rollout]
    levels: list[int]
    following: list[NextEvents]
    intervals: Intervals


class MonteCarloSearch(Search):
    """Estimates the risk as the mean outcome of cascades that are drawn with their true probabilities."""

    method = "monte-carlo"

    def _work(self) -> Work:
        graph = self.graph
        evaluation = self.evaluation
        path_count = _FIRST_PATHS
        while True:
            sampler = _CascadeSampler(self, path_count, self._key())
            batch = self._start_batch(evaluation, 1.0, tail_allowance(evaluation, None), sampler.rollouts)
            yield from self._fill(batch, sampler)
            self._end_round()
            path_count = min(int(path_count * _ROUND_GROWTH), _MOST_PATHS)
            can_fail = graph.expected_failures[self.root] > 0
            if not can_fail and self.simulator.is_settled(self.immediate.state):
                # Nothing can ever happen, so no amount of sampling would use up a budget of transitions.
                root = np.array([self.root])
                graph.link(root, self.model.no_outage, root, np.ones(1), 0.0)
                return


class _CascadeSampler:
    """Draws the cascades of one batch."""

    def __init__(self, search: Search, path_count: int, key: int) -> None:
        graph = search.graph
        self.rollouts = room_for(path_count)
        backgrounds = graph.rates.unswitched, graph.rates.switched
        self._sampling = _CascadeSampling(
            root=state_at(graph.states.records, search.root),
            root_node=search.root,
            rates=graph.rates,
            cumulative_per_hour=np.cumsum([each.event_per_hour for each in backgrounds], axis=1),
            weights=np.eye(search.model.levels),
            durations=search.evaluation.durations,
            key=key,
            rollouts=self.rollouts,
        )

    def new_wave(self) -> _Cascades:
        return _no_cascades()

    def begin_step(self, wave: _Cascades, starting: range) -> Intervals:
        if starting:
            _start_cascades(self._sampling, wave, starting.start, starting.stop)
        return wave.intervals

    def end_step(self, wave: _Cascades) -> tuple[int, int, bool]:
        return _take_steps(self._sampling, wave)


@kernel
def _no_cascades() -> _Cascades:
    return _Cascades(empty_list(Rollout), [0][:0], empty_list(NextEvents), no_intervals())


@kernel
def _start_cascades(sampling: _CascadeSampling, cascades: _Cascades, first: int, last: int) -> None:
    stress = sampling.root.stress
    following = next_events(sampling.rates, stress, stress.gone[:0])
    for number in range(first, last):
        rollout = start_rollout(sampling.rollouts, number, sampling.key)
        rollout.node = sampling.root_node
        _go_on(sampling, cascades, rollout, 0, sampling.root, following)


@inner_kernel
def _go_on(
    sampling: _CascadeSampling,
    cascades: _Cascades,
    rollout: Rollout,
    level: int,
    state: State,
    following: NextEvents,
) -> None:
    _keep(cascades, rollout, level, following)
    ask_for(cascades.intervals, state, _draw_event(sampling, rollout, following))


@inner_kernel
def _keep(cascades: _Cascades, rollout: Rollout, level: int, following: NextEvents) -> None:
    cascades.rollouts.append(rollout)
    cascades.levels.append(level)
    cascades.following.append(following)


@kernel
def _take_steps(sampling: _CascadeSampling, cascades: _Cascades) -> tuple[int, int, bool]:
    """Add each simulated interval to its cascade and draw the next. See `Sampler.end_step`."""
    rollouts = cascades.rollouts
    levels = cascades.levels
    before = cascades.following
    intervals = cascades.intervals.items
    cascades.rollouts = rollouts[:0]
    cascades.levels = levels[:0]
    cascades.following = before[:0]
    cascades.intervals.items = intervals[:0]
    has_gone_on = False
    for position, interval in enumerate(intervals):
        rollout = rollouts[position]
        level = levels[position]
        if interval.needs != NEEDS_NOTHING:
            _keep(cascades, rollout, level, before[position])
            cascades.intervals.items.append(interval)
            continue
        has_gone_on = True
        reached = interval.reached
        rollout.interval_count += not is_idle(interval, sampling.cumulative_per_hour.shape[1] - 1)
        causes_mw = causes_of(interval)
        # The step before the first is `START`.
        parent = len(rollout.steps) - 1
        step = new_step(
            parent, interval.event, 1.0, interval.cost, causes_mw, interval.weakest_bus, reached.stress, False
        )
        step.weight = sampling.weights[level]
        rollout.steps.append(step)
        for measure in range(MEASURES):
            outcome = interval.cost if measure == MONEY else sum(causes_mw)
            rollout.deviation[measure] += outcome * sampling.durations[level, measure]
        level += advance_of(sampling.rates, interval.event)
        if level < len(sampling.weights):
            following = before[position]
            if reached.stress is not interval.before.stress:
                following = next_events(sampling.rates, reached.stress, reached.stress.gone[:0])
            _go_on(sampling, cascades, rollout, level, reached, following)
    # Cascades keep the order in which they started.
    return len(cascades.rollouts), cascades.rollouts[0].number if len(cascades.rollouts) else 0, has_gone_on


@inner_kernel
def _draw_event(sampling: _CascadeSampling, rollout: Rollout, following: NextEvents) -> int:
    events = following.events
    probability: Floats = following.probability
    remaining = random_number(rollout)
    # No outage is the last, and the likeliest.
    for position in range(events.size - 1, -1, -1):
        remaining -= probability[position]
        if remaining < 0:
            return int(events[position])
    if following.exposure_h == 0:
        # Only rounding is left.
        return int(events[-1])
    # The outages that are not listed have probabilities in proportion to their background rates.
    cumulative = sampling.cumulative_per_hour[int(following.is_switched)]
    while True:
        event = first_above(cumulative, random_number(rollout) * cumulative[-1])
        if not contains(events, event):
            return event
