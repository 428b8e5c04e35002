"""Overloads now and in cascades against PYPOWER's AC flow, and the time that anchoring adds.

Pairs of branches are drawn uniformly. A pair is kept if it leaves the grid whole and overloads a branch that
was not overloaded before, in the anchored model or in a plain AC flow. From each, the likeliest cascade is
followed: the most loaded branch fails next, and nobody re-dispatches.
"""

import statistics
import time
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np
from pypower.idx_bus import BUS_TYPE, REF

import gridrisk
from common import show
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.ac_system import AcSystem, Baseline
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.settings import Settings
from pypower_reference import PypowerReference, read_case
from references import MATPOWER

CASES = "case_ACTIVSg2000", "case2383wp", "case1354pegase", "case2869pegase"
PAIRS = 50
FURTHER_OUTAGES = 0, 2, 3
TIMED_OUTAGES = 15
# An AC loading above the first must be listed, and one below the second must not be.
CLEARLY_OVER = 1.02
CLEARLY_UNDER = 0.95
MODELS = {
    "anchored": {"profile": "control-room"},
    "plain DC": {"profile": "control-room", "network": {"anchor": False}},
}


class AcScreen:
    """The plain AC flow that `runpf` solves, on a faster solver. It only picks the pairs."""

    def __init__(self, path, model):
        grid = model.grid
        unlimited_mvar = np.full(model.unit_count, MAX_MW)
        is_slack = (read_case(path)["bus"][grid.units.bus, BUS_TYPE] == REF) & grid.live_units
        units = replace(grid.units, without_slack=tuple(np.flatnonzero(~is_slack)), max_mw=unlimited_mvar)
        ac = replace(grid.ac, min_mvar=-unlimited_mvar, max_mvar=unlimited_mvar)
        self._model = SystemModel(
            replace(grid, units=units, ac=ac), Settings(profile="papers"), model.network
        )
        self._system = AcSystem(self._model, baseline=Baseline(np.zeros(model.unit_count), None))
        self._point = OperatingPoint((), (), self._model.measured_mw)
        self._intact = self._system.solve(self._point).flow

    def loading(self, branches_out):
        state = self._system.solve(self._point.with_branches_out(branches_out), self._intact)
        return state.loading * (not state.flow.is_unsolved.any())


def is_whole(model, branches_out):
    return model.network.without(tuple(sorted(branches_out))).island_count == 1


def overloading_pairs(path, model):
    """The first pairs that qualify, and how many were drawn."""
    screen = AcScreen(path, model)
    is_calm_in_ac = screen.loading(()) <= 1
    is_calm_in_model = model.loading(model.given_point) <= 1
    random = np.random.default_rng(0)
    live = np.flatnonzero(model.grid.live_branches)
    pairs = []
    drawn = 0
    while len(pairs) < PAIRS:
        drawn += 1
        pair = tuple(sorted(random.choice(live, 2, replace=False).tolist()))
        if not is_whole(model, pair):
            continue
        in_model = model.loading(model.given_point.with_branches_out(pair))[is_calm_in_model]
        if in_model.max() > 1 or screen.loading(pair)[is_calm_in_ac].max() > CLEARLY_OVER:
            pairs.append(pair)
    return pairs, drawn


def likeliest_cascade(simulator, pair):
    """The branches that are out, relay trips included, after the pair and after each further outage.

    It ends early if relays split the grid, and passes over an outage that would: PYPOWER solves one island.
    """
    model = simulator.model
    branches_out = pair
    for _ in range(max(FURTHER_OUTAGES) + 1):
        point = simulator.present(branches_out)
        if not is_whole(model, point.branches_out):
            return
        yield point.branches_out
        most_loaded_first = np.argsort(-model.loading(point)).tolist()
        candidates = ((*point.branches_out, branch) for branch in most_loaded_first)
        branches_out = next(outages for outages in candidates if is_whole(model, outages))


def names(grid, branches):
    return [f"branch:{grid.branches.ids[branch]}" for branch in branches]


def is_listed(grid, pair, branches_out, settings):
    """By branch, whether it is overloaded: in the assessment of the pair, or later in the pair's cascade."""
    if branches_out == pair:
        result = gridrisk.assess(grid, names(grid, pair), settings=settings, max_transitions=1)
        listed = [overload.element for overload in result.overloads]
        return np.isin(names(grid, range(len(grid.branches.ids))), listed)
    model = SystemModel(grid, Settings(**settings), outages=[Element("branch", row) for row in pair])
    return model.loading(model.given_point.with_branches_out(branches_out)) > 1


def tally(listed, ac_loading, was_overloaded):
    is_over = ac_loading > CLEARLY_OVER
    is_new = is_over & ~was_overloaded
    return Counter(
        states=1,
        over=is_over.sum(),
        missed=(is_over & ~listed).sum(),
        new=is_new.sum(),
        new_missed=(is_new & ~listed).sum(),
        listed=listed.sum(),
        false=(listed & (ac_loading < CLEARLY_UNDER)).sum(),
    )


def compare(name):
    path = MATPOWER / f"{name}.m"
    grid = gridrisk.read_grid(path)
    simulator = CascadeSimulator(SystemModel(grid, Settings(**MODELS["anchored"])))
    references = {"runpf": PypowerReference(path, False), "with Q limits": PypowerReference(path, True)}
    was_overloaded = {title: reference.loading(()) > 1 for title, reference in references.items()}
    pairs, drawn = overloading_pairs(path, simulator.model)
    show(name, f"{len(pairs)} pairs of {drawn:,} drawn")

    tallies = defaultdict(Counter)
    for pair in pairs:
        for depth, branches_out in enumerate(likeliest_cascade(simulator, pair)):
            if depth not in FURTHER_OUTAGES:
                continue
            branches_out = branches_out if depth else pair
            listed = {
                model: is_listed(grid, pair, branches_out, settings) for model, settings in MODELS.items()
            }
            for title, reference in references.items():
                ac_loading = reference.loading(branches_out)
                for model in MODELS:
                    if ac_loading is None:
                        tallies[depth, title, model]["unsolved"] += 1
                    else:
                        tallies[depth, title, model] += tally(
                            listed[model], ac_loading, was_overloaded[title]
                        )
    for (depth, title, model), counts in sorted(tallies.items()):
        show(
            f"  {depth} further outages, {title}, {model}",
            f"misses {counts['missed']} of {counts['over']} ({counts['new_missed']} of {counts['new']} new); "
            f"{counts['false']} of {counts['listed']} listed are false; "
            f"{counts['states']} states, and {counts['unsolved']} with no AC solution",
        )


def first_risk_ms(grid, outage, settings):
    """Processor time, which a busy machine disturbs least."""
    started_s = time.process_time()
    gridrisk.assess(grid, [outage], settings=settings, max_transitions=10)
    return 1e3 * (time.process_time() - started_s)


def new_state(grid, random):
    """The grid with all powers up to 2% lower."""
    factor = random.uniform(0.98, 1.0)
    units = replace(grid.units, output_mw=factor * grid.units.output_mw)
    loads = replace(grid.loads, demand_mw=factor * grid.loads.demand_mw)
    return replace(grid, units=units, loads=loads)


def time_anchoring():
    grid = gridrisk.read_grid(MATPOWER / "case_ACTIVSg2000.m")
    other_network = gridrisk.read_grid(MATPOWER / "case14.m")
    random = np.random.default_rng(0)

    def added_ms(state, outage):
        return first_risk_ms(state, outage, MODELS["anchored"]) - first_risk_ms(
            state, outage, MODELS["plain DC"]
        )

    added_ms(grid, "branch:1")
    times_ms = defaultdict(list)
    for outage in names(grid, random.choice(len(grid.branches.ids), TIMED_OUTAGES)):
        # Only the last network's solution is kept as a start.
        first_risk_ms(new_state(other_network, random), "branch:1", MODELS["anchored"])
        times_ms["a network not solved before"].append(added_ms(new_state(grid, random), outage))
        state = new_state(grid, random)
        times_ms["a new state, up to 2% from the last"].append(added_ms(state, outage))
        times_ms["the same state again"].append(added_ms(state, outage))
    for case, values in times_ms.items():
        show(
            f"anchoring adds, for {case}",
            f"median {statistics.median(values):.0f} ms, worst {max(values):.0f}",
        )


def run():
    for name in CASES:
        compare(name)
    time_anchoring()
