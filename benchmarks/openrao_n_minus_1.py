"""OpenRAO's preventive and curative optimisation of a MATPOWER case, in AC and for the least cost."""

import time

import numpy as np
import pypowsybl
from pypower.idx_brch import F_BUS, PF, QF, RATE_A
from pypower.idx_bus import BASE_KV, BUS_I, VM
from pypower.idx_gen import GEN_BUS, PG

from openrao_reference import add_current_limits, json_buffer, powsybl_network

SHORT_TERM_LOADING = 1.2
MARGIN = 0.98
"""These two are gridrisk's, and so are the prices."""
ACTION_COST, COST_PER_MW, COST_PER_AMPERE_TOO_MUCH = 1000, 100, 10_000
DEPTH = 3
_INSTANTS = {"preventive": 1.0, "outage": SHORT_TERM_LOADING * MARGIN, "curative": 1.0}


def _parameters():
    load_flow = {"version": "1.9", "dc": False, "voltageInitMode": "DC_VALUES"}
    search_tree = {
        "topological-actions-optimization": {
            "max-preventive-search-tree-depth": DEPTH,
            "max-curative-search-tree-depth": DEPTH,
        },
        "range-actions-optimization": {"pst-model": "APPROXIMATED_INTEGERS"},
        "costly-min-margin-parameters": {"shifted-violation-penalty": COST_PER_AMPERE_TOO_MUCH},
        "multi-threading": {"available-cpus": 2},
        "load-flow-and-sensitivity-computation": {
            "sensitivity-parameters": {"version": "1.0", "load-flow-parameters": load_flow}
        },
    }
    document = {
        "version": "3.4",
        "objective-function": {"type": "MIN_COST"},
        "extensions": {"open-rao-search-tree-parameters": search_tree},
    }
    return pypowsybl.rao.Parameters.from_buffer_source(json_buffer(document))


def _unit_ids(network, case):
    """The importer names units like GEN-7, then GEN-7#0, in file order."""
    by_bus = {}
    for name in network.get_generators(attributes=[]).index:
        by_bus.setdefault(int(name.partition("#")[0].split("-")[1]), []).append(name)
    return [by_bus[int(bus)].pop(0) for bus in case["gen"][:, GEN_BUS]]


def _check_currents(network, ids, case, kv):
    """The limits are in amperes, so OpenLoadFlow's currents must be those of the solved case."""
    start = pypowsybl.loadflow.VoltageInitMode.DC_VALUES
    pypowsybl.loadflow.run_ac(network, pypowsybl.loadflow.Parameters(voltage_init_mode=start))
    branch = case["branch"]
    theirs_mva = (
        network.get_branches().i1[ids].fillna(0) * np.sqrt(3) * [kv[each] for each in branch[:, F_BUS]] / 1000
    )
    gap = np.abs(theirs_mva - np.hypot(branch[:, PF], branch[:, QF])) / branch[:, RATE_A]
    if np.quantile(gap, 0.99) > 0.02:
        raise RuntimeError(f"the loadings differ from PYPOWER's by up to {gap.max():.1%}")


def optimised(case, contingencies, monitored, openings, ranges_mw):
    """Return the preventive openings, the preventive outputs by unit, and the seconds.

    `case` is solved. Branches and units are rows from 0, and `ranges_mw` has each free unit's least and most.
    Every action may be taken before a contingency, or after it.
    """
    network, ids = powsybl_network(
        {name: case[name] for name in ("version", "baseMVA", "bus", "gen", "branch")}, in_kv=True
    )
    add_current_limits(network, ids)
    units = _unit_ids(network, case)
    kv = dict(zip(case["bus"][:, BUS_I], case["bus"][:, BASE_KV] * case["bus"][:, VM], strict=True))
    _check_currents(network, ids, case, kv)

    def limit(row, instant, contingency):
        branch = case["branch"][row]
        amperes = _INSTANTS[instant] * 1000 * branch[RATE_A] / (np.sqrt(3) * kv[branch[F_BUS]])
        return {
            "id": f"{row} {instant} {contingency}",
            "networkElementId": ids[row],
            "instant": instant,
            "optimized": True,
            "monitored": False,
            "thresholds": [{"unit": "ampere", "min": -amperes, "max": amperes, "side": 1}],
        } | ({} if contingency is None else {"contingencyId": str(contingency)})

    when = {"onInstantUsageRules": [{"instant": "preventive"}, {"instant": "curative"}]}
    states = [
        ("preventive", None),
        *((instant, each) for each in contingencies for instant in ("outage", "curative")),
    ]
    crac = {
        "type": "CRAC",
        "version": "2.8",
        "id": "maintenance",
        "name": "maintenance",
        "instants": [{"id": each, "kind": each.upper()} for each in _INSTANTS],
        "contingencies": [{"id": str(row), "networkElementsIds": [ids[row]]} for row in contingencies],
        "flowCnecs": [limit(row, *state) for state in states for row in monitored if row != state[1]],
        "networkActions": [
            when
            | {"id": f"open {row}", "activationCost": ACTION_COST}
            | {"terminalsConnectionActions": [{"networkElementId": ids[row], "actionType": "open"}]}
            for row in openings
        ],
        "injectionRangeActions": [
            when
            | {"id": f"unit {row}", "activationCost": ACTION_COST}
            | {"variationCosts": {"up": COST_PER_MW, "down": COST_PER_MW}}
            | {"networkElementIdsAndKeys": {units[row]: 1.0}}
            | {"ranges": [{"min": low_mw, "max": high_mw}]}
            for row, (low_mw, high_mw) in ranges_mw.items()
        ],
    }
    problem = pypowsybl.rao.Crac.from_buffer_source(network, json_buffer(crac), "crac.json")
    started_s = time.perf_counter()
    result = pypowsybl.rao.create_rao().run(problem, network, _parameters())
    seconds = time.perf_counter() - started_s
    switched, moved = result.get_network_action_results(), result.get_range_action_results()
    opened = [
        int(each.split()[1])
        for each in switched[switched.optimized_instant == "preventive"].remedial_action_id
    ]
    output_mw = {
        int(row.remedial_action_id.split()[1]): row.optimized_set_point
        for row in moved[moved.optimized_instant == "preventive"].itertuples()
    }
    return (
        opened,
        {unit: mw for unit, mw in output_mw.items() if abs(mw - case["gen"][unit, PG]) > 0.01},
        seconds,
    )
