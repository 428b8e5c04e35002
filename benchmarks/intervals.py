"""The CPU time of one simulated interval, beside the last release.

Both versions simulate the same transitions: the first distinct ones that the release's tree search asks for
after each incident. The release has no control-room profile, so that is timed on this version's own search.
"""

import statistics
from pathlib import Path

import numpy as np

from common import PAPERS, PEGASE9241, show
from plans import FILES, SHARED, listed_incidents
from release import RELEASE, THIS_TREE, release_tree, run_on, speed_ups

TRANSITIONS = 600
PROGRAM = Path(__file__).with_name("interval_replay.py")
PEGASE9241_INCIDENT = (2572, 2573)


def incidents_by_grid():
    by_grid = {}
    for incident in listed_incidents():
        by_grid.setdefault(FILES[incident.grid], []).append(incident.outages)
    by_grid[PEGASE9241.path] = [PEGASE9241_INCIDENT]
    return by_grid


def recorded(tree, path, incidents, settings):
    """Return a request to replay each incident's transitions."""
    requests = [{"grid": str(path), "branches": each, "settings": settings} for each in incidents]
    answers = run_on(tree, PROGRAM, [request | {"count": TRANSITIONS} for request in requests])
    return [request | {"transitions": answer} for request, answer in zip(requests, answers, strict=True)]


def microseconds(answers):
    return f"{1e6 * statistics.geometric_mean(answer['time_s'] for answer in answers):.0f} µs"


def beside_release(interval_min):
    release_times_s = {}
    times_s = {}
    largest_difference_mw = 0.0
    for path, incidents in incidents_by_grid().items():
        requests = recorded(release_tree(), path, incidents, {"time": {"interval_min": interval_min}})
        before = run_on(release_tree(), PROGRAM, requests)
        after = run_on(
            THIS_TREE, PROGRAM, [each | {"settings": PAPERS | each["settings"]} for each in requests]
        )
        show(
            f"{path.stem}, {interval_min} min: {RELEASE}; now",
            f"{microseconds(before)}; {microseconds(after)}",
        )
        for branches, old, new in zip(incidents, before, after, strict=True):
            release_times_s[f"{path.stem} {branches}"] = old["time_s"]
            times_s[f"{path.stem} {branches}"] = new["time_s"]
            difference_mw = np.abs(np.subtract(old["losses_mw"], new["losses_mw"])).max()
            largest_difference_mw = max(largest_difference_mw, difference_mw)
    show(f"{interval_min} min: faster than {RELEASE}", speed_ups(release_times_s, times_s))
    show("  the largest difference in an interval's loss", f"{largest_difference_mw:.1e} MW")


def control_room():
    for path, incidents in incidents_by_grid().items():
        requests = recorded(THIS_TREE, path, incidents, {"profile": "control-room"})
        show(f"{path.stem}, control-room profile", microseconds(run_on(THIS_TREE, PROGRAM, requests)))


def run():
    if not SHARED.exists():
        show("intervals", "skipped: ../shared is absent")
        return
    if release_tree() is None:
        show("beside the release", f"skipped: git cannot give commit {RELEASE}")
    else:
        beside_release(15)
        beside_release(5)
    control_room()
