"""The explanation of a partly explored tree, its warnings, and the replay of a cascade."""

from dataclasses import replace

import numpy as np
import pytest

from gridrisk_engine.explain import breakdown, distribution
from gridrisk_engine.explain.frames import frames
from gridrisk_engine.explain.remainder import attribute_risk
from gridrisk_engine.explain.report import assessment, warnings
from gridrisk_engine.search import tree_search
from gridrisk_engine.search.baselines.monte_carlo import MonteCarloSearch
from gridrisk_engine.search.graph.evaluation import MW
from support import Case, exhaustive, make_grid, searched, simulator


def radial(demands_mw):
    """Return a grid in which each load hangs on a branch of its own."""
    branches = [(0, bus, 0.1, 0) for bus in range(1, len(demands_mw) + 1)]
    return make_grid([0, *demands_mw], [(0, sum(demands_mw), 0, 1000)], branches)


def test_every_division_of_a_sampled_risk_adds_up_to_it(monkeypatch):
    monkeypatch.setattr(breakdown, "_MOST_ELEMENTS", 3)
    case = Case("slow-ramp")
    result = assessment(searched(case.simulator, case.events, 200))
    risk, parts = result.risk.loss_mw, result.breakdown
    assert risk.estimate - risk.lower > 0.01
    assert parts.by_first_outage[-1].element == "other"
    assert sum(entry.loss_mw for entry in parts.by_first_outage) == pytest.approx(risk.estimate)
    assert sum(entry.loss_mw for entry in parts.by_time) == pytest.approx(risk.estimate)
    assert sum(vars(parts.by_cause).values()) == pytest.approx(risk.estimate)


def test_a_sampled_loss_knows_what_was_lost_before_it():
    demands_mw = [1, 10, 100]
    search = MonteCarloSearch(simulator(radial(demands_mw), outages={"branch_rate_per_year": 5000}), ())
    next(None for _ in search.work if search.rounds == 1)
    losses = attribute_risk(search, search.estimate().value[MW]).losses
    assert max(len(loss.outages) for loss in losses) == 3
    for loss in losses:
        *earlier, last = loss.outages
        assert loss.loss_mw == pytest.approx(demands_mw[last])
        assert loss.earlier_mw == pytest.approx(sum(demands_mw[branch] for branch in earlier))


@pytest.mark.slow
def test_sampled_losses_fall_at_the_times_of_the_exact_ones(monkeypatch):
    monkeypatch.setattr(tree_search, "_FIRST_EDGES", 8)
    monkeypatch.setattr(tree_search, "_FIRST_ROLLOUTS", 600)
    engine = simulator(radial([10, 30, 40, 50, 70]), outages={"branch_rate_per_year": 5000})
    search = tree_search.TreeSearch(engine, ())
    next(None for _ in search.work if search.rounds)
    sampled = assessment(search)
    exact = assessment(exhaustive(engine, ()))
    assert sampled.risk.loss_mw.lower < 0.8 * exact.risk.loss_mw.lower
    shares = [
        np.cumsum([entry.loss_mw for entry in result.breakdown.by_time]) / result.risk.loss_mw.estimate
        for result in (sampled, exact)
    ]
    assert shares[0] == pytest.approx(shares[1], abs=0.04)


def test_a_branch_answers_for_its_outages_with_a_neighbour_too():
    def result(rates_per_year):
        grid = make_grid([0, 50, 30], [(0, 80, 0, 200)], [(0, 1, 0.1, 0), (0, 1, 0.1, 0), (1, 2, 0.1, 0)])
        grid = replace(grid, parameters={("branch", "rate_per_year"): rates_per_year})
        engine = simulator(grid, time={"horizon_min": 45}, outages={"common_mode_share": 0.4})
        return assessment(exhaustive(engine, ()))

    rates = np.array([3000.0, 1000, 500])
    given = result(rates)
    slopes = {entry.element: entry.slope_mw for entry in given.sensitivities}
    differences = {}
    for branch, step in enumerate(1e-4 * np.eye(3), 1):
        more, less = (result(rates * (1 + sign * step)).risk.loss_mw.estimate for sign in (1, -1))
        differences[f"branch:{branch}"] = (more - less) / 2e-4
    assert slopes == pytest.approx(differences, rel=1e-6)

    # The first load is lost only once both circuits to it have failed, one way or the other.
    only_circuits = result(np.array([3000.0, 1000, 0]))
    by_element = {entry.element: entry.loss_mw for entry in only_circuits.breakdown.by_element}
    assert set(by_element) == set(slopes)
    alone = sum(
        entry.loss_mw for entry in only_circuits.breakdown.by_first_outage if entry.element == "branch:1"
    )
    assert alone < by_element["branch:1"] < only_circuits.risk.loss_mw.estimate


def test_russian_roulette_keeps_each_particles_expected_probability():
    probability = np.array([0.5, 0.3, 0.1, 0.06, 0.04])
    particles = distribution._Particles(np.arange(5), np.full(5, 10.0), probability)
    random = np.random.default_rng(0)
    trials = [distribution._russian_roulette(particles, np.ones(5), 2, random) for _ in range(3000)]
    assert np.mean([kept.node.size for kept in trials]) == pytest.approx(2, rel=0.05)
    mean = np.mean([np.bincount(kept.node, kept.probability, 5) for kept in trials], axis=0)
    assert mean == pytest.approx(probability, rel=0.1)


@pytest.mark.parametrize(("failures_per_interval", "count"), [(0.45, 0), (0.55, 1)])
def test_a_warning_is_given_where_one_failure_in_an_interval_is_too_few(failures_per_interval, count):
    engine = simulator(radial([10]), outages={"branch_rate_per_year": failures_per_interval * 4 * 8760})
    found = warnings(exhaustive(engine, ()))
    assert sum(text.startswith("100% of the explored risk") for text in found) == count


def test_next_outages_are_by_turns_the_riskiest_the_likeliest_and_the_most_severe():
    rates = {("branch", "rate_per_year"): np.array([1.0, 2, 100, 50, 0])}
    grid = replace(radial([100, 5, 1, 20, 300]), parameters=rates)
    evaluation = exhaustive(simulator(grid), ()).evaluation
    assert breakdown.next_outages(evaluation, 3) == [3, 2, 0]
    assert breakdown.next_outages(evaluation, 9) == [3, 2, 0, 1]


def test_frames_follow_an_outage_and_the_relays_after_it():
    grid = make_grid([0, 80], [(0, 80, 0, 200)], [(0, 1, 0.1, 90), (0, 1, 0.1, 35)])
    engine = simulator(grid, redispatch={"delay_min": 600})
    outages = [(30, engine.model.element_of_event(0)), (45, engine.model.element_of_event(1))]
    shown = [
        (frame.at_min, frame.what, frame.events, engine.model.demand_mw(frame.point.power_mw))
        for frame in frames(engine, (), outages, 60)
    ]
    assert shown == [(0, "present", [], 80), (30, "outage", [0], 80), (30, "relays", [1], 0)]
