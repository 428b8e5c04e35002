"""From a daemon's events to its history of loadings, and from that to a fit, in virtual time."""

import asyncio
import json
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import gridrisk
from gridrisk._arguments import as_config
from gridrisk_adapters.storage.loading_history import LoadingHistoryFile
from gridrisk_engine.calibration.history import LOADING_BIN_COUNT, BinnedLoadings
from gridrisk_engine.calibration.loading_curve import fit_binned_loading_curve
from gridrisk_engine.settings import Outages
from outage_histories import holds
from servers import event, outage
from support import INCIDENT, PAPERS, RTS96

pytestmark = pytest.mark.looptime


async def measure_for(grid, seconds):
    for _ in range(seconds // 30):
        await grid.post(event("state", {"demand_mw": {"101": 108}}))
        await asyncio.sleep(30)


@pytest.mark.slow
async def test_events_give_a_fit_across_a_restart(start_grid, tmp_path, run_here, capsys, results):
    for _ in range(2):
        grid = await start_grid(sends_flows=True)
        await measure_for(grid, 60)
        await grid.post(outage(*INCIDENT))
        await asyncio.sleep(1)
        overloads = gridrisk.assess(results.grid, INCIDENT, settings=PAPERS, max_transitions=1).overloads
        await measure_for(grid, 120)
        await grid.post(outage(overloads[0].element))
        await grid.post(event("restoration", {"elements": [*INCIDENT, overloads[0].element]}))
        await asyncio.sleep(1)
        await grid.stop()
    (tmp_path / "data" / "journal.sqlite").unlink()

    history = LoadingHistoryFile(tmp_path / "data").read("rts96")
    assert history.seconds.sum() == pytest.approx(2 * (61 * 120 + 121 * 117), rel=0.01)
    assert (history.outages.sum(), history.outages[int(overloads[0].loading / 0.02)]) == (8, 2)
    capsys.readouterr()
    done = run_here("calibrate", "--data-dir", tmp_path / "data", "--json", "--out", tmp_path / "fit")
    curve = json.loads(done.stdout)["loading_curve"]
    exposure_hours = 2 * 121 / 3600 * sum(((each.loading - 0.8) / 0.2) ** 3 for each in overloads)
    assert (curve["verdict"], curve["outages_above_onset"]) == ("fitted", 2)
    assert curve["rate_at_limit_per_hour"] == pytest.approx(2 / exposure_hours, rel=0.1)
    settings = as_config(tmp_path / "fit" / "calibrated.toml")
    source = gridrisk.assess(RTS96, settings=settings.model_dump(), max_transitions=1).rate_source
    assert (source.background, source.at_limit) == ("illustrative", "calibrated")


@pytest.mark.slow
async def test_nothing_counts_while_the_feed_is_silent(start_grid, tmp_path):
    grid = await start_grid(sends_flows=True)
    await asyncio.sleep(100)
    assert not (tmp_path / "data" / "loadings.sqlite").exists()
    await measure_for(grid, 30)
    await asyncio.sleep(200)
    await grid.post(outage("branch:1"))
    await asyncio.sleep(70)
    history = LoadingHistoryFile(tmp_path / "data").read(None)
    assert history.seconds.sum() == pytest.approx(60 * 120)
    assert history.outages.sum() + history.outages_without_loading == 0


async def test_an_outage_before_the_new_flows_are_known_has_no_loading(start_grid, tmp_path):
    grid = await start_grid(sends_flows=True)
    await measure_for(grid, 30)
    await grid.post(outage("branch:1"))
    await grid.post(outage("branch:50", "gen:1"))
    await grid.stop()
    history = LoadingHistoryFile(tmp_path / "data").read(None)
    assert (history.outages.sum(), history.outages_without_loading) == (1, 1)


def test_the_interval_of_a_binned_fit_holds_the_truth():
    random = np.random.default_rng(0)
    loading = np.abs(random.normal(0.6, 0.15, 50_000))
    per_hour = 1 / 8760 + 0.1 * (np.maximum(loading - 0.8, 0) / 0.2) ** 3
    edges = 0.02 * np.arange(LOADING_BIN_COUNT + 1)
    seconds = 3600.0 * np.histogram(loading, edges)[0]
    expected = np.histogram(loading, edges, weights=per_hour)[0]
    histories = [BinnedLoadings(seconds, random.poisson(expected), 0, 0.0, 1.0) for _ in range(200)]
    held = [holds(fit_binned_loading_curve(each, Outages()).ci95, 0.1) for each in histories]
    assert 0.9 <= np.mean(held) <= 0.99


def test_a_history_that_cannot_be_used_is_refused_and_left_alone(tmp_path):
    with pytest.raises(gridrisk.InputError, match="holds no history of loadings"):
        gridrisk.calibrate(data_dir=tmp_path)
    file = LoadingHistoryFile(tmp_path)
    some = BinnedLoadings(np.ones(LOADING_BIN_COUNT), np.zeros(LOADING_BIN_COUNT, int), 0, 0.0, 1.0)
    file.add("north", some)
    file.add("south", some)
    with pytest.raises(gridrisk.InputError, match=r"give the grid's name; its grids are .north, south"):
        gridrisk.calibrate(data_dir=tmp_path)
    assert gridrisk.calibrate(data_dir=tmp_path, grid_name="south").outages == 0
    with closing(sqlite3.connect(file.path)) as db:
        db.execute("PRAGMA user_version = 2")
    before = file.path.read_bytes()
    with pytest.raises(gridrisk.InputError, match="from a newer gridrisk"):
        file.add("north", some)
    assert file.path.read_bytes() == before
