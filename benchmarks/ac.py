"""The findings of Yao et al. 2016 on IEEE 30, the loss of a calm RTS-96, and the time of one power flow."""

import tempfile
import time
from pathlib import Path

import numpy as np

import gridrisk
from common import CALM, Scenario, command, show
from gridrisk_engine.model.ac_system import AcSystem
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.settings import Settings
from ieee30 import SETTINGS, VARIANTS, write_case
from references import MATPOWER

SAMPLES = 5000
CALM_SAMPLES = 20_000


def simulate(scenario, layers, *flags):
    """The result of `gridrisk simulate` and its seconds. Later layers of settings override earlier ones."""
    settings = {
        f"{section}__{key}".upper(): value
        for layer in layers
        for section, values in layer.items()
        for key, value in values.items()
    }
    started_s = time.perf_counter()
    report, _ = command("simulate", scenario, *flags, **settings)
    return report, time.perf_counter() - started_s


def mean_loss(report):
    low_mw, high_mw = report["loss_mw_ci95"]
    return f"{report['loss_mw']:.2f} ({low_mw:.2f} to {high_mw:.2f})"


def mean_time(solve, repeats=200):
    solve()
    started_s = time.perf_counter()
    for _ in range(repeats):
        solve()
    return f"{(time.perf_counter() - started_s) / repeats * 1e3:.3g} ms"


def findings_of_the_paper():
    flags = "--model", "ac", "--random-outages", 1, "--samples", SAMPLES
    with tempfile.TemporaryDirectory() as folder:
        scenario = Scenario("IEEE 30", write_case(Path(folder)), (), "papers")
        for name, changes in VARIANTS.items():
            report, seconds = simulate(scenario, [SETTINGS, changes], *flags)
            tail = report["tails"][1]
            figures = f"EDNS {mean_loss(report)}, VaR {tail['var_mw']:.1f}, CVaR {tail['cvar_mw']:.1f} MW"
            show(name, f"{figures}, in {seconds:.1f} s")
            if name == "as it is":
                by_stage = [np.round(stage["loss_mw_ci95"], 2).tolist() for stage in report["stages"]]
                show("  by stage, MW", by_stage)
                show("  by interval, MW", [round(each["loss_mw"], 2) for each in report["by_time"]])


def calm_grid():
    for name, changes in ("as it is", {}), ("no unit outages", VARIANTS["no unit outages"]):
        report, _ = simulate(CALM.under_papers, [changes], "--model", "ac", "--samples", CALM_SAMPLES)
        show(f"{CALM.name}, {name}", f"{mean_loss(report)} MW")


def one_power_flow():
    import pandapower.networks

    # Each starts from the network in memory, and builds its matrices anew.
    grid = gridrisk.read_grid(MATPOWER / "case_ieee30.m")
    ours = mean_time(lambda: AcSystem(SystemModel(grid, Settings(profile="papers"))).given)
    net = pandapower.networks.case_ieee30()
    theirs = mean_time(lambda: pandapower.runpp(net, enforce_q_lims=True))
    show("one whole power flow with reactive limits; pandapower's", f"{ours}; {theirs}")


def run():
    findings_of_the_paper()
    calm_grid()
    one_power_flow()
