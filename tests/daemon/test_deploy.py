"""The files in deploy/, held against the tools that read them and against the real daemon."""

import json
import re
import socket
import subprocess
import tomllib
import urllib.parse
import urllib.request
from contextlib import closing

import jsonschema
import openapi_spec_validator
import pytest
import yaml

from gridrisk_daemon.contracts import write_all
from gridrisk_shared.config.loading import Layer, from_environment, from_file, load
from servers import DIRECT, GRIDRISK, PATIENCE_S, free_port, listens, outage, program, until
from support import INCIDENT, ROOT
from wires import Mosquitto

DEPLOY = ROOT / "deploy"
RULES = yaml.safe_load((DEPLOY / "prometheus" / "alerts.yml").read_text())["groups"][0]["rules"]
TOKEN = "0123456789abcdef"


def accepted(name, *arguments, **options):
    done = subprocess.run([program(name), *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
def test_promtool_accepts_the_rules_and_each_has_a_test_and_a_runbook_entry():
    folder = DEPLOY / "prometheus"
    accepted("promtool", "check", "rules", folder / "alerts.yml")
    accepted("promtool", "test", "rules", folder / "alerts_test.yml")
    accepted("promtool", "check", "config", "--syntax-only", folder / "prometheus.yml")
    tests = yaml.safe_load((folder / "alerts_test.yml").read_text())["tests"]
    fired = {case["alertname"] for test in tests for case in test["alert_rule_test"] if "exp_alerts" in case}
    explained = re.findall(r"`(Gridrisk\w+)`", (ROOT / "docs" / "integrator" / "runbook.md").read_text())
    assert {rule["alert"] for rule in RULES} == fired == set(explained)


@pytest.mark.slow
def test_prometheus_scrapes_the_daemon_and_every_query_finds_its_series(start_daemon, mosquitto, tmp_path):
    daemon = start_daemon(HTTP__READ_TOKEN=TOKEN, SECURITY__ENABLED=True, **mosquitto.settings)
    port = free_port()
    daemon.headers = {"Authorization": f"Bearer {TOKEN}"}
    config = yaml.safe_load((DEPLOY / "prometheus" / "prometheus.yml").read_text())
    config |= {"global": {"scrape_interval": "200ms"}, "rule_files": [str(DEPLOY / "prometheus/alerts.yml")]}
    (job,) = config["scrape_configs"]
    job["static_configs"] = [{"targets": [daemon.url.removeprefix("http://")]}]
    job["authorization"] = {"credentials": TOKEN}
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    command = [program("prometheus"), "--config.file", tmp_path / "prometheus.yml"]
    command += ["--storage.tsdb.path", tmp_path / "series", "--web.listen-address", f"127.0.0.1:{port}"]

    def query(expression):
        fields = urllib.parse.urlencode({"query": expression})
        try:
            with DIRECT.open(f"http://127.0.0.1:{port}/api/v1/query?{fields}") as answer:
                return json.load(answer)["data"]["result"]
        except urllib.error.HTTPError as error:
            assert error.code == 503, expression

    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as prometheus:
        try:
            daemon.post(outage(*INCIDENT))
            daemon.post(outage("gen:1") | {"type": "gridrisk.state", "data": {"demand_mw": {"101": 108}}})
            daemon.result("advice", 2)
            risk_mw = daemon.result("risk", 2)["risk"]["loss_mw"]["estimate"]
            until(lambda: listens(port) and query(f'gridrisk_risk_mw{{bound="estimate"}} == {risk_mw!r}'))
            panels = json.loads((DEPLOY / "grafana" / "gridrisk.json").read_text())["panels"]
            targets = [target for panel in panels for target in panel["targets"]]
            assert targets
            for target in targets:
                until(lambda target=target: query(target["expr"].replace("$grid", "rts96")))
            for series in re.findall(r"gridrisk_\w+(?:{.*?})?", " ".join(rule["expr"] for rule in RULES)):
                assert query(series), series
        finally:
            prometheus.terminate()
    accepted("promtool", "check", "metrics", input=daemon.request("/metrics")[1])


@pytest.mark.slow
def test_systemd_accepts_the_unit_and_finds_it_hardened(tmp_path):
    unit = tmp_path / "gridrisk.service"
    unit.write_text(
        (DEPLOY / "systemd" / unit.name).read_text().replace("/opt/gridrisk/bin/gridrisk", GRIDRISK)
    )
    assert accepted("systemd-analyze", "verify", "--recursive-errors=no", unit) == ""
    accepted("systemd-analyze", "security", "--offline=true", "--threshold=20", unit)


@pytest.mark.slow
def test_systemd_is_told_of_readiness_life_and_the_end(start_daemon, monkeypatch, tmp_path_factory):
    address = str(tmp_path_factory.mktemp("n") / "s")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(address)
        manager.settimeout(PATIENCE_S)
        monkeypatch.setenv("NOTIFY_SOCKET", address)
        daemon = start_daemon()
        assert [manager.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        assert daemon.logged("worker ready")
        daemon.stop()
        until(lambda: manager.recv(99) == b"STOPPING=1")


def test_the_settings_for_compose_and_kubernetes_load():
    service = yaml.safe_load((DEPLOY / "compose" / "compose.yml").read_text())["services"]["gridrisk"]
    for volume in service["volumes"]:
        assert not volume.startswith(".") or (DEPLOY / "compose" / volume.partition(":")[0]).exists()
    config = load(from_file(DEPLOY / "compose" / "gridrisk.toml"), *from_environment({}))
    assert (config.kafka.bootstrap_servers, config.mqtt.url.host) == (("kafka:9092",), "mosquitto")
    assert config.profile == "control-room"

    manifests = {m["kind"]: m for m in yaml.safe_load_all((DEPLOY / "kubernetes/gridrisk.yml").read_text())}
    config = load(Layer("map", tomllib.loads(manifests["ConfigMap"]["data"]["gridrisk.toml"])))
    assert config.profile == "control-room"
    (container,) = manifests["StatefulSet"]["spec"]["template"]["spec"]["containers"]
    assert container["ports"][0]["containerPort"] == config.http.port
    mounts = [mount["mountPath"] for mount in container["volumeMounts"]]
    for path in config.store.data_dir, config.http.read_token_file, *(g.file for g in config.grids.values()):
        assert any(path.is_relative_to(mount) for mount in mounts)


@pytest.mark.slow
def test_the_schemas_are_those_of_the_code_and_are_valid(tmp_path):
    written = {path.name: path.read_text() for path in write_all(tmp_path)}
    assert written == {path.name: path.read_text() for path in (DEPLOY / "schemas").iterdir()}, (
        "run gridrisk schemas deploy/schemas"
    )
    openapi_spec_validator.validate(json.loads(written["openapi.json"]))
    for name in (name for name in written if name.startswith("gridrisk.")):
        jsonschema.Draft202012Validator.check_schema(json.loads(written[name]))
    jsonschema.validate(outage("branch:1"), schema := json.loads(written["gridrisk.outage.json"]))
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(outage(), schema)


@pytest.mark.slow
def test_the_compose_broker_saves_its_queue_by_the_clock_and_not_for_each_message(tmp_path):
    shipped = (DEPLOY / "compose" / "mosquitto.conf").read_text().splitlines()
    saving = [line for line in shipped if line.startswith("autosave")]
    log = tmp_path / "broker.log"
    with closing(Mosquitto(tmp_path, "\n".join([*saving, f"log_dest file {log}"]))) as broker:
        client = broker.client()
        for _ in range(200):
            client.send(outage("branch:1"), retain=True)
        assert until(lambda: log.read_text().count("Saving in-memory database")) < 50
