"""OpenRAO's choice of branches to open, for a MATPOWER case that is read without gridrisk's parser."""

import io
import json
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas
import pypowsybl
import scipy.io
from pypower.idx_brch import F_BUS, RATE_A, T_BUS

_PREVENTIVE = "preventive"
_UNUSED_LIMIT_A = 1e9


def json_buffer(document):
    return io.BytesIO(json.dumps(document).encode())


def _parameters(depth):
    """Return OpenRAO's defaults, but for DC flows and the depth of the search."""
    load_flow = {"version": "1.9", "dc": True, "distributedSlack": False}
    search_tree = {
        "topological-actions-optimization": {"max-preventive-search-tree-depth": depth},
        "load-flow-and-sensitivity-computation": {
            "sensitivity-parameters": {"version": "1.0", "load-flow-parameters": load_flow}
        },
    }
    document = {
        "version": "3.4",
        "objective-function": {"type": "SECURE_FLOW"},
        "extensions": {"open-rao-search-tree-parameters": search_tree, "fast-rao-parameters": {}},
    }
    return pypowsybl.rao.Parameters.from_buffer_source(json_buffer(document))


def powsybl_network(case, *, in_kv=False):
    """Return a case as pypowsybl's network, and each branch row's ID there. By default 1 p.u. is 1 kV."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.mat"
        scipy.io.savemat(path, {"mpc": case})
        network = pypowsybl.network.load(
            path, {"matpower.import.ignore-base-voltage": str(not in_kv).lower()}
        )
    # The importer names branches like LINE-1-2, then LINE-1-2#0, in file order.
    ids_by_ends = defaultdict(list)
    for branch_id in network.get_branches(attributes=[]).index:
        _, from_bus, to_bus = branch_id.partition("#")[0].split("-")
        ids_by_ends[int(from_bus), int(to_bus)].append(branch_id)
    ends = case["branch"][:, [F_BUS, T_BUS]].astype(int).tolist()
    return network, [ids_by_ends[tuple(each)].pop(0) for each in ends]


def add_current_limits(network, ids):
    """Give every branch a limit in amperes. The CRAC's reader wants one, even for thresholds in MW."""
    limit = {"name": "permanent", "type": "CURRENT", "value": _UNUSED_LIMIT_A, "acceptable_duration": -1}
    rows = [limit | {"element_id": each, "side": side} for each in ids for side in ("ONE", "TWO")]
    network.create_operational_limits(pandas.DataFrame(rows).set_index("element_id"))


class OpenRaoProblem:
    """A case with some branches out, in which every branch is monitored. Branches are rows, from 0."""

    def __init__(self, case, outages, candidates):
        self._network, self._ids = powsybl_network(case)
        add_current_limits(self._network, self._ids)
        for row in outages:
            self._network.update_branches(id=self._ids[row], connected1=False, connected2=False)
        self._monitored = [row for row in range(len(self._ids)) if row not in outages]
        crac = {
            "type": "CRAC",
            "version": "2.8",
            "id": "incident",
            "name": "incident",
            "instants": [{"id": _PREVENTIVE, "kind": "PREVENTIVE"}, {"id": "outage", "kind": "OUTAGE"}],
            "contingencies": [],
            "flowCnecs": [self._limit(row, case["branch"][row, RATE_A]) for row in self._monitored],
            "networkActions": [self._opening(row) for row in candidates],
        }
        self._crac = pypowsybl.rao.Crac.from_buffer_source(self._network, json_buffer(crac), "crac.json")

    def solve(self, depth):
        """Return OpenRAO's result, which may open more than `depth` branches. Call it only once."""
        parameters = _parameters(depth)
        result = pypowsybl.rao.create_rao().run(self._crac, self._network, parameters, "FastRao")
        if result.status().name != "DEFAULT":
            raise RuntimeError(f"OpenRAO ended with the status {result.status().name}")
        return result

    @staticmethod
    def opened(result):
        """Return the branches that a result opens."""
        return sorted(map(int, result.get_network_action_results()["remedial_action_id"]))

    def initial_flow_mw(self, result):
        """Return OpenRAO's own flows before any action, by branch, at the from end."""
        table = result.get_flow_cnec_results()
        table = table[(table["optimized_instant"] == "initial") & (table["side"] == "ONE")]
        flow_mw = np.zeros(len(self._ids))
        flow_mw[table["cnec_id"].astype(int)] = table["flow"]
        return flow_mw

    def _limit(self, row, rating_mw):
        return {
            "id": str(row),
            "networkElementId": self._ids[row],
            "instant": _PREVENTIVE,
            "optimized": True,
            "monitored": False,
            "thresholds": [{"unit": "megawatt", "min": -rating_mw, "max": rating_mw, "side": 1}],
        }

    def _opening(self, row):
        return {
            "id": str(row),
            "onInstantUsageRules": [{"instant": _PREVENTIVE}],
            "terminalsConnectionActions": [{"networkElementId": self._ids[row], "actionType": "open"}],
        }
