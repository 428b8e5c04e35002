"""Which of the worker's results is the latest one.

Under a moving feed a result stays in place while it is current, and its successors wait by the rule of
`worker/precedence.py`.
"""

import math
from dataclasses import dataclass

from gridrisk_adapters.events.outbound import ResultData
from gridrisk_daemon.publishing.levels import Standing
from gridrisk_daemon.publishing.staleness import Freshness
from gridrisk_daemon.state.applier import EventApplier
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.worker.precedence import must_wait_for


@dataclass(eq=False)
class HeldResult:
    """A risk or an advice before it is marked, and how it was last published."""

    data: ResultData
    assessed: AssessedSnapshot | None
    """The state that it was worked out for, or None for a result from before a restart."""
    published_as: Freshness | None = None
    standing: Standing | None = None
    """The live level that `data` has been given."""
    published_s: float = -math.inf
    must_be_stored: bool = False
    """Whether its next publication is news for the outbox."""


class Succession:
    """The latest result of one kind, and the newer ones that wait to replace it, the oldest first."""

    def __init__(self) -> None:
        self.latest: HeldResult | None = None
        self.successors: list[HeldResult] = []

    @property
    def results(self) -> list[HeldResult]:
        """All of them, the oldest first."""
        return [self.latest, *self.successors] if self.latest else self.successors

    @property
    def next_to_check(self) -> HeldResult | None:
        """The result that needs an AC check most. A finished successor waits for nothing else."""
        return next((each for each in self.successors if each.data.final), self.latest)

    def add(self, new: HeldResult) -> None:
        """Take a new result. One that is being checked stays, or a fast feed would let none pass."""
        being_checked = [each for each in self.successors[:1] if each.data.final]
        self.successors = [*being_checked, new]

    def promote(self, applier: EventApplier) -> HeldResult | None:
        """Make the newest successor that need not wait the latest result, and return it if there is one."""
        for place, successor in reversed(list(enumerate(self.successors))):
            if not self._must_wait(successor, applier):
                self.latest = successor
                del self.successors[: place + 1]
                return successor
        return None

    def drop_successors_before(self, version: int) -> None:
        """Drop the successors whose states are older than this version."""
        self.successors = [each for each in self.successors if each.data.state_version >= version]

    def _must_wait(self, successor: HeldResult, applier: EventApplier) -> bool:
        latest = self.latest
        if latest is None or latest.assessed is None or latest.assessed is successor.assessed:
            return False
        return bool(must_wait_for(successor.data, latest.data)) and latest.assessed.is_current(applier)
