"""The shunts, extended wards, FACTS devices and DC links of a pandapower network."""

import math

import numpy as np

from gridrisk_adapters.formats.pandapower.tables import NetTables, Row
from gridrisk_adapters.formats.parts import Branch, Load, Unit
from gridrisk_adapters.formats.steps import MOST_STEPS
from gridrisk_engine.network.ac_equipment import SwitchedShunt
from gridrisk_engine.network.components import components
from gridrisk_engine.network.validation import remark

_ENDS = "from", "to"


class DeviceReader:
    """Adds the equipment of a network that is neither a plain branch, a load nor a generator."""

    def __init__(self, tables: NetTables) -> None:
        self._tables = tables
        self._builder = tables.builder
        self._bus = tables.bus
        self._dc_line_ends: list[tuple[Row, str, int]] = []

    def add_shunts(self) -> None:
        """Add each shunt with its steps. Its MW are a load too."""
        builder = self._builder
        for row in self._tables.take("shunt"):
            bus = self._bus[row["bus"]]
            bus_kv = self._tables.kv(row["bus"])
            step, steps_mva = self._shunt_steps(row)
            drawn_mva = np.array(steps_mva, complex) * (bus_kv / row.get("vn_kv", bus_kv)) ** 2
            steps_mvar, steps_mw = tuple((0 - drawn_mva.imag).tolist()), tuple(drawn_mva.real.tolist())
            builder.add_switched_shunt(
                SwitchedShunt(row["id"], bus, step, steps_mvar, steps_mw, row["in_service"], row["name"])
            )
            if steps_mw[step]:
                drawn_mw = steps_mw[step] * row["in_service"]
                builder.buses[bus].shunt_in_demand_mw += drawn_mw
                builder.add_load(Load(row["id"], row["name"], bus, drawn_mw, in_service=row["in_service"]))

    def _shunt_steps(self, row: Row) -> tuple[int, list[complex]]:
        """Return the present step, and the power that is drawn at each from 0 up."""
        if row.get("step_dependency_table"):
            by_step = {
                int(each["step"]): complex(each["p_mw"], each["q_mvar"])
                for each in self._tables.rows("shunt_characteristic_table")
                if each["id_characteristic"] == row["id_characteristic_table"]
            }
            count = int(max(0, *by_step, row["step"])) + 1
            if count > MOST_STEPS or row["step"] not in range(count):
                return 1, [0j, by_step[row["step"]]]
            return int(row["step"]), [by_step.get(step, 0j) for step in range(count)]
        section_mva = complex(row["p_mw"], row["q_mvar"])
        count = int(max(row.get("max_step", 1), row["step"])) + 1
        if count > MOST_STEPS or row["step"] not in range(count):
            return 1, [0j, section_mva * row["step"]]
        return int(row["step"]), [section_mva * step for step in range(count)]

    def add_dc_lines(self) -> None:
        """Add the MW at the ends of each DC line."""
        builder = self._builder
        for row in self._tables.take("dcline"):
            sent_mw = abs(row["p_mw"])
            received_mw = sent_mw * (1 - row["loss_percent"] / 100) - row["loss_mw"]
            drawn_mw = (sent_mw, -received_mw) if row["p_mw"] > 0 else (-received_mw, sent_mw)
            ends = [
                Load(f"{row['id']}-{end}", row["name"], self._bus[row[f"{end}_bus"]], own_mw)
                for end, own_mw in zip(_ENDS, drawn_mw, strict=True)
            ]
            limit_mw = row.get("max_p_mw", math.nan)
            loads = builder.add_dc_link(
                row["id"], ends, row["in_service"], (-limit_mw, limit_mw), name=row["name"]
            )
            self._dc_line_ends += [(row, end, load) for end, load in zip(_ENDS, loads, strict=True)]

    def add_voltage_sources(self) -> None:
        """Add all that holds a voltage and is no generator, and the series capacitors."""
        with self._builder.later_elements():
            self._add_dc_line_converters()
            for ward in self._tables.rows("xward"):
                self._add_behind_impedance(ward, ward["vm_pu"])
            self._add_static_var_compensators()
            self._add_statcoms()
            self._add_converters()
            self._add_series_capacitors()

    def _source(self, row: Row, voltage_pu: float) -> Unit:
        return Unit(row["id"], row["name"], self._bus[row["bus"]], row["in_service"], voltage_pu=voltage_pu)

    def _add_dc_line_converters(self) -> None:
        for row, end, load in self._dc_line_ends:
            own = self._builder.loads[load]
            unit = Unit(own.id, own.name, own.bus, row["in_service"], load=load)
            unit.voltage_pu = row.get(f"vm_{end}_pu", math.nan)
            unit.min_mvar = row.get(f"min_q_{end}_mvar", math.nan)
            unit.max_mvar = row.get(f"max_q_{end}_mvar", math.nan)
            self._builder.add_compensator(unit)

    def _add_behind_impedance(self, row: Row, voltage_pu: float) -> None:
        impedance_pu = self._tables.per_unit(complex(row["r_ohm"], row["x_ohm"]), row["bus"])
        self._builder.add_compensator(self._source(row, voltage_pu), impedance_pu)
        if impedance_pu:
            # No equipment stands at this voltage, so it has no band to keep.
            inner = self._builder.buses[-1]
            inner.min_pu, inner.max_pu = voltage_pu / 2, voltage_pu * 2

    def _add_static_var_compensators(self) -> None:
        for row in self._tables.take("svc"):
            kv_squared = self._tables.kv(row["bus"]) ** 2
            if not row["controllable"]:
                supplied_mvar = -_thyristor_siemens(row, row["thyristor_firing_angle_degree"]) * kv_squared
                bus = self._bus[row["bus"]]
                self._builder.add_switched_shunt(
                    SwitchedShunt(row["id"], bus, 1, (0.0, supplied_mvar), (), row["in_service"], row["name"])
                )
                continue
            unit = self._source(row, row["set_vm_pu"])
            angles_deg = row.get("min_angle_degree", 90), row.get("max_angle_degree", 180)
            unit.min_mvar, unit.max_mvar = sorted(
                -_thyristor_siemens(row, each) * kv_squared for each in angles_deg
            )
            unit.is_susceptance_limited = True
            self._builder.add_compensator(unit)

    def _add_statcoms(self) -> None:
        for row in self._tables.take("ssc"):
            if row["controllable"]:
                self._builder.add_compensator(self._source(row, row["set_vm_pu"]))
            else:
                self._add_behind_impedance(row, row["vm_internal_pu"])

    def _add_series_capacitors(self) -> None:
        builder = self._builder
        results = self._tables.results("tcsc")
        for row in self._tables.take("tcsc"):
            solved = results.get(row["index"], {}) if row["controllable"] else {}
            angle_deg = (row | solved)["thyristor_firing_angle_degree"]
            ends = self._bus[row["from_bus"]], self._bus[row["to_bus"]]
            impedance_pu = self._tables.per_unit(1j / _thyristor_siemens(row, angle_deg), row["from_bus"])
            builder.add_branch(Branch(row["id"], row["name"], *ends, row["in_service"], "line", impedance_pu))
            if row["controllable"] and row["in_service"]:
                cause = "the series capacitor stays at its firing angle, and does not hold its flow"
                if "thyristor_firing_angle_degree" in solved:
                    builder.inventory.approximate(cause, [f"branch:{row['id']}"])
                else:
                    builder.warnings.append(remark([f"branch:{row['id']}"], f"{cause}: save it after runpp"))

    def _add_converters(self) -> None:
        """Add each converter of a DC grid at its solved MW. Without those, the DC grid has no losses."""
        builder = self._builder
        results = self._tables.results("vsc")
        for rows in self._converters_by_dc_grid():
            live = [row for row in rows if row["in_service"]]
            fixed = {
                row["index"]: -row["control_value_dc"] for row in live if row["control_mode_dc"] == "p_mw"
            }
            balancing_mw = -sum(fixed.values()) / max(len(live) - len(fixed), 1)
            ends = []
            for row in rows:
                drawn_mw = results.get(row["index"], {}).get("p_mw", fixed.get(row["index"], balancing_mw))
                bus = self._bus[row["bus"]]
                ends.append(Load(row["id"], row["name"], bus, drawn_mw * row["in_service"], True))
            first_load = len(builder.loads)
            if len(ends) > 1:
                builder.add_dc_link(rows[0]["id"], ends, len(live) > 1)
            else:
                builder.loads += ends
            for load, row in enumerate(rows, first_load):
                holds_mvar = row["control_mode_ac"] == "q_mvar"
                unit = self._source(row, math.nan if holds_mvar else row["control_value_ac"])
                unit.output_mvar = -row["control_value_ac"] * holds_mvar
                unit.load = load
                builder.add_compensator(unit)
            cause = "a converter of a DC grid is held at its MW, and that grid's own flows are not watched"
            builder.inventory.approximate(cause, (f"load:{row['id']}" for row in live))

    def _converters_by_dc_grid(self) -> list[list[Row]]:
        converters = self._tables.take("vsc")
        if not converters:
            return []
        place = {row["index"]: number for number, row in enumerate(self._tables.take("bus_dc"))}
        lines = [row for row in self._tables.take("line_dc") if row["in_service"]]
        ends = ([place[row[end]] for row in lines] for end in ("from_bus_dc", "to_bus_dc"))
        dc_grid = components(len(place), *ends)
        grouped: dict[int, list[Row]] = {}
        for row in converters:
            grouped.setdefault(dc_grid[place[row["bus_dc"]]], []).append(row)
        return list(grouped.values())


def _thyristor_siemens(row: Row, firing_angle_deg: float) -> float:
    """Return the inductive susceptance of a capacitor beside a reactor that is fired at this angle."""
    angle = math.radians(firing_angle_deg)
    conducting_share = (2 * (math.pi - angle) + math.sin(2 * angle)) / math.pi
    return float(conducting_share / row["x_l_ohm"] + 1 / row["x_cvar_ohm"])
