"""The values in which a snapshot file differs from the model, beyond those that any state event holds.

They are its taps, impedances, shunts, limits, voltage controls and solved voltages. A format need not know
steps for this, since the values themselves are compared.
"""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from gridrisk_adapters.storage.differences import differences, patched
from gridrisk_adapters.storage.packing import pack_as_text, unpack_text
from gridrisk_daemon.state.models import NetworkModel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.limits import with_file_interfaces
from gridrisk_engine.network.matching import with_data_of
from gridrisk_engine.settings import AdviceSettings
from gridrisk_shared.config.schema import Preparation
from gridrisk_shared.grids import prepared

_Table = TypeVar("_Table")


class FileValues(NamedTuple):
    """The packed differences of a snapshot file, and the model with them."""

    text: str
    grid: Grid | None
    """It is None if they were found for other equipment, as before the grid's file was edited."""


def packed_values(snapshot: Grid, model: NetworkModel, preparation: Preparation) -> str:
    """Return how a snapshot of the model's equipment, in the model's rows, differs from it."""
    old = model.grid
    only_rating = Preparation(rating=preparation.rating)
    new = prepared(snapshot, only_rating, AdviceSettings(), anchor=False)
    branches = _with(new.branches, old.branches, "in_service", "names")
    if preparation.derive_ratings:
        rating_mw = np.where(np.isinf(branches.rating_mw), old.branches.rating_mw, branches.rating_mw)
        branches = replace(branches, rating_mw=rating_mw)
    controls = old.controls
    if differences(controls.dc_links, new.controls.dc_links):
        controls = replace(controls, dc_links=with_data_of(old, new).controls.dc_links)
    # Statuses and powers are in the event's own fields, and names and places may be a table's.
    new = replace(
        old,
        loads=_with(new.loads, old.loads, "demand_mw", "disconnected", "names"),
        units=_with(new.units, old.units, "in_service", "output_mw", "names"),
        branches=branches,
        ac=_with(new.ac, old.ac, "demand_mvar", "output_mvar") if new.ac and old.ac else None,
        tap_changers=new.tap_changers,
        controls=controls,
        interfaces=with_file_interfaces(old.interfaces, new.interfaces),
    )
    return pack_as_text({"rows": model.rows_digest, "differences": differences(old, new)})


def unpacked_values(text: str, model: NetworkModel) -> FileValues:
    """Return the model with the differences that `packed_values` returned."""
    document = unpack_text(text)
    if document["rows"] != model.rows_digest:
        return FileValues(text, None)
    try:
        return FileValues(text, patched(model.grid, document["differences"]))
    except (LookupError, ValueError):
        return FileValues(text, None)


def _with(table: _Table, other: _Table, *names: str) -> _Table:
    """Return a table with these fields from another."""
    return replace(table, **{name: getattr(other, name) for name in names})  # type: ignore[type-var]
