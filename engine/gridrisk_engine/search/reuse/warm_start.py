"""What one search leaves for the next on the same grid."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.search.graph.evaluation import MW, GraphEvaluation
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.reuse.carry import EarlierEstimate
from gridrisk_engine.search.reuse.nearness import is_alike
from gridrisk_engine.search.sampling.batch import Batch
from gridrisk_engine.search.steering.hints import SearchHints
from gridrisk_engine.search.steering.impacts import LearntImpacts
from gridrisk_engine.search.steering.screening import ContingencyScreen

# In pruning, every node counts as if it risked this much more, so that the likely harmless ones are kept.
_LEAST_VALUE_MW = 1e-6


@dataclass
class WarmStart:
    """The parts of an earlier search. The new search decides which of them still hold."""

    hints: SearchHints | None
    graph: Graph | None
    """Its states and outcomes hold only under a model of the same fingerprint."""
    root: int = 0
    batches: Sequence[Batch] = ()
    screen: ContingencyScreen | None = None
    impacts: LearntImpacts | None = None
    generation: int = 0
    """How many searches have come before the one that left this."""
    unexplored_mw: float = math.inf
    """The size of the unexplored risk that the latest batch was weighted by."""
    estimate: EarlierEstimate | None = None
    """It can be carried over to a state that is near."""

    def hints_if_alike(self, model: SystemModel, root: CascadeState) -> SearchHints | None:
        """Return the hints for a root with other outages, if its loadings are much the same."""
        graph = self.graph
        return self.hints if graph and is_alike(model, root, graph.model, graph.states[self.root]) else None


def pruned(evaluation: GraphEvaluation, size_bytes: float) -> Graph:
    """Return a copy of the graph of about `size_bytes`, with the nodes that carry most risk.

    The copy is connected, and its node 0 is the evaluation's root.
    """
    edges = evaluation.edges
    importance = _node_importance(evaluation)
    node_bytes = evaluation.graph.node_bytes
    kept: list[int] = []
    kept_bytes = 0.0
    heap = [(0.0, evaluation.root)]
    queued = {evaluation.root}
    while heap and (not kept or kept_bytes < size_bytes):
        node = heapq.heappop(heap)[1]
        kept.append(node)
        kept_bytes += node_bytes[node]
        for target in edges.target[edges.start[node] : edges.start[node + 1]].tolist():
            if target not in queued and importance[target] > 0:
                queued.add(target)
                heapq.heappush(heap, (-importance[target], target))
    return evaluation.graph.subgraph(np.array(kept))


def _node_importance(evaluation: GraphEvaluation) -> Floats:
    """Return for each node the risk in MW that follows it, plus that of the edges that lead to it."""
    edges = evaluation.edges
    reach = evaluation.reach_probability
    following_mw = (reach[:-1] * evaluation.value[:-1, :, MW]).sum(axis=0)
    edge_risk_mw = evaluation.edge_visits * edges.outcome[:, MW]
    arriving_mw = np.bincount(edges.target, edge_risk_mw, evaluation.node_count)
    importance: Floats = following_mw + _LEAST_VALUE_MW * reach.sum(axis=0) + arriving_mw
    return importance
