"""Preventive plans on ACTIVSg2000: whether PYPOWER confirms their claims, and how OpenRAO compares.

The cases are the maintenance outages of security-cases.json, and ten fresh ones from a fixed seed: branches
whose outage violates nothing, but lets another load a branch above 120%. `ONLY=claims` or `ONLY=openrao` runs
one part, and `FRESH=3` takes fewer.

PYPOWER would need an hour for every contingency of one state. So lightsim2grid solves every branch outage,
and PYPOWER then solves those that either it or gridrisk puts near a limit. `EVERY=1` gives PYPOWER them all.
"""

import os
import statistics
import time
from functools import cache
from types import SimpleNamespace

import numpy as np
from pypower.idx_brch import BR_STATUS, RATE_A
from pypower.idx_gen import GEN_STATUS, PG, PMAX, PMIN

import gridrisk
from ac_solver import by_lightsim2grid, loadings_at
from common import show
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.unit_kinds import is_of_kind
from gridrisk_engine.settings import Settings
from gridrisk_engine.warmup import warm_up_plans
from openrao import candidates_for
from openrao_n_minus_1 import ACTION_COST, COST_PER_MW, SHORT_TERM_LOADING, optimised
from pypower_plans import PlanJudge
from security_cases import MAINTENANCE, TEXAS

FAR_PU = 0.05
NEAR_LOADING, NEAR_PU = 1.12, 0.12
"""PYPOWER solves a contingency whose loading passes the first, or whose voltage is the second from 1 p.u."""
ROUNDING = 0.005
GIVEN_LOADING = 1.05
"""OpenRAO is given the contingencies that load a branch above this. It would need hours for all."""
OPENINGS, UNITS_EACH_WAY = 10, 8

grid = cache(lambda: gridrisk.read_grid(TEXAS))
model = cache(lambda: SystemModel(grid(), Settings()))
judge = cache(lambda: PlanJudge(TEXAS))


def number_of(name):
    return int(name.partition(":")[2])


@cache
def listed(maintenance):
    return gridrisk.security(grid(), [f"branch:{maintenance}"], budget_s=0)


def overloading(maintenance, loading):
    """The listed branch outages that load a branch above this."""
    return [
        each
        for each in listed(maintenance).contingencies
        if each.name.startswith("branch:") and each.overloads and each.overloads[0].loading > loading
    ]


def cases():
    yield from (each["maintenance"] for each in MAINTENANCE)
    wanted = int(os.environ.get("FRESH", 10))
    for number in (np.random.default_rng(29).permutation(len(grid().branches.ids)) + 1).tolist():
        if not wanted:
            return
        # A lightly loaded branch is seldom missed, and trying them all would take long.
        if model().loading(model().given_point)[number - 1] > 0.5:
            state = listed(number)
            is_calm = state.has_solution and not (state.overloads or state.voltages or state.unsupplied_mw)
            if is_calm and overloading(number, SHORT_TERM_LOADING):
                wanted -= 1
                yield number


def near_a_limit(state):
    """The branch outages that lightsim2grid, without reactive limits, finds near a limit or cannot solve."""
    own, case = model(), state.case
    out = tuple(np.flatnonzero(case["branch"][:, BR_STATUS] == 0).tolist())
    islands = own.network.without(out).island_count
    rows = [row for row in range(own.branch_count) if row not in out]
    if os.environ.get("EVERY"):
        return {row + 1 for row in rows}
    points = {row: own.given_point.with_branches_out([*out, row]) for row in rows}
    rows = [row for row in rows if own.islands(points[row]).max() < islands]
    _, voltages_pu = by_lightsim2grid(case, [(row,) for row in rows], runs=1)
    system = AcSystem(own)
    loadings = {
        row: loadings_at(system, points[row], each) for row, each in zip(rows, voltages_pu, strict=True)
    }
    # Most outages change a branch very little, so the median is lightsim2grid's own loading before any.
    offset = state.loading - np.median([each for each in loadings.values() if each is not None], axis=0)
    return {
        row + 1
        for (row, loading), voltage_pu in zip(loadings.items(), voltages_pu, strict=True)
        if loading is None
        or (loading + offset).max() > NEAR_LOADING
        or abs(abs(voltage_pu) - 1).max() > NEAR_PU
    }


def by_pypower(maintenance, actions, also=()):
    """The highest loading after the actions, and by contingency how far it is past an alarm's limits."""
    state = judge().after([maintenance], actions)
    if state is None:
        return np.inf, {}
    excess = {}
    for name in {*(f"branch:{number}" for number in near_a_limit(state)), *also}:
        if name.startswith("branch:"):
            after = judge().after([maintenance, number_of(name)], actions)
        else:
            after = judge().after([maintenance], [*actions, SimpleNamespace(kind="trip", element=name)])
        excess[name] = (
            max(after.loading.max() - SHORT_TERM_LOADING, after.outside_pu.max() - FAR_PU)
            if after
            else np.inf
        )
    return state.loading.max(), excess


def claims(maintenance):
    """Whether PYPOWER confirms the first plan, and the contingencies not curable before and after it."""
    advice = gridrisk.advise(grid(), [f"branch:{maintenance}"])
    before = {each.name for each in advice.not_curable}
    plan = next((each for each in advice.plans if each.security and each.security.after < len(before)), None)
    claimed = set(plan.security.remaining) if plan else before
    loading, excess = by_pypower(maintenance, plan.actions if plan else (), before | claimed)
    missed = sorted(name for name, each in excess.items() if each > ROUNDING and name not in claimed)
    false = sorted(name for name in claimed if excess[name] < -ROUNDING)
    is_confirmed = loading <= 1 + ROUNDING and not missed and not false
    what = f"{len(plan.actions)} actions for {plan.control_cost:,.0f}" if plan else "no plan"
    risks = f"risk {advice.baseline.risk_mw:.2f} to {plan.risk_mw:.2f} MW" if plan and plan.risk_mw else ""
    verdict = "confirmed" if is_confirmed else f"NOT CONFIRMED: {loading:.1%}, missed {missed}, false {false}"
    show(f"  without {maintenance}", f"{len(before)} to {len(claimed)} by {what}; {risks}; {verdict}")
    return is_confirmed, len(before), len(claimed)


def same_actions(maintenance, worst):
    """The openings and the thermal units that do most for the worst contingency, by distribution factors."""
    own = model()
    out = maintenance - 1, number_of(worst.name) - 1
    gen = judge().intact.case["gen"]
    ptdf = own.network.without(tuple(sorted(out))).ptdf_row(
        own.bus, number_of(worst.overloads[0].element) - 1
    )
    harm = np.sign(worst.overloads[0].flow_mw) * ptdf[: own.unit_count]
    is_free = is_of_kind(own.kinds, "thermal") & (gen[:, GEN_STATUS] > 0)
    lowered = [unit for unit in np.argsort(-harm) if is_free[unit] and gen[unit, PG] > gen[unit, PMIN] + 20]
    raised = [unit for unit in np.argsort(harm) if is_free[unit] and gen[unit, PG] < gen[unit, PMAX] - 20]
    return candidates_for(out, OPENINGS), sorted({*lowered[:UNITS_EACH_WAY], *raised[:UNITS_EACH_WAY]})


def gridrisk_choice(maintenance, openings, units):
    own = model()
    settings = {
        "plans": {
            "forbidden_kinds": ["close", "split", "shift", "dc", "shed", "trip", "voltage", "tap", "shunt"],
            "forbidden_elements": [
                f"branch:{row + 1}" for row in range(own.branch_count) if row not in openings
            ],
        },
        "advice": {"fixed_units": [f"gen:{row + 1}" for row in range(own.unit_count) if row not in units]},
    }
    started_s = time.perf_counter()
    advice = gridrisk.advise(grid(), [f"branch:{maintenance}"], settings=settings)
    plans = [each for each in advice.plans if each.security and each.security.after < each.security.before]
    return (plans[0].actions if plans else ()), time.perf_counter() - started_s


def openrao_choice(maintenance, openings, units):
    """It is given the contingencies that overload a branch, and watches the branches that they load most."""
    case = judge().after([maintenance]).case
    contingencies = [number_of(each.name) - 1 for each in overloading(maintenance, GIVEN_LOADING)]
    loading = np.max([judge().after([maintenance, row + 1]).loading for row in contingencies], axis=0)
    change = loading - judge().after([maintenance]).loading
    monitored = np.flatnonzero((loading > 0.5) & (change > 0.02) & (case["branch"][:, RATE_A] > 0)).tolist()
    gen = case["gen"]
    ranges_mw = {int(unit): (gen[unit, PMIN], gen[unit, PMAX]) for unit in units}
    opened, output_mw, seconds = optimised(case, contingencies, monitored, openings, ranges_mw)
    actions = [SimpleNamespace(kind="open", element=f"branch:{row + 1}") for row in opened]
    actions += [
        SimpleNamespace(kind="redispatch", element=f"gen:{unit + 1}", from_mw=gen[unit, PG], to_mw=mw)
        for unit, mw in output_mw.items()
    ]
    return actions, seconds


def beside_openrao(maintenance):
    """By tool: the violations left in what OpenRAO is given and in all, the preventive cost, the seconds."""
    allowed = same_actions(maintenance, overloading(maintenance, SHORT_TERM_LOADING)[0])
    given = [each.name for each in overloading(maintenance, GIVEN_LOADING)]
    before = [each.name for each in listed(maintenance).not_curable]
    outcomes = {}
    for tool, choice in ("gridrisk", gridrisk_choice), ("OpenRAO", openrao_choice):
        actions, seconds = choice(maintenance, *allowed)
        loading, excess = by_pypower(maintenance, actions, [*before, *given])
        left = {name for name, each in excess.items() if each > ROUNDING}
        is_overloaded = int(loading > 1 + ROUNDING)
        moved_mw = sum(abs(each.to_mw - each.from_mw) for each in actions if each.kind == "redispatch")
        cost = ACTION_COST * len(actions) + COST_PER_MW * moved_mw
        outcomes[tool] = (
            len(left.intersection(given)) + is_overloaded,
            len(left) + is_overloaded,
            cost,
            seconds,
        )
        show(f"  without {maintenance}, {len(before)} not curable, {tool}", _figures(*outcomes[tool]))
    return outcomes


def _figures(of_given, of_all, cost, seconds):
    return f"leaves {of_given} of those given and {of_all} in all, for {cost:,.0f} in {seconds:.0f} s"


def run():
    warm_up_plans()
    only, numbers = os.environ.get("ONLY"), list(cases())
    if only != "openrao":
        confirmed, before, after = np.sum([claims(number) for number in numbers], axis=0)
        show(
            "default plans",
            f"{confirmed} of {len(numbers)} confirmed; not curable {before} before, {after} after",
        )
    if only != "claims":
        found = [beside_openrao(number) for number in numbers if overloading(number, SHORT_TERM_LOADING)]
        for tool in "gridrisk", "OpenRAO":
            of_given, of_all, cost, seconds = zip(*(each[tool] for each in found), strict=True)
            for name, middle in ("median", statistics.median), ("worst", max):
                figures = _figures(sum(of_given), sum(of_all), middle(cost), middle(seconds))
                show(f"{tool}, {len(found)} cases, {name} cost and time", figures)
