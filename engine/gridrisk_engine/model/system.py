"""The model that the simulator works on: its flows, their anchoring to AC, and its variants."""

import copy
import hashlib
import pickle
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.model.anchor import reference_flows
from gridrisk_engine.model.anchored_flows import AnchoredFlows, FlowOffsets, active_limits_mw, signed_loading
from gridrisk_engine.model.angle_droop import following_the_angles
from gridrisk_engine.model.balance import balance, without_dead_flows
from gridrisk_engine.model.flow_sums import anchored_sums, linear_sums
from gridrisk_engine.model.given_ac_flow import given_ac_flow
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.present_flows import PresentFlows, needs_anchoring, present_flows
from gridrisk_engine.model.protected_layout import EPS as EPS
from gridrisk_engine.model.protected_layout import ProtectedLayout
from gridrisk_engine.model.voltage_collapse import VoltageProtection, voltage_protection
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.powerflow.cuts import island_numbers
from gridrisk_engine.powerflow.topology import Topology, TopologyCache
from gridrisk_engine.settings import Outages, Settings

_SETTING_OF_BRANCH_RATE = {
    "rate_per_year": "branch_rate_per_year",
    "rate_at_limit_per_hour": "rate_at_limit_per_hour",
}


class SystemModel(ProtectedLayout):
    """All that a cascade depends on: a `ProtectedLayout`, and the flows of any operating point."""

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
        super().__init__(grid, settings, network or TopologyCache(grid), outages)
        self.switched: SystemModel | None = None
        """The model once a plan has changed the network: see `at`."""
        self._present_flows: dict[tuple[int, ...], PresentFlows] = {}
        self.reference = reference_flows(self) if settings.network.anchor else None
        """The real flows of the given state, if `network.anchor` asks for them."""
        self.anchored: AnchoredFlows | None = None
        self.outage_events = self.events_of(outages)
        """The single outages that it is anchored after."""
        self.given_ac = given_ac_flow(self) if self.reference and grid.ac else None
        """The AC power flow of the given state, if the flows are anchored to one."""
        self.has_ac_cascades = settings.ac.cascades and self._is_solved_as_given()
        """Whether every state of a cascade has AC flows. Controls are worked out on the anchored ones."""
        if self.reference and self.reference.source != "dc":
            offsets = FlowOffsets(
                self.reference.flow_mw - self.flows(self.given_point), self.reference.flow_mvar
            )
            self._anchor(offsets, self.rating_mw * self.reference.rating_factor)
            self._anchor_after(self.outage_events)

    def _is_solved_as_given(self) -> bool:
        return self.given_ac is not None and not self.given_ac.solution.is_unsolved.any()

    def _anchor(self, offsets: FlowOffsets, rating_mw: Floats) -> None:
        self.anchored = AnchoredFlows(self.network, offsets)
        self.rating_mw = rating_mw
        self.inverse_rating = 1 / rating_mw

    def _anchor_after(self, events: Sequence[int]) -> None:
        """Anchor to the AC solution after the initial outages, and again after each round of protection.

        Spread by LODFs, a tripped branch's reactive flow would overload others that AC leaves lightly loaded.
        """
        flows = first = self.present_flows(events)
        while True:
            point = flows.point
            own = self.loading(point)
            scheme_mw = self.scheme_sums.of(flows.from_mw)
            true_next, own_next = (
                (self.tripped(point, each), self.acting_schemes(point, each, scheme_mw))
                for each in (flows.loading, own)
            )
            if self.anchored and (true_next != own_next or needs_anchoring(self, flows.loading, own)):
                # These changes are 0 on the branches that are out, so the outages do not spread them.
                offsets = FlowOffsets(
                    self.anchored.intact.active_mw + (flows.flow_mw - self.flows(point)),
                    self.anchored.intact.reactive_mvar + (flows.flow_mvar - self.reactive_flows(point)),
                )
                self._anchor(offsets, flows.rating_mw)
            loading = self.signed_loading(point)
            if acting := self.acting_schemes(point, loading, scheme_mw):
                flows = self.flows_once_balanced(self.after_schemes(point, acting))
            elif tripped := self.tripped(point, loading):
                flows = self.flows_once_balanced(point.with_outages(tripped, self.branch_count))
            else:
                break
        # Schemes act on the first flows, and plans start from the last.
        if self.grid.schemes:
            self.scheme_sums = anchored_sums(self.scheme_sums, first.from_mw, self.flows(first.point))
        if self.grid.interfaces:
            sums = anchored_sums(self.interfaces.sums, flows.from_mw, self.flows(point))
            self.interfaces = self.interfaces._replace(sums=sums)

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
        vars(switched).pop("schemes", None)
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
        return OperatingPoint((), (), self.given_mw, schemes_acted=self.grid.spent_schemes)

    def after_outages(self, events: Sequence[int]) -> OperatingPoint:
        """Return the given point just after these initial outages. It is not balanced yet."""
        return following_the_angles(self, self.given_point.with_outages(events, self.branch_count))

    def topology(self, point: OperatingPoint) -> Topology:
        """Return the islands and distribution factors of a point."""
        return self.at(point).network.without(point.branches_out)

    def islands(self, point: OperatingPoint) -> Ints:
        """Return by bus the number of its island. Unlike `topology`, any thread may call it."""
        return island_numbers(self.at(point).network.intact.finder, point.arrays()[0])

    def once_balanced(self, point: OperatingPoint) -> OperatingPoint:
        """Return a point with every island balanced."""
        on, topology = self.at(point), self.topology(point)
        limits = on.balancing_limits(point)
        return point.with_power(
            balance(point.power_mw, on.bus, topology.island, topology.island_count, limits)
        )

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
            self._present_flows = {key: self.flows_once_balanced(self.after_outages(events))}
        return self._present_flows[key]

    def flows_once_balanced(self, point: OperatingPoint) -> PresentFlows:
        """Return the flows at a point once it is balanced, as `present_flows` does. It may be a plan's."""
        on = self.at(point)
        point = self.once_balanced(point)
        return present_flows(
            on, self.given_ac, self.reference, point, self.flows(point), self.reactive_flows(point)
        )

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

    def loading_of_ratings(self, point: OperatingPoint) -> Floats:
        """Return the loadings as users read them: as shares of the ratings, even where more is accepted."""
        return self.loading(point) * self.accepted_loading

    def highest_loading(self, point: OperatingPoint) -> float:
        """Return the highest share of a rating, leaving out the overloads that are accepted."""
        return self.highest_of(self.loading_of_ratings(point))

    def highest_of(self, loading: Floats) -> float:
        """Return `highest_loading` from these shares of the ratings."""
        is_accepted = (loading > 1 + EPS) & (loading <= (1 + EPS) * self.accepted_loading)
        return float(loading[~is_accepted].max(initial=0.0))

    def flow_limits(self, point: OperatingPoint, loading: float | Floats) -> Floats:
        """Return the most active flow, in MW, at which each branch is within this loading."""
        limit_mva = loading * self.rating_mw
        return active_limits_mw(limit_mva, self.reactive_flows(point)) if self.anchored else limit_mva

    def interface_flows(self, point: OperatingPoint) -> Floats:
        """Return each interface's flow in MW at a balanced point. At the present one it is the AC flow."""
        return linear_sums(self.interfaces.sums, self.flows(point)) if self.grid.interfaces else np.empty(0)

    def interface_excess_mw(self, point: OperatingPoint) -> float:
        """Return by how much the interfaces are beyond their limits in all, or exactly 0 if none is."""
        flow_mw = self.interface_flows(point)
        return float(self.interfaces.excess_mw(flow_mw) @ (self.interfaces.loading(flow_mw) > 1 + EPS))

    def sets_off_a_scheme(self, point: OperatingPoint) -> bool:
        """Say whether a protection scheme would act at a balanced point, by the model's own flows."""
        if not self.grid.schemes:
            return False
        flow_mw = linear_sums(self.scheme_sums, self.flows(point))
        return bool(self.at(point).started_schemes(point, self.loading(point), flow_mw))

    def flows_after_schemes(self, flows: PresentFlows) -> PresentFlows:
        """Return the flows once the protection schemes have acted that do so before any relay."""
        while acting := self.acting_at(flows):
            flows = self.flows_once_balanced(self.at(flows.point).after_schemes(flows.point, acting))
        return flows

    def acting_at(self, flows: PresentFlows) -> list[int]:
        """Return the protection schemes that act next at these flows."""
        if not self.grid.schemes:
            return []
        flow_mw = self.scheme_sums.of(flows.from_mw)
        return self.at(flows.point).acting_schemes(
            flows.point, flows.solved_loading, flow_mw, has_solution=flows.has_solution is not False
        )

    @property
    def voltage_protection(self) -> VoltageProtection:
        """The settings of what a failing voltage sheds and trips."""
        given_pu = np.abs(self.given_ac.solution.voltage_pu) if self.given_ac else np.empty(0)
        return voltage_protection(self, given_pu)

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
        digest = hashlib.sha256(self.layout_key())
        if self.has_ac_cascades and self.given_ac and self.reference:
            # The outcomes do not depend on the anchoring, so a tree outlasts the initial outages.
            by_end = branches.end_limits, branches.current_limited, branches.limited_at_from_end
            digest.update(
                self.given_ac.key + pickle.dumps((branches.rating_mw, by_end, settings.ac.model_dump()))
            )
            digest.update(self.reference.measured_excess_mva.tobytes())
        else:
            digest.update(self.inverse_rating.tobytes())
            if self.anchored:
                digest.update(b"anchored" + np.array(self.anchored.intact).tobytes())
        if self.no_outage > self.events.element_count:
            background = self.background
            members = background.listed_start, background.listed_members, background.pairs
            digest.update(b"common mode" + b"".join(part.tobytes() for part in members))
        digest.update(self.protection_key())
        if self.grid.schemes and not self.has_ac_cascades:
            digest.update(self.scheme_sums.offset_mw.tobytes())
        return digest.hexdigest()
