"""With no settings: the daemon on a real operator's grid, whose state estimator exports a file every 30 s.

It measures for how much of the time results are current, how long a file takes to reach them, and the memory
of all processes. It runs for half an hour, or for as many minutes as the environment's `SNAPSHOTS_MIN` says.
"""

import gzip
import os
import re
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pypowsybl import loadflow, network

from common import ROOT, show, spread
from gridrisk_adapters.events.outbound import timestamp
from servers import Daemon, until

JANUARY = ROOT.parent / "shared/reference/french-grid/january.xiidm.gz"
PERIOD_S = 30
SAMPLE_S = 0.25
START_PATIENCE_S = 600
# What moves from one snapshot to the next. The load grows by 6% an hour, as on a winter's evening.
LOAD_GROWTH = 0.0005
LOAD_NOISE = 0.003
UNITS_MOVED = 20
UNIT_STEP_SHARE = 0.025
TAPS_MOVED = {"phase": 1, "ratio": 3}


class Sample(NamedTuple):
    time_s: float
    version: int
    """The newest state version. Each snapshot should raise it by one."""
    risk: dict
    advice: dict
    memory_mb: dict


def solved_snapshots(count):
    """Yield the grid as OpenLoadFlow solves it, in gzipped XIIDM, and then so many later states."""
    random = np.random.default_rng(0)
    grid = network.load(JANUARY)
    start = loadflow.VoltageInitMode.DC_VALUES
    loads = grid.get_loads()[["p0", "q0"]]
    taps = {kind: getattr(grid, f"get_{kind}_tap_changers")() for kind in TAPS_MOVED}
    for number in range(count + 1):
        result = loadflow.run_ac(grid, loadflow.Parameters(distributed_slack=True, voltage_init_mode=start))
        assert result[0].status == loadflow.ComponentStatus.CONVERGED
        yield gzip.compress(grid.save_to_string("XIIDM").encode(), 1)
        growth = 1 + LOAD_GROWTH * (number + 1)
        grid.update_loads(loads.mul(growth * random.normal(1, LOAD_NOISE, len(loads)), axis=0))
        move_units(grid, random)
        for kind, first in taps.items():
            move_taps(grid, kind, first, random)


def move_units(grid, random):
    units = grid.get_generators().query("p < 0 and target_p > 0")
    moved = units.sample(UNITS_MOVED, random_state=random)
    step_mw = UNIT_STEP_SHARE * moved["max_p"] * random.choice([-1, 1], UNITS_MOVED)
    target_mw = (moved["target_p"] + step_mw).clip(moved["min_p"].clip(lower=0), moved["max_p"])
    grid.update_generators(target_mw.to_frame("target_p"))


def move_taps(grid, kind, first, random):
    """Each chosen tap goes one step from its first position, or back to that."""
    changers = getattr(grid, f"get_{kind}_tap_changers")().query("step_count > 1")
    moved = changers.sample(TAPS_MOVED[kind], random_state=random)
    home = first["tap"][moved.index]
    away = home + np.where(home < moved["high_tap"], 1, -1)
    getattr(grid, f"update_{kind}_tap_changers")(away.where(moved["tap"] == home, home).to_frame("tap"))


def export(snapshot, folder, number):
    """Write a snapshot as of now, and return the time at which it was there."""
    case_date = f'caseDate="{timestamp(time.time())}"'.encode()
    path = folder / f"{number}.tmp"
    path.write_bytes(re.sub(rb'caseDate="[^"]*"', case_date, gzip.decompress(snapshot), count=1))
    path.rename(path.with_suffix(".xiidm"))
    return time.perf_counter()


def memory_mb(pid):
    """By process, the resident and the proportional memory of this one and of all below it.

    A library that they share counts whole in each resident figure, and in parts in the proportional ones.
    """
    try:
        sizes_kb = re.findall(r"(?m)^[RP]ss: +(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())
        children = " ".join(each.read_text() for each in Path(f"/proc/{pid}/task").glob("*/children"))
    except OSError:
        return {}
    found = {pid: 1024e-6 * np.array(sizes_kb, float)} if sizes_kb else {}
    for child in children.split():
        found |= memory_mb(int(child))
    return found


def standing(daemon, kind):
    data = daemon.request(kind)[1]
    kept = {key: data.get(key) for key in ("state_version", "final", "reused", "reasons")}
    return kept | {"is_current": data.get("stale") is False, "has_plans": bool(data.get("plans"))}


def sample(daemon):
    version = int(daemon.metric("gridrisk_state_version"))
    results = standing(daemon, "risk"), standing(daemon, "advice")
    return Sample(time.perf_counter(), version, *results, memory_mb(daemon.process.pid))


def watch(daemon, folder, snapshots):
    """Return the samples, and when the file of each state version was written."""
    export(snapshots[0], folder, 0)
    deadline_s = time.perf_counter() + START_PATIENCE_S
    while not (first := sample(daemon)).advice["is_current"]:
        assert time.perf_counter() < deadline_s, first
        time.sleep(SAMPLE_S)
    samples = []
    written_s = {}
    for number, snapshot in enumerate(snapshots[1:], 1):
        written_s[first.version + number] = export(snapshot, folder, number)
        while time.perf_counter() < first.time_s + number * PERIOD_S:
            samples.append(sample(daemon))
            time.sleep(SAMPLE_S)
    return samples, written_s


def show_delays(samples, written_s):
    def has(result, version):
        return result["is_current"] and result["state_version"] >= version

    milestones = {
        "its state": lambda each, version: each.version >= version,
        "a current risk, of that state or near it": lambda each, version: (
            each.version >= version and each.risk["is_current"]
        ),
        "its own risk": lambda each, version: has(each.risk, version),
        "its own final risk": lambda each, version: has(each.risk, version) and each.risk["final"],
        "its own advice": lambda each, version: has(each.advice, version),
    }
    for name, is_reached in milestones.items():
        delays_s = [
            next((each.time_s - since_s for each in samples if is_reached(each, version)), np.inf)
            for version, since_s in written_s.items()
        ]
        show(f"  from a file to {name}", spread(delays_s))


def show_samples(samples, written_s):
    seconds = np.diff([each.time_s for each in samples])
    written = [max(version for version, at_s in written_s.items() if at_s <= each.time_s) for each in samples]
    stood = {
        "risk": [each.risk["is_current"] for each in samples],
        "advice": [each.advice["is_current"] for each in samples],
        "plans": [each.advice["has_plans"] for each in samples],
        "risk, with no file waiting to be read": [
            each.risk["is_current"] and each.version >= newest
            for each, newest in zip(samples, written, strict=True)
        ],
    }
    shares = (f"{name} {np.average(each[:-1], weights=seconds):.1%}" for name, each in stood.items())
    show(f"{len(written_s)} snapshots in {seconds.sum() / 60:.1f} min, current", "; ".join(shares))
    show_delays(samples, written_s)
    reused = {each.risk["state_version"]: each.risk["reused"] for each in samples}
    show("  what the searches reused", dict(Counter(reused[each] for each in written_s if each in reused)))
    show("  reasons given", sorted({reason for each in samples for reason in each.risk["reasons"]}))
    show("  events beyond one for each file", samples[-1].version - max(written_s))
    for column, name in enumerate(["resident", "proportional"]):
        sizes_mb = [[own[column] for own in each.memory_mb.values()] for each in samples]
        totals_mb = np.array(list(map(sum, sizes_mb)))
        thirds = ", ".join(f"{each.max():.0f}" for each in np.array_split(totals_mb, 3))
        by_process = ", ".join(f"{each:.0f}" for each in sizes_mb[totals_mb.argmax()])
        show(
            f"  {name} memory, MB",
            f"peak {totals_mb.max():.0f} ({by_process} by process; {thirds} by third of the time), "
            f"median {np.median(totals_mb):.0f}",
        )


def run():
    if not JANUARY.exists():
        show("the French grid", "skipped: it is not in ../shared/reference")
        return
    count = round(60 * float(os.environ.get("SNAPSHOTS_MIN", 30)) / PERIOD_S)
    snapshots = list(solved_snapshots(count))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "snapshots").mkdir()
        (folder / "grid.xiidm.gz").write_bytes(snapshots[0])
        (folder / "grid.toml").write_text("[grids.fr]\nfile = 'grid.xiidm.gz'\nsnapshot_folder = 'snapshots'")
        daemon = Daemon(folder, "--config", folder / "grid.toml", grid="fr", base={})
        try:
            daemon.listening()
            until(lambda: daemon.request("/readyz")[0] == 200)
            show_samples(*watch(daemon, folder / "snapshots", snapshots))
            show("  restarts of the worker", f"{daemon.metric('gridrisk_worker_restarts_total'):.0f}")
        finally:
            daemon.stop()
