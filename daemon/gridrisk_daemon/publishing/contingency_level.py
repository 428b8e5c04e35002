"""What the N-1 list adds to a live grid's level.

A contingency that is not curable raises the level to a warning at once. Three rules keep it from falling
too soon:

- One that no longer counts by the newest list goes on counting until its plan has been worked out again.
- If only measurements have changed, and it is hardly less severe than before, it counts for five minutes.
- Whatever has raised the level, it does not fall to normal until a list has caught up with the grid.
"""

import math
from typing import NamedTuple

from gridrisk_adapters.events.outbound import RiskData, SecurityData
from gridrisk_daemon.publishing.levels import Standing
from gridrisk_engine import level as rules
from gridrisk_engine.level import Reason
from gridrisk_engine.results.common import Named
from gridrisk_engine.results.present import NotCurable, PresentState
from gridrisk_engine.results.security import ContingencyResult
from gridrisk_engine.settings import Settings

_HELD_FOR_S = 300.0
# A collapse has no measure, so it is taken to be as severe as the mildest alarm.
_SEVERITY_OF_COLLAPSE = 0.2
_NO_LIST_YET = "The contingencies of this state are still being checked."


class _Counted(NamedTuple):
    """A contingency that raises the level."""

    outage: Named
    severity: float
    """The least with which it has been found not curable."""
    version: int
    """The state in which it last was."""
    text: str | None = None
    """Why it still counts, if the newest list does not say so."""
    until_s: float = math.inf


class ContingencyLevel:
    """The contingencies that count against one grid's level."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._counted: dict[str, _Counted] = {}
        self._found: tuple[NotCurable, ...] = ()
        self._sentences: tuple[str, ...] = ()
        self._expires_s = math.inf
        self._list_version = -1
        self._raised_version: int | None = None
        """The newest state in which the level was above normal, until it has fallen."""

    @property
    def is_raising(self) -> bool:
        """Whether any contingency counts."""
        return bool(self._counted)

    def recall(self, risk: RiskData) -> None:
        """Go on from a risk that was published before a restart."""
        if self._settings.security.enabled:
            for each in risk.not_curable or ():
                self._counted[each.name] = _Counted(Named(element=each.name, label=each.label), math.inf, -1)

    def follow(self, security: SecurityData, topology_version: int, now_s: float) -> None:
        """Take a new list, or a revision of one, at this Unix time."""
        version = security.trace.state_version
        listed = {each.name: each for each in security.contingencies}
        counted = {}
        for name, before in self._counted.items():
            now = listed.get(name)
            outage = rules.named(before.outage)
            has_only_drifted = topology_version <= before.version < version
            if now and now.curable is None and now.allowed_min and not security.final:
                text = f"The loss of {outage} was not curable, and its plan is being worked out again."
                counted[name] = before._replace(text=text, until_s=math.inf)
            elif has_only_drifted and _severity(now) > before.severity - rules.LOADING_HYSTERESIS:
                text = f"The loss of {outage} has only just become curable or harmless."
                counted[name] = before._replace(text=text, until_s=min(before.until_s, now_s + _HELD_FOR_S))
        for each in security.contingencies:
            if each.needs_prevention:
                earlier = self._counted.get(each.name)
                least = earlier.severity if earlier and earlier.version >= topology_version else math.inf
                outage_named = Named(element=each.name, label=each.label)
                counted[each.name] = _Counted(outage_named, min(least, _severity(each)), version)
        self._counted = counted
        self._found = security.not_curable or ()
        self._list_version = version
        self._word_reasons(now_s)

    def added_to(
        self, present: Standing, now_s: float, *, risk_version: int, topology_version: int, is_current: bool
    ) -> Standing:
        """Return the level with the contingencies. `is_current` says whether the latest list is."""
        if not self._settings.security.enabled:
            return present
        if now_s >= self._expires_s:
            self._word_reasons(now_s)
        has_list = self._list_version >= topology_version
        sentences = self._sentences if has_list else ()
        if present.level != "normal" or sentences:
            self._raised_version = risk_version
        elif not (has_list and (is_current or self._list_version > (self._raised_version or 0))):
            sentences = (_NO_LIST_YET,) if self._counted or self._raised_version is not None else ()
        else:
            self._raised_version = None
        return present._replace(
            level="warning" if sentences and present.level == "normal" else present.level,
            reasons=present.reasons + sentences,
            not_curable=self._found if has_list else None,
        )

    def _word_reasons(self, now_s: float) -> None:
        self._counted = {name: each for name, each in self._counted.items() if now_s < each.until_s}
        self._expires_s = min((each.until_s for each in self._counted.values()), default=math.inf)
        reasons = list(rules.violations(PresentState(not_curable=self._found)))
        for each in self._counted.values():
            if each.text:
                reasons.append(Reason("warning", "contingency", each.text, each.outage))
        self._sentences = rules.level_and_sentences(reasons)[1]


def _severity(contingency: ContingencyResult | None) -> float:
    if contingency is None:
        return 0.0
    return contingency.severity if math.isfinite(contingency.severity) else _SEVERITY_OF_COLLAPSE
