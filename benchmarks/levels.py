"""The level and the present state on ACTIVSg2000 with default settings, beside other people's AC solvers.

The listed states go through the command and, in four ways, through the daemon. Fresh states are drawn at
random, as two or three neighbouring branches, and are compared with OpenLoadFlow.
"""

import json
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import numpy as np
from pypowsybl import loadflow

import gridrisk
from common import show
from openrao_reference import powsybl_network
from pypower_reference import read_case
from security_cases import STATES, TEXAS, LiveTexas, outages_of, worst_error
from servers import run as command

FRESH_STATES = 400


def report(title, results, seconds):
    pairs = list(zip(STATES, results, strict=True))
    missed = sum(result["level"] == "normal" for state, result in pairs if state["kind"] != "calm")
    raised = sum(result["level"] != "normal" for state, result in pairs if state["kind"] == "calm")
    errors = [
        worst_error(result, state) for state, result in pairs if state["overloads"] or result["overloads"]
    ]
    show(title, f"{missed} wrongly normal, and {raised} calm ones raised")
    show("  error of the overloads", f"median {np.median(errors):.2%}, worst {max(errors):.2%}")
    show("  seconds", f"median {np.median(seconds):.2f}, worst {max(seconds):.2f}")


def timed(function, *arguments):
    started_s = time.perf_counter()
    return function(*arguments), time.perf_counter() - started_s


def assessed_by_command(state):
    outages = [part for name in outages_of(state) for part in ("--outage", name)]
    return json.loads(command("assess", TEXAS, *outages, "--json").stdout)


def listed_states():
    report(
        "the command, to its end", *zip(*(timed(assessed_by_command, each) for each in STATES), strict=True)
    )
    for route in LiveTexas.ROUTES:
        with tempfile.TemporaryDirectory() as folder, closing(LiveTexas(Path(folder), route)) as live:
            live.risk_after([])
            found = [timed(live.risk_after, state["outages"]) for state in STATES]
            report(f"the daemon's first risk, by {route}", *zip(*found, strict=True))


def neighbours(grid, random):
    ends = np.stack([grid.branches.from_bus, grid.branches.to_bus])
    chosen = [int(random.integers(ends.shape[1]))]
    for _ in range(random.integers(1, 3)):
        touching = np.flatnonzero(np.isin(ends, ends[:, chosen]).any(axis=0))
        chosen.append(int(random.choice(touching)))
    return sorted(set(chosen))


def open_load_flow(network, ids, rating_mva, rows):
    """Return the highest loading and the largest gap to 1 p.u., or None without a solution."""
    network.clone_variant("InitialState", "outage")
    network.set_working_variant("outage")
    for row in rows:
        network.update_branches(id=ids[row], connected1=False, connected2=False)
    start = loadflow.VoltageInitMode.DC_VALUES
    main, *_ = loadflow.run_ac(network, loadflow.Parameters(distributed_slack=True, voltage_init_mode=start))
    if main.status != loadflow.ComponentStatus.CONVERGED:
        return None
    flows = network.get_branches().loc[ids].fillna(0)
    mva = np.maximum(np.hypot(flows["p1"], flows["q1"]), np.hypot(flows["p2"], flows["q2"]))
    buses = network.get_buses().join(network.get_voltage_levels()["nominal_v"], on="voltage_level_id")
    return (mva / rating_mva).max(), (buses["v_mag"] / buses["nominal_v"] - 1).abs().max()


def fresh_states():
    """A state within one point or 0.005 p.u. of a limit may be either, and is counted as borderline."""
    grid = gridrisk.read_grid(TEXAS)
    network, ids = powsybl_network(read_case(TEXAS))
    random = np.random.default_rng(0)
    counts = Counter()
    for _ in range(FRESH_STATES):
        rows = neighbours(grid, random)
        result = gridrisk.assess(grid, [f"branch:{row + 1}" for row in rows], max_transitions=1)
        found = open_load_flow(network, ids, grid.branches.rating_mw, rows)
        if found is None:
            theirs = "no solution"
        elif found[0] > 1.01 or found[1] > 0.105:
            theirs = "a violation"
        else:
            theirs = "none" if found[0] < 0.99 and found[1] < 0.095 else "borderline"
        ours = "a violation" if result.overloads or result.voltages else "none"
        counts[theirs, ours if result.has_solution else "no solution"] += 1
        if theirs != "borderline" and theirs != (ours if result.has_solution else "no solution"):
            show(f"  they differ on {[row + 1 for row in rows]}", f"{found}; {result.level_reasons[:1]}")
    for (theirs, ours), count in sorted(counts.items()):
        show(f"OpenLoadFlow finds {theirs}, and gridrisk {ours}", count)


def run():
    listed_states()
    fresh_states()
