"""The real daemon under feeds as they are: fast, noisy, patchy or silent."""

import time

import pytest

from gridrisk import assess
from servers import ADVISING, event, outage, until
from support import DATA, INCIDENT, RTS96

SMALL = DATA / "conformance" / "no-delay" / "grid.m"


def demand(load_mw, **attributes):
    return event("state", {"demand_mw": {"101": load_mw}}, **attributes)


def test_noise_within_the_dead_band_costs_no_work(start_daemon):
    daemon = start_daemon()
    daemon.post(demand(108))
    daemon.result("advice", 1)
    risk, work = daemon.result("risk", 1), daemon.metric("gridrisk_transitions_total")
    for load_mw in 108.2, 107.9, 108.3:
        daemon.post(demand(load_mw))
    assert daemon.result("risk", 4)["trace"] == risk["trace"]
    assert daemon.metric("gridrisk_transitions_total") == work
    daemon.post(demand(112))
    assert daemon.result("risk", 5)["trace"]["state_version"] == 5


def test_a_feed_that_never_rests_starves_neither_risk_nor_advice(start_daemon):
    daemon, loads_mw = start_daemon(**ADVISING), iter([106, 110] * 10_000)
    daemon.post(outage(*INCIDENT))

    def is_advised():
        daemon.post(demand(next(loads_mw)))
        time.sleep(0.2)
        status, advice = daemon.request("advice")
        return status == 200 and not advice["stale"] and advice["suggested"]["actions"]

    until(is_advised)
    assert daemon.request("risk")[1]["level"] == "alarm"


def test_a_doubtful_feed_marks_the_results_and_says_why(start_daemon):
    daemon = start_daemon(FEED__SILENCE_S=4)

    def doubt(cause):
        def found():
            status, risk = daemon.request("risk")
            return status == 200 and risk["degraded"] and cause in " ".join(risk["reasons"]) and risk

        return until(found)

    daemon.post([demand(108, sequence="001"), demand(108, sequence="004")])
    doubt("sequence 2 to 3 from 'test' is missing")
    assert doubt("the feed is silent")["stale"]
    assert (daemon.request("status")[1]["status"], daemon.metric("gridrisk_degraded")) == ("degraded", 1)
    daemon.post(event("state", {"complete": True}, sequence="005"))
    daemon.latest("risk", stale=False, degraded=False, reasons=[])
    daemon.post(demand(900))
    doubt("generation and demand differ")


def test_the_network_is_swapped_without_a_restart_and_stays_swapped(start_daemon):
    daemon = start_daemon()
    daemon.result("risk", 0)
    assert "data.content" in daemon.post(event("model", {"content": str(RTS96)}))[1]["error"]
    daemon.post([event("model", {"content": SMALL.read_text()}), outage("branch:8")])
    assert daemon.post(outage("branch:22"))[0] == 400
    expected = assess(SMALL, ["branch:8"], settings={"redispatch": {"delay_min": 0}}).risk.loss_mw.estimate
    for _ in range(2):
        assert daemon.result("risk", 2)["risk"]["loss_mw"]["estimate"] == pytest.approx(expected, rel=0.03)
        daemon.stop()
        daemon = start_daemon()
