"""What one search leaves for the next on the same grid."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.cascade.state import State
from gridrisk_engine.tree.batch import Batch
from gridrisk_engine.tree.graph import Graph
from gridrisk_engine.tree.growth import Growth
from gridrisk_engine.tree.screen import Screen
from gridrisk_engine.tree.survey import MW, Survey

# Of the risk, times the tolerance. Below it, growth and sampling do as well as a replay.
_WORTH_REPLAYING = 2e-3


class Guide(NamedTuple):
    """The sequences of events that mattered. It holds no value, so it cannot go stale."""

    outages: Ints
    """All that was out at the root. With other outages, other sequences matter."""
    parent: Ints
    """For each step, the earlier step that it follows, or -1 for the root. The weightiest come first."""
    event: Ints


@dataclass
class Memory:
    guide: Guide
    graph: Graph | None
    """Its states and outcomes hold only under a model of the same fingerprint."""
    root: int = 0
    batches: Sequence[Batch] = ()
    screen: Screen | None = None


def outages_of(model: Model, root: State) -> Ints:
    return np.union1d(np.flatnonzero(~model.live), root.stress.gone)


def guide_of(survey: Survey, most: int) -> Guide:
    edges = survey.edges
    worth_mw = survey.downstream(survey.mass, survey.explored_value)
    least_mw = _WORTH_REPLAYING * survey.model.settings.search.tolerance * survey.lower[MW]
    heap: list[tuple[float, int, int]] = []
    seen, parents, events = set[int](), list[int](), list[int]()
    node, step = survey.root, -1
    while len(events) < most:
        if node not in seen:
            seen.add(node)
            for edge in range(edges.start[node], edges.start[node + 1]):
                if worth_mw[edge] > least_mw:
                    heapq.heappush(heap, (-worth_mw[edge], edge, step))
        if not heap:
            break
        _, edge, parent = heapq.heappop(heap)
        node, step = int(edges.target[edge]), len(events)
        parents.append(parent)
        events.append(int(edges.event[edge]))
    outages = outages_of(survey.model, survey.graph.states[survey.root])
    return Guide(outages, np.array(parents, np.int64), np.array(events, np.int64))


def replay(guide: Guide, graph: Graph, root: int, growth: Growth) -> Iterator[None]:
    """Simulate the guide's sequences afresh, skipping those that can no longer happen."""
    reached: dict[int, int] = {-1: root}
    for step, (parent, event) in enumerate(zip(guide.parent.tolist(), guide.event.tolist(), strict=True)):
        if graph.fullness > 1:
            return
        if parent in reached and growth.can_happen(reached[parent], event):
            reached[step] = growth.expand(reached[parent], event)
            yield


def thinned(survey: Survey, size_bytes: float) -> Graph:
    """A copy of about that size, with the nodes that matter most from the survey's root, which is node 0."""
    old = survey.graph
    worth: Floats = (survey.mass[:-1] * survey.value[:-1, :, MW]).sum(axis=0) + 1e-6 * survey.mass.sum(axis=0)
    # A node is worth keeping for its own risk, and for that of the losses on the way to it.
    worth += np.bincount(survey.edges.target, survey.edge_mass * survey.edges.outcome[:, MW], worth.size)
    new = Graph(old.simulator, old.prior)
    renumbered: dict[int, int] = {}
    heap: list[tuple[float, int, State | None]] = [(0.0, survey.root, None)]
    queued = {survey.root}
    while heap and (not renumbered or new.size_bytes < size_bytes):
        _, node, parent = heapq.heappop(heap)
        renumbered[node] = new.node_of(old.states[node], parent)
        for edge in old.edges_of[node].values():
            if (target := old.target[edge]) not in queued and worth[target] > 0:
                queued.add(target)
                heapq.heappush(heap, (-worth[target], target, old.states[node]))
    for node, source in renumbered.items():
        for event, edge in old.edges_of[node].items():
            if (target := renumbered.get(old.target[edge], -1)) >= 0:
                new.link(
                    source, event, target, 0.0, old.cost[edge], tuple(old.causes_mw[3 * edge : 3 * edge + 3])
                )
    if len(old.open_weight) == len(old.states):
        for column in "open_weight", "best_weight", "best_event":
            getattr(new, column).extend(getattr(old, column)[node] for node in renumbered)
    new.reweigh()
    return new
