"""The warm-up reaches every kernel that runs within a budget. Each test runs this file as a new process."""

import itertools
import os
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import pytest

import gridrisk
from gridrisk_daemon.state.models import Inputs
from gridrisk_daemon.worker.handlers import live_assessor
from gridrisk_daemon.worker.queries import QueryHandler
from gridrisk_engine import work
from gridrisk_engine.kernels.disk_cache import KERNELS
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.controls import BusSplit, Controls, PhaseShifter
from gridrisk_engine.network.elements import CommonModeOutage, Element
from gridrisk_engine.results.security import Security
from gridrisk_engine.settings import Settings
from gridrisk_engine.warmup import warm_up, warm_up_plans
from servers import outage
from states import GRID, INPUTS, applied, applier_after, at, state
from support import DATA, INCIDENT, ROOT, make_grid, with_ac


def switched_grid():
    """A ring with two switches and a shifter. Branch 8 alone feeds a bus that has only a boundary line."""
    lines = [(0, 1, 0.1, 90), (0, 1, 0.1, 90), (2, 3, 0.1, 90), (4, 0, 0.2, 70), (0, 3, 0.3, 70, 1)]
    switches = [(1, 2, 0, 0), (3, 4, 0, 0)]
    spurs = [(4, 5, 0.1, 90), (4, 6, 0.1, 90)]
    units = [(0, 230, 0, 400), (3, 20, 0, 100)]
    grid = make_grid([0, 60, 60, 60, 30, 20, 20], units, lines + switches + spurs)
    corridor = Element("branch", 2), Element("branch", 3)
    grid = replace(
        grid,
        loads=replace(grid.loads, boundary_lines=(5,)),
        controls=Controls((PhaseShifter(4, -0.2, 0.2),), bus_splits=(BusSplit(0, (Element("branch", 3),)),)),
        common_mode_outages=(CommonModeOutage("corridor", corridor, 500),),
    )
    return with_ac(grid, impedance_pu=1e-4j + 100j * grid.branches.reactance)


def cases(use):
    """Yield grids, their outages and settings. Only a large grid is screened by LODFs."""
    incidents = [
        (GRID, INCIDENT),
        (switched_grid(), ["branch:1", "branch:8", "branch:9"]),
        (gridrisk.read_grid(DATA / "pegase1354.m"), ["branch:1555", "branch:1556"]),
    ]
    if use == "serve":
        # It would take half a minute, to reach nothing that the other two uses do not.
        incidents.pop()
    budgets = {"search": {"budget_s": 0.05}, "advice": {"budget_s": 0.25}, "security": {"budget_s": 0}}
    for profile, (grid, outages) in itertools.product([{"profile": "papers"}, {}], incidents):
        yield grid, outages, profile | budgets


def loaded():
    return {
        (f"{each.__module__}.{each.__qualname__}", types) for each in KERNELS for types in each.signatures
    }


def assess(grid, outages, settings):
    warm_up()
    # The budget starts once the model is built.
    SystemModel(grid, Settings(**settings))
    yield
    gridrisk.assess(grid, outages, settings=settings)


def advise(grid, outages, settings):
    warm_up_plans()
    yield
    advice = gridrisk.advise(grid, outages, settings=settings)
    for plan in advice.plans[:1]:
        gridrisk.assess(grid, outages, plan=plan, settings=settings)


def serve(grid, outages, settings):
    settings = Settings(**settings)
    with tempfile.TemporaryDirectory() as folder:
        assessor = live_assessor(settings, Path(folder), "grid", 1)
        queries = QueryHandler(settings)
        yield
        applier = applier_after(inputs=Inputs(grid, INPUTS.preparation, settings))
        # A small change of the demand carries the estimate over.
        load = grid.loads.demand_mw.argmax()
        demand_mw = {grid.loads.ids[load]: 1.001 * grid.loads.demand_mw[load]}
        for event in outage(*outages, time=at(0)), state(1, demand_mw=demand_mw):
            scenario = applied(applier, event).scenario()
            steps = [assessor.advance(scenario, applier.version, frozenset())]
            while not steps[-1].finished:
                steps.append(assessor.advance(None, applier.version, frozenset()))
        if settings.network.anchor:
            for result in {type(s.update.result): s.update.result for s in steps if s.update}.values():
                if not isinstance(result, Security):
                    queries.check_in_ac(scenario, result)


@pytest.mark.slow
@pytest.mark.parametrize("use", ["assess", "advise", "serve"])
def test_no_kernel_is_loaded_after_the_warm_up(use):
    path = os.pathsep.join(filter(None, [str(ROOT / "tests"), os.environ.get("PYTHONPATH")]))
    command = [sys.executable, __file__, use]
    late = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": path}, text=True)
    assert late.splitlines() == []


if __name__ == "__main__":
    # Each look at the clock takes a millisecond, so that a budget buys the same work on any machine.
    work.time = SimpleNamespace(perf_counter=itertools.count(step=0.001).__next__)
    for case in cases(sys.argv[1]):
        run = globals()[sys.argv[1]](*case)
        next(run)
        ready = loaded()
        assert ready
        next(run, None)
        for name, _ in loaded() - ready:
            print(name)
