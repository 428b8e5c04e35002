"""Choosing 8 transformers of IEEE 300 at ±10%, counting losses of 100 MW or more, as Liu et al. 2018 do."""

import time

from common import Scenario, command, show
from references import MATPOWER, PGLIB

CASES = {
    Scenario("PGLib's ratings", PGLIB / "pglib_opf_case300_ieee.m", (), "papers"): ("--dispatch", "opf"),
    Scenario("derived ratings", MATPOWER / "case300.m", (), "papers"): ("--derive-ratings",),
}


def run():
    for scenario, flags in CASES.items():
        started_s = time.perf_counter()
        report = command("maintain", scenario, "--max", 8, "--threshold", 100, *flags)[0]
        work = f"{len(report['candidates'])} candidates, {report['samples']:,} samples"
        show(
            scenario.name,
            f"{work}, ±{report['plan']['relative_error']:.1%}, in {time.perf_counter() - started_s:.1f} s",
        )
        for name, outcome in {"no maintenance": report["baseline"], **report["methods"]}.items():
            show(name, f"{outcome['risk_mw']:.2f} MW, {outcome['elements']}")
