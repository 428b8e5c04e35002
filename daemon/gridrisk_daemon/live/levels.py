"""Normal, warning and alarm."""

from collections.abc import Mapping
from typing import Any

from gridrisk_adapters.events.outbound import Level

LEVELS: tuple[Level, ...] = "normal", "warning", "alarm"


def next_level(
    level: Level, assessment: Mapping[str, Any], thresholds_mw: tuple[float, float], hysteresis: float
) -> Level:
    """It rises on the estimate. It falls once the whole interval, or the final estimate, is clear.

    The immediate loss counts too: a grid that has gone dark has no risk left, and is not normal.
    """
    lost_mw, risk = assessment["immediate"]["loss_mw"], assessment["risk"]["loss_mw"]
    top_mw = lost_mw + (risk["estimate"] if assessment["final"] else risk["ci95"][1])
    reached = sum(lost_mw + risk["estimate"] >= threshold_mw for threshold_mw in thresholds_mw)
    uncleared = sum(top_mw >= (1 - hysteresis) * threshold_mw for threshold_mw in thresholds_mw)
    return LEVELS[max(reached, min(LEVELS.index(level), uncleared))]
