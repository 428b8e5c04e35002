"""Results as tables for a person."""

from collections.abc import Iterable, Sequence

import numpy as np
from rich import box
from rich.table import Table

from gridrisk_daemon.cli.terminal import out
from gridrisk_daemon.wording import figure
from gridrisk_engine.grid.network import Element, Grid
from gridrisk_engine.results import Advice, Assessment, Bounds, CascadePath, Check, Outcome

_ROWS = 10


def show_check(result: Check, grid: Grid) -> None:
    sizes = f"{result.buses} buses, {result.branches} branches and {result.generators} units"
    out.print(f"{sizes} in {result.islands} island{'s' * (result.islands != 1)}")
    out.print(f"Load {figure(result.load_mw)} MW, input imbalance {figure(result.input_imbalance_mw)} MW")
    flow_mw, rating_mw = np.array(result.flows_mw), grid.branches.rating_mw
    loading = np.abs(flow_mw) / rating_mw
    rows = []
    for row in np.lexsort((-np.abs(flow_mw), -loading))[:_ROWS].tolist():
        element = Element("branch", row)
        limit = (
            (figure(rating_mw[row]), f"{loading[row]:.1%}") if np.isfinite(rating_mw[row]) else ("none", "")
        )
        rows.append((f"{grid.name(element)} ({grid.label(element)})", figure(flow_mw[row]), *limit))
    show_table(("Most loaded branches", "Flow, MW", "Rating, MW", "Loading"), rows)


def show_assessment(result: Assessment) -> None:
    out.print(f"Initial outages: {', '.join(result.initial_outages) or 'none'}")
    out.print(f"Immediate loss: {figure(result.immediate.loss_mw)} MW, cost {figure(result.immediate.cost)}")
    show_table(
        ("Risk", "Estimate", "95% interval", "Lower bound", "Upper bound"),
        [("Load, MW", *_bounds(result.risk.loss_mw)), ("Cost", *_bounds(result.risk.cost))],
    )
    verdict = "Exact" if result.exact else "Converged" if result.converged else "ROUGH: not converged"
    work = f"{result.transitions:,} intervals in {result.elapsed_s:.2f} s"
    out.print(f"{verdict}; {work}; {result.coverage:.2%} of probability explored")
    show_table(
        ("Riskiest cascades", "Probability", "Loss, MW"),
        [(_timeline(path), f"{path.probability:.3g}", figure(path.loss_mw)) for path in result.paths],
    )


def show_advice(result: Advice) -> None:
    out.print(f"Initial outages: {', '.join(result.initial_outages) or 'none'}")
    out.print(result.summary)
    rows = [("Baseline", *_outcome(result.baseline))]
    if result.suggested.actions:
        rows.append(("Suggested", *_outcome(result.suggested)))
    show_table(("", "At once, MW", "Risk, MW", "95% interval", "Control cost", "Total cost"), rows)
    show_table(
        ("Action", "From, MW", "To, MW", "Change, MW"),
        [
            (
                f"{a.element} ({a.label})",
                f"{a.from_mw:,.2f}",
                f"{a.to_mw:,.2f}",
                f"{a.to_mw - a.from_mw:+,.2f}",
            )
            for a in result.suggested.actions
        ],
    )
    ending = "no further step helps" if result.converged else "a longer budget may find more"
    out.print(f"{len(result.rounds)} rounds in {result.elapsed_s:.1f} s; {ending}")


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column, heading in enumerate(headings):
        # Folding, since a number cut short would mislead.
        table.add_column(heading, justify="right" if column else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    if table.rows:
        out.print(table)


def _bounds(bounds: Bounds) -> tuple[str, ...]:
    return (
        figure(bounds.estimate),
        " to ".join(map(figure, bounds.ci95)),
        figure(bounds.lower),
        figure(bounds.upper),
    )


def _outcome(outcome: Outcome) -> tuple[str, ...]:
    risk = figure(outcome.risk_mw), " to ".join(map(figure, outcome.risk_mw_ci95))
    return figure(outcome.immediate_mw), *risk, figure(outcome.control_cost), figure(outcome.total_cost)


def _timeline(path: CascadePath) -> str:
    steps = [f"{event.at_min:g} min: {event.element} ({event.label})" for event in path.events]
    if not path.events or path.events[-1].at_min < path.until_min:
        steps.append(f"{path.until_min:g} min: load is shed")
    return " > ".join(steps)
