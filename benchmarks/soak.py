"""An hour of ACTIVSg2000 in alarm, with default settings: noise on 20,000 tags, the N-1 list and a storm.

The storm moves to another area every 20 s, and a third line opens or closes every minute. It fails if the
memory of the daemon and its workers grows in the second half, or passes the runbook's figure. MINUTES in the
environment shortens it.
"""

import itertools
import time
from contextlib import suppress

import numpy as np
import psutil

from common import minutes, show
from full_feed import SCAN_S, lines_to_open
from servers import event
from texas_feed import TAGS, TEXAS, measured, served

RUNBOOK_MB = 2048
MOST_GROWTH = 0.05
PERIODS = 12
SCANS_PER_STORM = 10
SCANS_PER_SWITCHING = 30
STORM_MULTIPLIER = 50
AREAS = 8


def memory_mb(daemon):
    """Return the resident MB of the daemon, and of all its other processes."""
    own = psutil.Process(daemon.process.pid)
    others = 0
    for child in own.children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            others += child.memory_info().rss
    return own.memory_info().rss / 2**20, others / 2**20


def soak(daemon, seconds):
    """Return, for each scan, the time, both memories, and whether the risk was current and in alarm."""
    random = np.random.default_rng(0)
    incident = tuple(branch - 1 for branch in TEXAS.branches)
    topologies = [each for row in lines_to_open() for each in (incident, (*incident, row))]
    started_s = time.time()
    samples = []
    for scan in itertools.count():
        values = measured(topologies[scan // SCANS_PER_SWITCHING % len(topologies)], random).tolist()
        time.sleep(max(started_s + scan * SCAN_S - time.time(), 0))
        if (now_s := time.time()) > started_s + seconds:
            break
        # The risk is looked at just before a scan, and so has had 2 s to follow the last one.
        status, risk = daemon.request("risk")
        is_alarm = status == 200 and risk["level"] == "alarm"
        samples.append((now_s - started_s, *memory_mb(daemon), status == 200 and not risk["stale"], is_alarm))
        times_s = (now_s - 0.1 * random.random(TAGS)).tolist()
        lines = (f"T{tag},{values[tag]},{times_s[tag]:.6f}" for tag in range(TAGS))
        assert daemon.post("\n".join(lines).encode())[0] == 202
        if scan % SCANS_PER_STORM == 0:
            hit = scan // SCANS_PER_STORM % AREAS
            storm = {f"area:{area + 1}": STORM_MULTIPLIER if area == hit else None for area in range(AREAS)}
            assert daemon.post(event("conditions", {"rate_multiplier": storm}))[0] == 202
        daemon.request("/metrics")
    return np.array(samples, float)


def run():
    seconds = 60 * minutes(60)
    with served() as daemon:
        samples = soak(daemon, seconds)
        lists = daemon.metric("gridrisk_results_total", kind="security") or 0
        restarts = daemon.metric("gridrisk_worker_restarts_total")
    period = (samples[:, 0] * PERIODS // seconds).astype(int)
    for number in np.unique(period):
        own_mb, workers_mb = samples[period == number, 1:3].max(axis=0)
        minute = (number + 1) * seconds / PERIODS / 60
        show(f"to minute {minute:.3g}", f"daemon {own_mb:.0f} MB, workers {workers_mb:.0f} MB")
    current, alarm = samples[:, 3:].mean(axis=0)
    show("scans", f"{current:.0%} with a current risk, {alarm:.0%} in alarm; {lists:.0f} N-1 lists")
    total_mb = samples[:, 1:3].sum(axis=1)
    third, last = (total_mb[period // (PERIODS // 4) == quarter].mean() for quarter in (2, 3))
    show(
        "memory", f"at most {total_mb.max():.0f} MB; means of the last quarters {third:.0f} and {last:.0f} MB"
    )
    assert not restarts, "a worker was replaced, which would hide its growth"
    assert total_mb.max() < RUNBOOK_MB
    assert last < (1 + MOST_GROWTH) * third, "the memory keeps growing"
