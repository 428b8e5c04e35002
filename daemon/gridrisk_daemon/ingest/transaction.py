"""Judging the events of one journal transaction: each is new, a duplicate or bad."""

import structlog

from gridrisk_adapters.events.framing import Refused
from gridrisk_adapters.events.inbound import Event
from gridrisk_adapters.storage.journal import Entry
from gridrisk_daemon.ingest.waiting import Arrival, Receipt
from gridrisk_daemon.state.applier import EventApplier, ResolvedEvent
from gridrisk_engine.errors import InputError, quoted


class Transaction:
    """The events of one journal transaction. They are resolved in order, and none is applied yet."""

    def __init__(self, grid_name: str, applier: EventApplier, known: set[tuple[str, str]]) -> None:
        self._grid_name = grid_name
        self._applier = applier
        self._known = known
        """The source and id of each event that the journal has, or will have."""
        self._model = applier.model
        self.accepted: list[tuple[str, ResolvedEvent]] = []
        """Each new event, after the name of its transport."""
        self.rejected: list[tuple[Event, int]] = []
        """Each bad event for this grid, with the number of those that were accepted before it."""
        self.entries: list[Entry] = []

    def add(self, event: Event, arrival: Arrival, received_s: float) -> Receipt | Refused:
        """Add an event to the transaction, unless it is bad or a duplicate."""
        version = self._applier.version + len(self.accepted)
        try:
            if event.subject not in (None, self._grid_name):
                raise InputError(f"subject: {quoted(event.subject)} is not this grid, {self._grid_name!r}")
            if self._applier.knows(event) or (event.source, event.id) in self._known:
                return Receipt(version, duplicate=True)
            resolved = self._applier.resolve(event, received_s, self._model)
        except InputError as error:
            if event.subject in (None, self._grid_name) and not arrival.is_history:
                self.rejected.append((event, len(self.accepted)))
            return Refused(error, event.source, event.id)
        except Exception as error:
            # If this escaped, the event would come back with every redelivery and block the feed.
            structlog.get_logger().exception("event not understood", grid=self._grid_name)
            return Refused(f"the event cannot be used ({type(error).__name__})", event.source, event.id)
        entry = Entry(version + 1, event.source, event.id, received_s, arrival.transport, event.text)
        self.entries.append(entry)
        self._known.add((event.source, event.id))
        self.accepted.append((arrival.transport, resolved))
        self._model = resolved.model_after(self._model)
        return Receipt(version + 1, duplicate=False)
