"""From an outage to its first current risk while measurements pour in, all through Mosquitto."""

import itertools
import json
import queue
import tempfile
import threading
import time
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from common import INCIDENT, PEGASE1354, show
from gridrisk_engine.settings import Settings
from servers import Daemon, event, until
from wires import Mosquitto

NOISE = 0.005
DEFAULTS = Settings()
AS_SHIPPED = {
    "SEARCH__BUDGET_S": DEFAULTS.search.budget_s,
    "ADVICE__BUDGET_S": DEFAULTS.advice.budget_s,
    "REDISPATCH__DELAY_MIN": DEFAULTS.redispatch.delay_min,
    "SECURITY__BUDGET_S": DEFAULTS.security.budget_s,
    "STRATEGIES__AHEAD": 5,
    "AC__CHECK": True,
}


def single_values(grid, random, noise=NOISE):
    while True:
        bus = random.choice(np.flatnonzero(grid.loads.demand_mw))
        yield {"demand_mw": {grid.buses.ids[bus]: grid.loads.demand_mw[bus] * random.normal(1, noise)}}


def snapshots(grid, random, noise=NOISE):
    def noisy(ids, values):
        return dict(zip(ids, (values * random.normal(1, noise, values.size)).tolist(), strict=True))

    while True:
        yield {
            "generation_mw": noisy(grid.units.ids, grid.units.output_mw),
            "demand_mw": noisy(grid.loads.ids, grid.loads.demand_mw),
        }


@contextmanager
def fed(scenario, measurements, per_s, **settings):
    """A daemon under that feed, and a client that listens to its risk."""
    over = threading.Event()

    def feed():
        started_s = time.perf_counter()
        for number, data in enumerate(measurements(scenario.grid, np.random.default_rng(0))):
            if over.wait(started_s + number / per_s - time.perf_counter()):
                return
            sender.send_without_waiting(json.dumps(event("state", data)))

    with tempfile.TemporaryDirectory() as name, closing(Mosquitto(folder := Path(name))) as broker:
        (folder / "grid.toml").write_text(f"[grids.rts96]\nfile = '{scenario.path}'")
        daemon = Daemon(folder, "--config", folder / "grid.toml", **broker.settings | AS_SHIPPED | settings)
        feeder = threading.Thread(target=feed)
        try:
            daemon.listening()
            until(lambda: daemon.request("/readyz")[0] == 200)
            sender = broker.client()
            client = broker.client("gridrisk/+/risk")
            feeder.start()
            yield daemon, client
        finally:
            over.set()
            daemon.stop()


def trips(scenario, client, pause_s):
    """For ever: the seconds to the first current risk of an outage, which is then restored."""
    random = np.random.default_rng(1)
    for count in itertools.cycle(range(1, len(scenario.outages) + 1)):
        outages = scenario.outages[:count]
        time.sleep(random.uniform(0, 2 * pause_s))
        client.inbox = queue.Queue()
        client.seen = []
        started_s = time.perf_counter()
        client.send(event("outage", {"elements": outages}))
        client.receive("risk", outages=outages, stale=False)
        yield time.perf_counter() - started_s
        time.sleep(random.uniform(0, 2 * pause_s))
        client.send(event("restoration", {"elements": outages}))
        client.receive("risk", outages=[], stale=False)


def run():
    cases = (INCIDENT, single_values, 1000, 300, 0.15), (PEGASE1354, snapshots, 0.5, 100, 0.5)
    for scenario, measurements, per_s, count, pause_s in cases:
        with fed(scenario, measurements, per_s) as (daemon, client):
            started_s = time.perf_counter()
            waits_ms = 1000 * np.fromiter(trips(scenario, client, pause_s), float, count)
            taken = (daemon.metric("gridrisk_state_version") - 2 * count) / (time.perf_counter() - started_s)
        median, p99, most = np.percentile(waits_ms, [50, 99, 100])
        figures = f"median {median:.0f} ms, p99 {p99:.0f} ms, most {most:.0f} ms"
        show(scenario.name, f"{count} outages, {taken:.1f} measurement events/s taken: {figures}")
