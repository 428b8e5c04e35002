"""Sampled and reweighted risk, against exhaustive assessment."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.studies import maintenance, simulation
from gridrisk_engine.studies.jobs import run_serially
from gridrisk_engine.studies.reweighting import MaintenanceJob, ReweightedSamples
from support import Case, exhaustive, make_grid, papers, simulator, with_ac

FACTORS = 0.5, 0.2


def maintained(model, selection):
    rates = {
        "rate_per_year": 8760 * model.background_per_hour[: model.branch_count],
        "rate_at_limit_per_hour": model.rate_at_limit_per_hour.copy(),
    }
    for values, factor in zip(rates.values(), FACTORS, strict=True):
        values[list(selection)] *= factor
    return replace(model.grid, parameters={("branch", name): values for name, values in rates.items()})


def maintenance_job(model, kind, start, drawn=0, threshold_mw=0.0):
    candidates = np.flatnonzero(model.grid.live_branches)
    factors = np.repeat(FACTORS, candidates.size).reshape(2, -1)
    return MaintenanceJob(
        model.grid, model.settings, kind, (start,), drawn, False, candidates, factors, threshold_mw
    )


def exact_mw(case, selection, events):
    search = exhaustive(simulator(maintained(case.model, selection), **case.sections), events)
    return search.immediate.loss_mw + search.estimate().value[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["delayed-command", "unit-outages", "rising-load"])
def test_sampled_and_reweighted_risks_hold_the_exact_ones(name):
    case = Case(name)
    goal = maintenance.MaintenanceGoal(2, 0.15, 100_000, 4, (0, 3, 4))
    result = maintenance.choose_maintenance(
        maintenance_job(case.model, "dc", case.events), goal, run_serially
    )
    assert result.converged
    assert result.plan.relative_error <= 0.15
    for outcome in result.baseline, result.plan, result.own_plan:
        selection = [int(element[7:]) - 1 for element in outcome.elements]
        assert outcome.risk_mw == pytest.approx(
            exact_mw(case, selection, case.events), abs=3 * outcome.variance**0.5
        )
    assert result.plan.saving_mw_ci95[0] > 0
    best = result.methods["enumeration"]
    assert [set(each.elements) for each in result.methods.values()] == [set(best.elements)] * 3
    job = simulation.SimulationJob(
        case.grid, case.model.settings, "dc", (case.events,), 0, False, result.samples
    )
    assert simulation.simulate(job, run_serially).loss_mw == pytest.approx(result.baseline.risk_mw)


@pytest.mark.slow
def test_maintenance_also_makes_an_initial_outage_rarer():
    case = Case("no-delay", time={"horizon_min": 30})
    job, selection = maintenance_job(case.model, "dc", (), drawn=1), (1, 7)
    samples = ReweightedSamples(list(run_serially(job, range(24))), 24 * job.samples_per_chunk)
    risk_mw, variance = samples.mean_and_variance(samples.weighted_losses_mw(np.array([selection]))[:, 0])
    by_outage = [
        exact_mw(case, selection, (b,)) * (FACTORS[0] if b in selection else 1)
        for b in job.candidates.tolist()
    ]
    assert risk_mw == pytest.approx(np.mean(by_outage), abs=3 * variance**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dc", "ac"])
def test_a_threshold_and_high_rates_on_two_separate_lines(kind):
    """One interval. In AC both lines can fail in it, and in the tree's model they race."""
    grid = with_ac(make_grid([0, 30, 70], [(0, 100, 0, 200)], [(0, 1, 0.1, 0), (0, 2, 0.1, 0)]))
    settings = papers(time={"interval_min": 60, "horizon_min": 60}, outages={"branch_rate_per_year": 8760})
    job = maintenance_job(SystemModel(grid, settings), kind, (), threshold_mw=50)
    samples = ReweightedSamples(list(run_serially(job, range(40))), 40 * job.samples_per_chunk)
    for selection in (0,), (1,), (0, 1):
        rates = np.where(np.isin([0, 1], selection), 0.5, 1)
        small, large = (
            -np.expm1(-rates) if kind == "ac" else (0, -np.expm1(-rates.sum()) * rates[1] / rates.sum())
        )
        risk_mw, variance = samples.mean_and_variance(samples.weighted_losses_mw(np.array([selection]))[:, 0])
        assert risk_mw == pytest.approx(large * (70 + 30 * small), abs=3 * variance**0.5)
        assert variance**0.5 < 0.02 * risk_mw


def test_the_algorithms_can_miss_what_enumeration_finds():
    """Candidate 0 helps most alone, but 1 and 2 together remove every loss."""
    covers = np.array([[1, 1, 0], [1, 0, 1], [0, 1, 0], [0, 0, 1]])
    chunk = {"loss_mw": np.array([3.0, 3, 2, 2]), "logs": -700.0 * covers, "cuts": np.empty((0, 3))}
    samples = ReweightedSamples([chunk | {"totals": np.empty(0), "owners": np.empty(0, int)}], 4)
    assert samples.risks_mw(np.array(list(combinations(range(3), 2)))) == pytest.approx([0.5, 0.5, 0])
    assert maintenance.greedily(samples, 3, 2) == ((0, 1), 5)
    assert maintenance.by_shortlist(samples, 3, 2, 2) == ((0, 1), 4)
    assert set(maintenance.by_shortlist(samples, 3, 2, 3)[0]) == {1, 2}


def test_a_risk_that_no_sample_shows_is_rough_and_not_zero():
    model = SystemModel(make_grid([0, 50], [(0, 50, 0, 99)], [(0, 1, 0.1, 0)] * 3), papers())
    result = maintenance.choose_maintenance(
        maintenance_job(model, "dc", ()), maintenance.MaintenanceGoal(1, 0.1, 500, None, ()), run_serially
    )
    assert not result.converged
    assert result.plan.risk_mw_ci95[1] > 0
    assert "rough" in result.warnings[-1]


def test_an_element_that_only_fills_the_plan_is_named():
    case = Case("delayed-command")
    job = maintenance_job(case.model, "dc", case.events)
    idle = replace(job, factors=np.ones_like(job.factors))
    assert (
        "no saving from"
        in maintenance.choose_maintenance(
            idle, maintenance.MaintenanceGoal(1, 1, 1000, 4, ()), run_serially
        ).warnings[0]
    )
    assert not maintenance.choose_maintenance(
        job, maintenance.MaintenanceGoal(1, 1, 100_000, 4, ()), run_serially
    ).warnings


def test_maintaining_a_line_that_starts_the_cascade_saves_its_share_of_the_risk():
    """Rates are so low that only the one initial outage matters. Maintenance halves its probability."""
    grid = make_grid([0, 30, 70], [(0, 100, 0, 200)], [(0, 1, 0.1, 0), (0, 2, 0.1, 0)])
    settings = papers(time={"interval_min": 60, "horizon_min": 60}, outages={"branch_rate_per_year": 1e-6})
    job = maintenance_job(SystemModel(grid, settings), "dc", (), drawn=1)
    result = maintenance.choose_maintenance(
        job, maintenance.MaintenanceGoal(1, 0.1, 250, None, ()), run_serially
    )
    share_of_large = (result.baseline.risk_mw - 30) / (70 - 30)
    assert share_of_large == pytest.approx(0.5, abs=0.1)
    assert [(each.element, each.saving_mw, each.chosen) for each in result.candidates] == [
        ("branch:2", pytest.approx(0.5 * 70 * share_of_large), True),
        ("branch:1", pytest.approx(0.5 * 30 * (1 - share_of_large)), False),
    ]
