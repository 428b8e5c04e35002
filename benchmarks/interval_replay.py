"""Record the transitions of a tree search, or time them again. `intervals` runs this on both versions.

A request has a `grid` file, the `branches` that go out, `settings`, and either a `count` of transitions to
record or `transitions` to replay. A transition is the number of the state that it leaves, and its event. The
root is state 0, and transition k leads to state k + 1.
"""

import gc
import json
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

from gridrisk_adapters.formats import read_grid
from gridrisk_engine.settings import Settings
from gridrisk_engine.warmup import warm_up

try:
    from gridrisk_engine.cascade.simulator import CascadeSimulator
    from gridrisk_engine.model.system import SystemModel
    from gridrisk_engine.search.base import no_prior
    from gridrisk_engine.search.graph.graph import Graph
    from gridrisk_engine.search.tree_search import TreeSearch

    IS_RELEASE = False
except ImportError:
    # These are their names in the release.
    from gridrisk_engine.cascade.interval import Simulator as CascadeSimulator
    from gridrisk_engine.cascade.model import Model as SystemModel
    from gridrisk_engine.tree.best_first import TreeSearch

    IS_RELEASE = True

REPEATS = 2
NO_OUTAGE = -1
_read = cache(read_grid)


def new_simulator(request):
    return CascadeSimulator(SystemModel(_read(Path(request["grid"])), Settings(**request["settings"])))


def initial_events(request):
    return tuple(branch - 1 for branch in request["branches"])


def record_edges(request):
    """Return the first transitions of this version's graph that lead to new nodes."""
    search = TreeSearch(new_simulator(request), initial_events(request), [0])
    graph = search.graph
    next(None for _ in search.work if graph.node_count > request["count"])
    edges = np.unique(graph.target, return_index=True)[1][-graph.node_count + 1 :][: request["count"]]
    events = np.where(graph.event == graph.model.no_outage, NO_OUTAGE, graph.event)
    return np.column_stack([graph.source, events])[edges].tolist()


def record_steps(request):
    """Return the release's first transitions. One that it repeats, or that changes nothing, is left out."""
    search = TreeSearch(new_simulator(request), initial_events(request), [0])
    simulator = search.simulator
    step = simulator.step
    number_of = {search.immediate.state.key(): 0}
    transitions = {}

    def recording_step(state, event, tape=None):
        transition = step(state, event, tape)
        source = number_of.get(state.key())
        if transition.state is not state and source is not None:
            transitions[source, NO_OUTAGE if event == simulator.model.no_outage else int(event)] = None
            number_of.setdefault(transition.state.key(), len(transitions))
        return transition

    simulator.step = recording_step
    for _ in search.work:
        if len(transitions) >= request["count"]:
            break
    return list(transitions)[: request["count"]]


def one_by_one(simulator, root, sources, events):
    states = [root]
    losses_mw = []
    for source, event in zip(sources.tolist(), events.tolist(), strict=True):
        reached = simulator.step(states[source], event)
        reached.state.key()
        states.append(reached.state)
        losses_mw.append(reached.loss_mw)
    return losses_mw


def in_batches(simulator, root, sources, events):
    """On one thread. Each batch holds the transitions whose states are known."""
    graph = Graph(simulator, no_prior(simulator), merge=False)
    graph.thread_count = 1
    node_of = np.append(graph.node_of(root), np.full(sources.size, -1))
    losses_mw = np.zeros(sources.size)
    while (ready := np.flatnonzero((node_of[sources] >= 0) & (node_of[1:] < 0))).size:
        simulated = graph.simulate(node_of[sources[ready]], events[ready])
        node_of[ready + 1] = graph.add(simulated, np.zeros(ready.size))
        losses_mw[ready] = simulated.outcomes[:, 1:].sum(axis=1)
    return losses_mw.tolist()


def replay(request):
    """Return the least CPU time of a transition and its state's key, from empty caches, and each loss."""
    times_s = []
    for _ in range(REPEATS):
        simulator = new_simulator(request)
        root = simulator.root(initial_events(request)).state
        sources, events = np.array(request["transitions"]).T
        events[events == NO_OUTAGE] = simulator.model.no_outage
        started_s = time.process_time()
        losses_mw = (one_by_one if IS_RELEASE else in_batches)(simulator, root, sources, events)
        times_s.append((time.process_time() - started_s) / len(losses_mw))
    return {"time_s": min(times_s), "losses_mw": losses_mw}


if __name__ == "__main__":
    warm_up()
    # As the command line has it.
    gc.set_threshold(10_000, 20, 100)
    requests = json.load(sys.stdin)
    record = record_steps if IS_RELEASE else record_edges
    json.dump([record(each) if "count" in each else replay(each) for each in requests], sys.stdout)
