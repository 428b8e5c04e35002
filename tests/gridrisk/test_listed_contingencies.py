"""A user's list in the N-1 analysis, against PYPOWER and OpenLoadFlow."""

import json
from dataclasses import replace

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, PT, QF, QT, RATE_A
from pypower.idx_bus import BS, PD, QD, VM
from pypower.idx_gen import GEN_STATUS, PG

import gridrisk
import openloadflow
from gridrisk_adapters.formats.contingencies import with_contingencies
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.n_minus_1.analysis import N1Analysis
from gridrisk_engine.network.elements import MeasuredFlows
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.settings import Settings
from support import RTS96
from switchyards import station

# The first unit is so large that it takes up every change, as PYPOWER's slack does.
CASE = {
    "bus": [
        [number, kind, demand_mw, demand_mw / 4, 0, shunt_mvar, 1, 1, 0, 230, 1, 1.1, 0.9]
        for number, kind, demand_mw, shunt_mvar in [
            (1, 3, 0, 0),
            (2, 2, 20, 0),
            (3, 1, 90, 25),
            (4, 1, 60, 0),
        ]
    ],
    "gen": [[1, 130, 0, 999, -999, 1, 100, 1, 1e6, -1e6], [2, 40, 0, 999, -999, 1, 100, 1, 90, 0]],
    "branch": [
        [one, other, 0.01, 0.1, 0.02, 100, 0, 0, 0, 0, status, -360, 360]
        for one, other, status in [(1, 2, 1), (2, 3, 1), (1, 3, 1), (3, 4, 1), (1, 4, 1), (2, 4, 0)]
    ],
}
OUT = "OPEN LINE FROM BUS 1 TO BUS 3\n"
OPENED = ("branch", 2, BR_STATUS, 0)
# By name: the actions, the same as edits of the tables, and the load that is lost.
LISTED = {
    "LOAD": (OUT + "REMOVE LOAD FROM BUS 4", [OPENED, ("bus", 3, [PD, QD], 0)], 60),
    "LESS": ("REDUCE BUS 3 LOAD BY 50 PERCENT", [("bus", 2, [PD, QD], [45, 11.25])], 45),
    "MORE": (OUT + "RAISE BUS 4 LOAD BY 20 MW", [OPENED, ("bus", 3, [PD, QD], [80, 20])], 0),
    "SHUNT": (OUT + "REMOVE SHUNT FROM BUS 3", [OPENED, ("bus", 2, BS, 0)], 0),
    "RUNBACK": (OUT + "SET BUS 2 GENERATION TO 10 MW", [OPENED, ("gen", 1, PG, 10)], 0),
    "CLOSE": (OUT + "CLOSE LINE FROM BUS 2 TO BUS 4", [OPENED, ("branch", 5, BR_STATUS, 1)], 0),
    "MOVE": (
        "REMOVE UNIT 1 FROM BUS 2\nMOVE 60 MW LOAD FROM BUS 4 TO BUS 3",
        [("gen", 1, GEN_STATUS, 0), ("bus", 3, [PD, QD], 0), ("bus", 2, [PD, QD], [150, 37.5])],
        0,
    ),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("listed")
    tables = (f"mpc.{name} = [{'; '.join(map(str, rows))}];\n" for name, rows in CASE.items())
    (folder / "case.m").write_text("mpc.version = '2';\nmpc.baseMVA = 100;\n" + "".join(tables))
    (folder / "a.con").write_text("".join(f"CONTINGENCY {n}\n{each[0]}\nEND\n" for n, each in LISTED.items()))
    return folder


def by_pypower(edits):
    case = {"version": "2", "baseMVA": 100.0} | {name: np.array(rows, float) for name, rows in CASE.items()}
    for table, row, columns, values in edits:
        case[table][row, columns] = values
    solved, has_converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert has_converged
    branch = solved["branch"]
    mva = np.maximum(np.hypot(branch[:, PF], branch[:, QF]), np.hypot(branch[:, PT], branch[:, QT]))
    return mva / branch[:, RATE_A], solved["bus"][:, VM]


def states_of(grid, *outages):
    grid, elements = process_topology(grid, Names(grid).outages(outages))
    model = SystemModel(grid, Settings(), outages=elements)
    analysis = N1Analysis(model, model.present_flows(model.events_of(elements)).point)
    return grid, [case.name for case in analysis.cases], analysis.flows.after(analysis.cases)


@pytest.mark.parametrize("outages", [(), ("branch:4",)])
def test_each_kind_of_change_agrees_with_pypower(outages, folder):
    grid = with_contingencies(gridrisk.read_grid(folder / "case.m"), folder / "a.con")
    _, names, states = states_of(grid, *outages)
    assert names == list(LISTED)
    for row, (_, edits, lost_mw) in enumerate(LISTED.values()):
        loading, voltage_pu = by_pypower([*edits, *[("branch", 3, BR_STATUS, 0)] * len(outages)])
        assert states.loading[row] == pytest.approx(loading, abs=1e-3), names[row]
        assert states.voltage_pu[row] == pytest.approx(voltage_pu, abs=1e-4)
        assert states.lost_mw[row, len(CASE["gen"]) :].sum() == pytest.approx(lost_mw, abs=1e-6)


def test_a_change_keeps_what_is_measured_above_the_computed_flows(folder, tmp_path):
    (tmp_path / "a.con").write_text(
        f"CONTINGENCY A\n{OUT}END\nCONTINGENCY B\n{OUT}RAISE BUS 3 SHUNT BY 0.001 MVAR\nEND\n"
    )
    grid = with_contingencies(gridrisk.read_grid(folder / "case.m"), tmp_path / "a.con")
    flow_mw = SystemModel(grid, Settings()).reference.flow_mw + np.array([4, 4, -4, 3, -3, np.nan])
    measured = replace(grid, measured_flows=MeasuredFlows(flow_mw, np.full(6, np.nan)))
    loading = states_of(measured)[2].loading
    assert loading[1] == pytest.approx(loading[0], abs=1e-3)
    assert loading[0] != pytest.approx(states_of(grid)[2].loading[0], abs=5e-3)


def test_the_load_that_a_change_removes_is_lost_at_once(folder, tmp_path):
    (tmp_path / "a.con").write_text(f"CONTINGENCY A\n{LISTED['LESS'][0]}\nEND\n")
    result = gridrisk.security(folder / "case.m", contingencies=tmp_path / "a.con", budget_s=1e6)
    assert [each.immediate_mw for each in result.contingencies] == pytest.approx([45])


def test_a_branch_that_is_out_is_not_closed(folder, tmp_path):
    (tmp_path / "a.con").write_text(f"CONTINGENCY A\n{OUT}CLOSE LINE FROM BUS 3 TO BUS 4\nEND\n")
    grid = with_contingencies(gridrisk.read_grid(folder / "case.m"), tmp_path / "a.con")
    assert states_of(grid, "branch:4")[2].loading[0, 3] == 0


def test_the_list_replaces_the_default_one_under_its_own_names(tmp_path):
    (path := tmp_path / "a.con").write_text(
        "CONTINGENCY 'CABLE'\nOPEN LINE FROM BUS 106 TO BUS 110\nEND\n"
        "CONTINGENCY 'SMELTER'\nREMOVE LOAD FROM BUS 118\nEND\n"
        "CONTINGENCY 'OLD'\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\n"
    )
    result = gridrisk.security(RTS96, contingencies=path, budget_s=0)
    cable, smelter = result.contingencies
    assert (result.checked, cable.name, cable.label) == (2, "CABLE", "CABLE: 106-110 (branch:10)")
    assert (smelter.name, smelter.loss_mw) == ("SMELTER", pytest.approx(333))
    assert [each.name for each in result.not_curable] == ["CABLE"]
    assert any("'OLD' is skipped" in each for each in result.warnings)
    settings = {"network": {"contingencies": str(path)}, "security": {"enabled": True}}
    assessed = gridrisk.assess(RTS96, settings=settings, max_transitions=200)
    assert assessed.not_curable == result.not_curable


@pytest.mark.slow
def test_a_json_list_on_a_switchyard_agrees_with_openloadflow(tmp_path):
    import pypowsybl

    network = station("four sections")
    busbar = network.get_busbar_sections().index[0]
    switches = network.get_switches()
    coupler = switches.index[(switches.kind == "BREAKER") & ~switches.open][0]
    listed = {
        "busbar": [(busbar, "BUSBAR_SECTION")],
        "breaker": [(coupler, "SWITCH")],
        "tower": [("L1", "LINE"), ("RL3", "BRANCH")],
        "load": [("LOAD", "LOAD"), ("L2", "LINE")],
        "unit": [("UNIT", "GENERATOR")],
    }
    entries = [{"id": n, "elements": [{"id": i, "type": t} for i, t in each]} for n, each in listed.items()]
    path = tmp_path / "list.json"
    path.write_text(json.dumps({"type": "default", "version": "1.0", "name": "a", "contingencies": entries}))
    assert openloadflow.solve(network)
    grid, names, states = states_of(with_contingencies(gridrisk.read_grid(network), path))
    assert names == list(listed)

    analysis = pypowsybl.security.create_analysis()
    analysis.add_contingencies_from_json_file(str(path))
    lines = list(network.get_lines().index)
    analysis.add_monitored_elements(branch_ids=lines)
    balance = pypowsybl.loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_REMAINING_MARGIN
    results = analysis.run_ac(network, pypowsybl.loadflow.Parameters(balance_type=balance)).branch_results
    rows = [grid.branches.ids.index(line) for line in lines]
    for name, loading in zip(names, states.loading, strict=True):
        amperes = results.loc[name].i1.droplevel(0).reindex(lines).fillna(0)
        assert loading[rows] == pytest.approx(amperes.to_numpy() / 2000, abs=0.005), name
