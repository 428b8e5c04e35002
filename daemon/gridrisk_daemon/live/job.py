"""What a worker process does for one grid: risk first, then advice, a short slice at a time."""

from typing import Any, Literal, NamedTuple, cast

import numpy as np

from gridrisk_adapters.checkpoints import Checkpoint
from gridrisk_daemon.live.keeper import Keeper
from gridrisk_daemon.live.state import Scenario
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import Advising, Assessing
from gridrisk_engine.tree.best_first import TreeSearch

# The longest that a new state waits for the worker.
_SLICE_S = 0.05
_FIRST_RESULT_S = 0.5
_BETWEEN_RESULTS_S = 0.25


class Update(NamedTuple):
    kind: Literal["risk", "advice"]
    data: dict[str, Any]
    final: bool


class Progress(NamedTuple):
    update: Update | None
    transitions: int
    finished: bool
    notes: list[str]


class Job:
    _assessing: Assessing
    _counted: int

    def __init__(self, settings: Settings, checkpoint: Checkpoint) -> None:
        self._keeper = Keeper(checkpoint)
        self._settings = settings
        self._model: Model | None = None

    def advance(self, scenario: Scenario | None) -> Progress:
        """One slice, on a new scenario if one is given."""
        if scenario is not None:
            self._begin(scenario)
        # A reused tree may be done before its first slice, and its risk must still go out.
        update = self._advise() if self._assessing.done and self._reported_s is not None else self._assess()
        transitions, self._counted = self._simulator.intervals - self._counted, self._simulator.intervals
        notes, self._keeper.notes = self._keeper.notes, []
        return Progress(update, transitions, update is not None and update.kind == "advice", notes)

    def _begin(self, scenario: Scenario) -> None:
        last, given = self._model, scenario.given
        same_network = last is not None and np.array_equal(last.grid.live_branches, given.live_branches)
        self._model = Model(given, self._settings, last.network if last and same_network else None)
        self._simulator, self._outages, self._counted = Simulator(self._model), scenario.outages, 0
        self._assessing = Assessing(
            self._simulator, scenario.outages, memory=self._keeper.recall(self._simulator)
        )
        self._keeper.search = cast(TreeSearch, self._assessing.search)
        self._advising: Advising | None = None
        self._reported_s: float | None = None

    def _assess(self) -> Update | None:
        task = self._assessing
        if self._reported_s is None:
            # The first result is never pre-empted, or a busy feed could starve them all.
            while not (task.done or task.search.rounds or task.stopwatch.elapsed_s > _FIRST_RESULT_S):
                task.extend(_SLICE_S / 10)
        else:
            task.extend(_SLICE_S)
            if not task.done and task.stopwatch.elapsed_s < self._reported_s + _BETWEEN_RESULTS_S:
                return None
        self._reported_s = task.stopwatch.elapsed_s
        return Update("risk", task.result().to_dict(), task.done)

    def _advise(self) -> Update | None:
        if self._advising is None:
            self._keeper.save()
        task = self._advising = self._advising or Advising(self._simulator, self._outages)
        task.extend(_SLICE_S)
        return Update("advice", task.result().to_dict(), True) if task.done else None
