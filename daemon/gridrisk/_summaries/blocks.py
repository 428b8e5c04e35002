"""The parts that summaries are made of, and the phrases that several of them share."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import NamedTuple

from gridrisk_engine.results.common import FlowSource, Named, RateOrigin, RateSource, full_name
from gridrisk_shared.wording import figure

LONG_TABLE_ROWS = 10
SHORT_TABLE_ROWS = 5

_FLOWS_BY_SOURCE: dict[FlowSource, str] = {
    "dc": "plain DC flows",
    "ac": "flows anchored to an AC power flow",
    "measured": "flows anchored to measurements",
    "mixed": "flows anchored partly to measurements",
}
_RATES_BY_ORIGIN: dict[RateOrigin, str] = {
    "illustrative": "ILLUSTRATIVE",
    "calibrated": "calibrated",
    "user-set": "set by the user",
}


class Heading(NamedTuple):
    """A paragraph that stands out, such as the answer or a plan's summary."""

    text: str


class Item(NamedTuple):
    """One entry of a list, after its marker, such as "1." or "-"."""

    marker: str
    text: str


class Table(NamedTuple):
    """A table whose first `text_columns` columns are text, and whose others are numbers."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: int = 1


Block = str | Heading | Item | Table
"""A plain string is a paragraph. A table with no rows is not shown."""


def element_text(entry: Named) -> str:
    """Return an element's label with its ID, such as "113-123 (branch:22)"."""
    return full_name(entry.element, entry.label)


def interval_text(ends: Iterable[float]) -> str:
    """Return an interval as "low to high"."""
    return " to ".join(map(figure, ends))


def estimate_text(estimate_mw: float, ci95: Iterable[float]) -> str:
    """Return a power with its confidence interval, such as "201.3 MW (95% interval 200.9 to 201.7)"."""
    return f"{figure(estimate_mw)} MW (95% interval {interval_text(ci95)})"


def convergence_text(is_converged: bool) -> str:
    """Return the words that tell a converged result from a rough one."""
    return "Converged" if is_converged else "ROUGH: not converged"


def model_text(profile: str, flow_source: FlowSource) -> str:
    """Return the sentence that names a result's profile and the source of its flows."""
    return f"Profile: {profile}, with {_FLOWS_BY_SOURCE[flow_source]}."


def rates_text(source: RateSource | None) -> Iterator[Block]:
    """Yield the sentence that says where a result's failure rates come from, if it depends on any."""
    if source is None or source.background is None:
        return
    background = _RATES_BY_ORIGIN[source.background]
    if source.at_limit in (None, source.background):
        yield f"The failure rates are {background}."
    elif source.at_limit:
        at_limit = _RATES_BY_ORIGIN[source.at_limit]
        yield f"The background failure rates are {background}, and the rate at the limit is {at_limit}."


def plain_dc_caution(flow_source: FlowSource, asked_for_anchoring: bool) -> Iterator[Block]:
    """Yield a caution if anchored flows were asked for and could not be had."""
    if asked_for_anchoring and flow_source == "dc":
        yield "PLAIN DC: the flows could not be anchored, so overloads may be missed. The warnings say why."


def as_html(blocks: Iterable[Block]) -> str:
    """Return a summary as a fragment of HTML, in which every text is escaped."""
    # Jupyter would typeset whatever stands between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(map(_block_html, blocks))}</div>'


def _block_html(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<p><strong>{escape(block.text)}</strong></p>"
    if isinstance(block, Item):
        return f'<div style="margin-left: 2em">{escape(block.marker)} {escape(block.text)}</div>'
    if isinstance(block, Table):
        head = _row_html("th", block.headings, block.text_columns)
        body = "".join(_row_html("td", row, block.text_columns) for row in block.rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>" if body else ""
    return f"<p>{escape(block)}</p>"


def _row_html(tag: str, cells: Sequence[str], text_columns: int) -> str:
    parts = []
    for column, cell in enumerate(cells):
        side = "left" if column < text_columns else "right"
        parts.append(f'<{tag} style="text-align: {side}; white-space: pre-line">{escape(cell)}</{tag}>')
    return f"<tr>{''.join(parts)}</tr>"
