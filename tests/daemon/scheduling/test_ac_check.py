"""The AC check on what the daemon publishes."""

import numpy as np
import pytest
from pypower.api import ppoption, runpf
from pypower.idx_bus import VM
from pypower.idx_gen import PG

from references import tables
from servers import ADVISING, event, outage, until

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")]

# The only unit that can relieve the lines from bus 1 holds no voltage, and lies behind a resistive line.
CASE = """mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1 0 0 1 1.1 0.9; 2 2 200 0 0 0 1 1 0 0 1 1.1 0.9; 3 1 0 0 0 0 1 1 0 0 1 1.05 0.95];
mpc.gen = [1 200 0 300 -300 1 100 1 300 0; 2 0 0 300 -300 1 100 1 0 0; 3 0 0 0 0 1 100 1 300 0];
mpc.branch = [
    1 2 0.001 0.05 0 150 0 0 0 0 1
    1 2 0.001 0.05 0 150 0 0 0 0 1
    3 2 0.15  0.2  0 500 0 0 0 0 1
];
"""


def solved_by_pypower(path, output_mw):
    case = tables(path)
    case["gen"][[0, 2], PG] = output_mw
    case["branch"] = case["branch"][1:]
    solved, has_converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11))
    assert has_converged
    return solved["gen"][0, PG], solved["bus"][2, VM]


def has_the_exact_voltage(path, advice):
    """The case gives every unit its output, so the two units share all losses by their headroom."""
    target_mw = {action["element"]: action["to_mw"] for action in advice["suggested"]["actions"]}
    scheduled_mw = np.array([target_mw["gen:1"], target_mw["gen:3"]])
    output_mw = scheduled_mw
    for _ in range(10):
        slack_mw, voltage_pu = solved_by_pypower(path, output_mw)
        losses_mw = slack_mw + output_mw[1] - scheduled_mw.sum()
        output_mw = scheduled_mw + losses_mw * (300 - scheduled_mw) / (300 - scheduled_mw).sum()
    return abs(advice["ac"]["findings"][0]["value"] - voltage_pu) < 1e-6


def test_a_suggestion_that_is_sound_in_dc_and_breaks_a_voltage_limit_goes_out_flagged(
    start_daemon, tmp_path, page
):
    (path := tmp_path / "rts96.m").write_text(CASE)
    daemon = start_daemon(path, AC__CHECK=True, **ADVISING)

    def checked(kind, version, status):
        return until(lambda: (result := daemon.result(kind, version))["ac"]["status"] == status and result)

    daemon.post(outage("branch:1"))
    paths = checked("risk", 1, "disagrees")["ac"]["findings"]
    assert {(each["of"], each["element"]) for each in paths} == {("path", "bus:3")}
    # The finding for an earlier round's suggestion stands until the last one has been checked.
    advice = until(
        lambda: has_the_exact_voltage(path, advice := checked("advice", 1, "disagrees")) and advice
    )
    assert advice["suggested"]["risk_mw"] < advice["baseline"]["risk_mw"]
    (finding,) = advice["ac"]["findings"]
    assert (finding["of"], finding["problem"], finding["element"], finding["limit"]) == (
        "suggestion",
        "voltage",
        "bus:3",
        1.05,
    )
    assert daemon.metric("gridrisk_ac_disagrees", kind="advice") == 1
    page.goto(daemon.url)
    assert finding["text"] in page.locator("#advice .flag", has_text="this suggestion").inner_text()

    daemon.post(event("state", {"generation_mvar": {"3": -30}}))
    checked("advice", 2, "agrees")
    daemon.post(event("state", {"voltage_pu": {"1": 0.88, "2": 0.88}}))
    until(lambda: any(each["of"] == "present" for each in daemon.result("risk", 3)["ac"]["findings"]))
    daemon.post(event("state", {"demand_mvar": {"3": 900}}))
    until(lambda: daemon.result("risk", 4)["ac"]["findings"][0]["problem"] == "no solution")
    page.get_by_text("no AC solution").first.wait_for()
