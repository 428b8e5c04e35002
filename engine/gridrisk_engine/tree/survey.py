"""The graph at one moment, swept: probability pushed down its levels, and value pulled up."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, kernel
from gridrisk_engine.tree.graph import Graph

MW, MONEY = 0, 1
"""Where a value comes as a pair, these are its places."""


class Edges(NamedTuple):
    """Sorted by source: those of node n are `start[n]` to `start[n + 1]`."""

    start: Ints
    source: Ints
    event: Ints
    target: Ints
    probability: Floats
    outcome: Floats
    quiet: Ints
    """For each node, its edge without an outage, or -1."""


class Survey:
    def __init__(self, graph: Graph, root: int, edge_count: int | None = None) -> None:
        self.graph, self.root, self.levels = graph, root, graph.model.levels
        self.edge_count = graph.edge_count if edge_count is None else edge_count
        self.edges = edges = self._sorted_edges()
        nodes = edges.quiet.size

        possible = np.bincount(edges.source, edges.probability > 0, nodes)
        left = np.maximum(1 - np.bincount(edges.source, edges.probability, nodes), 1e-300)
        self.open: Floats = np.where(possible == np.array(graph.options), 0.0, left)
        """For each node, the probability of the events that have not been simulated."""
        self.mass = self.push(edges.probability)
        """The probability of being at each node at each level, by explored edges alone."""

        self.visits: Floats = self.mass[:-1].sum(axis=0)
        self.edge_mass: Floats = self.visits[edges.source] * edges.probability
        self.lower: Floats = (self.edge_mass[:, None] * edges.outcome).sum(axis=0)
        self.frontier = float((self.visits * self.open).sum())
        """The probability of leaving the explored graph before the horizon."""

    def push(self, probability: Floats) -> Floats:
        return _push(self.edges.start, self.edges.target, probability, self.root, self.levels)

    @cached_property
    def upper(self) -> Floats:
        """The lower bound, plus all that could still be lost and spent after leaving the graph."""
        model = self.graph.model
        factor = np.array(model.load_factor)
        peak = np.maximum.accumulate(factor[::-1])[::-1]
        leaving = self.mass[:-1] * self.open
        at_stake_mw = (leaving * np.array(self.graph.demand_mw[: self.open.size])).sum(axis=1)
        loss_mw = at_stake_mw @ (peak[1:] / factor[:-1])

        units, feeds = slice(model.unit_count), slice(model.unit_count, model.first_load)
        ramping = model.price[units] @ model.ramp_mw * np.arange(self.levels, 0, -1)
        curtailing = model.price[feeds] @ model.given_mw[feeds] * peak[1:]
        dearest = model.price[model.first_load :].max(initial=0.0)
        spent = leaving.sum(axis=1) @ (ramping + curtailing)
        return np.array([self.lower[MW] + loss_mw, self.lower[MONEY] + dearest * loss_mw + spent])

    @cached_property
    def value(self) -> Floats:
        """What follows each level and node, if an unexplored outage added only its prior to no outage.

        That is a good guess, since most outages are harmless. Samples measure how wrong it is.
        """
        graph, edges, nodes = self.graph, self.edges, self.open.size
        explored_mw = np.bincount(
            edges.source, edges.probability * graph.prior.outcome[edges.event, MW], nodes
        )
        prior_mw = (np.array(graph.expected_prior_mw[:nodes]) - explored_mw) * (self.open > 0)
        prior = np.outer(prior_mw, [1.0, graph.model.settings.costs.shedding_cost])
        return _pull(edges, self.open, prior, self.mass, self.levels)

    def _sorted_edges(self) -> Edges:
        graph, count = self.graph, self.edge_count
        source = np.array(graph.source[:count], np.int64)
        order = np.argsort(source, kind="stable")
        source, event = source[order], np.array(graph.event, np.int64)[order]
        quiet = np.full(len(graph.states), -1)
        without_outage = np.flatnonzero(event == graph.model.no_outage)
        quiet[source[without_outage]] = without_outage
        return Edges(
            np.searchsorted(source, np.arange(quiet.size + 1)),
            source,
            event,
            np.array(graph.target, np.int64)[order],
            np.array(graph.probability)[order],
            np.array(graph.outcome).reshape(-1, 2)[order],
            quiet,
        )


@kernel
def _push(start: Ints, target: Ints, probability: Floats, root: int, levels: int) -> Floats:
    mass = np.zeros((levels + 1, start.size - 1))
    mass[0, root] = 1.0
    for level in range(levels):
        for node in range(start.size - 1):
            if mass[level, node] > 0:
                for edge in range(start[node], start[node + 1]):
                    mass[level + 1, target[edge]] += mass[level, node] * probability[edge]
    return mass


@kernel
def _pull(edges: Edges, unexplored: Floats, prior: Floats, mass: Floats, levels: int) -> Floats:
    value = np.zeros((levels + 1, unexplored.size, 2))
    for level in range(levels - 1, -1, -1):
        for node in range(unexplored.size):
            if mass[level, node] > 0:
                for kind in range(2):
                    value[level, node, kind] = prior[node, kind]
                for edge in range(edges.start[node], edges.start[node + 1]):
                    chance = edges.probability[edge] + (
                        unexplored[node] if edge == edges.quiet[node] else 0.0
                    )
                    for kind in range(2):
                        later = value[level + 1, edges.target[edge], kind]
                        value[level, node, kind] += chance * (edges.outcome[edge, kind] + later)
    return value
