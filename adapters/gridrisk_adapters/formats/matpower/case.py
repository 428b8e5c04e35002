"""From MATPOWER's tables to a grid."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats import costs
from gridrisk_adapters.formats.matpower.interfaces import read_interfaces
from gridrisk_adapters.formats.matpower.statements import evaluate
from gridrisk_adapters.formats.matpower.tokens import SourceError
from gridrisk_adapters.formats.matpower.values import Value
from gridrisk_adapters.formats.reading import Inventory, Reading, Solution
from gridrisk_engine.arrays import Bools, Complexes, Floats, Ints
from gridrisk_engine.errors import InputError, raise_faults, refused_as
from gridrisk_engine.network.controls import Controls, DcLink
from gridrisk_engine.network.elements import BASE_MVA, AcData, Branches, Buses, Grid, Loads, Units
from gridrisk_engine.network.unit_kinds import kinds_of_fuels

# MATPOWER's columns, counted from 0, with one table or group of columns on each line.
_BUS_I, _BUS_TYPE, _PD, _QD, _GS, _BS, _AREA, _VM, _VA, _BASE_KV, _ZONE, _VMAX, _VMIN = range(13)
_GEN_BUS, _PG, _QG, _QMAX, _QMIN, _VG, _MBASE, _GEN_STATUS, _PMAX, _PMIN = range(10)
_RAMP_AGC = 16
_F_BUS, _T_BUS, _BR_R, _BR_X, _BR_B, _RATE_A, _RATE_B, _RATE_C, _TAP, _SHIFT, _BR_STATUS = range(11)
_BR_PF, _BR_QF, _BR_PT = range(13, 16)
_DC_STATUS, _PF, _PT, _QF, _QT, _VF, _VT, _DC_PMIN, _DC_PMAX, _QMINF, _QMAXF, _QMINT, _QMAXT = range(2, 15)
_MODEL, _STARTUP, _SHUTDOWN, _NCOST, _COST = range(5)

_PQ, _PV, _REF, _ISOLATED = range(1, 5)
_PIECEWISE = 1
_NOT_MODELLED = {"storage": "storage units", "switch": "switches"}
# Tables that extensions add for DC grids, FACTS devices and three-phase networks.
_OTHER_EQUIPMENT = (
    "busdc convdc branchdc dcbus dcconv dcbranch pst sssc load shunt bus3p line3p load3p gen3p xfmr3p"
)


def read_text_case(content: bytes, place: str) -> Reading:
    """Read a case from its MATLAB source, without running it."""
    with refused_as(place, SourceError):
        fields = evaluate(decode(content, place))
    return read_tables(fields, place)


@np.errstate(all="ignore")
def read_tables(fields: dict[str, Value], place: str) -> Reading:
    """Read a case from its fields, such as `bus` and `baseMVA`."""
    bus = _table(fields, "bus", _GS + 1, place)
    gen = _table(fields, "gen", _PMIN + 1, place)
    branch = _table(fields, "branch", _BR_STATUS + 1, place)
    base_mva = _table(fields, "baseMVA", 1, place)
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{place}: mpc.baseMVA must be one positive number")
    dcline, members, limits = (
        _table({name: np.empty(0), **fields}, name, columns, place)
        for name, columns in (("dcline", _QT + 1), ("if.map", 2), ("if.lims", 3))
    )

    numbers = bus[:, _BUS_I]
    whole = (numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers))
    faults = _faults("bus", numbers, whole, "is not a bus number")
    faults += _faults(
        "bus", bus[:, _BUS_TYPE], np.isin(bus[:, _BUS_TYPE], (_PQ, _PV, _REF, _ISOLATED)), "is not a bus type"
    )
    for name, named in (
        ("gen", gen[:, _GEN_BUS]),
        ("branch", branch[:, _F_BUS]),
        ("branch", branch[:, _T_BUS]),
        ("dcline", dcline[:, _F_BUS]),
        ("dcline", dcline[:, _T_BUS]),
    ):
        faults += _faults(name, named, np.isin(named, numbers), "is not a bus of mpc.bus")
    for name, status in ("gen", gen[:, _GEN_STATUS]), ("branch", branch[:, _BR_STATUS]):
        faults += _faults(name, status, np.isfinite(status), "is not a status")
    raise_faults(faults, place)

    tap = np.where(branch[:, _TAP] == 0, 1.0, branch[:, _TAP])
    ratings_mw = {
        name: np.where(mw == 0, np.inf, mw) for name, mw in zip("ABC", branch.T[_RATE_A:], strict=False)
    }
    buses = Buses(
        ids=tuple(str(int(number)) for number in numbers),
        in_service=bus[:, _BUS_TYPE] != _ISOLATED,
        areas=tuple(f"{area:.0f}" for area in bus[:, _AREA]) if bus.shape[1] > _AREA else (),
        names=_names(fields.get("bus_name"), len(bus)),
        nominal_kv=_nominal_kv(bus),
    )
    dc_ends = _rows_of(dcline[:, :2], numbers)
    unit_bus = _rows_of(gen[:, _GEN_BUS], numbers)
    is_running = (dcline[:, _DC_STATUS] > 0) & buses.in_service[dc_ends].all(axis=1)
    drawn = np.where(is_running[:, None], dcline[:, _PF : _QT + 1] * [1, -1, -1, -1], 0.0)
    grid = Grid(
        buses,
        Loads(
            ids=(*buses.ids, *(f"dc{row}-{end}" for row in _row_numbers(dcline) for end in ("from", "to"))),
            bus=np.append(np.arange(len(bus)), dc_ends),
            demand_mw=np.append(bus[:, _PD] + bus[:, _GS], drawn[:, :2]),
            exchanges=tuple(range(len(bus), len(bus) + dc_ends.size)),
        ),
        Units(
            ids=_row_numbers(gen),
            in_service=gen[:, _GEN_STATUS] > 0,
            bus=unit_bus,
            output_mw=gen[:, _PG].copy(),
            min_mw=gen[:, _PMIN].copy(),
            max_mw=gen[:, _PMAX].copy(),
            cost_curves=_costs(fields.get("gencost"), gen),
            ramp_mw_per_min=gen[:, _RAMP_AGC].copy() if gen.shape[1] > _RAMP_AGC else None,
            kinds=kinds_of_fuels(_names(fields.get("genfuel"), len(gen))),
        ),
        Branches(
            ids=_row_numbers(branch),
            in_service=branch[:, _BR_STATUS] > 0,
            from_bus=_rows_of(branch[:, _F_BUS], numbers),
            to_bus=_rows_of(branch[:, _T_BUS], numbers),
            reactance=branch[:, _BR_X] * tap / base_mva.item(),
            shift_rad=np.radians(branch[:, _SHIFT]),
            rating_mw=ratings_mw.pop("A"),
            other_ratings_mw=ratings_mw,
            transformers=tuple(np.flatnonzero(branch[:, [_TAP, _SHIFT]].any(axis=1)).tolist()),
        ),
        ac=_ac_data(bus, gen, branch, unit_bus, drawn[:, 2:], base_mva.item()),
        warnings=tuple(
            f"mpc.{name} is left out: {what} are not modelled, so the flows lack their effect"
            for name, what in _NOT_MODELLED.items()
            if len(fields.get(name, ""))
        ),
        controls=Controls(dc_links=_dc_links(dcline, is_running, len(bus))),
        interfaces=read_interfaces(members, limits, len(branch), place),
    )
    inventory = _inventory(fields, grid)
    grid = _with_converters(grid, dcline, is_running)
    inventory.later_elements = [f"gen:{name}" for name in grid.units.ids[len(gen) :]]
    return Reading(grid, inventory, _solution(bus, branch))


def _nominal_kv(bus: Floats) -> Floats | None:
    if bus.shape[1] <= _BASE_KV or not (bus[:, _BASE_KV] > 0).any():
        return None
    return np.where(bus[:, _BASE_KV] > 0, bus[:, _BASE_KV], np.nan)


def _with_converters(grid: Grid, dcline: Floats, is_running: Bools) -> Grid:
    """Return the grid with a unit at each end of a DC line that has a range of Mvar to hold its voltage with.

    An end keeps its Mvar if a generator at its bus has another set-point, since its own is then not meant.
    """
    units, ac = grid.units, grid.ac
    if ac is None or dcline.shape[1] <= _QMAXT:
        return grid
    loads = np.array(grid.loads.exchanges, np.int64)
    bus = grid.loads.bus[loads]
    voltage_pu = dcline[:, [_VF, _VT]].ravel()
    min_mvar, max_mvar = dcline[:, [_QMINF, _QMINT]].ravel(), dcline[:, [_QMAXF, _QMAXT]].ravel()
    is_contradicted = (units.bus == bus[:, None]) & (np.abs(ac.voltage_pu - voltage_pu[:, None]) > 1e-4)
    holds = np.repeat(is_running, 2) & (min_mvar < max_mvar) & (voltage_pu > 0) & ~is_contradicted.any(axis=1)
    if not holds.any():
        return grid
    loads = loads[holds]
    rows = range(len(units.ids), len(units.ids) + loads.size)

    def padded(values: Any, value: float = 0) -> Any:
        if values is None:
            return None
        return np.concatenate([values, np.full((loads.size, *values.shape[1:]), value, values.dtype)])

    units = Units(
        ids=(*units.ids, *(grid.loads.ids[load] for load in loads)),
        in_service=padded(units.in_service, True),
        bus=np.append(units.bus, bus[holds]),
        output_mw=padded(units.output_mw),
        min_mw=padded(units.min_mw),
        max_mw=padded(units.max_mw),
        cost_curves=padded(units.cost_curves, np.nan),
        ramp_mw_per_min=padded(units.ramp_mw_per_min),
        kinds=units.kinds and (*units.kinds, *[""] * loads.size),
        compensators=tuple(rows),
        converters=tuple(zip(rows, loads.tolist(), strict=True)),
    )
    ac = replace(
        ac,
        demand_mvar=np.where(grid.marked("load", tuple(loads.tolist())), 0.0, ac.demand_mvar),
        output_mvar=np.append(ac.output_mvar, -ac.demand_mvar[loads]),
        min_mvar=np.append(ac.min_mvar, min_mvar[holds]),
        max_mvar=np.append(ac.max_mvar, max_mvar[holds]),
        voltage_pu=np.append(ac.voltage_pu, voltage_pu[holds]),
    )
    return replace(grid, units=units, ac=ac)


def _dc_links(dcline: Floats, is_running: Bools, first_load: int) -> tuple[DcLink, ...]:
    links = []
    for row, in_service in enumerate(is_running.tolist()):
        limits_mw = dcline[row, _DC_PMIN : _DC_PMAX + 1].tolist() if dcline.shape[1] > _DC_PMAX else []
        from_load = first_load + 2 * row
        link = DcLink(f"dc{row + 1}", from_load, from_load + 1, *limits_mw)
        links.append(replace(link, in_service=in_service))
    return tuple(links)


def _inventory(fields: dict[str, Value], grid: Grid) -> Inventory:
    inventory = Inventory()
    read = {
        "bus": len(grid.buses.ids),
        "gen": len(grid.units.ids),
        "branch": len(grid.branches.ids),
        "dcline": len(grid.loads.exchanges) // 2,
    }
    for name in (*read, *_NOT_MODELLED, *_OTHER_EQUIPMENT.split()):
        table = fields.get(name, "")
        if not isinstance(table, str):
            inventory.count(name, len(table), read.get(name, 0))
    for name in _NOT_MODELLED:
        # The grid's own warnings name these.
        inventory.ignore(name, inventory.in_file[name], "not modelled")
    return inventory


def _solution(bus: Floats, branch: Floats) -> Solution:
    voltage_pu = _voltages_pu(bus) if bus.shape[1] > _VA else None
    slack_buses = tuple(np.flatnonzero(bus[:, _BUS_TYPE] == _REF).tolist())
    if branch.shape[1] > _BR_PT and branch[:, _BR_PF].any():
        from_mva = (branch[:, _BR_PF] + 1j * branch[:, _BR_QF]).astype(complex)
        return Solution(voltage_pu, from_mva, branch[:, _BR_PT], slack_buses, may_be_outdated=True)
    # Many cases keep voltages only as a start for the next solution.
    return Solution(voltage_pu, slack_buses=slack_buses, may_be_outdated=True)


def _voltages_pu(bus: Floats) -> Complexes:
    voltage_pu: Complexes = bus[:, _VM].astype(complex) * np.exp(1j * np.radians(bus[:, _VA]))
    return voltage_pu


def _ac_data(
    bus: Floats, gen: Floats, branch: Floats, unit_bus: Ints, dc_mvar: Floats, base_mva: float
) -> AcData | None:
    if bus.shape[1] <= _VMIN or not (bus[:, _QD].any() or branch[:, [_BR_R, _BR_B]].any()):
        return None
    charging_pu = 0.5j * branch[:, _BR_B].astype(complex) * base_mva / BASE_MVA
    return AcData(
        shunt_mva=bus[:, _GS] + 1j * bus[:, _BS],
        shunt_in_demand_mw=bus[:, _GS].copy(),
        min_pu=bus[:, _VMIN],
        max_pu=bus[:, _VMAX],
        start_pu=_voltages_pu(bus),
        demand_mvar=np.append(bus[:, _QD], dc_mvar),
        output_mvar=gen[:, _QG].copy(),
        min_mvar=gen[:, _QMIN],
        max_mvar=gen[:, _QMAX],
        voltage_pu=np.where(bus[unit_bus, _BUS_TYPE] == _PQ, np.nan, gen[:, _VG]),
        impedance_pu=(branch[:, _BR_R] + 1j * branch[:, _BR_X]).astype(complex) * BASE_MVA / base_mva,
        tap=np.where(branch[:, _TAP] == 0, 1.0, branch[:, _TAP]),
        from_shunt_pu=charging_pu,
        to_shunt_pu=charging_pu,
    )


def _costs(table: Value | None, gen: Floats) -> Floats | None:
    """Return the units' cost curves. One that cannot be read is unknown, and a new dispatch says so."""
    if not isinstance(table, np.ndarray) or table.shape[0] < max(len(gen), 1) or table.shape[1] <= _COST:
        return None
    curves = np.tile(costs.UNKNOWN, (len(gen), 1, 1))
    for unit, row in enumerate(table[: len(gen)].astype(float)):
        count = row[_NCOST] * (2 if row[_MODEL] == _PIECEWISE else 1)
        if row[_NCOST].is_integer() and 0 < count <= row.size - _COST:
            values = row[_COST : _COST + int(count)]
            curves[unit] = (
                costs.piecewise(values.reshape(-1, 2))
                if row[_MODEL] == _PIECEWISE
                else costs.polynomial(values, gen[unit, _PMIN], gen[unit, _PMAX])
            )
    return curves


def _names(cells: Value | None, count: int) -> tuple[str, ...]:
    if not isinstance(cells, list) or len(cells) != count:
        return ()
    return tuple(cell.strip() if isinstance(cell, str) else "" for cell in cells)


def _table(fields: dict[str, Value], name: str, columns: int, place: str) -> Floats:
    table = fields.get(name)
    if table is None:
        raise InputError(f"{place}: has no mpc.{name}: is it a whole MATPOWER case?")
    if not isinstance(table, np.ndarray):
        raise InputError(f"{place}: mpc.{name} must hold numbers")
    if not table.size:
        return np.empty((0, columns))
    if table.shape[1] < columns:
        raise InputError(f"{place}: mpc.{name} has {table.shape[1]} columns and needs at least {columns}")
    return table.astype(float)


def _faults(table: str, column: Floats, good: Bools, cause: str) -> list[str]:
    return [f"mpc.{table} row {row + 1}: {column[row]:.12g} {cause}" for row in np.flatnonzero(~good)]


def _row_numbers(table: Floats) -> tuple[str, ...]:
    return tuple(str(row + 1) for row in range(len(table)))


def _rows_of(named: Floats, numbers: Floats) -> Ints:
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers, named, sorter=order)]
