"""The time to a given width of the interval, beside release 93828db, which uses one core.

This version runs twice: on one thread, which is like for like, and by default, with a thread for each core.
"""

import json
import statistics
from pathlib import Path

from common import CALM, INCIDENT, PAPERS, PEGASE1354, PEGASE9241, ROOT, Scenario, show
from references import MATPOWER
from release import RELEASE, THIS_TREE, release_tree, run_on, speed_ups

PROGRAM = Path(__file__).with_name("search_time.py")
INCIDENTS = ROOT.parent / "shared/incidents.json"
GRIDS = {
    "rts96": INCIDENT.path,
    "pegase1354": PEGASE1354.path,
    "pegase9241": PEGASE9241.path,
    "polish2383_100": ROOT.parent / "shared/reference/relay-cascades/polish2383_100.m",
}
CALM_GRIDS = "case_ACTIVSg2000", "case2383wp", "case3120sp", "case6515rte"
# The width to reach and the most seconds to spend: on up to about 3,000 buses, and on more.
TARGET = 0.05, 2.5
LARGE_TARGET = 0.1, 5
LARGE_GRIDS = "case6515rte", "pegase9241"


def scenario_of(grid, branches):
    name = f"{grid}, {' and '.join(map(str, branches)) or 'calm'}"
    return Scenario(name, GRIDS.get(grid, MATPOWER / f"{grid}.m"), tuple(branches))


def ordinary_cases():
    """Yield each scenario with its width and its budget."""
    incidents = [("pegase9241", (2572, 2573)), *((grid, ()) for grid in CALM_GRIDS)]
    if INCIDENTS.exists():
        incidents += [(each["grid"], each["outages"]) for each in json.loads(INCIDENTS.read_text())]
    else:
        show("incidents", f"skipped: {INCIDENTS.name} is not in ../shared")
    for grid, branches in incidents:
        yield scenario_of(grid, branches), *(LARGE_TARGET if grid in LARGE_GRIDS else TARGET)


def described(timing):
    return f"{timing['seconds']:.3g} s{'' if timing['is_reached'] else ' (extrapolated)'}"


def request_for(cases, **sections):
    return {
        scenario.name: {
            "path": str(scenario.path),
            "branches": scenario.branches,
            "width": width,
            "budget_s": budget_s,
            "sections": sections,
        }
        for scenario, width, budget_s in cases
        if scenario.is_here()
    }


def compare(title, cases):
    cases = list(cases)
    request = request_for(cases, **PAPERS)
    ours = {
        "one thread": run_on(THIS_TREE, PROGRAM, request_for(cases, **PAPERS, search={"threads": 1})),
        "by default": run_on(THIS_TREE, PROGRAM, request),
    }
    # The release has no profiles, and its one model is that of `papers`.
    released = run_on(release_tree(), PROGRAM, request_for(cases)) if release_tree() else None
    for name, case in request.items():
        own = "; ".join(f"{how} {described(timings[name])}" for how, timings in ours.items())
        beside = f"; {RELEASE} {described(released[name])}" if released else ""
        show(f"{name}, ±{case['width']:.0%}", own + beside)
    for how, timings in ours.items():
        times_s = [each["seconds"] for each in timings.values()]
        show(f"{title}, {how}: median; worst", f"{statistics.median(times_s):.3g} s; {max(times_s):.3g} s")
        if released:
            seconds = ({name: each["seconds"] for name, each in side.items()} for side in (released, timings))
            show(f"  sooner than {RELEASE}", speed_ups(*seconds))
    if not released:
        show(title, f"not compared: git does not have {RELEASE}")


def run():
    compare("few paths hold the risk", [(INCIDENT, 0.01, 5), (PEGASE1354, 0.01, 5), (CALM, 0.05, 5)])
    compare("ordinary incidents and calm grids", ordinary_cases())
