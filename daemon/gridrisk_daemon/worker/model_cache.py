"""The engine's model of each new state, built in a worker process without factorising the network again."""

from typing import Any

import numpy as np

from gridrisk_daemon.state.applier import Scenario
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.topology_processor import process_topology
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.settings import Settings


class ModelCache:
    """A builder of system models, which reuses the last one's network while its branches and taps stay."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._last: SystemModel | None = None

    def model_of(
        self, scenario: Scenario, plan: PlanRequest | None = None
    ) -> tuple[SystemModel, tuple[Element, ...]]:
        """Return the model of the scenario's electrical buses, and the initial outages in its rows."""
        grid, outages = process_topology(scenario.given, scenario.outages, plan.operated if plan else ())
        last = self._last
        network = last.network if last and _has_same_branches(last.grid, grid) else None
        self._last = SystemModel(grid, self._settings, network, outages)
        return self._last, outages


def _has_same_branches(old: Grid, new: Grid) -> bool:
    def described(grid: Grid) -> list[Any]:
        branches = grid.branches
        ends = branches.from_bus, branches.to_bus
        return [len(grid.buses.ids), grid.live_branches, *ends, branches.reactance, branches.shift_rad]

    return all(map(np.array_equal, described(old), described(new)))
