"""The layouts of substations' single-line diagrams, and the process that works them out.

pypowsybl takes 200 MB. So it has a process of its own, which loads no kernels and soon ends.
"""

from gridrisk_daemon.console.brief_worker import BriefWorker
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.service import GridService
from gridrisk_daemon.worker.single_line import LayOutSubstation
from gridrisk_shared.child_process import PlainSetup
from gridrisk_shared.config.schema import Config

_MOST_WAITING = 8
_MOST_KEPT = 200
_IDLE_S = 10


class SubstationLayouts:
    """The layouts for all of a daemon's grids. They hold for any state, so the latest are kept."""

    def __init__(self) -> None:
        self._worker = BriefWorker(QueryQueue(Config(), _MOST_WAITING, PlainSetup()), _IDLE_S)
        self._kept: dict[tuple[str, int, str], str] = {}

    async def of(self, service: GridService, name: str) -> str:
        """Return the layout of a substation in the grid's present model."""
        model = service.store.applier.model
        key = service.name, model.serial, name
        if key not in self._kept:
            layout = await self._worker.ask(LayOutSubstation(model.grid, model.serial, name))
            if len(self._kept) >= _MOST_KEPT:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = layout
        return self._kept[key]
