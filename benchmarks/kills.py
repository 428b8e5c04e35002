"""Two hundred kills under load on each transport, of a daemon with default settings.

It fails if an acknowledged event is lost. KILLS in the environment shortens it, and ONLY=mqtt chooses one.
"""

import logging
import os
import tempfile
from contextlib import closing
from pathlib import Path

from common import show
from faults import survive
from wires import WIRES

KILLS = 200


def run():
    kills = int(os.environ.get("KILLS", KILLS))
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    for name in os.environ.get("ONLY", " ".join(WIRES)).split():
        with tempfile.TemporaryDirectory() as folder, closing(WIRES[name](Path(folder))) as wire:
            show(name, f"nothing lost: {survive(Path(folder), wire, kills, base={})}")
