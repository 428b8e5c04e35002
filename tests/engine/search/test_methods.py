"""The baselines, repeatability, and several workers."""

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.search.baselines.paper import PaperSearch
from support import INCIDENT, PAPERS, RTS96, Case, finish, make_grid


def assess(name, **options):
    case = Case(name)
    return gridrisk.assess(case.grid, case.outages, settings=case.sections, **options), case.expected


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calm-start", "no-delay", "untidy-input"])
def test_the_papers_search_ends_at_the_exact_risk(name):
    result, expected = assess(name, method="paper", max_transitions=10**6)
    assert result.exact
    assert result.risk.loss_mw.estimate == pytest.approx(expected["risk_mw"], rel=1e-7)
    assert result.risk.cost.estimate == pytest.approx(expected["risk_cost"], rel=1e-7)


@pytest.mark.slow
def test_the_papers_index_steers_its_search():
    """As in its Table I: the larger λ, the smaller φ."""

    def search(paper_lambda, seed):
        case = Case("no-delay", search={"paper_lambda": paper_lambda})
        paper = PaperSearch(case.simulator, case.events, [seed])
        finish(paper.work)
        assert paper.risks_mw[-1] == pytest.approx(case.expected["risk_mw"])
        assert paper.phi == pytest.approx(
            sum(j * (paper.risks_mw[-1] - r) for j, r in enumerate(paper.risks_mw))
        )
        return paper.phi

    assert 10 * search(5, 0) < min(search(0.01, seed) for seed in range(2))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["calm-start", "no-delay", "untidy-input"])
def test_monte_carlo_covers_the_exact_risk(name):
    result, expected = assess(name, method="monte-carlo", max_transitions=3000)
    for risk, exact in (result.risk.loss_mw, expected["risk_mw"]), (result.risk.cost, expected["risk_cost"]):
        assert risk.ci95[0] < exact < risk.ci95[1] < 1.5 * exact


@pytest.mark.parametrize("method", ["tree", "paper", "monte-carlo"])
def test_every_method_ends_where_nothing_can_fail(method):
    grid = make_grid([0, 9], [(0, 9, 0, 20)], [(0, 1, 0.1, 50)])
    settings = {"outages": {"branch_rate_per_year": 0, "generator_rate_per_year": 0}}
    result = gridrisk.assess(grid, settings=settings, method=method, max_transitions=100)
    assert (result.exact, result.risk.loss_mw.upper) == (True, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "workers"), [("tree", 1), ("tree", 2), ("paper", 1), ("monte-carlo", 1)])
def test_the_same_seed_and_work_give_the_same_result(method, workers):
    def result(seed):
        whole = gridrisk.assess(
            RTS96, INCIDENT, method=method, max_transitions=600, seed=seed, workers=workers
        )
        assert 600 <= whole.transitions < 630
        return whole.to_dict() | {"elapsed_s": 0, "convergence": 0}

    first = result(1)
    assert first == result(1)
    assert workers > 1 or first != result(2)


@pytest.mark.slow
def test_a_second_worker_narrows_the_interval():
    (one, expected), (two, _) = (
        assess("slow-ramp", method="monte-carlo", max_transitions=2000 * n, workers=n) for n in (1, 2)
    )
    assert np.ptp(two.risk.loss_mw.ci95) / np.ptp(one.risk.loss_mw.ci95) == pytest.approx(0.5**0.5, rel=0.15)
    assert two.risk.loss_mw.estimate != one.risk.loss_mw.estimate
    assert two.risk.loss_mw.ci95[0] < expected["risk_mw"] < two.risk.loss_mw.ci95[1]


@pytest.mark.slow
def test_the_papers_criteria_are_reported():
    early, late = (
        gridrisk.assess(RTS96, INCIDENT, settings=PAPERS, max_transitions=most).paper_criteria
        for most in (50, 4000)
    )
    assert (early.risk_stable, early.probability_covered) == (False, False)
    assert (late.risk_stable, late.probability_covered) == (True, True)
