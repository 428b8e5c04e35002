"""What a second thread adds to the throughput of a search, on the cases of `speed`.

The searches are the same, interval for interval. They take turns, so that a busy host slows all alike. Two
processes that share nothing run the search too. That shows how much the machine's second core has to give.
"""

import math
import time
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache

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


@lru_cache(maxsize=1)
def own_search(scenario):
    return task(scenario, threads=1).search


def advance_own_search(scenario, transitions):
    return advance(own_search(scenario), transitions, math.inf)


def seconds_per_interval(scenario, other_process):
    """Return the time of an interval on one thread, on two threads, and in two processes together."""
    one, two = (task(scenario, threads=count).search for count in (1, 2))
    other_process.submit(advance_own_search, scenario, 0).result()
    advance_own_search(scenario, 0)
    one_s = two_s = apart_s = 0.0
    for _ in range(TURNS):
        one_s += advance(one, math.inf, TURN_S)
        two_s += advance(two, one.transitions, math.inf)
        other = other_process.submit(advance_own_search, scenario, one.transitions)
        apart_s += (advance_own_search(scenario, one.transitions) + other.result()) / 2
    return one_s / one.transitions, two_s / two.transitions, apart_s / (2 * one.transitions)


def run():
    one_thread_s = {}
    two_threads_s = {}
    two_processes_s = {}
    with ProcessPoolExecutor(1) as other_process:
        for scenario, _, _ in ordinary_cases():
            if not scenario.is_here():
                continue
            name = scenario.name
            times_s = seconds_per_interval(scenario, other_process)
            one_thread_s[name], two_threads_s[name], two_processes_s[name] = times_s
            show(name, "; ".join(f"{1 / each:,.0f}" for each in times_s) + " intervals a second")
    show("two threads over one", speed_ups(one_thread_s, two_threads_s))
    show("two processes over one", speed_ups(one_thread_s, two_processes_s))
