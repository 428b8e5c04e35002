"""The limit on one grid's rate of events, so that a runaway feed cannot take the daemon from the others.

All transports share it, on the event loop. It never waits: HTTP refuses, and the intake holds others back.
"""

import math
from typing import Literal, get_args

from gridrisk_daemon.clock import now_s

MAX_BYTES_PER_S = 32 * 2**20
_BURST_S = 2.0

Allowance = Literal["outages", "measurements", "others"]
"""Each has the whole limit to itself, so that no flood of measurements keeps a switching out."""


class Throttle:
    """A limit on events and bytes per second."""

    def __init__(self, events_per_s: float) -> None:
        self._events_per_s = events_per_s
        self._used_until_s: dict[Allowance, float] = dict.fromkeys(get_args(Allowance), -math.inf)
        """The time at which all that has been taken would have arrived, had it kept to the limit."""

    def wait_s(self, allowance: Allowance) -> float:
        """Return how many seconds such a message must wait, or 0 if it may be taken now."""
        return max(self._used_until_s[allowance] - _BURST_S - now_s(), 0.0)

    def charge(self, allowance: Allowance, events: int, size_bytes: float) -> None:
        """Count a message that held this many events."""
        cost_s = max(events / self._events_per_s, size_bytes / MAX_BYTES_PER_S)
        self._used_until_s[allowance] = max(self._used_until_s[allowance], now_s()) + cost_s
