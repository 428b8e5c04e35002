"""The nodes of a graph: their states, and the numbers that the search needs of each."""

from collections.abc import Sequence
from typing import overload

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.intervals import Intervals, ask_for, causes_of, is_idle, no_intervals
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.cascade.state_records import State, States, merge_key, no_states, plain_state
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.sums import total
from gridrisk_engine.search.graph.next_events import NextEvents, Rates, event_probability, next_events

# The columns of the table of nodes. `Graph` says what each holds.
DEMAND_MW = 0
ARRAY_BYTES = 1
HAS_SUGGESTION = 2
POSSIBLE_EVENTS = 3
EXPECTED_FAILURES = 4
EXPECTED_PRIOR_MW = 5
WAITING_PROBABILITY = 6
UNEXPLORED_WEIGHT = 7
BEST_WEIGHT = 8
FAILURE_COUNT = 9
NODE_COLUMNS = 10


class NodeStates(Sequence[CascadeState]):
    """The state of each node. They are held as records, and each read makes a `CascadeState` of one."""

    def __init__(self) -> None:
        self.records = no_states()
        self._count = 0

    def __len__(self) -> int:
        return self._count

    @overload
    def __getitem__(self, node: int) -> CascadeState: ...
    @overload
    def __getitem__(self, node: slice) -> list[CascadeState]: ...
    def __getitem__(self, node: int | slice) -> CascadeState | list[CascadeState]:
        nodes = range(self._count)[node]
        if isinstance(nodes, range):
            return [self[each] for each in nodes]
        return plain_state(self.records, nodes)

    def extend(self, states: States, positions: Ints) -> None:
        """Add the states at these positions of a list."""
        _extend(self.records, states, positions)
        self._count += positions.size


@kernel
def _extend(states: States, others: States, positions: Ints) -> None:
    for position in positions:
        states.items.append(others.items[position])


@kernel
def intervals_from(states: States, sources: Ints, events: Ints) -> Intervals:
    """Return the batch in which each event follows the state of its source."""
    intervals = no_intervals()
    for position in range(sources.size):
        ask_for(intervals, states.items[sources[position]], events[position])
    return intervals


@kernel
def states_at(states: States, positions: Ints) -> States:
    """Return a new list of some states."""
    chosen = no_states()
    _extend(chosen, states, positions)
    return chosen


@kernel
def read_outcomes(intervals: Intervals, no_outage: int, first: int, reached: States, outcomes: Floats) -> int:
    """Write each interval's state and outcome from position `first` on. Return how many were not idle."""
    simulated_count = 0
    for offset, interval in enumerate(intervals.items):
        position = first + offset
        reached.items[position] = interval.reached
        outcomes[position, 0] = interval.cost
        for cause, loss_mw in enumerate(causes_of(interval)):
            outcomes[position, 1 + cause] = loss_mw
        outcomes[position, -1] = interval.weakest_bus
        simulated_count += not is_idle(interval, no_outage)
    return simulated_count


@kernel
def describe_nodes(
    rates: Rates,
    first_load: int,
    states: States,
    parents: States,
    first: int,
    last: int,
    keys: Ints,
    rows: Floats,
) -> None:
    """Fill in the merge key and the row of some states. Arrays shared with a parent take no memory."""
    for position in range(first, last):
        state = states.items[position]
        parent = parents.items[position]
        keys[position] = merge_key(state)
        row = rows[position]
        power_mw = state.point.power_mw
        row[DEMAND_MW] = -total(power_mw[first_load:])
        if parent is state or parent.stress.loading is not state.stress.loading:
            row[ARRAY_BYTES] += 2 * state.stress.loading.nbytes
        if parent is state or parent.point.power_mw is not power_mw:
            row[ARRAY_BYTES] += power_mw.nbytes
        row[FAILURE_COUNT] = state.stress.failure_count
        for command in state.queue:
            row[HAS_SUGGESTION] = max(row[HAS_SUGGESTION], command.is_suggestion)
        _write_probabilities(row, state, next_events(rates, state.stress, keys[:0]))


@kernel
def update_probabilities(
    rates: Rates, states: States, rows: Floats, sources: Ints, events: Ints, probability: Floats
) -> None:
    """Work out again all that depends on the rates: in the nodes' rows, and for edges in order of source."""
    edge = 0
    for node, state in enumerate(states.items):
        following = next_events(rates, state.stress, events[:0])
        _write_probabilities(rows[node], state, following)
        while edge < sources.size and sources[edge] == node:
            probability[edge] = event_probability(following, events[edge])
            edge += 1


@inner_kernel
def _write_probabilities(row: Floats, state: State, following: NextEvents) -> None:
    row[POSSIBLE_EVENTS] = following.possible_count
    row[EXPECTED_FAILURES] = following.expected_failures
    row[EXPECTED_PRIOR_MW] = following.expected_prior_mw
    row[WAITING_PROBABILITY] = following.probability[-1] if state.is_settled else 0.0
