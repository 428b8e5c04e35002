"""The hours ahead: a day against separate runs and PYPOWER, its time, and a year of day-ahead forecasts.

The year is sampled at every 29th hour, which meets each hour of the day. `AHEAD_EVERY=1` takes them all.
`ONLY` may be `day`, `texas`, `year` or `whole_year`.
"""

import os
import resource
import tempfile
import time
from collections import Counter
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
from pypower.idx_bus import BS, BUS_I, BUS_TYPE, PD, PV, QD, REF
from pypower.idx_gen import GEN_BUS, GEN_STATUS, PG, PMAX, PMIN, QMAX, QMIN

import gridrisk
from common import show
from gridrisk._studies.ahead_setup import AheadSources, ahead_study
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.topology_processor import joined_nodes
from gridrisk_engine.settings import Settings
from gridrisk_engine.studies.jobs import run_serially
from gridrisk_shared.config.schema import Config
from pypower_reference import PypowerReference, read_case
from references import MATPOWER

DATA = Path(str(files("dispatches_data.packages.rts_gmlc")))
GMLC, TEXAS = MATPOWER / "case_RTS_GMLC.m", MATPOWER / "case_ACTIVSg2000.m"
SERIES = "Load/{}_regional_Load", "WIND/{}_wind", "PV/{}_pv", "RTPV/{}_rtpv", "Hydro/{}_hydro"
GMLC_DAY = "2020-07-15", "2020-07-16"
TEXAS_DAY = "2016-08-11", "2016-08-12"
"""This is the day of the year's peak."""
EVERY = int(os.environ.get("AHEAD_EVERY", "29"))
NEAR_LIMIT = 0.02
CABLES = {"branch:10", "branch:51", "branch:89"}
"""Without one of these, the reactor at its end pulls the voltage down, at any load."""


def gmlc_job(kind, first=None, end=None, dispatch="scopf"):
    paths = [DATA / "timeseries_data_files" / f"{each.format(kind)}.csv" for each in SERIES]
    sources = AheadSources(
        GMLC, paths, None, None, DATA / "SourceData/gen.csv", (), Clock.of("UTC", None, first, end)
    )
    return ahead_study(sources, Config(network={"dispatch": dispatch})).first_job


def at_steps(job, steps):
    return replace(job, schedule=job.schedule.at(np.isin(np.arange(job.schedule.times_s.size), steps)))


def cpu_s():
    return sum(sum(resource.getrusage(who)[:2]) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))


def write_case(path, grid, output_mw):
    """Save a step of RTS-GMLC. PYPOWER's slack is the running plant with the widest range of Mvar."""
    case = read_case(GMLC)
    bus, gen = case["bus"], case["gen"]
    bus[:, [PD, QD, BS]] = np.column_stack(
        [grid.loads.demand_mw[: len(bus)], grid.ac.demand_mvar[: len(bus)], grid.ac.shunt_mva.imag]
    )
    gen[:, [PG, GEN_STATUS, PMIN, PMAX]] = np.column_stack(
        [output_mw, grid.units.in_service, grid.units.min_mw, grid.units.max_mw]
    )
    # A unit with no range of Mvar is a negative load to PYPOWER, and must not set its bus's voltage.
    holds = (gen[:, GEN_STATUS] > 0) & (gen[:, QMAX] > gen[:, QMIN])
    range_mvar = np.bincount(grid.units.bus, (gen[:, QMAX] - gen[:, QMIN]) * holds, len(bus))
    bus[:, BUS_TYPE] = np.where(range_mvar > 0, PV, 1)
    bus[range_mvar.argmax(), BUS_TYPE] = REF
    set_point = dict(zip(gen[holds, GEN_BUS], gen[holds, 5], strict=True))
    gen[:, 5] = [set_point.get(number, 1.0) for number in gen[:, GEN_BUS]]
    assert (bus[grid.units.bus, BUS_I] == gen[:, GEN_BUS]).all()
    tables = (
        f"mpc.{name} = [\n"
        + "".join(" ".join(map(repr, row)) + ";\n" for row in case[name].tolist())
        + "];\n"
        for name in ("bus", "gen", "branch")
    )
    path.write_text(f"mpc.baseMVA = {case['baseMVA']};\n{''.join(tables)}")


def violations(result):
    """By contingency and element, the loading or the voltage. None stands for the present state."""
    states = [(None, result), *((each.name, each) for each in result.contingencies)]
    found = {(name, None): 0.0 for name, each in states if each.has_solution is False}
    found |= {(name, o.element): o.loading for name, each in states for o in each.overloads}
    return found | {(name, v.element): v.voltage_pu for name, each in states for v in each.voltages}


def against_pypower(step, path, model, counts):
    """Compare the overloads at present, and after each branch outage that splits nothing."""
    grid = model.grid
    # PYPOWER shares no losses, so it is given the outputs with those of the present state.
    write_case(path, grid, model.given_ac.solution.output_mw)
    reference = PypowerReference(path, has_limits=True)
    ours = violations(step)
    present = reference.loading(())
    for row in None, *range(len(grid.branches.ids)):
        out = () if row is None else (row,)
        name = None if row is None else f"branch:{row + 1}"
        if joined_nodes(grid, grid.live_branches & ~grid.marked("branch", out)).any():
            continue
        loading = reference.loading(out)
        if (loading is None) != ((name, None) in ours):
            show(
                f"  {step.time}, {name}",
                f"only {'gridrisk' if loading is None else 'PYPOWER'} has a solution",
            )
        if loading is None or (name, None) in ours:
            counts[
                "no solution, both" if loading is None and (name, None) in ours else "no solution, one"
            ] += 1
            continue
        # A standing overload is listed again only if a contingency worsens it.
        limit = np.where((present > 1) & (row is not None), present + 0.02, 1.0)
        is_ours = np.array([(name, f"branch:{each}") in ours for each in grid.branches.ids])
        is_clear = np.abs(loading - limit) > NEAR_LIMIT
        counts["overloads found"] += (is_ours & (loading > limit)).sum()
        counts["missed"] += (~is_ours & (loading > limit) & is_clear).sum()
        counts["false"] += (is_ours & (loading < limit) & is_clear).sum()
        for each in np.flatnonzero((is_ours != (loading > limit)) & is_clear):
            own = ours.get((name, f"branch:{each + 1}"), 0)
            write_case(path, grid, model.present_flows(out).solution.output_mw)
            shared = PypowerReference(path, has_limits=True).loading(out)[each]
            show(
                f"  {step.time}, {name}",
                f"branch:{each + 1} at {own:.1%}; by PYPOWER {loading[each]:.1%}, or {shared:.1%} with the "
                "outage's losses shared",
            )


def day():
    job = gmlc_job("DAY_AHEAD", *GMLC_DAY)
    result = job.run(run_serially)
    none = np.zeros(len(job.grid.units.ids), bool)
    counts = Counter()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "step.m"
        for number, step in enumerate(result.steps):
            grid = job.scheduled.at(number, none, none)
            write_case(path, grid, grid.units.output_mw)
            alone = gridrisk.security(path, budget_s=0)
            ours, theirs = violations(step), violations(alone)
            is_same = ours.keys() == theirs.keys() and all(
                abs(ours[key] - theirs[key]) < 1e-4 for key in ours
            )
            counts["steps with the same violations as `security`"] += is_same
            counts["with the same level"] += step.level == alone.level
            against_pypower(step, path, SystemModel(grid, job.settings), counts)
    show("a day of RTS-GMLC, 24 steps", ", ".join(f"{what}: {count}" for what, count in counts.items()))


def timed_texas(what, **options):
    started, started_cpu_s = time.perf_counter(), cpu_s()
    first, end = TEXAS_DAY
    result = gridrisk.ahead(
        TEXAS,
        MATPOWER / "scenarios_ACTIVSg2000.m",
        start="2016-01-01",
        from_time=first,
        to_time=end,
        workers=os.cpu_count(),
        **options,
    )
    levels = dict(Counter(step.level for step in result.steps))
    show(what, f"{time.perf_counter() - started:.1f} s, {cpu_s() - started_cpu_s:.1f} s of CPU; {levels}")
    return result


def texas():
    timed_texas("a day of ACTIVSg2000")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "planned.csv"
        path.write_text(f"element,from,to\nbranch:2300,{TEXAS_DAY[0]} 08:00,{TEXAS_DAY[0]} 16:00\n")
        result = timed_texas("  with an outage judged at every step", planned=path)
    show("  verdict", result.planned[0].summary)


def timed(job):
    started_cpu_s = cpu_s()
    steps = job.run(run_serially).steps
    show(
        f"{len(steps):,} steps across RTS-GMLC's year",
        f"{(cpu_s() - started_cpu_s) / len(steps):.3f} s of CPU each",
    )
    return steps


def foretold(what, pairs, is_counted):
    ahead, real = (
        {(number, key) for number, step in enumerate(steps) for key in violations(step) if is_counted(*key)}
        for steps in zip(*pairs, strict=True)
    )
    for unit, said, came in (
        ("violations", ahead, real),
        ("hours", *({n for n, _ in each} for each in (ahead, real))),
    ):
        show(
            f"  {what}, {unit}",
            f"{len(said & came):,} of {len(came):,} foretold; {len(said - came):,} of {len(said):,} false",
        )


def year():
    job = gmlc_job("DAY_AHEAD")
    hours = np.arange(0, job.schedule.times_s.size, EVERY)
    timed(at_steps(job, np.linspace(0, hours[-1], 24).astype(int)))
    timed(at_steps(job, np.linspace(0, hours[-1], 96).astype(int)))
    ahead = timed(at_steps(job, hours))
    # Real time is the five minutes that begin at half past.
    real = at_steps(gmlc_job("REAL_TIME"), 12 * hours + 6).run(run_serially).steps
    for name, steps in ("day-ahead", ahead), ("real-time", real):
        counts = Counter(step.level for step in steps)
        show(
            f"{name} levels",
            ", ".join(f"{level} {count / len(steps):.0%}" for level, count in counts.items()),
        )
        causes = {
            "no solution": [step.has_solution is False for step in steps],
            "an overload": [bool(step.overloads) for step in steps],
            "a voltage outside its band": [bool(step.voltages) for step in steps],
            "a cable's loss not curable": [any(c.name in CABLES for c in step.not_curable) for step in steps],
            "another not curable": [any(c.name not in CABLES for c in step.not_curable) for step in steps],
        }
        show("  hours with", ", ".join(f"{cause} {np.mean(has):.0%}" for cause, has in causes.items()))
    pairs = list(zip(ahead, real, strict=True))
    show("the same level", f"{np.mean([one.level == other.level for one, other in pairs]):.0%} of the hours")
    for kind, word in ("branch", "overloads"), ("bus", "voltages"):
        foretold(f"present {word}", pairs, lambda name, at, kind=kind: name is None and kind in str(at))
        foretold(
            f"N-1 {word}", pairs, lambda name, at, kind=kind: name not in {None, *CABLES} and kind in str(at)
        )


def whole_year():
    """Every hour, with the N-1 list alone, shows whether anything grows faster than the steps."""
    settings = Settings(ahead={"max_transitions": 1, "budget_s": 0})
    job = replace(gmlc_job("DAY_AHEAD", dispatch="file"), settings=settings)
    timed(at_steps(job, np.arange(0, job.schedule.times_s.size, 91)))
    timed(job)
    show("  peak memory", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def run():
    for part in day, texas, year, whole_year:
        if os.environ.get("ONLY", part.__name__) == part.__name__:
            part()
