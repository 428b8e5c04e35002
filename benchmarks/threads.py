"""What a second thread adds to the throughput of a search, on the cases of `speed`.

The two searches are the same, interval for interval. They take turns, so that a busy host slows both alike.
"""

import math
import time

from common import show, task
from release import speed_ups
from speed import ordinary_cases

# One thread searches for this many turns of this length, which is the 4 s of a scan.
TURNS = 8
TURN_S = 0.5


def advance(search, transitions, seconds):
    """Search until there are so many transitions, or for so long. Return the time that it took."""
    started_s = time.perf_counter()
    for _ in search.work:
        if search.transitions >= transitions or time.perf_counter() - started_s >= seconds:
            break
    return time.perf_counter() - started_s


def run():
    one_thread_s = {}
    two_threads_s = {}
    for scenario, _, _ in ordinary_cases():
        if not scenario.is_here():
            continue
        one, two = (task(scenario, threads=count).search for count in (1, 2))
        one_s = two_s = 0.0
        for _ in range(TURNS):
            one_s += advance(one, math.inf, TURN_S)
            two_s += advance(two, one.transitions, math.inf)
        one_thread_s[scenario.name] = one_s / one.transitions
        two_threads_s[scenario.name] = two_s / two.transitions
        show(
            scenario.name,
            f"{one.transitions / one_s:,.0f} and {two.transitions / two_s:,.0f} intervals a second",
        )
    show("two threads over one", speed_ups(one_thread_s, two_threads_s))
