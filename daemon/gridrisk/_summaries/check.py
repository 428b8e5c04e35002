"""The summary of a check."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gridrisk._summaries.blocks import LONG_TABLE_ROWS, Block, Heading, Table, model_text, plain_dc_caution
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.check import Check, RecordCount
from gridrisk_shared.wording import counted, figure

if TYPE_CHECKING:
    from gridrisk_engine.model.system import SystemModel


def check_summary(result: Check, model: "SystemModel | None" = None) -> Iterator[Block]:
    """Yield the grid's size and what was read. With the model that was checked, add the base loadings."""
    sizes = f"{counted(result.buses, 'bus')}, {counted(result.branches, 'branch')}"
    yield Heading(
        f"The grid has {sizes} and {counted(result.generators, 'unit')} "
        f"in {counted(result.islands, 'island')}, and {figure(result.load_mw)} MW of load."
    )
    if model:
        flow_source = model.reference.source if model.reference else "dc"
        yield from plain_dc_caution(flow_source, model.settings.network.anchor)
        yield model_text(model.settings.profile, flow_source)
    if result.input_imbalance_mw:
        yield f"As given, generation and demand differ by {figure(result.input_imbalance_mw)} MW."
    if result.export_mw:
        yield f"DC and boundary lines take {figure(result.export_mw)} MW more than they bring."
    if result.records:
        yield f"Read from {result.format}: {', '.join(map(_record_text, result.records))}."
    if gap := result.solved_flows:
        yield (
            f"DC flows differ from the file's solved flows by {gap.relative_gap:.1%} in all, and by at most "
            f"{figure(gap.largest_gap_mw)} MW, on {gap.largest_gap_element}."
        )
    if model:
        yield _most_loaded(model)


def _record_text(record: RecordCount) -> str:
    if record.read == record.in_file:
        return f"{record.read:,} {record.kind}"
    return f"{record.read:,} of {record.in_file:,} {record.kind} ({record.reason})"


def _most_loaded(model: "SystemModel") -> Table:
    grid = model.grid
    flow_mw = model.flows(model.given_point)
    # An anchored loading counts the reactive flow too.
    flows = {"Flow, MW": flow_mw}
    if model.anchored:
        flows["Mvar"] = model.reactive_flows(model.given_point)
    loading = model.loading_of_ratings(model.given_point)
    rating_mw = grid.branches.rating_mw
    rows = []
    for row in np.lexsort((-np.abs(flow_mw), -loading))[:LONG_TABLE_ROWS].tolist():
        element = Element("branch", row)
        name = grid.full_name(element)
        cells = [figure(values[row]) for values in flows.values()]
        if np.isfinite(rating_mw[row]):
            rows.append((name, *cells, figure(rating_mw[row]), f"{loading[row]:.1%}"))
        else:
            rows.append((name, *cells, "none", ""))
    return Table(("Most loaded branches", *flows, "Rating, MVA", "Loading"), rows)
