"""The exact risk of a small case, from every path to the horizon."""

import math
from collections.abc import Iterator

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.errors import InputError
from gridrisk_engine.search.base import Search
from gridrisk_engine.work import Work

MAX_OUTAGE_SETS = 1_000_000
"""A case is refused at once if more sets of elements than this could fail before the horizon."""
_REMEDY = "shorten time.horizon_min, or search with a budget"


class ExhaustiveSearch(Search):
    """Simulates every possible event, level by level. It raises `InputError` if the tree is too large."""

    method = "exhaustive"

    def _work(self) -> Work:
        graph = self.graph
        levels = self.model.levels
        self._refuse_if_too_large()
        nodes = range(self.root, self.root + 1)
        for level in range(1, levels + 1):
            old_node_count = graph.node_count
            for sources, events, probabilities in self._every_event(nodes):
                # A node first met at the last level but one is never left earlier, so these lead nowhere.
                simulated = yield from graph.simulate_in_steps(sources, events, keeps_states=level < levels)
                yield from self.count(simulated.interval_count)
                graph.add(simulated, probabilities)
                yield
                if graph.fullness > 1:
                    raise InputError(
                        f"the whole tree does not fit in search.memory_mb: raise that, {_REMEDY}"
                    )
            nodes = range(old_node_count, graph.node_count)

    def _every_event(self, nodes: range) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield every possible event of these nodes, with its node and its probability, a batch at a time."""
        most_edges = self.graph.most_edges_at_once
        nodes_at_once = max(most_edges // (self.model.no_outage + 1), 1)
        for first in range(nodes.start, nodes.stop, nodes_at_once):
            some_nodes = range(first, min(first + nodes_at_once, nodes.stop))
            probability = np.array([self.graph.outage_probabilities(node) for node in some_nodes])
            rows, events = np.nonzero(probability)
            for start in range(0, events.size, most_edges):
                part = slice(start, start + most_edges)
                yield first + rows[part], events[part], probability[rows[part], events[part]]

    def _refuse_if_too_large(self) -> None:
        levels = self.model.levels
        elements = int(np.count_nonzero(self.graph.outage_probabilities(self.root)[:-1]))
        outage_sets = sum(math.comb(elements, outages) for outages in range(levels + 1))
        if outage_sets > MAX_OUTAGE_SETS:
            raise InputError(
                f"{elements} elements can fail over {levels} levels, which is past the limit of "
                f"{MAX_OUTAGE_SETS:,} sets of outages for an exhaustive assessment: {_REMEDY}"
            )
