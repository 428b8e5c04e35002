"""PyPSA networks at their first snapshot, from memory, from netCDF or from a folder of CSV tables.

Powers are those that PyPSA's linear power flow takes: the set-points, with one slack generator in each
sub-network. What has no set-point in a network that has been optimised gives its optimal power.
"""

import logging
import math
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridrisk_adapters.common.extras import extra
from gridrisk_adapters.formats import costs
from gridrisk_adapters.formats.builder import Builder, rating_or_none
from gridrisk_adapters.formats.parts import Branch, Bus, Load, Unit
from gridrisk_adapters.formats.reading import FileFormat, FolderFormat, Reading
from gridrisk_adapters.formats.steps import MOST_STEPS, BranchParameters, add_fixed_shunt, tap_changer
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import BASE_MVA
from gridrisk_engine.network.validation import remark

_Row = dict[str, Any]
_WITHOUT_EQUIPMENT = {"Carrier", "LineType", "TransformerType", "GlobalConstraint", "SubNetwork", "Shape"}
_ELECTRIC_CARRIERS = {"AC", "DC", ""}
_UNITS = "Generator", "StorageUnit", "Store"
_CAPACITIES = {"Line": "s_nom", "Transformer": "s_nom", "Store": "e_nom"}
_CAPACITIES |= dict.fromkeys(("Generator", "StorageUnit", "Link"), "p_nom")
# An interior-point solver leaves such a remainder of what it does not build.
_LEAST_BUILT = 1e-3


def read_netcdf(content: bytes, place: str) -> Reading:
    """Read a file that `export_to_netcdf` wrote."""
    return _read_files({"network.nc": content}, "network.nc", place)


def read_tables(files: dict[str, bytes], place: str) -> Reading:
    """Read the files that `export_to_csv_folder` wrote."""
    return _read_files({name: content for name, content in files.items() if name.endswith(".csv")}, "", place)


def read_network(network: Any, place: str) -> Reading:
    """Read a `pypsa.Network`, and leave it as it was."""
    if getattr(network, "has_scenarios", False):
        raise InputError(f"{place}: has several scenarios: give the network of one of them")
    with _quietly(place):
        return _NetworkReader(network).reading().of_editable_source()


def _holds_tables(files: dict[str, bytes]) -> bool:
    return "buses.csv" in files and not files.keys().isdisjoint(("network.csv", "lines.csv"))


def _read_files(files: dict[str, bytes], entry: str, place: str) -> Reading:
    return read_network(network_of(files, entry, place), place)


def network_of(files: dict[str, bytes], entry: str, place: str) -> Any:
    """Return the `pypsa.Network` in the file named `entry`, or in all the files if that is empty."""
    library = extra("pypsa", "pypsa", f"{place}: reading PyPSA's files")
    with tempfile.TemporaryDirectory() as folder, _quietly(place):
        for name, content in files.items():
            (Path(folder) / name).write_bytes(content)
        # Otherwise it asks the internet for its latest version.
        with library.option_context("general.allow_network_requests", False):
            return library.Network(Path(folder) / entry)


@contextmanager
def _quietly(place: str) -> Iterator[None]:
    """Keep PyPSA's remarks off the terminal, and turn whatever it raises into an `InputError`."""
    logger = logging.getLogger("pypsa")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{place}: cannot be read as a PyPSA network: {error!r:.300}") from error
    finally:
        logger.setLevel(level)


class _NetworkReader:
    def __init__(self, network: Any) -> None:
        self._snapshot_count = len(network.snapshots)
        self._network = _first_snapshot(network)
        self._builder = Builder(is_geographic=True)
        self._network.calculate_dependent_values()
        self._has_capacities = any(
            self._network.components[kind].static[f"{name}_opt"].any() for kind, name in _CAPACITIES.items()
        )
        self._deactivate_absent(network.snapshots[0][0] if network.has_investment_periods else None)
        self._network.determine_network_topology()
        self._inventory = self._builder.inventory
        self._bus: dict[str, int] = {}
        for component in self._network.components.values():
            if component.name not in _WITHOUT_EQUIPMENT:
                self._inventory.in_file[component.name] = len(component.static)
        units = [row for kind in _UNITS for row in self._rows(kind)]
        has_set_points = any(_or_zero(row["p_set"]) for row in units)
        self._has_only_results = not has_set_points and any(row.get("p") for row in units)
        if not has_set_points and not self._has_only_results:
            self._builder.warnings.append(
                "the network has no dispatch, so its slack generators supply all the load: try --dispatch opf"
            )

    def reading(self) -> Reading:
        self._add_buses()
        self._add_branches("Line")
        self._add_branches("Transformer")
        self._add_loads()
        self._add_links()
        self._add_units()
        if self._snapshot_count > 1:
            cause = f"only this, the first of the {self._snapshot_count:,} snapshots, is read"
            self._inventory.approximate(cause, [f"snapshot {self._network.snapshots[0]}"])
        return self._builder.reading()

    def _deactivate_absent(self, period: int | None) -> None:
        """Take out what is not built in this period or by the optimisation, or can carry nothing."""
        for kind, capacity in _CAPACITIES.items():
            static = self._network.components[kind].static
            if period is not None:
                static["active"] &= (static.build_year <= period) & (
                    period < static.build_year + static.lifetime
                )
            if self._has_capacities:
                static["active"] &= ~static[f"{capacity}_extendable"] | (
                    static[f"{capacity}_opt"] > _LEAST_BUILT
                )
            if idle := [
                row["name"] for row in self._rows(kind) if row["active"] and row.get("s_max_pu") == 0
            ]:
                static.loc[idle, "active"] = False
                cause = "has s_max_pu = 0, so it can carry nothing and is out of service"
                self._builder.warnings.append(remark([f"branch:{name}" for name in idle], cause))

    def _capacity(self, row: _Row, attribute: str) -> float:
        """Return a nominal capacity, or the one that an optimisation chose for it."""
        is_chosen = self._has_capacities and row[f"{attribute}_extendable"]
        return max(float(row[f"{attribute}_opt" if is_chosen else attribute]), 0.0)

    def _rows(self, kind: str) -> list[_Row]:
        """Return a component's rows, with the first value of each time series in place of the fixed one."""
        component = self._network.components[kind]
        rows = {name: row | {"name": str(name)} for name, row in component.static.to_dict("index").items()}
        for attribute, series in component.dynamic.items():
            for name, value in series.iloc[0].items() if len(series) else ():
                if name in rows:
                    rows[name][attribute] = value
        return list(rows.values())

    def _take(self, kind: str, *bus_fields: str) -> list[_Row]:
        """Return the rows of a component that touch an electric bus, and account for the others."""
        rows = self._rows(kind)
        for row in rows:
            for field in bus_fields:
                if row[field] not in self._network.buses.index and (
                    row[field] or field in ("bus", "bus0", "bus1")
                ):
                    raise ValueError(f"{kind} {row['name']} is at the bus {row[field]}, which is not there")
        taken = [row for row in rows if any(row[field] in self._bus for field in bus_fields)]
        self._inventory.read[kind] += len(taken)
        self._inventory.ignore(kind, len(rows) - len(taken), "not electric")
        return taken

    def _add_buses(self) -> None:
        network = self._network
        wired = {bus for frame in (network.lines, network.transformers) for bus in (*frame.bus0, *frame.bus1)}
        rows = self._rows("Bus")
        for row in rows:
            if row["carrier"] in _ELECTRIC_CARRIERS or row["name"] in wired:
                bus = Bus(
                    row["name"],
                    area=str(row.get("country") or ""),
                    min_pu=row["v_mag_pu_min"],
                    max_pu=row["v_mag_pu_max"],
                    nominal_kv=row["v_nom"],
                )
                if row["x"] or row["y"]:
                    bus.position = row["x"], row["y"]
                self._bus[row["name"]] = self._builder.add_bus(bus)
        self._inventory.read["Bus"] = len(self._bus)
        self._inventory.ignore("Bus", len(rows) - len(self._bus), "not electric")

    def _add_branches(self, kind: str) -> None:
        """Add lines or transformers. PyPSA's per-unit values are on a base of 1 MVA."""
        carriers = self._network.buses.carrier
        taken = {branch.id for branch in self._builder.branches}
        for row in self._take(kind, "bus0", "bus1"):
            name = f"transformer {row['name']}" if row["name"] in taken else row["name"]
            branch = Branch(
                name, "", self._bus[row["bus0"]], self._bus[row["bus1"]], row["active"], kind.lower()
            )
            branch.impedance_pu = complex(row["r_pu"], row["x_pu"]) * BASE_MVA
            branch.from_shunt_pu = complex(row["g_pu"], row["b_pu"]) / 2 / BASE_MVA
            branch.to_shunt_pu = branch.from_shunt_pu
            if carriers[row["bus0"]] == "DC":
                branch.impedance_pu = 1j * row["r_pu"] * BASE_MVA
                cause = "a line of a DC grid shares the flow by its resistance, which stands as its reactance"
                self._inventory.approximate(cause, [f"branch:{name}"])
            branch.shift_rad = math.radians(row.get("phase_shift", 0.0))
            branch.ratings_mw = (self._rating_mw(kind, row),) * 3
            branch.solved_from_mva = complex(row.get("p0", math.nan), row.get("q0", math.nan))
            branch.solved_to_mw = row.get("p1", math.nan)
            if kind == "Transformer":
                self._add_tap_changer(branch, row)
                branch = replace(branch, **_at_ratio(branch, row, row["tap_ratio"] or 1.0)._asdict())
            self._builder.add_branch(branch)

    def _rating_mw(self, kind: str, row: _Row) -> float:
        """Return the thermal limit. A fixed `s_max_pu` below 1 is only a margin for N-1."""
        margin = self._network.components[kind].static.s_max_pu[row["name"]]
        share = row["s_max_pu"] / margin if 0 < margin < 1 else row["s_max_pu"]
        return rating_or_none(self._capacity(row, "s_nom") * share if row["active"] else row["s_nom"])

    def _add_tap_changer(self, nominal: Branch, row: _Row) -> None:
        """Add the steps of a transformer that is about to be added. Only a standard type has any."""
        if not row["type"]:
            return
        own = self._network.transformer_types.loc[row["type"]]
        positions = range(int(own.tap_min), int(own.tap_max) + 1)
        if own.tap_step and row["tap_position"] in positions and 1 < len(positions) <= MOST_STEPS:
            ratios = (1 + (position - own.tap_neutral) * own.tap_step / 100 for position in positions)
            steps = [_at_ratio(nominal, row, ratio) for ratio in ratios]
            branch = len(self._builder.branches)
            self._builder.tap_changers.append(
                tap_changer(nominal.id, branch, int(row["tap_position"]), positions[0], steps)
            )

    def _power_mw(self, row: _Row, result: str = "p") -> float:
        takes_result = self._has_only_results or math.isnan(row["p_set"])
        return _or_zero(row.get(result, 0.0) if takes_result else row["p_set"]) * bool(row["active"])

    def _add_loads(self) -> None:
        builder = self._builder
        for row in self._take("Load", "bus"):
            demand_mva = -row["sign"] * complex(_or_zero(row["p_set"]), row["q_set"]) * row["active"]
            name = self._builder.unique_id("load", row["name"])
            builder.add_load(Load(name, "", self._bus[row["bus"]], demand_mva, in_service=row["active"]))
        for row in self._take("ShuntImpedance", "bus"):
            shunt_mva = complex(-row["sign"] * row["g_pu"], row["b_pu"])
            add_fixed_shunt(builder, f"shunt {row['name']}", self._bus[row["bus"]], shunt_mva, row["active"])

    def _add_links(self) -> None:
        """Add each link's electric ends. It draws p at bus0, and gives p times its efficiency at others."""
        ports = [name[3:] for name in self._network.links if name.startswith("bus") and name[3:].isdigit()]
        for row in self._take("Link", *(f"bus{port}" for port in ports)):
            sent_mw = self._power_mw(row, "p0")
            ends = {}
            for port in ports:
                if row[f"bus{port}"] in self._bus:
                    share = 1.0 if port == "0" else -row["efficiency" if port == "1" else f"efficiency{port}"]
                    name = self._builder.unique_id("load", f"{row['name']}-bus{port}")
                    ends[port] = Load(
                        name, "", self._bus[row[f"bus{port}"]], share * sent_mw, is_exchange=True
                    )
            if "0" in ends and len(ends) > 1:
                capacity_mw = self._capacity(row, "p_nom")
                limits_mw = capacity_mw * row["p_min_pu"], capacity_mw * row["p_max_pu"]
                self._builder.add_dc_link(row["name"], list(ends.values()), row["active"], limits_mw)
            else:
                self._builder.loads += ends.values()

    def _add_units(self) -> None:
        taken = set()
        slacks = self._slack_generators()
        set_point_pu = {row["name"]: row["v_mag_pu_set"] for row in self._rows("Bus")}
        for kind in _UNITS:
            for row in self._take(kind, "bus"):
                name = f"{kind} {row['name']}" if row["name"] in taken else row["name"]
                taken.add(name)
                unit = Unit(name, "", self._bus[row["bus"]], row["active"], row["sign"] * self._power_mw(row))
                if kind == "Store":
                    # A store has no limit on its power.
                    limits_mw = 0.0, unit.output_mw
                else:
                    capacity_mw = row["sign"] * self._capacity(row, "p_nom")
                    limits_mw = capacity_mw * row["p_min_pu"], capacity_mw * row["p_max_pu"]
                unit.min_mw, unit.max_mw = sorted(limits_mw)
                unit.fuel = row["carrier"] if kind == "Generator" else "storage"
                unit.output_mvar = row["sign"] * row["q_set"]
                unit.is_slack = kind == "Generator" and row["name"] in slacks
                if unit.is_slack or (kind == "Generator" and row["control"] != "PQ"):
                    unit.voltage_pu = set_point_pu[row["bus"]]
                prices = [row["marginal_cost_quadratic"], row["marginal_cost"], 0.0]
                unit.cost_curve = costs.polynomial(prices, unit.min_mw, unit.max_mw)
                self._builder.units.append(unit)

    def _slack_generators(self) -> set[str]:
        """Return each sub-network's slack. Where PyPSA's is absent, it is the first generator that is not."""
        generators = self._network.generators
        active = generators[generators.active].sort_values(
            "control", key=lambda control: control != "Slack", kind="stable"
        )
        return {str(name) for name in active.bus.map(self._network.buses.sub_network).drop_duplicates().index}


def _at_ratio(nominal: Branch, row: _Row, ratio: float) -> BranchParameters:
    """Return a transformer's parameters at a ratio. One at bus1 is moved across the impedance to bus0."""
    factor, tap = (ratio**2, 1 / ratio) if row["tap_side"] == 1 else (1.0, ratio)
    shunt_pu = nominal.from_shunt_pu / factor
    return BranchParameters(nominal.impedance_pu * factor, shunt_pu, shunt_pu, tap, nominal.shift_rad)


def _first_snapshot(network: Any) -> Any:
    """Return a copy of a network's tables and first snapshot. `Network.copy` refuses a solver's model."""
    own = type(network)()
    own.set_snapshots(network.snapshots[:1])
    for component in network.components.values():
        target = own.components[component.name]
        target.static = component.static.copy()
        for attribute, series in component.dynamic.items():
            target.dynamic[attribute] = series.iloc[:1].copy()
    return own


def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else float(value)


NETCDF = FileFormat(
    "pypsa", "PyPSA", (".nc",), r"(?s)\A(?:.HDF|CDF[\x01\x02]).*buses_i", read_netcdf, is_text=False
)
TABLES = FolderFormat("pypsa-csv", "PyPSA", ".csv", _holds_tables, read_tables)
