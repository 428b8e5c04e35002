"""Real processes on loopback: the daemon, the command line and a browser."""

import asyncio
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
import uuid
from contextlib import contextmanager
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import RTS96

GRIDRISK = str(Path(sys.executable).with_name("gridrisk"))
PATIENCE_S = 90
QUICK = {"SEARCH__BUDGET_S": 1, "ADVICE__BUDGET_S": 0.05, "REDISPATCH__DELAY_MIN": 0}
QUICK |= {"STRATEGIES__AHEAD": 0, "SECURITY__BUDGET_S": 0, "AC__CHECK": False, "PROFILE": "papers"}
ADVISING = {"ADVICE__BUDGET_S": 3}
DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def environment(settings):
    return os.environ | {f"GRIDRISK_{key}": str(value) for key, value in settings.items()}


def run(*arguments, cwd=None, **settings):
    command = [GRIDRISK, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=environment(settings), cwd=cwd, timeout=180
    )


class IdleWorker:
    """It never becomes ready, so a test that uses it pays for no search."""

    pid = 0

    async def wait_until_ready(self):
        await asyncio.Event().wait()

    def interrupt(self):
        pass

    def stop(self):
        pass


def until(condition):
    started_s = time.monotonic()
    while not (found := condition()):
        waited_s = time.monotonic() - started_s
        assert waited_s < PATIENCE_S, "gave up waiting"
        # Asking often would take the processor from what is waited for.
        time.sleep(min(0.02 + waited_s / 10, 0.12))
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def program(name):
    if not (found := shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


@contextmanager
def browser_page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=["--no-proxy-server"])
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.set_default_timeout(1000 * PATIENCE_S)
        yield page
        browser.close()


def event(kind, data, **attributes):
    envelope = {"specversion": "1.0", "id": str(uuid.uuid4()), "source": "test", "subject": "rts96"}
    return envelope | {"type": f"gridrisk.{kind}", "data": data} | attributes


def outage(*elements, **attributes):
    return event("outage", {"elements": list(elements)}, **attributes)


class Daemon:
    def __init__(
        self, folder, *arguments, grid="rts96", data="data", port=0, preexec_fn=None, base=QUICK, **settings
    ):
        self.grid = grid
        self.data = folder / data
        self.headers = {}
        self.opener = DIRECT
        self.log_file = folder / f"{uuid.uuid4()}.log"
        command = [
            GRIDRISK,
            "serve",
            *map(str, arguments or [RTS96]),
            "--port",
            str(port),
            "--data-dir",
            self.data,
        ]
        with self.log_file.open("w") as log:
            env = environment(base | settings)
            self.process = subprocess.Popen(command, stderr=log, env=env, preexec_fn=preexec_fn)

    def listening(self):
        until(lambda: self.process.poll() is not None or self.logged("listening"))
        self.url = self.logged("listening")[0]["url"]
        return self

    def logged(self, message):
        """Return the log records with this message, and assert that every line of the log is JSON."""
        lines = self.log_file.read_text().split("\n")[:-1]
        assert all(line.startswith("{") for line in lines), lines
        return [record for record in map(json.loads, lines) if record["event"] == message]

    def open(self, path, body=None, headers=None):
        route = path if path.startswith("/") else f"/v1/grids/{self.grid}/{path}"
        try:
            return self.opener.open(
                urllib.request.Request(self.url + route, body, self.headers | (headers or {})),
                timeout=PATIENCE_S,
            )
        except urllib.error.HTTPError as response:
            return response

    def request(self, path, body=None, headers=None):
        with self.open(path, body, headers) as response:
            text = response.read().decode()
            is_json = response.headers.get_content_type() == "application/json"
            return response.status, json.loads(text) if is_json else text

    def post(self, document, path="events", headers=None):
        body = document if isinstance(document, bytes) else json.dumps(document).encode()
        return self.request(path, body, {"Content-Type": "application/cloudevents+json"} | (headers or {}))

    def latest(self, path, **wanted):
        """Wait until the route answers with these values, and return its answer."""

        def found():
            status, data = self.request(path)
            return status == 200 and wanted.items() <= data.items() and data

        return until(found)

    def result(self, kind, version, final=True):
        return self.latest(kind, state_version=version, stale=False, **({"final": True} if final else {}))

    def follow(self, published):
        """Add the data of every publication to a list, from a thread that ends with the daemon."""
        stream = self.open("stream")

        def read():
            with stream:
                published.extend(json.loads(line[6:])["data"] for line in stream if line[:6] == b"data: ")

        threading.Thread(target=read, daemon=True).start()
        return self

    def metric(self, name, **labels):
        families = text_string_to_metric_families(self.request("/metrics")[1])
        samples = [sample for family in families for sample in family.samples if sample.name == name]
        return next((sample.value for sample in samples if labels.items() <= sample.labels.items()), None)

    def stop(self, signum=signal.SIGTERM):
        self.process.send_signal(signum)
        try:
            return self.process.wait(PATIENCE_S)
        finally:
            self.process.kill()
