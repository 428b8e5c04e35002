"""The sums over the explored graph: probabilities by a forward sweep, and values by a backward sweep."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints, sum_by_index
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.search.graph.graph import Graph

MW, MONEY, MWH = 0, 1, 2
"""The positions of the measures of risk: lost load, cost and lost energy."""
MEASURES = 3
TINY = 1e-300
"""A floor for a number that must stay above zero."""


class Edges(NamedTuple):
    """A graph's edges as arrays, sorted by source and event. Node n has `start[n]` to `start[n + 1]`."""

    start: Ints
    source: Ints
    event: Ints
    target: Ints
    advance: Ints
    """1 if the target is at the next level, and 0 if it is at the same."""
    probability: Floats
    outcome: Floats
    """The loss in MW, the cost, and the loss again, which `durations` turns into MWh: (edges, measures)."""
    causes_mw: Floats
    """The loss by cause: (edges, causes)."""
    weakest_bus: Ints
    no_outage_edge: Ints
    """For each node, its edge without an outage, or -1."""
    node_order: Ints
    """The nodes, such that an edge within a level leads to a later one."""


def durations(model: SystemModel) -> Floats:
    """Return the factor of an outcome on leaving each level, with the shape (levels, measures).

    It is 1 for MW and money. For MWh it is the hours that remain, since lost load stays off to the horizon.
    They count from the start of the interval or, in continuous time, from its middle.
    """
    factors = np.ones((model.levels, MEASURES))
    factors[:, MWH] = (np.arange(model.levels, 0, -1) - model.is_continuous / 2) * model.interval_h
    return factors


def outcome_per_mw(model: SystemModel) -> Floats:
    """Return the outcome of losing 1 MW at the default shedding cost, by measure."""
    return np.array([1.0, model.settings.costs.shedding_cost, 1.0])


class GraphEvaluation:
    """The probabilities, values and bounds of a graph from one root. They stay fixed as the graph grows.

    With `edge_count`, only that many of the oldest edges count.
    """

    def __init__(self, graph: Graph, root: int, edge_count: int | None = None) -> None:
        self.graph = graph
        self.model = graph.model
        self.root = root
        self.levels = graph.model.levels
        self.node_count = graph.node_count
        self.edge_count = graph.edge_count if edge_count is None else edge_count
        self.edges = self._sorted_edges()
        self.durations = durations(self.model)

        self.unexplored_probability = self._unexplored_probability()
        """For each node, the probability of the events that have not been simulated."""
        self.reach_probability = self.propagate(self.edges.probability)
        """The probability of being at each node by explored edges alone: (levels + 1, nodes)."""
        self.visits: Floats = self.reach_probability[:-1].sum(axis=0)
        """For each node, the expected number of times that it is left."""
        self.edge_visits: Floats = self.visits[self.edges.source] * self.edges.probability
        """For each edge, the expected number of times that it is taken."""
        expected_outcome = self.expected(self.edges.outcome)
        self.by_level: Floats = (self.reach_probability[:-1] @ expected_outcome) * self.durations
        """The explored risk of each interval: (levels, measures)."""
        self.lower: Floats = self.by_level.sum(axis=0)
        """The explored risk by measure, which is a certain lower bound."""
        self.frontier = float(self.visits @ self.unexplored_probability)
        """The probability of leaving the explored graph before the horizon."""

    def propagate(self, probability: Floats) -> Floats:
        """Return the probability of reaching each node, (levels + 1, nodes), under these edge probabilities.

        reach[level + advance, target] = Σ reach[level, source] · probability, over the edges into the target.
        """
        return _forward_sweep(self.edges, probability, self.root, self.levels)

    def expected(self, by_edge: Floats) -> Floats:
        """Return Σ probability · `by_edge` over each node's edges: (edges, columns) to (nodes, columns)."""
        return _sums_by_source(self.edges.start, self.edges.probability, np.ascontiguousarray(by_edge))

    @cached_property
    def upper(self) -> Floats:
        """The upper bound by measure: `lower` plus all that could be lost and spent beyond the frontier."""
        model = self.model
        reach = self.reach_probability[:-1]
        load_factor = model.load_factor[model.first_level :]
        later_peak = np.maximum.accumulate(load_factor[::-1])[::-1][1:]
        load_growth = (later_peak / load_factor[:-1])[:, model.first_load :].max(axis=1, initial=0.0)
        if model.is_continuous:
            # Load can then be lost before it has followed the curve.
            load_growth = np.maximum(load_growth, 1.0)
        demand_mw = self.graph.demand_mw[: self.node_count]
        exposed_mw = reach @ (self.unexplored_probability * demand_mw) * load_growth

        units = slice(model.unit_count)
        fixed_infeeds = slice(model.unit_count, model.first_load)
        ramping_cost = model.price[units] @ model.ramp_mw * np.arange(self.levels, 0, -1)
        curtailment_cost = later_peak[:, fixed_infeeds] @ (model.price * model.given_mw)[fixed_infeeds]
        worst_case = exposed_mw @ self.durations
        worst_case[MONEY] *= model.price[model.first_load :].max(initial=0.0)
        worst_case[MONEY] += (reach @ self.unexplored_probability) @ (ramping_cost + curtailment_cost)
        if takeover := self.graph.simulator.takeover:
            worst_case[MONEY] += self.frontier * takeover.switching_cost
        upper: Floats = self.lower + worst_case
        return upper

    @cached_property
    def value(self) -> Floats:
        """The approximate risk that follows each level and node: (levels + 1, nodes, measures).

        value[level, node] = Σ probability · (outcome · duration + value[level + advance, target]) over the
        events. An unexplored outage counts as no outage plus its prior loss. That is close, since most
        outages are harmless, and the rollouts measure the error. If no outage is unexplored too, the
        `background_value` follows it.
        """
        graph = self.graph
        whole_prior_mw = graph.expected_prior_mw[: self.node_count]
        explored_prior_mw = self.expected(graph.prior_mw[self.edges.event, None])[:, 0]
        prior_mw = (whole_prior_mw - explored_prior_mw) * (self.unexplored_probability > 0)
        prior = np.outer(prior_mw, outcome_per_mw(self.model))
        return self._swept(self.unexplored_probability, prior)

    @cached_property
    def background_value(self) -> Floats:
        """The prior loss of all outages from each level on, at their given rates: (levels + 1, measures).

        On a large grid, most of it is load that hangs on one branch, far from any cascade.
        """
        model = self.model
        interval_mw = model.interval_h * (model.background.event_per_hour * self.graph.prior_mw).sum()
        by_level = interval_mw * outcome_per_mw(model) * self.durations
        return np.vstack([by_level[::-1].cumsum(axis=0)[::-1], np.zeros(MEASURES)])

    @cached_property
    def explored_value(self) -> Floats:
        """The risk that follows each level and node by explored edges alone, in the shape of `value`."""
        return self._swept(np.zeros(self.node_count), np.zeros((self.node_count, MEASURES)))

    def risk_if_taken(self) -> tuple[Floats, Floats]:
        """Return for each edge the risk in MW from it on, if it were certain, and that of no outage instead.

        Both are by `value`, and are summed over the levels, times the probability of reaching the source.
        """
        edges, reach = self.edges, self.reach_probability
        taken_mw = self.risk_through_edges(reach, self.value) / np.maximum(edges.probability, TINY)
        unexplored_mw = self.background_value[1:, MW] @ reach[:-1]
        quiet_edge = edges.no_outage_edge[edges.source]
        return taken_mw, np.where(quiet_edge >= 0, taken_mw[quiet_edge], unexplored_mw[edges.source])

    def risk_through_edges(self, reach_probability: Floats, value: Floats) -> Floats:
        """Return for each edge the risk in MW of its own interval and all later ones.

        That is Σ reach[level, source] · probability · (loss + value[level + advance, target]) over levels.
        """
        return _risk_through_edges(self.edges, reach_probability, value)

    def _swept(self, unexplored: Floats, prior: Floats) -> Floats:
        return _backward_sweep(
            self.edges, unexplored, prior, self.background_value, self.reach_probability, self.durations
        )

    def _unexplored_probability(self) -> Floats:
        edges = self.edges
        # Events are counted, because a sum of probabilities misses 1 by rounding even when none is left.
        explored_events = sum_by_index(edges.source, np.sign(edges.probability), self.node_count)
        is_complete = explored_events == self.graph.possible_events
        remainder = 1 - sum_by_index(edges.source, edges.probability, self.node_count)
        return np.where(is_complete, 0.0, np.maximum(remainder, TINY))

    def _sorted_edges(self) -> Edges:
        graph = self.graph
        unsorted_source = graph.source[: self.edge_count]
        unsorted_event = graph.event[: self.edge_count]
        order = np.argsort(unsorted_source * (graph.model.no_outage + 1) + unsorted_event)
        source = unsorted_source[order]
        event = unsorted_event[order]
        no_outage_edge = np.full(self.node_count, -1)
        without_outage = np.flatnonzero(event == graph.model.no_outage)
        no_outage_edge[source[without_outage]] = without_outage
        causes_mw = graph.causes_mw[order]
        loss_mw = causes_mw.sum(axis=1)
        return Edges(
            start=np.append(0, np.bincount(source, minlength=self.node_count).cumsum()),
            source=source,
            event=event,
            target=graph.target[order],
            advance=graph.advance(event),
            probability=graph.probability[order],
            outcome=np.stack([loss_mw, graph.cost[order], loss_mw], axis=1),
            causes_mw=causes_mw,
            weakest_bus=graph.weakest_bus[order].astype(np.int64),
            no_outage_edge=no_outage_edge,
            node_order=np.argsort(graph.failure_count[: self.node_count], kind="stable"),
        )


@kernel
def _sums_by_source(start: Ints, probability: Floats, by_edge: Floats) -> Floats:
    sums = np.zeros((start.size - 1, by_edge.shape[1]))
    for node in range(len(sums)):
        for edge in range(start[node], start[node + 1]):
            for column in range(by_edge.shape[1]):
                sums[node, column] += probability[edge] * by_edge[edge, column]
    return sums


@kernel
def _forward_sweep(edges: Edges, probability: Floats, root: int, levels: int) -> Floats:
    start, target, advance = edges.start, edges.target, edges.advance
    reach = np.zeros((levels + 1, start.size - 1))
    reach[0, root] = 1.0
    for level in range(levels):
        for node in edges.node_order:
            if reach[level, node] > 0:
                for edge in range(start[node], start[node + 1]):
                    reach[level + advance[edge], target[edge]] += reach[level, node] * probability[edge]
    return reach


@kernel
def _backward_sweep(
    edges: Edges, unexplored: Floats, prior: Floats, background: Floats, reach: Floats, durations: Floats
) -> Floats:
    start, target, outcome = edges.start, edges.target, edges.outcome
    value = np.zeros((reach.shape[0], unexplored.size, MEASURES))
    for level in range(reach.shape[0] - 2, -1, -1):
        for node in edges.node_order[::-1]:
            if reach[level, node] == 0:
                continue
            unknown = unexplored[node] if edges.no_outage_edge[node] < 0 else 0.0
            later_mw = unknown * background[level + 1, MW]
            later_money = unknown * background[level + 1, MONEY]
            later_mwh = unknown * background[level + 1, MWH]
            now_mw, now_money = prior[node, MW], prior[node, MONEY]
            for edge in range(np.uint64(start[node]), np.uint64(start[node + 1])):
                probability = edges.probability[edge]
                if np.int64(edge) == edges.no_outage_edge[node]:
                    probability += unexplored[node]
                reached = np.uint64(target[edge])
                then = np.uint64(level + edges.advance[edge])
                now_mw += probability * outcome[edge, MW]
                now_money += probability * outcome[edge, MONEY]
                later_mw += probability * value[then, reached, MW]
                later_money += probability * value[then, reached, MONEY]
                later_mwh += probability * value[then, reached, MWH]
            value[level, node, MW] = now_mw + later_mw
            value[level, node, MONEY] = now_money + later_money
            value[level, node, MWH] = now_mw * durations[level, MWH] + later_mwh
    return value


@kernel
def _risk_through_edges(edges: Edges, reach: Floats, value: Floats) -> Floats:
    risk_mw = np.zeros(edges.source.size)
    for level in range(reach.shape[0] - 1):
        for edge in range(risk_mw.size):
            later_mw = value[level + edges.advance[edge], edges.target[edge], MW]
            edge_value_mw = edges.outcome[edge, MW] + later_mw
            risk_mw[edge] += reach[level, edges.source[edge]] * edges.probability[edge] * edge_value_mw
    return risk_mw
