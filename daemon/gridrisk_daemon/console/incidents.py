"""Past incidents, found by applying the journal's events again.

This runs in a child process, and opens the journal read-only beside the daemon that writes it.
"""

import time
from contextlib import closing
from dataclasses import dataclass, field

from gridrisk_adapters.events.inbound import parse_event
from gridrisk_adapters.storage.journal import Entry, Journal
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.models import Inputs
from gridrisk_engine.results.common import Named

QUIET_S = 30 * 60
"""An incident ends when nothing has been switched for this long."""
MOST_CHANGES = 10
"""A longer incident goes on in a new one, so that each report fits on a page."""


@dataclass(frozen=True)
class IncidentStep:
    """One state of an incident, the Unix time at which its event arrived, and what that event switched."""

    state_version: int
    time_s: float
    went_out: tuple[Named, ...] = ()
    came_back: tuple[Named, ...] = ()


@dataclass
class JournalledIncident:
    """Changes of topology that came close together, and the last state before the incident ended."""

    changes: list[IncidentStep] = field(default_factory=list)
    afterwards: IncidentStep | None = None


class IncidentFinder:
    """The incidents in one grid's journal. Each event is read once, however often they are asked for."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._applier: EventApplier | None = None
        self._out: list[Named] = []
        self._last_read = 0
        self._incidents: list[JournalledIncident] = []

    def read_on(self, journal: Journal, seconds: float) -> bool:
        """Read further events for about so long, and return whether the journal's end was reached."""
        deadline_s = time.monotonic() + seconds
        with closing(journal.events(self._last_read)) as entries:  # type: ignore[type-var]
            for entry in entries:
                self._read(journal, entry)
                self._last_read = entry.state_version
                if time.monotonic() > deadline_s:
                    return False
        return True

    def incidents(self, journal: Journal) -> list[JournalledIncident]:
        """Return the incidents so far that retention has left whole, the newest first."""
        while self._incidents:
            first = self._incidents[0].changes[0].state_version
            if journal.reaches(first - 1) and journal.reaches(first):
                break
            del self._incidents[0]
        return self._incidents[::-1]

    def _read(self, journal: Journal, entry: Entry) -> None:
        before = entry.state_version - 1
        if self._applier is None or self._applier.version != before:
            # Retention, or a snapshot from another daemon, has left a gap in the events.
            if not journal.reaches(before):
                return
            self._applier = EventApplier.replayed(self._inputs, journal, before)
            self._out = _outages(self._applier)
        applier = self._applier
        applier.apply(applier.resolve(parse_event(entry.event), entry.received_s, applier.model))

        latest = self._incidents[-1] if self._incidents else None
        if latest and entry.received_s > latest.changes[-1].time_s + QUIET_S:
            latest = None
        if applier.topology_version == applier.version:
            self._add_change(latest, entry, _outages(applier))
        elif latest:
            latest.afterwards = IncidentStep(entry.state_version, entry.received_s)

    def _add_change(self, incident: JournalledIncident | None, entry: Entry, out: list[Named]) -> None:
        if incident is None or len(incident.changes) == MOST_CHANGES:
            incident = JournalledIncident()
            self._incidents.append(incident)
        went_out = tuple(each for each in out if each not in self._out)
        came_back = tuple(each for each in self._out if each not in out)
        incident.changes.append(IncidentStep(entry.state_version, entry.received_s, went_out, came_back))
        incident.afterwards = None
        self._out = out


def _outages(applier: EventApplier) -> list[Named]:
    model = applier.model
    return [
        Named(element=name, label=model.grid.label(model.names.find(name)))
        for name in applier.present.outages()
    ]
