"""The real daemon and its real worker process, while a solver fails."""

import os

import pytest

from servers import ADVISING, event, outage, until
from support import INCIDENT

pytestmark = pytest.mark.slow

# Python runs this as each process starts. In a worker, no plan's LP has a solution while the flag exists.
FAULT = """
import os, sys
if "--multiprocessing-fork" in sys.orig_argv:
    from gridrisk_engine.plans import relief
    solve = relief.least_cost_redispatch
    relief.least_cost_redispatch = lambda *a, **k: None if os.path.exists({flag!r}) else solve(*a, **k)
"""
WARNING = (
    "the advice is incomplete, because the first plans failed: "
    "a re-dispatch has no solution even with soft flow limits"
)


def test_a_failed_stage_is_reported_the_others_run_and_the_next_state_recovers(
    start_daemon, tmp_path, monkeypatch
):
    flag = tmp_path / "failing"
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text(FAULT.format(flag=str(flag)))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    daemon = start_daemon(**ADVISING | {"TIME__HORIZON_MIN": 45, "ADVICE__BUDGET_S": 4})
    daemon.result("advice", 0)

    flag.touch()
    daemon.post(outage(*INCIDENT))
    until(lambda: daemon.latest("advice", state_version=1, stale=False)["suggested"]["actions"])
    assert daemon.result("risk", 1)["risk"]["loss_mw"]["estimate"] > 0
    advice = daemon.latest("advice", state_version=1)
    assert (advice["plans"], advice["final"], advice["converged"]) == ([], False, False)
    assert (advice["warnings"][0], advice["degraded"], advice["reasons"]) == (WARNING, True, [WARNING])
    assert daemon.request("/readyz")[0] == 503
    (logged,) = daemon.logged("advice failed")
    assert (logged["cause"], "in least_relief" in logged["traceback"]) == (WARNING, True)

    flag.unlink()
    daemon.post(event("state", {"demand_mw": {"101": 130}}))
    advice = daemon.result("advice", 2)
    assert (bool(advice["plans"]), WARNING in advice["warnings"]) == (True, False)
    assert daemon.request("/readyz")[0] == 200
    assert daemon.metric("gridrisk_worker_restarts_total") == 0
