"""The network that events refer to: the grid's file, until a `gridrisk.model` event replaces it."""

import hashlib
import itertools
import json
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from gridrisk_adapters.events.inbound import FileModel, NewModel
from gridrisk_adapters.formats import parse_grid
from gridrisk_adapters.storage.packing import pack, plain, rebuilt, unpack, unpack_text
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.matching import with_data_of
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.telemetry import Telemetry
from gridrisk_engine.settings import Settings
from gridrisk_shared.config.feed import Feed
from gridrisk_shared.config.schema import Preparation
from gridrisk_shared.grids import prepared

_SWAPPED_WARNING = "the network is that of a gridrisk.model event, and not that of the grid's file"


@dataclass(frozen=True)
class NetworkModel:
    """A grid, with the event that brought it and that event's Unix time, if it is not the file's."""

    grid: Grid
    time_s: float = -math.inf
    source: NewModel | FileModel | None = None
    serial: int = field(default_factory=itertools.count().__next__)

    @cached_property
    def names(self) -> Names:
        """The index of the grid's element names."""
        return Names(self.grid)

    @cached_property
    def digest(self) -> str:
        """The grid's `network_digest`."""
        return network_digest(self.grid)

    @cached_property
    def telemetry(self) -> Telemetry:
        """The index of the grid's tap changers and shunts, and its nominal voltages."""
        return Telemetry(self.grid, self.names)

    @cached_property
    def rows_digest(self) -> str:
        """A digest of which element each row holds, for what is stored by row."""
        grid = self.grid
        ids = [table.ids for table in (grid.buses, grid.loads, grid.units, grid.branches)]
        stepped = [*self.telemetry.tap_changers, *self.telemetry.shunts]
        return hashlib.sha256(json.dumps([ids, stepped]).encode()).hexdigest()


class Lifetimes(NamedTuple):
    """For how many seconds a measured flow, and a weather report, may be used. The field names are stored."""

    flow_s: float = Feed().flow_lifetime_s
    weather_s: float = math.inf

    @classmethod
    def of(cls, feed: Feed) -> Self:
        """Return the lifetimes that the `feed` section sets."""
        return cls(feed.flow_lifetime_s, 60 * (feed.weather_lifetime_min or math.inf))


@dataclass(frozen=True)
class Inputs:
    """All that a result depends on, beside the events."""

    grid: Grid
    preparation: Preparation
    settings: Settings
    lifetimes: Lifetimes = field(default_factory=Lifetimes)

    def swapped(self, source: NewModel | FileModel, time_s: float) -> NetworkModel:
        """Return the network of a model event, prepared as the grid's file was.

        What the tables said is carried over from memory, so that no event makes the daemon open a file.
        """
        if isinstance(source, FileModel):
            grid = rebuilt(unpack_text(source.grid)["grid"])
        else:
            grid = parse_grid(source.file(), source.format, "data.content")
        grid = prepared(grid, self.preparation, self.settings.advice, anchor=self.settings.network.anchor)
        grid = with_data_of(self.grid, grid)
        return NetworkModel(replace(grid, warnings=(_SWAPPED_WARNING, *grid.warnings)), time_s, source)

    def packed(self) -> bytes:
        """Return the inputs as the journal stores them."""
        settings = self.settings.model_dump(mode="json", exclude_none=True)
        preparation = self.preparation.model_dump(include=set(Preparation.model_fields))
        document = {"grid": plain(self.grid), "preparation": preparation, "settings": settings}
        return pack(document | {"lifetimes": self.lifetimes._asdict()})

    @classmethod
    def unpacked(cls, content: bytes) -> Self:
        """Return the inputs that `packed` stored."""
        document = unpack(content)
        preparation = Preparation(**document["preparation"])
        lifetimes = Lifetimes(**document.get("lifetimes", {}))
        return cls(rebuilt(document["grid"]), preparation, _stored_settings(document["settings"]), lifetimes)


def _stored_settings(stored: dict[str, Any]) -> Settings:
    """Return the settings of then. A key that is newer, the profile too, was in effect as in `papers`."""
    papers = Settings(profile="papers").model_dump(exclude={"profile"})
    sections = {name: values | stored.get(name, {}) for name, values in papers.items()}
    return Settings.model_validate({"profile": "papers"} | stored | sections)


def network_digest(grid: Grid) -> str:
    """Return a digest of what the IDs in events refer to, and not of ratings, impedances or dispatch."""
    buses = grid.buses
    units = grid.units
    branches = grid.branches
    later = set(grid.source.later_elements if grid.source else ())
    bus_rows, unit_rows, branch_rows = (
        [row for row, name in enumerate(table.ids) if not later or f"{kind}:{name}" not in later]
        for kind, table in (("bus", buses), ("gen", units), ("branch", branches))
    )
    columns = units.bus[unit_rows], branches.from_bus[branch_rows], branches.to_bus[branch_rows]
    described = [
        sorted(buses.ids[row] for row in bus_rows),
        [units.ids[row] for row in unit_rows],
        [branches.ids[row] for row in branch_rows],
        [[buses.ids[bus] for bus in column] for column in columns],
    ]
    return hashlib.sha256(json.dumps(described).encode()).hexdigest()
