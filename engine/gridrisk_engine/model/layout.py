"""A grid and its settings, laid out as arrays."""

from collections.abc import Iterable, Sequence

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.model.balance import Limits, balance, limits_without
from gridrisk_engine.model.dc_links import OUT, coupled
from gridrisk_engine.model.load_factors import along_load_curve, load_factors
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.outage_events import OutageEvents
from gridrisk_engine.model.sources import import_offers_mw, voltage_sources
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.unit_kinds import price_factors, ramp_factors, unit_kinds
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.powerflow.topology import Topology, TopologyCache
from gridrisk_engine.settings import Settings, intervals_in

_NEVER_TRIPS = 1e6
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class ModelLayout:
    """The network, the powers and their limits, the prices and the rates. `SystemModel` adds the flows.

    Everything that can feed in or draw power is an *entry* of one vector, `power_mw`, which is positive into
    the grid. The entries are the units, the `converters` of DC links, the loads with negative demand
    ("feeds"), and from `first_load` on the other loads. The first converters of all links come before the
    rest, so a link has an entry of its own number, as a unit has. `events` numbers the outages, and
    `no_outage` is the number after the last.
    """

    def __init__(
        self, grid: Grid, settings: Settings, network: TopologyCache, outages: Sequence[Element]
    ) -> None:
        self.grid = grid
        self.settings = settings
        self.network = network
        time = settings.time
        self.levels = time.levels
        """How many intervals follow the root."""
        self.first_level = 0
        """The root's level on the load curve: see `from_level`."""
        self.interval_h = time.interval_min / 60
        self.is_continuous = time.continuous
        """Whether outages can follow each other within an interval: see `cascade.timing`."""
        self.delay = intervals_in(settings.redispatch.delay_min, time.interval_min)
        """How many intervals a re-dispatch command waits."""
        self._lay_out_entries()
        self._lay_out_sources(outages)
        self._lay_out_prices()
        self._lay_out_given_state()
        self._lay_out_events()
        self._lay_out_ratings()

    def _lay_out_entries(self) -> None:
        grid = self.grid
        units = grid.units
        is_live = grid.live_units
        demand_mw = grid.live_demand_mw
        links = grid.controls.dc_links
        ends = [(number, link.from_load) for number, link in enumerate(links)]
        ends += [(number, row) for number, link in enumerate(links) for row in link.loads[1:]]
        self.link_of_converter, converters = np.array(ends, np.int64).reshape(-1, 2).T.copy()
        self._links = np.where(grid.live_links[self.link_of_converter], self.link_of_converter, OUT)
        is_converter = grid.marked("load", tuple(converters))
        # A boundary line that exports gets a feed too, for what the larger system sends in a deficit.
        is_boundary = (
            grid.marked("load", grid.loads.boundary_lines) & self.settings.protection.external_support
        )
        feeds = np.flatnonzero(((demand_mw < 0) | is_boundary) & ~is_converter)
        loads = np.flatnonzero((demand_mw > 0) & ~is_converter)
        self.unit_count = is_live.size
        self.link_count = len(links)
        self.converters = slice(self.unit_count, self.unit_count + converters.size)
        self.first_load = self.converters.stop + feeds.size
        self.load_rows = np.concatenate([converters, feeds, loads])
        """For each entry after the units, its row in the grid's loads."""
        self.bus = np.concatenate([units.bus, grid.loads.bus[self.load_rows]])
        self.measured_mw = np.concatenate(
            [
                units.output_mw * is_live,
                coupled(-grid.loads.demand_mw[converters], -demand_mw[converters], self._links),
                np.maximum(-demand_mw[feeds], 0),
                np.minimum(-demand_mw[loads], 0),
            ]
        )
        """The powers as the file or the feed gives them, losses and rounding included."""
        # A pump can always be cut, so no maximum is below 0.
        most_mw = np.maximum(grid.parameter("gen", "max_mw", units.max_mw), units.output_mw)
        self.max_mw = np.clip(most_mw, 0, MAX_MW) * is_live
        self.min_mw = np.clip(grid.parameter("gen", "min_mw", units.min_mw), -MAX_MW, self.max_mw) * is_live
        self.reserve_mw = self.settings.protection.reserve_fraction * self.max_mw
        self.reserve_mw[list(units.without_slack)] = 0.0
        self.kinds = unit_kinds(grid) * self.settings.redispatch.by_kind
        """By unit, its place in `unit_kinds.KINDS`. Without `redispatch.by_kind`, all are thermal."""
        size_mw = np.maximum(self.max_mw, -self.min_mw * self.settings.redispatch.by_kind)
        usual_ramp = self.settings.redispatch.ramp_fraction_per_min * size_mw * ramp_factors(self.kinds)
        ramp_mw_per_min = grid.parameter("gen", "ramp_mw_per_min", usual_ramp)
        self.ramp_mw = ramp_mw_per_min * self.settings.time.interval_min * is_live
        """How far each unit can move in one interval."""

    def _lay_out_sources(self, outages: Sequence[Element]) -> None:
        protection = self.settings.protection
        feeds = self.load_rows[: self.first_load - self.unit_count]
        self._holds_voltage = voltage_sources(self.grid, protection, feeds, outages)
        self._import_mw = import_offers_mw(self.grid, protection, feeds)

    def _lay_out_prices(self) -> None:
        costs = self.settings.costs
        feeds, loads = np.split(self.load_rows, [self.first_load - self.unit_count])
        self.price = np.concatenate(
            [
                self.grid.parameter(
                    "gen", "generation_cost", costs.generation_cost * price_factors(self.kinds)
                ),
                np.full(feeds.size, costs.generation_cost),
                self.grid.parameter("load", "shedding_cost", costs.shedding_cost)[loads],
            ]
        )
        """Money for each MW that an entry is moved or shed."""
        self.price[self.converters] = 0.0
        # Feeds are priced like units, so they are numbered after them.
        number = 1 + np.concatenate([np.arange(self.unit_count), self.unit_count + feeds, loads])
        self.tie_price = self.price * (1 + 0.001 * (number * _GOLDEN_RATIO % 1))
        """Prices that differ a little, so that every optimum is unique. Reported costs never use them."""
        self.merit_order = np.argsort(self.tie_price, kind="stable")

    def _lay_out_given_state(self) -> None:
        intact = self.network.without(())
        self.given_mw = self.balanced_with_any_reserve(OperatingPoint((), (), self.measured_mw))
        """The measured powers with every island balanced."""
        self.load_factor = load_factors(
            self.settings.time, self.grid, self.given_mw, self.load_rows, intact.island[self.bus]
        )
        self.flat = bool((self.load_factor == 1).all())
        """Whether the load is constant."""

    def _lay_out_events(self) -> None:
        self.events = OutageEvents(self.grid, self.settings.outages)
        self.branch_count = self.events.branch_count
        self.no_outage = self.events.count
        at_limit = self.settings.outages.rate_at_limit_per_hour
        weather = self.grid.parameter("branch", "rate_multiplier", 1.0)
        self.rate_at_limit_per_hour = (
            self.grid.parameter("branch", "rate_at_limit_per_hour", at_limit) * weather
        )
        self._lay_out_background_rates()

    def _lay_out_background_rates(self) -> None:
        self.live = np.concatenate([self.grid.live_branches, self.grid.live_units, self.grid.live_links])
        """By element, whether it is in service in the given state."""
        self.background = self.events.background_rates(self.live)
        self.background_per_hour = self.background.element_per_hour

    def _lay_out_ratings(self) -> None:
        grid = self.grid
        self.trip_loading = grid.parameter("branch", "trip_loading", self.settings.protection.trip_loading)
        self.trip_loading[list(grid.held_branches)] = _NEVER_TRIPS
        self.accepted_loading = grid.accepted("branch", 1.0)
        """By branch, the loading that the control room has accepted, or 1."""
        self.trip_loading /= self.accepted_loading
        self.rating_mw = grid.branches.rating_mw * self.accepted_loading
        """What loadings are shares of. For a branch with an accepted overload, it is the accepted flow."""
        self.inverse_rating = 1 / self.rating_mw

    def ends_interval(self, event: int) -> bool:
        """Say whether this event leads to the next level."""
        return event == self.no_outage or not self.is_continuous

    # Powers.

    def growth(self, since: int, place: int) -> Floats:
        """Return the factor by which each entry follows the load curve from one level to another."""
        return along_load_curve(self.load_factor, np.ones(self.bus.size), since, place)

    def limits(self, units_out: tuple[int, ...]) -> Limits:
        """Return the units' limits, with those that are out held at 0."""
        limits = (
            self.min_mw,
            self.max_mw,
            self.reserve_mw,
            self.first_load,
            self._holds_voltage,
            self._import_mw,
            self._links,
        )
        return limits_without(limits, np.array(units_out, np.int64)) if units_out else limits

    def running_units(self, units_out: Sequence[int]) -> Bools:
        """Return whether each unit is in service. A DC link that is out takes its units with it."""
        is_out = np.zeros(self.unit_count + self.link_count, bool)
        is_out[list(units_out)] = True
        link = self.grid.link_of_unit
        is_running: Bools = self.grid.live_units & ~is_out[: self.unit_count]
        is_running[link >= 0] &= ~is_out[self.unit_count + link[link >= 0]]
        return is_running

    def with_links_coupled(self, before_mw: Floats, cut_mw: Floats) -> Floats:
        """Return powers that have been cut, once the other ends of the DC links have followed."""
        power_mw = cut_mw.copy()
        power_mw[self.converters] = coupled(before_mw[self.converters], cut_mw[self.converters], self._links)
        return power_mw

    def balanced(self, power_mw: Floats, topology: Topology, units_out: tuple[int, ...]) -> Floats:
        """Return the powers with every island of the topology balanced."""
        return balance(power_mw, self.bus, topology.island, topology.island_count, self.limits(units_out))

    def balanced_with_any_reserve(self, point: OperatingPoint) -> Floats:
        """Return the powers as `balanced` would give them if every unit could rise to Pmax at once."""
        topology = self.network.without(point.branches_out)
        limits = self.limits(point.units_out)
        any_reserve = (*limits[:2], np.full(self.unit_count, np.inf), *limits[3:])
        return balance(point.power_mw, self.bus, topology.island, topology.island_count, any_reserve)

    def demand_mw(self, power_mw: Floats) -> float:
        """Return the total demand that these powers serve."""
        return -float(power_mw[self.first_load :].sum())

    def control_cost(self, power_mw: Floats, target_mw: Floats) -> float:
        """Return the cost of going from the one to the other: Σ price · |move| (Yao et al. 2018, eq. 3)."""
        return float((self.price * np.abs(target_mw - power_mw)).sum())

    def ramp_minutes(self, power_mw: Floats, target_mw: Floats) -> float:
        """Return the time that the slowest unit needs to go from the one to the other."""
        move_mw = np.abs(target_mw - power_mw)[: self.unit_count]
        is_moved = (move_mw > 0) & (self.ramp_mw > 0)
        intervals = (move_mw[is_moved] / self.ramp_mw[is_moved]).max(initial=0.0)
        return float(intervals) * self.settings.time.interval_min

    # Names.

    def events_of(self, elements: Iterable[Element]) -> tuple[int, ...]:
        """Return the single outages that take these elements out. A bus takes all that is on it."""
        return tuple(event for event in self.events.elements_of(tuple(elements)) if self.live[event])

    def element_of_event(self, event: int) -> Element:
        """Return the branch, unit or DC link of a single outage."""
        return self.events.element(event)

    def elements_of_event(self, event: int) -> tuple[Element, ...]:
        """Return the elements that any outage event takes out."""
        return tuple(map(self.events.element, self.events.members(event)))

    def describe_event(self, event: int) -> dict[str, str]:
        """Return the `element` and `label` of an event, for a result."""
        return {"element": self.events.name(event), "label": self.events.label(event)}

    def element_of_entry(self, entry: int) -> Element:
        """Return the unit or load that an entry of `power_mw` stands for."""
        if entry < self.unit_count:
            return Element("gen", entry)
        return Element("load", int(self.load_rows[entry - self.unit_count]))

    def entries_of_link(self, link: int) -> Ints:
        """Return the entries of a DC link's converters, in the order of `DcLink.loads`."""
        return self.unit_count + np.flatnonzero(self.link_of_converter == link)

    def is_link_in_service(self, link: int, point: OperatingPoint) -> bool:
        """Say whether a DC link is in service at a point."""
        return self._links[link] != OUT and self.unit_count + link not in point.units_out

    def entry_of(self, element: Element) -> int | None:
        """Return the entry of a unit or a load, or None for a load that has no demand."""
        if element.kind == "gen":
            return element.row
        entries = self.unit_count + np.flatnonzero(self.load_rows == element.row)
        return next((int(entry) for entry in entries if self.measured_mw[entry]), None)
