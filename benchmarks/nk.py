"""N-k risk on the Polish grid: every pair, one cascade, and Random Chemistry beside Monte Carlo."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from common import ROOT, Scenario, command, show
from gridrisk_engine.cascade.relay import RelayCascade
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.settings import Settings

POLISH = Scenario(
    "Polish grid", ROOT.parent / "shared/reference/relay-cascades/polish2383_100.m", (), "papers"
)
RATES = "--rates", POLISH.path.with_name("polish2383_100_branches.csv")
RUNS, TOLERANCE = (500, 1000, 2000, 4000, 8000, 16000), 0.05


def run():
    if not POLISH.is_here():
        return
    with tempfile.TemporaryDirectory() as folder:
        (halved := Path(folder) / "halved.csv").write_text("branch,rate_multiplier\n96,0.5\n23,0.5\n169,0.5")
        started_s = time.perf_counter()
        exact = command("nk", POLISH, *RATES, "--exhaustive", "--new-rates", halved)[0]
        true_mw, pairs = exact["risk_mw"], exact["malignancies"]
        show(
            "every pair",
            f"{len(pairs)} pairs, {1000 * true_mw:.2f} kW, in {time.perf_counter() - started_s:.1f} s",
        )
        show("most sensitive", [each["element"] for each in exact["sensitivities"][:3]])
        show("with their rates halved", f"{1 - exact['changed_risk_mw'] / true_mw:.1%} less")
        one_cascade([[int(name.partition(":")[2]) - 1 for name in pair["elements"]] for pair in pairs])

        for runs in RUNS:
            found = command("nk", POLISH, *RATES, "--runs", runs, "--resume", Path(folder) / "progress")[0]
            sizes = [
                (order["k"], order["found"], round(order["estimated"] or 0)) for order in found["orders"]
            ]
            calls = f"{found['simulator_calls']:,} calls, converged {found['converged']}"
            show(
                f"Random Chemistry, {runs} runs",
                f"{found['risk_mw'] / true_mw - 1:+.1%}, {calls}, sets {sizes}",
            )

    sampled = command("nk", POLISH, *RATES, "--method", "monte-carlo", "--budget", 120)[0]
    low, high = sampled["risk_mw_ci95"]
    show("Monte Carlo", f"{1000 * low:.1f} to {1000 * high:.1f} kW, {sampled['simulator_calls']:,} calls")
    # Its variance is known from the pairs, which is far surer than the few blackouts that it has seen.
    variance = sum(pair["probability"] * pair["loss_mw"] ** 2 for pair in pairs)
    draws = variance * (1.96 / (TOLERANCE * true_mw)) ** 2
    show("its calls for ±5% at 95%", f"{draws * sampled['simulator_calls'] / sampled['draws']:,.0f}")


def one_cascade(pairs):
    branches = replace(POLISH.grid.branches, rating_mw=POLISH.grid.branches.other_ratings_mw["B"])
    cascade, seconds = (
        RelayCascade(SystemModel(replace(POLISH.grid, branches=branches), Settings(profile="papers"))),
        [],
    )
    for pair in pairs[0], *pairs:
        started_s = time.perf_counter()
        cascade.run(pair)
        seconds.append(time.perf_counter() - started_s)
    show(
        "a malignant cascade",
        f"mean {1000 * np.mean(seconds[1:]):.1f} ms, most {1000 * max(seconds[1:]):.1f} ms",
    )
