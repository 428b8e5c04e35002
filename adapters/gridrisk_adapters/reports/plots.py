"""Plots of an assessment, advice and a calibration. matplotlib is an extra, and is imported when needed."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from gridrisk_adapters.common.extras import extra
from gridrisk_adapters.reports import exports
from gridrisk_engine.errors import InputError, refused_as
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.calibration import Calibration

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".svg", ".pdf")
_PANEL_WIDTH_IN = 5.5
_PANEL_HEIGHT_IN = 4


def check_target(path: Path) -> None:
    """Refuse a path that no plot could be written to, so that a command fails before its work."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_SUFFIXES)}")
    exports.check_target(path)
    extra("matplotlib", "plot", "a plot")


def plot_assessment(result: Assessment) -> "Figure":
    """Draw how the risk converged, and the exceedance curve of the total loss."""
    figure, (left, right) = panels(2)
    seconds = [milestone.elapsed_s for milestone in result.convergence]
    risks = [milestone.loss_mw for milestone in result.convergence]
    low = [risk.ci95[0] for risk in risks]
    high = [risk.ci95[1] for risk in risks]
    left.fill_between(seconds, low, high, alpha=0.25, label="95% interval")
    left.plot(seconds, [risk.estimate for risk in risks], marker=".", label="estimate")
    left.plot(seconds, [risk.lower for risk in risks], "k--", label="lower bound")
    left.set(title="Convergence", xlabel="time, s", ylabel="risk, MW", xscale="log")
    left.legend()

    points = [point for point in result.distribution.exceedance if point.loss_mw and point.probability]
    right.plot([point.loss_mw for point in points], [point.probability for point in points], marker=".")
    scale = "log" if points else "linear"
    right.set(
        title="Exceedance",
        xlabel="total loss, MW",
        ylabel="probability of more",
        xscale=scale,
        yscale=scale,
    )
    return figure


def plot_advice(result: Advice) -> "Figure":
    """Draw the risk against the control cost of each plan, and of each re-dispatch that was tried."""
    figure, (axes,) = panels(1)
    for outcomes, style, label in (
        (result.rounds, ".", "tried"),
        (result.front, "-", "front"),
        ([result.baseline], "ks", "baseline"),
        ([result.suggested] if result.suggested.actions else [], "r*", "suggested"),
    ):
        costs = [outcome.control_cost for outcome in outcomes]
        risks_mw = [outcome.risk_mw for outcome in outcomes]
        axes.plot(costs, risks_mw, style, label=label)
    for number, plan in enumerate(result.plans, 1):
        if plan.risk_mw is not None:
            axes.plot(plan.control_cost, plan.risk_mw, "gD", label="plans" if number == 1 else None)
            place = plan.control_cost, plan.risk_mw
            axes.annotate(str(number), place, xytext=(5, 5), textcoords="offset points")
    axes.set(title="Cost-risk front", xlabel="control cost", ylabel="risk, MW")
    axes.legend()
    return figure


def plot_calibration(result: Calibration) -> "Figure":
    """Draw the propagation of each generation with its 95% interval, in the log and in the model."""
    if not result.generations:
        raise InputError("there is no propagation to draw without a log of outages")
    figure, (axes,) = panels(1)
    observed = {each.generation: each.propagation for each in result.generations if each.propagation}
    simulated = {each.generation: each.simulated for each in result.generations if each.simulated}
    for values, shift, style, label in (observed, -0.06, "o-", "log"), (simulated, 0.06, "s--", "model"):
        if values:
            estimates = [value.estimate for value in values.values()]
            errors = [[abs(value.ci95[end] - value.estimate) for value in values.values()] for end in (0, 1)]
            places = [generation + shift for generation in values]
            axes.errorbar(places, estimates, errors, fmt=style, capsize=3, label=label)
    axes.set(title="Propagation, with 95% intervals", xlabel="generation", xticks=list(observed))
    axes.set(ylabel="outages for each one before", ylim=(0, None))
    axes.legend()
    return figure


def panels(count: int) -> tuple["Figure", Any]:
    """Return a new figure with one, two or four panels, and their axes."""
    extra("matplotlib", "plot", "a plot")
    from gridrisk_adapters.reports.notebook_figure import NotebookFigure

    rows = 2 if count > 2 else 1
    columns = count // rows
    size_in = _PANEL_WIDTH_IN * columns, _PANEL_HEIGHT_IN * rows
    figure = NotebookFigure(figsize=size_in, layout="constrained")
    all_axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes in all_axes:
        axes.grid(alpha=0.3)
    return figure, all_axes


def save(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that the file's suffix names."""
    with refused_as(f"{path}: cannot be written", OSError):
        figure.savefig(path)
