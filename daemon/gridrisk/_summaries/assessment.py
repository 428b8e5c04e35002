"""The summary of an assessment."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from gridrisk._summaries.blocks import (
    SHORT_TABLE_ROWS,
    Block,
    Heading,
    Table,
    element_text,
    estimate_text,
    interval_text,
    model_text,
    plain_dc_caution,
    rates_text,
)
from gridrisk._summaries.present import level_blocks, overloads_text, parts_text, violation_blocks
from gridrisk_engine.results.assessment import Assessment, Bounds, CascadePath, Moment, RateRange
from gridrisk_engine.results.common import Named
from gridrisk_shared.wording import counted, figure

_MOST_SITES_NAMED = 3
_MOST_TRIPS_NAMED = 2
# What 80 columns leave for a name beside a cascade's time and its figures.
_NAME_WIDTH = 35


def assessment_summary(
    result: Assessment, asked_for_anchoring: bool = False, control: str = ""
) -> Iterator[Block]:
    """Yield the level, the risk, the violations, and the cascades and elements that carry the risk.

    `control` names what was assessed in place of the usual re-dispatch, such as "your plan".
    """
    yield from level_blocks(result)
    if control:
        yield f"That level, and the violations below, are those before {control}."
    yield Heading(_answer(result, control))
    yield from result.risk_parts.assumptions if result.risk_parts else ()
    yield from plain_dc_caution(result.flow_source, asked_for_anchoring)
    if not (result.converged or result.exact):
        yield "ROUGH: the search has not converged. A longer budget narrows the interval."
    if result.rate_range:
        yield from _rate_range(result.rate_range)
    yield f"Initial outages: {', '.join(result.initial_outages) or 'none'}."
    yield model_text(result.profile, result.flow_source)
    yield from rates_text(result.rate_source)
    yield from violation_blocks(result)
    yield Table(
        ("", "At once", "Risk", "95% interval", "At least"),
        [
            ("Load, MW", figure(result.immediate.loss_mw), *_bounds_cells(result.risk.loss_mw)),
            ("Energy, MWh", "", *_bounds_cells(result.risk.energy_mwh)),
            ("Cost", figure(result.immediate.cost), *_bounds_cells(result.risk.cost)),
        ],
    )
    yield Table(
        ("Riskiest cascades", "Probability", "Loss, MW"),
        _cascade_rows(result.paths)[:SHORT_TABLE_ROWS],
    )
    yield from _explanation(result)
    verdict = "Exact" if result.exact else "Converged" if result.converged else "Stopped"
    work = f"{counted(result.transitions, 'interval')} in {result.elapsed_s:.2f} s"
    yield f"{verdict} after {work}, with {result.coverage:.2%} of the probability explored."
    criteria = result.paper_criteria
    if criteria.phi is not None:
        yield f"It took {criteria.attempts:,} attempts, and phi is {figure(criteria.phi)}."


def _answer(result: Assessment, control: str) -> str:
    risk = result.risk.loss_mw
    risk_text = f"{figure(risk.estimate)} MW" if result.exact else estimate_text(risk.estimate, risk.ci95)
    opening = f"With {control}, the" if control else "The"
    if result.has_solution is False:
        opening = f"Apart from the collapse, {opening[0].lower()}{opening[1:]}"
    sentences = [f"{opening} expected loss of load is {risk_text}.", *parts_text(result.risk_parts)]
    if result.immediate.loss_mw:
        sentences.append(f"Besides, {figure(result.immediate.loss_mw)} MW is lost at once.")
    overloads = overloads_text(result)
    if control:
        overloads = f"Before that acts, {overloads[0].lower()}{overloads[1:]}"
    return " ".join([*sentences, overloads])


def _rate_range(rate_range: RateRange) -> Iterator[Block]:
    low = rate_range.low
    high = rate_range.high
    sentences = [f"Over the range of the failure rates, the risk is {interval_text(rate_range.loss_mw)} MW."]
    if low.rate_at_limit_per_hour == high.rate_at_limit_per_hour:
        sentences.append("The rate at the limit has no range, so its uncertainty is NOT included.")
    if not (low.converged and high.converged):
        sentences.append("The searches at the ends have not both converged, which widens the range.")
    yield " ".join(sentences)


def _explanation(result: Assessment) -> Iterator[Block]:
    breakdown = result.breakdown
    slopes = {entry.element: figure(entry.slope_mw) for entry in result.sensitivities}
    first = {entry.element: figure(entry.loss_mw) for entry in breakdown.by_first_outage}
    yield Table(
        ("Risk after the loss of", "In all,\nMW", "If first\nout, MW", "Slope by\nrate, MW"),
        [
            (
                _event_cell(entry),
                figure(entry.loss_mw),
                first.get(entry.element, ""),
                slopes.get(entry.element, ""),
            )
            for entry in breakdown.by_element[:SHORT_TABLE_ROWS]
        ],
    )
    yield Table(
        ("Total loss at confidence", "VaR, MW", "CVaR, MW"),
        [
            (f"{tail.confidence:.1%}", figure(tail.var_mw), figure(tail.cvar_mw))
            for tail in result.distribution.tails
        ],
    )
    causes = [f"{cause} {figure(loss_mw)} MW" for cause, loss_mw in vars(breakdown.by_cause).items()]
    yield f"The explored risk by cause: {', '.join(causes)}."
    if sites := breakdown.by_collapse_site[:_MOST_SITES_NAMED]:
        where = [f"{element_text(each)} ({figure(each.loss_mw)} MW)" for each in sites]
        yield f"The voltage fails first near {', '.join(where)}."


def _bounds_cells(bounds: Bounds) -> tuple[str, ...]:
    """Leave the upper bound out. It takes every unexplored path for a total blackout, so it tells little."""
    return figure(bounds.estimate), interval_text(bounds.ci95), figure(bounds.lower)


def _cascade_rows(paths: Iterable[CascadePath]) -> list[tuple[str, ...]]:
    """Return a numbered row for each cascade. The riskiest stands for those that differ only in timing."""
    alike: dict[tuple[str, ...], list[CascadePath]] = {}
    for path in paths:
        alike.setdefault((figure(path.loss_mw), *(event.element for event in path.events)), []).append(path)
    rows: list[tuple[str, ...]] = []
    for number, (path, *others) in enumerate(alike.values(), 1):
        text = f"{number}. At {_timeline_text(path)}"
        if others:
            text += f"\n   (and {len(others)} more like it, at other times)"
        rows.append((text, f"{path.probability:.3g}", figure(path.loss_mw)))
    return rows


def _timeline_text(path: CascadePath) -> str:
    lines = []
    for at_min, moments in groupby(path.timeline, lambda moment: moment.at_min):
        changes = [
            each for each in moments if each.elements or each.loss_mw or each.what in ("plan", "scheme")
        ]
        steps = [_step_text(what, alike) for what, alike in groupby(changes, lambda moment: moment.what)]
        if steps:
            lines.append(f"{at_min:g} min: {', then '.join(steps)}")
    return "\n   at ".join(lines)


def _step_text(what: str, moments: Iterable[Moment]) -> str:
    """Return the words for successive changes of one kind, such as several rounds of relay trips."""
    first, *others = moments
    elements = [element for moment in (first, *others) for element in moment.elements]
    if first.near:
        return f"the voltage fails near {element_text(first.near)}"
    if what == "scheme":
        return " and ".join(
            f"the scheme {name} acts" for moment in (first, *others) for name in moment.schemes
        )
    if what == "plan":
        return "the plan begins"
    if what == "relays" and len(elements) > _MOST_TRIPS_NAMED:
        return f"relays trip {len(elements):,} branches"
    if what == "relays" and elements:
        return f"relays trip {' and '.join(map(_event_cell, elements))}"
    return f"loss of {', '.join(map(_event_cell, elements))}" if elements else "load is shed"


def _event_cell(event: Named) -> str:
    """Return an outage's name, with its ID on a second line if both do not fit on one."""
    text = element_text(event)
    return text if len(text) <= _NAME_WIDTH else text.replace(" (", "\n     (", 1)
