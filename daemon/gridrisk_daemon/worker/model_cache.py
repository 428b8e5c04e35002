"""The engine's model of each new state, built in a worker process without factorising the network again."""

import numpy as np

from gridrisk_daemon.state.applier import Scenario
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.settings import Settings


class ModelCache:
    """A builder of system models, which reuses the last one's network while its branches and taps stay."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._last: SystemModel | None = None
        self._last_serial: int | None = None

    def model_of(self, scenario: Scenario) -> SystemModel:
        """Return the system model of the scenario's given state."""
        last = self._last if scenario.model == self._last_serial else None
        network = None
        if last is not None and _has_same_branches(last.grid, scenario.given):
            network = last.network
        self._last = SystemModel(scenario.given, self._settings, network, scenario.outages)
        self._last_serial = scenario.model
        return self._last


def _has_same_branches(old: Grid, new: Grid) -> bool:
    return (
        np.array_equal(old.live_branches, new.live_branches)
        and np.array_equal(old.branches.reactance, new.branches.reactance)
        and np.array_equal(old.branches.shift_rad, new.branches.shift_rad)
    )
