"""The default risk beside that of intervals of a quarter of a minute, with one outage at most in each.

Such intervals allow a horizon of 50 minutes, so both have that. Each search gets a fixed processor time on
one thread, and two processes share the incidents.
"""

import statistics
import time
from concurrent.futures import ProcessPoolExecutor

from common import show
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.settings import Settings
from incidents import grid_of, listed_incidents

TOLERANCE = 0.02
# The keys of `time`, and the most processor seconds to spend.
DEFAULT = {}, 4
SHORT = {"interval_min": 0.25, "continuous": False}, 12


def risk_mw(incident, keys, most_s):
    """The low end of the interval, the estimate and the high end."""
    settings = Settings(time=keys | {"horizon_min": 50}, search={"threads": 1, "tolerance": TOLERANCE})
    outages = [Element("branch", event) for event in incident.events]
    search = TreeSearch(
        CascadeSimulator(SystemModel(grid_of(incident.grid), settings, None, outages)), incident.events
    )
    end_s = time.process_time() + most_s
    next((None for _ in search.work if search.was_converged or time.process_time() > end_s), None)
    return tuple(each[0] for each in search.estimate()[1:4])


def compare(incident):
    return risk_mw(incident, *DEFAULT), risk_mw(incident, *SHORT)


def run():
    incidents = listed_incidents()
    gaps, sharp_differences = [], []
    with ProcessPoolExecutor(2) as pool:
        for incident, (ours, short) in zip(incidents, pool.map(compare, incidents), strict=True):
            gaps.append(max(ours[0] - short[2], short[0] - ours[2], 0) / short[1])
            if max(each[2] - each[0] for each in (ours, short)) < 0.2 * short[1]:
                sharp_differences.append(ours[1] / short[1] - 1)
            figures = ("{1:.4g} MW ({0:.4g} to {2:.4g})".format(*each) for each in (ours, short))
            show(f"{incident.grid}, {incident.outages}", "default {}; short intervals {}".format(*figures))
    show("gap between the two intervals: median; worst", f"{statistics.median(gaps):.1%}; {max(gaps):.1%}")
    show(
        f"difference of the estimates on the {len(sharp_differences)} where both are within about ±10%",
        f"median {statistics.median(sharp_differences):+.1%}; worst {max(sharp_differences, key=abs):+.1%}",
    )
