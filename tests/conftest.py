import os

import pytest
from hypothesis import settings

from gridrisk_engine.warmup import warm_up
from servers import Daemon, Mosquitto

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def warm_kernels():
    """Compile once, for this process and for those that it starts."""
    for name in [name for name in os.environ if name.startswith("GRIDRISK_") and "__" in name]:
        del os.environ[name]
    warm_up()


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
    broker = Mosquitto(tmp_path)
    yield broker
    broker.stop()
