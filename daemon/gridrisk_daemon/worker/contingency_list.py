"""The N-1 list of one topology, under measurements that keep changing.

This runs in the live worker. A list is finished on the state that it began on, so that a fast feed cannot
starve it. It goes out at once, ranked by severity and with what carries over from the last one, and again as
`ReadyPlans` adds risks and plans.
"""

import math
import time
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from gridrisk_daemon.worker.adviser import LiveState
from gridrisk_daemon.worker.ready_plans import ReadyPlans
from gridrisk_daemon.worker.replies import Update, checked_for_json
from gridrisk_daemon.worker.turns import TURN_S
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.level import not_curable
from gridrisk_engine.results.security import Security, worst_first
from gridrisk_engine.security import SecurityTask

# A real grid's list is large, so the pause between two revisions grows with it.
_BETWEEN_REVISIONS_S = 0.25
_PAUSE_FOR_EACH_S = 0.01
# More would not fit into a broker's message. The others stay in the strategy store.
_MOST_PLANS_PUBLISHED = 500


class _Listing(NamedTuple):
    task: SecurityTask
    serial: int


class ContingencyList:
    """The list and its ready plans. Without `security.enabled` there is no list."""

    def __init__(self, ready: ReadyPlans, state: LiveState) -> None:
        self.ready = ready
        self._newest = state
        self._is_enabled = state.search.model.settings.security.enabled
        self._listing: _Listing | None = None
        self._tried_serial: int | None = None
        self._latest: Security | None = None
        self._serial = state.serial
        """That of the latest list's state."""
        self._sent_not_curable: set[str] = set()
        self._next_revision_s = -math.inf
        self._has_unsent = False
        self.failure: Exception | None = None
        """What the last analysis has raised, if it failed."""

    def follow(self, state: LiveState) -> None:
        """Move on to the newest state."""
        self._newest = state

    @property
    def is_behind(self) -> bool:
        """Whether the newest state has yet to be analysed."""
        return self._is_enabled and self._tried_serial != self._newest.serial

    @property
    def needs_first(self) -> bool:
        """Whether this topology has had no analysis yet."""
        return self._is_enabled and self._tried_serial is None

    @property
    def serials_in_use(self) -> frozenset[int]:
        """The states that a list has gone out for, or may yet."""
        serials = [self._serial] if self._latest else []
        return frozenset([*serials, self._listing.serial] if self._listing else serials)

    @property
    def has_rested(self) -> bool:
        """Whether the pause since the last revision is over."""
        return time.monotonic() > self._next_revision_s

    def is_current(self, current_serials: Collection[int]) -> bool:
        """Say whether the latest list still describes the grid."""
        return self._latest is not None and self._serial in (self._newest.serial, *current_serials)

    def analyse(self) -> Update | None:
        """Go on with the analysis for a turn, and return the list once it is whole."""
        newest = self._newest
        if self._listing is None:
            # A simulator of its own keeps none of the search's outcomes alive.
            task = SecurityTask(CascadeSimulator(newest.search.model), newest.outages, budget_s=0)
            self._listing = _Listing(task, newest.serial)
        task, serial = self._listing
        try:
            task.extend(TURN_S)
            if not task.is_listed:
                return None
            self._latest = checked_for_json(task.result())
        except Exception as error:
            # The risk and the plans must go on without the list.
            self.failure, self._listing, self._tried_serial = error, None, serial
            return None
        self.failure, self._listing, self._tried_serial, self._serial = None, None, serial, serial
        self.ready.follow(task, serial)
        return self._send()

    def prepare(self) -> Update | None:
        """Go on with the ready plans for a turn, and return the list if it is time for a revision."""
        ready = self.ready
        before = ready.revision
        ready.advance(self._newest)
        self._has_unsent |= ready.revision != before
        if not self._has_unsent:
            return None
        is_news = ready.is_at_rest or ready.not_curable != self._sent_not_curable
        return self._send() if is_news or self.has_rested else None

    def _send(self) -> Update:
        assert self._latest
        ready = self.ready
        contingencies = worst_first(ready.results.values())
        unpublished = {each.name for each in [c for c in contingencies if c.plan][_MOST_PLANS_PUBLISHED:]}
        contingencies = tuple(
            replace(each, plan=None) if each.name in unpublished else each for each in contingencies
        )
        failures = (text for name, text in ready.warnings.items() if name in ready.results)
        result = replace(
            self._latest,
            contingencies=contingencies,
            not_curable=not_curable(contingencies),
            warnings=(*failures, *self._latest.warnings),
        )
        self._has_unsent = False
        self._sent_not_curable = ready.not_curable
        pause_s = _BETWEEN_REVISIONS_S + _PAUSE_FOR_EACH_S * len(contingencies)
        self._next_revision_s = time.monotonic() + pause_s
        return Update(result, final=not ready.unknown, serial=self._serial)
