"""How often the first plan changes under noise, in the real daemon with default settings.

Every output and demand is measured every 2 s with 0.3% of noise. A change is another set of things to
operate, counted from the first final advice on. `MINUTES` sets the time for each case, and `ONLY` a case.
"""

import json
import os
import time
from itertools import pairwise

import numpy as np

from common import INCIDENT, Scenario, show
from currency import TEXAS, feeding, served, snapshots
from servers import outage

CASES = [
    INCIDENT,
    Scenario("RTS-96 double circuit", INCIDENT.path, (66, 67)),
    Scenario("RTS-96 at night, preventive", INCIDENT.path.with_name("rts96_night.m"), (66,)),
    TEXAS,
    Scenario("ACTIVSg2000, 850 and 851", TEXAS.path, (850, 851)),
]
_LONGEST_WAIT_S = 120


def first_plans(daemon, seconds):
    """The things that each advice's first plan operates, or None where it has no plan."""
    plans = []
    ends_s = time.monotonic() + _LONGEST_WAIT_S
    with daemon.open("stream") as stream:
        for data in (json.loads(line[6:])["data"] for line in stream if line.startswith(b"data: ")):
            if "plans" in data and data["outages"] and (plans or (data["final"] and data["plans"])):
                ends_s = ends_s if plans else time.monotonic() + seconds
                actions = data["plans"][0]["actions"] if data["plans"] else None
                plans.append(actions and frozenset((each["kind"], each["element"]) for each in actions))
            if time.monotonic() > ends_s:
                return plans
    return plans


def run():
    minutes = float(os.environ.get("MINUTES", 10))
    for scenario in CASES:
        if os.environ.get("ONLY", "") not in scenario.name:
            continue
        readings = snapshots(scenario.grid, np.random.default_rng(0))
        with served(scenario) as daemon, feeding(daemon, readings, 0.5):
            daemon.post(outage(*scenario.outages))
            published = first_plans(daemon, 60 * minutes)
        plans = list(filter(None, published))
        changes = sum(one != other for one, other in pairwise(plans))
        figure = f"{changes} in {len(plans)} publications; {len(published) - len(plans)} more had no plan"
        show(
            f"{scenario.name}, changes of the first plan in {minutes:g} min",
            figure if plans else "no final plan",
        )
