"""Taps and DC set-points in a CGMES steady-state hypothesis, against the grid that is saved with them."""

import numpy as np
import pypowsybl
import pytest

import gridrisk
from gridrisk_daemon.state.models import Inputs
from gridrisk_daemon.worker.model_cache import ModelCache
from servers import event
from states import ANCHORED, INPUTS, applied, applier_after, restarted, state

pytestmark = pytest.mark.slow

RDF = 'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="http://iec.ch/TC57/CIM100#"'


def exported(network, folder):
    """The grid as CGMES gives it, and the text of its SSH profile."""
    folder.mkdir()
    network.save(folder / "grid", "CGMES")
    return gridrisk.read_grid(folder), next(folder.glob("*SSH.xml")).read_text()


def test_an_ssh_moves_phase_shifters_and_dc_links(tmp_path):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    before, _ = exported(network, tmp_path / "before")
    network.update_phase_tap_changers(id="TWT", tap=20)
    network.update_hvdc_lines(id=["HVDC1", "HVDC2"], target_p=[25.0, 60.0])
    after, ssh = exported(network, tmp_path / "after")

    applier = applier_after(inputs=Inputs(before, INPUTS.preparation, INPUTS.settings))
    models = ModelCache(INPUTS.settings)
    first = models.model_of(applier.scenario())[0]
    applied(applier, state(1, cgmes_ssh=ssh))
    given = restarted(applier).scenario().given
    assert not np.allclose(before.branches.shift_rad, after.branches.shift_rad)
    assert not np.allclose(before.loads.demand_mw, after.loads.demand_mw)
    np.testing.assert_allclose(given.branches.shift_rad, after.branches.shift_rad, atol=1e-9)
    np.testing.assert_allclose(given.branches.reactance, after.branches.reactance, rtol=1e-6)
    # A link keeps its share of losses, which in truth changes a little with its power.
    np.testing.assert_allclose(given.loads.demand_mw, after.loads.demand_mw, rtol=0.02)
    assert applier.structure_version == 0
    assert models.model_of(applier.scenario())[0].network is not first.network

    applied(applier, state(2, complete=True))
    np.testing.assert_array_equal(applier.scenario().given.branches.shift_rad, before.branches.shift_rad)


def test_a_tap_changer_that_the_grid_lacks_is_named():
    changer = '<cim:RatioTapChanger rdf:about="#_T9"><cim:TapChanger.step>3.0</cim:TapChanger.step>'
    ssh = f"<rdf:RDF {RDF}>{changer}</cim:RatioTapChanger></rdf:RDF>"
    warnings = restarted(applier_after(event("state", {"cgmes_ssh": ssh}))).scenario().given.warnings
    assert warnings[-1].startswith("T9: this grid has no such tap changer")


def test_voltages_and_currents_of_a_node_breaker_model_reach_its_electrical_buses():
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    pypowsybl.loadflow.run_ac(network)
    inputs = Inputs(gridrisk.read_grid(network), ANCHORED.preparation, ANCHORED.settings)
    limit_a = 1.1 * network.get_lines()["i1"]["LINE_S3S4"]
    applier = applier_after(
        event("conditions", {"rating_a": {"LINE_S3S4": limit_a}}),
        state(
            1,
            # The coupler joins these two busbars.
            bus_voltage_kv={"S1VL2_BBS1": 0, "S1VL2_BBS2": 352},
            current_a={"LINE_S3S4": 1.05 * limit_a, "S1VL2_COUPLER": 10},
        ),
        inputs=inputs,
    )
    result = gridrisk.assess(applier.scenario().given, max_transitions=5)
    assert [each.voltage_pu for each in result.voltages] == [pytest.approx(0.88)]
    loadings = {each.element: each.loading for each in result.overloads}
    assert loadings["branch:LINE_S3S4"] == pytest.approx(1.05, abs=0.005)
    assert any(each.startswith("branch:S1VL2_COUPLER: a switch without") for each in result.warnings)
