"""The sequences of events that mattered in an earlier search. They steer a new one, and add no risk to it."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.search.graph.evaluation import MW, TINY, GraphEvaluation

NO_HINT = -1

# Hints hold at most this many edges.
_MOST_EDGES = 5000
# A harmless outage keeps this share of the risk after it, since exploring it still raises the lower bound.
_HARMLESS_SHARE = 0.05
# This share of the risk is added to every impact in the ranking, so that likely edges without one are kept.
_RANKING_FLOOR_SHARE = 1e-3


class SearchHints(NamedTuple):
    """The most important edges of an earlier graph, sorted by source. Node 0 is its root."""

    outages: Ints
    """All that was out at the root. With other outages, other sequences matter."""
    source: Ints
    event: Ints
    target: Ints
    impact_mw: Floats
    """For each edge, about how much its event changes the expected loss, compared with no outage."""


@record
class HintTables:
    """The hints for kernels. Those of node n are from `start[n]` to `start[n + 1]`, sorted by event."""

    start: Ints
    event: Ints
    impact_mw: Floats


class HintedNodes:
    """For each node of a graph, the node of the hints that the same events led to, or `NO_HINT`."""

    def __init__(self, hints: SearchHints | None, root: int, no_outage: int) -> None:
        nothing = np.empty(0, np.int64)
        hints = hints or SearchHints(nothing, nothing, nothing, nothing, np.empty(0))
        self._event_count = no_outage + 1
        codes = hints.source * self._event_count + hints.event
        order = np.argsort(codes)
        self._codes = codes[order]
        self._target = hints.target[order]
        node_count = 1 + max(hints.source.max(initial=0), hints.target.max(initial=0))
        start = np.searchsorted(hints.source[order], np.arange(node_count + 1))
        self.tables = HintTables(start, hints.event[order], hints.impact_mw[order])
        # The last entry stands for every later node.
        self._hint_node = np.full(root + 2, NO_HINT)
        self.has_any = bool(codes.size)
        if self.has_any:
            self._hint_node[root] = 0

    def of(self, nodes: Ints) -> Ints:
        """Return the node of the hints for each of these."""
        return self._hint_node.take(nodes, mode="clip")

    def match(self, source: Ints, event: Ints, target: Ints, first_new_node: int) -> None:
        """Find in the hints the new nodes that these edges lead to."""
        if not self.has_any:
            return
        codes = self.of(source) * self._event_count + event
        found = np.minimum(self._codes.searchsorted(codes), self._codes.size - 1)
        is_match = (self._codes[found] == codes) & (target >= first_new_node)
        if is_match.any():
            missing = max(target.max() + 2 - self._hint_node.size, 0)
            self._hint_node = np.append(self._hint_node, np.full(missing, NO_HINT))
            self._hint_node[target[is_match]] = self._target[found[is_match]]


def outages_of(model: SystemModel, root: CascadeState) -> Ints:
    """Return the sorted events of all the elements that are out of service at the root."""
    return np.union1d(np.flatnonzero(~model.live), root.stress.gone)


def hints_of(evaluation: GraphEvaluation) -> SearchHints:
    """Return the edges of a graph that rank highest by expected visits times impact."""
    edges = evaluation.edges
    conditional_risk_mw, baseline_mw = evaluation.risk_if_taken() / np.maximum(
        evaluation.visits[edges.source], TINY
    )
    baseline_mw *= edges.event != evaluation.model.no_outage
    impact_mw = np.abs(conditional_risk_mw - baseline_mw) + _HARMLESS_SHARE * np.abs(baseline_mw)

    importance = evaluation.edge_visits * (impact_mw + _RANKING_FLOOR_SHARE * evaluation.lower[MW])
    kept = np.argsort(-importance, kind="stable")[:_MOST_EDGES]
    # The root and node 0 swap their numbers.
    new_number = np.arange(evaluation.node_count)
    new_number[[0, evaluation.root]] = evaluation.root, 0
    kept = kept[np.argsort(new_number[edges.source[kept]], kind="stable")]
    return SearchHints(
        outages=outages_of(evaluation.model, evaluation.graph.states[evaluation.root]),
        source=new_number[edges.source[kept]],
        event=edges.event[kept],
        target=new_number[edges.target[kept]],
        impact_mw=impact_mw[kept],
    )
