"""Whether the reports on one element's status agree, whatever their clocks and their order of arrival.

The report with the latest field time gives the status. That is safe only where each contrary report is known
to be older, and a time alone does not show it: a trip that is stamped 2 s before a snapshot may have been
delayed, or its clock may be slow. So a contrary report stays open until another one supersedes it.
"""

from dataclasses import dataclass
from enum import IntEnum
from itertools import pairwise
from typing import Literal

Form = Literal["event", "position", "snapshot"]
"""An outage or a restoration; a status in a partial state event; or a status in a complete one."""

MAX_SKEW_S = 60.0
"""Two sources' times do not show which report is the newer, unless they are further apart than this."""
# Not even a wrong time zone puts a clock this far off, so such a report is very probably an old one.
_MOST_CLOCK_ERROR_S = 26 * 3600.0
# Beside these, a history keeps the open reports and each source's last.
_RECENT_KEPT = 12
_MOST_KEPT = 48


class Doubt(IntEnum):
    """How far an element's status is in doubt."""

    NONE = 0
    OVERTAKEN = 1
    """A contrary report came last, but by every sign it is an old one. The field times decide."""
    DISPUTED = 2
    """The reports cannot be put in order, so the element is taken as out of service."""


@dataclass(slots=True)
class Report:
    """One report on an element's status. Its times are Unix times. The fields are stored in this order."""

    in_service: bool
    form: Form
    source: str
    time_s: float
    arrived_s: float
    max_age_s: float = 0.0
    """How much older than `time_s` it may be, by its sender's own account."""
    sequence: int | None = None
    fills_gap: bool = False
    """Whether a higher sequence number of its source came first."""
    is_disputed: bool = False
    """Whether its sender says that its own readings contradict each other."""
    is_change: bool = False
    """Whether it tells of a switching, and does not repeat what its source said before."""
    is_open: bool = True

    @property
    def is_breakers_word(self) -> bool:
        """Whether it tells of a switching at first hand, which a snapshot does not."""
        return (self.is_change or self.is_disputed) and self.form != "snapshot"


class StatusHistory:
    """The recent reports on one element, in the order of their arrival."""

    def __init__(self, reports: list[Report]) -> None:
        self.reports = reports

    @property
    def newest(self) -> Report:
        """The report with the latest field time. Of several, it is the last to arrive."""
        return max(reversed(self.reports), key=lambda report: report.time_s)

    def add(self, report: Report) -> None:
        """Take a report, unless it is the duplicate of an earlier one."""
        if self._is_duplicate(report):
            return
        if self._is_uniform(report):
            self.reports = [*self._without_repeats(report), report]
        else:
            report.is_change = report.form == "event" or report.in_service != self._said_before(report)
            self.reports.append(report)
        self._forget()

    def judge(self) -> Doubt:
        """Close the contrary reports that have been superseded, and return the doubt that is left."""
        status = self.newest.in_service
        doubt = Doubt.NONE
        for place, report in enumerate(self.reports):
            if report.is_open and (report.in_service != status or report.is_disputed):
                own = self._doubt_from(place, status)
                report.is_open = own != Doubt.NONE
                doubt = max(doubt, own)
        return doubt

    def _doubt_from(self, place: int, status: bool) -> Doubt:
        contrary = self.reports[place]
        agreeing = [
            (other, report)
            for other, report in enumerate(self.reports)
            if report.in_service == status and not report.is_disputed
        ]
        for other, report in agreeing:
            if _was_sent_later(report, contrary) or (other > place and self._supersedes(other, place)):
                return Doubt.NONE
        overtaking_s = [
            report.time_s for other, report in agreeing if other < place and report.time_s > contrary.time_s
        ]
        if contrary.is_disputed or not overtaking_s:
            return Doubt.DISPUTED
        late_s = max(overtaking_s) - contrary.time_s
        if self._fits_its_time(place, status):
            return Doubt.NONE if late_s > MAX_SKEW_S else Doubt.OVERTAKEN
        return Doubt.OVERTAKEN if late_s > _MOST_CLOCK_ERROR_S else Doubt.DISPUTED

    def _supersedes(self, later_place: int, place: int) -> bool:
        """Return whether a report that arrived after a contrary one is the newer of the two."""
        later = self.reports[later_place]
        contrary = self.reports[place]
        is_one_source = later.source == contrary.source
        if later.form == "event" or (is_one_source and (later.is_change or later.time_s >= contrary.time_s)):
            return True
        if later.time_s < contrary.time_s and not later.is_breakers_word:
            return False
        # Whatever its clock says, a report was true before it arrived. In a backlog, that tells nothing.
        is_live = later.arrived_s - later.time_s <= MAX_SKEW_S
        contrary_s = contrary.arrived_s if is_live else contrary.time_s
        if later.time_s - later.max_age_s > contrary_s + MAX_SKEW_S:
            return True
        return later.is_change and not (contrary.is_breakers_word and self._may_lag(later_place, contrary))

    def _may_lag(self, place: int, word: Report) -> bool:
        """Return whether a source's change may tell of a switching from before another source's `word`."""
        change = self.reports[place]
        before = self._last_of(change.source, self.reports[:place])
        if before is None:
            return change.form == "snapshot"
        if before.time_s < word.time_s - MAX_SKEW_S:
            return True
        since_s = before.arrived_s - before.max_age_s - MAX_SKEW_S
        return any(
            each is not word and each.is_breakers_word and each.source == word.source
            for each in self.reports[:place]
            if each.arrived_s >= since_s
        )

    def _fits_its_time(self, place: int, status: bool) -> bool:
        """Return whether a report that was overtaken agrees with what the others say about its time."""
        late = self.reports[place]
        if late.form == "event":
            # Outages and restorations take turns, and one came too early if it changed nothing.
            first, *others = self.reports
            events = sorted((each for each in others if each.form == "event"), key=lambda each: each.time_s)
            statuses = [each.in_service for each in (first, *events)]
            has_overtaken = any(
                each.form == "event" and each.time_s > late.time_s and each.in_service == before.in_service
                for before, each in pairwise(self.reports)
            )
            take_turns = all(one != other for one, other in pairwise(statuses))
            return has_overtaken and take_turns and statuses[-1] == status
        earlier = [each for each in reversed(self.reports) if each is not late and each.time_s <= late.time_s]
        then = max(earlier, key=lambda each: each.time_s, default=self.reports[0])
        return not late.is_breakers_word and then.in_service == late.in_service

    def _is_duplicate(self, report: Report) -> bool:
        """Return whether it repeats an overtaken report. Within the newest time, the order counts."""
        alike = [each for each in self.reports if (each.form == "snapshot") == (report.form == "snapshot")]
        facts = report.time_s, report.in_service, report.is_disputed
        is_known = any((each.time_s, each.in_service, each.is_disputed) == facts for each in alike)
        return is_known and any(each.time_s > report.time_s for each in alike)

    def _is_uniform(self, report: Report) -> bool:
        """Return whether a report only confirms a status that nothing has contradicted."""
        return report.form != "event" and all(
            each.in_service == report.in_service and not each.is_disputed for each in (*self.reports, report)
        )

    def _without_repeats(self, report: Report) -> list[Report]:
        return [
            each
            for each in self.reports
            if each.source != report.source or each.is_change or each.time_s > report.time_s
        ]

    def _said_before(self, report: Report) -> bool:
        """Return what a report's source said last or, if it is new, what it would be no news to hear."""
        before = self._last_of(report.source, self.reports)
        return (before or (self.reports[0] if report.form == "snapshot" else self.newest)).in_service

    @staticmethod
    def _last_of(source: str, reports: list[Report]) -> Report | None:
        return next((each for each in reversed(reports) if each.source == source), None)

    def _forget(self) -> None:
        """Drop the older reports that can decide nothing any more. A scan that repeats itself adds none."""
        if len(self.reports) <= _RECENT_KEPT:
            return
        newest = self.newest
        last = {each.source: each for each in self.reports}
        recent_s = self.reports[-1].arrived_s - 2 * MAX_SKEW_S
        kept = [
            each
            for each in self.reports[:-_RECENT_KEPT]
            if each is newest
            or each is last[each.source]
            or (each.is_change and (each.is_open or each.arrived_s > recent_s))
        ] + self.reports[-_RECENT_KEPT:]
        while len(kept) > _MOST_KEPT:
            del kept[kept[0] is newest]
        self.reports = kept


def _was_sent_later(report: Report, late: Report) -> bool:
    """Return whether both the times and the sequence numbers of one source put a report after a late one."""
    if report.source != late.source or report.sequence is None or late.sequence is None:
        return False
    return late.fills_gap and report.sequence > late.sequence and report.time_s >= late.time_s
