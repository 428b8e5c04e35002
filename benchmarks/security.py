"""The N-1 list: whether it agrees with other solvers, and its time beside lightsim2grid and OpenLoadFlow.

The time is that of the whole list with default settings, from a model that has been built. On the MATPOWER
cases the other two solve a random sample of the branch outages, and their times are scaled to the whole list.
lightsim2grid has one slack bus and no reactive limits. `ONLY=agreement` or `ONLY=speed` runs one part.
"""

import os
import statistics
import time

import numpy as np
from pypowsybl import security as security_analysis

import gridrisk
from ac_solver import by_lightsim2grid
from common import show
from gridrisk_engine.n_minus_1.analysis import WORSE_LOADING, WORSE_VOLTAGE_PU
from gridrisk_engine.warmup import warm_up_plans
from openloadflow import as_estimated, hold_outputs, parameters
from openrao_reference import powsybl_network
from real_plans import FOLDER
from references import MATPOWER, tables
from security_cases import MAINTENANCE, TEXAS, listed_wrongly

RUNS = 5
SAMPLE = 200
CLEAR = 0.02
"""Two points of loading, or 0.02 p.u. Nearer to a limit, either answer counts as right."""


def listed(grid, outages=()):
    return gridrisk.security(grid, outages, budget_s=0)


def by_openloadflow(network, elements):
    """Its result and its seconds, on two threads."""
    analysis = security_analysis.create_analysis()
    analysis.add_single_element_contingencies(list(elements))
    settings = security_analysis.Parameters(
        parameters(tolerance="1e-4"),
        security_analysis.IncreasedViolationsParameters(0, 0, 0, 0, 0),
        provider_parameters={"contingencyPropagation": "false", "threadCount": "2"},
    )
    started_s = time.perf_counter()
    result = analysis.run_ac(network, settings)
    return result, time.perf_counter() - started_s


def violations_of(network, result):
    """By contingency, how far each branch and each voltage level is past its permanent limit."""
    limits = network.get_loading_limits().reset_index()
    limits = limits[(limits.acceptable_duration == -1) & (limits.type == "CURRENT")]
    amperes = {(row.element_id, row.side): row.value for row in limits.itertuples()}
    nominal_kv = network.get_voltage_levels().nominal_v
    found = {}
    for row in result.limit_violations.reset_index().itertuples():
        if row.limit_type == "CURRENT":
            permanent = amperes.get((row.subject_id, row.side)) or amperes[row.subject_id, "NONE"]
            excess = row.value / permanent - 1
        else:
            excess = abs(row.value - row.limit) / nominal_kv[row.subject_id]
        own = found.setdefault(row.contingency_id.strip(), {})
        key = row.limit_type == "CURRENT", row.subject_id.strip()
        own[key] = max(own.get(key, 0), excess)
    return found


def french(month):
    network = as_estimated(FOLDER / f"{month}.xiidm.gz")
    grid = gridrisk.read_grid(network)
    result = listed(grid)
    hold_outputs(network)
    branches = network.get_branches(attributes=["connected1", "connected2"])
    units = network.get_generators(attributes=["connected"])
    elements = [*branches.index[branches.connected1 & branches.connected2], *units.index[units.connected]]
    theirs, seconds = by_openloadflow(network, elements)
    excess = violations_of(network, theirs)
    standing = excess.get("", {})
    ours = {each.name.partition(":")[2]: each for each in result.contingencies}
    bays = network.get_busbar_sections(attributes=["voltage_level_id"]).voltage_level_id
    level_of = {name.strip(): level.strip() for name, level in bays.items()}
    agreed, missed, false, unsolved = 0, [], [], []
    for name, outcome in theirs.post_contingency_results.items():
        name = name.strip()
        own, other = ours.get(name), excess.get(name, {})
        has_solution = outcome.status.name in ("CONVERGED", "NO_IMPACT")
        if not has_solution or (own and not own.has_solution):
            if has_solution != (not own or own.has_solution):
                unsolved.append(name)
            continue
        mine = {}
        for each in own.overloads if own else ():
            mine[True, each.element.removeprefix("branch:")] = each.loading - 1
        for each in own.voltages if own else ():
            key = False, level_of.get(each.element.removeprefix("bus:"))
            mine[key] = max(mine.get(key, 0), abs(each.voltage_pu - each.limit_pu))

        def clear(found):
            worse = {True: WORSE_LOADING, False: WORSE_VOLTAGE_PU}
            past = {key: standing[key] + worse[key[0]] if key in standing else 0 for key in found}
            return {key for key, value in found.items() if value > past[key] + CLEAR}

        # A result lists only the worst of each kind.
        is_full = {True: own and len(own.overloads) == 25, False: own and len(own.voltages) == 25}
        lacking = {key for key in clear(other) - set(mine) if not is_full[key[0]]}
        missed += [(name, key[1], round(other[key], 3)) for key in lacking]
        false += [(name, key[1], round(mine[key], 3)) for key in clear(mine) - set(other)]
        agreed += len(clear(other) & set(mine))
    show(
        f"{month}, {len(elements)} outages", f"{agreed} clear violations agree, of {len(ours)} listed outages"
    )
    show("  missed; false", f"{missed}; {false}")
    show("  only one has a solution", unsolved)
    return grid, seconds


def agreement():
    texas = gridrisk.read_grid(TEXAS)
    for case in MAINTENANCE:
        missed, false = listed_wrongly(listed(texas, [f"branch:{case['maintenance']}"]).to_dict(), case)
        show(f"ACTIVSg2000 without {case['maintenance']}", f"missed {missed}, false {false}")
    for month in ("january", "november") if FOLDER.exists() else ():
        grid, seconds = french(month)
        show("  gridrisk; OpenLoadFlow", f"{own_time(grid)}; {seconds:.0f} s")


def own_time(grid):
    results = [listed(grid) for _ in range(RUNS)]
    times_s = [each.elapsed_s for each in results]
    return f"{results[0].checked} in {statistics.median(times_s):.2f} s, at worst {max(times_s):.2f} s"


def speed():
    for path in TEXAS, MATPOWER / "case9241pegase.m":
        grid, case = gridrisk.read_grid(path), tables(path)
        count = listed(grid).checked
        rows = np.random.default_rng(0).choice(len(case["branch"]), SAMPLE, replace=False).tolist()
        lightsim_s, _ = by_lightsim2grid(case, [(row,) for row in rows])
        network, ids = powsybl_network(
            {name: case[name] for name in ("version", "baseMVA", "bus", "gen", "branch")}
        )
        _, base_s = by_openloadflow(network, [ids[rows[0]]])
        _, sample_s = by_openloadflow(network, [ids[row] for row in rows])
        show(path.stem, own_time(grid))
        show("  lightsim2grid, if two cores halve its time", f"{lightsim_s * count / SAMPLE / 2:.1f} s")
        show("  OpenLoadFlow", f"{base_s + (sample_s - base_s) * count / SAMPLE:.0f} s")


def run():
    warm_up_plans()
    for part in agreement, speed:
        if os.environ.get("ONLY", part.__name__) == part.__name__:
            part()
