"""The part of a Grid2Op environment that never changes, from its pandapower file."""

from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gridrisk_adapters.common.text import read_bytes
from gridrisk_adapters.formats.pandapower import load_json, read_network
from gridrisk_adapters.formats.reading import MAX_FILE_MB
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Grid


class EnvironmentGrid(NamedTuple):
    """An environment's grid file. Its buses and branches are in the order of Grid2Op's own tables."""

    grid: Grid
    nominal_kv: Floats
    """By substation."""


def network_of(observation: Any, path: str | PathLike[str]) -> EnvironmentGrid:
    """Return the network in this file, or in this folder's `grid.json`, if it is the observation's."""
    file = Path(path, "grid.json") if Path(path).is_dir() else Path(path)
    network = _parsed(read_bytes(file, MAX_FILE_MB), str(file))
    grid = network.grid
    ends = grid.branches.from_bus, grid.branches.to_bus
    has_same_ends = np.array_equal(ends, (observation.line_or_to_subid, observation.line_ex_to_subid))
    if not has_same_ends or len(grid.buses.ids) != observation.n_sub:
        raise InputError(f"{file}: its buses and branches are not the observation's substations and lines")
    return network


@lru_cache(maxsize=4)
def _parsed(content: bytes, place: str) -> EnvironmentGrid:
    """Parsing takes far longer than a step of Grid2Op, so it is done once for each file."""
    net, row_counts = load_json(content, place)
    # Grid2Op numbers substations by the buses' index, whatever the order of the rows.
    net.bus = net.bus.sort_index()
    return EnvironmentGrid(read_network(net, place, row_counts).grid, net.bus.vn_kv.to_numpy(float))
