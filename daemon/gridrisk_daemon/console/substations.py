"""The layouts of substations' single-line diagrams, and the process that works them out.

pypowsybl takes 200 MB. So it has a process of its own, which loads no kernels and soon ends.
"""

from cachetools import LRUCache

from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.service import GridService
from gridrisk_daemon.worker.single_line import SingleLineHandler
from gridrisk_shared.config.schema import Workers

_MOST_WAITING = 8
_MOST_KEPT = 200
_IDLE_S = 10


class SubstationLayouts:
    """The layouts for all of a daemon's grids. They hold for any state, so the latest are kept."""

    def __init__(self) -> None:
        self._queue = QueryQueue(SingleLineHandler, Workers().patience_s, _MOST_WAITING, _IDLE_S)
        self._kept: LRUCache[tuple[str, int, str], str] = LRUCache(_MOST_KEPT)

    async def of(self, service: GridService, name: str) -> str:
        """Return the layout of a substation in the grid's present model."""
        model = service.store.applier.model
        key = service.name, model.serial, name
        if key not in self._kept:
            self._kept[key] = await self._queue.ask(
                lambda handler: handler.lay_out(model.grid, model.serial, name)
            )
        return self._kept[key]
