"""With default settings, the daemon's AC check finds only what a result does not show itself."""

import pytest

import gridrisk
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_daemon.worker import queries
from gridrisk_engine.network.names import Names
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.schema import Preparation
from references import MATPOWER
from support import RTS96

pytestmark = pytest.mark.slow


def checked(monkeypatch, path, *branches):
    monkeypatch.setattr(queries, "lower_priority", lambda: None)
    grid, settings = gridrisk.read_grid(path), Settings()
    outages = [f"branch:{each}" for each in branches]
    scenario = EventApplier(Inputs(grid, Preparation(), settings)).scenario()
    scenario = scenario._replace(outages=Names(grid).outages(outages))
    result = gridrisk.assess(grid, outages, max_transitions=100)
    return result, queries.QueryHandler(settings).check_in_ac(scenario, result)


def test_it_agrees_with_a_result_that_lists_its_low_voltages(monkeypatch):
    result, findings = checked(monkeypatch, RTS96, 22, 23, 24)
    assert result.voltages and result.paths
    assert findings == []


def test_it_names_what_the_assumed_trips_would_leave(monkeypatch):
    result, findings = checked(monkeypatch, MATPOWER / "case_ACTIVSg2000.m", 2300, 2980)
    assert result.assumed_trips and findings
    assert all(each.text.startswith("after the assumed trips, ") for each in findings)
