"""The way in for one grid's events: decode and validate them, journal them, and only then change the state.

Any number of transport tasks call `take`, and one task, `run`, serves them in the order that `waiting` gives.
Decoding and the journal's write happen on the grid's thread, and what arrives meanwhile shares a transaction.
The state itself changes only on the event loop, so other tasks never see half a change.
"""

import asyncio
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import structlog

from gridrisk_adapters.events.framing import Part, Refused, parts_in
from gridrisk_adapters.events.inbound import Event, parse_event
from gridrisk_adapters.events.outbound import RejectedData
from gridrisk_adapters.storage.database import StoreError
from gridrisk_adapters.storage.journal import PartitionPosition
from gridrisk_daemon.ingest.rejected_trips import RejectedTrips
from gridrisk_daemon.ingest.throttle import Throttle
from gridrisk_daemon.ingest.transaction import Transaction
from gridrisk_daemon.ingest.waiting import (
    Arrival,
    Manner,
    MessageOutcome,
    Receipt,
    Submission,
    Turn,
    WaitingPart,
    WaitingParts,
)
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_daemon.publishing.health import GridHealth
from gridrisk_daemon.publishing.history import History
from gridrisk_daemon.publishing.publisher import Publisher
from gridrisk_daemon.state.applier import ResolvedEvent
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.errors import InputError

_JOURNAL_FAILED = "events are being refused: the journal cannot be written"
# An outage may be among the events that a broker still holds, so results are stale once those have waited.
_LONGEST_BACKLOG_S = 4.0

Splitter = Callable[[Arrival], tuple[list[Part], bool]]
"""A function that returns a message's parts, and whether it is a batch. It changes nothing."""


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
        throttle: Throttle,
    ) -> None:
        self._name = name
        self._store = store
        self._publisher = publisher
        self._health = health
        self._history = history
        self._metrics = metrics
        self._throttle = throttle
        self._log = structlog.get_logger().bind(grid=name)
        self._arrived: list[Submission] = []
        self._waiting = WaitingParts(throttle)
        self._has_arrivals = asyncio.Event()
        self._last_received_s = 0.0
        self._behind: set[str] = set()
        self._rejected_trips = RejectedTrips()
        self.split: Splitter = lambda arrival: parts_in(arrival.message)
        """A point map replaces it."""

    def take(
        self,
        arrivals: Sequence[Arrival],
        position: PartitionPosition | None = None,
        manner: Manner = "at once",
    ) -> asyncio.Future[list[MessageOutcome]]:
        """Return the future outcome of each arrival, once its events are on disk and in the state.

        A caller need not wait for it before the next call. `position` says how far the shared log has been
        read, and is stored once all before it is. Unless they are `paced`, a journal that cannot be written
        gives `StoreError`. A daemon that stands by drops those that are, and gives no outcome.
        """
        submission = Submission(arrivals, position, manner, asyncio.get_running_loop().create_future())
        self._arrived.append(submission)
        self._has_arrivals.set()
        return submission.answer

    def reject(self, refused: Refused, transport: str) -> None:
        """Count, log and publish the rejection of an event."""
        cause = str(refused)
        self._metrics.count_event(transport, "rejected")
        self._log.warning(
            "event rejected", cause=cause, transport=transport, source=refused.source, id=refused.id
        )
        data = RejectedData(error=cause, transport=transport, source=refused.source, id=refused.id)
        self._publisher.reject(data)

    def note_backlog(self, broker: str, waited_s: float | None) -> None:
        """Take how long a broker's oldest message has waited, or None once it has no more for us."""
        if waited_s is None:
            self._behind.discard(broker)
        elif waited_s > _LONGEST_BACKLOG_S:
            self._behind.add(broker)
        if self._behind:
            brokers = " and ".join(sorted(self._behind))
            reason = f"{brokers} events have come faster than they can be taken, and some still wait"
            self._health.degrade("backlog", reason, makes_stale=True)
        else:
            self._health.recover("backlog")

    async def run(self) -> None:
        """Serve the calls of `take` until cancelled."""
        while True:
            if (pause_s := self._waiting.pause_s()) != 0:
                with suppress(TimeoutError):
                    async with asyncio.timeout(pause_s):
                        await self._has_arrivals.wait()
            async with self._store.lock:
                await self._admit()
                turn = self._waiting.next_turn()
                try:
                    await self._process(turn)
                except StoreError as error:
                    self._fail(turn, error)
                except BaseException as error:
                    self._fail(turn, StoreError(f"the event was not stored ({type(error).__name__})"))
                    raise

    async def _admit(self) -> None:
        """Split the messages that have arrived, and have their parts wait."""
        self._has_arrivals.clear()
        submissions, self._arrived = self._arrived, []
        if submissions:
            all_parts = await self._store.in_thread(lambda: [self._parts_of(each) for each in submissions])
            for submission, parts in zip(submissions, all_parts, strict=True):
                self._waiting.add(submission, parts)
                if not parts and not submission.position:
                    _answer(submission)

    def _parts_of(self, submission: Submission) -> list[WaitingPart]:
        """Return a submission's parts, with the times of their arrival. This runs on the grid's thread."""
        waiting = []
        for arrival in submission.arrivals:
            try:
                parts, is_batch = _of_file(arrival) if arrival.file else self.split(arrival)
            except Exception as error:
                # If this escaped, the message would come back with every redelivery and block the feed.
                self._log.exception("event not understood")
                parts, is_batch = _refusing(f"the message cannot be used ({type(error).__name__})")
            outcome = MessageOutcome([], is_batch)
            submission.outcomes.append(outcome)
            size_bytes = len(arrival.message.payload) / max(len(parts), 1)
            for part in parts:
                received_s = time.time()
                if arrival.sent_s is not None:
                    last_s = max(self._last_received_s, self._store.applier.received_s)
                    received_s = min(max(arrival.sent_s, last_s), received_s)
                    self._last_received_s = received_s
                waiting.append(WaitingPart(part, received_s, size_bytes, arrival, outcome, submission))
        return waiting

    async def _process(self, turn: Turn) -> None:
        store = self._store
        if self._health.role == "standby":
            for submission in turn.submissions:
                if submission.manner == "paced":
                    submission.answer.set_result([])
        parts = [each for each in turn.parts if not each.submission.answer.done()]
        positions = [each.position for each in turn.positioned if not each.answer.done()]
        if not parts and not positions:
            return
        position = positions[-1] if positions else None
        outcomes, transaction = await store.in_thread(self._write_journal, parts, position)
        store.position = position or store.position
        for transport, resolved in transaction.accepted:
            self._apply(resolved, transport)
        self._follow_rejected_trips(transaction)
        for each, own in zip(parts, outcomes, strict=True):
            each.outcome.events.extend(own)
            self._count(each, own)
        if transaction.accepted:
            self._health.recover("journal")
            store.on_change()
        for submission in turn.submissions:
            if not submission.parts_waiting and not submission.position:
                _answer(submission)
        for submission in turn.positioned:
            _answer(submission)

    def _write_journal(
        self, parts: list[WaitingPart], position: PartitionPosition | None
    ) -> tuple[list[list[Receipt | Refused]], Transaction]:
        """Decode the parts and store their good events in one transaction, on the grid's thread.

        All grids share the journal, so slow work, such as reading a new model, is done before it is opened.
        """
        decoded = [each.part.decode(each.arrival.sent_s or each.received_s) for each in parts]
        journal = self._store.journal
        identities = [(e.source, e.id) for events in decoded for e in events if isinstance(e, Event)]
        transaction = Transaction(self._name, self._store.applier, journal.known(identities))
        outcomes = []
        for each, events in zip(parts, decoded, strict=True):
            arrival = each.arrival
            own = [
                e if isinstance(e, Refused) else transaction.add(e, arrival, each.received_s) for e in events
            ]
            if arrival.file and isinstance(refused := own[0], Refused):
                own = [Refused(f"{arrival.file}: {refused}", refused.source, refused.id)]
            outcomes.append(own)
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

    def _follow_rejected_trips(self, transaction: Transaction) -> None:
        for event, accepted_before in transaction.rejected:
            self._rejected_trips.add(event, self._store.applier)
            for _, resolved in transaction.accepted[accepted_before:]:
                self._rejected_trips.settle(resolved)
        if reason := self._rejected_trips.reason:
            self._health.degrade("rejected trips", reason)
        else:
            self._health.recover("rejected trips")

    def _count(self, part: WaitingPart, outcomes: list[Receipt | Refused]) -> None:
        arrival = part.arrival
        if part.submission.manner == "paced":
            # How many events readings make is known only now.
            self._throttle.charge(part.allowance, max(len(outcomes) - 1, 0), 0)
        for each in outcomes:
            if isinstance(each, Receipt):
                self._metrics.count_event(arrival.transport, "duplicate" if each.duplicate else "accepted")
            elif not arrival.is_history:
                self.reject(each, arrival.transport)

    def _fail(self, turn: Turn, error: StoreError) -> None:
        self._log.error("event not stored", cause=str(error))
        self._waiting.put_back(turn)
        for each in turn.parts:
            self._metrics.count_event(each.arrival.transport, "failed")
            self._health.degrade("journal", _JOURNAL_FAILED, makes_stale=True)
        for submission in turn.submissions:
            if submission.manner != "paced" and not submission.answer.done():
                submission.answer.set_exception(error)


def _answer(submission: Submission) -> None:
    if not submission.answer.done():
        submission.answer.set_result(submission.outcomes)


def _of_file(arrival: Arrival) -> tuple[list[Part], bool]:
    try:
        event = parse_event(arrival.message.payload.decode())
    except InputError as error:
        return _refusing(error)
    return [Part(lambda _: [event])], False


def _refusing(cause: object) -> tuple[list[Part], bool]:
    refused = Refused(cause)
    return [Part(lambda _: [refused])], False
