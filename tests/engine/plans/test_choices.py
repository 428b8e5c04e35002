"""The rules by which plans are screened, kept and compared, each on a case that can be followed by hand."""

import inspect
import math
from types import SimpleNamespace

import numpy as np
import pytest

from gridrisk_engine.plans.actions.branches import OpenBranch
from gridrisk_engine.plans.beam_search import BeamSearch
from gridrisk_engine.plans.candidates import _ranked, is_alike
from gridrisk_engine.plans.few_calls import made_practical
from gridrisk_engine.plans.planner import Planner
from gridrisk_engine.plans.relief import least_relief, relief_without_switching
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.plans.risk import _total
from gridrisk_engine.plans.screening import FlowScreen
from gridrisk_engine.plans.situation import Situation
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.results.common import Interval
from gridrisk_engine.search.graph.evaluation import MW
from gridrisk_engine.work import Budget, Stopwatch
from planning import plan_stages
from support import finish, make_grid, simulator

# Line 1 carries 100 MW against its 80, and the way round by lines 2 and 3 carries 50. Line 4 feeds nothing.
BRANCHES = [(0, 1, 0.1, 80), (0, 2, 0.1, 200), (2, 1, 0.1, 200), (0, 3, 0.1, 10)]
UNITS = [(0, 150, 0, 300), (1, 0, 0, 100)]
PRICE_OF_RELIEF = 300
"""One MW off line 1 takes 1.5 MW down and 1.5 MW up, at 100 each."""


def triangle(branches=BRANCHES, **sections):
    return Situation(simulator(make_grid([0, 150, 0, 0], UNITS, branches), **sections), ())


def relief_after(situation, *opened):
    limits = np.ones(situation.model.branch_count)
    return least_relief(Switching(situation, [OpenBranch(branch) for branch in opened]), limits)


def test_the_screen_prices_relief_by_the_dual_price_and_a_new_overload_by_the_average_cost():
    situation = triangle()
    relief = relief_after(situation)
    screen = FlowScreen(situation, situation.model, situation.present, set(), np.ones(4), relief.redispatch)
    assert screen.watched.tolist() == [0]
    # Line 1 counts once for its excess and once as a limit. A third of a transfer along line 2 or 3 takes it.
    effect = 2 * PRICE_OF_RELIEF * 50 / 3
    assert screen.effect_of_openings == pytest.approx([np.inf, effect, effect, 0], rel=1e-3)
    assert screen.most_effective(screen.effect_of_openings, np.ones(4, bool), 4)[0] == 0
    assert 3 not in screen.most_effective(np.array([1.0, 2, 3, 0]), np.ones(4, bool), 4)

    change_mw = np.array([[-5.0, 0, 0, 0], [-50, 0, 0, 0], [5, 0, 0, 0], [0, 0, 0, 14]])
    excess_mw, cost_change, _ = screen.merits(change_mw, np.ones((4, 2)))
    assert excess_mw == pytest.approx([15, 0, 25, 24], rel=1e-3)
    # No more can be saved than the 20 MW that are relieved now.
    assert cost_change == pytest.approx(PRICE_OF_RELIEF * np.array([-5, -20, 5, 4]), rel=1e-3)


@pytest.mark.parametrize(("switching_cost", "is_kept"), [(5800, True), (5950, False)])
def test_an_opening_is_kept_only_if_it_saves_two_percent_of_the_relief(switching_cost, is_kept):
    """The relief alone costs 6,000."""
    beam = BeamSearch(relief_after(triangle(costs={"switching_cost": switching_cost})), np.ones(4))
    beam.evaluate([OpenBranch(0)])
    assert len(beam.best()) == is_kept


@pytest.mark.parametrize(("rating_mw", "is_allowed"), [(84, True), (83, False)])
def test_no_opening_brings_a_flow_within_a_tenth_of_a_trip(rating_mw, is_allowed):
    """With line 1 open, line 2 carries 150 MW. Its relay trips at twice its rating."""
    situation = triangle([BRANCHES[0], (0, 2, 0.1, rating_mw), *BRANCHES[2:]])
    beam = BeamSearch(relief_after(situation), np.ones(4))
    assert (beam.evaluate([OpenBranch(0)]) is not None) == is_allowed


def test_opening_either_of_two_lines_in_series_is_alike():
    direct, first, second = (relief_after(triangle(), branch) for branch in range(3))
    assert (is_alike(first, second), is_alike(first, direct)) == (True, False)


def in_order(*plans):
    """Each is (effort, total cost, its noise), and then what differs from a short plan that holds in AC."""

    class Plan(SimpleNamespace):
        __hash__ = object.__hash__

    def outcome(plan):
        def beats(other, margin=0):
            return plan.cost + plan.noise + margin < other.plan.cost

        return plan.cost and SimpleNamespace(plan=plan, beats=beats)

    made = []
    for number, (effort, cost, noise, changes) in enumerate(plans):
        relief = relief_after(triangle(advice={"max_control_cost": changes.get("limit", 1e9)}))
        target_mw = relief.point.power_mw.copy()
        target_mw[-1] += changes.get("shed_mw", 0)
        relief = relief.with_target(target_mw)
        fails = changes.get("fails", False)
        facts = {
            "soundness": (fails,),
            "left": SimpleNamespace(slight_pu=0),
            "relief": relief,
            "is_late": False,
        }
        facts |= {
            "action_count": 2,
            "not_curable": changes.get("not_curable", 0),
            "call_cost": changes.get("calls", 0),
        }
        made.append(Plan(number=number, effort=effort, cost=cost, noise=noise, **facts))
    return [plan.number for plan in _ranked(made, outcome)]


def test_the_simpler_plan_leads_unless_another_is_cheaper_beyond_the_noise():
    assert in_order((9, 100, 30, {}), (1, 120, 30, {})) == [1, 0]
    assert in_order((9, 100, 10, {}), (1, 120, 10, {})) == [0, 1]
    assert in_order((9, 100, 10, {"limit": 1}), (1, 120, 10, {})) == [1, 0]
    assert in_order((9, 200, 10, {"limit": 1}), (1, 120, 10, {"fails": True})) == [0, 1]


def test_fewer_contingencies_outrank_the_cost_and_calls_count_in_it():
    assert in_order((1, 100, 1, {"not_curable": 3}), (9, 900, 1, {"not_curable": 2})) == [1, 0]
    assert in_order((1, 100, 1, {"not_curable": 3}), (9, 900, 1, {"not_curable": 2, "fails": True})) == [0, 1]
    assert in_order((9, 100, 1, {"calls": 30}), (1, 120, 1, {})) == [1, 0]
    # Load is not shed to prevent a contingency.
    assert in_order((1, 100, 1, {"not_curable": 3}), (9, 900, 1, {"not_curable": 2, "shed_mw": 3})) == [0]


def test_shedding_leads_only_where_it_would_pay_at_twice_its_price():
    """3 MW cost 30,000, which the total costs hold once."""
    shedding = {"shed_mw": 3}
    plain = 9, 200_000, 10, {}
    assert in_order((1, 171_000, 10, shedding), plain) == [1, 0]
    assert in_order((1, 169_000, 10, shedding), plain) == [0, 1]
    assert in_order((1, 169_000, 2000, shedding), plain) == [1, 0]
    assert in_order((1, 100_000, 10, shedding), (9, None, 0, {})) == [1, 0]
    assert in_order((1, 190_000, 10, {"shed_mw": 6}), (9, 200_000, 10, shedding)) == [1, 0]
    assert in_order((1, 300_000, 10, shedding), (9, 200_000, 10, {"fails": True})) == [0, 1]


def test_switching_that_clears_alone_is_listed_before_the_search_for_the_least_cost():
    planner = Planner(triangle())
    finish(planner.relieve())
    finish(planner.clear_by_switching(Budget(Stopwatch(), math.inf)))
    assert planner.plans()[0].summary == "Open 1-2 (branch:1). No load is shed."


def test_the_errors_of_independent_searches_add_as_squares():
    def search(low, value, high):
        risk = SimpleNamespace(low={MW: low}, value={MW: value}, high={MW: high})
        return SimpleNamespace(estimate=lambda: risk, immediate=SimpleNamespace(loss_mw=0.0))

    total = _total([(1.0, search(7, 10, 15)), (0.5, search(12, 20, 44))], MW, 0.0)
    assert (total.estimate, *total.ci95) == pytest.approx((20, 15, 33))
    assert _total([(1.0, search(0, 0.5, 1))], MW, 0.0).ci95 == (0, 1)


def planned(rate_per_hour=1, **plans):
    outages = {"rate_at_limit_per_hour": rate_per_hour, "branch_rate_per_year": 0, "onset_loading": 0.5}
    plans = {"lead_min": 0, "max_switching_actions": 0} | plans
    situation = triangle(time={"horizon_min": 30}, outages=outages, plans=plans)
    return Planner(situation, exhaustive=True)


@pytest.mark.parametrize(
    ("moved_mw", "forbidden", "is_taken"), [(33, [], True), (99, [], False), (33, ["gen:2"], False)]
)
def test_irms_target_becomes_the_plan_without_switching_only_if_it_is_allowed_and_better(
    moved_mw, forbidden, is_taken, monkeypatch
):
    """Nothing fails, so the cheapest relief is the best. The plan's own moves 36 MW, and 30 would do."""
    monkeypatch.setattr(Planner, "tune_best", lambda *_: ())
    planner = planned(0, forbidden_elements=forbidden)
    finish(plan_stages(planner))
    (before,), revision = planner.plans(), planner.revision
    target_mw = planner.situation.present.power_mw.copy()
    target_mw[:2] += -moved_mw, moved_mw
    finish(planner.consider(SimpleNamespace(target_mw=target_mw), Budget(Stopwatch(), math.inf)))
    plan = planner.plans()[0]
    assert (plan != before, planner.revision > revision) == (is_taken, is_taken)
    if is_taken:
        assert (plan.total_cost, plan.exposed_to is None) == (pytest.approx(200 * moved_mw), False)


def test_the_revision_only_rises_as_plans_are_added():
    planner = planned(max_switching_actions=1)
    seen = [(planner.revision, len(planner.plans())) for _ in plan_stages(planner)]
    assert seen == sorted(seen)
    # The plan without switching, the opening, and then that opening as IRM has tuned it.
    assert list(dict.fromkeys(count for _, count in seen)) == [0, 1, 2, 3]


def test_the_searches_are_closed_if_the_advice_is_dropped():
    planner = Planner(triangle(time={"horizon_min": 60}))
    work = plan_stages(planner)
    next(_ for _ in work if planner.candidates and planner.candidates[0].search)
    work.close()
    assert inspect.getgeneratorstate(planner.candidates[0].search.work) == inspect.GEN_CLOSED


@pytest.mark.parametrize(("second_mw", "limit"), [(95.5, 0.95), (99, 0.99)])
def test_a_branch_within_its_rating_is_lowered_only_if_that_sheds_next_to_nothing(second_mw, limit):
    """Line 1 is overloaded, and its load has a unit. Only shedding lowers line 2, whose rating is 100 MW."""
    units = [(0, 120 + second_mw, 0, 500), (1, 0, 0, 100)]
    grid = make_grid([0, 120, second_mw], units, [(0, 1, 0.1, 100), (0, 2, 0.1, 100)])
    _, limits = relief_without_switching(Situation(simulator(grid), ()), 0.95)
    assert limits == pytest.approx([0.95, limit], abs=2e-3)


def test_a_check_never_takes_an_earlier_plan_off_the_list_and_gives_each_its_risk():
    situation = triangle(time={"horizon_min": 30})
    start = plan_request({"actions": [{"kind": "open", "element": "branch:1"}]})
    planner = Planner(situation, exhaustive=True, starts=[start])
    counts = {len(planner.plans()) for _ in plan_stages(planner, is_check=True) if planner.revision}
    assert counts == {2}
    assert all(plan.risk_mw is not None for plan in planner.plans())


@pytest.mark.parametrize(("half_width", "is_precise"), [(29, True), (31, False)])
def test_refining_ends_when_each_total_cost_is_known_to_three_times_the_tolerance(half_width, is_precise):
    planner = Planner(triangle(search={"tolerance": 0.01}))
    cost = Interval(estimate=1000.0, ci95=(1000.0 - half_width, 1000.0 + half_width))
    planner.candidates = [SimpleNamespace(search=None)]
    planner._outcome = lambda _: SimpleNamespace(total_cost=cost)
    assert planner._is_precise() == is_precise


@pytest.mark.parametrize(("extra_mw", "moves"), [(1, 2), (30, 3)])
def test_fewer_moves_are_preferred_if_shedding_for_them_costs_little_more(extra_mw, moves):
    """Line 1 needs 20 MW of shedding in any case. A third move, of a small unit, spares `extra_mw` more."""
    units = [(0, 120 + extra_mw, 0, 300), (1, 0, 0, extra_mw)]
    grid = make_grid([0, 120 + extra_mw], units, [(0, 1, 0.1, 100)])
    situation = Situation(simulator(grid, advice={"max_units": 2, "min_move_mw": 0}), ())
    relief = finish(made_practical(relief_after(situation), Budget(Stopwatch(), math.inf)))
    assert np.count_nonzero(relief.move_mw) == moves
