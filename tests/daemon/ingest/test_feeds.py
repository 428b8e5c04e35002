"""The real daemon under a fast feed, an unbalanced one and a new model."""

import time

import pytest

from gridrisk import assess
from servers import ADVISING, event, outage, until
from support import DATA, INCIDENT, PAPERS, RTS96

pytestmark = pytest.mark.slow

SMALL = DATA / "conformance" / "no-delay" / "grid.m"


def demand(load_mw, **attributes):
    return event("state", {"demand_mw": {"101": load_mw}}, **attributes)


def test_a_feed_that_never_rests_starves_neither_risk_nor_advice(start_daemon):
    daemon = start_daemon(**ADVISING, ALARM__WARNING_MW=1, ALARM__ALARM_MW=10)
    loads_mw = iter([106, 110] * 10_000)
    daemon.post(outage(*INCIDENT))

    def is_advised():
        daemon.post(demand(next(loads_mw)))
        time.sleep(0.2)
        status, advice = daemon.request("advice")
        return status == 200 and not advice["stale"] and advice["suggested"]["actions"]

    until(is_advised)
    assert daemon.request("risk")[1]["level"] == "alarm"


def test_measurements_that_do_not_balance_degrade_the_results(start_daemon):
    daemon = start_daemon()
    daemon.post(demand(900))
    risk = daemon.result("risk", 1)
    assert (risk["degraded"], risk["reasons"]) == (True, ["generation and demand differ by over 5% as given"])


def test_the_network_is_swapped_without_a_restart_and_stays_swapped(start_daemon):
    daemon = start_daemon()
    daemon.result("risk", 0)
    assert "data.content" in daemon.post(event("model", {"content": str(RTS96)}))[1]["error"]
    daemon.post([event("model", {"content": SMALL.read_text()}), outage("branch:8")])
    assert daemon.post(outage("branch:22"))[0] == 400
    expected = assess(
        SMALL, ["branch:8"], settings=PAPERS | {"redispatch": {"delay_min": 0}}
    ).risk.loss_mw.estimate
    for _ in range(2):
        assert daemon.result("risk", 2)["risk"]["loss_mw"]["estimate"] == pytest.approx(expected, rel=0.03)
        daemon.stop()
        daemon = start_daemon()
