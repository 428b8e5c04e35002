"""The parts that serve one grid, wired together."""

from concurrent.futures import Executor

from gridrisk_adapters.checkpoints import Checkpoint
from gridrisk_adapters.store import Journal
from gridrisk_adapters.strategies import Strategies
from gridrisk_daemon.config.schema import Config
from gridrisk_daemon.live.board import Board
from gridrisk_daemon.live.follower import Follower
from gridrisk_daemon.live.intake import Intake
from gridrisk_daemon.live.job import Job
from gridrisk_daemon.live.state import network_digest
from gridrisk_daemon.live.what_if import WhatIf
from gridrisk_daemon.live.worker import Worker
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_engine.grid.names import Names
from gridrisk_engine.grid.network import Grid


class Service:
    def __init__(
        self, name: str, grid: Grid, config: Config, journal: Journal, thread: Executor, metrics: GridMetrics
    ) -> None:
        self.name, self.metrics = name, metrics
        self.board = Board(name)
        self.intake = Intake(name, grid, journal, thread, self.board, metrics)
        folder, state = journal.path.parent, self.intake.state
        job = (
            config.settings,
            Checkpoint(folder, name),
            Strategies(folder, network_digest(grid)),
            config.strategies.ahead,
        )
        self.follower = Follower(name, state, lambda: Worker(Job, *job), self.board, metrics)
        self.what_if = WhatIf(state, Names(grid), config.settings)
        self.intake.on_change = self.follower.notice_change
        self.unreachable: set[str] = set()
        """The transports that are configured and not connected."""

    def unready(self) -> list[str]:
        """Why this grid is not being served in full."""
        causes = [f"{transport} is not connected" for transport in sorted(self.unreachable)]
        if not self.follower.is_ready:
            status = self.board.latest["status"].data
            causes.append(status["cause"] or status["status"])
        return causes
