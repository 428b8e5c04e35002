"""The exact risk of a small case, from every path to the horizon.

In continuous time any number of elements can fail within one interval. Unless the grid has very few, the
events of negligible probability are then left out, and the result's bounds say what they could add.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.errors import InputError
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.graph.evaluation import GraphEvaluation
from gridrisk_engine.work import Work

MAX_OUTAGE_SETS = 1_000_000
"""A case is refused at once if more sets of elements than this could fail before the horizon."""
_REMEDY = "shorten time.horizon_min, or search with a budget"
_MOST_ELEMENTS_IN_FULL = 8
_NEGLIGIBLE_PROBABILITY = 1e-9


class ExhaustiveSearch(Search):
    """Simulates every possible event, level by level. It raises `InputError` if the tree is too large."""

    method = "exhaustive"

    def _work(self) -> Work:
        self._refuse_if_too_large()
        yield from self._in_continuous_time() if self.model.is_continuous else self._level_by_level()

    def _level_by_level(self) -> Work:
        graph = self.graph
        levels = self.model.levels
        nodes = np.array([self.root])
        for level in range(1, levels + 1):
            old_node_count = graph.node_count
            # A node first met at the last level but one is never left earlier, so these lead nowhere.
            yield from self._expand(nodes, graph.outage_probabilities, keeps_states=level < levels)
            nodes = np.arange(old_node_count, graph.node_count)

    def _in_continuous_time(self) -> Work:
        element_count = np.count_nonzero(self.model.live) - self.immediate.state.stress.gone.size
        least = 0.0 if element_count <= _MOST_ELEMENTS_IN_FULL else _NEGLIGIBLE_PROBABILITY
        visits_when_expanded = np.empty(0)
        while True:
            evaluation = self.evaluation
            visits = evaluation.visits
            earlier = np.pad(visits_when_expanded, (0, visits.size - visits_when_expanded.size))
            # More paths into a node may have made more of its events worth simulating.
            is_due = (visits * (evaluation.unexplored_probability > 0) > least) & (visits > 2 * earlier)
            if not is_due.any():
                break
            visits_when_expanded = np.where(is_due, visits, earlier)
            wanted = partial(self._worth_simulating, evaluation, least)
            yield from self._expand(np.flatnonzero(is_due), wanted, keeps_states=True)
        self._end_round()

    def _worth_simulating(self, evaluation: GraphEvaluation, least: float, node: int) -> Floats:
        """Return the probabilities of a node's events, with 0 for those that are explored or negligible."""
        probability = self.graph.outage_probabilities(node)
        edges = evaluation.edges
        if least:
            probability[:-1] *= probability[:-1] * evaluation.visits[node] > least
        probability[edges.event[edges.start[node] : edges.start[node + 1]]] = 0.0
        return probability

    def _expand(self, nodes: Ints, probabilities_of: Callable[[int], Floats], *, keeps_states: bool) -> Work:
        """Simulate every event to which `probabilities_of` these nodes gives any, a batch at a time."""
        graph = self.graph
        most_edges = graph.most_edges_at_once
        nodes_at_once = max(most_edges // (self.model.no_outage + 1), 1)
        for first in range(0, nodes.size, nodes_at_once):
            some_nodes = nodes[first : first + nodes_at_once]
            probability = np.array([probabilities_of(node) for node in some_nodes.tolist()])
            every_row, every_event = np.nonzero(probability)
            for start in range(0, every_event.size, most_edges):
                rows, events = every_row[start : start + most_edges], every_event[start : start + most_edges]
                simulated = yield from graph.simulate_in_steps(
                    some_nodes[rows], events, keeps_states=keeps_states
                )
                yield from self.count(simulated.interval_count)
                graph.add(simulated, probability[rows, events])
                yield
                if graph.fullness > 1:
                    raise InputError(
                        f"the whole tree does not fit in search.memory_mb: raise that, {_REMEDY}"
                    )

    def _refuse_if_too_large(self) -> None:
        levels = self.model.levels
        elements = int(np.count_nonzero(self.graph.outage_probabilities(self.root)[:-1]))
        outage_sets = sum(math.comb(elements, outages) for outages in range(levels + 1))
        if outage_sets > MAX_OUTAGE_SETS:
            raise InputError(
                f"{elements} elements can fail over {levels} levels, which is past the limit of "
                f"{MAX_OUTAGE_SETS:,} sets of outages for an exhaustive assessment: {_REMEDY}"
            )
