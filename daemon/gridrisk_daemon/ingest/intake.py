"""The way in for one grid's events: decode and validate them, journal them, and only then change the state.

Any number of transport tasks call `take`, and one task, `run`, serves them in order. Decoding and the
journal's write happen on the grid's thread, and all that arrives meanwhile shares the next transaction.
The state itself changes only on the event loop, so other tasks never see half a change.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import structlog

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.events.framing import Refused, events_in
from gridrisk_adapters.events.inbound import Event, parse_event
from gridrisk_adapters.events.outbound import RejectedData
from gridrisk_adapters.storage.database import StoreError
from gridrisk_adapters.storage.journal import Entry, PartitionPosition
from gridrisk_daemon.ingest.rejected_trips import RejectedTrips
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_daemon.publishing.health import GridHealth
from gridrisk_daemon.publishing.history import History
from gridrisk_daemon.publishing.publisher import Publisher
from gridrisk_daemon.state.applier import EventApplier, ResolvedEvent
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.errors import InputError, quoted

_JOURNAL_FAILED = "events are being refused: the journal cannot be written"


class Arrival(NamedTuple):
    """A message, and the name of the transport that brought it."""

    message: Message
    transport: str
    sent_s: float | None = None
    """A broker's own Unix time for it, which stays the same however often it is read."""
    is_history: bool = False
    """Whether a daemon has dealt with it before, so that a rejection is not published again."""
    file: str | None = None
    """The local file that the daemon itself has made it of. It is then one event, of any size."""


Decoder = Callable[[Arrival], tuple[list[Event | Refused], bool]]
"""A function that returns a message's events, and whether they came as a batch."""


class Receipt(NamedTuple):
    """The acknowledgement of one event, which is now on disk."""

    state_version: int
    duplicate: bool


class MessageOutcome(NamedTuple):
    """What became of each event in one message, and whether they came as a batch."""

    events: list[Receipt | Refused]
    is_batch: bool


class _Submission(NamedTuple):
    arrivals: Sequence[Arrival]
    position: PartitionPosition | None
    outcomes: asyncio.Future[list[MessageOutcome]]


class Intake:
    """The task that takes one grid's events, and the queue in front of it."""

    def __init__(
        self,
        name: str,
        store: GridStore,
        publisher: Publisher,
        health: GridHealth,
        history: History,
        metrics: GridMetrics,
    ) -> None:
        self._name = name
        self._store = store
        self._publisher = publisher
        self._health = health
        self._history = history
        self._metrics = metrics
        self._log = structlog.get_logger().bind(grid=name)
        self._waiting: list[_Submission] = []
        self._has_work = asyncio.Event()
        self._rejected_trips = RejectedTrips()
        self.decode: Decoder = lambda arrival: events_in(arrival.message)
        """It finds the events in a message, on the grid's thread. A point map replaces it."""

    async def take(
        self, arrivals: Sequence[Arrival], position: PartitionPosition | None = None
    ) -> list[MessageOutcome]:
        """Return the outcome of each arrival, once its events are on disk and in the state.

        `position` says how far the shared log has been read, and is stored in the same transaction.
        If the journal cannot be written, this raises `StoreError` and nothing changes.
        """
        submission = _Submission(arrivals, position, asyncio.get_running_loop().create_future())
        self._waiting.append(submission)
        self._has_work.set()
        return await submission.outcomes

    def reject(self, refused: Refused, transport: str) -> None:
        """Count, log and publish the rejection of an event."""
        cause = str(refused)
        self._metrics.count_event(transport, "rejected")
        self._log.warning(
            "event rejected", cause=cause, transport=transport, source=refused.source, id=refused.id
        )
        data = RejectedData(error=cause, transport=transport, source=refused.source, id=refused.id)
        self._publisher.reject(data)

    async def run(self) -> None:
        """Serve the calls of `take` until cancelled."""
        while True:
            await self._has_work.wait()
            self._has_work.clear()
            async with self._store.lock:
                submissions, self._waiting = self._waiting, []
                try:
                    await self._process(submissions)
                except StoreError as error:
                    self._fail(submissions, error)
                except BaseException as error:
                    self._fail(submissions, StoreError(f"the event was not stored ({type(error).__name__})"))
                    raise

    async def _process(self, submissions: list[_Submission]) -> None:
        store = self._store
        arrivals = [arrival for submission in submissions for arrival in submission.arrivals]
        position = next((each.position for each in reversed(submissions) if each.position), None)
        outcomes, transaction = await store.in_thread(self._write_journal, arrivals, position)
        store.position = position or store.position
        accepted = transaction.accepted
        for transport, resolved in accepted:
            self._apply(resolved, transport)
        for event, accepted_before in transaction.rejected:
            self._rejected_trips.add(event, store.applier)
            for _, resolved in accepted[accepted_before:]:
                self._rejected_trips.settle(resolved)
        if reason := self._rejected_trips.reason:
            self._health.degrade("rejected trips", reason)
        else:
            self._health.recover("rejected trips")
        for arrival, outcome in zip(arrivals, outcomes, strict=True):
            self._count(arrival, outcome)
        if accepted:
            self._health.recover("journal")
            store.on_change()
        remaining = iter(outcomes)
        for submission in submissions:
            own = [next(remaining) for _ in submission.arrivals]
            if not submission.outcomes.done():
                submission.outcomes.set_result(own)

    def _write_journal(
        self, arrivals: list[Arrival], position: PartitionPosition | None
    ) -> tuple[list[MessageOutcome], "_Transaction"]:
        """Decode the arrivals and store their good events in one transaction, on the grid's thread.

        All grids share the journal, so slow work, such as reading a new model, is done before it is opened.
        """
        decoded = [_of_file(arrival) if arrival.file else self.decode(arrival) for arrival in arrivals]
        journal = self._store.journal
        identities = [(e.source, e.id) for events, _ in decoded for e in events if isinstance(e, Event)]
        transaction = _Transaction(self._name, self._store.applier, journal.known(identities))
        outcomes = []
        for arrival, (events, is_batch) in zip(arrivals, decoded, strict=True):
            own = [e if isinstance(e, Refused) else transaction.add(e, arrival) for e in events]
            if arrival.file and isinstance(refused := own[0], Refused):
                own = [Refused(f"{arrival.file}: {refused}", refused.source, refused.id)]
            outcomes.append(MessageOutcome(own, is_batch))
        with journal.appending(position) as append:
            for entry in transaction.entries:
                append(entry)
        return outcomes, transaction

    def _apply(self, resolved: ResolvedEvent, transport: str) -> None:
        self._store.apply(resolved, transport)
        self._rejected_trips.settle(resolved)
        applier = self._store.applier
        event = resolved.event
        self._history.add_event(event, has_switched=applier.topology_version == applier.version)
        if event.type != "gridrisk.state":
            self._log.info("event accepted", type=event.type, id=event.id, state_version=applier.version)

    def _count(self, arrival: Arrival, outcome: MessageOutcome) -> None:
        for each in outcome.events:
            if isinstance(each, Receipt):
                self._metrics.count_event(arrival.transport, "duplicate" if each.duplicate else "accepted")
            elif not arrival.is_history:
                self.reject(each, arrival.transport)

    def _fail(self, submissions: list[_Submission], error: StoreError) -> None:
        self._log.error("event not stored", cause=str(error))
        for submission in submissions:
            for arrival in submission.arrivals:
                self._metrics.count_event(arrival.transport, "failed")
                self._health.degrade("journal", _JOURNAL_FAILED, makes_stale=True)
            if not submission.outcomes.done():
                submission.outcomes.set_exception(error)


def _of_file(arrival: Arrival) -> tuple[list[Event | Refused], bool]:
    try:
        return [parse_event(arrival.message.payload.decode())], False
    except InputError as error:
        return [Refused(error)], False


class _Transaction:
    """The events of one journal transaction. They are resolved in order, and none is applied yet."""

    def __init__(self, grid_name: str, applier: EventApplier, known: set[tuple[str, str]]) -> None:
        self._grid_name = grid_name
        self._applier = applier
        self._known = known
        """The source and id of each event that the journal has, or will have."""
        self._model = applier.model
        self._last_received_s = applier.received_s
        self.accepted: list[tuple[str, ResolvedEvent]] = []
        """Each new event, after the name of its transport."""
        self.rejected: list[tuple[Event, int]] = []
        """Each bad event for this grid, with the number of those that were accepted before it."""
        self.entries: list[Entry] = []

    def add(self, event: Event, arrival: Arrival) -> Receipt | Refused:
        """Add an event to the transaction, unless it is bad or a duplicate."""
        version = self._applier.version + len(self.accepted)
        received_s = time.time()
        if arrival.sent_s is not None:
            received_s = min(max(arrival.sent_s, self._last_received_s), received_s)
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
        self._last_received_s = received_s
        return Receipt(version + 1, duplicate=False)
