"""Reports on a DC link and its converters. The link carries 400 of the 600 MW, and the line AB the rest."""

import json
from dataclasses import replace

import pytest

from gridrisk import read_grid
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.feeds.breakers import BreakerPositions
from gridrisk_adapters.feeds.point_map import read_point_map
from gridrisk_adapters.feeds.readings import readings_in
from gridrisk_adapters.feeds.snapshots import state_data
from gridrisk_adapters.feeds.translation import Translator
from gridrisk_daemon.worker.model_cache import ModelCache
from gridrisk_engine.network.names import Names
from servers import event
from states import ANCHORED, START_S, applied, applier_after, at, initial_outages, restarted, state
from support import DATA

PATH = DATA / "wrong-answers" / "hvdc-beside-ac.xiidm"
GRID = read_grid(PATH)
RUNNING = replace(ANCHORED, grid=GRID)
TRIP = event("outage", {"elements": ["dc:link"]}, time=at(1))


@pytest.fixture
def stopped(tmp_path):
    path = tmp_path / "stopped.xiidm"
    path.write_text(PATH.read_text().replace('Setpoint="0.0" bus="R"', 'Setpoint="0.0"'))
    return read_grid(path)


def on_ab_mw(applier):
    """The flow on AB in the present state, which is the same after a restart."""
    flows_mw = []
    for each in applier, restarted(applier):
        model, outages = ModelCache(ANCHORED.settings).model_of(each.scenario())
        flows_mw.append(model.present_flows(model.events_of(outages)).flow_mw[1])
    assert flows_mw[0] == pytest.approx(flows_mw[1])
    return pytest.approx(flows_mw[0], abs=0.2)


def test_a_link_that_trips_is_an_initial_outage_until_its_ends_are_measured():
    applier = applier_after(inputs=RUNNING)
    assert on_ab_mw(applier) == 200
    applied(applier, TRIP, state(2, demand_mw={"LD": 600}))
    assert (initial_outages(applier), on_ab_mw(applier)) == (["dc:link"], 600)
    applied(applier, state(3, demand_mw={"s1": 0, "s2": 0}))
    assert (initial_outages(applier), applier.present.outages(), on_ab_mw(applier)) == ([], ["dc:link"], 600)
    applied(applier, event("restoration", {"elements": ["dc:link"]}, time=at(4)))
    applied(applier, state(5, demand_mw={"s1": 300, "s2": -300}))
    assert (applier.present.outages(), on_ab_mw(applier)) == ([], 300)


def test_frozen_meters_do_not_keep_a_tripped_link_running():
    applier = applier_after(TRIP, state(2, demand_mw={"s1": 400, "s2": -400}), inputs=RUNNING)
    assert (initial_outages(applier), on_ab_mw(applier)) == ([], 600)


@pytest.mark.parametrize("demand_mw", [{"s1": 250}, {"s2": -250}])
def test_a_converter_that_is_not_measured_follows_the_other(demand_mw):
    assert on_ab_mw(applier_after(state(1, demand_mw=demand_mw), inputs=RUNNING)) == 350


@pytest.mark.parametrize("end", ["load:s1", "load:s2"])
def test_a_converter_that_is_disconnected_stops_the_other(end):
    applier = applier_after(state(1, in_service={end: False}), inputs=RUNNING)
    assert not applier.scenario().given.live_links.any()
    assert on_ab_mw(applier) == 600


def test_a_link_that_the_model_has_stopped_runs_once_it_is_measured_to(stopped):
    applier = applier_after(inputs=replace(ANCHORED, grid=stopped))
    assert on_ab_mw(applier) == 600
    assert on_ab_mw(applied(applier, state(0, demand_mw={"s1": 100, "s2": -100}))) == 500
    version = applier.structure_version
    assert on_ab_mw(applied(applier, TRIP)) == 600
    assert applier.structure_version > version


def test_a_snapshot_stops_and_starts_a_link(stopped):
    applier = applier_after(state(1, **state_data(stopped, GRID, "GOOD")), inputs=RUNNING)
    assert "dc:link" in applier.present.outages()
    assert on_ab_mw(applier) == 600
    started = state(1, **state_data(GRID, stopped, "GOOD"))
    assert on_ab_mw(applier_after(started, inputs=replace(ANCHORED, grid=stopped))) == 200


def test_a_point_gives_the_status_of_a_link(tmp_path):
    class Memory(dict):
        def load(self):
            return dict(self)

    (tmp_path / "points.csv").write_text("tag,element,quantity\nPOLE.CB,dc:link,in_service\n")
    points = read_point_map(tmp_path / "points.csv")
    translator = Translator(points, GRID, Names(GRID), BreakerPositions(Memory()))
    (tripped,) = translator.translate(readings_in(Message(b"POLE.CB,0")), START_S).events
    assert on_ab_mw(applier_after(json.loads(tripped.text), inputs=RUNNING)) == 600


def test_a_conditions_event_sets_the_rate_of_a_link():
    applier = applier_after(event("conditions", {"rate_per_year": {"dc:link": 876}}), inputs=RUNNING)
    model, _ = ModelCache(ANCHORED.settings).model_of(restarted(applier).scenario())
    assert model.background_per_hour[-1] == pytest.approx(0.1)
