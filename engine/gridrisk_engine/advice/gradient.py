"""The risk gradient (Yao et al. 2018, eq. 22 and 23), by one backward sweep over the explored graph.

It is the gradient of `GraphEvaluation.value`, in which an unexplored outage does what no outage does. So it
is exact on a whole tree, and on a part of one it gives no credit for moving probability to unexplored paths.
"""

from collections.abc import Generator
from functools import cache

import numpy as np

from gridrisk_engine.advice.adjoint import Objective, interval_adjoint
from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.failure_rates import flow_adjoint
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.cascade.tape import Tape
from gridrisk_engine.search.base import Search
from gridrisk_engine.search.graph.evaluation import MONEY, GraphEvaluation


def gradient(
    search: Search, measure: int, *, with_control: bool = True, negligible: float = 0.0
) -> Generator[None, None, Floats]:
    """Return the derivative of immediate loss + risk, in `MW` or `MONEY`, by each entry of the suggestion.

    Without the control's own cost, which has a kink at every unit that stays put, it is the risk gradient.
    Only its products with balanced directions have a meaning. Terms of the tree that hold less than the
    share `negligible` of the risk are left out.
    """
    model = search.model
    evaluation = search.evaluation
    is_load = np.arange(model.bus.size) >= model.first_load
    price = model.price if measure == MONEY else is_load * 1.0
    objective = Objective(price * is_load, price * ~is_load, with_control)
    least_term = negligible * evaluation.value[0, evaluation.root, measure]
    sweep = _BackwardSweep(evaluation, objective, measure, least_term)
    next_level: dict[int, Floats] = {}
    for level in reversed(range(evaluation.levels)):
        this_level: dict[int, Floats] = {}
        for node in sweep.nodes(level):
            this_level[node] = sweep.derivative(level, node, (this_level, next_level))
            yield
        next_level = this_level

    tape: Tape = []
    search.simulator.root(search.events, search.suggestion_mw, tape)
    by_root_state = next_level.get(evaluation.root, _zero_derivative(search.immediate.state))
    by_target: Floats = interval_adjoint(search.simulator, tape, objective, by_root_state)[-1]
    if not with_control and search.suggestion_mw is not None:
        # Only the cost of the direct move goes. What ramps and later outages add to it is part of the risk.
        present = search.simulator.present(search.events)
        by_target -= objective.slope_of_moving(search.suggestion_mw - present.power_mw)
    return by_target


class _BackwardSweep:
    """Finds the derivative of each node's value by its state, from those of the nodes that follow."""

    def __init__(
        self, evaluation: GraphEvaluation, objective: Objective, measure: int, least_term: float
    ) -> None:
        self._evaluation = evaluation
        self._objective = objective
        self._least_term = least_term
        self._value = evaluation.value[:, :, measure]
        self._background_value = evaluation.background_value[:, measure]
        self._outcome = evaluation.edges.outcome[:, measure]
        # Until the suggestion has been carried out it has a slope, even on a path that costs nothing as yet.
        is_pending = evaluation.graph.has_suggestion[: evaluation.node_count]
        self._pending_value = is_pending * (self._value[0, evaluation.root] or 1.0)
        self._replays: dict[int, tuple[Tape, CascadeState]] = {}
        self._state_of = cache(evaluation.graph.states.__getitem__)

    def nodes(self, level: int) -> list[int]:
        """Return the nodes of a level that matter, each after those that it leads to."""
        term = self._evaluation.reach_probability[level] * (self._value[level] + self._pending_value)
        order = self._evaluation.edges.node_order[::-1]
        return [int(node) for node in order[term[order] > self._least_term]]

    def derivative(self, level: int, node: int, by_advance: tuple[dict[int, Floats], ...]) -> Floats:
        """Return a node's derivative: through the events' probabilities, and through what each does."""
        evaluation = self._evaluation
        edges = evaluation.edges
        simulator = evaluation.graph.simulator
        model = simulator.model
        state = self._state_of(node)
        outgoing = np.arange(edges.start[node], edges.start[node + 1])
        is_no_outage = edges.event[outgoing] == model.no_outage
        later_value = self._value[level + edges.advance[outgoing], edges.target[outgoing]]
        edge_value = self._outcome[outgoing] + later_value
        total = _zero_derivative(state)
        if state.stress.branches.size:
            above_no_outage = np.zeros(model.no_outage + 1)
            no_outage_value = next(iter(edge_value[is_no_outage]), self._background_value[level + 1])
            above_no_outage[edges.event[outgoing]] = edge_value - no_outage_value
            by_flow = flow_adjoint(model, state, above_no_outage)
            bus = model.at(state.point).bus
            total[0] = model.topology(state.point).sensitivity(bus, state.stress.branches, by_flow)

        probability = edges.probability[outgoing] + is_no_outage * evaluation.unexplored_probability[node]
        term = evaluation.reach_probability[level, node] * probability
        matters = term * (edge_value + self._pending_value[node]) > self._least_term
        for edge, weight in zip(outgoing[matters].tolist(), probability[matters].tolist(), strict=True):
            if edge not in self._replays:
                tape: Tape = []
                self._replays[edge] = tape, simulator.step(state, int(edges.event[edge]), tape).state
            tape, reached = self._replays[edge]
            after = by_advance[edges.advance[edge]].get(int(edges.target[edge]), _zero_derivative(reached))
            total += weight * interval_adjoint(simulator, tape, self._objective, after)
        return total


def _zero_derivative(state: CascadeState) -> Floats:
    return np.zeros((1 + len(state.queue), state.point.power_mw.size))
