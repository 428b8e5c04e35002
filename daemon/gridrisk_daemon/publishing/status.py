"""A grid's status event. It goes out when it changes, and as a heartbeat, since not every broker has a will.

Nothing here waits. The publisher calls `report` at every review, which is several times a second.
"""

import math
from collections.abc import Sequence

import structlog

from gridrisk_adapters.events.outbound import Health, StatusData, timestamp
from gridrisk_daemon.clock import now_s
from gridrisk_daemon.publishing.bus import ResultBus
from gridrisk_daemon.publishing.health import GridHealth, Role
from gridrisk_daemon.publishing.staleness import Degradation
from gridrisk_daemon.state.store import GridStore
from gridrisk_engine.results.common import Level

_HEARTBEAT_S = 5.0
# After a measurement the heartbeat comes sooner, or the data would seem older than it is.
_HEARTBEAT_AFTER_MEASUREMENT_S = 1.0
_HEALTH_OF_ROLE: dict[Role, Health] = {"rebuilding": "starting", "standby": "standby", "stopped": "offline"}


class StatusReporter:
    """The publisher of one grid's status events."""

    def __init__(self, name: str, store: GridStore, bus: ResultBus) -> None:
        self._store = store
        self._bus = bus
        self._log = structlog.get_logger().bind(grid=name)
        self._reported: tuple[Health, str | None, Level | None] | None = None
        self._reported_s = -math.inf
        self._measured_s = store.applier.present.measured_s

    def report(self, grid: GridHealth, degradations: Sequence[Degradation], level: Level | None) -> None:
        """Publish the status if it has changed, or if a heartbeat is due."""
        applier = self._store.applier
        degradations = [each for each in degradations if each.is_a_fault]
        health = _health(grid.role, bool(degradations), grid.has_result)
        cause = None
        if degradations and health != "offline":
            cause = "; ".join(each.reason for each in degradations)
        measured_s = applier.present.measured_s
        period_s = _HEARTBEAT_S if measured_s == self._measured_s else _HEARTBEAT_AFTER_MEASUREMENT_S
        if (health, cause, level) != self._reported:
            log = self._log.warning if health == "degraded" else self._log.info
            log("status", status=health, cause=cause, risk_level=level)
        elif now_s() <= self._reported_s + period_s:
            return
        status = StatusData(
            status=health,
            cause=cause,
            level=level,
            state_version=applier.version,
            measured_at=timestamp(measured_s) if applier.heard_s else None,
        )
        self._bus.publish(status)
        self._reported = health, cause, level
        self._reported_s = now_s()
        self._measured_s = measured_s


def _health(role: Role, is_degraded: bool, has_result: bool) -> Health:
    if role != "serving":
        return _HEALTH_OF_ROLE[role]
    if is_degraded:
        return "degraded"
    return "ready" if has_result else "starting"
