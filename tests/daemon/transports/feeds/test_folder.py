"""A watched folder of real files, which PYPOWER solves as a state estimator would."""

import asyncio
import gzip
import itertools
import json
import multiprocessing
import os
import re
import time
from unittest.mock import AsyncMock

import numpy as np
import pypowsybl
import pytest
from pypower.api import case30, ppoption, runpf
from pypower.idx_brch import BR_STATUS, PF, QF, RATE_A, SHIFT, TAP
from pypower.idx_bus import BS, PD
from pypower.idx_gen import PG, PMAX, QMAX
from scipy.io import savemat

from gridrisk import InputError, read_grid
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.common.times import unix_time
from gridrisk_adapters.events import framing
from gridrisk_adapters.events.outbound import timestamp
from gridrisk_adapters.feeds import snapshots
from gridrisk_adapters.feeds.case_time import case_time_s
from gridrisk_adapters.formats.archives import zipped
from gridrisk_adapters.platform.process import IsolatedCaller
from gridrisk_adapters.storage.packing import unpack
from gridrisk_daemon.ingest.waiting import Arrival
from gridrisk_daemon.publishing.staleness import feed_degradations
from gridrisk_daemon.transports.feeds import folder as feed
from gridrisk_engine.errors import GridriskError
from gridrisk_shared.config.feed import Feed
from servers import outage
from states import matpower_text, restarted
from support import shared

pytestmark = pytest.mark.slow


def solved(load=1.0, out=None, without=None):
    case = case30()
    case["bus"][:, PD] *= load
    if out is not None:
        case["branch"][out, BR_STATUS] = 0
    if without is not None:
        case["branch"] = np.delete(case["branch"], without, 0)
    result, converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert converged
    return result


def assert_state_is(daemon, case):
    given, outages = daemon.service.store.applier.scenario()[:2]
    in_service = case["branch"][:, BR_STATUS] > 0
    assert not outages
    assert given.branches.in_service.tolist() == in_service.tolist()
    assert given.units.output_mw == pytest.approx(case["gen"][:, PG], abs=1e-4)
    assert given.loads.demand_mw == pytest.approx(case["bus"][:, PD], abs=1e-4)
    sent = json.loads(daemon.journal()[-1].event)["data"]
    for quantity, column in ("flow_mw", PF), ("flow_mvar", QF):
        expected = {f"branch:{row + 1}": case["branch"][row, column] for row in np.flatnonzero(in_service)}
        assert sent[quantity] == pytest.approx(expected, abs=1e-4)


def kinds(daemon):
    return [entry.id.rpartition("/")[2] for entry in daemon.journal()]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "se").mkdir()
    return tmp_path / "se"


@pytest.fixture
def watch(open_transports, tmp_path, folder, monkeypatch):
    monkeypatch.setattr(feed, "SETTLE_S", 0.05)
    (tmp_path / "grid.m").write_bytes(matpower_text(solved()))
    return lambda: open_transports({"file": tmp_path / "grid.m", "snapshot_folder": folder})


@pytest.fixture
def without_process(monkeypatch):
    async def call(_caller, function, argument):
        return function(argument)

    monkeypatch.setattr(IsolatedCaller, "call", call)


async def test_a_file_is_taken_once_it_is_whole_and_only_once(watch, folder, logged):
    daemon = await watch()
    case = solved(1.05, out=5)
    content = matpower_text(case)
    with (folder / "1.m").open("wb", buffering=0) as file:
        file.write(content[:-500])
        await daemon.until(lambda: logged("snapshot may be half written"))
        assert not daemon.journal()
        file.write(content[-500:])
    await daemon.until_version(1)
    assert_state_is(daemon, case)
    assert not logged("event rejected")
    await daemon.stop()


async def test_what_is_written_while_the_daemon_is_down_is_taken_in_order(watch, folder, without_process):
    daemon = await watch()
    (folder / "same-name.m").write_bytes(matpower_text(solved(1.01, out=5)))
    await daemon.until_version(1)
    await daemon.kill()
    (folder / "z.m.gz").write_bytes(gzip.compress(matpower_text(solved(1.02))))
    (folder / "y.zip").write_bytes(zipped({"case.m": matpower_text(solved(1.03))}))
    os.utime(folder / "z.m.gz", ns=(0, (folder / "same-name.m").stat().st_mtime_ns + 1000))
    (folder / "x.m.tmp").write_bytes(matpower_text(solved(0.5)))
    daemon = await watch()
    await daemon.until_version(3)
    assert_state_is(daemon, solved(1.03))
    (folder / "same-name.m").write_bytes(matpower_text(solved(1.04)))
    await daemon.until_version(4)
    assert_state_is(daemon, solved(1.04))
    names = [entry.id.partition("@")[0] for entry in daemon.journal()]
    assert names == ["same-name.m", "z.m.gz", "y.zip", "same-name.m"]


def feed_reasons(daemon):
    return feed_degradations(daemon.service.store.applier, Feed(), time.time())


async def test_a_file_that_is_written_after_a_trip_does_not_undo_it(watch, folder, without_process):
    daemon = await watch()
    applier = daemon.service.store.applier
    await daemon.service.intake.take([Arrival(Message(json.dumps(outage("branch:6")).encode()), "http")])
    (folder / "1.m").write_bytes(matpower_text(solved(1.01)))
    await daemon.until_version(2)
    assert (applier.present.outages(), applier.scenario().outages) == (["branch:6"], (("branch", 5),))
    ((reason, makes_stale, _),) = feed_reasons(daemon)
    assert (reason.partition(",")[0], makes_stale) == ("branch:6: the status is in doubt", True)
    (folder / "2.m").write_bytes(matpower_text(solved(1.01, out=5)))
    await daemon.until_version(3)
    assert_state_is(daemon, solved(1.01, out=5))
    assert not feed_reasons(daemon)


async def test_a_trip_is_not_dropped_when_the_file_servers_clock_is_set_back(watch, folder, without_process):
    daemon = await watch()
    (folder / "1.m").write_bytes(matpower_text(solved()))
    await daemon.until_version(1)
    (folder / "2.tmp").write_bytes(matpower_text(solved(out=5)))
    os.utime(folder / "2.tmp", (0, time.time() - 20))
    (folder / "2.tmp").rename(folder / "2.m")
    await daemon.until_version(2)
    assert daemon.service.store.applier.present.outages() == ["branch:6"]
    assert "in doubt" in feed_reasons(daemon)[0].reason


@pytest.mark.parametrize("is_old", [True, False], ids=["by default", "unless the file's is chosen"])
async def test_a_files_own_case_time_is_the_states(open_transports, folder, without_process, is_old):
    path = shared("reference/formats/node-breaker.xiidm")
    solved_s = int(time.time()) - 3 * 3600
    text, count = re.subn(r'caseDate="[^"]*"', f'caseDate="{timestamp(solved_s)}"', path.read_text())
    (folder / "case.xiidm").write_text(text)
    chosen = {} if is_old else {"snapshot_time": "file"}
    daemon = await open_transports({"file": path, "snapshot_folder": folder, **chosen})
    await daemon.until_version(1)
    expected_s = solved_s if is_old else (folder / "case.xiidm").stat().st_mtime
    assert (count, daemon.service.store.applier.present.measured_s) == (
        1,
        pytest.approx(expected_s, abs=0.01),
    )
    assert [each.makes_stale for each in feed_reasons(daemon)] == [True] * is_old


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("formats/MicroGridTestConfiguration_T4_BE_BB_Complete_v2.zip", "2017-10-02T09:30:00Z"),
        ("more-formats/cgmes3_microgrid.zip", "2021-02-09T19:30:00Z"),
    ],
)
def test_the_case_time_of_cgmes_is_that_of_its_state(name, expected):
    assert case_time_s("cgmes", shared(f"reference/{name}").read_bytes(), name) == unix_time(expected)


@pytest.mark.parametrize(("status", "demand_mw", "is_dark"), [(0, 108, True), (1, 0, False)])
async def test_a_load_that_a_file_has_out_of_service_is_dark_and_an_idle_one_is_not(
    open_transports, folder, without_process, status, demand_mw, is_dark
):
    path = shared("reference/formats/RTS-GMLC.RAW")
    record = rf"\g<1>{status}\g<2>{demand_mw}"
    text, count = re.subn(r"(?m)^( *101, *'?1 *'?, *)1(, *\d+, *\d+, *)108[.\d]*", record, path.read_text())
    (folder / "1.raw").write_text(text)
    daemon = await open_transports({"file": path, "snapshot_folder": folder})
    await daemon.until_version(1)
    loads = daemon.service.store.applier.scenario().given.loads
    assert (count, loads.demand_mw[0], loads.last_live_mw[0]) == (1, 0, 108 * is_dark)


def test_a_case_time_that_is_no_time_is_refused():
    with pytest.raises(InputError, match=r"a\.xiidm: caseDate: should be like .* not 'noon'"):
        case_time_s("xiidm", b"<iidm:network id='a' caseDate='noon'>", "a.xiidm")


@pytest.mark.parametrize("has_flows", [True, False])
@pytest.mark.parametrize("load", [1.0, 1.05])
@pytest.mark.parametrize("is_closing", [False, True])
async def test_the_stored_state_of_a_file_that_was_not_solved_again_is_no_measurement(
    watch, folder, without_process, has_flows, load, is_closing
):
    case = solved(load, out=5 if is_closing else None)
    case["branch"][5, BR_STATUS] = is_closing
    case["branch"] = case["branch"] if has_flows else case["branch"][:, :PF]
    daemon = await watch()
    (folder / "1.m").write_bytes(matpower_text(case))
    await daemon.until_version(1)
    given = daemon.service.store.applier.scenario().given
    assert (given.branches.in_service[5], given.measured_flows) == (is_closing, None)


async def test_another_network_becomes_the_model(watch, folder, without_process, logged):
    daemon = await watch()
    # One file is overwritten, so it never rests for long. The second snapshot confirms the first.
    (folder / "case.m").write_bytes(matpower_text(solved(without=5)))
    await daemon.until(lambda: logged("snapshot may be half written"))
    assert not daemon.journal()
    (folder / "case.m").write_bytes(matpower_text(solved(1.01, without=5)))
    await daemon.until_version(2)
    await daemon.kill()
    daemon = await watch()
    (folder / "case.m").write_bytes(matpower_text(solved(1.02, without=5)))
    await daemon.until_version(3)
    assert kinds(daemon) == ["model", "state", "state"]
    assert_state_is(daemon, solved(1.02, without=5))


async def test_bad_files_are_reported_and_a_lost_folder_is_waited_for(
    watch, folder, without_process, logged, monkeypatch
):
    monkeypatch.setattr(feed, "DOUBT_S", 0.1)
    monkeypatch.setattr(feed, "_RESCAN_S", 0.1)
    daemon = await watch()
    (folder / "broken.m").write_text("function mpc = x\nmpc.bus = [1 2")
    (rejection,) = await daemon.until(lambda: logged("event rejected"))
    assert rejection["id"] == "broken.m"

    diverged = solved()
    diverged["branch"][:, PF] *= 2
    (folder / "diverged.m").write_bytes(matpower_text(diverged))
    await daemon.until(lambda: "in doubt" in str(daemon.service.health.reasons_not_ready()))
    folder.rename(folder.with_name("unmounted"))
    await daemon.until(lambda: not daemon.metric("transport_connected", transport="folder"))
    folder.mkdir()
    (folder / "good.m").write_bytes(matpower_text(solved(1.01)))
    await daemon.until(lambda: daemon.service.health.reasons_not_ready() == ["starting"])
    assert_state_is(daemon, solved(1.01))
    assert len(logged("event rejected")) == 1


async def test_an_archive_does_not_hold_up_the_newest_snapshot(watch, folder, without_process, logged):
    content = matpower_text(solved())
    for age_s in range(1, 31):
        (folder / f"{age_s}.m").write_bytes(content)
        os.utime(folder / f"{age_s}.m", (0, time.time() - age_s))
    daemon = await watch()
    await daemon.until(lambda: daemon.journal() and daemon.journal()[-1].id.startswith("1.m@"))
    assert logged("snapshots superseded")[0]["count"] + len(daemon.journal()) == 30
    assert len(daemon.journal()) <= 10


def test_no_file_that_is_cut_short_passes_for_a_snapshot_of_the_network(tmp_path):
    content = matpower_text(solved())
    path = tmp_path / "cut.m"
    for end in itertools.chain(range(0, len(content) - 2, 199), [content.rindex(b"\n")]):
        path.write_bytes(content[:end])
        with pytest.raises(InputError):
            snapshots.read_snapshot(path)


def retuned():
    """The same equipment with another tap, phase shift, shunt, rating and limits."""
    case = case30()
    case["branch"][35, TAP] = 1.05
    case["branch"][14, SHIFT] = 2
    case["branch"][3, RATE_A] = 99
    case["bus"][23, BS] = 10
    case["gen"][1, [QMAX, PMAX]] = 55, 77
    return runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]


def assert_equipment_is(given, saved):
    for table, names in {
        "branches": ("reactance", "shift_rad", "rating_mw", "in_service"),
        "units": ("min_mw", "max_mw", "output_mw"),
        "ac": ("tap", "impedance_pu", "shunt_mva", "min_mvar", "max_mvar", "voltage_pu", "start_pu"),
    }.items():
        for name in names:
            ours, theirs = (getattr(getattr(grid, table), name) for grid in (given, saved))
            np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5, err_msg=name)
    assert [each.position for each in given.tap_changers] == [each.position for each in saved.tap_changers]


async def test_taps_shunts_and_limits_are_state_and_outlive_a_restart_and_a_handover(
    watch, folder, without_process, open_transports, tmp_path
):
    daemon = await watch()
    applier = daemon.service.store.applier
    model = applier.model
    (folder / "1.m").write_bytes(matpower_text(retuned()))
    await daemon.until_version(1)
    saved = read_grid(folder / "1.m")
    assert (kinds(daemon), applier.model is model, applier.topology_version) == (["state"], True, 0)
    assert_equipment_is(applier.scenario().given, saved)
    assert (saved.ac.tap[35], saved.units.max_mw[1]) == (1.05, 77)

    other = await open_transports({"file": tmp_path / "grid.m"}, data="other")
    assert await other.service.store.adopt_snapshot(unpack((await daemon.service.store.export_snapshot())[0]))
    assert_equipment_is(other.service.store.applier.scenario().given, saved)
    await daemon.kill()
    daemon = await watch()
    assert_equipment_is(daemon.service.store.applier.scenario().given, saved)
    (folder / "2.m").write_bytes(matpower_text(solved()))
    await daemon.until_version(2)
    assert_equipment_is(daemon.service.store.applier.scenario().given, model.grid)


async def test_a_snapshots_values_are_not_put_into_the_rows_of_an_edited_file(
    watch, folder, without_process, tmp_path
):
    daemon = await watch()
    (folder / "1.m").write_bytes(matpower_text(retuned()))
    await daemon.until_version(1)
    await daemon.kill()
    reordered = solved()
    reordered["bus"] = reordered["bus"][::-1]
    (tmp_path / "grid.m").write_bytes(matpower_text(reordered))
    given = (await watch()).service.store.applier.scenario().given
    np.testing.assert_array_equal(given.ac.shunt_mva, read_grid(tmp_path / "grid.m").ac.shunt_mva)
    assert "taps, shunts and limits are not used" in given.warnings[-1]


@pytest.mark.parametrize("file_format", ["XIIDM", "CGMES"])
async def test_moved_taps_and_dispatch_in_an_operators_format_are_no_new_model(
    open_transports, folder, without_process, tmp_path, file_format
):
    network = pypowsybl.network.create_micro_grid_be_network()

    def save(path):
        pypowsybl.loadflow.run_ac(network)
        if file_format == "XIIDM":
            path.with_suffix(".xiidm").write_text(network.save_to_string("XIIDM"))
        else:
            path.with_suffix(".zip").write_bytes(network.save_to_binary_buffer("CGMES", options).getvalue())
        return next(path.parent.glob(f"{path.name}.*"))

    options = {"iidm.export.cgmes.topology-kind": "BUS_BRANCH"}
    if file_format == "CGMES":
        network = pypowsybl.network.create_four_substations_node_breaker_network()
        options = {}
    daemon = await open_transports({"file": save(tmp_path / "base"), "snapshot_folder": folder})
    model = daemon.service.store.applier.model
    for kind in "ratio", "phase":
        changers = getattr(network, f"get_{kind}_tap_changers")()
        getattr(network, f"update_{kind}_tap_changers")(id=changers.index[0], tap=changers["tap"].iloc[0] - 1)
    network.update_generators(network.get_generators()[["target_p"]] - 1)
    network.update_shunt_compensators(id=network.get_shunt_compensators().index[0], section_count=0)
    saved = read_grid(save(folder / "1"))
    await daemon.until_version(1)
    applier = daemon.service.store.applier
    assert (kinds(daemon), applier.model is model, applier.topology_version) == (["state"], True, 0)
    assert not np.allclose(saved.ac.tap, model.grid.ac.tap)
    assert_equipment_is(restarted(applier).scenario().given, saved)


async def test_a_new_model_in_a_local_file_is_not_held_to_the_size_of_a_message(
    watch, folder, without_process, logged, monkeypatch
):
    monkeypatch.setattr(framing, "MAX_EVENT_BYTES", 1000)
    daemon = await watch()
    case = case30()
    case["branch"] = np.vstack([case["branch"], case["branch"][:1]])
    case = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    matrices = {name: case[name] for name in ("baseMVA", "bus", "gen", "branch")}
    savemat(folder / "case.mat", {"mpc": matrices | {"version": "2"}})
    await daemon.until(lambda: daemon.service.store.applier.version == 2 or logged("event rejected"))
    assert (logged("event rejected"), kinds(daemon)) == ([], ["model", "state"])
    assert_state_is(daemon, case)
    assert len(restarted(daemon.service.store.applier).model.grid.branches.ids) == 42


async def test_a_model_that_is_refused_is_named_by_its_file(
    open_transports, folder, without_process, tmp_path, logged, monkeypatch
):
    monkeypatch.setattr(feed, "DOUBT_S", 0.1)
    case = solved()
    (tmp_path / "grid.m").write_bytes(matpower_text(case))
    sections = {"advice": {"fixed_units": ["6"]}}
    daemon = await open_transports({"file": tmp_path / "grid.m", "snapshot_folder": folder}, **sections)
    case["gen"] = case["gen"][:5]
    (folder / "five units.m").write_bytes(matpower_text(case))
    (rejection,) = await daemon.until(lambda: logged("event rejected"))
    assert rejection["cause"].startswith(f"{folder / 'five units.m'}: advice.fixed_units")
    await daemon.until(
        lambda: "five units.m has another network" in str(daemon.service.health.degradations())
    )


def test_a_branch_without_a_flow_outdates_the_flows_only_in_a_loop(tmp_path):
    def snapshot(case):
        (tmp_path / "case.m").write_bytes(matpower_text(case))
        return snapshots.read_snapshot(tmp_path / "case.m").grid

    usual = snapshot(solved())
    # Branch 34 is the only one to bus 26.
    unloaded = case30()
    unloaded["bus"][25, [PD, PD + 1]] = 0
    unloaded = runpf(unloaded, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    unloaded["branch"][33, PF:] = 0
    assert not snapshots.has_outdated_flows(snapshot(unloaded), usual)
    closed_afterwards = solved(out=5)
    closed_afterwards["branch"][5, BR_STATUS] = 1
    assert snapshots.has_outdated_flows(snapshot(closed_afterwards), usual)


async def test_a_reader_that_holds_much_memory_is_replaced(open_transports, folder, tmp_path, monkeypatch):
    network = pypowsybl.network.create_ieee14()
    pypowsybl.loadflow.run_ac(network)
    text = network.save_to_string("XIIDM")
    monkeypatch.setattr(feed, "_MOST_LIBRARY_BYTES", 1.5 * len(text))
    (tmp_path / "grid.xiidm").write_text(text)
    before = set(multiprocessing.active_children())
    daemon = await open_transports(
        {"file": tmp_path / "grid.xiidm", "snapshot_folder": folder, "snapshot_time": "file"}
    )
    readers = []
    for version in 1, 2, 3:
        (folder / f"{version}.xiidm").write_text(text)
        await daemon.until_version(version)
        readers.append(set(multiprocessing.active_children()) - before)
    assert readers[0] != readers[1] == readers[2]
    assert list(map(len, readers)) == [1, 1, 1]


async def test_a_reader_that_dies_is_replaced():
    caller = IsolatedCaller(60)
    with pytest.raises(GridriskError, match="died"):
        await caller.call(os._exit, 1)
    assert await caller.call(abs, -2) == 2
    await asyncio.to_thread(caller.close)


@pytest.mark.parametrize("turns", range(4))
async def test_a_change_in_the_folder_just_as_the_watcher_is_cancelled_does_not_keep_it_alive(turns):
    watcher = object.__new__(feed._Watcher)
    watcher._waiting = {}
    watcher._list = AsyncMock(return_value=False)
    changed = asyncio.Event()
    task = asyncio.create_task(watcher._take_files(changed))
    await asyncio.sleep(0.01)
    changed.set()
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task], timeout=1)
    assert task.cancelled()
