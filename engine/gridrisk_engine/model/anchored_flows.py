"""Anchored flows: the real flows of the given state, plus what the DC model says has changed since.

With P₀ and Q₀ a branch's reference flows (see `anchor`), and P_dc its flow in the DC model,

    P = P_dc + (P₀ − P_dc of the given state),    loading = √(P² + Q²) / rating.

When a branch goes out, its offset P₀ − P_dc and its Q₀ are spread by its LODFs. So an outage spreads the
branch's real flow, and not the DC model's guess of it.
"""

import math
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, sum_by_index
from gridrisk_engine.cache import Cache
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.powerflow.topology import TopologyCache

_CACHE_MB = 32
_LEAST_ACTIVE_SHARE = 0.25
"""Re-dispatch cannot change Q here. However large Q is, it leaves this share of a limit to active power."""


class FlowOffsets(NamedTuple):
    """What the DC model lacks of each branch's flow, in one topology."""

    active_mw: Floats
    reactive_mvar: Floats


class AnchoredFlows:
    """The offsets of the given state, and what outages make of them."""

    def __init__(self, network: TopologyCache, intact: FlowOffsets) -> None:
        self.intact = intact
        self._network = network
        self._by_topology: Cache[FlowOffsets] = Cache(_CACHE_MB)

    def without(self, branches_out: tuple[int, ...]) -> FlowOffsets:
        """Return the offsets with these branches out of service."""
        offsets = self._by_topology.get(branches_out)
        if offsets is None:
            topology = self._network.without(branches_out)
            offsets = FlowOffsets(*map(topology.rerouted, self.intact))
            self._by_topology.add(branches_out, offsets, 2 * offsets.active_mw.nbytes)
        return offsets

    def after_switching(self, before: Grid, after: Grid, network: TopologyCache) -> "AnchoredFlows":
        """Return the offsets once buses are split. What crossed between two busbars must now go round."""
        bus_count = len(after.buses.ids)

        def leaving(grid: Grid, flow: Floats) -> Floats:
            at_from = sum_by_index(grid.branches.from_bus, flow, bus_count)
            return at_from - sum_by_index(grid.branches.to_bus, flow, bus_count)

        def rerouted(flow: Floats) -> Floats:
            crossing = leaving(before, flow) - leaving(after, flow)
            return flow + network.power_flow.flows(np.arange(bus_count), crossing)

        return AnchoredFlows(network, FlowOffsets(*map(rerouted, self.intact)))


@kernel
def signed_loading(flow_mw: Floats, reactive_mvar: Floats, inverse_rating: Floats) -> Floats:
    """Return √(P² + Q²) / rating for each branch, with the sign of P."""
    loading = np.empty(flow_mw.size)
    for branch in range(flow_mw.size):
        apparent_mva = math.sqrt(flow_mw[branch] ** 2 + reactive_mvar[branch] ** 2)
        loading[branch] = math.copysign(apparent_mva, flow_mw[branch]) * inverse_rating[branch]
    return loading


@kernel
def active_limits_mw(limit_mva: Floats, reactive_mvar: Floats) -> Floats:
    """Return the most active power that each branch may carry beside its reactive power: √(S² − Q²)."""
    limit_mw = np.empty(limit_mva.size)
    for branch in range(limit_mva.size):
        squared = limit_mva[branch] ** 2
        least_squared = _LEAST_ACTIVE_SHARE**2 * squared
        limit_mw[branch] = math.sqrt(max(squared - reactive_mvar[branch] ** 2, least_squared))
    return limit_mw
