"""Dividing an incident into parts, so that a trip is easy to find in days of a standing warning."""

from dataclasses import replace

from gridrisk_adapters.events.outbound import RiskData
from gridrisk_adapters.storage.incidents import IncidentPart
from gridrisk_engine.level import LEVELS
from gridrisk_engine.results.common import Level

QUIET_S = 30 * 60
"""Escalations that come closer together than this are one part."""
MOST_ENTRIES = 100


def new_part(number: int, incident_s: float, time_s: float) -> IncidentPart:
    """Return a part with no entry yet."""
    return IncidentPart(number, incident_s, time_s, time_s, time_s, "normal", 0.0, "", 0, is_last=False)


def is_complete(part: IncidentPart, time_s: float, level: Level, *, is_escalation: bool) -> bool:
    """Say whether the next entry begins a new part. `level` is the grid's before that entry.

    After a quiet spell, an escalation begins one, and so does anything else once an alarm is over.
    """
    is_quiet = time_s > part.escalated_s + QUIET_S
    is_over = LEVELS.index(level) < LEVELS.index(part.level)
    return part.entries >= MOST_ENTRIES or (is_quiet and (is_escalation or is_over))


def with_risk(part: IncidentPart, risk: RiskData) -> IncidentPart:
    """Return a part that has had this risk. Its headline is that of the highest level, and then loading."""
    loading = max((each.loading for each in risk.overloads if not each.accepted), default=0.0)
    if (LEVELS.index(risk.level), loading) > (LEVELS.index(part.level), part.loading):
        part = replace(part, level=risk.level, headline=next(iter(risk.level_reasons), ""))
    return replace(part, loading=max(part.loading, loading))
