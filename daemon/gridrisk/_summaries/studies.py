"""The summaries of the planning studies."""

from collections.abc import Iterator, Sequence

from gridrisk._summaries.blocks import (
    LONG_TABLE_ROWS,
    Block,
    Heading,
    Table,
    convergence_text,
    element_text,
    estimate_text,
    interval_text,
    rates_text,
)
from gridrisk_engine.studies.results import (
    MaintenanceOutcome,
    MaintenanceResult,
    NkResult,
    SimulatedEvent,
    SimulationResult,
    StudyResult,
    SweepResult,
)
from gridrisk_shared.wording import counted, figure

_MODEL_TITLES = {"dc": "the tree's DC model", "ac": "the AC model", "relay": "timed relays on plain DC flows"}
# By what a sweep varies: the heading of its column, and the words for one value.
_SWEPT = {
    "load": ("Load factor", "at {:g} times the load"),
    "delay": ("Delay, min", "with a delay of {:g} min"),
    "interval": ("Interval, min", "with an interval of {:g} min"),
    "contingencies": ("Contingency", "after the loss of {}"),
}


def _model_text(result: StudyResult, cascade_model: str) -> Iterator[Block]:
    yield f"Profile: {result.profile}, with {_MODEL_TITLES[cascade_model]}."
    yield from rates_text(result.rate_source)


def simulation_summary(result: SimulationResult) -> Iterator[Block]:
    """Yield the mean loss and its statistics, and the timeline of the worst cascade."""
    if result.samples == 1:
        yield Heading(f"This cascade loses {figure(result.loss_mw)} MW.")
        yield from _model_text(result, result.model)
    else:
        mean = estimate_text(result.loss_mw, result.loss_mw_ci95)
        yield Heading(f"Over {result.samples:,} samples, the expected demand not supplied is {mean}.")
        yield from _model_text(result, result.model)
        yield Table(
            ("Loss at confidence", "VaR, MW", "CVaR, MW"),
            [(f"{tail.confidence:.0%}", figure(tail.var_mw), figure(tail.cvar_mw)) for tail in result.tails],
        )
        yield _stages("Mean loss, MW", [stage.loss_mw_by_cause for stage in result.stages])
        yield _stages("Mean outages", [stage.outages_by_cause for stage in result.stages])
        yield f"The worst cascade loses {figure(sum(event.loss_mw for event in result.events))} MW."
    headings = "Element", "Cause", "Timescale", "Time, min", "Loss, MW"
    yield Table(headings, list(map(_event_cells, result.events)), text_columns=3)


def _stages(title: str, stages: Sequence[dict[str, float]]) -> Table:
    rows = [(cause, *(figure(stage[cause]) for stage in stages)) for cause in stages[0]]
    return Table((title, "First third", "Second", "Last"), rows)


def _event_cells(event: SimulatedEvent) -> tuple[str, ...]:
    return (
        f"{event.label} ({event.element})" if event.element else "",
        f"{event.cause} at {event.loading:.0%}" if event.loading else event.cause,
        event.timescale,
        f"{event.at_min:.4g}",
        figure(event.loss_mw) if event.loss_mw else "",
    )


def nk_summary(result: NkResult) -> Iterator[Block]:
    """Yield the risk of large blackouts, and the sets of outages and the branches behind it."""
    risk = f"{figure(result.risk_mw)} MW"
    if result.risk_mw_ci95:
        risk = estimate_text(result.risk_mw, result.risk_mw_ci95)
    yield Heading(f"The risk of blackouts of {figure(result.threshold_mw)} MW or more is {risk}.")
    if result.changed_risk_mw is not None:
        yield f"With the new rates: {figure(result.changed_risk_mw)} MW."
    is_exhaustive = result.method == "exhaustive"
    verdict = "Every pair was covered" if is_exhaustive else convergence_text(result.converged)
    yield f"{verdict}; {counted(result.simulator_calls, 'cascade')} in {result.elapsed_s:.1f} s."
    yield from _model_text(result, "relay")
    yield Table(
        ("Not N-1 secure against", "Highest loading", "Loss, MW"),
        [
            (element_text(outage), f"{outage.loading:.0%}", figure(outage.loss_mw))
            for outage in result.insecure[:LONG_TABLE_ROWS]
        ],
    )
    yield Table(
        ("Minimal sets", "Found", "Estimated\nin all", "Risk, MW", "Of that in\nsupersets"),
        [
            (
                f"N-{order.k}",
                f"{order.found:,}",
                f"{order.estimated:,.0f}" if order.estimated else "unknown",
                figure(order.risk_mw),
                figure(order.supersets_mw),
            )
            for order in result.orders
        ],
    )
    yield Table(
        ("Blackouts from, MW", "Risk, MW"),
        [(figure(size.from_mw), figure(size.risk_mw)) for size in result.by_size],
    )
    yield Table(
        ("Most sensitive to", "MW per unit of\nprobability", "Probability"),
        [
            (element_text(branch), figure(branch.slope_mw), f"{branch.probability:.3g}")
            for branch in result.sensitivities[:LONG_TABLE_ROWS]
        ],
    )
    yield Table(
        ("Riskiest sets", "Loss, MW", "Probability"),
        [
            (", ".join(malignancy.elements), figure(malignancy.loss_mw), f"{malignancy.probability:.3g}")
            for malignancy in result.malignancies[:LONG_TABLE_ROWS]
        ],
    )


def maintenance_summary(result: MaintenanceResult) -> Iterator[Block]:
    """Yield what to maintain and what that saves, and the outcome of each method."""
    plan = result.plan
    risks = f"from {figure(result.baseline.risk_mw)} to {figure(plan.risk_mw)} MW"
    yield Heading(f"Maintaining {', '.join(plan.elements)} takes the risk {risks}.")
    yield f"{convergence_text(result.converged)}; {result.samples:,} samples in {result.elapsed_s:.1f} s."
    yield from _model_text(result, result.model)
    candidates = {candidate.element: candidate for candidate in result.candidates}
    yield Table(
        (f"Maintain, by {plan.method}", "Saves alone, MW", "Risk so far, MW"),
        [
            (element_text(candidates[element]), figure(candidates[element].saving_mw), figure(risk_mw))
            for element, risk_mw in zip(plan.elements, result.cumulative_risk_mw[1:], strict=True)
        ],
    )
    outcomes: dict[str, MaintenanceOutcome] = {"no maintenance": result.baseline, **result.methods}
    if result.own_plan:
        outcomes["your plan"] = result.own_plan
    yield Table(
        ("", "Risk,\nMW", "95% interval", "Saving,\nMW", "95% interval"),
        [
            (
                name,
                figure(outcome.risk_mw),
                interval_text(outcome.risk_mw_ci95),
                figure(outcome.saving_mw),
                interval_text(outcome.saving_mw_ci95),
            )
            for name, outcome in outcomes.items()
        ],
    )


def sweep_summary(result: SweepResult) -> Iterator[Block]:
    """Yield the worst point of a sweep, and then all of them."""
    heading, phrase = _SWEPT[result.over]
    worst = max(result.points, key=lambda point: point.immediate_mw + point.risk_mw)
    worst_mw = figure(worst.immediate_mw + worst.risk_mw)
    yield Heading(f"The expected loss is highest {phrase.format(worst.value)}, where it is {worst_mw} MW.")
    alarms = [point for point in result.points if point.level == "alarm"]
    for point in alarms[:LONG_TABLE_ROWS]:
        yield f"ALARM {phrase.format(point.value)}. {point.level_reasons[0]}"
    yield from _model_text(result, result.model)
    yield Table(
        (heading, "At once, MW", "Risk, MW", "95% interval", "Level", ""),
        [
            (
                str(point.value),
                figure(point.immediate_mw),
                figure(point.risk_mw),
                interval_text(point.risk_mw_ci95),
                point.level or "",
                "" if point.converged else "ROUGH",
            )
            for point in result.points
        ],
    )
