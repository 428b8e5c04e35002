"""The state that plans are made for, and what they may operate in it."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from gridrisk_engine.advice.practical import dead_buses, fixed_entries
from gridrisk_engine.arrays import Bools, Ints
from gridrisk_engine.cache import Cache
from gridrisk_engine.cascade.assumed_trips import AssumedTrips
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import InputError
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.present_flows import PresentFlows
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.switchgear import Operation, Switchgear
from gridrisk_engine.network.switchyard import Switchyard
from gridrisk_engine.network.topology_processor import detailed, electrical_elements
from gridrisk_engine.network.unit_kinds import KINDS, sites
from gridrisk_engine.plans.violations import Violations, VoltageLimits
from gridrisk_engine.results.plans import SwitchAction
from gridrisk_engine.settings import ActionKind, PlanSettings, intervals_in

_SWITCHED_MODELS_MB = 32
_QUICK_MIN = 10.0


def forbidden_elements(grid: Grid, settings: PlanSettings) -> frozenset[Element]:
    """Return the elements that the grid's table of actions or `plans.forbidden_elements` rules out."""
    elements = set(grid.controls.forbidden)
    if settings.forbidden_elements:
        names = Names(grid)
        try:
            elements.update(map(names.find, settings.forbidden_elements))
        except InputError as error:
            raise InputError(f"plans.forbidden_elements: {error}") from error
    # Plans know a DC link by its ends.
    elements.update(
        [Element("load", grid.controls.dc_links[row].from_load) for kind, row in elements if kind == "dc"]
    )
    return frozenset(elements)


def spoken_mw(power_mw: float) -> str:
    """Return a power to a tenth of a MW, such as "119.9 MW" or "120 MW"."""
    return f"{round(power_mw, 1) + 0.0:,.1f}".removesuffix(".0") + " MW"


class Situation:
    """The grid after the initial outages and protection, with the limits that the user has set on plans."""

    def __init__(
        self, simulator: CascadeSimulator, events: Sequence[int], outages: Sequence[Element] = ()
    ) -> None:
        """`outages` are the elements that caused the `events`. They show which buses are faulted."""
        self.faulted_buses = {row for kind, row in outages if kind == "bus"}
        self.simulator = simulator
        self.model = simulator.model
        self.grid = self.model.grid
        self.events = events
        self.trips = AssumedTrips(simulator, events)
        self.present = self.trips.after
        self.loading = self.model.loading(self.present)
        self.is_overloaded = bool(self.trips.branches or self.loading.max(initial=0.0) > 1 + EPS)
        """Whether a branch is overloaded, before the relays or after them, or an interface is."""
        self.is_overloaded |= self.model.interface_excess_mw(self.present) > 0
        self.is_dead = dead_buses(self.model, self.present)
        """By bus, whether it is faulted or its island has no supply."""
        settings = self.model.settings
        self.takeover_level = intervals_in(settings.plans.lead_min, settings.time.interval_min)
        self._ruled_out = forbidden_elements(detailed(self.grid), settings.plans)
        self.forbidden = frozenset(electrical_elements(self.grid, self._ruled_out))
        self._switchyards: dict[int, Switchyard] = {}
        self.switched_models: Cache[SystemModel] = Cache(_SWITCHED_MODELS_MB)

    @cached_property
    def flows(self) -> PresentFlows:
        """The flows and voltages after the assumed trips, in AC if the model is anchored to that."""
        model = self.model
        return (
            model.flows_once_balanced(self.present)
            if self.trips.branches or self.trips.schemes
            else model.present_flows(self.events)
        )

    @cached_property
    def voltage_limits(self) -> VoltageLimits | None:
        """The voltages that a plan answers for. It needs anchoring to AC, and the AC check."""
        if not (self.model.given_ac and self.model.settings.ac.check):
            return None
        return VoltageLimits.of(self.model, self.flows, self.is_overloaded)

    @cached_property
    def violations(self) -> Violations:
        """What is left for a plan to clear after the assumed trips."""
        return self.violations_by_model(self.model, self.present)

    @property
    def is_violated(self) -> bool:
        """Whether there is an overload, a voltage to mend or no AC solution. Then a plan is needed."""
        return self.is_overloaded or not self.violations.is_clear

    def violations_by_model(self, model: SystemModel, point: OperatingPoint) -> Violations:
        """Return those of a plan's point by the model's own flows, in which the voltages stay as they are."""
        found = Violations.of(model, model.flows(point), model.loading(point), model.interface_flows(point))
        if self.voltage_limits is None:
            return found
        voltage_pu = self.flows.voltage_pu
        found = found._replace(collapses=self.flows.has_solution is False)
        return found.with_voltages(self.grid, voltage_pu, self.voltage_limits.lacking_pu(voltage_pu))

    @property
    def lead_min(self) -> float:
        """The time from the initial outages until a plan takes over."""
        return self.takeover_level * self.model.settings.time.interval_min

    @cached_property
    def allowed_min(self) -> float | None:
        """The time that those violations allow. The papers' model has no limits that last."""
        return None if self.model.settings.profile == "papers" else self.violations.allowed_min

    @property
    def has_time_to_ramp(self) -> bool:
        """Whether the violations set a time, and some of it is left when a plan begins."""
        return self.allowed_min is not None and self.allowed_min > self.lead_min

    @property
    def deadline_min(self) -> float:
        """The time by which a plan should be complete. Without time to ramp, it should still be quick."""
        if self.allowed_min is None:
            return math.inf
        return self.allowed_min if self.has_time_to_ramp else self.lead_min + _QUICK_MIN

    @cached_property
    def plant_of_entry(self) -> Ints:
        """By entry, a number that is the same for all that one telephone call reaches."""
        model = self.model
        party = np.full(model.bus.size, len(KINDS))
        party[: model.unit_count] = model.kinds
        plant: Ints = sites(self.grid)[model.bus] * (len(KINDS) + 1) + party
        return plant

    @cached_property
    def names(self) -> Names:
        """The grid's names."""
        return Names(self.grid)

    @cached_property
    def listed_splits(self) -> dict[int, list[tuple[Element, ...]]]:
        """What goes to the second busbar in each split that the grid lists, by the row of the bus."""
        moved: dict[int, list[tuple[Element, ...]]] = {}
        for split in self.grid.controls.bus_splits:
            moved.setdefault(split.bus, []).append(split.moved)
        return moved

    @cached_property
    def switchgear(self) -> Switchgear | None:
        """The switches behind the electrical buses, if the source tells its breakers from the others."""
        nodes = self.grid.nodes
        if nodes is None or not nodes.detailed.branches.breakers:
            return None
        # The initial outages came first, and the assumed trips follow in their own order.
        out = sorted(set(self.present.branches_out) - set(self.trips.branches)) + list(self.trips.branches)
        return Switchgear(nodes.detailed, nodes.branch_rows[out].tolist(), self._ruled_out)

    def switchyard(self, bus: int) -> Switchyard | None:
        """Return the ways in which its switchgear can split a bus."""
        if self.switchgear and bus not in self._switchyards:
            is_closed = self.model.topology(self.present).closed
            self._switchyards[bus] = Switchyard(self.grid, self.switchgear, bus, is_closed)
        return self._switchyards.get(bus)

    def breakers_of(self, branch: int) -> list[list[int]] | None:
        """Return `Switchgear.breakers_of` a branch of this grid. A switch needs none, if it is a breaker."""
        if not (self.switchgear and self.grid.nodes):
            return []
        row = int(self.grid.nodes.branch_rows[branch])
        if branch in self.grid.branches.switches:
            return [] if self.switchgear.is_breaker[row] else None
        return self.switchgear.breakers_of(row)

    def only_bay_opened(self, branch: int) -> list[int]:
        """Return `Switchgear.only_bay_opened` for a branch of this grid."""
        if not (self.switchgear and self.grid.nodes) or branch in self.grid.branches.switches:
            return []
        return self.switchgear.only_bay_opened(int(self.grid.nodes.branch_rows[branch]))

    def switch_actions(self, operations: Iterable[Operation]) -> tuple[SwitchAction, ...]:
        """Return some switching as advice prints it."""
        grid = detailed(self.grid)
        return tuple(
            SwitchAction(
                kind="close" if closes else "open",
                **grid.describe(Element("branch", switch)),
                device="breaker"
                if self.switchgear and self.switchgear.is_breaker[switch]
                else "disconnector",
            )
            for switch, closes in operations
        )

    def allows(self, kind: ActionKind, *elements: Element) -> bool:
        """Say whether a plan may take this kind of action, on these elements. None may be dead."""
        if kind in self.model.settings.plans.forbidden_kinds or not self.forbidden.isdisjoint(elements):
            return False
        return not any(self.is_dead[bus] for element in elements for bus in self.buses_of(element))

    @cached_property
    def is_fixed(self) -> Bools:
        """By entry, whether a plan's re-dispatch must leave it alone."""
        model = self.model
        is_fixed = fixed_entries(model, model.settings.advice)
        is_fixed[: model.first_load] |= not self.allows("redispatch")
        is_fixed[model.first_load :] |= not self.allows("shed")
        is_fixed |= self.is_dead[model.bus]
        is_fixed[[row for kind, row in self.forbidden if kind == "gen"]] = True
        # The end of a DC link or of a boundary line is not a load that could be shed on its own.
        held_loads = [*self.grid.loads.exchanges, *(row for kind, row in self.forbidden if kind == "load")]
        is_fixed[model.unit_count :] |= np.isin(model.load_rows, held_loads)
        return is_fixed

    def buses_of(self, element: Element) -> tuple[int, ...]:
        """Return the buses that an element is connected to, or a bus itself."""
        if element.kind == "bus":
            return (element.row,)
        grid = self.grid
        if element.kind == "dc":
            return tuple(grid.loads.bus[list(grid.controls.dc_links[element.row].loads)].tolist())
        connections = {
            "branch": (grid.branches.from_bus, grid.branches.to_bus),
            "gen": (grid.units.bus,),
            "load": (grid.loads.bus,),
        }
        return tuple(int(bus[element.row]) for bus in connections[element.kind])

    def bus_name(self, bus: int) -> str:
        """Return a bus's name, or its ID if it has none."""
        buses = self.grid.buses
        return (buses.names and buses.names[bus]) or buses.ids[bus]

    def spoken(self, element: Element) -> str:
        """Return what a plan's sentences call an element, such as "A-B (branch:937)"."""
        return self.grid.full_name(element)
