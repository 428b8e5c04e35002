"""How the live worker's time is divided between the risk, the advice and new states.

The engine's `plans/stages.py` divides the advice's own time.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

SLICE_S = 0.05
"""The longest that new measurements wait for the worker."""
TURN_S = 0.005
"""The longest that an outage waits for the worker."""
URGENT_ADVICE_TURNS = 3
"""A first search for plans matters more than a narrower interval, so it has so many turns to one."""
FIRST_RISKS_SHARE = 0.25
"""Under a fast feed, first risks may take this share of the worker's time. The rest refines and advises."""
RISKS_SHARE = 0.5
"""While results stay current, a risk is being worked out for this share of the time."""
BACKGROUND_SHARE = 0.2
"""Beside other work, a list that can wait has this share of the time, and so have verdicts for the level."""
READY_PLANS_SHARES = 0.04, 0.4
"""Other ready plans have these, before the risk is final and after. More would keep it from becoming so."""
OUTDATED_LIST_SHARE = 0.5
"""An N-1 list that is no longer current has this share, unless a violation waits for a checked plan."""


class Pace:
    """Keeps an activity to a share of the time, whatever the length of its turns."""

    def __init__(self) -> None:
        self._started_s = self._ended_s = 0.0

    def is_due(self, share: float) -> bool:
        """Say whether the activity has rested long enough since its last turn."""
        return self._ended_s - self._started_s <= share * (time.perf_counter() - self._started_s)

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Time one turn."""
        self._started_s = time.perf_counter()
        yield
        self._ended_s = time.perf_counter()
