"""gridrisk's plans beside OpenRAO's, with the same branches to open. It prints docs/openrao.md's tables."""

import statistics
import time
from functools import cache
from itertools import combinations
from typing import NamedTuple
from unittest import mock

import numpy as np
from pypower.api import ext2int, makeBdc, ppoption, rundcpf
from pypower.idx_brch import BR_STATUS, F_BUS, PF, RATE_A, T_BUS
from pypower.idx_gen import PG
from scipy.sparse.linalg import splu

import gridrisk
from common import finished, show
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.requests import plan_request
from gridrisk_engine.results.assessment import Bounds
from gridrisk_engine.tasks import AssessmentTask
from incidents import ADVICE_BUDGET_S, FILES, SHARED, grid_of, listed_incidents, simulator_of
from openrao_reference import OpenRaoProblem
from pypower_reference import read_case

GRID = "case_ACTIVSg2000"
CANDIDATES = 20
MOST_OPENED = 3
TRANSITIONS = 1000
ASSESSMENT_SEED = 10**6
"""The advice has seed 0, so it has seen none of the cascades that judge it."""
_SAME_FLOW_MW = 0.01
_SINGULAR = 1e-8


class Outcome(NamedTuple):
    """What one choice of branches to open leaves. Branches are rows, from 0."""

    opened: list[int]
    loading: float
    risk_mw: Bounds
    processor_s: float | None


def element(row):
    """Return gridrisk's name for a row of the branch table."""
    return f"branch:{row + 1}"


@cache
def balanced_case():
    """Return the case with gridrisk's balanced dispatch. Nothing else in it comes from gridrisk."""
    case = read_case(FILES[GRID])
    model = simulator_of(GRID).model
    case["gen"][:, PG] = model.given_mw[: model.unit_count]
    return case


def case_without(rows):
    """Return the balanced case with these branches out of service."""
    branch = balanced_case()["branch"].copy()
    branch[list(rows), BR_STATUS] = 0
    return balanced_case() | {"branch": branch}


def pypower_flow_mw(rows_out):
    """Return PYPOWER's DC flows by branch, with these branches out of service."""
    solved, _ = rundcpf(case_without(rows_out), ppoption(VERBOSE=0, OUT_ALL=0))
    return solved["branch"][:, PF]


def transfer_factors(case):
    """Return, among the branches in service, the flow on each (row) per MW sent across each (column)."""
    case = ext2int(case)
    bus_matrix, flow_matrix, *_ = makeBdc(case["baseMVA"], case["bus"], case["branch"])
    columns = np.arange(len(case["branch"]))
    transfers = np.zeros((len(case["bus"]), columns.size))
    transfers[case["branch"][:, F_BUS].astype(int), columns] = 1
    transfers[case["branch"][:, T_BUS].astype(int), columns] = -1
    return flow_matrix[:, 1:] @ splu(bus_matrix[1:, 1:].tocsc()).solve(transfers[1:])


def splits_the_grid(ptdf, opened):
    """Say whether opening these branches makes an island, which is when I - PTDF among them is singular."""
    return np.linalg.svdvals(np.eye(len(opened)) - ptdf[np.ix_(opened, opened)]).min() < _SINGULAR


def candidates_for(outages, count=CANDIDATES):
    """Return the branches that would each take the most flow off the overloads.

    OpenRAO may cut buses off, and gridrisk may not, so no allowed combination of these does.
    """
    case = case_without(outages)
    in_service = np.flatnonzero(case["branch"][:, BR_STATUS])
    flow_mw = pypower_flow_mw(outages)[in_service]
    overloaded = np.flatnonzero(np.abs(flow_mw) > case["branch"][in_service, RATE_A])
    ptdf = transfer_factors(case)
    lodf = ptdf[overloaded] / np.maximum(1 - ptdf.diagonal(), _SINGULAR)
    lodf[np.arange(overloaded.size), overloaded] = -1
    left_mw = np.abs(flow_mw[overloaded, None] + lodf * flow_mw).sum(axis=0)
    chosen = []
    for branch in np.argsort(left_mw, kind="stable"):
        partners = combinations(chosen, min(len(chosen), MOST_OPENED - 1))
        if not any(splits_the_grid(ptdf, [branch, *others]) for others in partners):
            chosen.append(branch)
        if len(chosen) == count:
            break
    return sorted(in_service[chosen].tolist())


def gridrisk_choice(outages, candidates):
    """Return the branches that the first plan opens, and the processor time of the whole advice."""
    others = set(range(len(balanced_case()["branch"]))).difference(candidates)
    names = [element(row) for row in outages]
    plans = {
        "max_switching_actions": MOST_OPENED,
        "forbidden_kinds": ["close", "split", "shift", "dc", "redispatch", "shed"],
        "forbidden_elements": [element(row) for row in sorted(others)],
    }
    started_s = time.process_time()
    # The budget is counted in processor time, so that other programs do not shorten the search.
    with mock.patch("time.perf_counter", time.process_time):
        advice = gridrisk.advise(
            grid_of(GRID), names, settings={"profile": "papers", "plans": plans}, budget_s=ADVICE_BUDGET_S
        )
    processor_s = time.process_time() - started_s
    row_of = {element(row): row for row in candidates}
    return sorted(row_of[action.element] for action in advice.plans[0].actions), processor_s


def openrao_choice(outages, candidates):
    """Return the branches that OpenRAO opens, its processor time, and its flows before any action."""
    problem = OpenRaoProblem(balanced_case(), outages, candidates)
    started_s = time.process_time()
    result = problem.solve(MOST_OPENED)
    processor_s = time.process_time() - started_s
    return problem.opened(result), processor_s, problem.initial_flow_mw(result)


@cache
def left_by(outages, opened):
    """Return PYPOWER's highest loading after opening these branches, and gridrisk's risk in MW."""
    loading = np.abs(pypower_flow_mw([*outages, *opened])) / balanced_case()["branch"][:, RATE_A]
    actions = [{"kind": "open", "element": element(row)} for row in opened]
    task = AssessmentTask(
        simulator_of(GRID, seed=ASSESSMENT_SEED).sibling(),
        Names(grid_of(GRID)).outages(map(element, outages)),
        plan=plan_request({"actions": actions}) if actions else None,
        max_transitions=TRANSITIONS,
    )
    return loading.max(), finished(task).result().risk.loss_mw


def compare(outages):
    """Return the outcomes by tool, and how far either tool's flows are from PYPOWER's before any action."""
    candidates = candidates_for(outages)
    openrao_opened, openrao_s, openrao_mw = openrao_choice(outages, candidates)
    model = simulator_of(GRID).model
    gridrisk_mw = model.flows(model.given_point.with_branches_out(outages))
    difference_mw = np.abs(np.array([openrao_mw, gridrisk_mw]) - pypower_flow_mw(outages)).max()
    if not difference_mw < _SAME_FLOW_MW:
        raise RuntimeError(f"without {numbers(outages)}, the flows differ by {difference_mw} MW")
    choices = {
        "baseline": ([], None),
        "gridrisk": gridrisk_choice(outages, candidates),
        "OpenRAO": (openrao_opened, openrao_s),
    }
    outcomes = {
        tool: Outcome(opened, *left_by(outages, tuple(opened)), processor_s)
        for tool, (opened, processor_s) in choices.items()
    }
    return outcomes, difference_mw


def numbers(rows):
    """Return branches as the file numbers them."""
    return ", ".join(str(row + 1) for row in rows)


def print_row(*cells):
    """Print one row of a Markdown table."""
    print(f"| {' | '.join(cells)} |", flush=True)


def print_incident(outages, outcomes):
    """Print one row for the baseline and one for each tool."""
    for tool, (opened, loading, risk_mw, processor_s) in outcomes.items():
        low_mw, high_mw = risk_mw.ci95
        print_row(
            numbers(outages) if tool == "baseline" else "",
            tool,
            numbers(opened),
            f"{loading:.1%}",
            f"{risk_mw.estimate:,.1f} ({low_mw:,.1f} to {high_mw:,.1f})",
            "" if processor_s is None else f"{processor_s:.1f}",
        )


def median_and_worst(values, form):
    """Return both in the given format."""
    return f"{statistics.median(values):{form}}; {max(values):{form}}"


def print_summary(incidents):
    """Print each tool's median and worst over the incidents."""
    print("\n| median; worst | overloads cleared | highest loading | risk, MW | processor time, s |")
    print("|---|---|---|---|---|")
    for tool in incidents[0]:
        outcomes = [incident[tool] for incident in incidents]
        print_row(
            tool,
            f"{sum(each.loading <= 1 for each in outcomes)} of {len(outcomes)}",
            median_and_worst([each.loading for each in outcomes], ".1%"),
            median_and_worst([each.risk_mw.estimate for each in outcomes], ",.1f"),
            "" if tool == "baseline" else median_and_worst([each.processor_s for each in outcomes], ".1f"),
        )


def run():
    if not (SHARED / "incidents.json").exists():
        show("OpenRAO", "skipped: incidents.json is not in ../shared")
        return
    listed = [incident.events for incident in listed_incidents() if incident.grid == GRID]
    # This is not timed, because it may compile numba kernels.
    gridrisk_choice(listed[0], candidates_for(listed[0]))
    print("| branches out | | opens | highest loading | risk, MW (95% interval) | processor time, s |")
    print("|---|---|---|---|---|---|")
    incidents = []
    differences_mw = []
    for outages in listed:
        outcomes, difference_mw = compare(outages)
        print_incident(outages, outcomes)
        incidents.append(outcomes)
        differences_mw.append(difference_mw)
    print_summary(incidents)
    show("\nlargest difference from PYPOWER's flows before any action", f"{max(differences_mw):.0e} MW")
