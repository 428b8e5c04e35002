"""OpenLoadFlow as a judge of AC loadings, with the slack shared as gridrisk shares it."""

import csv

import numpy as np

from carried_out import carry_out
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.settings import Settings

STRESSED = 0.8
RESERVE_FRACTION = Settings().protection.reserve_fraction


def parameters(*, options=None, tolerance=None, **settings):
    """`tolerance` is in p.u. for each equation. Without one, the solution is all but exact."""
    from pypowsybl import loadflow

    exact = {"slackBusPMaxMismatch": "0.001", "newtonRaphsonConvEpsPerEq": "1e-7"}
    return loadflow.Parameters(
        balance_type=loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_REMAINING_MARGIN,
        voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=({"newtonRaphsonConvEpsPerEq": tolerance} if tolerance else exact)
        | {"maxOuterLoopIterations": "50"}
        | (options or {}),
        **settings,
    )


def solve(network, **settings):
    """Run the power flow, and say whether the main island converged."""
    from pypowsybl import loadflow

    return loadflow.run_ac(network, parameters(**settings))[0].status.name == "CONVERGED"


def as_estimated(path):
    """A file's network as a state estimator would export it: solved, with OpenLoadFlow's own settings."""
    from pypowsybl import loadflow, network

    solved = network.load(path)
    loadflow.run_ac(solved, loadflow.Parameters(voltage_init_mode=loadflow.VoltageInitMode.DC_VALUES))
    return solved


def hold_outputs(network):
    """Make the solved outputs the targets, so that only what changes from now on is shared."""
    units = network.get_generators().dropna(subset="p")
    network.update_generators(id=units.index, target_p=-units.p.values)


def incidents_of(path):
    with path.open() as file:
        return list(dict.fromkeys(row["branch"] for row in csv.DictReader(file)))


class Judge:
    """The loadings of a solved network's branches against their permanent limits on current."""

    def __init__(self, network):
        self._network = network
        hold_outputs(network)
        limits = network.get_loading_limits().reset_index()
        limits = limits[(limits.acceptable_duration == -1) & (limits.type == "CURRENT")]
        self._amperes = {side: own.set_index("element_id").value for side, own in limits.groupby("side")}

    def loadings(self, branch_out=None, actions=()):
        """By branch ID, or None without a solution. The branch opens at both ends, and then the plan acts."""
        network = self._network
        network.clone_variant("InitialState", "outage")
        network.set_working_variant("outage")
        try:
            if branch_out:
                before_mw = self._main_surplus_mw()
                self._open(branch_out)
                self._pick_up(before_mw - self._main_surplus_mw())
            carry_out(network, actions)
            return self._present_loadings() if solve(network) else None
        finally:
            network.set_working_variant("InitialState")
            network.remove_variant("outage")

    def _open(self, branch):
        network = self._network
        row = network.get_branches(all_attributes=True).loc[branch]
        for side in 1, 2:
            topology = network.get_node_breaker_topology(row[f"voltage_level{side}_id"])
            nodes = {row[f"node{side}"]}
            joints = topology.internal_connections[["node1", "node2"]].values.tolist()
            for _ in joints:
                nodes |= {node for joint in joints if nodes & set(joint) for node in joint}
            switches = topology.switches
            own = switches.index[switches.node1.isin(nodes) | switches.node2.isin(nodes)]
            network.update_switches(id=own, open=[True] * len(own))

    def _in_main_island(self, table):
        buses = self._network.get_buses()
        return table[table.bus_id.isin(buses.index[buses.connected_component == 0])]

    def _main_surplus_mw(self):
        network = self._network
        tables = network.get_loads(), network.get_boundary_lines()
        drawn_mw = sum(self._in_main_island(table).p0.sum() for table in tables)
        return self._in_main_island(network.get_generators()).target_p.sum() - drawn_mw

    def _pick_up(self, lost_mw):
        """Running units replace generation that is cut off in proportion to their reserves."""
        if lost_mw > 1e-6:
            units = self._in_main_island(self._network.get_generators())
            controls = self._network.get_extensions("activePowerControl")
            units = units[(units.target_p != 0) & ~units.index.isin(controls.index[~controls.participate])]
            reserve_mw = (units.max_p - units.target_p).clip(0, RESERVE_FRACTION * units.max_p)
            target_mw = units.target_p + lost_mw * reserve_mw / reserve_mw.sum()
            self._network.update_generators(id=units.index, target_p=target_mw.values)

    def _present_loadings(self):
        branches = self._network.get_branches(attributes=["i1", "i2"])
        currents = {"ONE": branches.i1, "TWO": branches.i2, "NONE": self._network.get_boundary_lines().i}
        found = {}
        for side, amperes in self._amperes.items():
            for name, loading in (currents[side] / amperes).dropna().items():
                found[name.strip()] = max(loading, found.get(name.strip(), 0.0))
        return found


def own_loadings(grid, branch_out=None):
    """gridrisk's present state with default settings, by branch ID, or None without a solution."""
    grid, outages = process_topology(grid, [Names(grid).find(f"branch:{branch_out}")] if branch_out else [])
    model = SystemModel(grid, Settings(), outages=outages)
    flows = model.present_flows(model.events_of(outages))
    return dict(zip(grid.branches.ids, flows.loading.tolist(), strict=True)) if flows.has_solution else None


def gaps_in_points(ours, theirs):
    """The differences on the branches that either side loads above 80%."""
    stressed = [name for name in ours if max(ours[name], theirs.get(name, 0)) > STRESSED]
    return np.array([100 * abs(ours[name] - theirs.get(name, 0)) for name in stressed])
