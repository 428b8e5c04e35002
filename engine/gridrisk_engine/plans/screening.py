"""Screening switching actions in bulk, by their distribution factors, before any LP is solved for them."""

from collections.abc import Hashable, Set
from functools import cached_property

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import rough_kernel
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.islands import find_islands
from gridrisk_engine.opf.least_cost import LeastCostRedispatch
from gridrisk_engine.plans.situation import Situation

NEAREST_TRIP = 0.9
"""No switching may bring a flow above this share of its relay's limit, unless one is there now."""
_MOST_WATCHED = 24


class FlowScreen:
    """The flows of one topology, against which further actions are judged.

    It holds two sets of powers: the present ones, and those after the least re-dispatch. An action is
    promising if it lowers the excess flow at the first or, by the LP's prices, the cost at the second.
    """

    def __init__(
        self,
        situation: Situation,
        model: SystemModel,
        point: OperatingPoint,
        operated: Set[Hashable],
        loading_limit: Floats,
        redispatch: LeastCostRedispatch,
    ) -> None:
        """`point` is on `model` after the actions so far, which have `operated` some equipment."""
        self.situation = situation
        self.model = model.at(point)
        self.point = point
        self.operated = operated
        self.topology = model.topology(point)
        self.power_mw = np.array([point.power_mw, redispatch.target_mw])
        self.flow_mw = np.array([model.flows(point.with_power(power_mw)) for power_mw in self.power_mw])
        """Shape (2, branches)."""
        self._limit_mw = model.flow_limits(point, loading_limit)
        self._inverse_trip = 1 / model.flow_limits(point, model.trip_loading)
        excess_mw = np.maximum(np.abs(self.flow_mw[0]) - self._limit_mw, 0)

        basis = redispatch.basis
        self._binding = basis.branches[basis.branch_price != 0]
        self._binding_price = basis.branch_price[basis.branch_price != 0]
        cost = model.control_cost(point.power_mw, redispatch.target_mw)
        least_price = model.settings.costs.generation_cost
        self._excess_price = max(cost / max(float(excess_mw.sum()), 1.0), least_price)
        """The average cost of relieving one MW, at which new violations are priced."""

        importance = excess_mw * self._excess_price
        relieved_mw = np.abs(self.flow_mw[1] - self.flow_mw[0])[self._binding]
        importance[self._binding] += np.abs(self._binding_price) * np.maximum(relieved_mw, 1.0)
        self.watched = self.most_effective(importance, importance > 0, _MOST_WATCHED)
        """The branches that need relief, or that limit the re-dispatch."""
        buses = np.arange(self.topology.island.size)
        self._watched_ptdf = [self.topology.ptdf_row(buses, branch) for branch in self.watched.tolist()]
        self._watched_weight = importance[self.watched] / np.maximum(excess_mw[self.watched], 1.0)

    def effect_of_transfers(self, from_bus: Ints, to_bus: Ints) -> Floats:
        """Return how much a transfer between each pair of buses matters: Σ weight · |PTDF| over `watched`."""
        effect = np.zeros(from_bus.size)
        for ptdf, weight in zip(self._watched_ptdf, self._watched_weight.tolist(), strict=True):
            effect += weight * np.abs(ptdf[from_bus] - ptdf[to_bus])
        return effect

    @cached_property
    def effect_of_openings(self) -> Floats:
        """By branch, how much its flow matters. It is infinite for a watched branch."""
        branches = self.model.grid.branches
        # |PTDF[m, k] · flow[k]| is the numerator of the change on a watched branch m.
        effect_mw = self.effect_of_transfers(branches.from_bus, branches.to_bus)
        effect_mw *= np.abs(self.flow_mw[0])
        effect_mw[self.watched] = np.inf
        return effect_mw

    @cached_property
    def is_closed_switch(self) -> Bools:
        """By branch, whether it is closed and has no reactance."""
        is_closed_switch: Bools = self.topology.closed & (self.model.grid.branches.reactance == 0)
        return is_closed_switch

    def joined_by(self, is_joining: Bools) -> Ints:
        """Return by bus a number that is the same for all the buses that these branches join."""
        branches = self.model.grid.branches
        no_branches = np.empty(0, np.int64)
        bus_count = self.topology.island.size
        return find_islands(bus_count, branches.from_bus, branches.to_bus, is_joining, no_branches)[0]

    @cached_property
    def effect_at_buses(self) -> Floats:
        """By bus, the largest `effect_of_openings` there or behind the closed switches there."""
        branches = self.model.grid.branches
        group = self.joined_by(self.is_closed_switch)
        by_group = np.zeros(group.size)
        for ends in branches.from_bus, branches.to_bus:
            np.maximum.at(by_group, group[ends], self.effect_of_openings)
        return by_group[group]

    @staticmethod
    def most_effective(effect: Floats, is_eligible: Bools, count: int) -> Ints:
        """Return up to `count` eligible rows, those of the largest effect first."""
        rows = np.flatnonzero(is_eligible & (effect > 0))
        return rows[np.argsort(-effect[rows], kind="stable")[:count]]

    def flows_of_shifts(self, branches: Ints, shift_rad: Floats) -> Floats:
        """Return the change of every flow, in MW, when the phase shifts of these branches grow by so much."""
        table = self.model.grid.branches
        pushed_mw = shift_rad / table.reactance[branches]
        ends = np.concatenate([table.from_bus[branches], table.to_bus[branches]])
        change_mw = self.topology.flow_change(ends, np.concatenate([pushed_mw, -pushed_mw]))
        change_mw[branches] -= pushed_mw
        return change_mw

    def best_combinations(self, weights: Floats, directions: Floats, amount: Floats, count: int) -> Ints:
        """Return the rows of up to `count` actions with the best merits, of many that share a few directions.

        An action's own direction is its row of `weights @ directions`. That is worked out only for the
        branches that any of them could bring to a limit, so a thousand cost about as much as twenty.
        """
        reach_mw = (np.abs(weights) * np.abs(amount).max(axis=1, keepdims=True)).max(axis=0) @ np.abs(
            directions
        )
        may_bind = np.abs(self.flow_mw).max(axis=0) + reach_mw > self._limit_mw
        may_bind[self._binding] = True
        branches = np.flatnonzero(may_bind)
        excess_mw, cost_change, nearest_trip = self.merits(
            weights @ directions[:, branches], amount, branches
        )
        # Of those that are as good, the earlier need less switching.
        rankings = [
            np.lexsort((merit.round(3), nearest_trip > NEAREST_TRIP)) for merit in (excess_mw, cost_change)
        ]
        return np.unique([ranking[: count // 2] for ranking in rankings])

    def merits(
        self, direction: Floats, amount: Floats, branches: Ints | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Return three figures for each action of a `FlowChanges`. In each, less is better.

        They are the total excess flow in MW at the present powers, the estimated change in the cost of
        re-dispatch, and the highest ratio of a present flow to the flow at which its relay trips.
        `direction` has a column for each of `branches`, by default for all. The binding ones are among them.
        """
        shown = slice(None) if branches is None else branches
        binding = self._binding if branches is None else np.searchsorted(branches, self._binding)
        amount = np.ascontiguousarray(amount)
        excess_mw, new_excess_mw, nearest_trip = _excesses(
            direction,
            amount,
            np.ascontiguousarray(self.flow_mw[:, shown]),
            self._limit_mw[shown],
            self._inverse_trip[shown],
            binding,
        )
        # A limit's price holds only until the re-dispatch that it forces has been undone.
        change_mw = direction[:, binding] * amount[:, 1:]
        relieved_mw = np.abs(self.flow_mw[1] - self.flow_mw[0])[self._binding]
        most_saved = np.abs(self._binding_price) * np.maximum(
            relieved_mw, 0.05 * self._limit_mw[self._binding]
        )
        by_binding = np.maximum(-self._binding_price * change_mw, -most_saved)
        return excess_mw, by_binding.sum(axis=1) + self._excess_price * new_excess_mw, nearest_trip


@rough_kernel
def _excesses(
    direction: Floats, amount: Floats, flow_mw: Floats, limit_mw: Floats, inverse_trip: Floats, binding: Ints
) -> tuple[Floats, Floats, Floats]:
    """Return each action's excess flow at both sets of powers, and how near it brings a relay to tripping.

    The second excess leaves out the binding limits, which the LP's prices cover.
    """
    # The limit of a branch without a rating is infinite, which arithmetic in any order must not meet.
    limit_mw = np.minimum(limit_mw, 1e30)
    other_limit_mw = limit_mw.copy()
    for branch in binding:
        other_limit_mw[branch] = 1e30
    present_excess_mw = np.zeros(len(direction))
    new_excess_mw = np.zeros(len(direction))
    nearest_trip = np.zeros(len(direction))
    for action in range(len(direction)):
        present_total = 0.0
        new_total = 0.0
        nearest = 0.0
        for branch in range(limit_mw.size):
            present_mw = abs(flow_mw[0, branch] + amount[action, 0] * direction[action, branch])
            later_mw = abs(flow_mw[1, branch] + amount[action, 1] * direction[action, branch])
            present_total += max(present_mw - limit_mw[branch], 0.0)
            new_total += max(later_mw - other_limit_mw[branch], 0.0)
            nearest = max(nearest, present_mw * inverse_trip[branch])
        present_excess_mw[action] = present_total
        new_excess_mw[action] = new_total
        nearest_trip[action] = nearest
    return present_excess_mw, new_excess_mw, nearest_trip
