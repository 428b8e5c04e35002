"""What a daemon does for one grid, and what keeps it from doing that well. Nothing here waits."""

import time
from collections.abc import Callable
from typing import Literal

from gridrisk_daemon.publishing.staleness import Degradation, feed_degradations
from gridrisk_daemon.state.store import GridStore
from gridrisk_shared.config.feed import Feed

Role = Literal["serving", "rebuilding", "standby", "stopped"]
"""What this daemon does for a grid. It is `standby` while another daemon serves the grid."""


class GridHealth:
    """One grid's role, its reasons for degradation, and its readiness.

    If the grid has a shared log, it starts in the role `rebuilding`, and otherwise `serving`.
    """

    def __init__(self, store: GridStore, feed: Feed) -> None:
        self._store = store
        self._feed = feed
        self._started_s = time.time()
        self._degradations: dict[str, Degradation] = {}
        """By the part that reported each."""
        self.role: Role = "rebuilding" if store.shared_log else "serving"
        self.has_result = False
        self.on_change: Callable[[], None] = lambda: None
        """It is called when `degrade` or `recover` has changed something."""

    def set_role(self, role: Role) -> None:
        """Change the daemon's role for this grid. Results are worked out only while it is `serving`."""
        self.role = role
        self._store.on_change()

    def degrade(self, part: str, reason: str, *, makes_stale: bool = False) -> None:
        """Mark the results as degraded, until the same part of the daemon recovers."""
        if self.record(part, Degradation(reason, makes_stale)):
            self.on_change()

    def recover(self, part: str) -> None:
        """Clear the degradation that a part of the daemon reported, if there is one."""
        if self.record(part, None):
            self.on_change()

    def record(self, part: str, degradation: Degradation | None) -> bool:
        """Set or clear one part's degradation, without `on_change`, and return whether that is a change."""
        before = self._degradations.pop(part, None)
        if degradation:
            self._degradations[part] = degradation
        return before != degradation

    def record_result(self) -> None:
        """Note that the worker has given a result, which shows that it has recovered."""
        self.has_result = True
        self.record("worker", None)

    def degradations(self) -> tuple[Degradation, ...]:
        """Return every reason not to trust the results just now."""
        if self.role == "serving":
            of_feed = feed_degradations(self._store.applier, self._feed, self._started_s)
            return *self._degradations.values(), *of_feed
        if self.role == "rebuilding" and self._store.shared_log:
            reason = f"the state is being rebuilt from {self._store.shared_log.title}"
        elif self.role == "standby":
            reason = "another daemon serves this grid"
        else:
            reason = "the daemon has stopped"
        return (Degradation(reason, makes_stale=True),)

    def reasons_not_ready(self) -> list[str]:
        """Return why the grid is not served in full.

        Faults of the feed, and a lost store, are not among the reasons, because waiting would not mend them.
        """
        if self.role == "standby":
            return []
        tolerated = "imbalance", "backlog", "rejected trips", "tags", "topics", "data folder", "record"
        reasons = [each.reason for part, each in self._degradations.items() if part not in tolerated]
        if not self.has_result or self.role != "serving":
            reasons.append("starting")
        return reasons
