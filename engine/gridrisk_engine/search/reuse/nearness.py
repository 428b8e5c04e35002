"""Whether one state of a grid is so near another that an estimate, or at least hints, may be carried."""

from typing import Any

import numpy as np

from gridrisk_engine.arrays import Floats, sum_by_index
from gridrisk_engine.cascade.failure_rates import least_rates_per_hour
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.model.system import SystemModel

# No loading may have moved by more than this, and no limit or rate by more than this share.
_MOST_CHANGE = 0.03
# A few steps of a tap changer move a reactance by no more than this share.
_MOST_TAP_CHANGE = 0.1
# Hints only steer, so they serve while no branch at half its rating or more has moved by over this.
_MOST_CHANGE_FOR_HINTS = 0.1
_LEAST_LOADING_FOR_HINTS = 0.5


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
    # What a phase shift does shows in the loadings.
    if not np.allclose(model.grid.branches.reactance, other.grid.branches.reactance, _MOST_TAP_CHANGE, 0.0):
        return False
    drift = np.abs(_loadings(model, root) - _loadings(other, other_root))
    return bool(drift.max(initial=0.0) <= _MOST_CHANGE)


def is_alike(model: SystemModel, root: CascadeState, other: SystemModel, other_root: CascadeState) -> bool:
    """Say whether much the same sequences matter at two roots, although other elements may be out.

    That is so from one snapshot to the next, if a unit has started or a spare line was opened.
    """
    if model.no_outage != other.no_outage or model.grid.branches.ids != other.grid.branches.ids:
        return False
    ours, theirs = model.loading(root.point), other.loading(other_root.point)
    matters = np.maximum(ours, theirs) >= _LEAST_LOADING_FOR_HINTS
    return bool(np.abs(ours - theirs)[matters].max(initial=0.0) <= _MOST_CHANGE_FOR_HINTS)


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
    parts += [
        branches.from_bus,
        branches.to_bus,
        np.frombuffer(model.protection_key(), np.uint8),
        root.point.schemes_acted,
    ]
    # The failure rate jumps at each limit whose duration is stated.
    parts.append(
        least_rates_per_hour(model.least_rates, np.arange(model.branch_count), _stress_loading(model, root))
    )
    return [*parts, model.trip_loading, model.price, background.listed_start, background.listed_members]


def _stress_loading(model: SystemModel, root: CascadeState) -> Floats:
    return sum_by_index(root.stress.branches, root.stress.loading, model.branch_count)


def _limits_and_rates(model: SystemModel) -> list[Floats]:
    return [model.inverse_rating, model.min_mw, model.max_mw, model.ramp_mw, model.load_factor, model.rates]
