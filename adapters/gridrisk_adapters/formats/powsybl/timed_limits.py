"""A branch's temporary limits, which may differ by end and by quantity, as one list of loadings."""

import math
from collections.abc import Sequence

from gridrisk_engine.network.limits import LONGEST_LIMIT_MIN

PERMANENT = -1
"""The duration of a permanent limit."""
LimitSet = dict[int, float]
"""The limits on one quantity at one end, in MVA, by their duration in seconds. One may be infinite."""
_SAME_SHARE = 1e-6


def permanent_mva(limits: LimitSet) -> float:
    """Return the permanent limit, or the lowest where there is none."""
    return limits.get(PERMANENT, min(limits.values()))


def timed_limits(sets: Sequence[LimitSet]) -> tuple[tuple[float, float], ...]:
    """Return pairs of a loading and the minutes for which every set allows it.

    Files often give temporary limits at one end alone, where the overload relay is. So a set without any
    does not cut the time short. If its permanent limit is the lowest, the others scale down with that.
    """
    timed = [own for each in sets if (own := _with_durations(each))]
    if not timed:
        return ()
    base_mva = min(map(permanent_mva, timed))
    limits: dict[float, float] = {}
    for mva in sorted({mva for each in timed for mva in each.values()}):
        minutes = min(_allowed_min(each, mva) for each in timed)
        if minutes and mva > base_mva * (1 + _SAME_SHARE):
            limits[minutes] = mva / base_mva
    return tuple((loading, minutes) for minutes, loading in limits.items())


def _with_durations(limits: LimitSet) -> LimitSet:
    """Return a set that has a temporary limit, and else nothing. One without a value or an end is none."""
    if not math.isfinite(permanent := permanent_mva(limits)):
        return {}
    temporary = {
        seconds: mva
        for seconds, mva in limits.items()
        if seconds > 0 and (math.isfinite(mva) or seconds / 60 <= LONGEST_LIMIT_MIN)
    }
    return temporary and temporary | {PERMANENT: permanent}


def _allowed_min(limits: LimitSet, mva: float) -> float:
    if mva <= limits[PERMANENT]:
        return LONGEST_LIMIT_MIN
    seconds = max((seconds for seconds, own_mva in limits.items() if mva <= own_mva), default=0)
    return min(seconds / 60, LONGEST_LIMIT_MIN)
