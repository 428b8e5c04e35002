"""Bringing a Grid2Op grid back to its normal state once that is safe. gridrisk has no plans for this."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridrisk._grid2op.actions import within_ramps, within_storage_limits

_SAFE_LOADING = 0.9
_NO_MOVE_MW = 0.1
_RELEASED_SHARE = 0.1
"""Curtailment is lifted by this share of a unit's capacity in each step."""


def restoring_action(observation: Any, action_space: Any) -> Any:
    """Return one step back to normal that Grid2Op's `simulate` finds harmless.

    Without one there is no action, but that storage keeps its power while a line needs it.
    """
    highest = max(_SAFE_LOADING, observation.rho.max())
    for action in _steps_back(observation, action_space):
        after, _, is_lost, report = observation.simulate(action)
        if not is_lost and not report["exception"] and after.rho.max() < highest:
            return action
    held = action_space()
    if observation.storage_power.any() and observation.simulate(held)[0].rho.max() >= highest:
        held.storage_p = within_storage_limits(observation.storage_power, observation)
    return held


def _steps_back(observation: Any, action_space: Any) -> Iterator[Any]:
    """Yield each closing of a line, each joining of busbars, and then the undoing of re-dispatch."""
    for line in np.flatnonzero(~observation.line_status & (observation.time_before_cooldown_line == 0)):
        yield action_space({"set_line_status": [(line, 1)]})
    substation = np.repeat(np.arange(observation.n_sub), observation.sub_info)
    is_moved = observation.topo_vect > 1
    for split in np.unique(substation[is_moved]):
        if observation.time_before_cooldown_sub[split] == 0:
            yield action_space({"set_bus": (is_moved & (substation == split)).astype(int)})
    curtailed = np.flatnonzero(observation.curtailment_limit < 1)
    if curtailed.size:
        shares = np.minimum(observation.curtailment_limit[curtailed] + _RELEASED_SHARE, 1)
        yield action_space({"curtail": list(zip(curtailed.tolist(), shares.tolist(), strict=True))})
    if np.abs(observation.target_dispatch).max() > _NO_MOVE_MW:
        yield action_space({"redispatch": within_ramps(-observation.target_dispatch, observation)})
