"""Which plan goes out first, as the state moves. One unit feeds a load of 200 MW over two lines of 150 MW."""

from dataclasses import replace

import pytest

from gridrisk_daemon.state.models import Inputs
from gridrisk_daemon.worker import steady_advice
from gridrisk_daemon.worker.steady_advice import SteadyAdvice
from gridrisk_engine.results.advice import with_plans
from gridrisk_engine.results.plans import BranchAction, PlanAcCheck, PlanSecurity, PowerAction
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.schema import Preparation
from servers import event, outage
from states import applied, applier_after
from support import make_grid, with_ac

UNITS = [(0, 200, 0, 400), (1, 0, 0, 200), (1, 0, 0, 200)]
LINES = [(0, 1, 0.01, 150), (0, 1, 0.01, 150), (0, 1, 1e3, 150)]
INPUTS = Inputs(with_ac(make_grid([0, 200], UNITS, LINES)), Preparation(), Settings())


class Feed:
    def __init__(self, results, *events):
        self._advice = results.advice
        self._applier = applier_after(inputs=INPUTS)
        self._steady = SteadyAdvice(INPUTS.settings, self._applier.scenario())
        self.report(*events)

    def report(self, *events):
        applied(self._applier, *events)
        self._steady.follow(self._applier.scenario(), self._applier.present.outages())

    def measure(self, *output_mw):
        generation_mw = {str(unit): mw for unit, mw in enumerate(output_mw, 1)}
        self.report(event("state", {"generation_mw": generation_mw, "demand_mw": {"2": sum(output_mw)}}))

    def plan(self, unit, cost=10_000, to_mw=140, opens=(), **fields):
        """It lowers the first unit, and raises another."""
        actions = (
            *(BranchAction(kind="open", element=each, label="") for each in opens),
            PowerAction(kind="redispatch", element="gen:1", label="", from_mw=200, to_mw=to_mw),
            PowerAction(kind="redispatch", element=f"gen:{unit}", label="", from_mw=0, to_mw=200 - to_mw),
        )
        usual = {"ac": PlanAcCheck(status="agrees"), "overloads": (), "shed_mw": 0, "total_cost_ci95": None}
        usual |= {"actions": actions, "control_cost": cost, "summary": f"Raise gen:{unit}.", "security": None}
        usual |= {"cleared_after_min": 10, "allowed_min": None, "calls": 2}
        return replace(self._advice.plans[0], **usual | fields)

    def first(self, *plans, is_searched=True, not_curable=()):
        advice = with_plans(self._advice, plans)
        advice = self._steady.steadied(advice, is_searched=is_searched, not_curable=not_curable)
        assert advice.summary.startswith(advice.plans[0].summary)
        return advice.plans[0]


@pytest.fixture
def feed(results):
    return Feed(results, outage("branch:2"))


def test_it_stays_first_while_it_is_nearly_the_best_even_if_the_search_loses_it(feed):
    assert feed.first(feed.plan(3), is_searched=False) == feed.plan(3)
    assert feed.first(feed.plan(2, 9_900)) == feed.plan(2, 9_900)
    feed.measure(201, 0, 0)
    assert feed.first(feed.plan(3, 9_000), feed.plan(2, to_mw=141)) == feed.plan(2, to_mw=141)
    feed.measure(203, 0, 0)
    kept = feed.first(feed.plan(3, 9_000))
    assert kept.actions == feed.plan(2, to_mw=141).actions
    # The further 3 MW are shared among the units by their sizes.
    assert kept.highest_loading == pytest.approx(142.5 / 150, abs=0.005)
    assert feed.first(feed.plan(3, 6_000)) == feed.plan(3, 6_000)


def test_a_ready_plan_stays_first_while_the_search_after_the_trip_finds_its_equals(feed):
    ready, unchecked = feed.plan(2), feed.plan(3, 1_000, ac=PlanAcCheck(status="pending"))
    assert feed.first(unchecked, is_searched=False) == unchecked
    for found in ready, unchecked, feed.plan(3, 9_000):
        assert feed.first(found, is_searched=False) == ready
    assert feed.first(feed.plan(3, 9_000), ready) == ready


@pytest.mark.parametrize(
    ("fields", "change"),
    [
        ({}, event("conditions", {"rating_mw": {"1": 130}})),
        ({}, event("conditions", {"max_mw": {"2": 10}})),
        ({}, outage("branch:3")),
        ({"shed_mw": 5}, None),
        ({"cleared_after_min": 20}, None),
        ({"security": PlanSecurity(before=1, after=2, new=())}, None),
        ({"purpose": "preventive"}, None),
    ],
)
def test_it_gives_way_at_once_if_it_is_not_valid_or_another_does_more(feed, fields, change):
    assert feed.first(feed.plan(2, **fields)).summary == "Raise gen:2."
    feed.report(*filter(None, [change]))
    best = feed.plan(3, 20_000, to_mw=120, security=PlanSecurity(before=1, after=1, new=()), allowed_min=15)
    assert feed.first(best) == best


def test_a_plan_without_margin_and_a_dearer_one_do_not_take_turns(feed, monkeypatch):
    cheap, dear = feed.plan(2, 1_000, to_mw=149), feed.plan(3, 20_000, to_mw=120)
    feed.first(cheap, dear)
    feed.measure(210, 0, 0)
    assert feed.first(dear) == dear
    feed.measure(200, 0, 0)
    assert feed.first(cheap, dear) == dear
    monkeypatch.setattr(steady_advice, "SETTLING_S", 0)
    assert feed.first(cheap, dear) == cheap


def test_the_steps_that_are_left_stay_first_without_the_plan_being_taken_up(feed):
    plan, other = feed.plan(2, opens=["branch:3"]), feed.plan(3, 7_000)
    feed.first(plan)
    feed.report(outage("branch:3"))
    assert feed.first(other, is_searched=False).actions == plan.actions[1:]
    feed.measure(170, 30, 0)
    assert feed.first(other).actions == plan.actions[1:]
    feed.measure(140.5, 30, 29.5)
    assert feed.first(other).actions == plan.actions[2:]


def test_a_preventive_plan_is_valid_while_its_contingency_stays_curable(results):
    feed = Feed(results)
    plan, other = (feed.plan(unit, to_mw=170, purpose="preventive") for unit in (2, 3))
    feed.first(plan, not_curable=["branch:1"])
    feed.measure(204, 0, 0)
    assert feed.first(other).actions == plan.actions
    feed.measure(260, 0, 0)
    assert feed.first(other) == other
