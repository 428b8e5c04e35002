"""Building the handler of each kind of worker process. These functions run in the child.

The handlers load numba, which the daemon's own process must not, so they are imported only then.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from gridrisk_engine.settings import Settings

if TYPE_CHECKING:
    from gridrisk_daemon.worker.live_assessor import LiveAssessor
    from gridrisk_daemon.worker.queries import QueryHandler


def live_assessor(settings: Settings, data_dir: Path, grid_name: str, ahead: int) -> "LiveAssessor":
    """Return the handler that follows one grid. In idle time it advises on `ahead` likely next outages."""
    from gridrisk_daemon.worker.live_assessor import LiveAssessor
    from gridrisk_engine.warmup import warm_up_plans

    warm_up_plans()
    return LiveAssessor(settings, data_dir, grid_name, ahead)


def query_handler(settings: Settings) -> "QueryHandler":
    """Return the handler of what-if assessments, AC checks and drawings."""
    from gridrisk_daemon.worker.queries import QueryHandler

    return QueryHandler(settings)
