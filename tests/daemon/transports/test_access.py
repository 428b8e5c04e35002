"""Who may reach the daemon over HTTP, and how fast."""

import json
import ssl
import urllib.request

import pytest
from aiohttp.test_utils import make_mocked_request

from gridrisk_daemon.transports.http.access import Guard, Refusal
from gridrisk_shared.config.transports import Http
from servers import event, outage, run
from support import ROOT

READ = "read-0123456789abcdef"
WRITE = "write-0123456789abcdef"


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


@pytest.mark.slow
def test_tls_client_certificates_and_separate_rights(start_daemon, certificates, tmp_path):
    files = certificates.files
    (tmp_path / "token").write_text(f"{WRITE}\n")
    tokens = {"HTTP__READ_TOKEN": READ, "HTTP__WRITE_TOKEN_FILE": tmp_path / "token"}
    daemon = start_daemon(HTTP__CERT_FILE=files["server"], HTTP__CA_FILE=files["ca"], **tokens)
    context = ssl.create_default_context(cafile=files["ca"])
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    daemon.opener = urllib.request.build_opener(*handlers)
    with pytest.raises(OSError):
        daemon.request("/healthz")
    context.load_cert_chain(files["client"])

    tries = {}, bearer("wrong"), bearer(READ), bearer(WRITE)
    assert [daemon.post(outage("branch:1"), headers=each)[0] for each in tries] == [401, 401, 403, 202]
    for path in "status", "/metrics":
        assert [daemon.request(path, headers=each)[0] for each in tries] == [401, 401, 200, 403]
    assert (daemon.open("stream").status, daemon.post({}, "what-if")[0]) == (401, 401)
    assert (daemon.request("/healthz")[0], list(daemon.request("/readyz")[1])) == (200, ["ready"])

    log = ROOT / "config" / "incident.jsonl"
    settings = certificates.for_client("HTTP") | tokens
    assert run("replay", log, "--to", daemon.url, "--speed", 0, **settings).returncode == 0
    assert "0123456789" not in daemon.log_file.read_text()


def test_off_loopback_a_right_without_a_token_is_nobodys():
    guard = Guard(Http(host="0.0.0.0", read_token=READ))
    request = make_mocked_request("POST", "/", bearer(READ) | {"Host": "127.0.0.1"})
    guard.admit(request, "read")
    with pytest.raises(Refusal) as refusal:
        guard.admit(request, "write")
    assert refusal.value.response.status == 403


@pytest.mark.slow
def test_limits_are_kept_and_a_flood_keeps_no_outage_out(start_daemon):
    daemon = start_daemon(FEED__MAX_EVENTS_PER_S=10)
    assert "recursion limit" in daemon.post(b"[" * 100_000)[1]["error"]
    assert "limit of 10,000" in daemon.post([{}] * 10_001)[1]["error"]
    flood = [event("state", {"demand_mw": {"101": 108}}) for _ in range(2000)]
    assert daemon.post(flood[1:])[0] == 202
    with daemon.open("events", json.dumps(flood[0]).encode()) as response:
        assert (response.status, int(response.headers["Retry-After"]) > 10) == (429, True)
    assert daemon.post(outage("branch:22")) == (202, {"state_version": 2000, "duplicate": False})
