"""Killing the daemon, its workers and its broker at random while events flow. A benchmark runs it longer."""

import itertools
import os
import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from pathlib import Path

from gridrisk import read_grid
from gridrisk_adapters.events.outbound import timestamp
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import Journal
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_shared.config.schema import Preparation
from servers import QUICK, Daemon, event, free_port, until
from support import RTS96, papers

GRID = read_grid(RTS96)
# The feed's times are long past, and it has ended when the last risk is awaited.
PATIENT = {"FEED__SILENCE_S": 1e12}


def feed(seed):
    rng = random.Random(seed)
    for number in itertools.count():
        attributes = {"id": str(number), "time": timestamp(1.7e9 + number)}
        if rng.random() < 0.05:
            kind = rng.choice(["outage", "restoration"])
            branch = rng.choice([1, 22, 23, 24, 60])
            yield event(kind, {"elements": [f"branch:{branch}"]}, **attributes)
        else:
            bus = rng.randrange(len(GRID.buses.ids))
            demand = {GRID.buses.ids[bus]: GRID.loads.demand_mw[bus] * rng.uniform(0.98, 1.02)}
            yield event("state", {"demand_mw": demand}, **attributes)


def stored(folder):
    """The IDs in the journal, and the state that a restart would have."""
    with closing(Database(folder, read_only=True)) as database:
        journal = Journal(database, "rts96")
        state = EventApplier.replayed(Inputs(GRID, Preparation(), papers()), journal).dump()["present"]
        # It holds the times of arrival, which differ from run to run.
        del state["doubts"]
        return sorted(int(entry.id) for entry in journal.events(0)), state


def workers(daemon):
    children = Path(f"/proc/{daemon.process.pid}/task/{daemon.process.pid}/children").read_text().split()
    return [int(pid) for pid in children if b"spawn_main" in Path(f"/proc/{pid}/cmdline").read_bytes()]


def survive(folder, wire, kills, seed=0, base=QUICK):
    """Assert that no acknowledged event is lost to the kills, and return what was done."""
    rng = random.Random(seed)
    port = free_port()
    over = threading.Event()
    # The test broker for Kafka acknowledges, and then loses, what comes while it shuts down.
    not_while_sending = threading.Lock()
    acknowledged = []
    done = {"kills": kills, "worker kills": 0, "broker restarts": 0}

    def send_all():
        for document in itertools.takewhile(lambda _: not over.is_set(), feed(seed)):
            until(lambda document=document: is_taken(document))
            acknowledged.append(document)
            time.sleep(0.003)

    def is_taken(document):
        with suppress(OSError), not_while_sending:
            client.send(document)
            return True

    daemon = Daemon(folder, port=port, base=base, **wire.settings | PATIENT).listening()
    client = wire.connect(daemon, listen=False)
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(send_all)
        try:
            for number in range(kills):
                if number % 5 == 1:
                    os.kill(until(lambda daemon=daemon: workers(daemon))[0], signal.SIGKILL)
                    done["worker kills"] += 1
                if number % 5 == 2 and wire.name != "http":
                    with not_while_sending:
                        wire.stop()
                    wire.start()
                    done["broker restarts"] += 1
                # Most kills come while events are being taken, and some during the start.
                if number % 5 != 4:
                    until(
                        lambda daemon=daemon: daemon.listening().metric(
                            "gridrisk_events_total", outcome="accepted"
                        )
                    )
                time.sleep(rng.uniform(0, 1.5))
                assert daemon.stop(signal.SIGKILL) == -signal.SIGKILL
                daemon = Daemon(folder, port=port, base=base, **wire.settings | PATIENT)
            over.set()
            sending.result()
            until(lambda: daemon.listening().metric("gridrisk_state_version") == len(acknowledged))
            risk = daemon.result("risk", len(acknowledged))
        finally:
            over.set()
            daemon.stop()

    calm = Daemon(folder, data="undisturbed", base=base, **PATIENT).listening()
    try:
        for start in range(0, len(acknowledged), 1000):
            until(lambda start=start: calm.post(acknowledged[start : start + 1000])[0] == 202)
        assert calm.result("risk", len(acknowledged))["outages"] == risk["outages"]
    finally:
        calm.stop()
    assert stored(daemon.data) == stored(calm.data)
    assert stored(daemon.data)[0] == list(range(len(acknowledged)))
    return done | {"events": len(acknowledged)}
