"""The rule that a rough result never replaces a fuller one that is still current.

The worker applies it before it sends unfinished advice, and the publisher before it lets any result replace
the latest one.
"""

from gridrisk_adapters.events.outbound import AdviceData, RiskData
from gridrisk_engine.level import LEVELS
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.present import PresentState

SUGGESTION = "a suggestion"
AC_CHECK = "the plans' AC check"
PLAN_RISK = "the plans' risk"
_FINAL = "its final form"
_AC_VERDICT = "the AC verdict on its final form"


def parts(result: PresentState) -> set[str]:
    """Return which of the things that an operator waits for this result has."""
    has = {}
    if isinstance(result, Advice):
        has["plans"] = bool(result.plans)
        has[AC_CHECK] = any(plan.ac.status != "pending" for plan in result.plans)
        has[PLAN_RISK] = any(plan.risk_mw is not None for plan in result.plans)
        has[SUGGESTION] = bool(result.suggested.actions)
    if isinstance(result, RiskData | AdviceData):
        has[_FINAL] = result.final
        has[_AC_VERDICT] = result.final and result.ac.status != "pending"
    return {part for part, is_there in has.items() if is_there}


def must_wait_for(new: PresentState, current: PresentState) -> set[str]:
    """Return the parts that a new result needs before it may replace a current one.

    One that raises the level never waits, and nor does the first violation, since a contingency may have
    raised the level already. A final one will gain nothing more but its AC verdict.
    """
    if LEVELS.index(new.level) > LEVELS.index(current.level) or _has_violation(new) > _has_violation(current):
        return set()
    missing = parts(current) - parts(new)
    return missing & {_AC_VERDICT} if _FINAL in parts(new) else missing


def _has_violation(state: PresentState) -> bool:
    return not all(each.accepted for kind in (state.overloads, state.voltages) for each in kind)
