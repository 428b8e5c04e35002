"""A grid and its settings, laid out as the arrays that the simulator works on."""

import copy
import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.anchor import ReferenceFlows, reference_flows
from gridrisk_engine.model.anchored_flows import AnchoredFlows, FlowOffsets, active_limits_mw, signed_loading
from gridrisk_engine.model.balance import Limits, balance, limits_without, without_dead_flows
from gridrisk_engine.model.load_factors import load_factors
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.outage_events import HOURS_PER_YEAR as HOURS_PER_YEAR
from gridrisk_engine.model.outage_events import OutageEvents
from gridrisk_engine.model.present_flows import PresentFlows, present_flows
from gridrisk_engine.model.sources import import_offers_mw, voltage_sources
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.validation import MAX_MW
from gridrisk_engine.powerflow.topology import Topology, TopologyCache
from gridrisk_engine.settings import Outages, Settings, intervals_in

EPS = 1e-6
"""The tolerance of every comparison in the model, in MW or in loading."""
# Anchored flows that are this close to the AC solution, in loading, stay. A kept tree then still holds.
_ANCHOR_TOLERANCE = 0.01
_NEVER_TRIPS = 1e6
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_SETTING_OF_BRANCH_RATE = {
    "rate_per_year": "branch_rate_per_year",
    "rate_at_limit_per_hour": "rate_at_limit_per_hour",
}


class SystemModel:
    """All that a cascade depends on: the network, the powers and their limits, the prices and the rates.

    Everything that can feed in or draw power is an *entry* of one vector, `power_mw`, which is positive into
    the grid. The entries are the units, then the loads with negative demand ("feeds"), then the other loads,
    from `first_load` on. `events` numbers the outages, and `no_outage` is the number after the last.
    """

    def __init__(
        self,
        grid: Grid,
        settings: Settings,
        network: TopologyCache | None = None,
        outages: Sequence[Element] = (),
    ) -> None:
        """`network` saves a factorisation, where one with the same live branches is at hand.

        `outages` are the initial outages that it is to be assessed with. The flows are anchored to the AC
        solution after them, and a bus among them takes its infeeds with it.
        """
        self.grid = grid
        self.settings = settings
        self.network = network or TopologyCache(grid)
        time = settings.time
        self.levels = time.levels
        """How many intervals follow the root."""
        self.first_level = 0
        """The root's level on the load curve: see `from_level`."""
        self.interval_h = time.interval_min / 60
        self.delay = intervals_in(settings.redispatch.delay_min, time.interval_min)
        """How many intervals a re-dispatch command waits."""
        self.switched: SystemModel | None = None
        """The model once a plan has changed the network: see `at`."""
        self._present_flows: dict[tuple[int, ...], PresentFlows] = {}
        self._lay_out_entries()
        self._lay_out_sources(outages)
        self._lay_out_prices()
        self._lay_out_given_state()
        self._lay_out_events()
        self._lay_out_ratings()
        if self.anchored:
            self._anchor_after(self.events_of(outages))

    def _lay_out_entries(self) -> None:
        grid = self.grid
        units = grid.units
        is_live = grid.live_units
        demand_mw = grid.live_demand_mw
        # The end of a DC link that plans can set gets both kinds of entry, since it may be reversed.
        settable = [link for link in grid.controls.dc_links if np.isfinite(link.min_mw + link.max_mw)]
        is_link_end = grid.marked(
            "load", tuple(end for link in settable for end in (link.from_load, link.to_load))
        )
        # A boundary line that exports gets a feed too, for what the larger system sends in a deficit.
        is_boundary = (
            grid.marked("load", grid.loads.boundary_lines) & self.settings.protection.external_support
        )
        feeds = np.flatnonzero((demand_mw < 0) | is_link_end | is_boundary)
        loads = np.flatnonzero((demand_mw > 0) | is_link_end)
        self.unit_count = is_live.size
        self.first_load = self.unit_count + feeds.size
        self.load_rows = np.concatenate([feeds, loads])
        """For each entry after the units, its row in the grid's loads."""
        self.bus = np.concatenate([units.bus, grid.loads.bus[self.load_rows]])
        self.measured_mw = np.concatenate(
            [units.output_mw * is_live, np.maximum(-demand_mw[feeds], 0), np.minimum(-demand_mw[loads], 0)]
        )
        """The powers as the file or the feed gives them, losses and rounding included."""
        # A pump can always be cut, so no maximum is below 0.
        self.max_mw = np.clip(np.maximum(units.max_mw, units.output_mw), 0, MAX_MW) * is_live
        self.min_mw = np.clip(units.min_mw, -MAX_MW, self.max_mw) * is_live
        self.reserve_mw = self.settings.protection.reserve_fraction * self.max_mw
        usual_ramp = self.settings.redispatch.ramp_fraction_per_min * self.max_mw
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
                self.grid.parameter("gen", "generation_cost", costs.generation_cost),
                np.full(feeds.size, costs.generation_cost),
                self.grid.parameter("load", "shedding_cost", costs.shedding_cost)[loads],
            ]
        )
        """Money for each MW that an entry is moved or shed."""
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
            self.settings.time, self.grid.load_curves, self.given_mw, self.load_rows, intact.island[self.bus]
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
        self.live = np.concatenate([self.grid.live_branches, self.grid.live_units])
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
        self.reference: ReferenceFlows | None = None
        """The real flows of the given state, if `network.anchor` asks for them."""
        self.anchored: AnchoredFlows | None = None
        if self.settings.network.anchor:
            self.reference = reference_flows(self)
        if self.reference and self.reference.source != "dc":
            offset_mw = self.reference.flow_mw - self.flows(self.given_point)
            self.anchored = AnchoredFlows(self.network, FlowOffsets(offset_mw, self.reference.flow_mvar))
            self.rating_mw = self.rating_mw * self.reference.rating_factor
            self.inverse_rating = 1 / self.rating_mw

    def _anchor_after(self, events: Sequence[int]) -> None:
        """Anchor to the AC solution after the initial outages, and again after each round of relay trips.

        Spread by LODFs, a tripped branch's reactive flow would overload others that AC leaves lightly loaded.
        """
        flows = self.present_flows(events)
        while True:
            self._anchor_to(flows)
            tripped = np.flatnonzero(self.loading(flows.point) > self.trip_loading + EPS)
            if not tripped.size:
                return
            flows = self._flows_once_balanced(flows.point.with_branches_out(tripped.tolist()))

    def _anchor_to(self, present: PresentFlows) -> None:
        """Move the offsets so that the flows at a point are those of its AC solution."""
        anchored = self.anchored
        assert anchored is not None
        point = present.point
        true = present.loading
        own = self.loading(point)
        is_stressed = np.maximum(true, own) > self.settings.outages.onset_loading
        is_far = is_stressed & (np.abs(true - own) > _ANCHOR_TOLERANCE)
        is_across = ((true > 1) != (own > 1)) | ((true > self.trip_loading) != (own > self.trip_loading))
        if not (is_far | is_across).any():
            return
        # These changes are 0 on the branches that are out, so the outages do not spread them.
        offsets = FlowOffsets(
            anchored.intact.active_mw + (present.flow_mw - self.flows(point)),
            anchored.intact.reactive_mvar + (present.flow_mvar - self.reactive_flows(point)),
        )
        self.anchored = AnchoredFlows(self.network, offsets)
        self.rating_mw = present.rating_mw
        self.inverse_rating = 1 / self.rating_mw

    # Variants of the model.

    def at(self, point: OperatingPoint) -> "SystemModel":
        """Return the model whose network this point is on: this one, unless a plan has changed it."""
        return (self.switched or self) if point.is_switched else self

    def with_switching(self, grid: Grid) -> "SystemModel":
        """Return a copy whose switched points are on `grid`.

        That grid has the same rows as this one. It may have branches closed, buses split and shifters set.
        """
        switched = self._copy()
        switched.grid = grid
        switched.network = TopologyCache(grid)
        switched.bus = np.concatenate([grid.units.bus, grid.loads.bus[self.load_rows]])
        switched._lay_out_background_rates()
        if self.anchored:
            switched.anchored = self.anchored.after_switching(self.grid, grid, switched.network)
        planned = self._copy()
        planned.switched = switched
        return planned

    def from_level(self, level: int) -> "SystemModel":
        """Return a copy for a search whose root is at this level. The horizon stays where it is."""
        later = self._copy()
        later.first_level = level
        later.levels = self.levels - level
        return later

    def with_rates(self, outages: Outages) -> "SystemModel":
        """Return a copy under other failure rates. This model must not be one with a plan's switching.

        A rate that a table gives to a branch changes by the same factor as the setting.
        """
        parameters = dict(self.grid.parameters)
        for name, key in _SETTING_OF_BRANCH_RATE.items():
            before = getattr(self.settings.outages, key)
            if before and ("branch", name) in parameters:
                parameters["branch", name] = parameters["branch", name] * (getattr(outages, key) / before)
        other = self._copy()
        other.grid = replace(self.grid, parameters=parameters)
        other.settings = self.settings.model_copy(update={"outages": outages})
        other._lay_out_events()
        return other

    def _copy(self) -> "SystemModel":
        other = copy.copy(self)
        vars(other).pop("fingerprint", None)
        return other

    # The flows of an operating point.

    @property
    def given_point(self) -> OperatingPoint:
        """The balanced given state, before any outage."""
        return OperatingPoint((), (), self.given_mw)

    def topology(self, point: OperatingPoint) -> Topology:
        """Return the islands and distribution factors of a point."""
        return self.at(point).network.without(point.branches_out)

    def flows(self, point: OperatingPoint) -> Floats:
        """Return each branch's active flow in MW at a balanced point."""
        model = self.at(point)
        flow_mw = model.network.without(point.branches_out).flows(model.bus, point.power_mw)
        if model.anchored:
            flow_mw += model.anchored.without(point.branches_out).active_mw
        return model._where_energised(point, flow_mw)

    def reactive_flows(self, point: OperatingPoint) -> Floats:
        """Return each branch's reactive flow in Mvar. It is 0 unless the flows are anchored."""
        model = self.at(point)
        if not model.anchored:
            return np.zeros(self.branch_count)
        return model._where_energised(point, model.anchored.without(point.branches_out).reactive_mvar)

    def _where_energised(self, point: OperatingPoint, flow: Floats) -> Floats:
        if not self.settings.protection.dead_islands:
            return flow
        topology = self.network.without(point.branches_out)
        from_bus = self.grid.branches.from_bus
        return without_dead_flows(
            flow, from_bus, point.power_mw, self.bus, topology.island, topology.island_count
        )

    def present_flows(self, events: Sequence[int]) -> PresentFlows:
        """Return the flows just after these initial outages, before any relay acts."""
        key = tuple(events)
        if key not in self._present_flows:
            point = self.given_point.with_outages(events, self.branch_count)
            self._present_flows = {key: self._flows_once_balanced(point)}
        return self._present_flows[key]

    def _flows_once_balanced(self, point: OperatingPoint) -> PresentFlows:
        power_mw = self.balanced(point.power_mw, self.topology(point), point.units_out)
        return present_flows(self, point.with_power(power_mw))

    def signed_loading(self, point: OperatingPoint) -> Floats:
        """Return each branch's apparent flow over its rating, with the sign of its active flow."""
        if self.anchored:
            return signed_loading(self.flows(point), self.reactive_flows(point), self.inverse_rating)
        loading = self.flows(point)
        loading *= self.inverse_rating
        return loading

    def loading(self, point: OperatingPoint) -> Floats:
        """Return each branch's apparent flow over its rating."""
        return np.abs(self.signed_loading(point))

    def flow_limits(self, point: OperatingPoint, loading: float | Floats) -> Floats:
        """Return the most active flow, in MW, at which each branch is within this loading."""
        limit_mva = loading * self.rating_mw
        return active_limits_mw(limit_mva, self.reactive_flows(point)) if self.anchored else limit_mva

    # Powers.

    def growth(self, since: int, place: int) -> Floats:
        """Return the factor by which each entry follows the load curve from one level to another."""
        ratio: Floats = self.load_factor[place] / self.load_factor[since]
        return ratio

    def limits(self, units_out: tuple[int, ...]) -> Limits:
        """Return the units' limits, with those that are out held at 0."""
        limits = (
            self.min_mw,
            self.max_mw,
            self.reserve_mw,
            self.first_load,
            self._holds_voltage,
            self._import_mw,
        )
        return limits_without(limits, np.array(units_out, np.int64)) if units_out else limits

    def balanced(self, power_mw: Floats, topology: Topology, units_out: tuple[int, ...]) -> Floats:
        """Return the powers with every island of the topology balanced."""
        return balance(power_mw, self.bus, topology.island, topology.island_count, self.limits(units_out))

    def balanced_with_any_reserve(self, point: OperatingPoint) -> Floats:
        """Return the powers as `balanced` would give them if every unit could rise to Pmax at once."""
        topology = self.topology(point)
        limits = self.limits(point.units_out)
        any_reserve = (*limits[:2], np.full(self.unit_count, np.inf), *limits[3:])
        return balance(
            point.power_mw, self.at(point).bus, topology.island, topology.island_count, any_reserve
        )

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
        """Return the single outages that take these elements out. A bus takes its branches and units."""
        return tuple(event for event in self.events.elements_of(tuple(elements)) if self.live[event])

    def element_of_event(self, event: int) -> Element:
        """Return the branch or unit of a single outage."""
        return self.events.element(event)

    def elements_of_event(self, event: int) -> tuple[Element, ...]:
        """Return the branches and units that any outage event takes out."""
        return tuple(map(self.events.element, self.events.members(event)))

    def describe_event(self, event: int) -> dict[str, str]:
        """Return the `element` and `label` of an event, for a result."""
        return {"element": self.events.name(event), "label": self.events.label(event)}

    def element_of_entry(self, entry: int) -> Element:
        """Return the unit or load that an entry of `power_mw` stands for."""
        if entry < self.unit_count:
            return Element("gen", entry)
        return Element("load", int(self.load_rows[entry - self.unit_count]))

    def entry_of(self, element: Element) -> int | None:
        """Return the entry of a unit or a load, or None for a load that has no demand."""
        if element.kind == "gen":
            return element.row
        entries = self.unit_count + np.flatnonzero(self.load_rows == element.row)
        return next((int(entry) for entry in entries if self.measured_mw[entry]), None)

    # What decides whether a kept tree still holds.

    @property
    def rates(self) -> Floats:
        """All that the probabilities of events depend on and their outcomes do not."""
        share = self.background.common_mode_share
        common_mode = [*self.background.listed_per_hour, share, 1 - share]
        return np.concatenate([self.background_per_hour, self.rate_at_limit_per_hour, common_mode])

    @cached_property
    def fingerprint(self) -> str:
        """A hash that is equal in two models only if every event does the same in both."""
        branches = self.grid.branches
        settings = self.settings
        scalars = [self.levels, self.delay, self.unit_count, self.first_load, settings.outages.onset_loading]
        scalars += [settings.redispatch.target_loading, settings.costs.shedding_cost]
        parts = [np.array(scalars), self.live, branches.from_bus, branches.to_bus, branches.reactance]
        parts += [branches.shift_rad, self.inverse_rating, self.trip_loading, self.bus, self.given_mw]
        parts += [self.min_mw, self.max_mw, self.reserve_mw, self.ramp_mw, self.tie_price, self.load_factor]
        digest = hashlib.sha256(b"".join(part.tobytes() for part in parts))
        if settings.redispatch.replan:
            digest.update(b"replan")
        if settings.protection.dead_islands or self._holds_voltage.size or self._import_mw.size:
            digest.update(bytes([settings.protection.dead_islands]))
            digest.update(self._holds_voltage.tobytes() + b"imports" + self._import_mw.tobytes())
        if self.anchored:
            digest.update(b"anchored" + np.array(self.anchored.intact).tobytes())
        if self.no_outage > self.events.element_count:
            background = self.background
            members = background.listed_start, background.listed_members, background.pairs
            digest.update(b"common mode" + b"".join(part.tobytes() for part in members))
        return digest.hexdigest()
