"""The summary of the hours ahead."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby

from gridrisk._summaries.blocks import Block, Heading, Item, Table
from gridrisk_engine.ahead.results import Ahead, Judgement, OutageVerdict, Step
from gridrisk_engine.ahead.verdicts import clock_text, window_text
from gridrisk_engine.level import LEVELS, megawatts
from gridrisk_shared.wording import counted, figure

_MOST_ROWS = 24
_MOST_OUTAGES = 10
_MOST_BINDINGS = 3


def ahead_summary(result: Ahead) -> Iterator[Block]:
    """Yield the verdicts on the planned outages, and then the levels of the steps."""
    steps = result.steps
    counts = Counter(step.level for step in steps)
    levels = ", ".join(f"{counts[level]:,} {level}" for level in reversed(LEVELS) if counts[level])
    span = f"{counted(len(steps), 'step')} from {clock_text(steps[0].time)} (UTC{steps[0].time[19:]})"
    if not result.planned:
        yield Heading(f"Of {span}: {levels}.")
    for outage in result.planned[:_MOST_OUTAGES]:
        own = [each for step in steps for each in step.judgements if each.outage == outage.name]
        yield from _outage_blocks(outage, [each for each in own if each.is_requested])
    yield Table(
        ("Further outages", "Planned", "Verdict"),
        [(each.label, window_text(each.requested), each.verdict) for each in result.planned[_MOST_OUTAGES:]],
        text_columns=3,
    )
    if result.planned:
        yield Heading(f"Of {span}, with the outages and before any plan: {levels}.")
    yield from _level_blocks(steps)
    yield f"Profile: {result.profile}."


def _outage_blocks(outage: OutageVerdict, requested: Sequence[Judgement]) -> Iterator[Block]:
    yield Heading(f"{outage.verdict.upper()}: {outage.summary}")
    yield from (Item("-", each.text) for each in outage.binds[:_MOST_BINDINGS])
    if outage.plan:
        yield f"The dearest plan: {outage.plan.summary}"
    if exposed_mw := max((each.exposed_mw for each in requested), default=0.0):
        yield f"Meanwhile up to {megawatts(exposed_mw)} of load would hang on a single branch or unit."
    if outage.verdict == "yes":
        return
    rows = [
        (
            clock_text(each.time),
            each.verdict,
            ", ".join(dict.fromkeys(b.contingency or b.element or "the risk" for b in each.binds[:2])),
            f"{each.plan.control_cost:,.0f}" if each.plan else "",
            figure(each.added_risk_mw.estimate),
        )
        for each in requested[:_MOST_ROWS]
    ]
    yield Table(("Step", "Verdict", "Binds", "Plan's cost", "Added risk, MW"), rows, text_columns=3)


def _level_blocks(steps: Sequence[Step]) -> Iterator[Block]:
    """Steps in a row with one level and the same outages share a line, which has the figures of the worst."""
    runs = [list(run) for _, run in groupby(steps, lambda step: (step.level, step.outages))]
    gravest = sorted(range(len(runs)), key=lambda place: -LEVELS.index(runs[place][0].level))[:_MOST_ROWS]
    rows = []
    for run in (runs[place] for place in sorted(gravest)):
        worst = max(run, key=lambda step: step.immediate_mw + step.risk_mw)
        rows.append(
            (
                clock_text(run[0].time),
                run[0].level,
                next(iter(worst.level_reasons), ""),
                f"{len(run):,}",
                f"{max(step.highest_loading for step in run):.0%}",
                figure(max(step.risk_mw for step in run)),
            )
        )
    yield Table(("From", "Level", "Why", "Steps", "Loading", "Risk, MW"), rows, text_columns=3)
    if len(runs) > _MOST_ROWS:
        yield f"These are the gravest of {len(runs):,} periods. The full result has every step."
