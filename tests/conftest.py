import gc
import os
import sys
from contextlib import closing
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import trustme
from hypothesis import settings

from gridrisk._cli.main import main
from gridrisk_engine.warmup import warm_up
from servers import Daemon, browser_page, environment
from wires import WIRES, Kafka, MockKafka, Mosquitto

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def warm_kernels():
    """Compile once, for this process and for those that it starts."""
    for name in [name for name in os.environ if name.startswith("GRIDRISK_") and "__" in name]:
        del os.environ[name]
    warm_up()
    # As the product does, or collections take much of the time.
    gc.set_threshold(10_000, 20, 100)
    gc.freeze()


@pytest.fixture
def run_here(monkeypatch, capsys):
    """The command line, without the seconds that a new process takes."""

    def run_here(*arguments, **settings):
        monkeypatch.setattr(sys, "argv", ["gridrisk", *map(str, arguments)])
        with patch.dict(os.environ, environment(settings)), pytest.raises(SystemExit) as ended:
            main()
        printed = capsys.readouterr()
        return SimpleNamespace(returncode=ended.value.code, stdout=printed.out, stderr=printed.err)

    return run_here


@pytest.fixture
def start_daemon(tmp_path):
    started = []

    def start(*arguments, **options):
        started.append(Daemon(tmp_path, *arguments, **options))
        return started[-1].listening()

    yield start
    for daemon in started:
        daemon.stop()


@pytest.fixture
def mosquitto(tmp_path):
    with closing(Mosquitto(tmp_path)) as broker:
        yield broker


@pytest.fixture
def kafka(tmp_path):
    with closing(Kafka(tmp_path)) as broker:
        yield broker


@pytest.fixture(params=WIRES)
def wire(request, tmp_path):
    with closing((WIRES | {"mock-kafka": MockKafka})[request.param](tmp_path)) as made:
        yield made


@pytest.fixture
def certificates(tmp_path):
    authority, files = trustme.CA(), {name: tmp_path / f"{name}.pem" for name in ("ca", "server", "client")}
    authority.cert_pem.write_to_path(files["ca"])
    for name, subject in ("server", "127.0.0.1"), ("client", "client.test"):
        authority.issue_cert(subject).private_key_and_cert_chain_pem.write_to_path(files[name])
    return SimpleNamespace(
        files=files,
        for_client=lambda section: {
            f"{section}__CA_FILE": files["ca"],
            f"{section}__CERT_FILE": files["client"],
        },
    )


@pytest.fixture
def page():
    errors, addresses = [], []
    with browser_page() as page:
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: addresses.append(request.url))
        yield page
    assert not errors
    assert all(address.startswith("http://127.0.0.1:") for address in addresses)
