"""From a pandapower network's tables to a grid."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np

from gridrisk_adapters.formats import costs
from gridrisk_adapters.formats.builder import Branch, Builder, Bus, Load, Unit, tapped
from gridrisk_adapters.formats.pandapower.converter import (
    WINDINGS,
    BranchParameters,
    branch_parameters,
    tap_shifts,
)
from gridrisk_adapters.formats.reading import Reading
from gridrisk_engine.arrays import Floats
from gridrisk_engine.network.elements import BASE_MVA, Element
from gridrisk_engine.network.validation import MAX_MW

_Row = dict[str, Any]
_SWITCHED_TABLES = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_NOT_MODELLED = "tcsc", "svc", "ssc", "vsc", "vsc_stacked", "vsc_bipolar"
_BUS_COLUMNS = {"bus", "from_bus", "hv_bus", "bus_dc", "from_bus_dc"}
_SWITCH_RESISTANCE_TO_REACTANCE = 2
_DISCONNECTOR = "DS"


class PandapowerReader:
    """Reads one `pandapowerNet`, without changing it."""

    def __init__(self, net: Any) -> None:
        self._net = net
        self._builder = Builder()
        self._inventory = self._builder.inventory
        self._bus = {row["index"]: self._builder.add_bus(_bus(row)) for row in self._take("bus")}
        self._branches: dict[tuple[str, int], list[Element]] = {}

    def reading(self, row_counts: dict[str, int] | None) -> Reading:
        """Return the reading. `row_counts` gives the tables' lengths in the file, if there is one."""
        for table, parameters in branch_parameters(self._net).items():
            if table == "trafo3w":
                self._add_three_winding_transformers(parameters)
            else:
                self._add_branches(table, parameters)
        self._add_phase_shifters()
        self._add_switches()
        self._add_loads()
        self._add_dc_lines()
        self._add_asymmetric_elements()
        self._add_units()
        self._account(row_counts)
        reading = self._builder.reading()
        # People go on editing a network after its last power flow.
        return replace(reading, solution=replace(reading.solution, may_be_outdated=True))

    def _rows(self, table: str) -> list[_Row]:
        """Return a table's rows without their missing values, and with `index`, `id` and `name`."""
        if table not in self._net:
            return []
        frame = self._net[table]
        rows = []
        for index, cells in zip(
            frame.index, frame.astype(object).where(frame.notna(), None).to_dict("records"), strict=True
        ):
            row = {key: value for key, value in cells.items() if value is not None}
            rows.append(row | {"index": index, "id": f"{table}{index}", "name": str(row.get("name", ""))})
        return rows

    def _take(self, table: str) -> list[_Row]:
        """Return the rows of a table whose every row goes into the grid, and count them as read."""
        rows = self._rows(table)
        self._inventory.read[table] += len(rows)
        return rows

    def _results(self, table: str) -> dict[int, _Row]:
        return {row["index"]: row for row in self._rows(f"res_{table}")}

    def _add_branches(self, table: str, parameters: list[BranchParameters]) -> None:
        start, end = ("hv", "lv") if table == "trafo" else ("from", "to")
        results = self._results(table)
        for row, own in zip(self._take(table), parameters, strict=True):
            ends = self._bus[row[f"{start}_bus"]], self._bus[row[f"{end}_bus"]]
            kind = "transformer" if table == "trafo" else "line"
            branch = Branch(row["id"], row["name"], *ends, row["in_service"], kind, **own._asdict())
            branch.ratings_mw = _ratings(self._rating_mw(table, row))
            branch.is_current_limited = table == "line"
            result = results.get(row["index"], {})
            branch.solved_from_mva = _solved_mva(result, start)
            branch.solved_to_mw = _solved_mva(result, end).real
            self._branches[table, row["index"]] = [self._builder.add_branch(branch)]
            if table == "impedance" and row["xft_pu"] != row["xtf_pu"]:
                cause = "its reactance differs by direction, and the one from its from bus is used"
                self._inventory.approximate(cause, [f"branch:{row['id']}"])

    def _add_three_winding_transformers(self, parameters: list[BranchParameters]) -> None:
        builder = self._builder
        rows = self._take("trafo3w")
        results = self._results("trafo3w")
        for number, row in enumerate(rows):
            star = builder.add_beside(self._bus[row["hv_bus"]], f"{row['id']}_star", row["name"])
            windings = []
            for winding, own in zip(WINDINGS, parameters[number :: len(rows)], strict=True):
                terminal = self._bus[row[f"{winding}_bus"]]
                ends = (terminal, star) if winding == "hv" else (star, terminal)
                branch = Branch(
                    f"{row['id']}_{winding}",
                    row["name"],
                    *ends,
                    row["in_service"],
                    "transformer",
                    **own._asdict(),
                )
                branch.ratings_mw = _ratings(row[f"sn_{winding}_mva"] * _usable_share(row))
                # The results give only the terminals' powers, so a winding is taken as lossless.
                entering_mva = _solved_mva(results.get(row["index"], {}), winding)
                branch.solved_from_mva = entering_mva if winding == "hv" else -entering_mva
                branch.solved_to_mw = -branch.solved_from_mva.real
                windings.append(builder.add_branch(branch))
            self._branches["trafo3w", row["index"]] = windings
            builder.groups[row["id"]] = tuple(windings)

    def _rating_mw(self, table: str, row: _Row) -> float:
        if table == "line":
            bus_kv = self._net.bus.vn_kv[row["from_bus"]]
            return float(_usable_share(row) * 3**0.5 * row.get("max_i_ka", math.inf) * bus_kv)
        return float(_usable_share(row) * row["sn_mva"]) if table == "trafo" else math.inf

    def _add_phase_shifters(self) -> None:
        for table in "trafo", "trafo3w":
            for row in self._rows(table):
                if shifts_rad := tap_shifts(self._net, table, row):
                    winding = WINDINGS.index(row["tap_side"]) if table == "trafo3w" else 0
                    branch = self._branches[table, row["index"]][winding]
                    self._builder.phase_shifters.append(tapped(branch.row, int(row["tap_min"]), shifts_rad))

    def _add_switches(self) -> None:
        builder = self._builder
        for row in self._take("switch"):
            near = self._bus[row["bus"]]
            if row["et"] == "b":
                switch = Branch(row["id"], row["name"], near, self._bus[row["element"]], row["closed"])
                ratio = _SWITCH_RESISTANCE_TO_REACTANCE
                ohm = row.get("z_ohm", 0) * (ratio + 1j) / (ratio**2 + 1) ** 0.5
                switch.impedance_pu = ohm * BASE_MVA / self._net.bus.vn_kv[row["bus"]] ** 2
                switch.is_breaker = row.get("type") != _DISCONNECTOR
            else:
                far = builder.add_beside(near, row["id"])
                switch = Branch(row["id"], row["name"], near, far, row["closed"])
                for element in self._branches[_SWITCHED_TABLES[row["et"]], row["element"]]:
                    _move_end(builder.branches[element.row], near, far)
            builder.aliases[str(row["index"])] = builder.add_branch(switch)

    def _add_load(self, row: _Row, drawn_mva: complex) -> None:
        drawn_mva *= row.get("scaling", 1) * row["in_service"]
        load_id = row["id"].removeprefix("load")
        bus = self._bus[row["bus"]]
        self._builder.add_load(Load(load_id, row["name"], bus, drawn_mva, in_service=row["in_service"]))

    def _add_loads(self) -> None:
        for row in self._take("load"):
            self._add_load(row, complex(row["p_mw"], row["q_mvar"]))
        for row in self._take("motor"):
            drawn_mw = row["pn_mech_mw"] * row["loading_percent"] / row["efficiency_percent"]
            self._add_load(row, drawn_mw * complex(1, math.tan(math.acos(row["cos_phi"]))))
        for row in self._take("ward") + self._take("xward"):
            bus = self._builder.buses[self._bus[row["bus"]]]
            bus.shunt_mva += complex(row["pz_mw"], row["qz_mvar"]).conjugate() * row["in_service"]
            bus.shunt_in_demand_mw += row["pz_mw"] * row["in_service"]
            self._add_load(row, complex(row["ps_mw"] + row["pz_mw"], row["qs_mvar"]))
        self._inventory.approximate(
            "an extended ward is read as a ward, so it holds no voltage",
            (f"load:{row['id']}" for row in self._rows("xward") if row["in_service"]),
        )
        for row in self._take("shunt"):
            bus_kv = self._net.bus.vn_kv[row["bus"]]
            drawn_mva = self._shunt_mva(row) * (bus_kv / row.get("vn_kv", bus_kv)) ** 2
            bus = self._builder.buses[self._bus[row["bus"]]]
            bus.shunt_mva += drawn_mva.conjugate() * row["in_service"]
            bus.shunt_in_demand_mw += drawn_mva.real * row["in_service"]
            if drawn_mva.real:
                self._add_load(row, drawn_mva.real)

    def _shunt_mva(self, row: _Row) -> complex:
        if not row.get("step_dependency_table"):
            return complex(complex(row["p_mw"], row["q_mvar"]) * row["step"])
        steps = self._net.shunt_characteristic_table.set_index(["id_characteristic", "step"])
        step = steps.loc[row["id_characteristic_table"], row["step"]]
        return complex(step.p_mw, step.q_mvar)

    def _add_dc_lines(self) -> None:
        builder = self._builder
        for row in self._take("dcline"):
            sent_mw = abs(row["p_mw"])
            received_mw = sent_mw * (1 - row["loss_percent"] / 100) - row["loss_mw"]
            drawn_mw = (sent_mw, -received_mw) if row["p_mw"] > 0 else (-received_mw, sent_mw)
            ends = [
                Load(f"{row['id']}-{end}", row["name"], self._bus[row[f"{end}_bus"]], own_mw)
                for end, own_mw in zip(("from", "to"), drawn_mw, strict=True)
            ]
            limit_mw = row.get("max_p_mw", math.nan)
            builder.add_dc_link(row["id"], ends, row["in_service"], (-limit_mw, limit_mw), name=row["name"])

    def _add_asymmetric_elements(self) -> None:
        for table, sign in ("asymmetric_load", 1), ("asymmetric_sgen", -1):
            for row in self._take(table):
                self._add_load(row, sign * sum(complex(row[f"p_{p}_mw"], row[f"q_{p}_mvar"]) for p in "abc"))
                self._inventory.approximate("the three phases are added up", [f"load:{row['id']}"])

    def _add_units(self) -> None:
        prices = {
            f"{row['et']}{row['element']}": row for row in self._rows("poly_cost") + self._rows("pwl_cost")
        }
        for table in "ext_grid", "gen", "sgen", "storage":
            for row in self._take(table):
                unit = Unit(row["id"], row["name"], self._bus[row["bus"]], row["in_service"])
                # Storage counts its power as a load does, and its limits are not read.
                scale = row.get("scaling", 1) * (-1 if table == "storage" else 1)
                limits = {} if table == "storage" else row
                unit.output_mw = row.get("p_mw", 0) * scale
                unit.output_mvar = row.get("q_mvar", 0) * scale
                unit.is_external_grid = table == "ext_grid"
                unit.is_slack = unit.is_external_grid or row.get("slack", False)
                unit.slack_angle_rad = math.radians(row.get("va_degree", 0))
                unit.min_mw = limits.get("min_p_mw", -MAX_MW if unit.is_slack else min(unit.output_mw, 0))
                unit.max_mw = limits.get("max_p_mw", MAX_MW if unit.is_slack else unit.output_mw)
                unit.min_mvar = limits.get("min_q_mvar", math.nan)
                unit.max_mvar = limits.get("max_q_mvar", math.nan)
                unit.voltage_pu = row.get("vm_pu", math.nan)
                if table != "storage" and unit.id in prices:
                    unit.cost_curve = _cost_curve(prices[unit.id], unit)
                self._builder.units.append(unit)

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
        rows = self._rows(table)
        idle = sum(not row.get("in_service", True) for row in rows)
        if table in _NOT_MODELLED and idle < len(rows):
            self._builder.warnings.append(f"the table {table} is left out, so the flows lack its effect")
            self._inventory.ignore(table, len(rows), "not modelled")
        elif idle:
            self._inventory.ignore(table, idle, "out of service")


def _bus(row: _Row) -> Bus:
    bus = Bus(str(row["index"]), row["name"], row["in_service"], str(row.get("zone", "")).removesuffix(".0"))
    bus.min_pu = row.get("min_vm_pu", math.nan)
    bus.max_pu = row.get("max_vm_pu", math.nan)
    geo = json.loads(row["geo"]) if isinstance(row.get("geo"), str) else row.get("geo")
    if geo and geo.get("type", "Point") == "Point":
        east, north = geo["coordinates"][:2]
        bus.position = float(east), float(north)
    return bus


def _usable_share(row: _Row) -> float:
    """Return the factor on a nominal rating: derating × parallel systems × the loading limit."""
    return float(row.get("df", 1) * row.get("parallel", 1) * (row.get("max_loading_percent") or 100) / 100)


def _ratings(rating_mw: float) -> tuple[float, ...]:
    return (rating_mw if 0 < rating_mw < MAX_MW else math.inf,) * 3


def _solved_mva(result: _Row, end: str) -> complex:
    return complex(result.get(f"p_{end}_mw", math.nan), result.get(f"q_{end}_mvar", math.nan))


def _move_end(branch: Branch, old_bus: int, new_bus: int) -> None:
    if branch.from_bus == old_bus:
        branch.from_bus = new_bus
    if branch.to_bus == old_bus:
        branch.to_bus = new_bus


def _cost_curve(row: _Row, unit: Unit) -> Floats:
    if "points" not in row:
        coefficients = [row["cp2_eur_per_mw2"], row["cp1_eur_per_mw"], 0.0]
        return costs.polynomial(coefficients, unit.min_mw, unit.max_mw)
    start_mw, end_mw, price = np.array(row["points"], float).T
    money = np.append(0, np.cumsum(price * (end_mw - start_mw)))
    return costs.piecewise(np.column_stack([np.append(start_mw[0], end_mw), money]))
