"""What the live worker publishes, and in which order, driven in the test's own process."""

import itertools
from types import SimpleNamespace

import pytest

from gridrisk_adapters.storage.strategies import StrategyStore
from gridrisk_daemon.state.models import Inputs
from gridrisk_daemon.worker.live_assessor import LiveAssessor
from gridrisk_engine.errors import SolverError
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AdviceTask
from gridrisk_engine.warmup import warm_up_plans
from servers import outage
from states import GRID, INPUTS, applied, applier_after, at, state
from support import INCIDENT

pytestmark = pytest.mark.slow

# The risk never converges, so nothing may wait for that.
SETTINGS = Settings(
    profile="control-room",
    time={"horizon_min": 30},
    search={"budget_s": 1e6, "tolerance": 1e-9, "tolerance_mw": 0},
    advice={"budget_s": 3},
    security={"enabled": False},
)
MOST_SLICES = 20_000


@pytest.fixture(autouse=True)
def counted_time(monkeypatch):
    """Each look at the clock takes a millisecond, so that a budget buys the same work on any machine."""
    warm_up_plans()
    # Several threads look at it, which a generator would not allow.
    ticks = itertools.count(step=0.001)
    monkeypatch.setattr("gridrisk_engine.work.time", SimpleNamespace(perf_counter=ticks.__next__))


class Driver:
    def __init__(self, folder):
        self.assessor = LiveAssessor(SETTINGS, folder, "rts96", 0)
        self.applier = applier_after(inputs=Inputs(GRID, INPUTS.preparation, SETTINGS))
        self.current = frozenset()
        self._scenario = None

    def post(self, *documents):
        self._scenario = applied(self.applier, *documents).scenario()

    def advice(self):
        return self.updates(Advice)

    def updates(self, kind):
        """Yield each update whose result is of this class."""
        for _ in range(MOST_SLICES):
            scenario, self._scenario = self._scenario, None
            update = self.assessor.advance(scenario, self.applier.version, self.current).update
            if update and isinstance(update.result, kind):
                yield update
        raise AssertionError("the result that was waited for never came")

    def until_final(self):
        updates = []
        for update in self.advice():
            updates.append(update)
            if update.final:
                break
        return updates


def opened(advice):
    return {action.element for plan in advice.plans for action in plan.actions if action.kind == "open"}


def test_a_plan_goes_out_before_its_risk_and_is_stored_for_the_next_time(tmp_path):
    driver = Driver(tmp_path)
    driver.post(outage(*INCIDENT))
    advice = [update.result for update in driver.until_final()]
    assert [plan.risk_mw for plan in advice[0].plans] == [None]
    assert all(each.plans and each.baseline.risk_mw > 0 for each in advice)
    assert advice[-1].plans[0].risk_mw is not None

    network = driver.applier.model.digest
    stored = StrategyStore(tmp_path, network, "control-room").find(INCIDENT)
    assert opened(stored) == opened(advice[-1]) != set()
    again = Driver(tmp_path)
    again.post(outage(*INCIDENT))
    assert opened(next(again.advice()).result)


def test_the_first_risk_after_a_small_change_is_carried_over_and_after_an_outage_it_is_not(tmp_path):
    driver = Driver(tmp_path)
    driver.post(outage(*INCIDENT[:2], time=at(0)), state(1, demand_mw={"114": 194}))
    risks = (update.result for update in driver.updates(Assessment))
    before = next(risk for risk in risks if risk.transitions > 6000)
    driver.post(state(2, demand_mw={"114": 195}))
    after = next(risks)
    assert before.carried_share == 0 < after.carried_share
    assert after.risk.loss_mw.estimate == pytest.approx(before.risk.loss_mw.estimate, rel=0.05)
    driver.post(outage("branch:50", time=at(3)))
    assert next(risks).carried_share == 0


def test_plans_get_their_risk_even_if_the_search_had_no_time_left_for_it(tmp_path, monkeypatch):
    def hurried(simulator, outages, start, plans, check_against, curable):
        budget_s = None if check_against else 0.01
        return AdviceTask(
            simulator, outages, start_plans=plans, check_against=check_against, budget_s=budget_s
        )

    monkeypatch.setattr("gridrisk_daemon.worker.adviser.AdviceTask", hurried)
    driver = Driver(tmp_path)
    driver.post(outage(*INCIDENT))
    *earlier, final = (update.result for update in driver.until_final())
    assert {plan.risk_mw for advice in earlier for plan in advice.plans} == {None}
    assert final.plans[0].risk_mw > 0


@pytest.mark.parametrize(("current", "serial"), [({2}, 2), (set(), 3)])
def test_advice_is_for_the_state_that_it_began_on_only_while_that_is_current(tmp_path, current, serial):
    driver = Driver(tmp_path)
    driver.post(outage(*INCIDENT, time=at(0)), state(1, demand_mw={"114": 194}))
    updates = driver.advice()
    next(update for update in updates if update.result.plans[0].ac.status != "pending")
    driver.current = frozenset(current)
    driver.post(state(2, demand_mw={"114": 196}))
    following = [next(updates) for _ in range(3)]
    assert [(each.serial, bool(each.result.plans)) for each in following] == [(serial, True)] * 3


@pytest.mark.parametrize("module", ["relief", "beam_search"])
def test_after_a_failed_stage_the_worker_comes_to_rest_with_nothing_final_or_stored(
    tmp_path, monkeypatch, module
):
    def failing(*_):
        raise SolverError("no solution")

    monkeypatch.setattr(f"gridrisk_engine.plans.{module}.least_relief", failing)
    settings = Settings(
        time={"horizon_min": 30},
        search={"tolerance": 0.2},
        advice={"budget_s": 1},
        security={"enabled": False},
    )
    assessor = LiveAssessor(settings, tmp_path, "rts96", 1)
    applier = applied(applier_after(inputs=Inputs(GRID, INPUTS.preparation, settings)), outage(*INCIDENT))
    slices = [assessor.advance(applier.scenario(), 1, frozenset())]
    while not slices[-1].finished:
        assert len(slices) < MOST_SLICES
        slices.append(assessor.advance(None, 1, frozenset()))
    updates = [each.update for each in slices if each.update and isinstance(each.update.result, Advice)]
    failures = [failure.warning for failure in slices[-1].advice_failures]
    assert len(failures) == (2 if module == "beam_search" else 1)
    assert not any(update.final for update in updates)
    assert list(updates[-1].result.warnings[: len(failures)]) == failures
    assert bool(updates[-1].result.plans) == (module == "beam_search")
    assert not any(StrategyStore(tmp_path, applier.model.digest, "control-room").find(INCIDENT))
    if module == "relief":
        assert sum(each.prepared for each in slices) == 0
        assert [cause[:21] for each in slices for cause in each.store_failures] == ["nothing is stored for"]
