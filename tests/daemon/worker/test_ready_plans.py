"""The live worker's N-1 list and ready plans, driven in the test's own process."""

import itertools
from types import SimpleNamespace

import pytest

import gridrisk
from gridrisk_daemon.state.models import Inputs
from gridrisk_daemon.worker.live_assessor import LiveAssessor
from gridrisk_daemon.worker.strategies import disconnected_equipment
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.security import Security
from gridrisk_engine.settings import Settings
from gridrisk_engine.warmup import warm_up_plans
from servers import event, outage
from states import INPUTS, applied, applier_after, at, state
from support import make_grid, with_ac
from switchyards import station

pytestmark = pytest.mark.slow

SETTINGS = Settings(time={"horizon_min": 10}, search={"tolerance": 0.3}, advice={"budget_s": 0.1})
MOST_SLICES = 5000


@pytest.fixture(autouse=True)
def counted_time(monkeypatch):
    """Each look at the clock takes 0.2 ms, so that a budget buys the same work on any machine."""
    warm_up_plans()
    clock = SimpleNamespace(perf_counter=itertools.count(step=0.0002).__next__)
    monkeypatch.setattr("gridrisk_engine.work.time", clock)


def double_circuit():
    """110 MW flow to bus 2 over two lines of 100 MW. A unit there can take over 60 MW more."""
    units = [(0, 55, 0, 300), (0, 55, 0, 300), (1, 10, 0, 70)]
    return with_ac(make_grid([0, 120], units, [(0, 1, 0.001, 100)] * 2))


class Driver:
    def __init__(self, folder, grid, settings=SETTINGS):
        self.assessor = LiveAssessor(settings, folder, "rts96", 0)
        self.applier = applier_after(inputs=Inputs(grid, INPUTS.preparation, settings))

    def run(self, *documents):
        """Return every update from a new state until the worker is at rest."""
        scenario = applied(self.applier, *documents).scenario()
        self.slices = []
        while not (self.slices and self.slices[-1].finished):
            assert len(self.slices) < MOST_SLICES
            self.slices.append(self.assessor.advance(scenario, self.applier.version, frozenset()))
            scenario = None
        return [each.update for each in self.slices if each.update]

    def lists(self, *documents):
        return [each for each in self.run(*documents) if isinstance(each.result, Security)]


def verdicts(update):
    return {each.name: each.curable for each in update.result.contingencies}


def sending(second, flow_mw):
    outputs = {"1": flow_mw / 2, "2": flow_mw / 2}
    return state(second, demand_mw={"2": flow_mw + 10}, generation_mw=outputs)


def test_the_list_goes_out_at_once_and_what_is_known_carries_over_while_it_holds(tmp_path):
    driver = Driver(tmp_path, double_circuit())
    updates = driver.run()
    assert [type(each.result) for each in updates[:2]] == [Assessment, Security]
    first, *_, last = (each for each in updates if isinstance(each.result, Security))
    assert (verdicts(first), first.final) == ({"branch:1": None, "branch:2": None}, False)
    assert (verdicts(last), last.final) == ({"branch:1": True, "branch:2": True}, True)
    worst = last.result.contingencies[0]
    assert worst.overloads[0].loading == pytest.approx(1.1, abs=0.01)
    (relief,) = (each for each in worst.plan.actions if each.element == "gen:3")
    assert 20 <= relief.to_mw <= 26

    (noisy,) = driver.lists(sending(1, 111))
    again = noisy.result.contingencies[0]
    assert (noisy.final, again.risk_mw, again.plan) == (True, worst.risk_mw, worst.plan)
    assert again.overloads[0].loading == pytest.approx(1.11, abs=0.01)
    assert sum(each.prepared for each in driver.slices) == 0

    first, *_, last = driver.lists(sending(2, 116))
    assert [each.plan for each in first.result.contingencies] == [None, None]
    assert last.result.contingencies[0].plan.moved_mw > worst.plan.moved_mw + 8

    calm_mw = last.result.contingencies[0].risk_mw
    first, *_, last = driver.lists(event("conditions", {"rate_multiplier": {"system": 1000}}))
    assert first.result.contingencies[0].risk_mw is None
    assert last.result.contingencies[0].risk_mw > 1.5 * calm_mw


def test_when_a_listed_contingency_happens_its_plan_is_checked_in_ac_before_all_else(tmp_path):
    driver = Driver(tmp_path, double_circuit())
    driver.run()
    risk, *later = (each.result for each in driver.run(outage("branch:1", time=at(1))))
    advice = list(itertools.takewhile(lambda each: isinstance(each, Advice), later))
    assert risk.overloads
    assert "agrees" in [each.plans[0].ac.status for each in advice]


def test_a_contingency_that_its_ready_plan_cannot_cure_draws_a_preventive_plan_that_follows_the_state(
    tmp_path,
):
    # The unit at the load needs half an hour for 10 MW, and the overload allows 15 minutes.
    slow = {
        "redispatch": {"ramp_fraction_per_min": 0.005},
        "advice": {"budget_s": 1, "allow_shedding": False},
    }
    slow |= {
        "time": {"horizon_min": 10},
        "search": {"tolerance": 0.3},
        "plans": {"forbidden_kinds": "voltage"},
    }
    driver = Driver(tmp_path, double_circuit(), Settings(**slow))

    def advice(*documents):
        return [each for each in driver.run(*documents) if isinstance(each.result, Advice)]

    last = advice()[-1]
    plan = last.result.plans[0]
    assert (last.final, plan.purpose, plan.security.before, plan.security.after) == (True, "preventive", 2, 0)

    checked = advice(sending(1, 111))[0].result
    assert (checked.plans[0].purpose, checked.plans[0].security.after) == ("preventive", 0)
    assert advice(sending(2, 60))[-1].result.plans == ()


def test_a_failed_analysis_is_reported_and_stops_neither_the_risk_nor_the_advice(tmp_path, monkeypatch):
    driver = Driver(tmp_path, double_circuit())
    with monkeypatch.context() as patch:
        patch.setattr("gridrisk_engine.security.N1Analysis", lambda *_: 1 / 0)
        assert {type(each.result) for each in driver.run() if each.final} == {Assessment, Advice}
    assert "N-1 analysis failed: ZeroDivisionError" in driver.slices[-1].advice_failures[0].warning
    assert driver.lists(sending(1, 111))
    assert driver.slices[-1].advice_failures == ()


@pytest.mark.parametrize(("feeder", "name"), [("L1", "branch:L1"), ("UNIT", "gen:UNIT")])
def test_a_trip_finds_its_ready_plan_whether_the_element_or_its_breaker_is_reported(tmp_path, feeder, name):
    station("double busbar").save(tmp_path / "station.xiidm")
    grid = gridrisk.read_grid(tmp_path / "station.xiidm")

    def stored_under(*names):
        electrical, outages = process_topology(grid, Names(grid).outages(names))
        return disconnected_equipment(SystemModel(electrical, SETTINGS), outages)

    assert stored_under() == stored_under("branch:COUPLER") == []
    assert stored_under(name) == stored_under(f"branch:{feeder}.CB") == [name]
