"""How much sooner two threads finish a search than one, with default settings.

The two searches are the same, interval for interval, and take turns.
"""

import time

from common import ratios, show, task
from honesty import CONVERGING

TURNS = range(1000, 6000, 1000)


def seconds_until(search, transitions):
    started_s = time.perf_counter()
    next((None for _ in search.work if search.transitions >= transitions), None)
    return time.perf_counter() - started_s


def run():
    sooner = {}
    for scenario in CONVERGING:
        searches = [task(scenario, threads=count).search for count in (1, 2)]
        turns_s = [[seconds_until(search, transitions) for search in searches] for transitions in TURNS]
        one_s, two_s = map(sum, zip(*turns_s, strict=True))
        sooner[scenario.name] = one_s / two_s
        show(scenario.name, f"{one_s:.2f} s on one thread, and {two_s:.2f} s on two")
    show("times sooner on two", ratios(sooner))
