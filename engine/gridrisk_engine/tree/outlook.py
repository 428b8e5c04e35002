"""What a state looks forward to: the chance of each event, and a guess of what is at stake in it."""

from typing import NamedTuple

from gridrisk_engine.arrays import Floats, kernel
from gridrisk_engine.cache import Cache
from gridrisk_engine.cascade.chances import chances
from gridrisk_engine.cascade.state import State
from gridrisk_engine.tree.graph import Graph
from gridrisk_engine.tree.screen import Screen

_CACHE_MB = 64
# How many intervals' danger is taken to lie beyond an event. An outage seldom changes all that follows.
_AFTER_NO_OUTAGE = 4.0
_AFTER_OUTAGE = 0.05
_LEAST_STAKE_MW = 1e-3


class Outlook(NamedTuple):
    probability: Floats
    weight: Floats
    """Probability times the MW at stake."""


class Outlooks:
    def __init__(self, graph: Graph, screen: Screen) -> None:
        self._graph = graph
        self.screen = screen
        self._of_node: Cache[Outlook] = Cache(_CACHE_MB)

    def of_state(self, state: State) -> Outlook:
        probability = chances(self._graph.model, state.stress)[0]
        return Outlook(probability, _weigh(probability, self.screen.severity(state)))

    def of_node(self, node: int) -> Outlook:
        outlook = self._of_node.get(node)
        if outlook is None:
            probability = self._graph.chances(node)
            outlook = Outlook(
                probability, _weigh(probability, self.screen.severity(self._graph.states[node]))
            )
            self._of_node.add(node, outlook, 2 * probability.nbytes)
        return outlook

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
