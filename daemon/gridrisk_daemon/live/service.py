"""The parts that serve one grid, wired together."""

from concurrent.futures import Executor

from gridrisk_adapters.checkpoints import Checkpoint
from gridrisk_adapters.store import Journal
from gridrisk_daemon.live.board import Board
from gridrisk_daemon.live.follower import Follower
from gridrisk_daemon.live.intake import Intake
from gridrisk_daemon.live.worker import Worker
from gridrisk_daemon.metrics import GridMetrics
from gridrisk_engine.grid.network import Grid
from gridrisk_engine.settings import Settings


class Service:
    def __init__(
        self,
        name: str,
        grid: Grid,
        settings: Settings,
        journal: Journal,
        thread: Executor,
        metrics: GridMetrics,
    ) -> None:
        self.name, self.metrics = name, metrics
        self.board = Board(name)
        self.intake = Intake(name, grid, journal, thread, self.board, metrics)
        checkpoint = Checkpoint(journal.path.parent, name)
        self.follower = Follower(
            name, self.intake.state, lambda: Worker(settings, checkpoint), self.board, metrics
        )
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
