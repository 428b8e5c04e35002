"""The loadings of both French grids beside OpenLoadFlow's, after each of their listed incidents."""

import time

import numpy as np

import gridrisk
from common import show
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.settings import Settings
from openloadflow import Judge, as_estimated, gaps_in_points, incidents_of
from real_grid import FOLDER


def compare(month):
    network = as_estimated(FOLDER / f"{month}.xiidm.gz")
    grid = process_topology(gridrisk.read_grid(network)).grid
    model = SystemModel(grid, Settings())
    names = Names(grid)
    judge = Judge(network)
    incidents = incidents_of(FOLDER / f"{month}-incidents.csv")
    gaps = {}
    solves_ms = []
    unsolved = {"gridrisk": [], "OpenLoadFlow": []}
    for incident in incidents:
        events = model.events_of([names.find(f"branch:{incident}")])
        started_s = time.process_time()
        flows = model.present_flows(events)
        solves_ms.append(1000 * (time.process_time() - started_s))
        theirs = judge.loadings(incident)
        if not flows.has_solution:
            unsolved["gridrisk"].append(incident)
        if theirs is None:
            unsolved["OpenLoadFlow"].append(incident)
        elif flows.has_solution:
            gaps[incident] = gaps_in_points(dict(zip(grid.branches.ids, flows.loading, strict=True)), theirs)
    every = np.concatenate(list(gaps.values()))
    worst = max(gaps, key=lambda incident: gaps[incident].max())
    show(
        f"{month}, {len(incidents)} incidents",
        f"{np.mean(every <= 1):.2%} of {every.size} loadings above 80% are within one point; "
        f"median gap {np.median(every):.3f}, worst {every.max():.2f} points after {worst}",
    )
    show("  without a solution", unsolved)
    show("  the present state", f"median {np.median(solves_ms):.0f} ms, worst {max(solves_ms):.0f} ms")


def run():
    if not FOLDER.exists():
        show("the French grid", "skipped: it is not in ../shared/reference")
        return
    for month in "january", "november":
        compare(month)
