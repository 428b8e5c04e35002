"""The limit on one grid's rate of events, so that a runaway feed cannot take the daemon from the others."""

import time

MAX_BYTES_PER_S = 32 * 2**20
_BURST_S = 2.0
_SMALL_BYTES = 4096


class Throttle:
    """Outages have an allowance of their own, so that no flood of measurements keeps one out."""

    def __init__(self, events_per_s: float) -> None:
        self._events_per_s = events_per_s
        self._paid_until_s = [0.0, 0.0]

    def wait_s(self, payload: bytes = b"", event_type: str = "") -> float:
        return max(self._paid_until_s[_lane(payload, event_type)] - _BURST_S - time.monotonic(), 0.0)

    def charge(self, events: int, payload: bytes, event_type: str = "") -> None:
        lane, cost_s = (
            _lane(payload, event_type),
            max(events / self._events_per_s, len(payload) / MAX_BYTES_PER_S),
        )
        self._paid_until_s[lane] = max(self._paid_until_s[lane], time.monotonic()) + cost_s


def _lane(payload: bytes, event_type: str) -> bool:
    return len(payload) < _SMALL_BYTES and (
        event_type == "gridrisk.outage" or b'"gridrisk.outage"' in payload
    )
