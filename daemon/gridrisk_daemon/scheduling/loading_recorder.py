"""Recording how long branches spend at each loading, and at which loadings they go out, for `calibrate`.

The scheduler hands over the loadings of each state that the worker begins, and every change of state is
looked at for branches that have opened. Both run on the event loop. `run` is one task for each grid, which
writes the sums on the grid's thread. Time and outages count only while the feed's measurements are fresh, so
that the two always cover the same periods.
"""

import asyncio
import time
from collections.abc import Container

import numpy as np
import structlog

from gridrisk_adapters.storage.loading_history import LoadingHistoryFile
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.drift import AssessedFlows
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.arrays import Ints
from gridrisk_engine.calibration.history import LOADING_BIN_COUNT, BinnedLoadings, loading_bins
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element
from gridrisk_shared.config.feed import Feed

_SAVE_EVERY_S = 60.0
_UNKNOWN = -1


class LoadingRecorder:
    """The sums of one grid that have not been written yet."""

    def __init__(self, name: str, store: GridStore, file: LoadingHistoryFile, feed: Feed) -> None:
        self._name = name
        self._store = store
        self._file = file
        self._silence_s = feed.silence_s
        self._is_serving = False
        self._counted_until_s = now_s()
        self._fresh_until_s = -np.inf
        """The Unix time until which the newest measurement stands for the grid."""
        self._unsaved: BinnedLoadings | None = None
        self._follow_model()

    def watch(self, assessed: AssessedSnapshot, flows: AssessedFlows) -> None:
        """Take the loadings of a state, unless the topology has changed while they were worked out."""
        self._count_time()
        if assessed.version >= self._store.applier.topology_version:
            loading = np.hypot(flows.flow_mw, flows.flow_mvar) * flows.inverse_rating
            self._bin = np.where(flows.is_closed & self._can_fail, loading_bins(loading), _UNKNOWN)
            self._branches_by_bin = np.bincount(self._bin[self._bin != _UNKNOWN], minlength=LOADING_BIN_COUNT)

    def notice_change(self, is_serving: bool, advised: Container[str]) -> None:
        """Count the time so far, and the branches that have opened, at the loadings from before.

        One that is `advised` was opened as a step of a plan, so it has not failed.
        """
        self._count_time()
        applier = self._store.applier
        was_observing = self._is_serving and time.time() <= self._fresh_until_s
        self._is_serving = is_serving
        self._fresh_until_s = applier.present.measured_s + self._silence_s
        if applier.model is not self._model:
            self._follow_model()
        elif applier.topology_version != self._topology_version:
            is_open = ~applier.present.branches_in_service
            if was_observing:
                opened = np.flatnonzero(is_open & self._is_in_service & self._can_fail).tolist()
                name = self._model.grid.name
                self._count_outages(
                    self._bin[[row for row in opened if name(Element("branch", row)) not in advised]]
                )
            self._follow_topology()

    def forget_loadings(self) -> None:
        """Stop counting time until the worker gives new loadings."""
        self._count_time()
        self._bin = np.full(self._is_in_service.size, _UNKNOWN)
        self._branches_by_bin = np.zeros(LOADING_BIN_COUNT, np.int64)

    async def run(self) -> None:
        """Write the sums now and then, until cancelled."""
        while True:
            await asyncio.sleep(_SAVE_EVERY_S)
            await self._store.in_thread(self._write, self._taken())

    def close(self) -> None:
        """Write what is left."""
        self._write(self._taken())

    def _follow_model(self) -> None:
        self._model = self._store.applier.model
        grid = self._model.grid
        self._can_fail = np.isfinite(grid.branches.rating_mw) & ~grid.marked("branch", grid.branches.switches)
        self._follow_topology()

    def _follow_topology(self) -> None:
        applier = self._store.applier
        self._topology_version = applier.topology_version
        self._is_in_service = applier.present.branches_in_service.copy()
        self.forget_loadings()

    def _count_time(self) -> None:
        passed_s = now_s() - self._counted_until_s
        self._counted_until_s = now_s()
        fresh_s = passed_s - max(time.time() - self._fresh_until_s, 0.0)
        if self._is_serving and fresh_s > 0 and self._branches_by_bin.any():
            self._sums().seconds[:] += fresh_s * self._branches_by_bin

    def _count_outages(self, bins: Ints) -> None:
        if bins.size:
            sums = self._sums()
            np.add.at(sums.outages, bins[bins != _UNKNOWN], 1)
            unknown = sums.outages_without_loading + int(np.count_nonzero(bins == _UNKNOWN))
            self._unsaved = sums._replace(outages_without_loading=unknown)

    def _sums(self) -> BinnedLoadings:
        if self._unsaved is None:
            counts = np.zeros(LOADING_BIN_COUNT, np.int64)
            self._unsaved = BinnedLoadings(np.zeros(LOADING_BIN_COUNT), counts, 0, time.time(), time.time())
        return self._unsaved

    def _taken(self) -> BinnedLoadings | None:
        self._count_time()
        sums = self._unsaved
        self._unsaved = None
        return sums and sums._replace(end_s=time.time())

    def _write(self, sums: BinnedLoadings | None) -> None:
        """A failure loses time and outages alike, which biases no fit, so it is only logged."""
        try:
            if sums:
                self._file.add(self._name, sums)
        except InputError as error:
            structlog.get_logger().warning("store failed", grid=self._name, cause=str(error))
