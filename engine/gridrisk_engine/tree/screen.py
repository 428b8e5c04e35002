"""A quick guess of what each outage would cost, from distribution factors.

It follows the risk estimation index of Yao et al. 2017 (eq. 10, 15 and 17): islanding, overload and what
may fail next. It steers the search and the sampling. A bad guess costs time, and never biases a result.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints, kernel, rough_kernel
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.cascade.state import Point, State
from gridrisk_engine.grid.islands import find_bridges
from gridrisk_engine.grid.topology import Topology
from gridrisk_engine.tree.graph import Prior
from gridrisk_engine.work import Work

_SMALL_GRID_BRANCHES = 400
_BLOCK = 16
_EXPOSURE_H = 1.0
# Shares of a flow or an output that stand for consequences that are not worked out.
_KNOCK_ON = 0.002
_STRESSED = 0.5
_REDISPATCH = 0.05


def islanding_prior(model: Model, point: Point) -> Prior:
    """The load that hangs on one branch or unit. It is much the same in every state, and known in bulk."""
    loss_mw = _separation(model, point)[3]
    return Prior(np.flatnonzero(loss_mw), np.outer(loss_mw, [1.0, model.settings.costs.shedding_cost]))


def _separation(model: Model, point: Point) -> tuple[Topology, Floats, Bools, Floats]:
    """The flows, the bridges, and the load that each outage leaves without supply at once."""
    branches = model.grid.branches
    topology = model.network.without(point.branches_out)
    flow_mw = topology.flows(model.bus, point.power_mw)
    _, max_mw, reserve_mw, _ = model.limits(point.units_out)
    output_mw = point.power_mw[: model.unit_count]
    room_mw = np.minimum(max_mw - output_mw, reserve_mw)
    room_by_bus = np.bincount(model.grid.units.bus, room_mw, topology.island.size).astype(float)
    bridges, room_by_side = find_bridges(branches.from_bus, branches.to_bus, topology.closed, room_by_bus)
    return topology, flow_mw, bridges, _shortfall(flow_mw, bridges, room_by_side, output_mw, room_mw)


class Screen:
    """A small grid is screened in every state; a large one once, at the root, a few branches at a time."""

    def __init__(self, model: Model, root: State) -> None:
        self._model, self._root = model, root.point
        self._is_small = model.branch_count <= _SMALL_GRID_BRANCHES
        self._unscreened: Ints = np.empty(0, np.int64)
        if self._is_small:
            self._transfers = self._base_transfers(np.arange(model.branch_count))
        else:
            _, flow_mw, bridges, self._at_root = _separation(model, root.point)
            _add_knock_on(self._at_root, flow_mw, root.point.power_mw[: model.unit_count])
            by_flow = np.argsort(-np.abs(flow_mw), kind="stable")
            self._unscreened = by_flow[~bridges[by_flow]]

    def severity(self, state: State) -> Floats:
        """For each event a loss in MW; for `no_outage`, that of relieving the present overloads."""
        if self._is_small:
            topology, flow_mw, bridges, severity = _separation(self._model, state.point)
            _add_knock_on(severity, flow_mw, state.point.power_mw[: self._model.unit_count])
            branches = np.flatnonzero(topology.closed & ~bridges)
            severity[branches] += self._overload(topology, flow_mw, branches, self._transfers[branches])
        else:
            severity = self._at_root.copy()
        _add_stress(severity, state.stress.branches, state.stress.loading, self._model.inverse_rating)
        return severity

    @property
    def is_sharp(self) -> bool:
        return not self._unscreened.size

    def sharpen(self, count: int) -> Work:
        """Screen some more branches of a large grid, the most heavily used first."""
        chosen, self._unscreened = self._unscreened[:count], self._unscreened[count:]
        if not chosen.size:
            return
        topology = self._model.network.without(self._root.branches_out)
        flow_mw = topology.flows(self._model.bus, self._root.power_mw)
        for first in range(0, chosen.size, _BLOCK):
            block = chosen[first : first + _BLOCK]
            self._at_root[block] += self._overload(topology, flow_mw, block, self._base_transfers(block))
            yield

    def _base_transfers(self, branches: Ints) -> Floats:
        factor = self._model.network.factor
        rows = [factor.transfer(branch, keep=False) for branch in branches.tolist()]
        return np.array(rows).reshape(branches.size, self._model.branch_count)

    def _overload(self, topology: Topology, flow_mw: Floats, branches: Ints, base_transfers: Floats) -> Floats:
        model = self._model
        return _overload(
            flow_mw,
            branches,
            topology.transfer_flows(base_transfers),
            model.inverse_rating,
            model.trip_loading,
            model.heat_per_hour * _EXPOSURE_H,
            model.settings.outages.onset_loading,
        )


@kernel
def _shortfall(flow_mw: Floats, bridges: Bools, room_by_side: Floats, output_mw: Floats, room_mw: Floats) -> Floats:
    severity = np.zeros(flow_mw.size + output_mw.size + 1)
    for branch in range(flow_mw.size):
        if bridges[branch]:
            severity[branch] = max(abs(flow_mw[branch]) - room_by_side[branch, int(flow_mw[branch] > 0)], 0.0)
    all_room_mw = room_mw.sum()
    for unit in range(output_mw.size):
        severity[flow_mw.size + unit] = max(output_mw[unit] + room_mw[unit] - all_room_mw, 0.0)
    return severity


@kernel
def _add_knock_on(severity: Floats, flow_mw: Floats, output_mw: Floats) -> None:
    for branch in range(flow_mw.size):
        severity[branch] += _KNOCK_ON * abs(flow_mw[branch])
    for unit in range(output_mw.size):
        severity[flow_mw.size + unit] += _REDISPATCH * abs(output_mw[unit])


@rough_kernel
def _danger(flow_mw: float, loading: float, trip_loading: float, heat: float, per_onset: float) -> float:
    """The MW that a branch puts at risk: its flow by its chance of failing, and the relief that it needs."""
    warmth = max(1 - (1 - loading) * per_onset, 0.0)
    chance = 1.0 if loading > trip_loading else min(heat * warmth * warmth * warmth, 1.0)
    return flow_mw * (chance + _REDISPATCH * min(max(loading - 1, 0.0), 1.0))


@rough_kernel
def _overload(
    flow_mw: Floats,
    branches: Ints,
    transfers: Floats,
    inverse_rating: Floats,
    trip_loading: Floats,
    heat: Floats,
    onset: float,
) -> Floats:
    """How much danger the loss of each of these branches adds to all others."""
    per_onset = 1 / (1 - onset)
    before = np.empty(flow_mw.size)
    for other in range(flow_mw.size):
        now_mw = abs(flow_mw[other])
        before[other] = _danger(now_mw, now_mw * inverse_rating[other], trip_loading[other], heat[other], per_onset)
    added = np.zeros(branches.size)
    for row in range(branches.size):
        branch, transfer = branches[row], transfers[row]
        if abs(1 - transfer[branch]) < 1e-9:
            continue
        sent_mw = flow_mw[branch] / (1 - transfer[branch])
        # The branch itself is left with nothing.
        transfer[branch] -= 1
        total = 0.0
        for other in range(flow_mw.size):
            then_mw = abs(flow_mw[other] + sent_mw * transfer[other])
            after = _danger(then_mw, then_mw * inverse_rating[other], trip_loading[other], heat[other], per_onset)
            total += max(after - before[other], 0.0)
        added[row] = total
    return added


@kernel
def _add_stress(severity: Floats, stressed: Ints, loading: Floats, inverse_rating: Floats) -> None:
    for i in range(stressed.size):
        rating_mw = 1 / inverse_rating[stressed[i]]
        severity[stressed[i]] += _STRESSED * rating_mw * min(abs(loading[i]), 1.0) ** 8
        severity[-1] += _REDISPATCH * rating_mw * max(abs(loading[i]) - 1, 0.0)
