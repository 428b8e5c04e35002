"""The explored part of the Markovian tree. Equal states are stored once, which makes it a graph."""

from array import array
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.chances import chances
from gridrisk_engine.cascade.interval import Simulator, Transition
from gridrisk_engine.cascade.state import State

_NODE_BYTES = 1800
_LEVEL_BYTES = 64
_EDGE_BYTES = 250


class Prior(NamedTuple):
    """What some events are expected to lose at once, in whatever state. A control variate, never a result."""

    events: Ints
    outcome: Floats
    """For every event, the loss in MW and its cost."""


class Graph:
    """Nodes and edges are numbered as they come and never change, so the first n edges are a graph too."""

    def __init__(self, simulator: Simulator, prior: Prior) -> None:
        self.simulator, self.model, self.prior = simulator, simulator.model, prior
        self.size_bytes = 0
        self._nodes: dict[Hashable, int] = {}

        self.states: list[State] = []
        self.edges_of: list[dict[int, int]] = []
        """For each node, the edge of each event that has been simulated."""
        self.demand_mw = array("d")
        self.options = array("q")
        """How many events can follow; -1 until the chances have been asked for."""
        self.expected_failures = array("d")
        self.expected_prior_mw = array("d")

        self.source, self.event, self.target = array("q"), array("q"), array("q")
        self.probability = array("d")
        self.outcome = array("d")
        """Two for each edge: the loss in MW, and the cost."""

    @property
    def edge_count(self) -> int:
        return len(self.source)

    @property
    def is_full(self) -> bool:
        return self.size_bytes > self.model.settings.search.memory_mb * 2**20

    def explored(self, node: int) -> Ints:
        return np.fromiter(self.edges_of[node], np.int64)

    def node_of(self, state: State, parent: State | None = None) -> int:
        node = self._nodes.setdefault(state.key(), len(self.states))
        if node == len(self.states):
            self.states.append(state)
            self.edges_of.append({})
            self.demand_mw.append(self.model.demand_mw(state.point.power_mw))
            self.options.append(-1)
            self.expected_failures.append(0.0)
            self.expected_prior_mw.append(0.0)
            self.size_bytes += (
                _NODE_BYTES + _LEVEL_BYTES * self.model.levels + 2 * state.stress.loading.nbytes
            )
            if parent is None or state.point.power_mw is not parent.point.power_mw:
                self.size_bytes += state.point.power_mw.nbytes
        return node

    def chances(self, node: int) -> Floats:
        probability, self.expected_failures[node] = chances(self.model, self.states[node].stress)
        self.options[node] = int(np.count_nonzero(probability))
        events = self.prior.events
        self.expected_prior_mw[node] = (
            probability[events] @ self.prior.outcome[events, 0] if events.size else 0.0
        )
        return probability

    def expand(self, node: int, event: int, probability: float, *, keep_state: bool = True) -> int:
        """Simulate an event that has no edge yet, and return the node that it leads to.

        Without `keep_state` the edge leads back to its source. That is for edges of the last level alone.
        """
        state = self.states[node]
        transition = self.simulator.step(state, event)
        keep_state = keep_state and transition.state is not state
        target = self.node_of(transition.state, state) if keep_state else node
        self._link(node, event, target, probability, transition)
        return target

    def _link(self, node: int, event: int, target: int, probability: float, transition: Transition) -> None:
        self.edges_of[node][event] = self.edge_count
        self.source.append(node)
        self.event.append(event)
        self.target.append(target)
        self.probability.append(probability)
        self.outcome.extend((transition.loss_mw, transition.cost))
        self.size_bytes += _EDGE_BYTES
