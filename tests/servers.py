"""Real processes on loopback: the daemon, the command line and Mosquitto."""

import json
import os
import queue
import shutil
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
import uuid
from pathlib import Path

import paho.mqtt.client as paho
import pytest
from prometheus_client.parser import text_string_to_metric_families

from support import RTS96

GRIDRISK = str(Path(sys.executable).with_name("gridrisk"))
PATIENCE_S = 90
QUICK = {"SEARCH__BUDGET_S": 1, "ADVICE__BUDGET_S": 3, "REDISPATCH__DELAY_MIN": 0, "STRATEGIES__AHEAD": 0}
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def environment(settings):
    return os.environ | {f"GRIDRISK_{key}": str(value) for key, value in settings.items()}


def run(*arguments, cwd=None, **settings):
    command = [GRIDRISK, *map(str, arguments)]
    return subprocess.run(
        command, capture_output=True, text=True, env=environment(settings), cwd=cwd, timeout=180
    )


def until(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def event(kind, data, **attributes):
    envelope = {"specversion": "1.0", "id": str(uuid.uuid4()), "source": "test", "subject": "rts96"}
    return envelope | {"type": f"gridrisk.{kind}", "data": data} | attributes


def outage(*elements, **attributes):
    return event("outage", {"elements": list(elements)}, **attributes)


class Daemon:
    def __init__(self, folder, *arguments, grid="rts96", preexec_fn=None, **settings):
        self.grid = grid
        self.log_file = folder / f"{uuid.uuid4()}.log"
        command = [
            GRIDRISK,
            "serve",
            *map(str, arguments or [RTS96]),
            "--port",
            "0",
            "--data-dir",
            folder / "data",
        ]
        with self.log_file.open("w") as log:
            env = environment(QUICK | settings)
            self.process = subprocess.Popen(command, stderr=log, env=env, preexec_fn=preexec_fn)

    def listening(self):
        until(lambda: self.process.poll() is not None or self.logged("listening"))
        self.url = self.logged("listening")[0]["url"]
        return self

    def logged(self, message):
        """Also holds that every line of the log is JSON."""
        lines = self.log_file.read_text().split("\n")[:-1]
        assert all(line.startswith("{") for line in lines), lines
        return [record for record in map(json.loads, lines) if record["event"] == message]

    def open(self, path, body=None, headers=None):
        route = path if path.startswith("/") else f"/v1/grids/{self.grid}/{path}"
        try:
            return _DIRECT.open(
                urllib.request.Request(self.url + route, body, headers or {}), timeout=PATIENCE_S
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

    def result(self, kind, version, final=True):
        def wanted():
            status, data = self.request(kind)
            return status == 200 and data["state_version"] == version and data["final"] >= final and data

        return until(wanted)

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


class Mosquitto:
    def __init__(self, folder):
        self._program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not self._program:
            (pytest.fail if os.environ.get("CI") else pytest.skip)("mosquitto is not installed")
        self.port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._config = folder / "mosquitto.conf"
        user = "user root\n" if os.geteuid() == 0 else ""
        self._config.write_text(
            f"listener {self.port} 127.0.0.1\nallow_anonymous true\nlog_dest none\n{user}"
        )
        self._clients = []
        self.start()

    def start(self):
        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        self._process = subprocess.Popen([self._program, "-c", self._config])
        until(listens)

    def stop(self):
        while self._clients:
            self._clients.pop().close()
        self._process.terminate()
        self._process.wait()

    def client(self, topics="gridrisk/#"):
        self._clients.append(MqttClient(self.port, topics))
        return self._clients[-1]


class MqttClient:
    def __init__(self, port, topics):
        self._messages, subscribed = queue.Queue(), queue.Queue()
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.on_message = lambda _client, _data, message: self._messages.put(message)
        self._client.on_subscribe = lambda *_: subscribed.put(True)
        self._client.connect("127.0.0.1", port)
        self._client.loop_start()
        self._client.subscribe(topics, qos=1)
        subscribed.get(timeout=PATIENCE_S)

    def send(self, document, topic="gridrisk/rts96/events"):
        payload = document if isinstance(document, bytes) else json.dumps(document)
        self._client.publish(topic, payload, qos=1).wait_for_publish(PATIENCE_S)

    def receive(self, kind, prefix="gridrisk/rts96/", **wanted):
        """The next event on that topic whose data has these values."""
        while True:
            message = self._messages.get(timeout=PATIENCE_S)
            if message.topic == prefix + kind:
                document = json.loads(message.payload)
                if all(document["data"][key] == value for key, value in wanted.items()):
                    return document | {"retained": bool(message.retain)}

    def close(self):
        self._client.disconnect()
        self._client.loop_stop()
