"""What the process that answers what-if questions does."""

import os
from typing import Any

from gridrisk_daemon.state.ledger import Scenario
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import Assessing

_NICENESS = 15


class Answers:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        os.nice(_NICENESS)

    def assess(self, scenario: Scenario, set_points: dict[str, float]) -> dict[str, Any]:
        task = Assessing(
            Simulator(Model(scenario.given, self._settings)), scenario.outages, set_points=set_points
        )
        task.extend()
        return task.result().to_dict()
