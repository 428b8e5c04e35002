"""A search's graph and hints as plain arrays, and back.

States and outcomes are stored, and probabilities are computed again. The keys are a stored format, so they
do not follow the names in the code.

The array `states` is one run of integers, in which a list is written as its length and then its items:

    state   = point, place, failure count, list of events gone, list of stressed branches, list of commands
    command = point, is_suggestion, wait, place, is_due_within
    point   = row of `powers_mw`, list of branches out, list of units out
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import BranchStress, CascadeState, RedispatchCommand
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.search.graph.evaluation import GraphEvaluation
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.reuse.warm_start import WarmStart, pruned
from gridrisk_engine.search.steering.hints import SearchHints, hints_of

Arrays = Mapping[str, NDArray[Any]]

# A larger graph is pruned to this size in memory, so that saving stays quick.
_MOST_BYTES = 24 * 2**20
# The stored key of each field of `SearchHints`.
_HINT_KEYS = {
    "outages": "guide_outages",
    "source": "guide_source",
    "event": "guide_event",
    "target": "guide_target",
    "impact_mw": "guide_stake_mw",
}


def flatten(evaluation: GraphEvaluation) -> Arrays:
    """Return the hints and the most important part of the graph as named arrays."""
    graph = pruned(evaluation, _MOST_BYTES)
    hints = hints_of(evaluation)
    writer = _StateWriter()
    states = list(graph.states)
    for state in states:
        writer.write_state(state)
    return {
        **{key: getattr(hints, field) for field, key in _HINT_KEYS.items()},
        "fingerprint": np.array(graph.model.fingerprint),
        "prior_mw": graph.prior_mw,
        "states": np.array(writer.integers, np.int64),
        "powers_mw": np.array(writer.powers_mw),
        "loadings": np.concatenate([state.stress.loading for state in states]),
        "highest": np.array([state.stress.highest for state in states]),
        "open_weight": np.array(graph.unexplored_weight),
        "best_weight": np.array(graph.best_weight),
        "edges": np.array([graph.source, graph.event, graph.target], np.int64).T,
        "outcomes": np.column_stack([graph.cost, graph.causes_mw, graph.weakest_bus]),
    }


def restore(arrays: Arrays, simulator: CascadeSimulator) -> WarmStart:
    """Return the warm start that `flatten` stored.

    The graph comes back only under the model that it was simulated with. The hints come back under any
    model with the same number of events.
    """
    model = simulator.model
    hints = SearchHints(**{field: arrays[key] for field, key in _HINT_KEYS.items()})
    prior_mw = arrays["prior_mw"]
    if prior_mw.size != model.no_outage + 1:
        return WarmStart(None, None)
    if str(arrays["fingerprint"]) != model.fingerprint:
        return WarmStart(hints, None)

    graph = Graph(simulator, prior_mw)
    reader = _StateReader(arrays)
    graph.nodes_of([reader.read_state(highest_loading) for highest_loading in arrays["highest"].tolist()])
    source, event, target = arrays["edges"].T
    graph.link(source, event, target, np.zeros(source.size), arrays["outcomes"])
    graph.unexplored_weight[:] = arrays["open_weight"]
    graph.best_weight[:] = arrays["best_weight"]
    graph.update_probabilities()
    return WarmStart(hints, graph)


class _StateWriter:
    """Writes states as integers. An array of powers that several points share is written once."""

    def __init__(self) -> None:
        self.integers: list[int] = []
        self.powers_mw: list[Floats] = []
        self._row_by_address: dict[int, int] = {}

    def write_state(self, state: CascadeState) -> None:
        self._write_point(state.point)
        self.integers += [state.place, state.stress.failure_count]
        self._write_list(state.stress.gone.tolist())
        self._write_list(state.stress.branches.tolist())
        self.integers.append(len(state.queue))
        for command in state.queue:
            self._write_point(command.basis)
            self.integers += [command.is_suggestion, command.wait, command.place, command.is_due_within]

    def _write_point(self, point: OperatingPoint) -> None:
        row = self._row_by_address.setdefault(point.power_mw.ctypes.data, len(self.powers_mw))
        if row == len(self.powers_mw):
            self.powers_mw.append(point.power_mw)
        self.integers.append(row)
        self._write_list(point.branches_out)
        # A negative number is a scheme that has acted.
        self._write_list([*point.units_out, *(~scheme for scheme in point.schemes_acted)])

    def _write_list(self, values: Sequence[int]) -> None:
        self.integers += [len(values), *values]


class _StateReader:
    """Reads states in the order in which `_StateWriter` wrote them."""

    def __init__(self, arrays: Arrays) -> None:
        self._integers: Iterator[int] = iter(arrays["states"].tolist())
        self._powers_mw = list(arrays["powers_mw"])
        self._unread_loadings = arrays["loadings"]

    def read_state(self, highest_loading: float) -> CascadeState:
        point = self._read_point()
        place = next(self._integers)
        failure_count = next(self._integers)
        gone = np.array(self._read_list(), np.int64)
        stressed = np.array(self._read_list(), np.int64)
        loading = self._unread_loadings[: stressed.size]
        self._unread_loadings = self._unread_loadings[stressed.size :]
        command_count = next(self._integers)
        queue = tuple(self._read_command() for _ in range(command_count))
        stress = BranchStress(gone, stressed, loading, highest_loading, failure_count=failure_count)
        return CascadeState(point, queue, stress, place)

    def _read_command(self) -> RedispatchCommand:
        basis = self._read_point()
        is_suggestion = bool(next(self._integers))
        wait = next(self._integers)
        place = next(self._integers)
        return RedispatchCommand(basis, is_suggestion, wait, place, bool(next(self._integers)))

    def _read_point(self) -> OperatingPoint:
        power_mw = self._powers_mw[next(self._integers)]
        branches_out = self._read_list()
        numbers = self._read_list()
        units_out = tuple(each for each in numbers if each >= 0)
        acted = tuple(~each for each in numbers if each < 0)
        return OperatingPoint(branches_out, units_out, power_mw, schemes_acted=acted)

    def _read_list(self) -> tuple[int, ...]:
        length = next(self._integers)
        return tuple(next(self._integers) for _ in range(length))
