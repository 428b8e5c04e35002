"""How far one assigned partition has been read, stored and committed. Nothing here waits."""

import asyncio
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gridrisk_adapters.brokers.kafka.reading import KafkaRecord
from gridrisk_adapters.common.messages import MOST_BYTES_IN_HAND, MOST_IN_HAND
from gridrisk_adapters.storage.journal import PartitionPosition
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.service import GridService


class _InHand(NamedTuple):
    """Records that the grids' intakes have, and have yet to store."""

    answers: Sequence[asyncio.Future[Any]]
    end: int
    records: int
    size_bytes: int
    since_s: float


@dataclass
class Partition:
    """A partition, the grids whose home it is, and its offsets."""

    number: int
    services: list[GridService]
    end: int
    """Its end when the assignment began. A grid has caught up once that is reached."""
    history_end: int
    """The group's committed offset when the assignment began. Records before it have been dealt with."""
    committed: int
    offset: int
    """That of the next record to read."""
    stored: int
    """All records before this offset are in the journal."""
    positioned: int | None = None
    """The offset to which every grid's position was last moved."""
    time_s: float = 0.0
    """The Unix time of the newest record that has been read."""
    start_positions: dict[str, PartitionPosition] = field(default_factory=dict)
    """How far each grid had read when the assignment began."""
    _in_hand: deque[_InHand] = field(default_factory=deque)

    @property
    def answers(self) -> list[asyncio.Future[Any]]:
        """The intakes' answers that are awaited."""
        return [answer for each in self._in_hand for answer in each.answers]

    @property
    def is_full(self) -> bool:
        """Whether so much waits to be stored that no more should be read."""
        count = sum(each.records for each in self._in_hand)
        return count >= MOST_IN_HAND or sum(each.size_bytes for each in self._in_hand) >= MOST_BYTES_IN_HAND

    def is_new_to(self, grid: str, record: KafkaRecord) -> bool:
        """Return whether a grid has yet to see a record. A rebuilt topic may give it an old offset."""
        start = self.start_positions[grid]
        return record.offset >= start.offset or record.time_s > start.time_s

    def position_of(self, grid: str) -> PartitionPosition:
        """Return how far a grid has read now."""
        start = self.start_positions[grid]
        offset = self.offset if self.time_s > start.time_s else max(self.offset, start.offset)
        return PartitionPosition(self.number, offset, max(self.time_s, start.time_s))

    def hand_on(self, answers: Sequence[asyncio.Future[Any]], records: Sequence[KafkaRecord]) -> None:
        """Note that all that has been read is stored once these answers have come."""
        size_bytes = sum(len(record.message.payload) for record in records)
        self._in_hand.append(_InHand(answers, self.offset, len(records), size_bytes, now_s()))

    def settle(self) -> None:
        """Move `stored` past what the intakes have answered, and tell them how long the rest has waited."""
        while self._in_hand and all(answer.done() for answer in self._in_hand[0].answers):
            self.stored = self._in_hand.popleft().end
        waited_s = now_s() - self._in_hand[0].since_s if self._in_hand else None
        for service in self.services:
            service.intake.note_backlog("Kafka", waited_s)

    def abandon(self) -> None:
        """Take back what has not been stored. Whoever reads the partition next gets it again."""
        for answer in self.answers:
            answer.cancel()
        self._in_hand.clear()
        self.settle()
