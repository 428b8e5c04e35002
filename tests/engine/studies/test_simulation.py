"""The statistics of sampled cascades, on radial grids where each sample's loss is known."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gridrisk import InputError
from gridrisk_engine.studies.jobs import run_serially
from gridrisk_engine.studies.simulation import SimulationJob, simulate
from support import make_grid, papers

LOADS_MW = np.array([10, 30, 70])
RADIAL = make_grid([0, *LOADS_MW], [(0, 110, 0, 9000)], [(0, bus, 0.1, 0) for bus in (1, 2, 3)])


def initial_outages(job):
    samples = job.samples(range(job.count))
    return [
        tuple(entry.event for entry in sample.event_log if entry.cause == "initial") for sample in samples
    ]


def test_statistics_are_those_of_the_samples_losses():
    """The worst loss has a share between 5% and 10%, so VaR and CVaR differ at 90%."""
    contingencies = ((0,),) * 9 + ((1,),) * 4 + ((2,),)
    job = SimulationJob(RADIAL, papers(), "relay", contingencies, 0, False, 600)
    losses_mw = np.sort([LOADS_MW[branch] for (branch,) in initial_outages(job)])
    result = simulate(job, run_serially)

    assert result.loss_mw == pytest.approx(losses_mw.mean())
    assert result.loss_mw_ci95 == pytest.approx(
        stats.norm.interval(0.95, losses_mw.mean(), stats.sem(losses_mw))
    )
    assert {point.loss_mw: point.probability for point in result.exceedance} == pytest.approx(
        {10: 1, 30: np.mean(losses_mw > 20), 70: np.mean(losses_mw > 50)}
    )
    assert (result.tails[0].confidence, result.tails[0].var_mw) == (0.9, 30)
    assert result.tails[0].cvar_mw == pytest.approx(losses_mw[-60:].mean())
    assert [event.element for event in result.events if event.element] == ["branch:3"]
    assert sum(event.loss_mw for event in result.events) == pytest.approx(70)
    assert sum(interval.loss_mw for interval in result.by_time) == pytest.approx(result.loss_mw)
    # Initial outages are causes, and are not counted among the outages of the cascade.
    assert sum(interval.outages for interval in result.by_time) == 0


def test_random_initial_outages_are_distinct_and_as_likely_as_the_product_of_their_rates():
    grid = replace(RADIAL, parameters={("branch", "rate_per_year"): np.array([1.0, 2.0, 4.0])})
    job = SimulationJob(grid, papers(), "relay", ((),), 2, False, 700)
    counts = Counter(initial_outages(job))
    assert sorted(counts) == [(0, 1), (0, 2), (1, 2)]
    assert stats.chisquare([counts[pair] for pair in sorted(counts)], [100, 200, 400]).pvalue > 0.001


def test_more_random_outages_than_elements_that_can_fail_are_refused():
    grid = replace(RADIAL, parameters={("branch", "rate_per_year"): np.zeros(3)})
    with pytest.raises(InputError, match="too few elements"):
        simulate(SimulationJob(grid, papers(), "relay", ((),), 1, False, 1), run_serially)


def test_no_branch_fails_twice():
    settings = papers(time={"interval_min": 60, "horizon_min": 360}, outages={"branch_rate_per_year": 8760})
    job = SimulationJob(RADIAL, settings, "dc", ((0,),), 0, False, 20)
    failures = [
        sorted(entry.event for entry in sample.event_log if entry.cause in ("initial", "background"))
        for sample in job.samples(range(20))
    ]
    assert [0, 1, 2] in failures
    assert all(len(set(branches)) == len(branches) for branches in failures)
