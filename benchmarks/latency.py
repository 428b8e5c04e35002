"""From posting an outage to its first risk, first plan and stored advice, through the real daemon."""

import json
import subprocess
import sys
import tempfile
import time
import urllib.request
from pathlib import Path

from common import INCIDENT, show, spread
from gridrisk_adapters.events.outbound import envelope

REPEATS = 10


def run():
    with tempfile.TemporaryDirectory() as folder:
        listed = Path(folder) / "list.txt"
        listed.write_text(", ".join(INCIDENT.outages))
        gridrisk = [sys.executable, "-m", "gridrisk"]
        where = [INCIDENT.path, "--data-dir", folder, "--profile", "papers"]
        subprocess.run(
            [*gridrisk, "prepare", *where, "--contingencies", listed], capture_output=True, check=True
        )
        with subprocess.Popen([*gridrisk, "serve", *where, "--port", "0"], stderr=subprocess.PIPE) as daemon:
            try:
                url = next(record["url"] for record in map(json.loads, daemon.stderr) if "url" in record)
                measure(f"{url}/v1/grids/rts96")
            finally:
                daemon.terminate()


def measure(url):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    stream = (
        json.loads(line[6:])
        for line in direct.open(f"{url}/stream", timeout=60)
        if line.startswith(b"data: ")
    )

    def post(kind, data):
        body = envelope("benchmark", f"gridrisk.{kind}", "rts96", data).encode()
        return json.load(direct.open(f"{url}/events", body))["state_version"]

    def first(kind, version, is_wanted=lambda data: True):
        return next(
            e["data"]
            for e in stream
            if e["type"] == f"gridrisk.{kind}"
            and e["data"]["state_version"] == version
            and not e["data"]["stale"]
            and is_wanted(e["data"])
        )

    risk_s = []
    plan_s = []
    advice_s = []
    for repeat in range(REPEATS):
        # The load differs each time, so no tree survives, and the worker is busy when the outage comes.
        first("risk", post("state", {"complete": True, "demand_mw": {"101": 109 + repeat}}))
        started_s = time.perf_counter()
        version = post("outage", {"elements": INCIDENT.outages})
        first("risk", version)
        risk_s.append(time.perf_counter() - started_s)
        first("advice", version, lambda data: data["plans"])
        plan_s.append(time.perf_counter() - started_s)
        advice = first("advice", version, lambda data: data["suggested"]["actions"] or data["final"])
        advice_s.append(time.perf_counter() - started_s)
        if not advice["prepared"]:
            show("note", "this advice did not come from the store")
    show(
        "RTS-96 incident",
        f"first risk {spread(risk_s)}; first plan {spread(plan_s)}; stored advice {spread(advice_s)}",
    )
