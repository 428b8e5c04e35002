"""Advice on a budget, against the best uniform tightening; and what the gradient costs."""

import time

import numpy as np

import gridrisk
from common import INCIDENT, PEGASE1354, SEEDS, Question, command, show, spread
from gridrisk_engine.advice.gradient import gradient
from gridrisk_engine.search.graph.evaluation import MONEY


def against_tightening(delay_min):
    question = Question(INCIDENT, delay_min)
    show(INCIDENT.name, f"a delay of {delay_min} min")
    totals = {
        loading: question.judge(question.tightened(loading)).total for loading in np.arange(0.7, 0.955, 0.01)
    }
    best = min(totals, key=totals.get)
    show("best uniform tightening", f"total cost {totals[best]:,.0f} at a loading of {best:.2f}")
    runs = [
        gridrisk.advise(INCIDENT.grid, INCIDENT.outages, settings=question.sections, budget_s=5, seed=s)
        for s in SEEDS
    ]
    show("baseline", f"{runs[0].baseline.risk_mw:.2f} MW, total cost {runs[0].baseline.total_cost:,.0f}")
    show("advice in 5 s, total cost", spread([run.suggested.total_cost / 1000 for run in runs], "thousand"))
    show(
        "its cut in risk",
        spread([100 - 100 * run.suggested.risk_mw / run.baseline.risk_mw for run in runs], "%"),
    )
    ends = [run.front[-1].risk_mw + run.front[-1].immediate_mw for run in runs]
    show("the front's cut in risk", spread([100 - 100 * mw / runs[0].baseline.risk_mw for mw in ends], "%"))


def at_scale():
    for delay_min in 30, 0:
        advice, peak_mb = command(
            "advise", PEGASE1354.under_papers, "--budget", 30, REDISPATCH__DELAY_MIN=delay_min
        )
        baseline, suggested, saving = advice["baseline"], advice["suggested"], advice["benefit"]["total_cost"]
        show(
            f"pegase1354, delay {delay_min} min",
            f"{baseline['risk_mw']:.0f} to {suggested['risk_mw']:.4g} MW; "
            f"{len(suggested['actions'])} moves; saves "
            f"{saving['estimate']:,.0f} ({saving['ci95'][0]:,.0f} to {saving['ci95'][1]:,.0f}); "
            f"{advice['elapsed_s']:.1f} s, {peak_mb:.0f} MB",
        )


def of_the_gradient():
    """δ and δ-dir are equations 25 and 26 of Yao et al. 2018, on slopes with their mean taken out."""
    for scenario, delay_min in (INCIDENT, 0), (PEGASE1354, 30):
        question = Question(scenario, delay_min)
        search = question.assessor.search(question.assessor.usual_mw)
        slopes, ratios, searched_s = [], [], 0.0
        for most in 20, 100, 300, 1000, 3000, 10_000:
            started_s = time.perf_counter()
            next((None for _ in search.work if search.transitions >= most), None)
            searched_s += (middle_s := time.perf_counter()) - started_s
            question.finish(question.assessor.slope(search))
            ratios.append((time.perf_counter() - middle_s) / searched_s)
            slope = question.finish(gradient(search, MONEY, with_control=False, negligible=1e-7))
            slopes.append(slope - slope.mean())
        norm, last = np.linalg.norm, slopes[-1]
        delta = [norm(slope - last) / norm(slopes[0] - last) for slope in slopes[1:-1]]
        direction = [norm(slope / norm(slope) - last / norm(last)) for slope in slopes[1:-1]]
        for name, values in (
            ("δ", delta),
            ("δ-dir", direction),
            ("gradient's time over the search's", ratios[1:-1]),
        ):
            show(
                f"{scenario.name}, {name} at 100, 300, 1000, 3000 intervals",
                ", ".join(f"{v:.2g}" for v in values),
            )


def run():
    for delay_min in 30, 0:
        against_tightening(delay_min)
    at_scale()
    of_the_gradient()
