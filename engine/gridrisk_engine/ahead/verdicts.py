"""From the steps to the whole result: each planned outage's verdict, and its best window."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import datetime
from typing import NamedTuple, get_args

from gridrisk_engine.ahead.results import Ahead, Binding, Judgement, OutageVerdict, Step, Verdict, Window
from gridrisk_engine.level import LEVELS
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.schedule import HOUR_S, PlannedOutage, time_text
from gridrisk_engine.settings import Settings

VERDICTS: tuple[Verdict, ...] = get_args(Verdict)
MOST_BINDINGS = 10

_MOST_WARNINGS = 10
_SAME_S = 1.0


class _Judged(NamedTuple):
    start_s: float
    end_s: float
    judgement: Judgement


class _Candidate(NamedTuple):
    rank: tuple[float, ...]
    window: Window
    is_covered: bool
    """Whether every moment of it has a step."""


def ahead_result(
    grid: Grid, settings: Settings, planned: Sequence[PlannedOutage], steps: Sequence[Step], zone: str
) -> Ahead:
    """Return the result of these steps, which need not be all of a schedule's."""
    steps = sorted(steps, key=lambda step: _unix_s(step.time))
    judged: dict[str, list[_Judged]] = defaultdict(list)
    for each in (each for step in steps for each in step.judgements):
        start_s = _unix_s(each.time)
        judged[each.outage].append(_Judged(start_s, start_s + 60 * each.length_min, each))
    names = Names(grid)
    return Ahead(
        profile=settings.profile,
        level=max((step.level for step in steps), key=LEVELS.index, default="normal"),
        steps=tuple(steps),
        planned=tuple(
            _verdict(
                each, _label(grid, names, each), judged[each.name], HOUR_S * settings.ahead.shift_h, zone
            )
            for each in planned
        ),
        warnings=(*grid.warnings, *_warnings(steps)),
    )


def clock_text(time: str) -> str:
    """Return a result's time for a sentence, such as "2030-01-31 08:00"."""
    return time[:16].replace("T", " ")


def window_text(window: Window) -> str:
    """Return a window for a sentence, such as "from 2030-01-31 08:00 to 16:00"."""
    return (
        f"from {clock_text(window.start)} to {clock_text(window.end).removeprefix(window.start[:10]).strip()}"
    )


def _unix_s(time: str) -> float:
    return datetime.fromisoformat(time).timestamp()


def _label(grid: Grid, names: Names, outage: PlannedOutage) -> str:
    parts = ", ".join(map(grid.full_name, names.outages(outage.elements)))
    return parts if outage.name.partition("~")[0] == ", ".join(outage.elements) else f"{outage.name}: {parts}"


def _warnings(steps: Sequence[Step]) -> Iterator[str]:
    times: dict[str, list[str]] = defaultdict(list)
    for step in steps:
        for warning in step.warnings:
            times[warning].append(step.time)
    ranked = sorted(times.items(), key=lambda pair: -len(pair[1]))
    for warning, own in ranked[:_MOST_WARNINGS]:
        where = f"at {len(own):,} steps from" if len(own) > 1 else "at"
        yield warning if len(own) == len(steps) else f"{where} {clock_text(own[0])}: {warning}"
    if more := len(ranked[_MOST_WARNINGS:]):
        yield f"the steps have {more:,} further warnings"


def _verdict(
    outage: PlannedOutage, label: str, judged: Sequence[_Judged], shift_s: float, zone: str
) -> OutageVerdict:
    requested = _candidate(outage, judged, outage.from_s, zone)
    starts_s = [each.start_s for each in judged if abs(each.start_s - outage.from_s) <= shift_s]
    candidates = [requested, *(_candidate(outage, judged, start_s, zone) for start_s in starts_s)]
    best = min((each for each in candidates if each.is_covered), key=lambda each: each.rank, default=None)

    own = [each.judgement for each in judged if each.judgement.is_requested]
    binds: dict[tuple[str | None, str | None], Binding] = {}
    for step in sorted(own, key=lambda step: -VERDICTS.index(step.verdict)):
        for each in step.binds:
            text = f"At {clock_text(step.time)}: {each.text}"
            key = each.contingency, None if each.contingency else each.element
            binds.setdefault(key, Binding(contingency=each.contingency, element=each.element, text=text))
    return OutageVerdict(
        name=outage.name,
        label=label,
        elements=outage.elements,
        verdict=requested.window.verdict,
        summary=_summary(label, requested, best),
        requested=requested.window,
        binds=tuple(binds.values())[:MOST_BINDINGS],
        plan=max((each.plan for each in own if each.plan), key=lambda plan: plan.control_cost, default=None),
        best_window=best.window if best else None,
    )


def _candidate(outage: PlannedOutage, judged: Sequence[_Judged], start_s: float, zone: str) -> _Candidate:
    """Windows rank by blocked hours, cost, the risk that they are shown to add, and their shift."""
    length_s = outage.to_s - outage.from_s
    end_s = start_s + length_s
    overlaps = ((min(each.end_s, end_s) - max(each.start_s, start_s), each.judgement) for each in judged)
    parts = [(seconds / HOUR_S, each) for seconds, each in overlaps if seconds > 0]
    covered_h = sum(hours for hours, _ in parts)
    is_covered = covered_h * HOUR_S > length_s - _SAME_S
    verdicts: list[Verdict] = [each.verdict for _, each in parts] + ([] if is_covered else ["unknown"])
    open_h = sum(hours for hours, each in parts if each.verdict in ("yes", "with plan"))
    window = Window(
        start=time_text(start_s, zone),
        end=time_text(end_s, zone),
        verdict=max(verdicts, key=VERDICTS.index, default="unknown"),
        blocked_h=max(round(length_s / HOUR_S - open_h, 6), 0.0),
        cost=sum(hours * each.plan.control_cost for hours, each in parts if each.plan),
        added_risk_mw=sum(hours * each.added_risk_mw.estimate for hours, each in parts) / (covered_h or 1),
    )
    shown_mw = sum(hours * max(each.added_risk_mw.ci95[0], 0) for hours, each in parts) / (covered_h or 1)
    rank = window.blocked_h, round(window.cost), round(shown_mw, 1), abs(start_s - outage.from_s)
    return _Candidate(rank, window, is_covered)


def _summary(label: str, requested: _Candidate, best: _Candidate | None) -> str:
    window = requested.window
    when = window_text(window)
    lack = "the steps do not cover all of it" if not requested.is_covered else "the grid has no AC solution"
    text = {
        "yes": f"{label} may be out {when}.",
        "with plan": f"{label} may be out {when} only with a plan, which costs {window.cost:,.0f} in all.",
        "unknown": f"Whether {label} may be out {when} cannot be told: {lack}.",
        "no": f"{label} may not be out {when}: no plan was found for {window.blocked_h:g} h of it.",
    }[window.verdict]
    if window.verdict == "yes" or best is None:
        return text
    other = best.window
    if other.blocked_h:
        return f"{text} No other time of that length was found for it."
    if other == window:
        return f"{text} No other time of that length is cheaper."
    need = f", with plans that cost {other.cost:,.0f}" if other.verdict == "with plan" else ", with no plan"
    return f"{text} It may be out {window_text(other)}{need}."
