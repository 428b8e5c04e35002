"""An hour of measurements, outages and scrapes, with three floods of ten times the rate limit among them.

It fails if an acknowledged event is missing, or if the daemon's memory or open files keep growing.
MINUTES in the environment shortens it.
"""

import itertools
import json
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import numpy as np

from common import INCIDENT, minutes, show
from faults import workers
from servers import Daemon, event, until
from wires import Mosquitto

MINUTES = 60
PERIODS = 12
STEADY_PER_S = 100
# The default is 5,000, and ten times that is more than one machine can send beside the daemon.
LIMIT_PER_S = 500
FLOOD_FACTOR = 10
FLOOD_SHARE_OF_PERIOD = 0.1
FLOODS = {3: "MQTT at QoS 1", 6: "MQTT at QoS 0", 8: "HTTP"}
"""By the period that each begins."""
BATCHES_PER_S = 10
MOST_GROWTH = 0.1
MOST_RISE_IN_FLOODS = 0.5
SETTINGS = {"PROFILE": "control-room", "STORE__MAX_MB": 20, "FEED__MAX_EVENTS_PER_S": LIMIT_PER_S}
SETTINGS |= {"SEARCH__BUDGET_S": 10, "ADVICE__BUDGET_S": 10, "REDISPATCH__DELAY_MIN": 30}
SETTINGS |= {"STRATEGIES__AHEAD": 5, "AC__CHECK": True}
PAGES_PER_MB = 256


def measurements(seed):
    random = np.random.default_rng(seed)
    loads = INCIDENT.grid.loads
    rows = np.flatnonzero(loads.demand_mw)
    while True:
        row = rows[random.integers(rows.size)]
        yield event("state", {"demand_mw": {loads.ids[row]: loads.demand_mw[row] * random.normal(1, 0.003)}})


def paced(per_s, is_over):
    """Yield once for each event that is due, until `is_over()`."""
    started_s = time.monotonic()
    for number in itertools.count():
        if is_over():
            return
        if (wait_s := started_s + number / per_s - time.monotonic()) > 0:
            time.sleep(wait_s)
        yield


def publish(client, per_s, is_over, qos, seed):
    """Send measurements through the broker, and return how many."""
    sent = 0
    for _, document in zip(paced(per_s, is_over), measurements(seed), strict=False):
        last = client.send_without_waiting(json.dumps(document), qos)
        sent += 1
        # The client has only 65,535 identifiers for messages that are not acknowledged yet.
        if sent % 1000 == 0:
            last.wait_for_publish()
    last.wait_for_publish()
    return sent


def flood(kind, daemon, broker, seconds):
    """Send ten times the limit for that long, and return how many events went out."""
    end_s = time.monotonic() + seconds
    per_s = FLOOD_FACTOR * LIMIT_PER_S
    if kind != "HTTP":
        qos = int(kind[-1])
        return publish(broker.client(), per_s, lambda: time.monotonic() > end_s, qos, seed=1)
    documents = measurements(seed=2)
    size = per_s // BATCHES_PER_S
    statuses = [
        daemon.post(list(itertools.islice(documents, size)))[0]
        for _ in paced(BATCHES_PER_S, lambda: time.monotonic() > end_s)
    ]
    assert set(statuses) <= {202, 429}
    return size * len(statuses)


def usage(daemon):
    """Return the MB of the daemon and of its workers, their open files, and the MB of the databases."""
    own, *children = (Path(f"/proc/{pid}") for pid in (daemon.process.pid, *workers(daemon)))

    def memory_mb(process):
        return int((process / "statm").read_text().split()[1]) / PAGES_PER_MB

    return [
        memory_mb(own),
        sum(map(memory_mb, children)),
        sum(len(list((each / "fd").iterdir())) for each in (own, *children)),
        sum(path.stat().st_size for path in daemon.data.glob("*.sqlite*")) / 2**20,
    ]


def watch(daemon, switchings, seconds):
    """Switch lines and scrape for that long, and return the peaks of `usage`."""
    end_s = time.monotonic() + seconds
    samples = []
    while time.monotonic() < end_s:
        # An outage has an allowance of its own, but a restoration waits with the flood.
        document = next(switchings)
        until(lambda document=document: daemon.post(document)[0] == 202 or time.monotonic() > end_s)
        time.sleep(min(3, seconds / 2))
        daemon.request("/metrics")
        samples.append(usage(daemon))
    return np.max(samples, axis=0)


def count(daemon, transport, outcome):
    return daemon.metric("gridrisk_events_total", transport=transport, outcome=outcome) or 0


def soak(daemon, broker, period_s):
    """Return the peaks of each period, and how many events were sent through the broker."""
    switchings = (
        event(kind, {"elements": INCIDENT.outages[:lines]})
        for lines in itertools.cycle(range(1, len(INCIDENT.outages) + 1))
        for kind in ("outage", "restoration")
    )
    over = threading.Event()
    peaks = []
    through_broker = 0
    with ThreadPoolExecutor(2) as pool:
        steady = pool.submit(publish, broker.client(), STEADY_PER_S, over.is_set, qos=1, seed=0)
        try:
            for period in range(PERIODS):
                flood_s = FLOOD_SHARE_OF_PERIOD * period_s
                kind = FLOODS.get(period)
                flooding = kind and pool.submit(flood, kind, daemon, broker, flood_s)
                peaks.append(watch(daemon, switchings, period_s))
                line = "daemon {:.0f} MB, workers {:.0f} MB, {:.0f} open files, databases {:.1f} MB"
                line = line.format(*peaks[-1])
                if flooding:
                    sent = flooding.result()
                    through_broker += 0 if kind == "HTTP" else sent
                    line += f"; flood of {sent / flood_s:,.0f} events/s by {kind}"
                show(f"to minute {(period + 1) * period_s / 60:g}", line)
        finally:
            over.set()
        return np.array(peaks), through_broker + steady.result()


def run():
    with tempfile.TemporaryDirectory() as name, closing(Mosquitto(Path(name))) as broker:
        daemon = Daemon(Path(name), **broker.settings | SETTINGS)
        try:
            until(lambda: daemon.listening().request("/readyz")[0] == 200)
            peaks, sent = soak(daemon, broker, 60 * minutes(MINUTES) / PERIODS)
            # Only messages at QoS 0 may be dropped, and each is counted.
            until(lambda: count(daemon, "mqtt", "accepted") + count(daemon, "mqtt", "throttled") == sent)
            show(
                "events",
                f"{sent:,} by MQTT, of which {count(daemon, 'mqtt', 'throttled'):,.0f} at QoS 0 dropped",
            )
        finally:
            daemon.stop()
    # The first flood fills the queues, so the last quarter is held against the second.
    quarter = PERIODS // 4
    growth = peaks[-quarter:].max(axis=0) / peaks[quarter : 2 * quarter].max(axis=0) - 1
    show("growth", "daemon {:+.0%}, workers {:+.0%}, open files {:+.0%}, databases {:+.0%}".format(*growth))
    rise = peaks.max(axis=0) / peaks[:quarter].max(axis=0) - 1
    show(
        "highest, over that before any flood",
        "daemon {:+.0%}, workers {:+.0%}, open files {:+.0%}, databases {:+.0%}".format(*rise),
    )
    assert rise[0] < MOST_RISE_IN_FLOODS, "a flood fills the daemon's memory"
    assert (growth < MOST_GROWTH).all(), "something keeps growing"
