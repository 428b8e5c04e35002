"""The reported steps of tap changers and switched shunts, and their recent moves."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from gridrisk_daemon.state.columns import ValueTimes


class _Move(NamedTuple):
    """That a step changed at a Unix time. `before` is None if it was the file's. The fields are stored."""

    time_s: float
    id: str
    before: int | None


class Steps:
    """The newest step of each piece of equipment of one kind, by ID, with the Unix time when it was true."""

    def __init__(self, moves_kept_s: float) -> None:
        self._moves_kept_s = moves_kept_s
        self._reports: dict[str, tuple[int, float]] = {}
        self._complete_s = -math.inf
        """What was reported before this time has gone back to the file's step."""
        self._moves: list[_Move] = []

    @property
    def moved_s(self) -> float:
        """When a step last changed."""
        return self._moves[-1].time_s if self._moves else -math.inf

    def update(self, reports: Mapping[str, int | None], times: ValueTimes, complete_s: float | None) -> bool:
        """Take the reports that are not None and not older than ours, and return whether any step changed.

        If they are a complete snapshot, `complete_s` is the time up to which it replaces what it leaves out.
        """
        has_changed = False
        for name, step in reports.items():
            time_s = times.of(name)
            before, before_s = self._reports.get(name, (None, self._complete_s))
            if step is not None and before_s <= time_s:
                self._reports[name] = step, time_s
                if step != before:
                    has_changed = True
                    self._moves.append(_Move(time_s, name, before))
        if complete_s is not None:
            self._complete_s = max(self._complete_s, complete_s)
            for name, (_, reported_s) in list(self._reports.items()):
                if reported_s <= complete_s and name not in reports:
                    has_changed = True
                    del self._reports[name]
        if has_changed:
            self._moves.sort(key=lambda move: move.time_s)
            oldest_s = max(self.moved_s - self._moves_kept_s, self._complete_s)
            self._moves = [move for move in self._moves if move.time_s > oldest_s]
        return has_changed

    def at(self, time_s: float = math.inf) -> dict[str, int]:
        """Return the reported steps as they were at a recent Unix time, in an order that repeats."""
        steps: dict[str, int | None] = {name: step for name, (step, _) in self._reports.items()}
        steps |= {move.id: move.before for move in reversed(self._moves) if move.time_s > time_s}
        return {name: step for name, step in sorted(steps.items()) if step is not None}

    def dump(self) -> dict[str, Any]:
        """Return the steps as plain values. These keys are stored, so they must not change."""
        return {"reports": dict(self._reports), "complete_s": self._complete_s, "moves": list(self._moves)}

    def load(self, dump: Mapping[str, Any]) -> None:
        """Load a dump. In format 1, a step of None stands for a complete snapshot of that time."""
        reports = dump["reports"].items()
        self._reports = {name: (step, time_s) for name, (step, time_s) in reports if step is not None}
        reset_s = max((time_s for _, (step, time_s) in reports if step is None), default=-math.inf)
        self._complete_s = dump.get("complete_s", reset_s)
        self._moves = [_Move(*each) for each in dump.get("moves", ())]
