"""Outage events: what can fail at random, alone or together.

An outage event takes some elements out of service at once. Elements are numbered in one range, the branches,
the units and then the DC links. Events are numbered in this order:

1. The single outage of each element, under the element's own number.
2. The common-mode outages that the user lists, such as a tower, a busbar or a stuck breaker.
3. If `outages.common_mode_share` is not 0, each pair of branches that share a bus.

The number after the last stands for an interval with no outage.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.model.event_tables import EventTables, rates_after_outages
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.islands import find_islands
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.results.common import enumerated
from gridrisk_engine.settings import Outages

HOURS_PER_YEAR = 8760
COMMON_MODE_PREFIX = "common-mode:"
_NO_BRANCHES = np.empty(0, np.int64)


class BackgroundRates:
    """The hourly rates at which events happen whatever the loading.

    An outage changes the rates of only a few events nearby. So those of the given state are kept, and
    `rates_without` returns the rest, at a cost that does not grow with the number of pairs.
    """

    def __init__(
        self, events: "OutageEvents", element_per_hour: Floats, listed_per_hour: Floats, is_live: Bools
    ) -> None:
        self.element_per_hour = element_per_hour
        """By element: how often it fails, alone or with a neighbour. It is 0 for one that is out as given."""
        self.listed_per_hour = listed_per_hour
        self.listed_start = np.cumsum([0, *map(len, events.listed)], dtype=np.int64)
        self.listed_members = np.array([member for members in events.listed for member in members], np.int64)
        """The members of listed outage n are `listed_members[listed_start[n] : listed_start[n + 1]]`."""
        self.common_mode_share = events.common_mode_share
        self.pairs = events.pairs
        """Shape (pairs, 2): the branches that share a bus."""
        live_pairs = self.pairs[is_live[self.pairs].all(axis=1)]
        self.tables = EventTables(
            is_live=is_live,
            element_per_hour=element_per_hour,
            listed_per_hour=listed_per_hour,
            listed_start=self.listed_start,
            listed_members=self.listed_members,
            common_mode_share=self.common_mode_share,
            pairs=self.pairs,
            pair_start=events.pair_start,
            pairs_by_element=events.pairs_by_element,
            neighbour_count=np.bincount(live_pairs.ravel(), minlength=is_live.size),
        )

        every_event = np.arange(events.count)
        self.event_per_hour = np.append(self.rates_without(_NO_BRANCHES, every_event)[1], 0.0)
        """By event, its rate in the given state. The last entry, for no outage, is 0."""
        self.total_per_hour = float(self.event_per_hour.sum())
        self.possible_count = int(np.count_nonzero(self.event_per_hour))
        """The number of events whose rate in the given state is not 0."""

    def rates_without(self, gone: Ints, wanted: Ints) -> tuple[Ints, Floats]:
        """Return some distinct events, and their rates once the elements `gone` are out of service.

        The `wanted` events come first, in their order. Then come all others whose rate may have changed.
        """
        return rates_after_outages(self.tables, gone, wanted)


class OutageEvents:
    """The outage events of a grid: their numbers, members, names and background rates."""

    def __init__(self, grid: Grid, settings: Outages) -> None:
        self._grid = grid
        self._settings = settings
        self.branch_count = len(grid.branches.ids)
        self._first_link = self.branch_count + len(grid.units.ids)
        self.element_count = self._first_link + len(grid.controls.dc_links)
        self.listed = [self.elements_of(outage.elements) for outage in grid.common_mode_outages]
        """The members of each common-mode outage that the user lists."""
        self.common_mode_share = settings.common_mode_share
        self.first_pair = self.element_count + len(self.listed)
        self.pairs = _neighbours(grid) if settings.common_mode_share else _NO_BRANCHES.reshape(0, 2)
        self.count = self.first_pair + len(self.pairs)
        members = self.pairs.ravel()
        by_member = np.argsort(members, kind="stable")
        self.pair_start = np.searchsorted(members[by_member], np.arange(self.element_count + 1))
        self.pairs_by_element = by_member // 2
        """Element n is in the pairs `pairs_by_element[pair_start[n] : pair_start[n + 1]]`."""

    def members(self, event: int) -> tuple[int, ...]:
        """Return the elements that an event takes out, if they are still in service."""
        if event < self.element_count:
            return (event,)
        if event < self.first_pair:
            return self.listed[event - self.element_count]
        return tuple(self.pairs[event - self.first_pair].tolist()) if event < self.count else ()

    def elements_of(self, elements: tuple[Element, ...]) -> tuple[int, ...]:
        """Return the numbers of these elements. A bus stands for all that are connected to it.

        A DC link with more than two terminals is not among those, since its other converters run on.
        """
        branches = self._grid.branches
        first_of_kind = {"branch": 0, "gen": self.branch_count, "dc": self._first_link}
        numbers: set[int] = set()
        for kind, row in elements:
            if kind == "bus":
                branches_at_bus = (branches.from_bus == row) | (branches.to_bus == row)
                links_at_bus = [
                    not link.further_loads and row in self._grid.loads.bus[list(link.loads)]
                    for link in self._grid.controls.dc_links
                ]
                at_bus = np.concatenate([branches_at_bus, self._grid.units.bus == row, links_at_bus])
                numbers.update(np.flatnonzero(at_bus).tolist())
            else:
                numbers.add(first_of_kind[kind] + row)
        return tuple(sorted(numbers))

    def element(self, number: int) -> Element:
        """Return the branch, unit or DC link of this number."""
        if number < self.branch_count:
            return Element("branch", number)
        if number < self._first_link:
            return Element("gen", number - self.branch_count)
        return Element("dc", number - self._first_link)

    def name(self, event: int) -> str:
        """Return the `element` of an event in a result, such as `branch:22` or `common-mode:tower 12`."""
        if event == self.count:
            return "none"
        if self.element_count <= event < self.first_pair:
            return COMMON_MODE_PREFIX + self._grid.common_mode_outages[event - self.element_count].name
        names = [self._grid.name(self.element(member)) for member in self.members(event)]
        return names[0] if event < self.element_count else COMMON_MODE_PREFIX + "+".join(names)

    def label(self, event: int) -> str:
        """Return an event's name for a person, such as "tower 12: A-B (branch:1) and A-C (branch:2)"."""
        grid = self._grid
        if event == self.count:
            return "no further outage"
        if event < self.element_count:
            return grid.label(self.element(event))
        if event < self.first_pair:
            outage = grid.common_mode_outages[event - self.element_count]
            return f"{outage.name}: {enumerated([grid.full_name(element) for element in outage.elements])}"
        members = [grid.full_name(self.element(each)) for each in self.members(event)]
        return f"common mode: {enumerated(members)}"

    def find(self, name: str, names: Names) -> int:
        """Return the event that `name` gives for a result."""
        if not name.startswith(COMMON_MODE_PREFIX):
            element = names.switchable(name)
            if element.kind == "bus":
                raise InputError(f"{quoted(name)} is a bus, which does not fail at random")
            return self.elements_of((element,))[0]
        if (event := self._common_mode_by_name.get(name)) is None:
            raise InputError(f"{quoted(name)} is not a common-mode outage of this grid")
        return event

    @cached_property
    def _common_mode_by_name(self) -> dict[str, int]:
        return {self.name(event): event for event in range(self.element_count, self.count)}

    def background_rates(self, is_live: Bools) -> BackgroundRates:
        """Return the rates, given which elements are in service. The weather multiplies them."""
        grid = self._grid
        is_switch = grid.marked("branch", grid.branches.switches)
        usual_branch_rate = np.where(is_switch, 0.0, self._settings.branch_rate_per_year)
        # A larger system does not fail like one unit, and a converter fails with its link.
        is_external = grid.marked("gen", grid.units.external_grids)
        usual_unit_rate = np.where(
            is_external | (grid.link_of_unit >= 0), 0.0, self._settings.generator_rate_per_year
        )
        per_year = np.concatenate(
            [
                grid.parameter("branch", "rate_per_year", usual_branch_rate),
                grid.parameter("gen", "rate_per_year", usual_unit_rate),
                grid.parameter("dc", "rate_per_year", self._settings.dc_link_rate_per_year),
            ]
        )
        kinds: tuple[Kind, ...] = "branch", "gen", "dc"
        weather = np.concatenate([grid.parameter(kind, "rate_multiplier", 1.0) for kind in kinds])
        listed_per_year = [
            outage.rate_per_year * weather[list(members)].max(initial=0.0)
            for outage, members in zip(grid.common_mode_outages, self.listed, strict=True)
        ]
        element_per_hour = is_live * (per_year * weather) / HOURS_PER_YEAR
        listed_per_hour = np.array(listed_per_year, float) / HOURS_PER_YEAR
        return BackgroundRates(self, element_per_hour, listed_per_hour, is_live)


def _neighbours(grid: Grid) -> Ints:
    """Return each pair of branches that share a bus, in service or not, sorted.

    Nodes that switches can join count as one bus, and a switch is no branch's neighbour.
    """
    branches = grid.branches
    is_switch = grid.marked("branch", branches.switches)
    bus_of_node, bus_count, _ = find_islands(
        len(grid.buses.ids), branches.from_bus, branches.to_bus, is_switch, _NO_BRANCHES
    )
    rows = np.flatnonzero(~is_switch)
    ends = bus_of_node[np.concatenate([branches.from_bus[rows], branches.to_bus[rows]])]
    incidence = sparse.csr_array((np.ones(ends.size), (np.tile(rows, 2), ends)), (is_switch.size, bus_count))
    shared = sparse.csr_array(sparse.triu(incidence @ incidence.T, k=1))
    shared.sort_indices()
    first = np.repeat(np.arange(is_switch.size), np.diff(shared.indptr))
    return np.column_stack([first, shared.indices]).astype(np.int64)
