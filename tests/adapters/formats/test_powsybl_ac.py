"""The equipment of pypowsybl's networks in AC, beside OpenLoadFlow."""

import io
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import gridrisk
import openloadflow
from gridrisk_engine.model.given_ac_flow import given_ac_flow
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.set_points import with_phase_shift, with_shunt_steps, with_taps
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.settings import Settings
from openloadflow import own_loadings
from support import DATA, shared

pytestmark = pytest.mark.slow
WRONG = DATA / "wrong-answers"


def library():
    import pypowsybl

    return pypowsybl.network


def loaded(text):
    return library().load_from_string("grid.xiidm", text)


def edited(name, old, new):
    text = (WRONG / name).read_text()
    assert old in text
    return text.replace(old, new)


def read_text(text, tmp_path):
    (path := tmp_path / "grid.xiidm").write_text(text)
    return gridrisk.read_grid(path)


def flows_mva(grid):
    grid = process_topology(grid).grid
    solution = given_ac_flow(SystemModel(grid, Settings())).solution
    assert not solution.is_unsolved.any()
    return dict(zip(grid.branches.ids, solution.from_mva, strict=True))


def assert_flows_of(network, grid, tolerance=0.02):
    branches = network.get_branches()
    theirs = (branches.p1 + 1j * branches.q1)[branches.connected1 & branches.connected2].dropna()
    ours = flows_mva(grid)
    np.testing.assert_allclose([ours[name.strip()] for name in theirs.index], theirs, rtol=0, atol=tolerance)


def triangle():
    """Two units behind their own lines, and a load. The lines have no losses, so no slack is shared."""
    network = library().create_empty()
    network.create_substations(id="S")
    levels = ["VA", "VB", "VC"]
    network.create_voltage_levels(
        id=levels, substation_id=["S"] * 3, topology_kind=["BUS_BREAKER"] * 3, nominal_v=[400] * 3
    )
    network.create_buses(id=list("ABC"), voltage_level_id=levels)
    for (one, other), x in ("AB", 50), ("AC", 30), ("BC", 40):
        ends = {"voltage_level1_id": f"V{one}", "voltage_level2_id": f"V{other}"}
        network.create_lines(id=one + other, bus1_id=one, bus2_id=other, r=0, x=x, b1=2e-5, **ends)
    for bus, output_mw in ("A", 400), ("B", 200):
        network.create_generators(
            id=f"g{bus}",
            voltage_level_id=f"V{bus}",
            bus_id=bus,
            min_p=0,
            max_p=900,
            target_p=output_mw,
            target_v=404,
            voltage_regulator_on=True,
        )
    network.create_loads(id="load", voltage_level_id="VC", bus_id="C", p0=600, q0=250)
    return network


def shared_distant_control(network):
    network.update_generators(id=["gA", "gB"], regulated_element_id=["load"] * 2, target_v=[398] * 2)
    network.create_extensions("coordinatedReactiveControl", generator_id=["gA", "gB"], q_percent=[30, 70])


def distant_control_at_a_limit(network):
    shared_distant_control(network)
    network.create_minmax_reactive_limits(id="gB", min_q=-50, max_q=90)


def capability_curve(network):
    network.create_curve_reactive_limits(id=["gB"] * 2, p=[0, 400], min_q=[-90, -40], max_q=[100, 20])


def stopped_unit(network):
    network.update_generators(id=["gA", "gB"], target_p=[600, 0], min_p=[0, 50], target_q=[0, 0])


def svc(network, b_max=0.01):
    network.create_static_var_compensators(
        id="svc",
        voltage_level_id="VC",
        bus_id="C",
        b_min=-0.01,
        b_max=b_max,
        regulation_mode="VOLTAGE",
        regulating=True,
        target_v=402,
    )


def svc_at_its_limit(network):
    svc(network, 0.0005)


def battery_that_holds_a_voltage(network):
    network.create_batteries(
        id="battery", voltage_level_id="VC", bus_id="C", min_p=-1, max_p=1, target_p=0, target_q=0
    )
    network.create_extensions("voltageRegulation", id="battery", voltage_regulator_on=True, target_v=399)


def bank(network, **control):
    shunts = {"voltage_level_id": "VC", "bus_id": "C", "model_type": "NON_LINEAR", "section_count": 1}
    sections = pd.DataFrame({"g": [0.0] * 3, "b": [2e-4, 7e-4, 15e-4]}, pd.Index(["bank"] * 3, name="id"))
    frame = pd.DataFrame(shunts | control, pd.Index(["bank"], name="id"))
    network.create_shunt_compensators(frame, non_linear_model_df=sections)


def boundary_line_that_holds_a_voltage(network):
    index = pd.Index(["tie"], name="id")
    line = {"voltage_level_id": "VC", "bus_id": "C", "p0": 40, "q0": 10, "r": 0, "x": 20, "g": 0, "b": 3e-4}
    made = {"min_p": 0, "max_p": 99, "target_p": 40, "target_v": 410, "voltage_regulator_on": True}
    network.create_boundary_lines(pd.DataFrame(line, index), pd.DataFrame(made, index))


def line_open_at_its_from_end(network):
    network.update_lines(id="AB", connected1=False, b2=5e-4)


@pytest.mark.parametrize(
    "equip",
    [
        shared_distant_control,
        distant_control_at_a_limit,
        capability_curve,
        stopped_unit,
        svc,
        svc_at_its_limit,
        battery_that_holds_a_voltage,
        bank,
        boundary_line_that_holds_a_voltage,
        line_open_at_its_from_end,
    ],
)
def test_an_unsolved_network_gets_openloadflows_solution(equip):
    network = triangle()
    plain = flows_mva(gridrisk.read_grid(network))
    equip(network)
    grid = gridrisk.read_grid(network)
    assert openloadflow.solve(network)
    assert_flows_of(network, grid)
    assert abs(flows_mva(grid)["AC"] - plain["AC"]) > 1


def with_load_model(model):
    return re.sub(r"(<iidm:load .*)/>", rf"\1><iidm:{model}/></iidm:load>", triangle().save_to_string())


def test_an_exponential_load_draws_what_its_exponents_say(tmp_path):
    grid = read_text(with_load_model('exponentialModel np="1.4" nq="3.0"'), tmp_path)
    solution = given_ac_flow(SystemModel(grid, Settings())).solution
    voltage_pu = abs(solution.voltage_pu[2])
    assert voltage_pu < 0.99
    assert -solution.to_mva[1:].sum() == pytest.approx(600 * voltage_pu**1.4 + 250j * voltage_pu**3, abs=0.01)


def test_loads_follow_the_voltage(tmp_path):
    text = with_load_model('zipModel c0p="0.2" c1p="0.5" c2p="0.3" c0q="0.1" c1q="0.6" c2q="0.3"')
    network = loaded(text)
    assert openloadflow.solve(network, options={"useLoadModel": "true"})
    assert network.get_loads().p["load"] < 590
    assert_flows_of(network, read_text(text, tmp_path))
    assert_flows_of(network, gridrisk.read_grid(network))
    # A case that was solved without the model is reproduced too.
    network = loaded(text)
    assert openloadflow.solve(network)
    assert_flows_of(network, gridrisk.read_grid(network))


def test_a_bank_is_at_its_solved_step_and_can_be_moved():
    network = triangle()
    bank(network, target_v=399, target_deadband=2)
    network.update_shunt_compensators(id="bank", voltage_regulation_on=True)
    assert openloadflow.solve(network, shunt_compensator_voltage_control_on=True)
    grid = gridrisk.read_grid(network)
    (shunt,) = grid.ac.switched_shunts
    assert shunt.step > 1
    assert (shunt.min_pu, shunt.max_pu) == pytest.approx((0.995, 1.0))
    assert_flows_of(network, grid)
    network.update_shunt_compensators(id="bank", section_count=0)
    assert openloadflow.solve(network)
    assert_flows_of(network, with_shunt_steps(grid, {"bank": 0}))


def test_an_svc_cannot_keep_an_island_alive():
    network = triangle()
    svc(network)
    at_load = {"voltage_level_id": "VC", "bus_id": "C", "voltage_regulator_on": False}
    network.create_generators(id="wind", min_p=0, max_p=99, target_p=50, target_q=0, **at_load)
    assert gridrisk.assess(network, ["branch:AC", "branch:BC"], max_transitions=1).unsupplied_mw == 600


def test_a_stopped_unit_has_no_reserve():
    network = triangle()
    stopped_unit(network)
    network.update_generators(id="gB", min_p=0)
    assert gridrisk.assess(network, ["gen:gA"], max_transitions=1).unsupplied_mw == pytest.approx(600)


def solved_with_a_deficit():
    from pypowsybl import loadflow

    network = library().create_ieee14()
    units = network.get_generators().index
    network.update_generators(
        id=units, target_p=[90, 40, 30, 20, 10], min_p=[0] * 5, max_p=[200, 60, 90, 300, 50]
    )
    loadflow.run_ac(network, loadflow.Parameters(provider_parameters={"slackBusPMaxMismatch": "0.001"}))
    return network


def test_units_keep_their_solved_shares_of_the_slack():
    network = solved_with_a_deficit()
    assert_flows_of(network, gridrisk.read_grid(network), 0.05)


@pytest.mark.parametrize("target_mw", [5, 55])
def test_a_target_that_was_edited_after_the_solution_is_kept(target_mw):
    network = solved_with_a_deficit()
    network.update_generators(id="B2-G", target_p=target_mw)
    assert gridrisk.read_grid(network).units.output_mw.tolist() == [90, target_mw, 30, 20, 10]


def test_a_tap_changer_is_at_its_solved_position():
    grid = gridrisk.read_grid(WRONG / "solved-tap.xiidm")
    result = gridrisk.check(grid)
    assert dict(zip(result.branch_ids, result.flows_mw, strict=True)) == pytest.approx(
        {"L": 509, "T": 91}, abs=0.5
    )
    assert_flows_of(library().load(WRONG / "solved-tap.xiidm"), grid)


@pytest.mark.parametrize("edit", [('regulating="true"', 'regulating="false"'), ('p0="600.0"', 'p0="590.0"')])
def test_a_solved_position_of_another_state_is_not_used(edit, tmp_path):
    assert read_text(edited("solved-tap.xiidm", *edit), tmp_path).tap_changers[0].position == 0


def test_a_cgmes_tap_changer_is_at_the_step_of_the_sv_profile(tmp_path):
    network = library().load(WRONG / "solved-tap.xiidm")
    with zipfile.ZipFile(io.BytesIO(network.save_to_binary_buffer("CGMES").getvalue())) as archive:
        archive.extractall(tmp_path)
    assert "TapChanger.step>0<" in next(tmp_path.glob("*SSH.xml")).read_text()
    assert gridrisk.check(gridrisk.read_grid(tmp_path)).flows_mw == pytest.approx([509, 91], abs=0.5)


@pytest.mark.parametrize(
    "name",
    [
        "formats/MicroGridTestConfiguration_T4_BE_BB_Complete_v2.zip",
        "formats/cgmes_smallgrid.zip",
    ],
)
def test_a_solved_cgmes_model_has_the_flows_of_its_sv_profile(name):
    grid = gridrisk.read_grid(shared(f"reference/{name}"))
    saved = grid.source.solved_flows
    ours = flows_mva(grid)
    rows = np.flatnonzero(np.isfinite(saved.flow_mw))
    saved_mva = (saved.flow_mw + 1j * saved.flow_mvar)[rows]
    np.testing.assert_allclose([ours[grid.branches.ids[row]] for row in rows], saved_mva, rtol=0, atol=0.5)


def test_the_reference_unit_of_a_cgmes_model_has_its_solved_output():
    units = gridrisk.read_grid(shared("reference/more-formats/cgmes3_microgrid.zip")).units
    assert units.output_mw[units.names.index("NL-G1")] == pytest.approx(567.4967)


def test_a_branch_that_is_open_at_one_end_keeps_its_charging():
    (overload,) = gridrisk.assess(WRONG / "half-open-solved.xiidm", budget_s=0.1).overloads
    assert (overload.element, overload.loading) == ("branch:AB", pytest.approx(1.214, abs=0.001))


def test_a_limit_in_mw_is_not_applied_to_the_mvar():
    assert own_loadings(gridrisk.read_grid(WRONG / "mw-limit.xiidm"))["l1"] == pytest.approx(
        701 / 750, abs=1e-3
    )


@pytest.mark.parametrize("side", ["ONE", "TWO"])
@pytest.mark.parametrize("kind", ["CURRENT", "APPARENT_POWER", "ACTIVE_POWER"])
def test_a_limit_holds_for_its_own_end_and_quantity(kind, side):
    network = triangle()
    network.create_loading_limits(
        element_id="AC", name="permanent", side=side, type=kind, value=500, acceptable_duration=-1
    )
    ours = own_loadings(gridrisk.read_grid(network))["AC"]
    assert openloadflow.solve(network)
    p, q, i = (network.get_lines()[f"{name}{1 + (side == 'TWO')}"]["AC"] for name in "pqi")
    theirs = {"CURRENT": i, "APPARENT_POWER": np.hypot(p, q), "ACTIVE_POWER": abs(p)}[kind]
    assert ours == pytest.approx(theirs / 500, abs=1e-4)


def test_a_moved_tap_has_the_impedance_of_its_step():
    network = library().load(WRONG / "pst-reactance.xiidm")
    grid = with_taps(gridrisk.read_grid(network), {"pst_phase": 7})
    network.update_phase_tap_changers(id="pst", tap=7)
    assert openloadflow.solve(network)
    assert_flows_of(network, grid, 0.1)


def test_a_plans_tap_move_has_the_impedance_of_its_step():
    path = WRONG / "pst-reactance.xiidm"
    grid = gridrisk.read_grid(path)
    at_tap_5 = with_phase_shift(grid, grid.branches.ids.index("pst"), np.radians(-3.75))
    assert own_loadings(at_tap_5, "l2")["l1"] == pytest.approx(1.042, abs=0.001)
    (overload,) = gridrisk.assess(WRONG / "pst-after.xiidm", ["branch:l2"], max_transitions=1).overloads
    assert overload.loading == pytest.approx(1.042, abs=0.001)

    only_taps = {"plans": {"forbidden_kinds": ["open", "close", "split"]}}
    first = gridrisk.advise(path, ["branch:l2"], settings=only_taps, budget_s=2).plans[0]
    (action,) = first.actions
    network = library().load(path)
    network.update_lines(id="l2", connected1=False, connected2=False)
    network.update_phase_tap_changers(id="pst", tap=action.to_tap)
    assert openloadflow.solve(network)
    assert first.highest_loading == pytest.approx(network.get_lines().i1["l1"] / 520, abs=0.005)
    assert first.highest_loading < 1


def test_the_french_grid_agrees_with_openloadflow_as_saved_and_after_outages():
    network = openloadflow.as_estimated(shared("reference/french-grid/january.xiidm.gz"))
    grid = gridrisk.read_grid(network)
    # OpenLoadFlow takes the voltage control from a unit whose reactive range is 1 Mvar.
    assert_flows_of(network, grid, 1.1)
    causes = [warning.split(": ")[-1] for warning in gridrisk.check(grid).warnings]
    assert causes[1:3] == ["overloaded before any outage", "no rating, so it cannot overload"]
    assert len(causes) < 10
    judge = openloadflow.Judge(network)
    # The second cuts off a nuclear unit.
    for outage in "BOLL5L61TERRA", "CHOO2L72LONNY":
        gaps = openloadflow.gaps_in_points(own_loadings(grid, outage), judge.loadings(outage))
        assert gaps.size > 20
        assert gaps.max() < 1
