"""The 27 listed double outages of incidents.json, and fresh ones from a fixed seed."""

import json
from functools import cache
from typing import NamedTuple

import numpy as np

import gridrisk
from common import ROOT, Scenario
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.settings import Settings
from references import MATPOWER

SHARED = ROOT.parent / "shared"
FILES = {
    "case_ACTIVSg2000": MATPOWER / "case_ACTIVSg2000.m",
    "polish2383_100": SHARED / "reference" / "relay-cascades" / "polish2383_100.m",
    "pegase1354": SHARED / "grids" / "pegase1354.m",
    "rts96": SHARED / "grids" / "rts96.m",
}
ADVICE_BUDGET_S = 5
FRESH_PER_GRID = 3
FRESH_SEED = 20261221


class Incident(NamedTuple):
    grid: str
    outages: tuple[int, ...]

    @property
    def events(self):
        return tuple(sorted(branch - 1 for branch in self.outages))


@cache
def grid_of(name):
    return gridrisk.read_grid(FILES[name])


@cache
def simulator_of(name, profile="papers", seed=0):
    return CascadeSimulator(SystemModel(grid_of(name), Settings(profile=profile, search={"seed": seed})))


def scenario_of(grid, branches):
    name = f"{grid}, {' and '.join(map(str, branches)) or 'calm'}"
    return Scenario(name, FILES.get(grid, MATPOWER / f"{grid}.m"), tuple(branches))


def listed_incidents():
    rows = json.loads((SHARED / "incidents.json").read_text())
    return [Incident(row["grid"], tuple(row["outages"])) for row in rows]


def fresh_incidents(known):
    """Pairs of branches at one bus, drawn by their flow, that leave 120% to 190% and cut nothing off."""
    random = np.random.default_rng(FRESH_SEED)
    taken = {(incident.grid, incident.events) for incident in known}
    for name in FILES:
        model = simulator_of(name).model
        pairs = simulator_of(name, "control-room").model.events.pairs
        weight = np.abs(model.flows(model.given_point))[pairs].prod(axis=1)
        drawn = random.choice(len(pairs), np.count_nonzero(weight), replace=False, p=weight / weight.sum())
        count = 0
        for events in map(tuple, pairs[drawn].tolist()):
            point = model.given_point.with_branches_out(events)
            is_whole = model.topology(point).island_count == model.topology(model.given_point).island_count
            if is_whole and (name, events) not in taken and 1.2 <= model.loading(point).max() <= 1.9:
                yield Incident(name, tuple(event + 1 for event in events))
                if (count := count + 1) == FRESH_PER_GRID:
                    break
