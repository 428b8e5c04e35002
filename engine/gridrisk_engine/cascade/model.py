"""A grid and its settings, laid out as the arrays that the simulator works on.

All that can feed in or draw power is one vector, `power_mw`, positive into the grid. Its entries are the
units, then the buses with negative demand ("feeds"), then the buses with load. Events are numbered in one
range too: the branches, then the units, then `no_outage`.
"""

from collections.abc import Iterable

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.balance import Limits, balance
from gridrisk_engine.grid.network import Element, Grid
from gridrisk_engine.grid.topology import Network, Topology
from gridrisk_engine.grid.validation import MAX_MW
from gridrisk_engine.settings import Settings, intervals_in

EPS = 1e-6
_HOURS_PER_YEAR = 8760
_GOLDEN = (5**0.5 - 1) / 2


class Model:
    def __init__(self, grid: Grid, settings: Settings, network: Network | None = None) -> None:
        """`network` saves a factorisation, where one with the same live branches is at hand."""
        self.grid, self.settings = grid, settings
        self.network = network or Network(grid)
        self._lay_out_time()
        self._lay_out_power()
        self._lay_out_events()

    def _lay_out_time(self) -> None:
        time = self.settings.time
        self.levels = time.levels
        self.interval_h = time.interval_min / 60
        self.delay = intervals_in(self.settings.redispatch.delay_min, time.interval_min)
        self.load_factor = [time.load_factor(level) for level in range(self.levels + 1)]
        self.flat = time.load_growth_per_hour == 0

    def _lay_out_power(self) -> None:
        grid, settings = self.grid, self.settings
        units, live, demand_mw = grid.units, grid.live_units, grid.live_demand_mw
        feeds, loads = np.flatnonzero(demand_mw < 0), np.flatnonzero(demand_mw > 0)
        self.unit_count = live.size
        self.first_load = live.size + feeds.size
        self.bus = np.concatenate([units.bus, feeds, loads])
        self.measured_mw = np.concatenate([units.output_mw * live, -demand_mw[feeds], -demand_mw[loads]])

        # A pump can always be cut, so no maximum is below 0.
        self.max_mw = np.clip(np.maximum(units.max_mw, units.output_mw), 0, MAX_MW) * live
        self.min_mw = np.clip(units.min_mw, -MAX_MW, self.max_mw) * live
        self.reserve_mw = settings.protection.reserve_fraction * self.max_mw
        self.ramp_mw = settings.redispatch.ramp_fraction_per_min * settings.time.interval_min * self.max_mw

        self.price = np.full(self.bus.size, settings.costs.shedding_cost, float)
        self.price[: self.first_load] = settings.costs.generation_cost
        # Feeds are priced like units, so they are numbered after them.
        number = 1 + np.concatenate([np.arange(live.size), live.size + feeds, loads])
        self.tie_price = self.price * (1 + 0.001 * (number * _GOLDEN % 1))
        self.merit_order = np.argsort(self.tie_price, kind="stable")

        as_given = self.network.without(())
        unlimited = (self.min_mw, self.max_mw, np.full(live.size, np.inf), self.first_load)
        self.given_mw = balance(self.measured_mw, self.bus, as_given.island, as_given.island_count, unlimited)

    def _lay_out_events(self) -> None:
        grid, outages = self.grid, self.settings.outages
        self.branch_count = len(grid.branches.ids)
        self.no_outage = self.branch_count + self.unit_count
        self.live = np.concatenate([grid.live_branches, grid.live_units])
        rates = [outages.branch_rate_per_year, outages.generator_rate_per_year]
        rate_per_year = np.repeat(rates, [self.branch_count, self.unit_count])
        self.background_per_hour = self.live * rate_per_year / _HOURS_PER_YEAR
        self.heat_per_hour = np.full(self.branch_count, outages.rate_at_limit_per_hour, float)
        self.inverse_rating = 1 / grid.branches.rating_mw
        self.trip_loading = np.full(self.branch_count, self.settings.protection.trip_loading, float)

    def limits(self, units_out: tuple[int, ...]) -> Limits:
        if not units_out:
            return self.min_mw, self.max_mw, self.reserve_mw, self.first_load
        running = np.ones(self.unit_count)
        running[list(units_out)] = 0.0
        return self.min_mw * running, self.max_mw * running, self.reserve_mw * running, self.first_load

    def balanced(self, power_mw: Floats, topology: Topology, units_out: tuple[int, ...]) -> Floats:
        return balance(power_mw, self.bus, topology.island, topology.island_count, self.limits(units_out))

    def demand_mw(self, power_mw: Floats) -> float:
        return -float(power_mw[self.first_load :].sum())

    def control_cost(self, power_mw: Floats, target_mw: Floats) -> float:
        """What it costs to go from one to the other (Yao et al. 2018, eq. 3)."""
        return float((self.price * np.abs(target_mw - power_mw)).sum())

    def events_of(self, elements: Iterable[Element]) -> tuple[int, ...]:
        """The events that take these elements out. A bus takes its branches and units, and so its load."""
        branches, events = self.grid.branches, set[int]()
        for kind, row in elements:
            if kind == "bus":
                at_bus = [(branches.from_bus == row) | (branches.to_bus == row), self.grid.units.bus == row]
                events.update(np.flatnonzero(np.concatenate(at_bus)).tolist())
            else:
                events.add(row if kind == "branch" else self.branch_count + row)
        return tuple(sorted(event for event in events if self.live[event]))

    def element_of_event(self, event: int) -> Element:
        if event < self.branch_count:
            return Element("branch", event)
        return Element("gen", event - self.branch_count)

    def element_of_entry(self, entry: int) -> Element:
        return Element("gen", entry) if entry < self.unit_count else Element("load", int(self.bus[entry]))
