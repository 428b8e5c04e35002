"""What a grid's events add up to. The same events give the same state, and a snapshot holds all of it.

`resolve` changes nothing, so the intake runs it on the grid's thread, before the journal's write. `apply`
cannot fail, and runs on the event loop afterwards. So the state never holds an event that the journal lacks.
"""

import hashlib
from collections.abc import Mapping
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from gridrisk_adapters.events.inbound import Event, FileModel, NewModel, parse_event
from gridrisk_adapters.events.schedule import ScheduleReport
from gridrisk_adapters.storage.database import Database
from gridrisk_adapters.storage.journal import NEWEST, Journal
from gridrisk_adapters.storage.packing import unpack
from gridrisk_daemon.state.changes import Origin, StateChange, resolve
from gridrisk_daemon.state.conditions import NewConditions
from gridrisk_daemon.state.gaps import Gaps
from gridrisk_daemon.state.grid_state import GridState
from gridrisk_daemon.state.models import Inputs, NetworkModel
from gridrisk_daemon.state.schedules import NewSchedule, Schedules, resolve_schedule
from gridrisk_daemon.state.silence import SilenceGauge
from gridrisk_daemon.state.stored_state import dump_state, load_state
from gridrisk_engine.errors import InputError, refused_as
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.matching import identities
from gridrisk_engine.network.parameters import Kind

_KINDS: tuple[Kind, ...] = "branch", "gen", "load", "bus", "dc"
# How many of the newest events a snapshot can recognise as duplicates.
RECENT_KEPT = 1000


class ResolvedEvent(NamedTuple):
    """An event whose names have been found in the grid, so that it cannot fail to apply."""

    event: Event
    received_s: float
    change: StateChange | NewConditions | NewSchedule | NetworkModel

    def model_after(self, before: NetworkModel) -> NetworkModel:
        """Return the network model after this event. A model that arrives late replaces no newer one."""
        new = self.change
        return new if isinstance(new, NetworkModel) and new.time_s >= before.time_s else before


class Scenario(NamedTuple):
    """What to assess: the state that the injections were measured in, and the outages since."""

    given: Grid
    outages: tuple[Element, ...]
    network: str
    model: int
    """A serial number that tells one model of the network from the next. `network` is its digest."""


class EventApplier:
    """One grid's network model, its present state and the gaps in its feed, after `version` events."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.model = NetworkModel(inputs.grid)
        self.present = GridState(self.model, self.inputs)
        self.gaps = Gaps()
        self.schedules = Schedules()
        self.version = 0
        """The state version, which each event raises by one."""
        self.topology_version = 0
        """The version at which an element last went in or out of service."""
        self.structure_version = 0
        """The version at which anything but a measured value, a step or a limit last changed."""
        self.received_s = 0.0
        self.reported_s: float | None = None
        self.switched_s: float | None = None
        """The field's Unix times of the last event, and of the last that switched. They are not stored."""
        self.heard_s: float | None = None
        """The Unix time at which a usable measurement last arrived."""
        self.has_delivered = False
        """Whether the feed has given any usable value of the state."""
        self.silence_gauge = SilenceGauge()
        """A point map replaces it with one that knows what is mapped. It is not stored."""
        self._recent: dict[str, None] = {}
        """Digests of the newest events, so that a daemon that adopts a snapshot knows duplicates too."""

    @classmethod
    def replayed(cls, inputs: Inputs, journal: Journal, until: int = NEWEST) -> Self:
        """Return the state at version `until`, from the journal's last snapshot and the events after it."""
        applier = cls(inputs)
        try:
            if snapshot := journal.snapshot(until):
                applier.load(unpack(snapshot))
        except (ValueError, KeyError, TypeError) as error:
            raise journal.damaged(f"its snapshot: {error}") from error
        for entry in journal.events(applier.version, until):
            if entry.state_version != applier.version + 1:
                raise journal.damaged(f"event {applier.version + 1} is missing")
            with refused_as(f"{journal.database.path}: event {entry.state_version}", InputError):
                applier.apply(applier.resolve(parse_event(entry.event), entry.received_s, applier.model))
        return applier

    @classmethod
    def traced(cls, folder: Path, grid: str, version: int, digest: str) -> Self | None:
        """Return the state that a result's trace names, or None if the data folder does not hold it.

        It has the inputs of its time. The journal is only read, so its daemon may be running.
        """
        with closing(Database(folder, read_only=True)) as database:
            journal = Journal(database, grid)
            content = journal.inputs(digest)
            if content is None or not journal.reaches(version):
                return None
            try:
                return cls.replayed(Inputs.unpacked(content), journal, version)
            except ValueError as error:
                raise journal.damaged(error) from error

    def knows(self, event: Event) -> bool:
        """Return whether an event of this source and id is among the newest that were applied."""
        return _identity(event) in self._recent

    def resolve(self, event: Event, received_s: float, model: NetworkModel) -> ResolvedEvent:
        """Look an event's names up in `model`, or raise `InputError`. `received_s` is a Unix time."""
        # No event is newer than its arrival. Otherwise a clock that runs ahead would freeze an element.
        time_s = received_s if event.time_s is None else min(event.time_s, received_s)
        if isinstance(event.data, NewModel | FileModel):
            return ResolvedEvent(event, received_s, self.inputs.swapped(event.data, time_s))
        if isinstance(event.data, ScheduleReport):
            return ResolvedEvent(event, received_s, resolve_schedule(event.data, model, time_s))
        return ResolvedEvent(event, received_s, resolve(event.data, model, time_s))

    def apply(self, resolved: ResolvedEvent) -> None:
        """Change the state by one event, and raise the version."""
        event = resolved.event
        change = resolved.change
        self.version += 1
        self.received_s = resolved.received_s
        self._recent[_identity(event)] = None
        if len(self._recent) > RECENT_KEPT:
            del self._recent[next(iter(self._recent))]
        number = event.sequence
        fills_gap = number is not None and self.gaps.record(event.source, number, change.time_s)
        if isinstance(change, StateChange):
            change = replace(change, origin=Origin(event.source, resolved.received_s, number, fills_gap))
            self.has_delivered |= change.is_a_measurement or change.has_status_or_flow
        if isinstance(change, NetworkModel):
            switched = changed = self._swap_model(resolved.model_after(self.model))
        elif isinstance(change, NewSchedule):
            self.schedules.apply(change)
            switched = changed = False
        else:
            switched, changed = self.present.apply(change)
        if isinstance(change, StateChange) and change.is_a_measurement:
            self.heard_s = max(resolved.received_s, self.heard_s or 0)
            if change.complete:
                self.gaps.clear_until(change.time_s)
        self.reported_s = change.time_s
        if switched:
            self.topology_version = self.version
            self.switched_s = change.time_s
        if changed:
            self.structure_version = self.version

    def scenario(self, at_s: float | None = None) -> Scenario:
        """Return a copy of the present state, in the form in which a worker assesses it.

        Its conditions are those that hold at the Unix time `at_s` or, without it, as they were reported.
        """
        return Scenario(*self.present.given(at_s), self.model.digest, self.model.serial)

    def dump(self) -> dict[str, Any]:
        """Return the whole state as plain values. These keys are stored, so they must not change."""
        source = self.model.source
        return {
            "version": self.version,
            "topology_version": self.topology_version,
            "received_s": self.received_s,
            "heard_s": self.heard_s,
            "has_delivered": self.has_delivered,
            "recent": list(self._recent),
            "model": source and {"time_s": self.model.time_s, "data": source.model_dump()},
            "present": dump_state(self.present),
            "gaps": asdict(self.gaps),
            "schedules": self.schedules.dump(),
        }

    def load(self, dump: Mapping[str, Any]) -> None:
        """Load what `dump` returned into an applier that has had no events."""
        if model := dump["model"]:
            source = (FileModel if "grid" in model["data"] else NewModel)(**model["data"])
            self.model = self.inputs.swapped(source, model["time_s"])
            self.present = GridState(self.model, self.inputs)
        load_state(self.present, dump["present"])
        self.version = self.structure_version = int(dump["version"])
        self.topology_version = dump["topology_version"]
        self.received_s = dump["received_s"]
        self.heard_s = dump["heard_s"]
        self.has_delivered = dump.get("has_delivered", self.version > 0)
        self._recent = dict.fromkeys(dump["recent"])
        self.gaps = Gaps(**dump["gaps"])
        if "schedules" in dump:
            self.schedules.load(dump["schedules"])

    def _swap_model(self, model: NetworkModel) -> bool:
        """Change to a model, and return whether it is new. Reports carry over to elements in both."""
        if model is self.model:
            return False
        same: dict[Kind, set[str]] = {}
        for kind in _KINDS:
            shared = set(identities(self.model.grid, kind)) & set(identities(model.grid, kind))
            same[kind] = {identity[0] for identity in shared}
        dump = dump_state(self.present)
        if any(
            value is not None and element_id not in same[name.partition(".")[0]]
            for name, column in dump["columns"].items()
            for element_id, (value, _) in column.items()
        ):
            self.gaps.others["reports on elements that the new model lacks were dropped"] = model.time_s
        self.model = model
        self.present = GridState(model, self.inputs)
        load_state(self.present, dump, same)
        return True


def _identity(event: Event) -> str:
    return hashlib.blake2b(repr((event.source, event.id)).encode(), digest_size=10).hexdigest()
