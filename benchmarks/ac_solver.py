"""The compiled AC solver beside lightsim2grid's contingency analysis, and beside Newton in deep cascades.

Both run on one core, to 0.01 MVA, from the intact grid's solution. Times are processor time, the best of
three, and include the flows of all branches. lightsim2grid's analysis has one slack bus and no reactive
limits. So the row without limits is like with like. That with limits and a shared slack solves more, against
the same time of lightsim2grid, and is checked by Newton's method in a loop over the limits.
"""

import time
import warnings

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower

import gridrisk
from common import ROOT, show
from deep_cascades import deep_states, disagreement, solvers_of, with_one_slack_and_no_limits
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.powerflow.ac_batch.controls import TOLERANCE_PU
from gridrisk_engine.settings import Settings
from references import MATPOWER, tables

CASES = [MATPOWER / f"case{name}.m" for name in ("_ACTIVSg2000", "2869pegase", "9241pegase")]
FRENCH = ROOT.parent / "shared/reference/french-grid"
STATES = 256
CHECKED_WITH_LIMITS = 64
DEEP_STATES = 500


def best_of_three(function, runs=3):
    times_s = []
    for _ in range(runs):
        started_s = time.process_time()
        result = function()
        times_s.append(time.process_time() - started_s)
    return min(times_s), result


def outages_of(model, size):
    """Sets of neighbouring branches that split nothing, drawn at random."""
    random = np.random.default_rng(size)
    ends = np.array([model.grid.branches.from_bus, model.grid.branches.to_bus])
    is_live = model.grid.live_branches
    found = set()
    while len(found) < STATES:
        out = {int(random.choice(np.flatnonzero(is_live)))}
        for _ in range(size - 1):
            out.add(
                int(random.choice(np.flatnonzero(is_live & np.isin(ends, ends[:, list(out)]).any(axis=0))))
            )
        if len(out) == size and model.network.without(tuple(sorted(out))).island_count == 1:
            found.add(tuple(sorted(out)))
    return sorted(found)


def by_lightsim2grid(case, outages, runs=3):
    """Its seconds, and by set of outages its voltages, which are 0 where it finds none."""
    with warnings.catch_warnings(action="ignore"):
        other = init_from_matpower(
            {"baseMVA": 100.0} | {name: case[name] for name in ("bus", "gen", "branch")}
        )
    bus = case["bus"]
    start_pu = other.ac_pf(bus[:, 7] * np.exp(1j * np.radians(bus[:, 8])), 20, 1e-8)
    # lightsim2grid numbers the lines first, and then the transformers.
    order = np.argsort((case["branch"][:, 8] != 0) | (case["branch"][:, 9] != 0), kind="stable")
    theirs = [sorted(each) for each in np.argsort(order)[np.array(outages)].tolist()]

    def analysed():
        analysis = ContingencyAnalysisCPP(other)
        analysis.change_algorithm(AlgorithmType.NR_KLU)
        for out in theirs:
            analysis.add_nk(out)
        analysis.compute(start_pu, 10, 100 * TOLERANCE_PU)
        analysis.compute_power_flows()
        return analysis

    seconds, analysis = best_of_three(analysed, runs)
    rows = {tuple(sorted(each)): row for row, each in enumerate(analysis.my_defaults())}
    return seconds, np.array(analysis.get_voltages())[[rows[tuple(out)] for out in theirs]]


def loadings_at(system, point, voltage_pu):
    """Those of a case with limits in MVA alone, or None without a solution."""
    if not voltage_pu.any():
        return None
    branches = system.network.branches
    ends_pu = voltage_pu[np.array([branches.from_bus, branches.to_bus])]
    flow_pu = ends_pu * (branches.two_ports.reshape(2, 2, -1) * ends_pu).sum(axis=1).conj()
    return (
        100
        * abs(flow_pu).max(axis=0)
        * system.model.topology(point).closed
        / system.model.grid.branches.rating_mw
    )


def agreement(errors):
    errors = np.array(errors)
    is_same = np.isfinite(errors)
    return (
        f"of {errors.size}, {np.sum(~is_same)} differ on whether there is a solution, and "
        f"{np.sum(errors[is_same] > 1e-3)} on a loading by over 0.1% (at most {errors[is_same].max():.3%})"
    )


def compare(path):
    grid, case = gridrisk.read_grid(path), tables(path)
    limited = SystemModel(grid, Settings())
    unlimited = with_one_slack_and_no_limits(grid, case)
    for size in 1, 3:
        outages = outages_of(limited, size)
        theirs_s, theirs_pu = by_lightsim2grid(case, outages)
        show(f"{path.stem}, {size} out, lightsim2grid", f"{1e6 * theirs_s / STATES:.0f} µs a state")
        for name, model in ("without limits", unlimited), ("with limits", limited):
            solver, system, start = solvers_of(model)
            points = [model.after_outages(out) for out in outages]
            ours_s, answers = best_of_three(lambda: solver.solve(points))  # noqa: B023
            if model is limited:
                checked = list(zip(points, answers, strict=True))[:: STATES // CHECKED_WITH_LIMITS]
                errors = [
                    disagreement(answer, system.solve(point, start), model) for point, answer in checked
                ]
            else:
                errors = []
                for point, answer, voltage_pu in zip(points, answers, theirs_pu, strict=True):
                    loading = loadings_at(system, point, voltage_pu)
                    is_same = (loading is None) == answer.is_unsolved.any()
                    errors.append(
                        np.inf
                        if not is_same
                        else 0
                        if loading is None
                        else abs(answer.loading - loading).max()
                    )
            figures = f"{1e6 * ours_s / STATES:.0f} µs, {theirs_s / ours_s:.1f} times as fast"
            show(f"  {name}", f"{figures}; {agreement(errors)}")


def in_deep_cascades(name, grid):
    model = SystemModel(process_topology(grid).grid, Settings())
    solver, system, start = solvers_of(model)
    points = deep_states(model, solver, DEEP_STATES)
    ours_s, answers = best_of_three(lambda: solver.solve(points))
    started_s = time.process_time()
    errors = [
        disagreement(answer, system.solve(point, start), model)
        for point, answer in zip(points, answers, strict=True)
    ]
    newton_s = time.process_time() - started_s
    unsolved, left = np.sum([(each.is_unsolved.any(), each.is_by_newton) for each in answers], axis=0)
    counts = f"{unsolved} without a solution, {left} left to Newton"
    times = f"{1e6 * ours_s / DEEP_STATES:.0f} µs a state, and Newton {1e3 * newton_s / DEEP_STATES:.0f} ms"
    show(f"deep cascades, {name}", f"{times}; {counts}; {agreement(errors)}")


def run():
    for path in CASES:
        compare(path)
    if not FRENCH.exists():
        show("the French grid", "skipped: it is not in ../shared/reference")
    for path in *CASES[:2], *sorted(FRENCH.glob("*.xiidm.gz")):
        in_deep_cascades(path.name, gridrisk.read_grid(path))
