"""A pypowsybl network's branches and DC lines, converted from ohms, amperes and kilovolts."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Branch, Limit, Load, Unit
from gridrisk_adapters.formats.powsybl.injections import InjectionReader
from gridrisk_adapters.formats.powsybl.saved_state import SavedState
from gridrisk_adapters.formats.powsybl.tap_changers import add_tap_changers
from gridrisk_adapters.formats.powsybl.timed_limits import PERMANENT, LimitSet, permanent_mva, timed_limits
from gridrisk_adapters.formats.powsybl.topology import SIDE_NUMBERS, Row, Side, TopologyReader, or_zero, rows
from gridrisk_adapters.formats.powsybl.xml_details import XmlDetails
from gridrisk_adapters.formats.reading import Reading
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.ac_equipment import ACTIVE_POWER, APPARENT_POWER, CURRENT
from gridrisk_engine.network.elements import BASE_MVA, Element
from gridrisk_engine.network.names import bare_mrid
from gridrisk_engine.network.set_points import with_taps
from gridrisk_engine.network.validation import MAX_MW

_QUANTITIES = {"APPARENT_POWER": APPARENT_POWER, "CURRENT": CURRENT, "ACTIVE_POWER": ACTIVE_POWER}
_SCRATCH_VARIANT = "gridrisk"
_Terminal = tuple[Row, Side]


class _Circuit(NamedTuple):
    """A branch's ohms and siemens, which are on the far side of its ratio."""

    impedance: complex
    from_shunt: complex = 0
    to_shunt: complex = 0
    ratio: float = 1.0
    lead_degrees: float = 0.0


class PowsyblReader:
    """Puts all of a network's equipment into `builder`.

    `positions` gives the longitude and latitude of substations, in place of the network's own. `xiidm` is
    the text that the network was loaded from, which saves writing it.
    """

    def __init__(
        self,
        network: Any,
        place: str,
        positions: dict[str, tuple[float, float]] | None = None,
        xiidm: str = "",
    ) -> None:
        if len(network.get_dc_nodes()):
            raise InputError(f"{place}: has a detailed DC model: export its DC links as HVDC lines")
        self.builder = Builder()
        self._network = network
        self._topology = TopologyReader(network, self.builder, positions)
        self._details = XmlDetails(xiidm or network.save_to_string("XIIDM"))
        self._saved = SavedState(self._topology, self._details.load_models, network.source_format == "CGMES")
        self._other_ids = [row["id"] for row in self._topology.table("shunt_compensators")]
        """Equipment that is in the grid without being an element of its own."""
        self._limits: dict[tuple[str, Side], list[Row]] = defaultdict(list)
        for limit in network.get_loading_limits(all_attributes=True).reset_index().to_dict("records"):
            if limit["selected"] and limit["value"] > 0:
                self._limits[limit["element_id"], SIDE_NUMBERS.get(limit["side"], "")].append(limit)
        InjectionReader(network, self.builder, self._topology, self._saved, self._details).add_all()
        self._add_dc_lines()
        self._join_converters()
        self._add_lines()
        self._add_transformers()
        self._add_boundary_lines()
        self._add_fictitious_loads()
        self._topology.add_switches()
        aliases = rows(network.get_aliases())
        self._add_terminals(aliases)
        self._solved_taps = add_tap_changers(network, self.builder, aliases, self._saved)

    def reading(self) -> Reading:
        """Return the grid, with its tap changers where the saved solution has them."""
        reading = self.builder.reading()
        return replace(reading, grid=with_taps(reading.grid, self._solved_taps))

    def read_ids(self) -> set[str]:
        """Return the ID, without padding or prefix, of all the equipment that is in the grid."""
        builder = self.builder
        tables: list[list[Any]] = [builder.buses, builder.loads, builder.units, builder.branches]
        ids = [*(each.id for table in tables for each in table), *builder.groups, *builder.aliases]
        return {bare_mrid(name.strip()) for name in (*ids, *self._other_ids)}

    def scheduled_draw_mw(self) -> dict[str, float]:
        """Return the power that the network has each load and unit draw, by mRID, connected or not."""
        drawn_mw = {name: row["p0"] for name, row in self._network.get_loads().iterrows()}
        for table in "generators", "batteries":
            drawn_mw |= {row["id"]: -row["target_p"] for row in self._topology.table(table)}
        return {bare_mrid(name): mw for name, mw in drawn_mw.items()}

    def switch_off(self, mrids: set[str]) -> None:
        """Take the equipment with these mRIDs out of service."""
        builder = self.builder
        for load in builder.loads:
            if bare_mrid(load.id) in mrids:
                load.demand_mva = 0
        for unit in builder.units:
            unit.in_service &= bare_mrid(unit.id) not in mrids
        for row, shunt in enumerate(builder.switched_shunts):
            if bare_mrid(shunt.id) in mrids:
                builder.buses[shunt.bus].shunt_mva -= shunt.admittance_mva(shunt.step)
                builder.switched_shunts[row] = replace(shunt, in_service=False)
        own = [(branch.id, Element("branch", row)) for row, branch in enumerate(builder.branches)]
        parts = [(name, each) for name, members in builder.groups.items() for each in members]
        for name, element in (*own, *parts, *builder.aliases.items()):
            if element.kind == "branch" and bare_mrid(name) in mrids:
                builder.branches[element.row].in_service = False
                builder.branches[element.row].open_end = None

    def _add_dc_lines(self) -> None:
        topology = self._topology
        stations = {
            row["id"]: row for kind in ("lcc", "vsc") for row in topology.table(f"{kind}_converter_stations")
        }
        ranges = {
            row["id"]: row for row in rows(self._network.get_extensions("hvdcOperatorActivePowerRange"))
        }
        droops = rows(self._network.get_extensions("hvdcAngleDroopActivePowerControl"))
        droop_mw_per_degree = {row["id"]: row["droop"] for row in droops if row["enabled"]}
        for line in topology.table("hvdc_lines"):
            self._other_ids.append(line["id"])
            first, second = stations[line["converter_station1_id"]], stations[line["converter_station2_id"]]
            is_forward = line["converters_mode"].startswith("SIDE_1_RECTIFIER")
            is_running = line["connected1"] and line["connected2"]
            sent_mw = line["target_p"] if is_running else 0.0
            if is_running and line["id"] in droop_mw_per_degree:
                # Its set-point is not in use.
                solved_mw = first["p"], second["p"]
                if math.isnan(sum(solved_mw)):
                    solved_mw = (
                        self._estimated_converter_mw[first["id"]],
                        self._estimated_converter_mw[second["id"]],
                    )
                if not math.isnan(sum(solved_mw)):
                    is_forward, sent_mw = solved_mw[0] >= solved_mw[1], max(solved_mw)
                cause = "this DC link follows the angles in AC and at the start, but not in the DC cascade"
                self.builder.inventory.approximate(cause, [f"dc:{line['id'].strip()}"])
            sending, receiving = (first, second) if is_forward else (second, first)
            dc_mw = sent_mw * (1 - sending["loss_factor"] / 100)
            dc_mw -= line["r"] * (dc_mw / line["nominal_v"]) ** 2
            received_mw = dc_mw * (1 - receiving["loss_factor"] / 100)
            ends = []
            for end in first, second:
                drawn_mw = sent_mw if end is sending else -received_mw
                drawn_mvar = abs(drawn_mw) * math.tan(math.acos(end.get("power_factor", 1.0)))
                ends.append(Load(end["id"], end["name"], topology.bus(end), complex(drawn_mw, drawn_mvar)))
            allowed: Row = ranges.get(line["id"], {})
            min_mw = -allowed.get("opr_from_cs2_to_cs1", float(line["max_p"]))
            max_mw = allowed.get("opr_from_cs1_to_cs2", float(line["max_p"]))
            self.builder.add_dc_link(
                line["id"],
                ends,
                is_running,
                (min_mw, max_mw),
                name=line["name"],
                is_line_commutated="power_factor" in first,
                droop_mw_per_rad=math.degrees(droop_mw_per_degree.get(line["id"], 0.0)),
            )

    @cached_property
    def _estimated_converter_mw(self) -> dict[str, float]:
        """What each converter draws in a DC power flow, which is run on a copy of the network's state."""
        import pypowsybl

        network = self._network
        own = network.get_working_variant_id()
        network.clone_variant(own, _SCRATCH_VARIANT)
        network.set_working_variant(_SCRATCH_VARIANT)
        try:
            pypowsybl.loadflow.run_dc(network)  # type: ignore[attr-defined]
            tables = network.get_vsc_converter_stations(), network.get_lcc_converter_stations()
            return {station: drawn_mw for table in tables for station, drawn_mw in table["p"].items()}
        finally:
            network.set_working_variant(own)
            network.remove_variant(_SCRATCH_VARIANT)

    def _join_converters(self) -> None:
        """Tell the unit that gives each converter's Mvar which load holds its MW."""
        builder = self.builder
        ends = {builder.loads[row].id: row for link in builder.dc_links for row in link.loads}
        for unit in builder.units:
            unit.load = ends.get(unit.id, -1)

    def _add_lines(self) -> None:
        for row in self._topology.table("lines"):
            circuit = _Circuit(
                complex(row["r"], row["x"]), complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"])
            )
            self._add_branch(row, [(row, 1), (row, 2)], "line", circuit)

    def _add_transformers(self) -> None:
        topology = self._topology
        for row in topology.table("2_windings_transformers"):
            self._add_branch(row, [(row, 1), (row, 2)], "transformer", _winding(row, ""))
        for row in topology.table("3_windings_transformers"):
            name = row["id"].strip()
            star = self.builder.add_beside(topology.bus(row, 1), f"{name}_star", row["name"])
            windings = []
            for side in SIDE_NUMBERS.values():
                identity = {"id": f"{name}_{side}", "name": row["name"] and f"{row['name']} winding {side}"}
                inner = star, row["rated_u0"]
                windings.append(
                    self._add_branch(identity, [(row, side)], "transformer", _winding(row, side), inner)
                )
            self.builder.groups[name] = tuple(windings)

    def _add_boundary_lines(self) -> None:
        topology = self._topology
        builder = self.builder
        halves = {row["id"]: row for row in topology.table("boundary_lines")}
        self._other_ids += [name for row in halves.values() if (name := row.get("CGMES.EquivalentInjection"))]
        for tie in topology.table("tie_lines"):
            pair = [halves.pop(tie[f"boundary_line{side}_id"]) for side in (1, 2)]
            impedance = sum(complex(half["r"], half["x"]) for half in pair)
            circuit = _Circuit(
                impedance, complex(pair[0]["g"], pair[0]["b"]), complex(pair[1]["g"], pair[1]["b"])
            )
            element = self._add_branch(tie, [(half, "") for half in pair], "line", circuit)
            builder.aliases |= {half["id"].strip(): element for half in pair}
        generation = {row["id"]: row for row in rows(self._network.get_boundary_lines_generation())}
        for row in halves.values():
            far = builder.add_beside(topology.bus(row), f"{row['id'].strip()}_boundary", row["pairing_key"])
            circuit = _Circuit(complex(row["r"], row["x"]), complex(row["g"], row["b"]))
            self._add_branch(row, [(row, "")], "line", circuit, (far, topology.kv(row)))
            made = generation.get(row["id"], {})
            regulates = made.get("voltage_regulator_on", False)
            made_mvar = 0.0 if regulates else or_zero(made.get("target_q", 0))
            made_mva = complex(or_zero(made.get("target_p", 0)), made_mvar)
            drawn_mva = (complex(row["p0"], row["q0"]) - made_mva) * topology.is_connected(row)
            end = Load(row["id"], row["name"], far, drawn_mva, is_exchange=True, is_boundary_line=True)
            load_row = builder.add_load(end)
            if injection := row.get("CGMES.EquivalentInjection"):
                builder.aliases[injection] = Element("load", load_row)
            if regulates:
                source = Unit(row["id"], row["name"], far, topology.is_connected(row), load=load_row)
                source.voltage_pu = made["target_v"] / topology.kv(row)
                source.capability = self._details.reactive_limits.get(row["id"], ())
                builder.add_compensator(source)

    def _add_fictitious_loads(self) -> None:
        """Add the powers that a state estimator left at buses to make them balance."""
        for bus, drawn_mva in self._topology.fictitious_powers():
            self.builder.add_load(
                Load(f"{self.builder.buses[bus].id.strip()}_fictitious", "", bus, drawn_mva)
            )

    def _add_branch(
        self,
        identity: Row,
        terminals: list[_Terminal],
        kind: str,
        circuit: _Circuit,
        inner: tuple[int, float] | None = None,
    ) -> Element:
        """Add a branch between two terminals, or from one to `inner`, an auxiliary bus with its kV."""
        topology = self._topology
        start, start_kv = topology.bus(*terminals[0]), topology.kv(*terminals[0])
        end, end_kv = inner or (topology.bus(*terminals[1]), topology.kv(*terminals[1]))
        base_ohm = end_kv**2 / BASE_MVA
        is_connected = [topology.is_connected(*each) for each in terminals]
        branch = Branch(identity["id"], identity["name"], start, end, all(is_connected), kind)
        if is_connected.count(False) == 1 and (len(terminals) == 2 or kind == "transformer"):
            branch.open_end = is_connected.index(False)
        branch.impedance_pu = circuit.impedance / base_ohm
        branch.from_shunt_pu = circuit.from_shunt * base_ohm
        branch.to_shunt_pu = circuit.to_shunt * base_ohm
        branch.tap = end_kv / (circuit.ratio * start_kv)
        branch.shift_rad = -math.radians(circuit.lead_degrees)

        sets = [self._limit_sets(*terminal) for terminal in terminals]
        branch.limits = tuple(limit for end, own in enumerate(sets) for limit in _ratings(end, own))
        branch.timed_limits = timed_limits([each for own in sets for each in own.values()])
        solved_mva = [complex(row[f"p{side}"], row[f"q{side}"]) for row, side in terminals]
        branch.solved_from_mva = solved_mva[0]
        # The power at a star point is not given, so a winding is taken as lossless.
        branch.solved_to_mw = identity.get("boundary_p", -solved_mva[0].real) if inner else solved_mva[1].real
        return self.builder.add_branch(branch)

    def _limit_sets(self, row: Row, side: Side) -> dict[int, LimitSet]:
        """Return a terminal's limits by quantity."""
        by_quantity: dict[int, LimitSet] = defaultdict(dict)
        for limit in self._limits.get((row["id"], side), ()):
            quantity = _QUANTITIES[limit["type"]]
            mva = limit["value"] * (
                3**0.5 * self._topology.kv(row, side) / 1000 if quantity == CURRENT else 1
            )
            limits = by_quantity[quantity]
            duration = limit["acceptable_duration"]
            limits[duration] = min(mva if mva < MAX_MW else math.inf, limits.get(duration, math.inf))
        return by_quantity

    def _add_terminals(self, aliases: list[Row]) -> None:
        """Make each terminal's mRID an alias of its element, since an SSH profile switches terminals."""
        builder = self.builder
        owners = {load.id: Element("load", row) for row, load in enumerate(builder.loads)}
        owners |= {unit.id: Element("gen", row) for row, unit in enumerate(builder.units)}
        owners |= {branch.id: Element("branch", row) for row, branch in enumerate(builder.branches)}
        owners |= builder.aliases
        for row in aliases:
            side = str(row["alias_type"]).removeprefix("CGMES.Terminal")
            if side.isdigit() and (owner := owners.get(row["id"]) or owners.get(f"{row['id']}_{side}")):
                builder.aliases[row["alias"]] = owner


def _ratings(end: int, sets: dict[int, LimitSet]) -> Iterator[Limit]:
    """Yield an end's limit on each quantity.

    Rating A is the permanent limit, and B and C are those for the longest and the shortest time.
    """
    for quantity, limits in sets.items():
        if finite := {duration: mva for duration, mva in limits.items() if math.isfinite(mva)}:
            permanent = permanent_mva(finite)
            temporary = [finite[duration] for duration in sorted(finite) if duration != PERMANENT] or [
                permanent
            ]
            yield Limit(end, quantity, (permanent, temporary[-1], temporary[0]))


def _winding(row: Row, side: Side) -> _Circuit:
    impedance = complex(row[f"r{side}_at_current_tap"], row[f"x{side}_at_current_tap"])
    shunt = complex(row[f"g{side}_at_current_tap"], row[f"b{side}_at_current_tap"])
    return _Circuit(impedance, shunt, 0j, row[f"rho{side}"], row[f"alpha{side}"])
