"""Whether one state of a grid is so near another that an estimate may be carried from it."""

from typing import Any

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.model.system import SystemModel

# No loading may have moved by more than this, and no limit or rate by more than this share.
_MOST_CHANGE = 0.03


def is_near(model: SystemModel, root: CascadeState, other: SystemModel, other_root: CascadeState) -> bool:
    """Say whether two roots differ only as one scan of measurements does from the next.

    A larger change may put new cascades at risk and leave the known ones as they were. No replay of the known
    ones would show that.
    """
    if model.switched or other.switched or _model_settings(model) != _model_settings(other):
        return False
    if not all(map(np.array_equal, _structure(model, root), _structure(other, other_root))):
        return False
    for ours, theirs in zip(_limits_and_rates(model), _limits_and_rates(other), strict=True):
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, _MOST_CHANGE, 0.0):
            return False
    drift = np.abs(_loadings(model, root) - _loadings(other, other_root))
    return bool(drift.max(initial=0.0) <= _MOST_CHANGE)


def _loadings(model: SystemModel, root: CascadeState) -> Floats:
    """Return the apparent loadings and the signed active ones.

    A signed apparent loading would not do. It jumps when a small active flow beside a reactive one turns.
    """
    return np.stack([model.loading(root.point), model.flows(root.point) * model.inverse_rating])


def _model_settings(model: SystemModel) -> dict[str, object]:
    return model.settings.model_dump(exclude={"search"})


def _structure(model: SystemModel, root: CascadeState) -> list[Any]:
    branches = model.grid.branches
    background = model.background
    commands = [(command.is_suggestion, command.wait) for command in root.queue]
    parts = [model.levels, model.live, model.bus, root.stress.gone, commands, root.plan_wait]
    parts += [branches.from_bus, branches.to_bus, branches.reactance, branches.shift_rad]
    return [*parts, model.trip_loading, model.price, background.listed_start, background.listed_members]


def _limits_and_rates(model: SystemModel) -> list[Floats]:
    return [model.inverse_rating, model.min_mw, model.max_mw, model.ramp_mw, model.load_factor, model.rates]
