"""The forward-backward search of Yao et al. 2017, as published: a baseline, on the same simulator."""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.cascade.failure_rates import outage_probabilities, overload_rate_per_hour
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.event_tables import summed_over_members
from gridrisk_engine.powerflow.contingencies import bridges_of
from gridrisk_engine.search.base import Search, no_prior
from gridrisk_engine.search.graph.evaluation import TINY
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.work import Work

MAX_BRANCHES = 3000
"""The method holds matrices of branches by branches, so larger grids are refused."""
STABLE_GROWTH = 0.001
"""The paper's first criterion (section III.C): the risk has lately grown by less than this share."""
LEAST_COVERAGE = 0.97
"""Its second criterion: the explored paths hold more than this probability."""

# The first criterion looks back over this many attempts.
_RECENT_ATTEMPTS = 5000
# The criteria are first tested after this many attempts, and then whenever those have grown by this factor.
_FIRST_ROUND_ATTEMPTS = 10
_ROUND_GROWTH = 1.25
# A secondary outage is taken to lose this share of the demand.
_SECONDARY_LOSS_SHARE = 0.01
# This factor scales the index of an interval without an outage (eq. 20).
_NO_OUTAGE_DISCOUNT = 1.0
# The paper's index is 0 for a harmless outage, and such a path would never be searched.
_LEAST_INDEX_MW = 1e-9


class PaperSearch(Search):
    """A search of the unmerged tree by attempts, each of which follows one path from root to horizon.

    A path is drawn by the risk estimation index. The method gives bounds, but no confidence interval.
    """

    method = "paper"
    _meets_criteria = False

    def _initial_graph(self, root: CascadeState) -> Graph:
        if self.model.branch_count > MAX_BRANCHES:
            raise InputError(
                f"the paper's method is dense in branches, and is limited to {MAX_BRANCHES} of them"
            )
        self.risks_mw = [0.0]
        """The explored risk at the start, and after each attempt."""
        self._indices: dict[int, Floats] = {}
        """For each visited node, the risk estimation index of each event."""
        self._probabilities: dict[int, Floats] = {}
        self._children: dict[tuple[int, int], int] = {}
        """The node that each simulated event leads to, by its source and the event."""
        self._screened_key: Hashable = None
        self._screened_severity: Floats = np.empty(0)
        return Graph(self.simulator, no_prior(self.simulator), merge=False)

    @property
    def attempts(self) -> int:
        """The number of paths that have been followed to the horizon."""
        return len(self.risks_mw) - 1

    @property
    def phi(self) -> float:
        """The convergence metric φ = Σⱼ j · (R − Rⱼ) in MW (eq. 28). It is low if the risk was found soon."""
        missing_mw = self.risks_mw[-1] - np.array(self.risks_mw)
        return float(np.arange(self.attempts + 1) @ missing_mw)

    def earlier_risk_mw(self) -> float:
        """Return the explored risk before the most recent attempts."""
        return self.risks_mw[max(self.attempts - _RECENT_ATTEMPTS, 0)]

    def is_finished(self) -> bool:
        """Return whether the bounds are within the tolerance, or the paper's two criteria are met."""
        return self.was_converged or self._meets_criteria

    def _work(self) -> Work:
        next_round = _FIRST_ROUND_ATTEMPTS
        while self.graph.fullness < 1 and (not self._indices or self._indices[self.root].any()):
            yield from self._attempt()
            if self.attempts >= next_round:
                next_round = int(self.attempts * _ROUND_GROWTH)
                self._end_round()
                risk_mw = self.risks_mw[-1]
                is_stable = risk_mw - self.earlier_risk_mw() < STABLE_GROWTH * risk_mw
                self._meets_criteria = is_stable and 1 - self.evaluation.frontier > LEAST_COVERAGE

    def _attempt(self) -> Work:
        """Go forward along one path to the horizon, and then back along it to update the indices."""
        graph = self.graph
        node = self.root
        path_probability = 1.0
        new_risk_mw = 0.0
        path = []
        level = 0
        while level < self.model.levels:
            if node not in self._indices:
                self._visit(node, path_probability)
            probability = self._probabilities[node]
            cumulative = self._selection_probabilities(self._indices[node]).cumsum()
            event = int(cumulative.searchsorted(self._random.random() * cumulative[-1], side="right"))
            path_probability *= probability[event]
            path.append((node, event))
            if (node, event) not in self._children:
                simulated = graph.simulate(np.array([node]), np.array([event]))
                yield from self.count(simulated.interval_count)
                self._children[node, event] = int(graph.add(simulated, probability[[event]])[0])
                new_risk_mw += path_probability * graph.causes_mw[-1].sum()
                yield
            node = self._children[node, event]
            level += self.model.ends_interval(event)
        self.risks_mw.append(self.risks_mw[-1] + new_risk_mw)
        self._update_backward(path)

    def _visit(self, node: int, path_probability: float) -> None:
        """Work out the probabilities and the indices of a new node's events."""
        state = self.graph.states[node]
        probability = outage_probabilities(self.model, state.stress)[0]
        index = path_probability * self._risk_estimation_index(state, probability)
        self._probabilities[node] = probability
        self._indices[node] = np.where(probability > 0, np.maximum(index, TINY), 0.0)
        self.graph.size_bytes += 2 * probability.nbytes

    def _update_backward(self, path: list[tuple[int, int]]) -> None:
        """Give each event on a path the expected index of the node that it leads to (eq. 27)."""
        index = 0.0
        for node, event in reversed(path):
            indices = self._indices[node]
            indices[event] = index
            index = float(indices @ self._selection_probabilities(indices)) if indices.any() else 0.0

    def _selection_probabilities(self, indices: Floats) -> Floats:
        """Return the probability of trying each event, in proportion to its index to the power λ (eq. 23)."""
        shares: Floats = (indices / indices.max()) ** self.model.settings.search.paper_lambda * (indices > 0)
        shares /= shares.sum()
        return shares

    def _risk_estimation_index(self, state: CascadeState, probability: Floats) -> Floats:
        """Return each event's index in MW, for a node that is certain to be reached (eq. 19 and 20)."""
        if (key := state.point.key()) != self._screened_key:
            self._screened_severity = self._severity(state, self.model.demand_mw(state.point.power_mw))
            self._screened_key = key
        index = probability * self._screened_severity
        closed_count = max(int(self.model.network.without(state.point.branches_out).closed.sum()), 1)
        mean_index = index[:-1].sum() / closed_count
        index[-1] = _NO_OUTAGE_DISCOUNT * probability[-1] * (mean_index + _LEAST_INDEX_MW)
        return index

    def _severity(self, state: CascadeState, demand_mw: float) -> Floats:
        """Return each event's separation (eq. 10) + overloading (eq. 15) + secondary risk (eq. 17), in MW.

        The severity of a unit's outage is its output.
        """
        model = self.model.at(state.point)
        topology = model.topology(state.point)
        flow_mw = model.flows(state.point)
        closed = topology.closed
        is_bridge = bridges_of(model.grid, closed)

        meshed = np.flatnonzero(closed & ~is_bridge)
        shares_power_flow = topology.power_flow is self.model.network.power_flow
        ptdf_columns = self._ptdf_columns[meshed] if shares_power_flow else None
        # Row k holds the magnitudes of the flows after the outage of branch k.
        after_mw = np.tile(np.abs(flow_mw), (closed.size, 1))
        after_mw[meshed] = np.abs(topology.after_outages(flow_mw, meshed, ptdf_columns))

        separation_mw = 2 * np.abs(flow_mw) * is_bridge
        overload_mw = np.maximum(after_mw - model.rating_mw, 0).sum(axis=1) * ~is_bridge
        by_branch = separation_mw + overload_mw + self._secondary_risk_mw(after_mw, closed, demand_mw)
        by_unit = np.abs(state.point.power_mw[: model.unit_count + model.link_count])
        severity = summed_over_members(model.background.tables, np.concatenate([by_branch, by_unit, [0.0]]))
        return severity + _LEAST_INDEX_MW

    def _secondary_risk_mw(self, after_mw: Floats, closed: Bools, demand_mw: float) -> Floats:
        """Return for each branch outage the risk of one more in the interval that follows it (eq. 17)."""
        model = self.model
        onset = model.settings.outages.onset_loading
        relative_rate = overload_rate_per_hour(after_mw * model.inverse_rating, onset, 1.0)
        background_per_hour = model.background_per_hour[: closed.size] @ closed
        rate_per_hour = relative_rate @ model.rate_at_limit_per_hour + background_per_hour
        probability = -np.expm1(-rate_per_hour * model.interval_h)
        risk_mw: Floats = probability * _SECONDARY_LOSS_SHARE * demand_mw / max(closed.sum(), 1)
        return risk_mw

    @cached_property
    def _ptdf_columns(self) -> Floats:
        return self.model.network.power_flow.ptdf_columns()
