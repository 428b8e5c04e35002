"""Grids and short cuts that many tests use."""

import json
import os
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gridrisk_adapters.formats import read_grid
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.controls import Controls, DcLink
from gridrisk_engine.network.elements import AcData, Branches, Buses, Grid, Loads, Units
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import LoadCurves
from gridrisk_engine.search.baselines.exhaustive import ExhaustiveSearch
from gridrisk_engine.search.tree_search import TreeSearch
from gridrisk_engine.settings import Settings

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
RTS96 = ROOT / "daemon" / "gridrisk_daemon" / "demo" / "rts96.m"
INCIDENT = ["branch:22", "branch:23", "branch:24"]
PAPERS = {"profile": "papers"}
CASES = sorted(path.name for path in (DATA / "conformance").iterdir())
PLAN_CASES = sorted(path.name for path in (DATA / "conformance-plans").iterdir())
SMALL_CASES = [name for name in CASES if not name.startswith("rts96")]


def shared(relative):
    """Other people's files, which are kept outside the project."""
    path = ROOT.parent / "shared" / relative
    if not path.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"../shared/{relative} is absent")
    return path


def card(*fields):
    """A line of fixed columns from pairs of a last column and a value. Values may touch."""
    line = ""
    for end, value in fields:
        line += f"{value:>{end - len(line)}}"
    return line


class Case:
    def __init__(self, name, alter=lambda grid: grid, **changes):
        self.folder = DATA / ("conformance" if name in CASES else "conformance-plans") / name
        self.grid = alter(read_grid(self.folder / "grid.m"))
        self.expected = json.loads((self.folder / "expected.json").read_text())
        self.outages = self.expected["outages"]
        self.sections = PAPERS | tomllib.loads((self.folder / "settings.toml").read_text())
        for section, values in changes.items():
            self.sections[section] = self.sections.get(section, {}) | values
        self.simulator = simulator(self.grid, **self.sections)
        self.model = self.simulator.model
        self.events = self.model.events_of(Names(self.grid).outages(self.outages))


def papers(**sections):
    """The settings that the exact values are for, unless `sections` name another profile."""
    return Settings(**PAPERS | sections)


def simulator(grid, **sections):
    return CascadeSimulator(SystemModel(grid, papers(**sections)))


def finish(generator):
    while True:
        try:
            next(generator)
        except StopIteration as end:
            return end.value


def exhaustive(simulator, events, suggestion_mw=None):
    search = ExhaustiveSearch(simulator, events, suggestion_mw=suggestion_mw)
    finish(search.work)
    return search


def searched(simulator, events, transitions, seed=0, **options):
    """A fixed amount of work, so that no test depends on the machine's speed."""
    search = TreeSearch(simulator, events, [seed], **options)
    for _ in search.work:
        if search.transitions >= transitions:
            break
    return search


def make_grid(demand, units, branches):
    """Units are (bus, output, min, max); branches are (from, to, x in p.u., rating[, shift in degrees])."""
    unit = np.array(units, float).reshape(-1, 4).T.copy()
    branch = np.array([(*row, 0)[:5] for row in branches], float).reshape(-1, 5).T.copy()

    def named(count):
        return tuple(str(row + 1) for row in range(count)), np.ones(count, bool)

    return Grid(
        buses := Buses(*named(len(demand))),
        Loads.at_each(buses, np.array(demand, float)),
        Units(*named(len(units)), unit[0].astype(np.int64), *unit[1:]),
        Branches(
            *named(len(branches)),
            *branch[:2].astype(np.int64),
            branch[2] / 100,
            np.radians(branch[4]),
            np.where(branch[3] == 0, np.inf, branch[3]),
        ),
    )


def awkward_grid(seed):
    """Islands, pumps, negative demand, shifters, series capacitors, loops on one bus and missing ratings."""
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 8))
    demand = random.uniform(-40, 120, size) * (random.random(size) < 0.8)
    units = [
        (random.integers(size), random.uniform(-30, 170), random.uniform(-30, 70), random.uniform(70, 250))
        for _ in range(random.integers(0, 5))
    ]
    branches = [
        (
            *random.integers(size, size=2),
            random.uniform(0.1, 0.4) if random.random() < 0.9 else -random.uniform(0.005, 0.02),
            random.uniform(15, 110) * (random.random() < 0.9),
            random.uniform(-10, 10) * (random.random() < 0.2),
        )
        for _ in range(random.integers(0, 2 * size + 2))
    ]
    return make_grid(demand, units, branches)


def with_links(grid, seed):
    """The grid with up to three DC links of any kind: lossy, reversed, stopped, or with three terminals."""
    random = np.random.default_rng([seed, 1])
    drawn_mw, links = list(grid.loads.demand_mw), []
    for number in range(random.integers(1, 4)):
        sent_mw = random.uniform(5, 90)
        received_mw = sent_mw * random.choice([1, 0.97]) * random.dirichlet(np.ones(random.choice([1, 1, 2])))
        one, other, *further = range(len(drawn_mw), len(drawn_mw) + 1 + received_mw.size)
        drawn_mw += list(random.permutation([sent_mw, *-received_mw]))
        in_service, is_line_commutated = random.random() < 0.9, random.random() < 0.4
        links.append(
            DcLink(
                f"L{number}", one, other, np.nan, np.nan, "", in_service, tuple(further), is_line_commutated
            )
        )
    converters = range(len(grid.loads.ids), len(drawn_mw))
    loads = Loads(
        (*grid.loads.ids, *(f"converter {row}" for row in converters)),
        np.append(grid.loads.bus, random.integers(len(grid.buses.ids), size=len(converters))),
        np.array(drawn_mw),
        exchanges=tuple(converters),
    )
    return replace(grid, loads=loads, controls=Controls(dc_links=tuple(links)))


def individual(grid, seed):
    """The grid with rates, ramps, prices and thresholds for some elements, and with three load curves."""
    random = np.random.default_rng(seed)
    ranges = {
        ("branch", "rate_per_year"): (0, 900),
        ("branch", "rate_multiplier"): (0, 5),
        ("branch", "rate_at_limit_per_hour"): (0, 0.3),
        ("branch", "trip_loading"): (1.2, 5),
        ("gen", "rate_per_year"): (0, 900),
        ("gen", "rate_multiplier"): (0, 5),
        ("gen", "ramp_mw_per_min"): (0.1, 9),
        ("gen", "generation_cost"): (20, 400),
        ("load", "shedding_cost"): (3000, 30000),
        ("dc", "rate_per_year"): (0, 900),
        ("dc", "rate_multiplier"): (0, 5),
    }
    parameters = {}
    for (kind, name), limits in ranges.items():
        count = len(grid.table(kind).ids)
        parameters[kind, name] = np.where(random.random(count) < 0.6, random.uniform(*limits, count), np.nan)
    minutes, loads = np.array([-10.0, 20, 70]), random.uniform(80, 120, (3, 3))
    curves = LoadCurves(minutes, loads, random.integers(-1, 3, len(grid.loads.ids)))
    return replace(grid, parameters=parameters, load_curves=curves)


def by_element(model, power_mw):
    """The engine's vector as the oracle's: each unit's output, and each bus's demand."""
    others = slice(model.converters.stop, None)
    demand = np.bincount(model.bus[others], -power_mw[others], len(model.grid.buses.ids))
    return power_mw[: model.unit_count], demand


def with_ac(grid, **given):
    """Lossless, with every unit at 1 p.u. and no reactive limit, unless `given` says otherwise."""
    buses, units, branches = (len(table.ids) for table in (grid.buses, grid.units, grid.branches))
    usual = {
        **{
            name: np.full(buses, v)
            for name, v in (("shunt_mva", 0j), ("shunt_in_demand_mw", 0.0), ("start_pu", 1 + 0j))
        },
        **{name: np.full(buses, v) for name, v in (("min_pu", 0.9), ("max_pu", 1.1))},
        "demand_mvar": np.zeros(len(grid.loads.ids)),
        **{
            name: np.full(units, v)
            for name, v in (("min_mvar", -1e4), ("max_mvar", 1e4), ("voltage_pu", 1.0))
        },
        **{
            name: np.full(branches, v)
            for name, v in (("tap", 1.0), ("from_shunt_pu", 0j), ("to_shunt_pu", 0j))
        },
        "output_mvar": np.zeros(units),
        "impedance_pu": 100j * grid.branches.reactance,
    }
    return replace(
        grid, ac=AcData(**usual | {name: np.array(v, usual[name].dtype) for name, v in given.items()})
    )
