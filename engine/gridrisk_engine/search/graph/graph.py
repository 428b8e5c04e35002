"""The explored part of the Markovian tree. Equal states are stored once, which makes it a graph."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.failure_rates import outage_probabilities
from gridrisk_engine.cascade.intervals import CAUSES
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.cascade.state_records import States
from gridrisk_engine.kernels.lanes import LANES
from gridrisk_engine.kernels.threads import default_thread_count, share_steps
from gridrisk_engine.search.graph import nodes
from gridrisk_engine.search.graph.next_events import rates_of
from gridrisk_engine.search.graph.rows import GrowingRows
from gridrisk_engine.work import Steps, Work, finish

OUTCOME_COLUMNS = 2 + len(CAUSES)
"""An edge's outcome is its cost, the load that it loses by cause, and the bus at which the voltage fails."""

# The approximate memory of a node without its arrays, of each of its levels in an evaluation, and of an edge.
_NODE_BYTES = 1200
_LEVEL_BYTES = 160
_EDGE_BYTES = 500
# A thread simulates this over the number of branches at a time, within these limits: a few ms of work.
_BRANCH_INTERVALS_PER_BATCH = 200_000
_SMALLEST_BATCH = 24
_LARGEST_BATCH = 64
# At most this many such batches are simulated before their edges are added.
_BATCHES_AT_ONCE = 16
# A thread that works alone takes up to this many as one.
_BATCHES_IN_ONE = 4
# In AC a few states of a batch take many rounds, in which most lanes would stand idle if it were small.
_AC_BATCH = 256
# Intervals are simulated for about this long between two yields.
_STEP_S = 0.025
_AC_STEP_S = 0.06


class SimulatedEdges(NamedTuple):
    """Events that have been simulated from nodes of a graph, and are not in it yet."""

    source: Ints
    event: Ints
    outcomes: Floats
    reached: States
    keys: Ints
    node_rows: Floats
    """These two describe the states that are reached. They are empty if those are not to be kept."""
    interval_count: int
    """How many count as simulated. A settled state's interval without an outage does not."""


class _Column:
    """One column of a table of the graph. It is a view, which holds only until the graph next grows."""

    def __init__(self, table: str, column: int | slice) -> None:
        self._table = table
        self._column = column

    def __get__(self, graph: "Graph", _: type) -> Any:
        return getattr(graph, self._table).rows[:, self._column]


class Graph:
    """The states and the simulated events of a search, in columns that are indexed by node or by edge.

    Nodes and edges are numbered as they come and are never removed, so the first n edges are a graph too.
    Without `merge`, equal states stay apart and the graph is a tree. `prior_mw` is the load that each event
    is expected to lose at once, in any state. It is only a control variate.
    """

    demand_mw: Floats = cast(Floats, _Column("_nodes", nodes.DEMAND_MW))
    has_suggestion: Floats = cast(Floats, _Column("_nodes", nodes.HAS_SUGGESTION))
    """It is 1 while a suggestion or a plan's target is queued, and else 0."""
    possible_events: Floats = cast(Floats, _Column("_nodes", nodes.POSSIBLE_EVENTS))
    """The number of events that can follow."""
    expected_failures: Floats = cast(Floats, _Column("_nodes", nodes.EXPECTED_FAILURES))
    """The sum of the failure rates times the length of an interval."""
    failure_count: Floats = cast(Floats, _Column("_nodes", nodes.FAILURE_COUNT))
    """The number of outages so far in the node's interval."""
    expected_prior_mw: Floats = cast(Floats, _Column("_nodes", nodes.EXPECTED_PRIOR_MW))
    """Σ probability · prior loss over the events."""
    waiting_probability: Floats = cast(Floats, _Column("_nodes", nodes.WAITING_PROBABILITY))
    """The probability of no outage if the state is settled, and else 0."""
    unexplored_weight: Floats = cast(Floats, _Column("_nodes", nodes.UNEXPLORED_WEIGHT))
    """The sum of the proposal weights of the unexplored events, in MW. `GraphExpansion` keeps it."""
    best_weight: Floats = cast(Floats, _Column("_nodes", nodes.BEST_WEIGHT))
    """The largest of those weights."""

    source: Ints = cast(Ints, _Column("_links", 0))
    event: Ints = cast(Ints, _Column("_links", 1))
    target: Ints = cast(Ints, _Column("_links", 2))
    probability: Floats = cast(Floats, _Column("_edges", OUTCOME_COLUMNS))
    cost: Floats = cast(Floats, _Column("_edges", 0))
    causes_mw: Floats = cast(Floats, _Column("_edges", slice(1, OUTCOME_COLUMNS - 1)))
    """The lost load by cause: (edges, causes)."""
    weakest_bus: Floats = cast(Floats, _Column("_edges", OUTCOME_COLUMNS - 1))
    """It has a meaning only where load is lost by the cause `voltage`."""

    def __init__(self, simulator: CascadeSimulator, prior_mw: Floats, *, merge: bool = True) -> None:
        self.prior_mw = prior_mw
        self.size_bytes = 0
        self.states = nodes.NodeStates()
        self._node_by_key: dict[int, int] | None = {} if merge else None
        self._keys = GrowingRows(1, np.int64)
        self._nodes = GrowingRows(nodes.NODE_COLUMNS, np.float64)
        self._links = GrowingRows(3, np.int64)
        self._edges = GrowingRows(OUTCOME_COLUMNS + 1, np.float64)
        self._take_simulator(simulator)

    def _take_simulator(self, simulator: CascadeSimulator) -> None:
        self.simulator = simulator
        self.model = model = simulator.model
        self.rates = rates_of(model, self.prior_mw)
        self.thread_count = model.settings.search.threads or default_thread_count()
        batch_size = _BRANCH_INTERVALS_PER_BATCH // max(model.branch_count, 1)
        batch_size = min(max(batch_size, _SMALLEST_BATCH), _LARGEST_BATCH)
        self.batch_size = _AC_BATCH if model.has_ac_cascades else batch_size
        """How many intervals a thread simulates at a time."""
        self.most_edges_at_once = _BATCHES_AT_ONCE * batch_size
        self.step_s = _AC_STEP_S if model.has_ac_cascades else _STEP_S
        """For about how long threads simulate between two yields."""

    @property
    def node_count(self) -> int:
        """The number of nodes."""
        return len(self.states)

    @property
    def edge_count(self) -> int:
        """The number of edges."""
        return len(self._links.rows)

    @property
    def node_bytes(self) -> Floats:
        """The approximate memory of each node."""
        return self._bytes_of(self._nodes.rows)

    @property
    def fullness(self) -> float:
        """The graph's approximate size as a share of the setting `search.memory_mb`."""
        return self.size_bytes / (self.model.settings.search.memory_mb * 2**20)

    @property
    def room_for_edges(self) -> int:
        """About how many more edges fit in its memory, if each leads to a new node with powers of its own."""
        model = self.model
        edge_bytes = _EDGE_BYTES + _NODE_BYTES + _LEVEL_BYTES * model.levels + model.given_mw.nbytes
        return math.ceil((model.settings.search.memory_mb * 2**20 - self.size_bytes) / edge_bytes)

    def advance(self, events: Ints) -> Ints:
        """Return for each event 1 if it leads to the next level, and else 0."""
        return np.where(events == self.model.no_outage, 1, self.rates.outage_advance)

    def outage_probabilities(self, node: int) -> Floats:
        """Return the probability of every event after a node."""
        return outage_probabilities(self.model, self.states[node].stress)[0]

    def node_of(self, state: CascadeState) -> int:
        """Return a state's node, and add it if it is new."""
        return int(self.nodes_of([state])[0])

    def nodes_of(self, states: Sequence[CascadeState]) -> Ints:
        """Return `node_of` each of these states."""
        records = self.simulator.compiled(states)
        keys = np.empty(len(states), np.int64)
        rows = np.zeros((len(states), nodes.NODE_COLUMNS))
        nodes.describe_nodes(self.rates, self.model.first_load, records, records, 0, len(states), keys, rows)
        return self._merge(records, keys, rows)

    def simulate(self, source: Ints, event: Ints) -> SimulatedEdges:
        """Do `simulate_in_steps` without a pause."""
        return finish(self.simulate_in_steps(source, event))

    def simulate_in_steps(
        self, source: Ints, event: Ints, *, keeps_states: bool = True
    ) -> Steps[SimulatedEdges]:
        """Simulate events that have no edge yet, on all threads.

        Without `keeps_states` their edges will lead back to their sources. That is for the last level alone.
        """
        model = self.model
        source = np.ascontiguousarray(source)
        event = np.ascontiguousarray(event)
        before = nodes.states_at(self.states.records, source)
        reached = nodes.states_at(self.states.records, source)
        outcomes = np.empty((source.size, OUTCOME_COLUMNS))
        keys = np.empty(source.size * keeps_states, np.int64)
        rows = np.zeros((keys.size, nodes.NODE_COLUMNS))

        counts: list[int] = []

        def simulate_batch(part: slice) -> Work:
            intervals = nodes.intervals_from(self.states.records, source[part], event[part])
            yield from self.simulator.simulate_in_steps(intervals)
            counts.append(nodes.read_outcomes(intervals, model.no_outage, part.start, reached, outcomes))
            if keeps_states:
                first_load = model.first_load
                nodes.describe_nodes(
                    self.rates, first_load, reached, before, part.start, part.stop, keys, rows
                )

        size = min(self.slice_size(source.size), _BATCHES_IN_ONE * self.batch_size)
        if model.has_ac_cascades:
            size = max(math.ceil(source.size / self.thread_count), LANES)
        parts = (slice(first, min(first + size, source.size)) for first in range(0, source.size, size))
        yield from share_steps(map(simulate_batch, parts), self.thread_count, self.step_s)
        return SimulatedEdges(source, event, outcomes, reached, keys, rows, sum(counts))

    def slice_size(self, count: int) -> int:
        """Return how many of so many intervals or states a thread takes at a time."""
        if self.thread_count == 1:
            return max(count, 1)
        even_share = math.ceil(count / (2 * self.thread_count))
        return min(max(even_share, _SMALLEST_BATCH), self.batch_size)

    def add(self, simulated: SimulatedEdges, probability: Floats) -> Ints:
        """Add the edges of simulated events, which have these probabilities, and return their targets."""
        target = simulated.source
        if simulated.keys.size:
            target = self._merge(simulated.reached, simulated.keys, simulated.node_rows)
        self.link(simulated.source, simulated.event, target, probability, simulated.outcomes)
        return target

    def link(
        self, source: Ints, event: Ints | int, target: Ints, probability: Floats, outcomes: Floats | float
    ) -> None:
        """Add edges whose outcomes are already known."""
        links = self._links.extend(source.size)
        links[:, 0] = source
        links[:, 1] = event
        links[:, 2] = target
        edges = self._edges.extend(source.size)
        edges[:, :OUTCOME_COLUMNS] = outcomes
        edges[:, OUTCOME_COLUMNS] = probability
        self.size_bytes += _EDGE_BYTES * source.size

    def subgraph(self, kept: Ints) -> "Graph":
        """Return a copy with only these nodes, numbered in this order, and the edges among them."""
        other = Graph(self.simulator, self.prior_mw)
        reached = nodes.states_at(self.states.records, kept)
        other._merge(reached, self._keys.rows[kept, 0], self._nodes.rows[kept])
        new_number = np.full(self.node_count, -1)
        new_number[kept] = np.arange(kept.size)
        source = new_number[self.source]
        target = new_number[self.target]
        edges = np.flatnonzero((source >= 0) & (target >= 0))
        outcomes = self._edges.rows[edges, :OUTCOME_COLUMNS]
        other.link(source[edges], self.event[edges], target[edges], self.probability[edges], outcomes)
        return other

    def use_simulator(self, simulator: CascadeSimulator) -> None:
        """Go on under a model of the same fingerprint. Other rates change probabilities, and nothing else."""
        old_rates = self.model.rates
        self._take_simulator(simulator)
        if not np.array_equal(old_rates, self.model.rates):
            self.update_probabilities()

    def update_probabilities(self) -> None:
        """Compute every edge's probability from the model's present failure rates."""
        by_source = np.argsort(self.source, kind="stable")
        probability = np.empty(self.edge_count)
        source = self.source[by_source]
        event = self.event[by_source]
        nodes.update_probabilities(
            self.rates, self.states.records, self._nodes.rows, source, event, probability
        )
        self.probability[by_source] = probability

    def _merge(self, states: States, keys: Ints, rows: Floats) -> Ints:
        """Return the node of each state, and add those that are new."""
        old_count = self.node_count
        known = self._node_by_key
        if known is None:
            numbers = np.arange(old_count, old_count + keys.size)
        else:
            numbers = np.array([known.setdefault(key, len(known)) for key in keys.tolist()], np.int64)
        # New nodes are numbered in order, so a state starts a new one if it raises the highest number.
        highest = np.maximum.accumulate(np.append(old_count - 1, numbers))
        new = np.flatnonzero(highest[1:] > highest[:-1])
        self.states.extend(states, new)
        self._keys.extend(new.size)[:, 0] = keys[new]
        new_rows = self._nodes.extend(new.size)
        new_rows[:] = rows[new]
        self.size_bytes += int(self._bytes_of(new_rows).sum())
        return numbers

    def _bytes_of(self, rows: Floats) -> Floats:
        return rows[:, nodes.ARRAY_BYTES] + (_NODE_BYTES + _LEVEL_BYTES * self.model.levels)
