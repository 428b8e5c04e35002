"""The network after some outages: its islands, and its flows from the intact network's factorisation."""

from dataclasses import dataclass

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cache import Cache
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.kernels.index_sets import contains, selected
from gridrisk_engine.kernels.records import record
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.powerflow import lodf, substitution
from gridrisk_engine.powerflow.cuts import IslandFinder, Islands, island_finder, islands_without
from gridrisk_engine.powerflow.dc import DcPowerFlow
from gridrisk_engine.powerflow.substitution import Compensation, Equations, compensation_of

_CACHE_MB = 64
_MOST_UPDATES = 128
"""Past this many outages, a factorisation of its own is cheaper than compensation."""
_FACTORISATION_BYTES_PER_BRANCH = 400
_BYTES_PER_UPDATE = 4000
_NO_BUS = np.empty(0, np.int64)
_NO_INJECTION = np.empty(0)


@record
class IntactNetwork:
    """A grid's live branches, as kernels need them to take some out."""

    equations: Equations
    finder: IslandFinder
    most_updates: int


@record
class OutagedNetwork:
    """What kernels need of a `Topology`."""

    opened: Ints
    islands: Islands
    equations: Equations
    compensation: Compensation


@kernel
def network_without(intact: IntactNetwork, opened: Ints) -> OutagedNetwork:
    """Return the network with these branches open. It has no flows unless its compensation `is_exact`."""
    islands = islands_without(intact.finder, opened)
    is_update = np.empty(opened.size, np.bool_)
    for position in range(opened.size):
        is_update[position] = not contains(islands.ties, opened[position])
    updates = selected(opened, is_update)
    is_too_many = updates.size > intact.most_updates
    compensation = compensation_of(intact.equations, updates[:0] if is_too_many else updates)
    compensation.is_exact &= not is_too_many
    return OutagedNetwork(opened, islands, intact.equations, compensation)


@kernel
def flows_in(network: OutagedNetwork, bus: Ints, injection_mw: Floats, base_mw: Floats) -> Floats:
    """Return each branch's flow in MW, for these injections and for intact flows of `base_mw` besides."""
    flow_mw = substitution.flows(network.equations, network.compensation, bus, injection_mw, base_mw)
    for branch in network.opened:
        flow_mw[branch] = 0.0
    return flow_mw


@dataclass(frozen=True, slots=True)
class Topology:
    """The islands and DC flows that a set of outages leaves. Injections must be balanced in each island.

    An outage that splits an island has no LODF. So just enough opened branches, the ties, stay in the
    equations to hold the islands together. Between balanced islands they carry nothing.
    """

    closed: Bools
    """By branch, whether it is in service."""
    island: Ints
    """By bus, the number of its island."""
    island_count: int
    power_flow: DcPowerFlow
    """That of the intact network, or one without the outages for which compensation would not do."""
    opened: Ints
    """The branches that have gone out of service."""
    ties: Ints
    """Those of them that hold the islands together."""
    network: OutagedNetwork

    @property
    def updates(self) -> Ints:
        """The branches that compensation takes out: all but the ties, and those that `power_flow` lacks."""
        return self.network.compensation.outages

    @property
    def lodf(self) -> Floats:
        """One row of LODFs for each of `updates`, taken one after another. Flows do not need them."""
        return self.power_flow.successive_lodfs(self.updates)

    def flows(self, bus: Ints, injection_mw: Floats) -> Floats:
        """Return each branch's flow in MW, for these injections at these buses."""
        return flows_in(self.network, bus, injection_mw, self.power_flow.loop_flow_mw)

    def flow_change(self, bus: Ints, injection_mw: Floats) -> Floats:
        """Return the change of each branch's flow that a balanced change of the injections causes."""
        return flows_in(self.network, bus, injection_mw, self.power_flow.no_flow_mw)

    def rerouted(self, intact_flow: Floats) -> Floats:
        """Return any flows of the intact network, with those of the opened branches spread by their LODFs."""
        if self.opened.size > self.ties.size + self.updates.size:
            missing = self.opened[~self.power_flow.closed[self.opened]]
            intact_flow = intact_flow + self.power_flow.flows_of_transfers(missing, intact_flow[missing])
        return flows_in(self.network, _NO_BUS, _NO_INJECTION, intact_flow)

    def sensitivity(self, bus: Ints, branches: Ints, weights: Floats) -> Floats:
        """Return Σ weight · PTDF over these distinct closed branches, for an injection at each `bus`."""
        weight = np.zeros(self.closed.size)
        weight[branches] = weights
        return substitution.sensitivity(self.network.equations, self.network.compensation, bus, weight)

    def ptdf_row(self, bus: Ints, branch: int) -> Floats:
        """Return the MW on one closed branch for each MW injected at each `bus`."""
        return self.sensitivity(bus, np.array([branch]), np.ones(1))

    def lodf_columns(self, branches: Ints, ptdf_columns: Floats | None = None) -> Floats:
        """Return one row of LODFs for the further loss of each branch. None may be a bridge or a coupler.

        `ptdf_columns` are their rows of `power_flow.ptdf_columns`, if those are at hand. They are used up.
        """
        columns = self.power_flow.ptdf_columns(branches) if ptdf_columns is None else ptdf_columns
        lodf.further_lodfs(columns, branches, self.updates, self.lodf)
        if self.ties.size:
            columns[:, self.ties] = 0.0
        return columns

    def after_outages(self, flow_mw: Floats, branches: Ints, ptdf_columns: Floats | None = None) -> Floats:
        """Return one row of flows for the further loss of each branch. See `lodf_columns`."""
        rows = self.lodf_columns(branches, ptdf_columns)
        lodf.flows_after_each(flow_mw, branches, rows)
        return rows


class TopologyCache:
    """Builds and keeps the topologies that outages make of a grid's live branches."""

    def __init__(self, grid: Grid) -> None:
        self._branches = grid.branches
        self._bus_count = len(grid.buses.ids)
        self.power_flow = DcPowerFlow(grid.branches, self._bus_count, grid.live_branches)
        finder = island_finder(grid.branches, self._bus_count, self.power_flow.closed)
        self.intact = IntactNetwork(self.power_flow.equations, finder, _MOST_UPDATES)
        self._topologies: Cache[Topology] = Cache(_CACHE_MB)
        self._without_switches: Cache[DcPowerFlow] = Cache(_CACHE_MB)

    def without(self, branches_out: tuple[int, ...]) -> Topology:
        """Return the topology with these branches, which are live in the grid, out of service."""
        topology = self._topologies.get(branches_out)
        if topology is None:
            topology = self._build(np.array(branches_out, np.int64))
            self._topologies.add(branches_out, topology, self._size_bytes(topology))
        return topology

    def _build(self, opened: Ints) -> Topology:
        network = network_without(self.intact, opened)
        islands = network.islands
        closed = self.power_flow.closed.copy()
        closed[opened] = False
        power_flow = self.power_flow
        if not network.compensation.is_exact:
            power_flow, compensation = self._factorised_again(np.setdiff1d(opened, islands.ties))
            network = OutagedNetwork(opened, islands, power_flow.equations, compensation)
        return Topology(closed, islands.island, islands.count, power_flow, opened, islands.ties, network)

    def _factorised_again(self, outages: Ints) -> tuple[DcPowerFlow, Compensation]:
        """Return a power flow and its compensation for outages that split no island.

        An open switch cannot be compensated. All the cascades that follow it share one factorisation.
        """
        is_switch = self._branches.reactance[outages] == 0
        switches, others = outages[is_switch], outages[~is_switch]
        if switches.size and others.size <= _MOST_UPDATES:
            key = switches.tobytes()
            size_bytes = _FACTORISATION_BYTES_PER_BRANCH * self.power_flow.closed.size
            shared = self._without_switches.get(key)
            shared = shared or self._without_switches.add(key, self._power_flow_without(switches), size_bytes)
            compensation = compensation_of(shared.equations, others)
            if compensation.is_exact:
                return shared, compensation
        own = self._power_flow_without(outages)
        return own, own.no_outages

    def _power_flow_without(self, branches: Ints) -> DcPowerFlow:
        closed = self.power_flow.closed.copy()
        closed[branches] = False
        return DcPowerFlow(self._branches, self._bus_count, closed)

    def _size_bytes(self, topology: Topology) -> int:
        size_bytes = topology.closed.nbytes + _BYTES_PER_UPDATE * topology.opened.size
        if topology.ties.size:
            size_bytes += topology.island.nbytes
        if topology.power_flow is not self.power_flow and not topology.updates.size:
            size_bytes += _FACTORISATION_BYTES_PER_BRANCH * topology.closed.size
        return size_bytes
