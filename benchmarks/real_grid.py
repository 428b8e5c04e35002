"""With default settings on the French grid: whether advice keeps its budget, and how soon it switches.

`ONLY=switching` measures only the time from a breaker's opening to a first plan with switching.
"""

import csv
import gzip
import json
import math
import os
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from pypowsybl import loadflow, network

import gridrisk
from common import Scenario, show, spread
from gridrisk_adapters.events.outbound import envelope
from gridrisk_engine.network.switchgear import Switchgear
from gridrisk_engine.warmup import warm_up_plans
from real_plans import FOLDER, Month
from servers import DIRECT

BUDGET_S = 10
"""The default of `advice.budget_s` and of `search.budget_s`."""
BREAKER = "BOLL5P6_BOLL5   6TERRA.1  DJ"
"""It is at one end of the line whose loss overloads another the most."""
PATIENCE_S = 120
SWITCHING = "open", "close", "split", "shift"


def solved_january(folder):
    """Save the grid as a state estimator would export it."""
    grid = network.load(FOLDER / "january.xiidm.gz")
    start = loadflow.VoltageInitMode.DC_VALUES
    loadflow.run_ac(grid, loadflow.Parameters(distributed_slack=True, voltage_init_mode=start))
    path = folder / "january.xiidm.gz"
    path.write_bytes(gzip.compress(grid.save_to_string("XIIDM").encode()))
    return path


def worst_lines(difficulties, count):
    with (FOLDER / "january-incidents.csv").open() as file:
        rows = sorted(csv.DictReader(file), key=lambda row: -float(row["highest_loading_percent"]))
    for difficulty in difficulties:
        yield from [row["branch"] for row in rows if row["difficulty"] == difficulty][:count]


def incidents():
    """No outage, the worst incident of each difficulty, and a breaker's opening."""
    yield ()
    yield from ((line,) for line in worst_lines(("easy", "medium", "hard"), 1))
    yield (BREAKER,)


def budgets(scenarios):
    """The seconds are those of the whole call, with building the model and reading the result out."""
    warm_up_plans()
    for function in gridrisk.advise, gridrisk.assess:
        reported = []
        whole = []
        for scenario in scenarios:
            grid = scenario.grid
            started_s = time.perf_counter()
            result = function(grid, scenario.outages)
            whole.append((time.perf_counter() - started_s) / BUDGET_S)
            reported.append(result.elapsed_s / BUDGET_S)
            if function is gridrisk.advise:
                plans = "; ".join(f"AC {plan.ac.status}, risk {plan.risk_mw}" for plan in result.plans[:1])
                show(
                    f"  {scenario.name}", f"{whole[-1]:.3f} of the budget, {len(result.plans)} plans; {plans}"
                )
        show(
            f"{function.__name__}, {len(scenarios)} cases, over the budget",
            f"elapsed_s {spread(reported, 'times')}; the whole call {spread(whole, 'times')}",
        )


class Watcher:
    """Follows a daemon's stream, and notes when each result comes."""

    def __init__(self, url, name):
        self.url = url
        self.name = name
        self.results = []
        threading.Thread(target=self._follow, daemon=True).start()

    def _follow(self):
        for line in DIRECT.open(f"{self.url}/v1/grids/{self.name}/stream"):
            if line.startswith(b"data: ") and (event := json.loads(line[6:]))["type"] != "gridrisk.status":
                self.results.append((time.perf_counter(), event["type"], event["data"]))

    def seconds_until(self, kind, version, since_s, is_wanted=lambda data: True, patience_s=PATIENCE_S):
        """Infinite if it never comes."""
        while True:
            for at_s, its_kind, data in list(self.results):
                is_current = data.get("state_version") == version and not data["stale"]
                if its_kind == f"gridrisk.{kind}" and is_current and is_wanted(data):
                    return at_s - since_s
            if time.perf_counter() >= since_s + patience_s:
                return math.inf
            time.sleep(0.2)

    def post(self, kind, branch):
        body = envelope("benchmark", f"gridrisk.{kind}", self.name, {"elements": [f"branch:{branch}"]})
        return json.load(DIRECT.open(f"{self.url}/v1/grids/{self.name}/events", body.encode()))[
            "state_version"
        ]


def serve(path, measure, **environment):
    """Run a daemon on the grid, and give `measure` its watcher once it has a first risk."""
    words = [
        sys.executable,
        "-m",
        "gridrisk",
        "serve",
        path,
        "--port",
        "0",
        "--data-dir",
        path.parent / "data",
    ]
    with (
        subprocess.Popen(words, stderr=subprocess.PIPE, env=os.environ | environment) as daemon,
        ThreadPoolExecutor(1) as reader,
    ):
        try:
            records = map(json.loads, daemon.stderr)
            watcher = Watcher(next(record["url"] for record in records if "url" in record), path.stem)
            reading = reader.submit(list, records)
            watcher.seconds_until("risk", 0, time.perf_counter())
            measure(watcher)
        finally:
            daemon.terminate()
        log = reading.result()
    replies_s = [record["seconds"] for record in log if record["event"].startswith("slowest reply")]
    show("  the worker's longest silence", f"{max(replies_s):.2f} s" if replies_s else "under 0.5 s")
    show("  its failures", [record["cause"] for record in log if record["event"] == "worker failed"])


def breakers(path):
    """One breaker of each line whose loss is among the three worst `easy` or `medium` incidents."""
    grid = gridrisk.read_grid(path)
    switchgear = Switchgear(grid)
    for line in worst_lines(("easy", "medium"), 3):
        ends = switchgear.breakers_of(grid.branches.ids.index(line))
        yield grid.branches.ids[next(end[0] for end in ends if len(end) == 1)]


def has_switching(advice):
    return any(action["kind"] in SWITCHING for plan in advice["plans"][:1] for action in plan["actions"])


def first_switching(watcher, opened):
    """Each breaker opens while the worker is busy with the restoration of the one before."""
    seconds = []
    for breaker in opened:
        time.sleep(BUDGET_S / 2)
        posted_s = time.perf_counter()
        version = watcher.post("outage", breaker)
        # This ends the wait where no switching helps.
        watcher.seconds_until("advice", version, posted_s, lambda data: has_switching(data) or data["final"])
        taken_s = watcher.seconds_until("advice", version, posted_s, has_switching, patience_s=0)
        is_found = math.isfinite(taken_s)
        show(f"  opening of {breaker}", f"{taken_s:.2f} s" if is_found else "no first plan has switching")
        seconds += [taken_s] * is_found
        watcher.post("restoration", breaker)
    show(f"a first plan with switching, for {len(seconds)} of {len(opened)} breakers", spread(seconds))


def run_switching():
    """The standing violations are accepted, so that no plan is at hand before a breaker opens."""
    with tempfile.TemporaryDirectory() as folder:
        january = Month("january", Path(folder))
        measure = partial(first_switching, opened=list(breakers(january.path)))
        serve(january.path, measure, GRIDRISK_NETWORK__ACCEPTED_VIOLATIONS=str(january.table))


def run():
    if not FOLDER.exists():
        show("the French grid", "skipped: it is not in ../shared/reference")
        return
    run_switching()
    if os.environ.get("ONLY") == "switching":
        return
    with tempfile.TemporaryDirectory() as folder:
        path = solved_january(Path(folder))
        scenarios = [Scenario(", ".join(out) or "no outage", path, out) for out in incidents()]
        budgets(scenarios)
