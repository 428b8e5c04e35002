"""What a state looks forward to: the chance of each event, and a guess of what is at stake in it."""

from typing import NamedTuple

from gridrisk_engine.arrays import Floats, kernel
from gridrisk_engine.cache import Cache
from gridrisk_engine.cascade.chances import chances
from gridrisk_engine.cascade.state import State
from gridrisk_engine.tree.graph import Graph
from gridrisk_engine.tree.guide import Guide
from gridrisk_engine.tree.screen import Screen

_CACHE_MB = 64
# How many intervals' danger is taken to lie beyond an event. An outage seldom changes all that follows.
_AFTER_NO_OUTAGE = 4.0
_AFTER_OUTAGE = 0.05
_LEAST_STAKE_MW = 1e-3
# A small change can tip a relay, so a guide never overrules the screen altogether.
_DOUBT = 0.1


class Outlook(NamedTuple):
    probability: Floats
    weight: Floats
    """Probability times the MW at stake."""


class Outlooks:
    def __init__(self, graph: Graph, root: int, screen: Screen, guide: Guide | None) -> None:
        self._graph, self.screen, self._guide = graph, screen, guide
        self._in_guide = {root: 0}
        """For a node, the guide's node that the same events led to."""
        self._of_node: Cache[Outlook] = Cache(_CACHE_MB)

    def of_state(self, state: State) -> Outlook:
        probability = chances(self._graph.model, state.stress)[0]
        return Outlook(probability, _weigh(probability, self.screen.severity(state)))

    def of_node(self, node: int) -> Outlook:
        outlook = self._of_node.get(node)
        if outlook is None:
            probability = self._graph.chances(node)
            weight = _weigh(probability, self.screen.severity(self._graph.states[node]))
            if self._guide and node in self._in_guide:
                known = self._guide.edges_of(self._in_guide[node])
                events = self._guide.event[known]
                weight[events] = probability[events] * self._guide.stake_mw[known] + _DOUBT * weight[events]
            outlook = self._of_node.add(node, Outlook(probability, weight), 2 * probability.nbytes)
        return outlook

    def follow(self, node: int, event: int, target: int) -> None:
        """Take note of a new node, before its outlook is asked for."""
        if self._guide and node in self._in_guide:
            known = self._guide.edges_of(self._in_guide[node])
            for match in self._guide.target[known][self._guide.event[known] == event].tolist():
                self._in_guide[target] = match

    def forget(self) -> None:
        self._of_node = Cache(_CACHE_MB)


@kernel
def _weigh(probability: Floats, severity: Floats) -> Floats:
    danger_mw = 0.0
    for event in range(severity.size - 1):
        danger_mw += probability[event] * severity[event]
    severity[-1] += (_AFTER_NO_OUTAGE - _AFTER_OUTAGE) * danger_mw
    for event in range(severity.size):
        severity[event] = probability[event] * (severity[event] + _AFTER_OUTAGE * danger_mw + _LEAST_STAKE_MW)
    return severity
