"""The studies run on electrical buses, and find there what they find on all the nodes and switches."""

from functools import cache, partial
from types import SimpleNamespace

import pytest

import gridrisk
from gridrisk._studies import setups
from gridrisk._studies.job_key import record_of
from gridrisk._studies.progress_format_1 import possible_records
from gridrisk._studies.resuming import study_to_run
from gridrisk_engine.opf.dispatch import dispatched, with_derived_ratings
from gridrisk_engine.studies.jobs import run_serially
from gridrisk_shared.config.loading import Layer, load
from switchyards import station

pytestmark = pytest.mark.slow
configure = partial(load, Layer("test", {"profile": "papers", "time": {"horizon_min": 15}}))


@cache
def grid():
    return gridrisk.read_grid(station("double busbar"))


def on_both(build):
    on_buses, by_nodes = (build(configure(), by_nodes=flag) for flag in (False, True))
    assert len(on_buses.first_job.grid.buses.ids) < len(by_nodes.first_job.grid.buses.ids) - 10
    return on_buses.run(run_serially), by_nodes.run(run_serially)


def test_a_sweep_over_a_breaker_a_busbar_and_a_line_has_the_same_losses():
    listed = [["switch:LOAD.CB"], ["bus:BB1"], ["branch:L1"]]
    on_buses, by_nodes = (
        {point.value: point.immediate_mw for point in result.points}
        for result in on_both(partial(setups.sweep_study, grid(), "dc", [], listed, None, 20))
    )
    assert on_buses == pytest.approx(by_nodes)
    assert on_buses["branch:LOAD.CB"] == pytest.approx(90)


def test_nk_keeps_a_breaker_that_only_the_new_rates_let_fail(tmp_path):
    (rates := tmp_path / "rates.csv").write_text("element,rate_per_year\nbranch:LOAD.CB,50\n")
    on_buses, by_nodes = on_both(partial(setups.nk_study, grid(), "exhaustive", None, None, rates))
    assert on_buses.risk_mw == pytest.approx(by_nodes.risk_mw)
    assert on_buses.changed_risk_mw == pytest.approx(by_nodes.changed_risk_mw)


@pytest.mark.parametrize("is_same_study", [True, False])
def test_a_study_that_the_first_release_began_goes_on_by_nodes(is_same_study):
    build = partial(setups.simulation_study, grid(), "dc", setups.Starts(["branch:L1"], None, 0, False), 5)
    job = build(configure(), by_nodes=True).first_job
    key = next(possible_records(job, record_of(job))).key if is_same_study else "another"
    saved = SimpleNamespace(
        path="old", jobs=list, keys_without_record=lambda: {key}, numbers=lambda of=key: [0] * (of == key)
    )
    study, warnings = study_to_run(build, configure, saved)
    assert (study.first_job.grid.nodes is None, not warnings) == (is_same_study, is_same_study)


def test_a_dispatch_and_derived_ratings_keep_the_switchgear():
    for changed in dispatched(grid(), secure=True), with_derived_ratings(grid(), 1.2):
        assert changed.branches.ids == grid().branches.ids
        assert changed.branches.rating_mw == pytest.approx(grid().branches.rating_mw)
        assert changed.units.output_mw.sum() == pytest.approx(640)
