"""Sampled cascades with common-mode outages, against the exhaustive tree and against counting by hand."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from gridrisk_engine.network.elements import CommonModeOutage, Element
from gridrisk_engine.studies.jobs import run_serially
from gridrisk_engine.studies.reweighting import MaintenanceJob, ReweightedSamples
from gridrisk_engine.studies.simulation import SimulationJob, simulate
from support import exhaustive, make_grid, papers, simulator

# Two double circuits in series, so that only two outages on one of them lose load.
TOWER = CommonModeOutage("tower", (Element("branch", 2), Element("branch", 3)), 300.0)
GRID = replace(
    make_grid([0, 20, 80], [(0, 100, 0, 200)], [(0, 1, 0.1, 0)] * 2 + [(1, 2, 0.1, 0)] * 2),
    common_mode_outages=(TOWER,),
)
RATE_PER_YEAR = 1000.0
SECTIONS = {
    "time": {"horizon_min": 45},
    "outages": {"branch_rate_per_year": RATE_PER_YEAR, "common_mode_share": 0.6},
}
SETTINGS = papers(**SECTIONS)


def exact_mw(rate_factors, events=()):
    grid = replace(GRID, parameters={("branch", "rate_per_year"): RATE_PER_YEAR * np.array(rate_factors)})
    return exhaustive(simulator(grid, **SECTIONS), events).estimate().value[0]


@pytest.mark.slow
@pytest.mark.parametrize("events", [(), (2,)])
def test_sampled_and_reweighted_risks_hold_the_exact_ones(events):
    factors = np.full((2, 4), 0.2)
    job = MaintenanceJob(GRID, SETTINGS, "dc", (events,), 0, False, np.arange(4), factors, 0.0)
    samples = ReweightedSamples(list(run_serially(job, range(60))), 60 * job.samples_per_chunk)
    for selection in (), (0,), (0, 1), (1, 3):
        weighted_mw = samples.weighted_losses_mw(np.array([selection], np.int64))[:, 0]
        risk_mw, variance = samples.mean_and_variance(weighted_mw)
        expected_mw = exact_mw([0.2 if branch in selection else 1 for branch in range(4)], events)
        assert risk_mw == pytest.approx(expected_mw, abs=3 * variance**0.5)
        assert variance**0.5 < 0.05 * expected_mw


def test_an_initial_outage_is_drawn_by_the_rates_of_all_events():
    job = SimulationJob(GRID, papers(**SECTIONS | {"time": {"horizon_min": 15}}), "dc", ((),), 1, False, 1500)
    drawn = Counter(
        job.model.events.name(sample.event_log[0].event) for sample in job.samples(range(job.count))
    )
    # Each branch keeps 400 a year, and gives 200 to its pair with each of the three others.
    rates = {f"branch:{n}": 400 for n in range(1, 5)} | {"common-mode:tower": 300}
    rates |= {f"common-mode:branch:{a}+branch:{b}": 400 for a in range(1, 5) for b in range(a + 1, 5)}
    assert set(drawn) == set(rates)
    expected = np.array(list(rates.values())) * job.count / sum(rates.values())
    assert stats.chisquare([drawn[name] for name in rates], expected).pvalue > 0.01


def test_a_timeline_names_the_outage_and_counts_the_branches_that_it_takes():
    grid = replace(GRID, common_mode_outages=(replace(TOWER, rate_per_year=1e9),))
    settings = papers(outages={"branch_rate_per_year": 0})
    for events, taken in ((), 2), ((2,), 1):
        result = simulate(SimulationJob(grid, settings, "dc", (events,), 0, False, 1), run_serially)
        outages = [(event.element, event.cause) for event in result.events[len(events) :] if event.element]
        assert outages == [("common-mode:tower", "background")]
        assert (result.loss_mw, sum(interval.outages for interval in result.by_time)) == (80, taken)
