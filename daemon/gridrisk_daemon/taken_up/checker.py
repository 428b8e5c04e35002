"""Checking that the rest of a plan that was taken up still holds.

`run` is one task for each grid, and asks a worker of low priority, so a check delays no result.
"""

import asyncio
import math
from typing import TYPE_CHECKING

import structlog

from gridrisk_daemon.clock import now_s
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.held_branches import HeldBranches
from gridrisk_daemon.state.store import GridStore
from gridrisk_daemon.taken_up.follower import PlanFollower
from gridrisk_daemon.taken_up.progress import TakenUp
from gridrisk_engine.errors import GridriskError
from gridrisk_shared.config.feed import Feed

if TYPE_CHECKING:
    from gridrisk_daemon.worker.queries import QueryHandler

_POLL_S = 0.1
# A state that has moved too little to outdate the last check is checked this often.
_REFRESH_S = 5.0


class RestChecker:
    """The task that solves the present state with the steps that are left."""

    def __init__(
        self,
        store: GridStore,
        follower: PlanFollower,
        queue: "QueryQueue[QueryHandler]",
        feed: Feed,
        held_branches: HeldBranches,
    ) -> None:
        self._store = store
        self._follower = follower
        self._queue = queue
        self._feed = feed
        self._held_branches = held_branches
        self._checked: AssessedSnapshot | None = None
        self._checked_s = -math.inf

    async def run(self) -> None:
        """Check after each step, and whenever the state has moved, until cancelled."""
        follower = self._follower
        while True:
            await asyncio.sleep(_POLL_S)
            taken_up = follower.taken_up
            if not (taken_up and taken_up.actions_left):
                self._checked = None
                continue
            applier = self._store.applier
            checked = self._checked
            if checked is None or not checked.is_current(applier):
                follower.doubt()
            is_old = now_s() > self._checked_s + _REFRESH_S
            if not follower.is_checked or (is_old and checked and not checked.is_exact(applier)):
                await self._check(taken_up)

    async def _check(self, taken_up: TakenUp) -> None:
        assessed = AssessedSnapshot(self._store.applier, self._feed, self._held_branches)
        scenario, actions = assessed.scenario, taken_up.actions_left
        is_preventive = taken_up.plan.purpose == "preventive"
        try:
            outlook, flows = await self._queue.ask_however_busy(
                lambda handler: handler.check_rest(scenario, actions, with_contingencies=is_preventive)
            )
        except GridriskError as error:
            structlog.get_logger().error("plan check failed", cause=str(error))
            self._follower.doubt()
            await asyncio.sleep(_REFRESH_S)
            return
        assessed.set_flows(flows)
        self._checked, self._checked_s = assessed, now_s()
        is_same_plan = self._follower.taken_up is taken_up and taken_up.actions_left == actions
        if is_same_plan and assessed.version >= self._store.applier.topology_version:
            self._follower.checked(taken_up, outlook)
