"""The search against exact values. Work is counted in transitions, so the machine's speed plays no part."""

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.explain.report import assessment
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.tasks import AssessmentTask
from oracle import Oracle
from support import (
    DATA,
    INCIDENT,
    PAPERS,
    RTS96,
    SMALL_CASES,
    Case,
    awkward_grid,
    exhaustive,
    individual,
    make_grid,
    searched,
    simulator,
)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL_CASES)
def test_a_long_search_becomes_exact(name):
    case = Case(name, search={"tolerance": 1e-12, "tolerance_mw": 0, "budget_s": 600})
    result = gridrisk.assess(case.grid, case.outages, settings=case.sections)
    assert result.risk.loss_mw.estimate == pytest.approx(case.expected["risk_mw"], rel=1e-7)
    assert result.risk.cost.estimate == pytest.approx(case.expected["risk_cost"], rel=1e-7)
    assert result.exact


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calm-start", "slow-ramp", "untidy-input", "rts96-two-levels"])
def test_the_bounds_hold_and_the_interval_covers_without_bias(name):
    case = Case(name)
    truth = np.array([case.expected["risk_mw"], case.expected["risk_cost"]])
    runs = (
        np.array([searched(case.simulator, case.events, 130, seed).estimate() for seed in range(40)])[..., :2]
        / truth
    )
    lower, low, value, high, upper = runs.transpose(1, 0, 2)
    assert (lower < 1).all() and (upper > 1).all()
    assert (lower <= low).all() and (low <= value).all() and (value <= high).all() and (high <= upper).all()
    assert (((low <= 1) & (high >= 1)).mean(axis=0) >= 0.9).all()
    assert (abs(value.mean(axis=0) - 1) < 4 * value.std(axis=0) / 40**0.5).all()


@pytest.mark.parametrize("seed", range(40))
def test_the_bounds_hold_at_every_moment_on_awkward_grids(seed):
    growth = [0, 0.4, -0.4][seed % 3]
    engine = simulator(
        individual(awkward_grid(seed), seed) if seed % 2 else awkward_grid(seed),
        time={"horizon_min": 30, "load_growth_per_hour": growth},
        outages={"generator_rate_per_year": 900},
        redispatch={"delay_min": 0},
    )
    truth = exhaustive(engine, ()).evaluation.lower
    for transitions in 1, 3, 10, 40:
        estimate = searched(engine, (), transitions).estimate()
        assert (estimate.lower <= truth + 1e-6).all() and (truth <= estimate.upper + 1e-6).all()


@pytest.mark.slow
def test_a_search_that_is_cut_off_in_its_first_rollouts_counts_what_they_have_met():
    # This is the mean of 20,000 plain cascades. The graph of the first round holds under two thirds of it.
    truth_mw = 941
    grid = gridrisk.read_grid(DATA / "pegase1354.m")
    search = TreeSearch(simulator(grid, profile="control-room", search={"threads": 1}), (1008, 1146))
    search.graph.step_s = 0
    before_an_interval = []
    for _ in search.work:
        estimate = search.estimate()
        if estimate.high[0] < estimate.upper[0]:
            break
        before_an_interval.append(estimate.value[0])
    assert search.evaluation.value[0, search.root, 0] < 0.65 * truth_mw
    assert max(before_an_interval) == pytest.approx(truth_mw, rel=0.2)


@pytest.mark.slow
def test_the_rts96_incident():
    search = searched(simulator(gridrisk.read_grid(RTS96)), (21, 22, 23), 6000)
    result = assessment(search)
    low, high = result.risk.loss_mw.ci95
    assert result.risk.loss_mw.estimate == pytest.approx(201.41, abs=0.1)
    assert 201.41 - 0.2 < low < 201.41 < high < 201.41 + 0.2
    assert result.converged
    worst = result.paths[0]
    assert [(event.at_min, event.element, event.label) for event in worst.events] == [
        (15, "branch:25", "114-116")
    ]
    assert worst.loss_mw == pytest.approx(1135.5, abs=0.1)


@pytest.mark.slow
def test_the_pegase1354_incident():
    search = searched(simulator(gridrisk.read_grid(DATA / "pegase1354.m")), (1554, 1555), 1500)
    assert search.estimate().value[0] == pytest.approx(1949, rel=0.005)


@pytest.mark.slow
def test_the_riskiest_paths_are_those_of_a_plain_enumeration():
    case = Case("early-relays")
    oracle = Oracle(case.grid, case.model.settings)
    terms = {}
    for probability, steps in oracle.paths(oracle.interval(oracle.given(), 0, case.events)[0]):
        for length in range(1, 4):
            events, losses, _ = zip(*steps[:length], strict=True)
            terms.setdefault(events, [0, losses[-1], sum(losses)])[0] += probability
    expected = sorted(terms.values(), key=lambda term: -term[0] * term[1])[:4]
    paths = assessment(exhaustive(case.simulator, case.events)).paths[:4]
    assert len(paths) == 4
    assert [(path.probability, path.loss_mw) for path in paths] == [
        pytest.approx((p, mw)) for p, _, mw in expected
    ]


def test_equal_states_are_stored_once():
    grid = make_grid([0, 10], [(0, 10, 0, 20)], [(0, 1, 0.1, 0)] * 4)
    assert len(exhaustive(simulator(grid), ()).graph.states) == 2**4


@pytest.mark.slow
def test_slices_of_time_and_readings_between_them_change_nothing():
    def result(slice_s):
        case = Case("slow-ramp")
        task = AssessmentTask(case.simulator, [case.model.element_of_event(event) for event in case.events])
        while not task.done:
            task.extend(slice_s)
            task.result()
        return task.result().risk

    assert result(0) == result(60)


def test_a_sample_without_loss_does_not_give_an_interval_of_no_width():
    grid = make_grid([0, 10], [(0, 10, 0, 20)], [(0, 1, 0.1, 0)] * 40)
    search = searched(simulator(grid, outages={"branch_rate_per_year": 50}), (), 500)
    estimate = search.estimate()
    assert estimate.value[0] == 0 < estimate.high[0]
    assert not search.is_converged(estimate)


@pytest.mark.slow
def test_a_full_tree_stops_growing_and_sampling_goes_on():
    engine = simulator(gridrisk.read_grid(RTS96), search={"memory_mb": 1})
    early, late = (searched(engine, (21, 22, 23), transitions) for transitions in (1000, 4000))
    assert late.graph.size_bytes < 1.05 * 2**20
    assert late.graph.edge_count == early.graph.edge_count
    assert late.estimate().value[0] == pytest.approx(201.41, rel=0.002)


def test_an_exhaustive_assessment_past_its_limits_is_refused():
    with pytest.raises(gridrisk.InputError, match="117 elements can fail over 10 levels"):
        gridrisk.assess(RTS96, INCIDENT, settings=PAPERS, exhaustive=True)
    small = PAPERS | {"time": {"horizon_min": 45}, "search": {"memory_mb": 1}}
    with pytest.raises(gridrisk.InputError, match="memory_mb"):
        gridrisk.assess(RTS96, INCIDENT, settings=small, exhaustive=True)


def test_a_search_that_has_failed_in_other_hands_never_counts_as_finished(monkeypatch):
    task = AssessmentTask(Case("no-delay").simulator, ())
    monkeypatch.setattr(task.search, "_work", lambda: (1 / 0 for _ in range(1)))
    with pytest.raises(ZeroDivisionError):
        next(task.search.work)
    with pytest.raises(ZeroDivisionError):
        task.extend()
    assert not task.done
