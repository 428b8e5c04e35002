"""Whether the first plan clears each state by PYPOWER, how long it is, and its N-1 rank by OpenLoadFlow.

The states are the stressed ones of security-cases.json, the listed incidents, and fresh ones from a fixed
seed. All settings are default, but for a budget of 5 s. `ONLY=states` takes one of those three sets.
OpenLoadFlow judges the plans of every `EVERY`th state, on the `CONTINGENCIES` branch outages that they affect
most.
"""

import os
import statistics
from functools import cache
from typing import NamedTuple

import numpy as np
from pypower.idx_brch import BR_STATUS, RATE_A
from pypower.idx_bus import BUS_TYPE, NONE, PQ, VMAX, VMIN
from pypowsybl import security as security_analysis

import gridrisk
from common import show
from gridrisk_engine.warmup import warm_up_plans
from incidents import ADVICE_BUDGET_S, FILES, fresh_incidents, grid_of, listed_incidents
from openloadflow import parameters
from openrao_reference import powsybl_network
from pypower_plans import PlanJudge
from security_cases import STATES

TEXAS = "case_ACTIVSg2000"
LARGE_GRID = 1000
ROUNDING = 0.002
"""In loading and in p.u. The two solvers share the slack a little differently."""
SHORT_TERM_LOADING, FAR_PU = 1.2, 0.05
WORSE = 0.02


class Tried(NamedTuple):
    grid: str
    outages: tuple[int, ...]
    kind: str
    plans: tuple
    is_cleared: bool
    baseline_mw: float


judge_of = cache(lambda grid: PlanJudge(FILES[grid]))


def states():
    listed = listed_incidents()
    yield (
        "states",
        [(TEXAS, tuple(each["outages"]), each["kind"]) for each in STATES if each["kind"] != "calm"],
    )
    for name, incidents in ("listed", listed), ("fresh", fresh_incidents(listed)):
        yield name, ((each.grid, each.outages, None) for each in incidents)


def kind_of(grid, outages):
    """Voltages that are outside their bands in the intact grid count only if they get worse."""
    judge = judge_of(grid)
    if (verdict := judge.after(outages)) is None:
        return "no solution"
    if verdict.loading.max() > 1:
        return "overload"
    return "voltage" if (verdict.outside_pu > judge.intact.outside_pu + WORSE).any() else None


def clears(grid, verdict, kind):
    if verdict is None or verdict.loading.max() > 1 + ROUNDING:
        return False
    return kind == "overload" or bool(
        (verdict.outside_pu <= judge_of(grid).intact.outside_pu + ROUNDING).all()
    )


def tried(grid, outages, kind):
    names = [f"branch:{number}" for number in outages]
    advice = gridrisk.advise(grid_of(grid), names, budget_s=ADVICE_BUDGET_S)
    plans = tuple(plan for plan in advice.plans if plan.purpose == "curative")
    is_cleared = bool(plans) and clears(grid, judge_of(grid).after(outages, plans[0].actions), kind)
    kinds = " ".join(action.kind for action in plans[0].actions) if plans else "no plan"
    shed = f"; sheds {plans[0].shed_mw:.0f} MW" if plans and plans[0].shed_mw else ""
    show(f"  {grid} {outages}, {kind}", f"{'cleared' if is_cleared else 'NOT CLEARED'} by {kinds}{shed}")
    return Tried(grid, outages, kind, plans, is_cleared, advice.baseline.risk_mw)


def report(title, found):
    for kinds in ("overload",), ("voltage", "no solution"):
        own = [each.is_cleared for each in found if each.kind in kinds]
        show(f"{title}, {' or '.join(kinds)}", f"{sum(own)} of {len(own)} cleared")
    first = [each.plans[0] for each in found if each.plans]
    counts = [len(plan.actions) for plan in first]
    show(
        "  actions: median; worst; plans with over 12",
        f"{statistics.median(counts):g}; {max(counts)}; {sum(count > 12 for count in counts)}",
    )
    moves_mw = [
        abs(action.to_mw - action.from_mw)
        for each in found
        if each.plans and len(grid_of(each.grid).buses.ids) >= LARGE_GRID
        for action in each.plans[0].actions
        if action.kind in ("redispatch", "shed")
    ]
    show(
        "  moves under 5 MW on large grids", f"{sum(each < 5 - 1e-6 for each in moves_mw)} of {len(moves_mw)}"
    )
    overloaded = [each.plans[0] for each in found if each.plans and each.kind == "overload"]
    show(
        "  first plans for overloads: control cost; MW shed; MW moved",
        "; ".join(
            f"{sum(getattr(plan, name) for plan in overloaded):,.0f}"
            for name in ("control_cost", "shed_mw", "moved_mw")
        ),
    )
    assessed = [each for each in found if each.plans and each.plans[0].risk_mw is not None]
    cuts = [1 - each.plans[0].risk_mw / each.baseline_mw for each in assessed if each.baseline_mw]
    show(
        f"  the first plan's cut in risk, on {len(cuts)}: median; worst; how many are below 0",
        f"{statistics.median(cuts):.0%}; {min(cuts):.0%}; {sum(cut < 0 for cut in cuts)}",
    )


def not_curable(verdict, rows):
    """By OpenLoadFlow, how many of these outages leave no solution, a flow above 120% or a far voltage."""
    case = {name: verdict.case[name] for name in ("version", "baseMVA", "bus", "gen", "branch")}
    bus, branch = case["bus"], case["branch"]
    # The importer would leave out the branches of an isolated bus.
    bus[bus[:, BUS_TYPE] == NONE, BUS_TYPE] = PQ
    network, ids = powsybl_network(case)
    nominal_kv = network.get_voltage_levels().nominal_v
    analysis = security_analysis.create_analysis()
    analysis.add_single_element_contingencies([ids[row] for row in rows if branch[row, BR_STATUS] > 0])
    analysis.add_monitored_elements(branch_ids=ids, voltage_level_ids=list(nominal_kv.index))
    result = analysis.run_ac(network, security_analysis.Parameters(parameters(tolerance="1e-4")))

    flows, voltages = result.branch_results.reset_index(), result.bus_results.reset_index()
    rating_mva = flows.branch_id.map(dict(zip(ids, branch[:, RATE_A], strict=True)))
    loading = np.maximum(np.hypot(flows.p1, flows.q1), np.hypot(flows.p2, flows.q2)) / rating_mva
    voltage_pu = voltages.v_mag / voltages.voltage_level_id.map(nominal_kv)
    is_far = (voltage_pu <= bus[:, VMIN].min() - FAR_PU) | (voltage_pu >= bus[:, VMAX].max() + FAR_PU)
    outcomes = result.post_contingency_results.items()
    unsolved = {name for name, each in outcomes if each.status.name not in ("CONVERGED", "NO_IMPACT")}
    return len(
        {*flows.contingency_id[loading > SHORT_TERM_LOADING], *voltages.contingency_id[is_far], *unsolved}
        - {""}
    )


def counts_by_openloadflow(state):
    """The counts of the offered plans that clear the state, the first plan's first."""
    judge = judge_of(state.grid)
    plans = [plan for plan in state.plans if plan.cleared_after_min is not None]
    verdicts = [judge.after(state.outages, plan.actions) for plan in plans]
    verdicts = [each for each in verdicts if clears(state.grid, each, state.kind)]
    loading = np.array([each.loading for each in verdicts])
    rows = set(
        np.argsort(-np.ptp(loading, axis=0) * loading.max(axis=0))[
            : int(os.environ.get("CONTINGENCIES", 40))
        ].tolist()
    )
    # Those that gridrisk itself tells the plans apart by are checked too.
    named = [set(plan.security.remaining) for plan in plans if plan.security] or [set()]
    differing = set.union(*named) - set.intersection(*named)
    rows |= {int(name.removeprefix("branch:")) - 1 for name in differing if name.startswith("branch:")}
    return [not_curable(each, sorted(rows)) for each in verdicts]


def ranking(found):
    rivalled = [
        each
        for each in found
        if each.grid == TEXAS
        and each.is_cleared
        and sum(plan.cleared_after_min is not None for plan in each.plans) > 1
    ]
    behind = []
    judged = rivalled[:: int(os.environ.get("EVERY", 1))]
    for state in judged:
        counts = counts_by_openloadflow(state)
        show(f"  {state.outages}: not curable by OpenLoadFlow", counts)
        behind.append(counts[0] - min(counts))
    show(
        "the first plan leaves the fewest that are not curable",
        f"{behind.count(0)} of {len(judged)}; at worst {max(behind, default=0)} more",
    )


def run():
    warm_up_plans()
    found = []
    for name, own in states():
        if name in os.environ.get("ONLY", name):
            kinds = [(grid, outages, kind or kind_of(grid, outages)) for grid, outages, kind in own]
            results = [tried(*each) for each in kinds if each[2]]
            report(name, results)
            found += results
    report("all", found)
    ranking(found)
