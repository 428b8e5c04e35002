"""The plot of the hours ahead, and the page that holds it."""

import base64
import io
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any

from gridrisk_adapters.common.extras import extra
from gridrisk_adapters.reports.study_plots import literal
from gridrisk_engine.ahead.results import Ahead, Judgement, Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GOOD, _DOUBTFUL, _BAD = "#7fb8d8", "#f2b134", "#b2182b"
_COLOURS = {"normal": _GOOD, "yes": _GOOD, "warning": _DOUBTFUL, "with plan": _DOUBTFUL, "alarm": _BAD}
_COLOURS |= {"no": _BAD, "unknown": "#999999"}
_MOST_OUTAGES = 10
_LABEL_LENGTH = 22
_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><title>The hours ahead</title>
<style>
@page {{ size: A4; margin: 12mm }}
body {{ font: 10pt/1.3 sans-serif; max-width: 186mm; margin: 0 auto }}
h1 {{ font-size: 14pt; margin: 0.3em 0 }}
p {{ margin: 0.4em 0 }}
img {{ width: 100% }}
table {{ border-collapse: collapse; font-size: 8.5pt; margin: 0.4em 0 }}
th, td {{ padding: 0 0.6em; border-bottom: 1px solid #ccc; vertical-align: top }}
</style></head>
<body><main><h1>The hours ahead</h1>{answer}
<img alt="The load, the loadings, the risk, the level and the verdicts over time" src="{picture}">
{details}</main></body></html>
"""


def plot_ahead(result: Ahead) -> "Figure":
    """Draw the load, the highest loadings and the risk over time, above strips of the level and verdicts."""
    extra("matplotlib", "plot", "a plot")
    from matplotlib import dates
    from matplotlib.patches import Patch

    from gridrisk_adapters.reports.notebook_figure import NotebookFigure

    steps, outages = result.steps, result.planned[:_MOST_OUTAGES]
    strips_in = 0.25 * (len(outages) + 1)
    figure = NotebookFigure(figsize=(9, 4 + strips_in), layout="constrained")
    load, loading, risk, strips = figure.subplots(4, sharex=True, height_ratios=[1, 1, 1, strips_in])
    _draw_steps(load, steps, [step.demand_mw for step in steps])
    _draw_steps(loading, steps, [100 * step.highest_loading for step in steps], label="as planned")
    _draw_steps(loading, steps, list(map(_highest_overload, steps)), label="overload after a contingency")
    _draw_steps(risk, steps, [step.immediate_mw + step.risk_mw for step in steps])
    loading.axhline(100, color="grey", linestyle=":")
    loading.legend(fontsize=8, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.92), frameon=False)
    for axes, label in (load, "load, MW"), (loading, "loading, %"), (risk, "loss and\nrisk, MW"):
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)

    _draw_strip(strips, 0, steps, [step.level for step in steps])
    for row, outage in enumerate(outages, 1):
        own = [each for step in steps for each in step.judgements if each.outage == outage.name]
        _draw_strip(strips, row, own, [each.verdict for each in own])
        for window, style in (outage.requested, "-"), (outage.best_window, "--"):
            if window and (style == "-" or not window.blocked_h):
                start, end = map(datetime.fromisoformat, (window.start, window.end))
                box = [(start, end - start)], (row - 0.4, 0.8)
                strips.broken_barh(
                    *box, facecolors="none", edgecolors="black", linestyles=style, linewidth=1.5
                )
    strips.set_yticks(range(len(outages) + 1), ["level", *(literal(o.name[:_LABEL_LENGTH]) for o in outages)])
    strips.set(ylim=(len(outages) + 0.5, -0.5), xlim=(_span(steps[0])[0], _end(steps[-1])))

    zone = _span(steps[0])[0].tzinfo
    locator = dates.AutoDateLocator(tz=zone)  # type: ignore[no-untyped-call]
    strips.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, tz=zone))  # type: ignore[no-untyped-call]
    strips.set_xlabel(f"time, {zone}")
    key = [Patch(color=_GOOD, label="normal; yes"), Patch(color=_DOUBTFUL, label="warning; with plan")]
    key.append(Patch(color=_BAD, label="alarm; no"))
    if outages:
        key.append(Patch(color=_COLOURS["unknown"], label="unknown"))
        key += [Patch(fill=False, label="planned"), Patch(fill=False, linestyle="--", label="best window")]
    figure.legend(handles=key, loc="outside lower center", ncols=len(key), fontsize=8, frameon=False)
    return figure


def page(answer: str, figure: "Figure", details: str) -> str:
    """Return a page that needs no other file, with the figure between two fragments of HTML."""
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130)
    picture = f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"
    return _PAGE.format(answer=answer, picture=picture, details=details)


def _span(step: Step | Judgement) -> tuple[datetime, timedelta]:
    return datetime.fromisoformat(step.time), timedelta(minutes=step.length_min)


def _end(step: Step) -> datetime:
    start, length = _span(step)
    return start + length


def _highest_overload(step: Step) -> float:
    loadings = (100 * each.loading for listed in step.contingencies for each in listed.overloads)
    return max(loadings, default=float("nan"))


def _draw_steps(axes: Any, steps: Sequence[Step], values: Sequence[float], **style: str) -> None:
    """Draw each value for the length of its step, and nothing in a gap."""
    times: list[datetime] = []
    heights = []
    for step, value in zip(steps, values, strict=True):
        start = _span(step)[0]
        if times and times[-1] < start:
            times.append(start)
            heights.append(float("nan"))
        times += [start, _end(step)]
        heights += [value, value]
    axes.plot(times, heights, **style)


def _draw_strip(axes: Any, row: int, steps: Sequence[Step | Judgement], words: Sequence[str]) -> None:
    if steps:
        axes.broken_barh(list(map(_span, steps)), (row - 0.4, 0.8), facecolors=[_COLOURS[w] for w in words])
