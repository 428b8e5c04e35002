"""Best-first growth of the graph, by the probability of reaching a node times an event's proposal weight.

The best candidates are simulated together, as one wave. The events of the nodes that a wave adds compete for
the next wave at once, with the probability that led to them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.intervals import CAUSES
from gridrisk_engine.cascade.state_records import States
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.threads import map_slices
from gridrisk_engine.search.graph.evaluation import GraphEvaluation
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.steering.draws import excluding, heaviest, total_weight
from gridrisk_engine.search.steering.proposal import (
    ProposalCache,
    ProposalRequests,
    no_requests,
    propose_all,
    request,
)
from gridrisk_engine.work import Work

# A harmless outage is worth an edge for this share of the risk that follows it.
_HARMLESS_SHARE = 0.0125
# A wave takes at most this share of a round's edges, and none below this share of the best priority.
_WAVE_SHARE = 0.3
_LEAST_PRIORITY_SHARE = 0.003
# A command's wait and its ramp take many intervals once the horizon has more levels than this.
_MANY_LEVELS = 10
# Few ramps take more intervals than this.
_RAMP_LEVELS = 10
# In AC the waves are fewer and larger, so that they fill the solver's lanes.
_AC_RAMP_LEVELS = 2
# The nodes of the graph are ranked in groups, from the best. Each group is this many times the one before.
_FIRST_GROUP = 16
_GROUP_GROWTH = 4
# This many nodes are ranked in about the time that one interval is simulated.
_NODES_PER_INTERVAL = 2

_SHED = CAUSES.index("redispatch")

# The columns of a table of candidates. A float holds the number of a node or of an event exactly.
_NODE = 0
_EVENT = 1
_PROBABILITY = 2
_PRIORITY = 3
_COLUMNS = 4


class _Explored(NamedTuple):
    """The events that have an edge from each of some nodes: `event[first:last]`, in rising order."""

    first: Ints
    last: Ints
    event: Ints


class _Candidates:
    """The unexplored events of the highest priority, as many as are still wanted."""

    def __init__(self, wanted: int) -> None:
        self.wanted = wanted
        self.rows = np.empty((0, _COLUMNS))
        self.least_priority = 0.0
        """No event of this priority or less can be among them."""

    def add(self, rows: Floats) -> None:
        """Let more events compete."""
        rows = np.concatenate([self.rows, rows])
        if 0 < self.wanted <= len(rows):
            rows = rows[np.argpartition(-rows[:, _PRIORITY], self.wanted - 1)[: self.wanted]]
            self.least_priority = rows[-1, _PRIORITY]
        self.rows = rows

    def take(self, most: int) -> Floats:
        """Remove and return the next wave."""
        priority = self.rows[:, _PRIORITY]
        is_taken = priority >= _LEAST_PRIORITY_SHARE * priority.max()
        if np.count_nonzero(is_taken) > most:
            is_taken[np.argpartition(-priority, most - 1)[most:]] = False
        wave: Floats = self.rows[is_taken]
        self.rows = self.rows[~is_taken]
        self.wanted -= len(wave)
        return wave


class GraphExpansion:
    """Adds edges to a graph, and keeps each node's `unexplored_weight` and `best_weight`."""

    def __init__(self, graph: Graph, proposals: ProposalCache) -> None:
        self._graph = graph
        self._proposals = proposals
        self._first_new_edge = graph.edge_count
        self._most_nodes_at_once = _NODES_PER_INTERVAL * graph.most_edges_at_once

    def register_root(self, root: int) -> None:
        """Give the root its priority, unless it has been explored before."""
        if root not in self._graph.source:
            nodes = np.array([root])
            self._rank(nodes, self._add_self_loops(nodes))

    def grow(self, evaluation: GraphEvaluation, count: int, count_intervals: Callable[[int], Work]) -> Work:
        """Add up to `count` edges. Call `update_sources` afterwards. `count_intervals` is `Search.count`."""
        graph = self._graph
        self._first_new_edge = graph.edge_count
        if graph.fullness >= 1:
            return
        candidates = _Candidates(count)
        reach = np.empty((evaluation.node_count + count, evaluation.levels))
        priority = evaluation.visits * graph.best_weight
        best_nodes = _highest(priority, count)
        group_size = _FIRST_GROUP
        while (best_nodes := best_nodes[priority[best_nodes] > candidates.least_priority]).size:
            nodes, best_nodes = np.split(best_nodes, [group_size])
            reach[nodes] = evaluation.reach_probability[:-1, nodes].T
            candidates.add(
                self._rank(nodes, _explored(evaluation, nodes), evaluation.visits[nodes], candidates)
            )
            group_size = min(group_size * _GROUP_GROWTH, self._most_nodes_at_once)
            yield

        # A wave goes down only one level. It takes one for each to follow hints, or a command's long wait.
        goes_deep = self._proposals.hinted.has_any or evaluation.levels > _MANY_LEVELS
        ramp_levels = _AC_RAMP_LEVELS if graph.model.has_ac_cascades else _RAMP_LEVELS
        wave_count = min(evaluation.levels, graph.model.delay + ramp_levels)
        wave_share = min(1 / wave_count, _WAVE_SHARE) if goes_deep else _WAVE_SHARE
        most_in_wave = min(max(int(wave_share * count), 1), graph.most_edges_at_once)
        while candidates.wanted and len(candidates.rows) and graph.fullness < 1:
            wave = candidates.take(min(most_in_wave, graph.room_for_edges))
            source, event = wave[:, _NODE].astype(np.int64), wave[:, _EVENT].astype(np.int64)
            simulated = yield from graph.simulate_in_steps(source, event)
            yield from count_intervals(simulated.interval_count)
            probability = wave[:, _PROBABILITY].copy()
            old_node_count = graph.node_count
            target = graph.add(simulated, probability)
            self._proposals.hinted.match(simulated.source, simulated.event, target, old_node_count)
            self._proposals.impacts.observe_shedding(float(graph.causes_mw[-len(wave) :, _SHED].max()))

            nodes = np.arange(old_node_count, graph.node_count)
            waiting_probability = graph.waiting_probability[nodes]
            _reach_new_nodes(
                reach, source, target, graph.advance(event), probability, old_node_count, waiting_probability
            )
            candidates.add(
                self._rank(nodes, self._add_self_loops(nodes), reach[nodes].sum(axis=1), candidates)
            )
            yield

    def update_sources(self, evaluation: GraphEvaluation) -> Work:
        """Update the nodes from which `grow` has added edges."""
        graph = self._graph
        source = graph.source[self._first_new_edge :]
        is_outage = graph.event[self._first_new_edge :] != graph.model.no_outage
        # A self-loop was already there when its node was ranked.
        is_changed = np.zeros(graph.node_count, np.bool_)
        is_changed[source[is_outage | (graph.waiting_probability[source] == 0)]] = True
        return self._update(evaluation, np.flatnonzero(is_changed))

    def update_priorities(self, evaluation: GraphEvaluation, count: int) -> Work:
        """Update the `count` nodes that are most often left, after the rates or the impacts have changed."""
        # An event that could not happen before may now, in a node that seemed to have none left.
        is_due = (evaluation.unexplored_probability > 0) & (self._graph.best_weight == 0)
        is_due[_highest(evaluation.visits * evaluation.unexplored_probability, count)] = True
        return self._update(evaluation, np.flatnonzero(is_due))

    def _update(self, evaluation: GraphEvaluation, nodes: Ints) -> Work:
        for first in range(0, nodes.size, self._most_nodes_at_once):
            some_nodes = nodes[first : first + self._most_nodes_at_once]
            self._rank(some_nodes, _explored(evaluation, some_nodes))
            yield

    def _add_self_loops(self, nodes: Ints) -> _Explored:
        """Give each settled one of these new nodes its edge without an outage, which needs no simulation."""
        graph = self._graph
        probability = graph.waiting_probability[nodes]
        waits = probability > 0
        graph.link(nodes[waits], graph.model.no_outage, nodes[waits], probability[waits], 0.0)
        return _Explored(
            np.zeros(nodes.size, np.int64), waits.astype(np.int64), np.array([graph.model.no_outage])
        )

    def _rank(
        self,
        nodes: Ints,
        explored: _Explored,
        visits: Floats | None = None,
        candidates: _Candidates | None = None,
    ) -> Floats:
        """Update the weights of some nodes. Return their events that can compete with the `candidates`."""
        graph = self._graph
        inputs = self._proposals.inputs
        hint_nodes = self._proposals.hinted.of(nodes)
        node_visits = np.zeros(nodes.size) if visits is None else visits
        least_priority, most = (candidates.least_priority, candidates.wanted) if candidates else (0.0, 0)
        weights = np.empty((nodes.size, 2))

        def rank_some(part: slice) -> Floats:
            requests = _requests_of(graph.states.records, nodes[part], hint_nodes[part])
            propose_all(inputs, requests)
            edges = explored.first[part], explored.last[part], explored.event
            return _rank_events(
                requests, nodes[part], *edges, node_visits[part], least_priority, most, weights[part]
            )

        size = _NODES_PER_INTERVAL * graph.slice_size(nodes.size // _NODES_PER_INTERVAL + 1)
        found = map_slices(rank_some, nodes.size, size, graph.thread_count)
        graph.unexplored_weight[nodes], graph.best_weight[nodes] = weights.T
        return np.concatenate(found)


def _explored(evaluation: GraphEvaluation, nodes: Ints) -> _Explored:
    edges = evaluation.edges
    return _Explored(edges.start[nodes], edges.start[nodes + 1], edges.event)


def _highest(values: Floats, count: int) -> Ints:
    """Return the positions of up to so many of the highest values, from the highest."""
    positions = np.argpartition(-values, count)[:count] if count < values.size else np.arange(values.size)
    return positions[np.argsort(-values[positions], kind="stable")]


@kernel
def _requests_of(states: States, nodes: Ints, hint_nodes: Ints) -> ProposalRequests:
    requests = no_requests()
    for position in range(nodes.size):
        request(requests, states.items[nodes[position]], hint_nodes[position])
    return requests


@kernel
def _rank_events(
    requests: ProposalRequests,
    nodes: Ints,
    first_explored: Ints,
    last_explored: Ints,
    explored_event: Ints,
    visits: Floats,
    least_priority: float,
    most: int,
    weights: Floats,
) -> Floats:
    """Fill in each node's unexplored and best weight, and return the candidates above `least_priority`."""
    found = []
    for position in range(nodes.size):
        explored = explored_event[first_explored[position] : last_explored[position]]
        proposal = excluding(requests.proposals[position], explored)
        least_weight = least_priority / visits[position] if visits[position] > 0 and most else np.inf
        best_weight, events = heaviest(proposal, _HARMLESS_SHARE * proposal.later_risk_mw, least_weight, most)
        weights[position, 0] = total_weight(proposal, 0.0) if best_weight else 0.0
        weights[position, 1] = best_weight
        for event, probability, weight in events:
            found.append((float(nodes[position]), float(event), probability, visits[position] * weight))
    rows = np.empty((len(found), _COLUMNS))
    for row in range(len(found)):
        for column in range(_COLUMNS):
            rows[row, column] = found[row][column]
    return rows


@kernel
def _reach_new_nodes(
    reach: Floats,
    source: Ints,
    target: Ints,
    advance: Ints,
    probability: Floats,
    first_new: int,
    waiting_probability: Floats,
) -> None:
    """Fill in the probability of being at each new node at each level, by way of these edges."""
    for new in range(waiting_probability.size):
        for level in range(reach.shape[1]):
            reach[first_new + new, level] = 0.0
    for edge in range(source.size):
        if target[edge] >= first_new:
            by_this_edge = 0.0
            for level in range(advance[edge], reach.shape[1]):
                by_this_edge *= waiting_probability[target[edge] - first_new]
                by_this_edge += reach[source[edge], level - advance[edge]] * probability[edge]
                reach[target[edge], level] += by_this_edge
