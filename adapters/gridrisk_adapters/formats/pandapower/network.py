"""From a pandapower network's tables to a grid."""

import cmath
import json
import math
from typing import Any

import numpy as np

from gridrisk_adapters.formats import costs
from gridrisk_adapters.formats.pandapower.branches import BranchReader
from gridrisk_adapters.formats.pandapower.devices import DeviceReader
from gridrisk_adapters.formats.pandapower.tables import NetTables, Row
from gridrisk_adapters.formats.parts import Bus, Load, Unit
from gridrisk_adapters.formats.reading import Reading
from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.validation import MAX_MW

_NOT_MODELLED = "vsc_stacked", "vsc_bipolar"
_BUS_COLUMNS = {"bus", "from_bus", "hv_bus", "bus_dc", "from_bus_dc"}


class PandapowerReader:
    """Reads one `pandapowerNet`, without changing it."""

    def __init__(self, net: Any, place: str) -> None:
        self._net = net
        self._tables = NetTables(net)
        self._tables.check(place)
        self._builder = self._tables.builder
        self._inventory = self._builder.inventory
        self._bus = self._tables.bus

    def reading(self, row_counts: dict[str, int] | None) -> Reading:
        """Return the reading. `row_counts` gives the tables' lengths in the file, if there is one."""
        results = self._tables.results("bus")
        for row in self._tables.take("bus"):
            self._bus[row["index"]] = self._builder.add_bus(_bus(row, results.get(row["index"], {})))
        BranchReader(self._tables).add_all()
        devices = DeviceReader(self._tables)
        self._add_loads()
        devices.add_shunts()
        devices.add_dc_lines()
        self._add_asymmetric_elements()
        self._add_units()
        devices.add_voltage_sources()
        self._account(row_counts)
        return self._builder.reading().of_editable_source()

    def _add_load(self, row: Row, drawn_mva: complex) -> Load:
        drawn_mva *= row.get("scaling", 1) * row["in_service"]
        load_id = row["id"].removeprefix("load")
        load = Load(load_id, row["name"], self._bus[row["bus"]], drawn_mva, in_service=row["in_service"])
        self._builder.add_load(load)
        return load

    def _add_loads(self) -> None:
        follows_voltage = self._net.get("user_pf_options", {}).get("voltage_depend_loads", True)
        for row in self._tables.take("load"):
            load = self._add_load(row, complex(row["p_mw"], row["q_mvar"]))
            if follows_voltage:
                load.current_mva = _part(load.demand_mva, row, "const_i")
                load.impedance_mva = _part(load.demand_mva, row, "const_z")
        for row in self._tables.take("motor"):
            drawn_mw = row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"]
            self._add_load(row, drawn_mw * complex(1, math.tan(math.acos(row["cos_phi"]))))
        for row in self._tables.take("ward") + self._tables.take("xward"):
            bus = self._builder.buses[self._bus[row["bus"]]]
            bus.shunt_mva += complex(row["pz_mw"], row["qz_mvar"]).conjugate() * row["in_service"]
            bus.shunt_in_demand_mw += row["pz_mw"] * row["in_service"]
            self._add_load(row, complex(row["ps_mw"] + row["pz_mw"], row["qs_mvar"]))

    def _add_asymmetric_elements(self) -> None:
        for table, sign in ("asymmetric_load", 1), ("asymmetric_sgen", -1):
            for row in self._tables.take(table):
                self._add_load(row, sign * sum(complex(row[f"p_{p}_mw"], row[f"q_{p}_mvar"]) for p in "abc"))
                self._inventory.approximate("the three phases are added up", [f"load:{row['id']}"])

    def _add_units(self) -> None:
        tables = self._tables
        prices = {
            f"{row['et']}{row['element']}": row for row in tables.rows("poly_cost") + tables.rows("pwl_cost")
        }
        for table in "ext_grid", "gen", "sgen", "storage":
            for row in tables.take(table):
                unit = Unit(row["id"], row["name"], self._bus[row["bus"]], row["in_service"])
                unit.fuel = table if table == "storage" else str(row.get("type", ""))
                # Storage counts its power as a load does, so its limits change places.
                scale = row.get("scaling", 1) * (-1 if table == "storage" else 1)
                limits = row
                if table == "storage":
                    ends = ("min_p_mw", "max_p_mw"), ("max_p_mw", "min_p_mw")
                    limits = {own: -row[other] for own, other in ends if other in row}
                unit.output_mw = row.get("p_mw", 0) * scale
                unit.output_mvar = row.get("q_mvar", 0) * scale
                unit.is_external_grid = table == "ext_grid"
                unit.is_slack = unit.is_external_grid or row.get("slack", False)
                unit.slack_angle_rad = math.radians(row.get("va_degree", 0))
                unit.min_mw = limits.get("min_p_mw", -MAX_MW if unit.is_slack else min(unit.output_mw, 0))
                unit.max_mw = limits.get("max_p_mw", MAX_MW if unit.is_slack else unit.output_mw)
                unit.voltage_pu = row.get("vm_pu", math.nan)
                # A slack's reactive limits are for an OPF alone.
                if not unit.is_slack:
                    self._set_reactive_limits(unit, limits)
                if table != "storage" and unit.id in prices:
                    unit.cost_curve = _cost_curve(prices[unit.id], unit)
                self._builder.units.append(unit)

    def _set_reactive_limits(self, unit: Unit, row: Row) -> None:
        if row.get("reactive_capability_curve"):
            unit.capability = tuple(
                (point["p_mw"], point["q_min_mvar"], point["q_max_mvar"])
                for point in self._tables.rows("q_capability_curve_table")
                if point["id_q_capability_curve"] == row.get("id_q_capability_characteristic")
            )
        if not unit.capability:
            unit.min_mvar = row.get("min_q_mvar", math.nan)
            unit.max_mvar = row.get("max_q_mvar", math.nan)

    def _account(self, row_counts: dict[str, int] | None) -> None:
        """Count every table of equipment, those that are unknown to this reader too."""
        inventory = self._inventory
        frames = {name: frame for name, frame in self._net.items() if hasattr(frame, "columns")}
        counts = row_counts or {name: len(frame) for name, frame in frames.items()}
        for name, count in counts.items():
            is_equipment = name == "bus" or (
                name in frames and bool(_BUS_COLUMNS & set(frames[name].columns))
            )
            if name == "controller":
                inventory.count(name, count, 0)
                inventory.ignore(name, count, "not run")
                cause = "is not run, so taps and powers stay as they were saved"
                inventory.approximate(cause, (f"controller {number}" for number in range(count)))
            elif is_equipment and not name.startswith(("res_", "_", "measurement")):
                inventory.in_file[name] = count
                if not inventory.read[name]:
                    self._account_for_unread(name)

    def _account_for_unread(self, table: str) -> None:
        rows = self._tables.rows(table)
        idle = sum(not row.get("in_service", True) for row in rows)
        if table in _NOT_MODELLED and idle < len(rows):
            self._builder.warnings.append(f"the table {table} is left out, so the flows lack its effect")
            self._inventory.ignore(table, len(rows), "not modelled")
        elif idle:
            self._inventory.ignore(table, idle, "out of service")


def _bus(row: Row, result: Row) -> Bus:
    bus = Bus(str(row["index"]), row["name"], row["in_service"], str(row.get("zone", "")).removesuffix(".0"))
    bus.nominal_kv = float(row["vn_kv"])
    bus.substation = str(row.get("substation", ""))
    bus.voltage_level = bus.substation and f"{bus.substation} {bus.nominal_kv:g} kV"
    if {"vm_pu", "va_degree"} <= result.keys():
        bus.solved_pu = cmath.rect(result["vm_pu"], math.radians(result["va_degree"]))
    bus.min_pu = row.get("min_vm_pu", math.nan)
    bus.max_pu = row.get("max_vm_pu", math.nan)
    geo = json.loads(row["geo"]) if isinstance(row.get("geo"), str) else row.get("geo")
    if geo and geo.get("type", "Point") == "Point":
        east, north = geo["coordinates"][:2]
        bus.position = float(east), float(north)
    return bus


def _part(demand_mva: complex, row: Row, prefix: str) -> complex:
    """Return the part of a load that a pair of its percentages, such as `const_z`, stands for."""
    active, reactive = (row.get(f"{prefix}_{power}_percent", 0) / 100 for power in "pq")
    return complex(demand_mva.real * active, demand_mva.imag * reactive)


def _cost_curve(row: Row, unit: Unit) -> Floats:
    if "points" not in row:
        coefficients = [row["cp2_eur_per_mw2"], row["cp1_eur_per_mw"], 0.0]
        return costs.polynomial(coefficients, unit.min_mw, unit.max_mw)
    start_mw, end_mw, price = np.array(row["points"], float).T
    money = np.append(0, np.cumsum(price * (end_mw - start_mw)))
    return costs.piecewise(np.column_stack([np.append(start_mw[0], end_mw), money]))
