"""A grid as a file or a snapshot gives it."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.network.ac_equipment import AcData as AcData
from gridrisk_engine.network.ac_equipment import EndLimits
from gridrisk_engine.network.ac_equipment import TapChanger as TapChanger
from gridrisk_engine.network.contingency_list import Contingency
from gridrisk_engine.network.controls import Controls, DcLinks
from gridrisk_engine.network.limits import Interface, Interfaces, ProtectionScheme, TimedLimits
from gridrisk_engine.network.measurements import MeasuredMagnitudes
from gridrisk_engine.network.parameters import Element as Element
from gridrisk_engine.network.parameters import Kind, LoadCurves, Parameters
from gridrisk_engine.results.check import Correction, RecordCount
from gridrisk_engine.results.common import full_name

BASE_MVA = 100.0


@dataclass(frozen=True)
class Buses:
    """The buses of a grid. Each array and each tuple of text has one entry for each bus."""

    ids: tuple[str, ...]
    in_service: Bools
    areas: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    position: Floats | None = None
    """The east and north coordinates, of shape (buses, 2). NaN stands for an unknown place."""
    is_geographic: bool = False
    """Whether positions are longitude and latitude."""
    auxiliary: tuple[int, ...] = ()
    """The rows that the source does not count as buses: star points, boundary points, nodes of switchgear."""
    numbered_bus: tuple[int, ...] = ()
    """Where the source divides its numbered buses into nodes: for each row, the row that its number names."""
    nominal_kv: Floats | None = None
    """NaN stands for a voltage that the source does not give."""
    substations: tuple[str, ...] = ()
    """The name of each bus's substation, or the empty string."""
    voltage_levels: tuple[str, ...] = ()
    """The name of each bus's switchyard, which is the part of a substation at one voltage."""


@dataclass(frozen=True)
class Loads:
    """The loads of a grid. `bus` holds rows of `Buses`, and a negative demand is an injection."""

    ids: tuple[str, ...]
    bus: Ints
    demand_mw: Floats
    names: tuple[str, ...] = ()
    exchanges: tuple[int, ...] = ()
    """The rows that are ends of DC lines or of lines across the model's boundary."""
    boundary_lines: tuple[int, ...] = ()
    """Those of them that are AC lines to a larger system, which takes up a deficit."""
    disconnected: tuple[int, ...] = ()
    """The rows that the source has out of service. Their demand is 0."""
    last_live_mw: Floats | None = None
    """What each load drew when it last had a supply, where a feed has followed the grid since then."""

    @classmethod
    def at_each(cls, buses: Buses, demand_mw: Floats) -> "Loads":
        """Return one load at each bus, with the bus's ID."""
        return cls(buses.ids, np.arange(len(buses.ids)), demand_mw)


@dataclass(frozen=True)
class Units:
    """The generating units of a grid. `bus` holds rows of `Buses`."""

    ids: tuple[str, ...]
    in_service: Bools
    bus: Ints
    output_mw: Floats
    min_mw: Floats
    max_mw: Floats
    names: tuple[str, ...] = ()
    cost_curves: Floats | None = None
    """For each unit, points of MW and money an hour, or NaN. Only a new dispatch reads them."""
    ramp_mw_per_min: Floats | None = None
    """The ramp rate that the source gives, or 0. Only relay cascades read it."""
    external_grids: tuple[int, ...] = ()
    """The rows that stand for a larger system, which takes up a deficit."""
    compensators: tuple[int, ...] = ()
    """The rows that give only Mvar and are no generators: SVCs, converters and sources of equivalents."""
    converters: tuple[tuple[int, int], ...] = ()
    """For each of those whose MW are a load, as at a DC or boundary line: its row and the load's."""
    slack: tuple[int, ...] = ()
    """The rows whose output the source leaves to the power flow. They supply the given state's losses."""
    without_slack: tuple[int, ...] = ()
    """The rows that are stopped or at a fixed output. They have no reserve, and take no share of losses."""
    kinds: tuple[str, ...] = ()
    """What the source's fuel makes of each unit: one of `unit_kinds.KINDS`, or the empty string."""


@dataclass(frozen=True)
class Branches:
    """The lines, transformers and switches of a grid.

    The DC flow in MW at the from end is (θ_from − θ_to − shift_rad) / reactance.
    """

    ids: tuple[str, ...]
    in_service: Bools
    from_bus: Ints
    to_bus: Ints
    reactance: Floats
    """The reactance in radians per MW, with the tap ratio included. Zero makes the two buses one."""
    shift_rad: Floats
    rating_mw: Floats
    """The rating in use, which is the lowest of a branch's limits. Infinite where there is no limit."""
    other_ratings_mw: Mapping[str, Floats] = field(default_factory=dict)
    """Ratings B and C where the source has them, and any further ones by their number."""
    names: tuple[str, ...] = ()
    transformers: tuple[int, ...] = ()
    """Their rows. In a format that does not tell them from lines, they are those with a tap or a shift."""
    switches: tuple[int, ...] = ()
    """These rows never fail at random, unless they are given a rate."""
    current_limited: tuple[int, ...] = ()
    """The rows whose rating is a limit on current, converted to MVA at the nominal voltage."""
    circuits: tuple[str, ...] = ()
    """The circuit ID that tells each branch from those parallel to it, where the source has such IDs."""
    limited_at_from_end: tuple[int, ...] = ()
    """The rows whose rating holds at the from end alone. That of any other holds at both ends."""
    breakers: tuple[int, ...] = ()
    """The switches that may make or break a current. The others are disconnectors, or fixed connections."""
    fixed_connections: tuple[int, ...] = ()
    """The switches that only join two nodes of a switchyard, and that nobody can operate."""
    end_limits: EndLimits | None = None
    open_at_from_end: tuple[int, ...] = ()
    open_at_to_end: tuple[int, ...] = ()
    """The rows that are out of service because that end alone is open. The other end still charges them."""
    timed_limits: TimedLimits | None = None
    """Those of the file."""

    def rerated(self, rating_mw: Floats) -> "Branches":
        """Return the branches with new ratings. Their higher limits move in proportion."""
        is_rated = np.isfinite(rating_mw) & np.isfinite(self.rating_mw)
        factor = np.divide(rating_mw, self.rating_mw, out=np.ones(rating_mw.size), where=is_rated)
        others_mw = {name: factor * each_mw for name, each_mw in self.other_ratings_mw.items()}
        return replace(self, rating_mw=rating_mw, other_ratings_mw=others_mw)


@dataclass(frozen=True)
class MeasuredFlows:
    """The flows that a feed or a state estimator gives, by branch, at the from end. NaN stands for none."""

    flow_mw: Floats
    flow_mvar: Floats
    outdated: tuple[int, ...] = ()
    """The rows whose measurement is too old to use. Their values are NaN."""


@dataclass(frozen=True)
class CommonModeOutage:
    """Several branches and units that fail at the same moment, such as the circuits on one tower."""

    name: str
    elements: tuple[Element, ...]
    rate_per_year: float


@dataclass(frozen=True)
class AcceptedViolation:
    """A known violation that raises no level and draws no plan, up to a value and until a time.

    `SystemModel.rating_mw` is raised to the accepted flow, so cascades and plans need no rule of their own.
    """

    element: Element
    """A branch, an interface, a bus or a load."""
    up_to: float
    """A loading, the voltage in p.u. that a bus may fall or rise to, or a load's unsupplied MW."""
    until_s: float | None = None
    """The Unix time at which the acceptance ends, if it does."""


@dataclass(frozen=True)
class SourceReport:
    """What became of the file that a grid was read from."""

    format: str
    records: tuple[RecordCount, ...] = ()
    cautions: tuple[str, ...] = ()
    """Reasons to doubt that the grid is the file's. They lead every result."""
    approximations: tuple[Correction, ...] = ()
    """What is modelled more simply than the file has it. Only `check` lists these."""
    solved_flows: MeasuredFlows | None = None
    """The flows of the state that the file was saved in."""
    state_checksum: int = 0
    """`Grid.state_checksum` as it was read, which tells whether the solved flows still apply."""
    later_elements: tuple[str, ...] = ()
    """The names of the buses, units and branches that release 0.1.0 did not make of such a file. The
    network's digest leaves them out, so that what that release stored for it still opens."""


@dataclass(frozen=True)
class NodeMap:
    """The way back from a grid of electrical buses to the nodes and switches that it was made of.

    Loads and units have the same rows in both grids.
    """

    detailed: "Grid"
    bus_of_node: Ints
    """By bus of the detailed grid, its electrical bus, or -1 for a node that leads to no equipment."""
    branch_rows: Ints
    """By branch of the electrical grid, its row in the detailed one. They ascend."""


@dataclass(frozen=True, repr=False)
class Grid:
    """A network with its injections. Get one from `read_grid`; its attributes are internal."""

    buses: Buses
    loads: Loads
    units: Units
    branches: Branches
    warnings: tuple[str, ...] = ()
    """What the reader corrected or left out."""
    parameters: Parameters = field(default_factory=dict)
    load_curves: LoadCurves | None = None
    groups: Mapping[str, tuple[Element, ...]] = field(default_factory=dict)
    """Elements that can fail together, such as the circuits on one tower."""
    aliases: Mapping[str, Element] = field(default_factory=dict)
    """The source's other IDs for an element, such as those of its terminals."""
    ac: AcData | None = None
    controls: Controls = field(default_factory=Controls)
    common_mode_outages: tuple[CommonModeOutage, ...] = ()
    measured_flows: MeasuredFlows | None = None
    tap_changers: tuple[TapChanger, ...] = ()
    source: SourceReport | None = None
    accepted_violations: tuple[AcceptedViolation, ...] = ()
    held_branches: tuple[int, ...] = ()
    """The rows that the feed has shown to stay in service above their trip loading. No relay opens them."""
    nodes: NodeMap | None = None
    """It is set in a grid that the topology processor has made: see `topology_processor`."""
    measured_magnitudes: MeasuredMagnitudes | None = None
    contingencies: tuple[Contingency, ...] = ()
    """The user's list for the N-1 analysis, which replaces the default one."""
    table_limits: TimedLimits | None = None
    """A table's. They replace the file's, for the branches that they are for."""
    interfaces: tuple[Interface, ...] = ()
    schemes: tuple[ProtectionScheme, ...] = ()
    spent_schemes: tuple[int, ...] = ()
    """Those that have had their turn in the given state, and do not act again."""

    @property
    def listed_outages(self) -> list[Element]:
        """All that the common-mode outages and the listed contingencies take out."""
        together = (element for each in self.common_mode_outages for element in each.elements)
        return [*together, *(element for each in self.contingencies for element in each.outages)]

    @property
    def live_branches(self) -> Bools:
        """Whether each branch is in service and joins two buses that are in service."""
        live = self.buses.in_service
        return self.branches.in_service & live[self.branches.from_bus] & live[self.branches.to_bus]

    @property
    def live_units(self) -> Bools:
        """Whether each unit is in service at a bus that is in service."""
        return self.units.in_service & self.buses.in_service[self.units.bus]

    @property
    def live_links(self) -> Bools:
        """Whether each DC link is in service, with two or more converters at buses that are in service."""
        is_live = self.buses.in_service[self.loads.bus]
        links = self.controls.dc_links
        return np.array([link.in_service and is_live[list(link.loads)].sum() > 1 for link in links], bool)

    @property
    def link_of_unit(self) -> Ints:
        """By unit, the DC link of which it is a converter's source of Mvar, or -1."""
        link_of_load = {
            row: number for number, link in enumerate(self.controls.dc_links) for row in link.loads
        }
        links = np.full(len(self.units.ids), -1)
        for unit, load in self.units.converters:
            links[unit] = link_of_load.get(load, -1)
        return links

    @property
    def live_demand_mw(self) -> Floats:
        """The demand of each load, or 0 if its bus is out of service."""
        return self.loads.demand_mw * self.buses.in_service[self.loads.bus]

    def allowed_band_pu(self) -> tuple[Floats, Floats]:
        """Return each bus's lowest and highest voltage: its band, widened to any voltage that is accepted."""
        assert self.ac is not None
        accepted_pu = self.accepted("bus", np.nan)
        return np.fmin(self.ac.min_pu, accepted_pu), np.fmax(self.ac.max_pu, accepted_pu)

    def accepted(self, kind: Kind, default: float) -> Floats:
        """Return by element of this kind the value up to which a violation is accepted, or `default`."""
        up_to = np.full(len(self.table(kind).ids), default)
        for each in self.accepted_violations:
            if each.element.kind == kind:
                up_to[each.element.row] = each.up_to
        return up_to

    def as_accepted_at(self, time_s: float) -> "Grid":
        """Return the grid without the acceptances that have ended by this Unix time."""
        lasting = tuple(each for each in self.accepted_violations if (each.until_s or np.inf) > time_s)
        return self if lasting == self.accepted_violations else replace(self, accepted_violations=lasting)

    def state_checksum(self) -> int:
        """Return a number that changes with the dispatch, the demand, the topology and the taps."""
        parts = [self.units.output_mw * self.live_units, self.live_demand_mw, self.live_branches]
        parts += [self.branches.reactance, self.branches.shift_rad]
        return zlib.crc32(b"".join(part.tobytes() for part in parts))

    def table(self, kind: Kind) -> Buses | Loads | Units | Branches | DcLinks | Interfaces:
        """Return the table that holds the elements of this kind."""
        if kind == "dc":
            return DcLinks(self.controls.dc_links)
        if kind == "interface":
            return Interfaces(self.interfaces)
        if kind in ("bus", "load"):
            return self.buses if kind == "bus" else self.loads
        return self.units if kind == "gen" else self.branches

    def marked(self, kind: Kind, rows: tuple[int, ...]) -> Bools:
        """Return a mask over the elements of this kind that is true at `rows`."""
        return np.isin(np.arange(len(self.table(kind).ids)), rows)

    def parameter(self, kind: Kind, name: str, default: float | Floats) -> Floats:
        """Return a parameter for each element of this kind, with `default` where no table gives one."""
        given = self.parameters.get((kind, name), np.full(len(self.table(kind).ids), np.nan))
        return np.where(np.isnan(given), default, given)

    def name(self, element: Element) -> str:
        """Return the name that events and results use for an element, such as `branch:22`."""
        return f"{element.kind}:{self.table(element.kind).ids[element.row]}"

    def describe(self, element: Element) -> dict[str, str]:
        """Return the `element` and `label` of an element, for a result."""
        return {"element": self.name(element), "label": self.label(element)}

    def full_name(self, element: Element) -> str:
        """Return an element's label with its name, for a sentence."""
        return full_name(**self.describe(element))

    def label(self, element: Element) -> str:
        """Return a label for a person: the element's name in the source, or else the buses that it is at."""
        kind, row = element
        if self.nodes and kind != "bus":
            # A label must not change with the busbar that a feeder is on.
            in_detail = int(self.nodes.branch_rows[row]) if kind == "branch" else row
            return self.nodes.detailed.label(Element(kind, in_detail))
        names = self.table(kind).names
        if names and names[row]:
            return names[row]
        if kind == "branch":
            return "-".join(
                self._bus_label(ends[row]) for ends in (self.branches.from_bus, self.branches.to_bus)
            )
        if kind == "dc":
            ends = self.loads.bus[list(self.controls.dc_links[row].loads)]
            return f"DC link {'-'.join(map(self._bus_label, ends))}"
        if kind == "gen":
            return f"unit at bus {self._bus_label(self.units.bus[row])}"
        if kind == "load":
            return f"load at bus {self._bus_label(self.loads.bus[row])}"
        return f"bus {self._bus_label(row)}"

    def _bus_label(self, bus: int) -> str:
        return (self.buses.names and self.buses.names[bus]) or self.buses.ids[bus]

    def __repr__(self) -> str:
        sizes = len(self.buses.ids), len(self.branches.ids), len(self.units.ids)
        return "<Grid: {} buses, {} branches, {} units>".format(*sizes)
