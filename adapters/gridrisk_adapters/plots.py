"""Pictures of results. matplotlib is an extra, so it is imported only here and only when asked for."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gridrisk_engine.errors import InputError
from gridrisk_engine.results import Advice, Assessment

_SUFFIXES = (".png", ".svg", ".pdf")


def check_target(path: Path) -> None:
    """Fail before the work, not after it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in {', '.join(_SUFFIXES)}")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no such folder")
    if find_spec("matplotlib") is None:
        raise InputError("plots need matplotlib: pip install matplotlib")


def plot_assessment(result: Assessment, path: Path) -> None:
    with _axes(path, 2) as (left, right):
        seconds = [milestone.elapsed_s for milestone in result.convergence]
        risks = [milestone.loss_mw for milestone in result.convergence]
        low, high = zip(*(risk.ci95 for risk in risks), strict=True)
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


def plot_advice(result: Advice, path: Path) -> None:
    with _axes(path, 1) as axes:
        for outcomes, style, label in (
            (result.rounds, ".", "tried"),
            (result.front, "-", "front"),
            ([result.baseline], "ks", "baseline"),
            ([result.suggested] * bool(result.suggested.actions), "r*", "suggested"),
        ):
            axes.plot([o.control_cost for o in outcomes], [o.risk_mw for o in outcomes], style, label=label)
        axes.set(title="Cost-risk front", xlabel="control cost", ylabel="risk, MW")
        axes.legend()


@contextmanager
def _axes(path: Path, count: int) -> Iterator[Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5 * count, 4), layout="constrained")
    yield figure.subplots(1, count)
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    try:
        figure.savefig(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error
