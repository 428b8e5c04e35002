"""The alarm level: normal, warning or alarm. This is a pure function, which the publisher calls."""

from gridrisk_adapters.events.outbound import LEVELS, Level
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.settings import Alarm

_WARNING_SHARE = 1e-4
_ALARM_SHARE = 1e-3


def thresholds(alarm: Alarm, demand_mw: float) -> tuple[float, float]:
    """Return the two thresholds. One that is not given is a share of the demand."""
    demand_mw = max(demand_mw, 1.0)
    alarm_mw = alarm.alarm_mw or max(_ALARM_SHARE * demand_mw, alarm.warning_mw or 0)
    return alarm.warning_mw or min(_WARNING_SHARE * demand_mw, alarm_mw), alarm_mw


def next_level(
    level: Level, assessment: Assessment, final: bool, thresholds_mw: tuple[float, float], hysteresis: float
) -> Level:
    """Return the level after an assessment, given the thresholds for a warning and an alarm.

    The level rises when the estimate reaches a threshold. It falls once the whole 95% interval, or the
    final estimate, is below (1 − hysteresis) × the threshold. The immediate loss is added to the risk,
    because a grid that has gone dark has no risk left, and is not normal.
    """
    lost_mw = assessment.immediate.loss_mw
    risk = assessment.risk.loss_mw
    highest_mw = lost_mw + (risk.estimate if final else risk.ci95[1])
    reached = sum(lost_mw + risk.estimate >= threshold_mw for threshold_mw in thresholds_mw)
    not_cleared = sum(highest_mw >= (1 - hysteresis) * threshold_mw for threshold_mw in thresholds_mw)
    return LEVELS[max(reached, min(LEVELS.index(level), not_cleared))]
