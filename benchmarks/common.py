"""The reference scenarios, and ways to time them."""

import json
import os
import statistics
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gridrisk
from gridrisk_engine.advice.assessor import Assessor
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AssessmentTask

ROOT = Path(__file__).parent.parent
SEEDS = range(5)
PAPERS = {"profile": "papers"}
# A process inherits its parent's peak of memory, so a small one stands between.
_MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Scenario(NamedTuple):
    name: str
    path: Path
    branches: tuple[int, ...]
    profile: str = "control-room"

    @property
    def outages(self):
        return [f"branch:{branch}" for branch in self.branches]

    @property
    def under_papers(self):
        return self._replace(profile="papers")

    @property
    def grid(self):
        return _read(self.path)

    def is_here(self):
        if not self.path.exists():
            show(self.name, f"skipped: {self.path.name} is not in ../shared/grids")
        return self.path.exists()


_read = cache(gridrisk.read_grid)
INCIDENT = Scenario("RTS-96 incident", ROOT / "daemon/gridrisk_daemon/demo/rts96.m", (22, 23, 24))
CALM = Scenario("calm RTS-96", INCIDENT.path, ())
PEGASE1354 = Scenario("pegase1354", ROOT / "tests/data/pegase1354.m", (1555, 1556))
PEGASE9241 = Scenario("pegase9241", ROOT.parent / "shared/grids/pegase9241.m", (2572, 2573))


def show(what, figure):
    print(f"{what}: {figure}", flush=True)


def minutes(default):
    """The length of a long run, which MINUTES in the environment shortens."""
    return float(os.environ.get("MINUTES", default))


def spread(values, unit="s"):
    return f"{statistics.median(values):.3g} {unit} ({min(values):.3g} to {max(values):.3g})"


def ratios(by_case):
    """Describe some ratios, which are by the name of their case."""
    worst = min(by_case, key=by_case.get)
    median = statistics.median(by_case.values())
    return f"{median:.2f} in the median of {len(by_case)}, and {by_case[worst]:.2f} at worst ({worst})"


def task(scenario, seed=0, tolerance=0.01, grid=None, network=None, threads=None, **options):
    """Left to itself, it runs until it is within the tolerance. No absolute floor helps it."""
    search = {"seed": seed, "tolerance": tolerance, "tolerance_mw": 0, "budget_s": 600, "threads": threads}
    grid = grid or scenario.grid
    outages = Names(grid).outages(scenario.outages)
    model = SystemModel(grid, Settings(profile=scenario.profile, search=search), network, outages)
    return AssessmentTask(CascadeSimulator(model), outages, **options)


def with_load(grid, factor):
    """The grid with each load times its factor, or all times one. The units follow in proportion."""
    demand_mw = factor * grid.loads.demand_mw
    output_mw = grid.units.output_mw * (demand_mw.sum() / grid.loads.demand_mw.sum())
    units = replace(
        grid.units, output_mw=np.minimum(output_mw, np.maximum(grid.units.max_mw, grid.units.output_mw))
    )
    return replace(grid, loads=replace(grid.loads, demand_mw=demand_mw), units=units)


def finished(assessing):
    assessing.extend()
    return assessing


def seconds_until(assessing, condition, slice_s=0.005):
    """None if the task ends first."""
    while not condition(assessing.search):
        if assessing.done:
            return None
        assessing.extend(slice_s)
    return assessing.stopwatch.elapsed_s


def precision(assessing):
    """The wider side of the interval over the estimate, in the worst of the three measures."""
    _, low, value, high, _ = assessing.search.estimate()
    return max(*((high - value) / value), *((value - low) / value))


@cache
def true_risk_mw(scenario):
    return finished(task(scenario, seed=10**6, max_transitions=60_000)).search.estimate().value[0]


class Question:
    """One incident under the profile `papers`, for comparing targets on it."""

    def __init__(self, scenario, delay_min, **sections):
        self._scenario = scenario = scenario.under_papers
        self.sections = {"profile": scenario.profile, "redispatch": {"delay_min": delay_min}} | sections
        model = SystemModel(scenario.grid, Settings(**self.sections))
        self._events = model.events_of(Names(scenario.grid).outages(scenario.outages))
        self.assessor = Assessor(CascadeSimulator(model), self._events, exhaustive=False)

    def tightened(self, loading):
        settings = Settings(profile=self._scenario.profile, redispatch={"target_loading": loading})
        model = SystemModel(self._scenario.grid, settings)
        return CascadeSimulator(model).redispatcher.solve(self.assessor.present).target_mw

    def searched(self, target_mw):
        search = self.assessor.search(target_mw, stream=10**6)
        next((None for _ in search.work if search.transitions >= 700), None)
        return search

    def judge(self, target_mw):
        return self.assessor.trial(self.searched(target_mw))

    @staticmethod
    def finish(generator):
        while True:
            try:
                next(generator)
            except StopIteration as end:
                return end.value


def command(name, scenario, *arguments, **settings):
    """The JSON of the real command, and its peak memory in MB."""
    outages = [word for element in scenario.outages for word in ("--outage", element)]
    words = [sys.executable, "-m", "gridrisk", name, scenario.path, *outages, *arguments, "--json"]
    settings = {"PROFILE": scenario.profile} | settings
    environment = os.environ | {f"GRIDRISK_{key}": str(value) for key, value in settings.items()}
    printed = subprocess.run(
        [sys.executable, "-c", _MEASURED, *map(str, words)], capture_output=True, env=environment, check=True
    ).stdout
    result, peak_kb = printed.splitlines()
    return json.loads(result), int(peak_kb) / 1024
