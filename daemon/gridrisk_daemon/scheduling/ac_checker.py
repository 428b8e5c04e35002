"""Checking published results with an AC power flow.

`run` is one task for each grid, and asks a worker of low priority, so a check delays no result. A result goes
out with its check pending, and again with the verdict. It may be replaced while it is being checked.
"""

import asyncio
from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import structlog

from gridrisk_adapters.events.outbound import AcVerdict, ResultKind, SecurityData
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.publishing.publisher import Publisher
from gridrisk_daemon.publishing.succession import HeldResult
from gridrisk_daemon.scheduling.query_queue import QueryQueue
from gridrisk_daemon.state.assessed import AssessedSnapshot
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.errors import GridriskError

if TYPE_CHECKING:
    from gridrisk_daemon.worker.queries import QueryHandler

_POLL_S = 0.1
# The checker rests this many times as long as it has worked, up to a limit.
_REST_RATIO = 2
_LONGEST_REST_S = 2.0
# Reactive powers and voltages that agree to this many decimals need no new check.
_DECIMALS = 3
# Advice comes first, because an operator may be about to act on it.
_KINDS: tuple[ResultKind, ...] = "advice", "risk"


class AcChecker:
    """The task that checks each new result, and checks again when reactive powers or voltages change."""

    def __init__(
        self, name: str, store: GridStore, publisher: Publisher, queue: "QueryQueue[QueryHandler]"
    ) -> None:
        self._store = store
        self._publisher = publisher
        self._queue = queue
        self._checked_in: WeakKeyDictionary[HeldResult, bytes] = WeakKeyDictionary()
        """The reactive powers and voltages that each result's last check was begun with."""
        self._log = structlog.get_logger().bind(grid=name)

    async def run(self) -> None:
        """Check results until cancelled."""
        while True:
            started_s = now_s()
            for kind in _KINDS:
                await self._check_if_needed(kind)
            rest_s = min(_REST_RATIO * (now_s() - started_s), _LONGEST_REST_S)
            await asyncio.sleep(_POLL_S + rest_s)

    async def _check_if_needed(self, kind: ResultKind) -> None:
        latest = self._publisher.next_to_check(kind)
        if latest is None or latest.assessed is None or latest.data.ac.status == "off":
            return
        applier = self._store.applier
        if latest.assessed.version < applier.topology_version:
            return
        reactive_state = np.round(applier.present.reactive.values, _DECIMALS).tobytes()
        if self._checked_in.get(latest) != reactive_state:
            self._checked_in[latest] = reactive_state
            verdict = await self._verdict(latest, latest.assessed)
            self._publisher.set_ac_verdict(kind, latest, verdict)

    async def _verdict(self, latest: HeldResult, assessed: AssessedSnapshot) -> AcVerdict:
        applier = self._store.applier
        version = applier.version if assessed.is_within_band(applier) else assessed.version
        given = assessed.scenario.given
        given = replace(given, ac=applier.present.reactive.imposed_on(given.ac, given.loads.demand_mw))
        scenario, result = assessed.scenario._replace(given=given), latest.data
        assert not isinstance(result, SecurityData)
        try:
            findings = await self._queue.ask_however_busy(
                lambda handler: handler.check_in_ac(scenario, result)
            )
        except GridriskError as error:
            self._log.error("ac check failed", cause=str(error))
            return AcVerdict(status="failed", state_version=version, findings=[])
        return AcVerdict(
            status="disagrees" if findings else "agrees", state_version=version, findings=findings
        )
