"""The level of a real daemon with default settings, on ACTIVSg2000, however an outage is reported."""

import json
from contextlib import closing

import pytest

from security_cases import STATES, LiveTexas, assert_agrees
from servers import event, until

pytestmark = pytest.mark.slow

SOME_STATES = STATES[::7]


@pytest.fixture
def texas(request, tmp_path):
    with closing(LiveTexas(tmp_path, getattr(request, "param", "event"))) as live:
        yield live


@pytest.mark.parametrize("texas", LiveTexas.ROUTES, indirect=True)
def test_the_level_is_right_however_the_outage_comes(texas):
    assert {state["kind"] for state in SOME_STATES} == {"no solution", "voltage", "overload", "calm"}
    for state in SOME_STATES:
        assert_agrees(texas.risk_after(state["outages"]), state)
    texas.risk_after([])
    texas.daemon.latest("risk", outages=[], stale=False, level="normal")


def test_a_branch_that_the_feed_still_shows_in_service_has_held(texas, run_here, tmp_path):
    first = texas.risk_after([2300, 2356])
    assert [each["element"] for each in first["assumed_trips"]] == ["branch:2358", "branch:2348"]
    held = texas.daemon.latest("risk", assumed_trips=[], stale=False)
    assert held["trace"]["held"] == ["branch:2348", "branch:2358"]
    assert sum("is taken to have held" in each for each in held["warnings"]) == 2
    assert (held["level"], held["overloads"]) == ("alarm", first["overloads"])
    (published := tmp_path / "risk.json").write_text(json.dumps(held))
    again = json.loads(run_here("recompute", published, "--data-dir", texas.daemon.data, "--json").stdout)
    assert again["checks"][0]["assessment"]["assumed_trips"] == []

    texas.risk_after([])
    texas.daemon.latest("risk", outages=[], stale=False, level="normal")
    assert len(texas.risk_after([2300, 2356])["assumed_trips"]) == 2


def test_dark_load_counts_after_it_has_been_measured_as_zero_and_until_it_is_back(texas):
    """Bus 1001 hangs on branches 1 to 4."""
    assert texas.risk_after([1, 2, 3, 4])["unsupplied_mw"] == pytest.approx(20.78)
    _, answer = texas.daemon.post(event("state", {"demand_mw": {"1001": 0}}, subject="texas"))
    measured = texas.daemon.result("risk", answer["state_version"], final=False)
    assert (measured["immediate"]["loss_mw"], measured["unsupplied_mw"]) == (0, pytest.approx(20.78))
    assert measured["level"] == "warning"
    assert until(lambda: texas.daemon.metric("gridrisk_unsupplied_mw")) == pytest.approx(20.78)
    assert texas.risk_after([])["unsupplied_mw"] == 0
