"""The explored cascades that add most to the risk."""

import heapq
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.system import EPS
from gridrisk_engine.search.graph.evaluation import MW, Edges, GraphEvaluation

# The search for paths gives up after taking this many entries from its heap.
_MOST_HEAP_POPS = 5000
# In the heap, this stands in place of a node for a path that is to be reported and not continued.
_COMPLETE = -1


class LossPath(NamedTuple):
    """A path through the graph, from the root up to an interval that loses load."""

    edges: tuple[int, ...]
    """The edge of each event, as a position in `GraphEvaluation.edges`."""
    levels: tuple[int, ...]
    """The level that each of them leaves."""
    probability: float
    loss_mw: float
    """The total loss from level 1 to the last of these intervals."""


def riskiest(evaluation: GraphEvaluation, count: int) -> list[LossPath]:
    """Return up to `count` paths, ranked by probability times the loss of their last interval.

    That product is a path's own part of the risk. Its maximum over all continuations is known exactly, so a
    best-first search finds the paths in order. Of paths with the same outages at the same times, only the
    first is kept.
    """
    edges = evaluation.edges
    best_continuation = _best_continuation(edges, evaluation.levels)
    found: dict[tuple[tuple[int, int], ...], LossPath] = {}
    heap = [(-best_continuation[0, evaluation.root], evaluation.root, 0, LossPath((), (), 1.0, 0.0))]
    for _ in range(_MOST_HEAP_POPS):
        if not heap or len(found) == count:
            break
        _, node, level, path = heapq.heappop(heap)
        if node == _COMPLETE:
            found.setdefault(_timed_outages(evaluation, path), path)
            continue
        outgoing = np.arange(edges.start[node], edges.start[node + 1])
        probability = path.probability * edges.probability[outgoing]
        loss_mw = edges.outcome[outgoing, MW]
        risk_now_mw = probability * loss_mw * (loss_mw > EPS)
        next_level = level + edges.advance[outgoing]
        risk_later_mw = probability * best_continuation[next_level, edges.target[outgoing]]
        for risk_mw, goes_on in (risk_now_mw, False), (risk_later_mw, True):
            for i in np.argsort(-risk_mw, kind="stable")[:count].tolist():
                if risk_mw[i] > 0:
                    edge = int(outgoing[i])
                    total_mw = path.loss_mw + float(loss_mw[i])
                    longer = LossPath(
                        (*path.edges, edge), (*path.levels, level), float(probability[i]), total_mw
                    )
                    next_node = int(edges.target[edge]) if goes_on else _COMPLETE
                    heapq.heappush(heap, (-risk_mw[i], next_node, int(next_level[i]), longer))
    return list(found.values())


def _timed_outages(evaluation: GraphEvaluation, path: LossPath) -> tuple[tuple[int, int], ...]:
    events = evaluation.edges.event[list(path.edges)].tolist()
    timed = zip(path.levels, events, strict=True)
    return tuple((level, event) for level, event in timed if event != evaluation.model.no_outage)


@kernel
def _best_continuation(edges: Edges, levels: int) -> Floats:
    """Return the largest probability · last loss of any path from each level and node, in MW."""
    best = np.zeros((levels + 1, edges.no_outage_edge.size))
    for level in range(levels - 1, -1, -1):
        for node in edges.node_order[::-1]:
            for edge in range(edges.start[node], edges.start[node + 1]):
                loss_mw = edges.outcome[edge, MW] if edges.outcome[edge, MW] > EPS else 0.0
                later_mw = best[level + edges.advance[edge], edges.target[edge]]
                best[level, node] = max(best[level, node], edges.probability[edge] * max(loss_mw, later_mw))
    return best
