"""Making a snapshot file into the data of its events. This runs in the folder's child process.

The daemon gets neither the file nor its grid, so its own threads stay free for the events of breakers.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gridrisk_adapters.common.extras import import_pypowsybl
from gridrisk_adapters.feeds import snapshots
from gridrisk_adapters.feeds.readings import Validity
from gridrisk_adapters.storage.packing import pack_as_text, plain
from gridrisk_daemon.state.file_values import packed_values
from gridrisk_daemon.state.models import NetworkModel, network_digest
from gridrisk_engine.network.elements import Grid
from gridrisk_shared.config.schema import Preparation


class FileRequest(NamedTuple):
    """A file, and what it is compared with."""

    path: Path
    model: Grid
    usual: Grid
    """That of the grid's own file, which is the model until a new one comes."""
    preparation: Preparation


class NewNetwork(NamedTuple):
    """The network of a file whose equipment is not the model's."""

    data: dict[str, Any]
    """That of its model event."""
    digest: str
    lacks_elements: bool


class FileEvents(NamedTuple):
    """What a snapshot file holds."""

    state: dict[str, Any]
    """The data of its state event, for the model or, if there is one, for the new network."""
    network: NewNetwork | None
    case_time_s: float | None
    doubts: list[str]
    has_outdated_flows: bool
    library_bytes: int
    """As in `Snapshot`."""


def prepare_reader() -> None:
    """Import pypowsybl before the next file comes."""
    import_pypowsybl("reading a snapshot")


def read_file(request: FileRequest) -> FileEvents:
    """Read a snapshot file, or raise an `InputError` that names it."""
    grid, case_time_s, library_bytes = snapshots.read_snapshot(request.path)
    doubts = snapshots.doubts_about(grid, request.usual)
    has_outdated_flows = snapshots.has_outdated_flows(grid, request.usual)
    validity: Validity = "INVALID" if has_outdated_flows else "QUESTIONABLE" if doubts else "GOOD"
    if snapshots.has_same_equipment(grid, request.model):
        network = None
        state = snapshots.state_data(grid, request.model, validity)
        state["file_values"] = packed_values(grid, NetworkModel(request.model), request.preparation)
    else:
        data = {"grid": pack_as_text({"grid": plain(replace(grid, measured_flows=None))})}
        network = NewNetwork(data, network_digest(grid), snapshots.lacks_elements(grid, request.model))
        state = snapshots.state_data(grid, grid, validity)
    return FileEvents(state, network, case_time_s, doubts, has_outdated_flows, library_bytes)
