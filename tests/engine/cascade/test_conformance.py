"""Each folder of data/conformance holds a grid, its settings and the exact results."""

import json

import pytest

from gridrisk_engine.cascade.failure_rates import outage_probabilities
from support import CASES, Case


def mw(value):
    return pytest.approx(value, rel=1e-7, abs=1e-6)


def money(value):
    return pytest.approx(value, rel=1e-7, abs=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_exhaustive_assessment_from_the_command_line(run_here, name):
    case = Case(name)
    outages = [word for element in case.outages for word in ("--outage", element)]
    config = "--profile", "papers", "--config", case.folder / "settings.toml"
    result = json.loads(
        run_here("assess", case.folder / "grid.m", *outages, *config, "--exhaustive", "--json").stdout
    )
    assert result["immediate"]["loss_mw"] == mw(case.expected["immediate_mw"])
    assert result["immediate"]["cost"] == money(case.expected["immediate_cost"])
    for kind, expected in (
        ("loss_mw", mw(case.expected["risk_mw"])),
        ("cost", money(case.expected["risk_cost"])),
    ):
        risk = result["risk"][kind]
        assert [risk["lower"], risk["estimate"], risk["upper"], *risk["ci95"]] == [expected] * 5
    assert (result["coverage"], result["converged"], result["exact"]) == (1, True, True)


@pytest.mark.parametrize("name", CASES)
def test_root_flows_and_first_level(name):
    case = Case(name)
    model, root = case.model, case.simulator.root(case.events).state
    flow_mw = model.network.without(root.point.branches_out).flows(model.bus, root.point.power_mw)
    assert flow_mw == mw(case.expected["root_flows_mw"])

    found = {}
    for event, probability in enumerate(outage_probabilities(model, root.stress)[0]):
        if probability:
            step = case.simulator.step(root, event)
            element = "none" if event == model.no_outage else case.grid.name(model.element_of_event(event))
            chance = pytest.approx(probability, rel=1e-7)
            found[element] = {"probability": chance, "loss_mw": mw(step.loss_mw), "cost": money(step.cost)}
    assert found == case.expected["first_level"]
