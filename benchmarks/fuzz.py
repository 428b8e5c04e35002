"""Damaged case files and events, for a minute and a half each. Any error but a clean one ends it."""

import itertools
import json
import random
import time
import warnings

import gridrisk
from common import INCIDENT, show
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.events.framing import Refused, events_in
from gridrisk_adapters.formats import parse_grid
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.schema import Preparation
from references import MATPOWER
from servers import event

SECONDS = 90
PIECES = [
    *"[](){}=;,.'\"%-+*/^:~\n \\019e",
    "Inf",
    "NaN",
    "1e308",
    "1e-320",
    "end",
    "...",
    "null",
    "true",
    "[]",
    "é",
]


def damaged(text, rng):
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(text) + 1)
        other = rng.randrange(len(text) + 1)
        insert = rng.choice([rng.choice(PIECES), text[other : other + rng.randrange(40)], ""])
        text = text[:at] + insert + text[at + rng.choice([0, 1, 1, 2, 20]) :]
    return text.encode()


def fuzz(name, seeds, attempt):
    rng = random.Random(0)
    refused = 0
    slowest_s = 0.0
    deadline_s = time.monotonic() + SECONDS
    for count in itertools.count(1):
        content = damaged(rng.choice(seeds), rng)
        started_s = time.monotonic()
        try:
            attempt(content)
        except gridrisk.GridriskError:
            refused += 1
        except Exception as error:
            error.add_note(content.decode())
            raise
        slowest_s = max(slowest_s, time.monotonic() - started_s)
        if time.monotonic() > deadline_s:
            show(name, f"{count:,} inputs, {refused:,} refused cleanly, slowest {slowest_s:.2f} s")
            return


def run():
    def take(content):
        for each in events_in(Message(content))[0]:
            if isinstance(each, Refused):
                raise each
            applier.apply(applier.resolve(each, time.time(), applier.model))

    def read(content):
        gridrisk.check(parse_grid(content, "matpower", "case")).to_dict()

    texts = [(MATPOWER / f"case{name}.m").read_text() for name in ("5", "10ba", "15nbr", "4_dist")]
    cases = ["\n".join(line for line in text.split("\n") if not line.startswith("%")) for text in texts]
    applier = EventApplier(Inputs(INCIDENT.grid, Preparation(), Settings()))
    events = [
        event(
            "outage", {"elements": ["branch:22", "branch:114-116"]}, time="2026-01-01T00:00:00Z", sequence="7"
        ),
        [
            event(
                "state", {"demand_mw": {"101": {"value": 1.5, "validity": "GOOD"}}, "voltage_pu": {"1": 1.0}}
            )
        ],
        event("state", {"cgmes_ssh": "<a><b><Switch.open>true</Switch.open></b></a>", "complete": True}),
        event(
            "conditions", {"rating_mw": {"2": 9}, "load_forecast": {"minutes": [0], "load": {"area:1": [1]}}}
        ),
    ]
    with warnings.catch_warnings(action="error"):
        fuzz("cases", cases, read)
        fuzz("events", list(map(json.dumps, events)), take)
