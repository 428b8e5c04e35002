"""Prints summaries and tables on the terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol

from rich import box
from rich import table as rich_table
from rich.cells import cell_len

from gridrisk._cli.terminal import out, print_json, warn
from gridrisk._summaries.blocks import Block, Heading, Item, Table, interval_text
from gridrisk_shared.wording import figure

_MARKER_WIDTH = 4
_COLUMN_GAP = 2
_LEAST_TEXT_WIDTH = 9


class _Result(Protocol):
    @property
    def warnings(self) -> Sequence[str]: ...

    def to_dict(self) -> dict[str, Any]: ...


def show_result(result: _Result, as_json: bool, summary: Iterable[Block]) -> None:
    """Print a result's warnings on standard error, and then its JSON or its summary."""
    warn(result.warnings)
    if as_json:
        print_json(result.to_dict())
    else:
        show(summary)


def show(blocks: Iterable[Block]) -> None:
    """Print a summary. A blank line stands before each later heading, and on both sides of each table."""
    previous: Block | None = None
    for block in blocks:
        if isinstance(block, Table) and not block.rows:
            continue
        if previous is not None and (isinstance(block, Heading | Table) or isinstance(previous, Table)):
            out.print()
        if isinstance(block, Table):
            _print_table(block)
        elif isinstance(block, Item):
            _print_paragraph(block.text, f"{block.marker:>{_MARKER_WIDTH}} ")
        elif isinstance(block, Heading):
            _print_paragraph(block.text, style="bold")
        else:
            _print_paragraph(block)
        previous = block


def show_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table whose first column is text and whose others are numbers. An empty one is left out."""
    show([Table(headings, list(rows))])


def _print_paragraph(text: str, marker: str = "", style: str = "") -> None:
    """Print wrapped text, with its later lines indented as far as the marker reaches."""
    lines = out.render_str(text).wrap(out, max(out.width - len(marker), _LEAST_TEXT_WIDTH))
    for number, line in enumerate(lines):
        indent = " " * len(marker) if number else marker
        out.print(indent + line.plain.rstrip(), style=style, soft_wrap=True)


def _print_table(block: Table) -> None:
    """Print a table in which only the text wraps, since a number that is cut or split would mislead."""
    table = rich_table.Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for column, heading in enumerate(block.headings):
        if column < block.text_columns:
            table.add_column(heading, overflow="fold", min_width=_LEAST_TEXT_WIDTH)
        else:
            lines = [*heading.splitlines(), *(row[column] for row in block.rows)]
            table.add_column(heading, justify="right", no_wrap=True, min_width=max(map(cell_len, lines)))
    for row in block.rows:
        table.add_row(*row)
    least_width = sum((column.min_width or 0) + _COLUMN_GAP for column in table.columns) - _COLUMN_GAP
    if least_width > out.width:
        table.width = least_width
    out.print(table, crop=False)


def show_recomputed(report: Mapping[str, Any]) -> None:
    """Print a published risk beside the one that was recomputed from the journal."""
    trace = report["trace"]
    out.print(
        f"State {trace['state_version']} of {trace['grid']}; out: {', '.join(report['outages']) or 'nothing'}"
    )
    out.print(f"Seed {report['settings']['search']['seed']}; --json gives all the settings")

    def risk(bounds: Mapping[str, Any]) -> str:
        return f"{figure(bounds['estimate'])} ({interval_text(bounds['ci95'])})"

    rows = [
        (
            check["of"],
            risk(check["published_mw"]),
            risk(check["assessment"]["risk"]["loss_mw"]),
            "yes" if check["agrees"] else "NO",
        )
        for check in report["checks"]
    ]
    show_table(("", "Published, MW", "Recomputed, MW", "Agree"), rows)
