"""The level and the present state on ACTIVSg2000 with default settings, beside other people's AC solvers.

The listed states go through the command and, in four ways, through the daemon. Fresh states are drawn at
random, as two or three neighbouring branches, and are compared with OpenLoadFlow.
"""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

from common import show
from security_cases import STATES, TEXAS, LiveTexas, outages_of, worst_error
from servers import run as command

FRESH_STATES = 300


def report(title, results, seconds):
    pairs = list(zip(STATES, results, strict=True))
    missed = sum(result["level"] == "normal" for state, result in pairs if state["kind"] != "calm")
    raised = sum(result["level"] != "normal" for state, result in pairs if state["kind"] == "calm")
    errors = [
        worst_error(result, state) for state, result in pairs if state["overloads"] or result["overloads"]
    ]
    show(
        title,
        f"{missed} wrongly normal, {raised} calm ones raised; overloads off by {np.median(errors):.2%} in the "
        f"median, {max(errors):.2%} at worst; {np.median(seconds):.2f} s in the median, {max(seconds):.2f} at worst",
    )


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
    with tempfile.TemporaryDirectory() as folder:
        live = LiveTexas(Path(folder))
        try:
            live.risk_after("state", [])
            for route in live.ROUTES:
                found = [timed(live.risk_after, route, state["outages"]) for state in STATES]
                report(f"the daemon's first risk, by {route}", *zip(*found, strict=True))
        finally:
            live.daemon.stop()


def neighbours(grid, random):
    ends = np.stack([grid.branches.from_bus, grid.branches.to_bus])
    chosen = [int(random.integers(ends.shape[1]))]
    for _ in range(random.integers(1, 3)):
        touching = np.flatnonzero(np.isin(ends, ends[:, chosen]).any(axis=0))
        chosen.append(int(random.choice(touching)))
    return sorted(set(chosen))


def run():
    listed_states()
    fresh_states()
