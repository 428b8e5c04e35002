"""The messages that wait for one grid's journal, and the order in which their parts are taken.

That is the order of arrival, as long as all fit into one transaction. If more measurements wait than that,
everything else overtakes them. Each part keeps the time of its arrival, by which the state puts it in order.
"""

import asyncio
import itertools
import math
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from gridrisk_adapters.common.messages import Message
from gridrisk_adapters.events.framing import Part, Refused
from gridrisk_adapters.storage.journal import PartitionPosition
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.ingest.throttle import Allowance, Throttle

# A transaction takes about this many measurements, which is some hundredths of a second of work.
_MOST_MEASUREMENTS = 2000
# An event costs as much as this many measurements do.
_EVENT_COST = 10
_RETRY_S = 1.0
# What the rate limit has held back is taken in batches, and not one event at a time.
_LEAST_HOLD_S = 0.02

Manner = Literal["at once", "paced", "in order"]
"""How messages are taken. Those that are `paced` wait for the grid's rate limit, and for a journal that
fails. Nothing overtakes those that are `in order`."""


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


class Receipt(NamedTuple):
    """The acknowledgement of one event, which is now on disk."""

    state_version: int
    duplicate: bool


class MessageOutcome(NamedTuple):
    """What became of each event in one message, and whether they came as a batch."""

    events: list[Receipt | Refused]
    is_batch: bool


@dataclass(eq=False)
class Submission:
    """Messages that are answered together, once all their parts and their position are stored."""

    arrivals: Sequence[Arrival]
    position: PartitionPosition | None
    manner: Manner
    answer: asyncio.Future[list[MessageOutcome]]
    outcomes: list[MessageOutcome] = field(default_factory=list)
    parts_waiting: int = 0


class WaitingPart(NamedTuple):
    """A part, with its message and the Unix time of its arrival."""

    part: Part
    received_s: float
    size_bytes: float
    arrival: Arrival
    outcome: MessageOutcome
    submission: Submission

    @property
    def allowance(self) -> Allowance:
        """The allowance that it counts against."""
        may_be_overtaken = self.part.measurements and self.submission.manner != "in order"
        return "measurements" if may_be_overtaken else "others"


class Turn(NamedTuple):
    """What one transaction stores."""

    parts: list[WaitingPart]
    positioned: list[Submission]
    """The submissions whose positions it reaches, in their order."""

    @property
    def submissions(self) -> list[Submission]:
        """All that it has any share of."""
        return list(dict.fromkeys([*(each.submission for each in self.parts), *self.positioned]))


class WaitingParts:
    """The parts that wait, in one queue for each allowance and each manner."""

    def __init__(self, throttle: Throttle) -> None:
        self._throttle = throttle
        self._queues: dict[tuple[Allowance, bool], deque[tuple[int, WaitingPart]]] = {
            (allowance, is_paced): deque()
            for allowance in ("others", "measurements")
            for is_paced in (False, True)
        }
        self._positioned: deque[Submission] = deque()
        self._serials = itertools.count()
        self._last_turn: list[tuple[int, WaitingPart]] = []
        self._retry_s = -math.inf

    def add(self, submission: Submission, parts: Iterable[WaitingPart]) -> None:
        """Add the parts of a submission. One whose answer has been cancelled is never taken."""
        for part in parts:
            submission.parts_waiting += 1
            self._queue_of(part).append((next(self._serials), part))
        if submission.position:
            self._positioned.append(submission)

    def next_turn(self) -> Turn:
        """Remove and return what may be stored now."""
        self._last_turn = []
        for (allowance, is_paced), queue in self._queues.items():
            room = _MOST_MEASUREMENTS if allowance == "measurements" else math.inf
            while queue and room > 0 and not (is_paced and self._held_s(allowance)):
                serial, each = queue.popleft()
                if not each.submission.answer.done():
                    self._last_turn.append((serial, each))
                    each.submission.parts_waiting -= 1
                    room -= _EVENT_COST + each.part.measurements
                    if is_paced:
                        self._throttle.charge(allowance, 1, each.size_bytes)
        self._last_turn.sort(key=lambda pair: pair[0])
        positioned = []
        while self._positioned and now_s() >= self._retry_s:
            first = self._positioned[0]
            if first.parts_waiting and not first.answer.done():
                break
            if not self._positioned.popleft().answer.done():
                positioned.append(first)
        return Turn([each for _, each in self._last_turn], positioned)

    def put_back(self, turn: Turn) -> None:
        """Have what is paced in the last turn, which could not be stored, taken again after a pause."""
        self._retry_s = now_s() + _RETRY_S
        for serial, each in reversed(self._last_turn):
            each.submission.parts_waiting += 1
            self._queue_of(each).appendleft((serial, each))
        self._positioned.extendleft(reversed(turn.positioned))

    def pause_s(self) -> float | None:
        """Return how long it is until another turn may have anything, or None if nothing waits."""
        pauses_s = [
            self._held_s(allowance) if is_paced else 0.0
            for (allowance, is_paced), queue in self._queues.items()
            if queue
        ]
        if self._positioned and not pauses_s:
            return max(self._retry_s - now_s(), 0.0)
        return min(pauses_s, default=None)

    def _held_s(self, allowance: Allowance) -> float:
        held_s = max(self._throttle.wait_s(allowance), self._retry_s - now_s())
        return held_s and max(held_s, _LEAST_HOLD_S)

    def _queue_of(self, part: WaitingPart) -> deque[tuple[int, WaitingPart]]:
        return self._queues[part.allowance, part.submission.manner == "paced"]
