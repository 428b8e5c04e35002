"""Plots of the planning studies' results."""

from collections.abc import Sequence
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from gridrisk_adapters.reports.plots import panels
from gridrisk_engine.studies.results import MaintenanceResult, NkResult, SimulationResult, SweepResult

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BARS = 15
_MAX_LABEL_LENGTH = 40


def plot_simulation(result: SimulationResult) -> "Figure":
    """Draw a cascade's timeline. For many samples, draw the worst one's beside their statistics."""
    if result.samples == 1:
        figure, (timeline,) = panels(1)
        _draw_timeline(timeline, result, "The cascade")
        return figure
    figure, (timeline, exceedance, losses, outages) = panels(4)
    _draw_timeline(timeline, result, "The worst cascade")
    points = result.exceedance
    exceedance.step([point.loss_mw for point in points], [point.probability for point in points])
    exceedance.set(
        title="Exceedance", xlabel="loss, MW", ylabel="probability of as much or more", yscale="log"
    )
    _draw_stages(losses, [stage.loss_mw_by_cause for stage in result.stages], "mean loss, MW")
    _draw_stages(outages, [stage.outages_by_cause for stage in result.stages], "mean outages")
    return figure


def plot_nk(result: NkResult) -> "Figure":
    """Draw the N-k risk by the size of the blackout, and the branches that it is most sensitive to."""
    figure, (left, right) = panels(2)
    left.bar([f"{size.from_mw:,.0f}" for size in result.by_size], [size.risk_mw for size in result.by_size])
    left.set(title="Risk by blackout size", xlabel="from, MW", ylabel="risk, MW")
    _draw_ranking(right, {branch.element: branch.slope_mw for branch in result.sensitivities})
    right.set(title="Sensitivity", xlabel="MW of risk per unit of outage probability")
    return figure


def plot_maintenance(result: MaintenanceResult) -> "Figure":
    """Draw what each candidate saves alone, and how the risk falls as the chosen ones are added."""
    figure, (left, right) = panels(2)
    _draw_ranking(left, {candidate.element: candidate.saving_mw for candidate in result.candidates})
    left.set(title="Each candidate alone", xlabel="risk saved, MW")
    right.plot(["none", *map(literal, result.plan.elements)], result.cumulative_risk_mw, marker=".")
    right.tick_params("x", rotation=60)
    right.set(title="The plan, one after another", ylabel="risk, MW")
    return figure


def plot_sweep(result: SweepResult) -> "Figure":
    """Draw the risk against the value that was swept, or the ranking of the contingencies."""
    points = result.points
    figure, (axes,) = panels(1)
    if result.over == "contingencies":
        _draw_ranking(axes, {str(point.value): point.immediate_mw + point.risk_mw for point in points})
        axes.set(xlabel="immediate loss plus risk, MW")
        return figure
    values = [point.value for point in points]
    low_mw = [point.risk_mw_ci95[0] for point in points]
    high_mw = [point.risk_mw_ci95[1] for point in points]
    axes.fill_between(values, low_mw, high_mw, alpha=0.25)
    axes.plot(values, [point.risk_mw for point in points], marker=".")
    label = "load over the file's" if result.over == "load" else f"{result.over}, min"
    axes.set(xlabel=label, ylabel="risk, MW")
    return figure


def _draw_timeline(axes: Any, result: SimulationResult, title: str) -> None:
    minutes = [event.at_min for event in result.events]
    lost_so_far_mw = accumulate(event.loss_mw for event in result.events)
    axes.step([0, *minutes], [0, *lost_so_far_mw], where="post")
    outage_minutes = [event.at_min for event in result.events if event.element]
    axes.plot(outage_minutes, [0] * len(outage_minutes), "kx", label="outages")
    axes.set(title=title, xlabel="time, min", ylabel="load lost, MW")
    axes.legend()


def _draw_stages(axes: Any, stages: Sequence[dict[str, float]], unit: str) -> None:
    """Draw one bar for each third of the cascade, stacked by cause."""
    below = np.zeros(len(stages))
    for cause in stages[0]:
        heights = [stage[cause] for stage in stages]
        axes.bar(["first", "second", "last"], heights, bottom=below, label=cause)
        below += heights
    axes.set(title="By stage and cause", xlabel="third of the cascade", ylabel=unit)
    if below.any():
        axes.legend()


def _draw_ranking(axes: Any, values: dict[str, float]) -> None:
    """Draw the first few values as horizontal bars, from the top down."""
    names = list(values)[:_MAX_BARS]
    labels = [literal(name[:_MAX_LABEL_LENGTH]) for name in names]
    axes.barh(range(len(names)), [values[name] for name in names], tick_label=labels or None)
    axes.invert_yaxis()


def literal(name: str) -> str:
    """Escape dollar signs, between which matplotlib would read a user's name as a formula."""
    return name.replace("$", r"\$")
