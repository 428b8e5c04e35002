"""DC links as users meet them, against OpenLoadFlow and values worked out by hand."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pypowsybl
import pytest

import gridrisk
from gridrisk._studies import job_key, resuming
from gridrisk_engine.cascade.relay import RelayCascade
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.network.controls import Controls, DcLink
from gridrisk_engine.network.elements import Loads
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.plans.switching import simulator_under
from support import DATA, PAPERS, exhaustive, make_grid, simulator, with_ac

BESIDE_AC = DATA / "wrong-answers" / "hvdc-beside-ac.xiidm"
ONE_HOUR = {"interval_min": 60, "horizon_min": 60}


def assess(grid, *outages, **settings):
    return gridrisk.assess(grid, outages, settings=settings, max_transitions=1)


def two_systems(far_unit=(2, 40, 0, 50), **link):
    """Bus 1 feeds a rectifier of 62 MW at bus 2. Bus 3 has its inverter and a unit, and bus 4 the load."""
    units = [(0, 62, 0, 200), *([far_unit] if far_unit else [])]
    grid = make_grid([0] * 4, units, [(0, 1, 0.1, 0), (2, 3, 0.1, 0)])
    demand_mw = np.array([100.0 if far_unit else 60.0, 62, -60])
    loads = Loads(("town", "from", "to"), np.array([3, 1, 2]), demand_mw, exchanges=(1, 2))
    return replace(grid, loads=loads, controls=Controls(dc_links=(DcLink("sea", 1, 2, **link),)))


def converters_mw(grid, *outages, **settings):
    model = simulator(grid, profile="control-room", **settings).model
    point = model.present_flows(model.events_of(Names(grid).outages(outages))).point
    return point.power_mw[model.converters].tolist()


@pytest.mark.parametrize("outage", ["branch:AR", "bus:R", "dc:link"])
def test_the_ac_line_beside_a_lost_link_takes_its_power(outage):
    network = pypowsybl.network.load(BESIDE_AC)
    network.update_lines(id="AR", connected1=False, connected2=False)
    pypowsybl.loadflow.run_ac(network)
    loading = network.get_lines().loc["AB", ["i1", "i2"]].max() / 650
    assert loading == pytest.approx(1.33, abs=0.005)

    result = assess(BESIDE_AC, outage)
    assert (result.level, result.unsupplied_mw, result.immediate.loss_mw) == ("alarm", 0, 0)
    assert [(each.element, each.loading) for each in result.overloads] == [
        ("branch:AB", pytest.approx(loading, abs=1e-3))
    ]


@pytest.mark.parametrize("profile", ["control-room", "papers"])
@pytest.mark.parametrize("outage", ["branch:1", "gen:1", "bus:2", "dc:sea"])
def test_an_inverter_stops_when_its_rectifier_is_dead(outage, profile):
    result = assess(two_systems(), outage, profile=profile, protection={"reserve_fraction": 1})
    assert result.immediate.loss_mw == pytest.approx(50)


def test_a_rectifier_stops_with_its_inverter_and_that_is_no_load_lost():
    assert converters_mw(two_systems(), "branch:2") == [0, 0]
    assert assess(two_systems(), "branch:2").immediate.loss_mw == pytest.approx(100)


def test_a_link_is_run_back_before_the_sending_side_sheds_load():
    grid = two_systems()
    weak = make_grid([0] * 4, [(0, 31, 0, 31), (0, 31, 0, 31), (2, 40, 0, 50)], []).units
    assert converters_mw(replace(grid, units=weak), "gen:1") == pytest.approx([-31, 30])


def test_only_a_voltage_source_converter_keeps_an_island_alive():
    assert assess(two_systems(), "gen:2").immediate.loss_mw == pytest.approx(40)
    assert assess(two_systems(is_line_commutated=True), "gen:2").immediate.loss_mw == pytest.approx(100)
    assert converters_mw(two_systems(is_line_commutated=True), "gen:2") == [0, 0]


def test_a_link_fails_at_the_rate_of_its_setting_or_of_a_table(tmp_path):
    rates = {"branch_rate_per_year": 0, "generator_rate_per_year": 0, "dc_link_rate_per_year": 8760}
    settings = PAPERS | {"time": ONE_HOUR, "outages": rates}
    engine = simulator(two_systems(None), **settings)
    assert exhaustive(engine, ()).estimate().value[0] == pytest.approx(60 * (1 - math.exp(-1)))

    (tmp_path / "rates.csv").write_text("element,rate_per_year\ndc:sea,17520\n")
    settings["network"] = {"tables": [str(tmp_path / "rates.csv")]}
    result = gridrisk.assess(two_systems(None), settings=settings, exhaustive=True)
    assert result.risk.loss_mw.estimate == pytest.approx(60 * (1 - math.exp(-2)))


def test_a_wrong_name_of_a_link_is_refused_with_the_right_ones():
    with pytest.raises(InputError, match=r"not a DC link of this grid \(it has dc:link\)"):
        assess(BESIDE_AC, "dc:lnk")


def test_a_plan_cannot_set_a_link_that_is_out():
    plan = {"actions": [{"kind": "dc", "element": "dc:link", "to_mw": 450}]}
    assert gridrisk.assess(BESIDE_AC, plan=plan, max_transitions=1).overloads == ()
    for outage in "dc:link", "branch:AR":
        with pytest.raises(InputError, match="is out of service, or has an end"):
            gridrisk.assess(BESIDE_AC, [outage], plan=plan, max_transitions=1)


def test_advice_after_the_loss_of_a_link_sheds_what_the_ac_line_cannot_carry():
    plan = gridrisk.advise(BESIDE_AC, ["dc:link"], budget_s=0.05).plans[0]
    assert [action.kind for action in plan.actions if action.kind not in ("redispatch", "voltage")] == [
        "shed"
    ]
    # The limit is on the current, so a higher voltage spares a part of the 150 MW.
    assert 120 <= plan.shed_mw < 200


def test_a_sweep_ranks_a_listed_link(tmp_path):
    (tmp_path / "list.csv").write_text("dc:link\n")
    (point,) = gridrisk.sweep(BESIDE_AC, contingencies=tmp_path / "list.csv", max_transitions=5).points
    assert (point.value, point.level) == ("dc:link", "alarm")


@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_sampled_cascade_loses_a_link_at_the_start_or_at_random(model):
    grid = with_ac(two_systems(None))
    calm = {"branch_rate_per_year": 0, "generator_rate_per_year": 0}
    for outages, rate, lost_mw in (["dc:sea"], 0, 60), ([], 1e9, 60), ([], 0, 0):
        settings = {"time": ONE_HOUR, "outages": calm | {"dc_link_rate_per_year": rate}}
        assert gridrisk.simulate(grid, outages, model=model, settings=settings).loss_mw == pytest.approx(
            lost_mw
        )


def test_the_relay_model_stops_a_link_too():
    """The far unit has 10 MW of room, and one minute of its ramp is 2.5 MW."""
    grid = two_systems()
    model = simulator(grid).model
    for outage in "branch:1", "dc:sea":
        assert RelayCascade(model).run(model.events_of(Names(grid).outages([outage]))) == pytest.approx(57.5)


def test_a_study_with_a_link_is_not_joined_with_one_of_another_release(tmp_path, monkeypatch):
    gridrisk.simulate(BESIDE_AC, ["branch:AR"], settings=PAPERS, resume=tmp_path / "p")
    for module in job_key, resuming:
        monkeypatch.setattr(module, "RELEASE", "99")
    with pytest.raises(InputError, match="cannot be joined"):
        gridrisk.simulate(BESIDE_AC, ["branch:AR"], settings=PAPERS, resume=tmp_path / "p")


def emulating(max_mw):
    """The link sends 100 MW and 200 MW a degree, and a second line runs beside AB."""
    network = pypowsybl.network.load(BESIDE_AC)
    ends = {"voltage_level1_id": "VA", "bus1_id": "A", "voltage_level2_id": "VB", "bus2_id": "B"}
    network.create_lines(id="AB2", r=1, x=10, g1=0, b1=0, g2=0, b2=0, **ends)
    network.update_lines(id="AB", x=60)
    network.update_hvdc_lines(id="link", max_p=max_mw)
    droop = pd.DataFrame({"droop": [200.0], "p0": [100.0], "enabled": [True]}, pd.Index(["link"], name="id"))
    network.create_extensions("hvdcAngleDroopActivePowerControl", droop)
    return network


def solved_without_ab2(network):
    network.update_lines(id="AB2", connected1=False, connected2=False)
    assert pypowsybl.loadflow.run_ac(network)[0].status.name == "CONVERGED"
    return network.get_lines().loc[["AR", "AB"], "p1"].tolist()


@pytest.mark.parametrize("is_solved", [True, False])
@pytest.mark.parametrize("max_mw", [300, 900])
def test_a_link_that_emulates_an_ac_line_follows_an_outage_as_in_openloadflow(max_mw, is_solved, tmp_path):
    network = emulating(max_mw)
    if is_solved:
        pypowsybl.loadflow.run_ac(network)
    network.save(tmp_path / "grid.xiidm", "XIIDM")
    grid = gridrisk.read_grid(tmp_path / "grid.xiidm")
    model = simulator(grid, profile="control-room").model
    flows = model.present_flows(model.events_of(Names(grid).outages(["branch:AB2"])))
    expected_mw = solved_without_ab2(network)
    assert expected_mw[0] > -model.given_mw[model.converters][0] + 50
    assert flows.flow_mw[:2] == pytest.approx(expected_mw, abs=0.05 if is_solved else 1)
    assert model.flows(flows.point)[:2] == pytest.approx(expected_mw, abs=3)


@pytest.mark.parametrize("set_mw", [None, 350])
def test_such_a_link_follows_a_plan_in_ac_unless_the_plan_sets_it(set_mw, tmp_path):
    network = emulating(900)
    pypowsybl.loadflow.run_ac(network)
    network.save(tmp_path / "grid.xiidm", "XIIDM")
    actions = [{"kind": "open", "element": "branch:AB2"}]
    if set_mw:
        actions.append({"kind": "dc", "element": "dc:link", "to_mw": set_mw})
        network.remove_extensions("hvdcAngleDroopActivePowerControl", ["link"])
        network.update_hvdc_lines(id="link", target_p=set_mw)
    engine = simulator(gridrisk.read_grid(tmp_path / "grid.xiidm"), profile="control-room")
    planned = simulator_under(plan_request({"actions": actions}), engine, ())
    point = planned.takeover.switched(planned.model, engine.model.given_point, 0)
    state = AcSystem(planned.model.at(point), baseline=AcSystem(engine.model).baseline()).solve(point)
    assert state.flow.from_mva.real[:2] == pytest.approx(solved_without_ab2(network), abs=0.05)


@pytest.mark.parametrize("outage", ["branch:AB2", "branch:AR", "dc:link"])
def test_a_converter_holds_its_voltage_until_its_own_link_is_lost(outage, tmp_path):
    network = emulating(900)
    network.remove_extensions("hvdcAngleDroopActivePowerControl", ["link"])
    network.update_vsc_converter_stations(id="s2", target_v=406.0, voltage_regulator_on=True)
    pypowsybl.loadflow.run_ac(network)
    network.save(tmp_path / "grid.xiidm", "XIIDM")
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingency(outage.partition(":")[2], "outage")
    analysis.add_monitored_elements(voltage_level_ids=["VC"])
    expected_kv = analysis.run_ac(network).bus_results.loc["outage", "v_mag"].item()
    assert (expected_kv > 405) == (outage != "dc:link")

    grid = gridrisk.read_grid(tmp_path / "grid.xiidm")
    model = simulator(grid, profile="control-room").model
    flows = model.present_flows(model.events_of(Names(grid).outages([outage])))
    assert 400 * flows.voltage_pu[Names(grid).find("bus:C").row] == pytest.approx(expected_kv, abs=0.01)
