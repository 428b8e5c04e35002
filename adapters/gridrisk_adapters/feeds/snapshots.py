"""From a state estimator's file to a grid, the doubts about it, and the data of a state event."""

from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np

from gridrisk_adapters.common.text import read_bytes
from gridrisk_adapters.feeds.case_time import case_time_s
from gridrisk_adapters.feeds.readings import Validity
from gridrisk_adapters.feeds.scans import qualified
from gridrisk_adapters.formats import archives, parse_grid, with_solved_flows
from gridrisk_adapters.formats.powsybl import CGMES, UCTE, XIIDM
from gridrisk_adapters.formats.reading import MAX_FILE_MB
from gridrisk_adapters.formats.registry import FOLDER_FORMATS, detect_format, formats_by_suffix
from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.telemetry import SET_POINT_RANGE_PU
from gridrisk_engine.network.topology_processor import joined_nodes

_KINDS: tuple[Kind, ...] = "bus", "branch", "gen", "load", "dc"
_DECIMALS = 5
# In formats that people edit by hand, the reader only remarks on a state that is not a solution.
_UNSOLVED = "is not a solution"
_UNBALANCED = "solved flows miss the power"


class Snapshot(NamedTuple):
    """A file's grid with its solved flows."""

    grid: Grid
    case_time_s: float | None
    """The Unix time that the file says its state is for."""
    library_bytes: int
    """The size of the text that pypowsybl has read. It keeps many times as much until its process ends."""


def is_snapshot_name(name: str) -> bool:
    """Return whether a name ends as that of a grid file or an archive does."""
    return bool(formats_by_suffix(name)) or PurePath(name).suffix.lower() in (".zip", ".gz")


def read_snapshot(path: Path) -> Snapshot:
    """Read a file once, so that its grid and its time agree even if it is being overwritten."""
    place = str(path)
    file_format, content, size_bytes = _unpacked(path.name, read_bytes(path, MAX_FILE_MB), place)
    grid = with_solved_flows(parse_grid(content, file_format, place))
    library_bytes = size_bytes if file_format in (CGMES.key, UCTE.key, XIIDM.key) else 0
    return Snapshot(grid, case_time_s(file_format, content, place), library_bytes)


def _unpacked(name: str, content: bytes, place: str) -> tuple[str, bytes, int]:
    """Return the key of a file's format, its content as `parse_grid` takes it, and its unpacked size."""
    if name.lower().endswith(".gz"):
        name = PurePath(name).stem
        content = archives.inflated(content, place)
    if name.lower().endswith(".zip"):
        files = archives.unzipped(content, place)
        for folder_format in FOLDER_FORMATS:
            if folder_format.holds_grid(files):
                return folder_format.key, content, sum(map(len, files.values()))
        names = [each for each in files if formats_by_suffix(each)]
        if len(names) != 1:
            raise InputError(f"{place}: should hold one grid, and holds {len(names)} grid files")
        name = names[0]
        content = files[name]
    return detect_format(name, content, place).key, content, len(content)


def doubts_about(snapshot: Grid, usual: Grid) -> list[str]:
    """Return the reasons to doubt a snapshot, such as an estimator that did not converge.

    What the `usual` grid has too, such as equipment that is not modelled, is no news and is left out.
    """
    if snapshot.source is None:
        return []
    doubts = [] if usual.source and usual.source.cautions else list(snapshot.source.cautions)
    return doubts + [each.cause for each in snapshot.source.approximations if _UNSOLVED in each.cause]


def has_outdated_flows(snapshot: Grid, usual: Grid) -> bool:
    """Return whether a snapshot's stored flows may be from before a switching that it holds.

    That is so if a status was changed, and the case was not solved again. `usual` is the grid's own file.
    """
    flows = snapshot.measured_flows
    if flows is None:
        return False
    if not _imbalances(snapshot) <= _imbalances(usual) or not _idle_ends(snapshot) <= _idle_ends(usual):
        return True
    usual_flows = usual.source.solved_flows if usual.source else None
    if usual_flows is None or snapshot.branches.ids != usual.branches.ids:
        return False
    # The loss of a lightly loaded branch leaves the buses balanced, within the reader's tolerance.
    is_compared = np.isfinite(flows.flow_mw) & np.isfinite(usual_flows.flow_mw)
    is_same = np.array_equal(flows.flow_mw[is_compared], usual_flows.flow_mw[is_compared])
    return is_same and _out_of_service(snapshot) != _out_of_service(usual)


def _out_of_service(grid: Grid) -> set[str]:
    live: dict[Kind, Bools] = {"branch": grid.live_branches, "gen": grid.live_units, "dc": grid.live_links}
    return {grid.name(Element(kind, row)) for kind in live for row in np.flatnonzero(~live[kind]).tolist()}


def _imbalances(grid: Grid) -> set[str]:
    """Return the reader's findings that a file's solved flows do not balance: cautions, and buses by name."""
    if grid.source is None:
        return set()
    remarks = (each for each in grid.source.approximations if _UNBALANCED in each.cause)
    cautions = {each for each in grid.source.cautions if _UNBALANCED in each}
    return cautions.union(*(each.elements for each in remarks))


def _idle_ends(grid: Grid) -> set[tuple[str, ...]]:
    """Return the buses of each branch with no flow at all, as one that was closed after the solution has.

    Only a branch in a loop counts. A spur may truly carry nothing, and the balance shows if it should not.
    """
    flows = grid.source.solved_flows if grid.source else None
    if flows is None:
        return set()
    branches = grid.branches
    is_idle = (flows.flow_mw == 0) & (flows.flow_mvar == 0) & ~grid.marked("branch", branches.switches)
    island = joined_nodes(grid, grid.live_branches & ~is_idle)
    return {
        (grid.buses.ids[branches.from_bus[row]], grid.buses.ids[branches.to_bus[row]])
        for row in np.flatnonzero(is_idle & (island[branches.from_bus] == island[branches.to_bus])).tolist()
    }


def lacks_elements(snapshot: Grid, model: Grid) -> bool:
    """Return whether a snapshot has fewer elements or records than the model, as one cut short would."""
    if snapshot.source and model.source and snapshot.source.format == model.source.format:
        counts = {each.kind: each.in_file for each in snapshot.source.records}
        if any(counts.get(each.kind, 0) < each.in_file for each in model.source.records):
            return True
    return any(len(snapshot.table(kind).ids) < len(model.table(kind).ids) for kind in _KINDS)


def has_same_equipment(snapshot: Grid, model: Grid) -> bool:
    """Return whether a snapshot has the model's elements, in the same rows and at the same buses."""
    if (snapshot.ac is None) != (model.ac is None):
        return False
    if any(snapshot.table(kind).ids != model.table(kind).ids for kind in _KINDS):
        return False
    ours, theirs = (
        (each.loads.bus, each.units.bus, each.branches.from_bus, each.branches.to_bus)
        for each in (snapshot, model)
    )
    return all(map(np.array_equal, ours, theirs))


def state_data(snapshot: Grid, model: Grid, flow_validity: Validity) -> dict[str, Any]:
    """Return a snapshot as the data of a complete state event, for a model of the same network."""

    def by_name(kind: Kind, values: Floats, validity: Validity = "GOOD") -> dict[str, object]:
        rows = np.flatnonzero(np.isfinite(values))
        return {
            snapshot.name(Element(kind, row)): qualified(value, validity)
            for row, value in zip(rows.tolist(), values[rows].round(_DECIMALS).tolist(), strict=True)
        }

    data: dict[str, Any] = {
        "complete": True,
        "in_service": _switched(snapshot, model),
        "generation_mw": by_name("gen", snapshot.units.output_mw * snapshot.live_units),
        "demand_mw": by_name("load", snapshot.loads.demand_mw),
    }
    if ac := snapshot.ac:
        least_pu, most_pu = SET_POINT_RANGE_PU
        is_set_point = (least_pu <= ac.voltage_pu) & (ac.voltage_pu <= most_pu)
        data["generation_mvar"] = by_name("gen", ac.output_mvar)
        data["demand_mvar"] = by_name("load", ac.demand_mvar)
        data["voltage_pu"] = by_name("gen", np.where(is_set_point, ac.voltage_pu, np.nan))
    if (flows := snapshot.measured_flows) and flow_validity != "INVALID":
        data["flow_mw"] = by_name("branch", flows.flow_mw, flow_validity)
        data["flow_mvar"] = by_name("branch", flows.flow_mvar, flow_validity)
    return data


def _switched(snapshot: Grid, model: Grid) -> dict[str, bool]:
    """Return the disconnected loads, and the other statuses that differ from the model's."""
    kinds: tuple[Kind, ...] = "bus", "branch", "gen", "dc"
    statuses: dict[Kind, tuple[Any, Any]] = {
        kind: (snapshot.table(kind), model.table(kind)) for kind in kinds
    }
    loads = {snapshot.name(Element("load", row)): False for row in snapshot.loads.disconnected}
    return loads | {
        snapshot.name(Element(kind, row)): bool(now.in_service[row])
        for kind, (now, usual) in statuses.items()
        for row in np.flatnonzero(now.in_service != usual.in_service).tolist()
    }
