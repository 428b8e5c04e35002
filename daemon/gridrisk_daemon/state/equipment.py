"""The settings of a grid's equipment: the newest snapshot file's values, and the steps reported since.

None of them makes a new model. Rows and names stay, and so does all that was worked out for them.
"""

import math
from collections.abc import Mapping
from typing import Any

from gridrisk_daemon.state.changes import StateChange
from gridrisk_daemon.state.file_values import FileValues, unpacked_values
from gridrisk_daemon.state.models import NetworkModel
from gridrisk_daemon.state.steps import Steps
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.set_points import with_shunt_steps, with_taps
from gridrisk_engine.network.telemetry import Telemetry, possible_steps
from gridrisk_engine.network.validation import remark

# The fields of a `StateChange` that hold steps. They are stored under these names too.
_STEPS = "taps", "shunt_steps", "shunts_in_service"
_UNKNOWN_STEP = "this grid has no such tap changer or shunt, or it has no such step, so the report is ignored"
_OTHER_ROWS = "the grid's file has changed, so the last snapshot's taps, shunts and limits are not used"


class Equipment:
    """The model with its present taps, shunts, limits and voltage controls."""

    def __init__(self, model: NetworkModel, moves_kept_s: float) -> None:
        self._model = model
        self._file: FileValues | None = None
        self._file_s = -math.inf
        self._steps = {name: Steps(moves_kept_s) for name in _STEPS}
        self._ignored: list[str] = []
        self._grid: Grid | None = None

    @property
    def grid(self) -> Grid:
        """The model with them all. It stays the same object until one of them changes."""
        if self._grid is None:
            self._grid = self._with_steps(math.inf)
        return self._grid

    @property
    def moved_s(self) -> float:
        """When a report last moved a tap or a shunt."""
        return max(steps.moved_s for steps in self._steps.values())

    def at(self, time_s: float) -> Grid:
        """Return the model with its taps and shunts as they were at a recent Unix time."""
        return self._with_steps(time_s) if time_s < self.moved_s else self.grid

    def apply(self, change: StateChange) -> None:
        """Take the steps and a file's values from a change."""
        has_changed = False
        if change.complete and change.time_s >= self._file_s:
            has_changed = (change.file_values or [""])[0] != (self._file or [""])[0]
            self._file = change.file_values if has_changed else self._file
            self._file_s = change.time_s
        if change.taps or change.shunt_steps or change.unknown_steps or change.complete:
            self._ignored = list(change.unknown_steps)
        # A snapshot must not undo a step that may have been made after it was solved.
        complete_s = change.time_s - change.max_age_s if change.complete else None
        for name, steps in self._steps.items():
            times = change.times_of("shunt_steps" if name == "shunts_in_service" else name)
            has_changed |= steps.update(getattr(change, name), times, complete_s)
        if has_changed:
            self._grid = None

    def warnings(self) -> list[str]:
        """Return warnings of what was reported and is not used."""
        warnings: list[str] = [remark(self._ignored, _UNKNOWN_STEP)] if self._ignored else []
        return [*warnings, _OTHER_ROWS] if self._file and self._file.grid is None else warnings

    def dump(self) -> dict[str, Any]:
        """Return the settings as plain values. These keys are stored, so they must not change."""
        dump = {name: steps.dump() for name, steps in self._steps.items()}
        dump["taps"]["ignored"] = self._ignored
        return dump | {"file": {"time_s": self._file_s, "values": self._file and self._file.text}}

    def load(self, dump: Mapping[str, Any], *, is_same_model: bool) -> None:
        """Load a dump, of which format 1 has only the taps. A new model replaces the last file's values."""
        for name in self._steps.keys() & dump.keys():
            self._steps[name].load(dump[name])
        if "taps" in dump:
            self._ignored = dump["taps"]["ignored"]
        if "file" in dump:
            self._file_s = dump["file"]["time_s"]
            if is_same_model and dump["file"]["values"]:
                self._file = unpacked_values(dump["file"]["values"], self._model)
        self._grid = None

    def _with_steps(self, time_s: float) -> Grid:
        """Return the file's values with the steps of a Unix time, less those that it does not have."""
        grid = (self._file and self._file.grid) or self._model.grid
        taps, steps, statuses = (each.at(time_s) for each in self._steps.values())
        if not (taps or steps or statuses):
            return grid
        known = Telemetry(grid, self._model.names)
        taps = {
            name: step
            for name, step in taps.items()
            if (own := known.tap_changers.get(name)) and step != own.position and step in possible_steps(own)
        }
        steps = {
            name: step
            for name, step in steps.items()
            if name in known.shunts and step in possible_steps(known.shunts[name])
        }
        in_service = {name: bool(is_on) for name, is_on in statuses.items() if name in known.shunts}
        grid = with_taps(grid, taps) if taps else grid
        return with_shunt_steps(grid, steps, in_service) if steps or in_service else grid
