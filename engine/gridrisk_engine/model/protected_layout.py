"""What limits a model's flows and acts on them: timed limits, interfaces, relays and protection schemes."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.balance import Limits
from gridrisk_engine.model.interfaces import interface_table
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.relays import Relays, read_relays
from gridrisk_engine.model.scheme_table import lowest_scheme_loading, scheme_sums, scheme_table
from gridrisk_engine.model.schemes import (
    Schemes,
    acting_schemes,
    after_cuts,
    limits_after_schemes,
    started_schemes,
    trips_of,
)
from gridrisk_engine.model.timed_limits import LeastRates, LimitTable, least_rates, limit_table
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.powerflow.topology import TopologyCache
from gridrisk_engine.settings import Settings

EPS = 1e-6
"""The tolerance of every comparison in the model, in MW or in loading."""


class ProtectedLayout(ModelLayout):
    """A layout with its limits and its protection. It is given the flows, which `SystemModel` solves."""

    def __init__(
        self, grid: Grid, settings: Settings, network: TopologyCache, outages: Sequence[Element]
    ) -> None:
        super().__init__(grid, settings, network, outages)
        self.interfaces = interface_table(grid, settings.limits)
        self.scheme_sums = scheme_sums(grid)
        """By protection scheme, the MW that it watches."""
        self._scheme_loading = lowest_scheme_loading(self)

    # Limits that last some minutes.

    @cached_property
    def timed_limits(self) -> LimitTable:
        """Those of the branches and the interfaces, as shares of their permanent limits."""
        return limit_table(self.grid, self.settings.limits, self.trip_loading * self.accepted_loading)

    @cached_property
    def least_rates(self) -> LeastRates:
        """The failure rates that their stated durations imply."""
        return least_rates(self.timed_limits, self.accepted_loading, self.settings.limits)

    @cached_property
    def short_term_loading(self) -> Floats:
        """By branch, the `loading` above which its state is an alarm."""
        of_rating = self.timed_limits.short_term_loading[: self.branch_count]
        return np.maximum(of_rating / self.accepted_loading, 1.0)

    # Relays.

    @property
    def relays(self) -> Relays:
        """The settings of the relays."""
        onset = self.settings.outages.onset_loading
        return Relays(self.trip_loading, self._scheme_loading, self.rating_mw, onset, EPS)

    def tripped(self, point: OperatingPoint, loading: Floats) -> list[int]:
        """Return the elements that relays trip at a balanced point with this loading of each branch."""
        elements = read_relays(self.relays, np.arange(loading.size), loading, *point.arrays()[:3])[0]
        return [int(element) for element in elements]

    # Protection schemes. `loading` is by branch, and `flow_mw` holds the sums of `scheme_sums`.

    @cached_property
    def schemes(self) -> Schemes:
        """The protection schemes, for kernels."""
        return scheme_table(self)

    def started_schemes(self, point: OperatingPoint, loading: Floats, flow_mw: Floats) -> list[int]:
        """Return the schemes that have not acted at a balanced point, and whose conditions hold."""
        if not self.grid.schemes:
            return []
        started = started_schemes(self.schemes, point.arrays(), np.arange(loading.size), loading, flow_mw)
        return [int(scheme) for scheme in started]

    def acting_schemes(
        self, point: OperatingPoint, loading: Floats, flow_mw: Floats, *, has_solution: bool = True
    ) -> list[int]:
        """Return those of the `started_schemes` that act before anything else happens."""
        if not (started := self.started_schemes(point, loading, flow_mw)):
            return []
        is_overtaken = not has_solution or bool(self.tripped(point, loading))
        return [int(each) for each in acting_schemes(self.schemes, np.array(started, np.int64), is_overtaken)]

    def after_schemes(self, point: OperatingPoint, acting: Sequence[int]) -> OperatingPoint:
        """Return the point once these schemes have acted. It is not balanced yet."""
        for scheme in acting:
            point = point.with_power(after_cuts(self.schemes, scheme, point.arrays()[2]))
            point = point.with_outages(trips_of(self.schemes, scheme).tolist(), self.branch_count)
        return point._replace(schemes_acted=tuple(sorted({*point.schemes_acted, *acting})))

    def balancing_limits(self, point: OperatingPoint) -> Limits:
        """Return the limits within which the islands of a point are balanced."""
        limits = self.limits(point.units_out)
        return (
            limits_after_schemes(self.schemes, point.arrays()[4], limits) if point.schemes_acted else limits
        )

    # What `SystemModel.fingerprint` hashes.

    def layout_key(self) -> bytes:
        """Return all that the outcome of an event depends on in the network, the powers and their limits."""
        branches = self.grid.branches
        settings = self.settings
        scalars = [self.levels, self.delay, self.unit_count, self.first_load, settings.outages.onset_loading]
        scalars += [settings.redispatch.target_loading, settings.costs.shedding_cost]
        parts = [np.array(scalars), self.live, branches.from_bus, branches.to_bus, branches.reactance]
        parts += [branches.shift_rad, self.accepted_loading, self.trip_loading, self.bus, self.given_mw]
        parts += [self.min_mw, self.max_mw, self.reserve_mw, self.ramp_mw, self.tie_price, self.load_factor]
        key = b"".join(part.tobytes() for part in parts)
        if self.is_continuous:
            key += b"continuous"
        if settings.redispatch.replan:
            key += b"replan"
        if settings.protection.dead_islands or self._holds_voltage.size or self._import_mw.size:
            key += bytes([settings.protection.dead_islands])
            key += self._holds_voltage.tobytes() + b"imports" + self._import_mw.tobytes()
        if self.link_count:
            key += b"DC links" + self.link_of_converter.tobytes()
            ranges = [
                (each.droop_mw_per_rad, each.min_mw, each.max_mw) for each in self.grid.controls.dc_links
            ]
            key += np.array(ranges, float).tobytes()
        return key

    def protection_key(self) -> bytes:
        """Return what the least failure rates and the schemes rest on, beside the rest of the layout."""
        grid = self.grid
        key = b"".join(part.tobytes() for part in self.least_rates)
        if grid.schemes:
            described = (
                grid.schemes,
                grid.spent_schemes,
                grid.interfaces,
                self.settings.protection.relay_delay_s,
            )
            key += repr(described).encode() + self.load_rows.tobytes()
        return key
