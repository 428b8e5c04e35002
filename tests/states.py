"""From event documents to a grid's state, without any process or socket."""

import json

from gridrisk import read_grid
from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.events.framing import Refused, events_in
from gridrisk_adapters.events.inbound import parse_event
from gridrisk_adapters.events.outbound import timestamp
from gridrisk_adapters.storage.packing import pack, unpack
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.schema import Preparation
from servers import event
from support import RTS96, papers

GRID = read_grid(RTS96)
INPUTS = Inputs(GRID, Preparation(), papers())
ANCHORED = Inputs(GRID, Preparation(), Settings(profile="control-room"))
NOW_S = 1_800_000_000
START_S = 1_767_225_600


def at(second):
    """The field time of an event, so many seconds after `START_S`."""
    return timestamp(START_S + second)


def state(second, **data):
    return event("state", data, time=at(second))


def applied(applier, *documents):
    for document in documents:
        payload = document if isinstance(document, bytes) else json.dumps(document).encode()
        for each in events_in(Message(payload))[0]:
            if isinstance(each, Refused):
                raise each
            applier.apply(applier.resolve(each, NOW_S + applier.version, applier.model))
    return applier


def applier_after(*documents, inputs=INPUTS):
    return applied(EventApplier(inputs), *documents)


def received(applier, second, document):
    """Apply an event that arrives so many seconds after `START_S`."""
    applier.apply(applier.resolve(parse_event(json.dumps(document)), START_S + second, applier.model))
    return applier


def restarted(applier):
    """Another applier, from a snapshot of this one."""
    restored = EventApplier(applier.inputs)
    restored.load(unpack(pack(applier.dump())))
    return restored


def initial_outages(applier):
    return [applier.model.grid.name(element) for element in applier.scenario().outages]


def matpower_text(case):
    """A PYPOWER case as a file."""
    lines = ["function mpc = snapshot", "mpc.version = '2';", "mpc.baseMVA = 100;"]
    for name in "bus", "gen", "branch":
        lines += [f"mpc.{name} = [", *(" ".join(map(repr, row)) + ";" for row in case[name].tolist()), "];"]
    return "\n".join(lines).encode()
