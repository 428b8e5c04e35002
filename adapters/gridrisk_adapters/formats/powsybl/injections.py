"""A pypowsybl network's loads, units, compensators and shunts."""

import cmath
import math
from collections import defaultdict
from typing import Any

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Load, Unit
from gridrisk_adapters.formats.powsybl.saved_state import SAME_SHARE, SavedState, solved_step
from gridrisk_adapters.formats.powsybl.topology import Row, TopologyReader, or_zero, rows
from gridrisk_adapters.formats.powsybl.xml_details import XmlDetails
from gridrisk_engine.network.ac_equipment import SwitchedShunt
from gridrisk_engine.network.validation import MAX_MW

_EXTERNAL_GRIDS = "ExternalNetworkInjection", "EquivalentInjection"
# Below this, an output in MW or Mvar is none.
_LEAST_POWER = 0.01


class InjectionReader:
    """Adds to a builder the equipment that has one terminal, but for the ends of DC and boundary lines."""

    def __init__(
        self, network: Any, builder: Builder, topology: TopologyReader, saved: SavedState, details: XmlDetails
    ) -> None:
        self._network = network
        self._builder = builder
        self._topology = topology
        self._saved = saved
        self._details = details
        self._curves: dict[str, list[tuple[float, float, float]]] = defaultdict(list)
        for point in network.get_reactive_capability_curve_points().reset_index().to_dict("records"):
            limits_mvar = (min(max(point[end], -MAX_MW), MAX_MW) for end in ("min_q", "max_q"))
            self._curves[point["id"]].append((point["p"], next(limits_mvar), next(limits_mvar)))
        self._reactive_keys = topology.extension("coordinatedReactiveControl")

    def add_all(self) -> None:
        """Add the loads, then the units, and then the shunts."""
        topology = self._topology
        for row in topology.table("loads"):
            self._add_load(row)
        for row in topology.table("generators"):
            self._add_generator(row)
        controls = topology.extension("voltageRegulation")
        for row in topology.table("batteries"):
            self._add_generator(row | controls.get(row["id"], {}) | {"energy_source": "battery"})
        for row in topology.table("vsc_converter_stations"):
            self._builder.add_compensator(self._unit(row, row["voltage_regulator_on"], row["target_q"]))
        self._add_static_var_compensators()
        self._add_shunts()

    def _add_load(self, row: Row) -> None:
        topology = self._topology
        is_on = topology.is_connected(row)
        load = Load(row["id"], row["name"], topology.bus(row), 0j, in_service=is_on)
        demand_mva = complex(row["p0"], row["q0"]) if is_on else 0j
        if model := self._details.load_models.get(row["id"]):
            if self._saved.is_current and is_on and math.isfinite(row["p"] + row["q"]):
                # The solver that saved the case may have left the model out.
                growth = model.at(abs(self._builder.buses[load.bus].start_pu))
                solved_mva = complex(row["p"] / growth.real, row["q"] / growth.imag)
                if not cmath.isclose(solved_mva, demand_mva, rel_tol=SAME_SHARE):
                    demand_mva = solved_mva
            load.current_mva, load.impedance_mva = model.parts_of(demand_mva)
        load.demand_mva = demand_mva
        self._builder.add_load(load)

    def _add_generator(self, row: Row) -> None:
        output_mw = self._saved.outputs_mw.get(row["id"], float(row["target_p"]))
        is_idle = abs(output_mw) < _LEAST_POWER
        gives_mvar = row.get("condenser") or abs(or_zero(row["q"])) > _LEAST_POWER
        is_stopped = is_idle and row["min_p"] > _LEAST_POWER and not gives_mvar
        unit = self._unit(row, row.get("voltage_regulator_on", False) and not is_stopped, row["target_q"])
        unit.output_mw, unit.min_mw, unit.max_mw = output_mw, row["min_p"], row["max_p"]
        unit.fuel = row["energy_source"]
        unit.is_external_grid = row.get("CGMES.originalClass") in _EXTERNAL_GRIDS
        unit.shares_slack = row["id"] not in self._saved.without_slack and (
            unit.is_external_grid or not is_idle
        )
        self._builder.units.append(unit)
        if abs(row["p"] + output_mw) > _LEAST_POWER:
            self._builder.slack_buses.append(unit.bus)

    def _add_static_var_compensators(self) -> None:
        topology = self._topology
        approximate = self._builder.inventory.approximate
        automata = topology.extension("standbyAutomaton")
        slopes = topology.extension("voltagePerReactivePowerControl")
        for row in topology.table("static_var_compensators"):
            squared_kv = topology.kv(row) ** 2
            name = f"gen:{row['id'].strip()}"
            mode = row["regulation_mode"] if row["regulating"] else None
            automaton = automata.get(row["id"], {})
            if mode == "VOLTAGE" and automaton.get("standby"):
                mode = None
                approximate("this SVC stays on standby at any voltage", [name])
            elif mode == "VOLTAGE" and slopes.get(row["id"], {}).get("slope"):
                approximate("this SVC holds its voltage without its slope", [name])
            row = row | {"min_q": row["b_min"] * squared_kv, "max_q": row["b_max"] * squared_kv}
            unit = self._unit(row, mode == "VOLTAGE", -row["target_q"] if mode == "REACTIVE_POWER" else 0.0)
            unit.is_susceptance_limited = True
            fixed_mvar = automaton.get("b0", 0.0) * squared_kv
            if mode == "VOLTAGE":
                unit.min_mvar += fixed_mvar
                unit.max_mvar += fixed_mvar
            elif unit.in_service:
                self._builder.buses[unit.bus].shunt_mva += 1j * fixed_mvar
            self._builder.add_compensator(unit)

    def _unit(self, row: Row, regulates: bool, target_mvar: float) -> Unit:
        """Return a unit with its reactive power and its voltage control, and no MW."""
        topology = self._topology
        unit = Unit(row["id"], row["name"], topology.bus(row), topology.is_connected(row))
        unit.output_mvar = or_zero(target_mvar)
        unit.min_mvar, unit.max_mvar = row["min_q"], row["max_q"]
        unit.capability = tuple(self._curves.get(row["id"], ()))
        if regulates:
            unit.regulated_bus = topology.regulated_bus(row)
            unit.voltage_pu = row["target_v"] / self._builder.buses[unit.regulated_bus].nominal_kv
            unit.reactive_share = self._reactive_keys.get(row["id"], {}).get("q_percent", math.nan)
            if math.isfinite(row["q"]):
                unit.output_mvar = -row["q"]
        return unit

    def _add_shunts(self) -> None:
        topology = self._topology
        siemens: dict[str, list[complex]] = defaultdict(lambda: [0j])
        for row in rows(self._network.get_linear_shunt_compensator_sections()):
            section = complex(or_zero(row["g_per_section"]), row["b_per_section"])
            siemens[row["id"]] = [count * section for count in range(row["max_section_count"] + 1)]
        for row in rows(self._network.get_non_linear_shunt_compensator_sections().sort_index()):
            siemens[row["id"][0]].append(complex(or_zero(row["g"]), row["b"]))

        for row in topology.table("shunt_compensators"):
            steps_mva = [each * topology.kv(row) ** 2 for each in siemens[row["id"]]]
            is_solved = self._saved.has_solved_steps(row["voltage_regulation_on"])
            step = solved_step(row["solved_section_count"] if is_solved else math.nan, row["section_count"])
            bus = topology.bus(row)
            regulated_bus, min_pu, max_pu = -1, math.nan, math.nan
            if row["voltage_regulation_on"]:
                regulated_bus = topology.regulated_bus(row)
                kv = self._builder.buses[regulated_bus].nominal_kv
                half_band_kv = or_zero(row["target_deadband"]) / 2
                min_pu, max_pu = (row["target_v"] - half_band_kv) / kv, (row["target_v"] + half_band_kv) / kv
            shunt = SwitchedShunt(
                row["id"],
                bus,
                step,
                steps_mvar=tuple(each.imag for each in steps_mva),
                steps_mw=tuple(each.real for each in steps_mva),
                in_service=topology.is_connected(row),
                name=row["name"],
                regulated_bus=regulated_bus,
                min_pu=min_pu,
                max_pu=max_pu,
            )
            self._builder.add_switched_shunt(shunt)
            if shunt.admittance_mva(step).real:
                name = f"bus:{self._builder.buses[bus].id.strip()}"
                self._builder.inventory.approximate("the MW that its shunt draws count only in AC", [name])
