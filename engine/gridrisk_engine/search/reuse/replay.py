"""Simulating given paths again, under another state of the grid."""

from collections.abc import Callable, Generator

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.search.base import no_prior
from gridrisk_engine.search.graph.evaluation import durations
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.reuse.loss_paths import Paths
from gridrisk_engine.work import Work


def replayed_risk(
    simulator: CascadeSimulator, root: CascadeState, paths: Paths, count_intervals: Callable[[int], Work]
) -> Generator[None, None, Floats]:
    """Return each path's probability times the outcome of its last interval: (paths, measures).

    Paths share the intervals that they have in common. `count_intervals` is `Search.count`.
    """
    graph = Graph(simulator, no_prior(simulator))
    event_count = simulator.model.no_outage + 1
    node = np.full(paths.last_level.size, graph.node_of(root))
    edges = np.zeros(paths.events.shape, np.int64)
    is_on_path = np.arange(paths.events.shape[1]) < paths.length[:, None]
    for step in range(paths.length.max()):
        going = is_on_path[:, step]
        codes, position = np.unique(
            node[going] * event_count + paths.events[going, step], return_inverse=True
        )
        simulated = yield from graph.simulate_in_steps(*np.divmod(codes, event_count))
        yield from count_intervals(simulated.interval_count)
        edges[going, step] = graph.edge_count + position
        node[going] = graph.add(simulated, np.zeros(codes.size))[position]
        yield
    graph.update_probabilities()
    probability = graph.probability[edges].prod(axis=1, where=is_on_path)
    last_edge = edges[np.arange(len(edges)), paths.length - 1]
    loss_mw = graph.causes_mw[last_edge].sum(axis=1)
    outcome = np.column_stack([loss_mw, graph.cost[last_edge], loss_mw])
    risk: Floats = probability[:, None] * outcome * durations(simulator.model)[paths.last_level]
    return risk
