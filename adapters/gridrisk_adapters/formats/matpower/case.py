"""From MATPOWER's tables to a grid."""

from pathlib import Path

import numpy as np

from gridrisk_adapters.formats.matpower.statements import evaluate
from gridrisk_adapters.formats.matpower.tokens import SourceError
from gridrisk_adapters.formats.matpower.values import Value
from gridrisk_adapters.text import read_text
from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.errors import InputError, refuse
from gridrisk_engine.grid.network import Branches, Buses, Grid, Units

MAX_FILE_MB = 64
MAX_BUSES = 100_000

_BUS_I, _BUS_TYPE, _PD, _GS, _AREA = 0, 1, 2, 4, 6
_GEN_BUS, _PG, _GEN_STATUS, _PMAX, _PMIN = 0, 1, 7, 8, 9
_F_BUS, _T_BUS, _BR_X, _RATE_A, _TAP, _SHIFT, _BR_STATUS = 0, 1, 3, 5, 8, 9, 10
_ISOLATED = 4
_NOT_MODELLED = {"dcline": "DC lines", "storage": "storage units", "switch": "switches"}


def read_matpower(path: Path) -> Grid:
    return parse_matpower(read_text(path, MAX_FILE_MB), str(path))


def parse_matpower(text: str, place: str) -> Grid:
    try:
        fields = evaluate(text)
    except SourceError as error:
        raise InputError(f"{place}: {error}") from error
    with np.errstate(all="ignore"):
        return _grid(fields, place)


def _grid(fields: dict[str, Value], place: str) -> Grid:
    bus = _table(fields, "bus", _GS + 1, place)
    gen = _table(fields, "gen", _PMIN + 1, place)
    branch = _table(fields, "branch", _BR_STATUS + 1, place)
    base_mva = _table(fields, "baseMVA", 1, place)
    if base_mva.size != 1 or not 0 < base_mva.item() < np.inf:
        raise InputError(f"{place}: mpc.baseMVA must be one positive number")
    if len(bus) > MAX_BUSES:
        raise InputError(f"{place}: {len(bus):,} buses are more than the limit of {MAX_BUSES:,}")

    numbers = bus[:, _BUS_I]
    whole = (numbers >= 0) & (numbers < 2**53) & (numbers == np.floor(numbers))
    faults = _faults("bus", numbers, whole, "is not a bus number")
    faults += _faults("bus", bus[:, _BUS_TYPE], np.isin(bus[:, _BUS_TYPE], (1, 2, 3, 4)), "is not a bus type")
    for name, named in (
        ("gen", gen[:, _GEN_BUS]),
        ("branch", branch[:, _F_BUS]),
        ("branch", branch[:, _T_BUS]),
    ):
        faults += _faults(name, named, np.isin(named, numbers), "is not a bus of mpc.bus")
    for name, status in ("gen", gen[:, _GEN_STATUS]), ("branch", branch[:, _BR_STATUS]):
        faults += _faults(name, status, np.isfinite(status), "is not a status")
    refuse(faults, place)

    tap = np.where(branch[:, _TAP] == 0, 1.0, branch[:, _TAP])
    ratings_mw = {
        name: np.where(mw == 0, np.inf, mw) for name, mw in zip("ABC", branch.T[_RATE_A:], strict=False)
    }
    return Grid(
        Buses(
            ids=tuple(str(int(number)) for number in numbers),
            in_service=bus[:, _BUS_TYPE] != _ISOLATED,
            demand_mw=bus[:, _PD] + bus[:, _GS],
            areas=tuple(f"{area:.0f}" for area in bus[:, _AREA]) if bus.shape[1] > _AREA else (),
        ),
        Units(
            ids=_row_numbers(gen),
            in_service=gen[:, _GEN_STATUS] > 0,
            bus=_rows_of(gen[:, _GEN_BUS], numbers),
            output_mw=gen[:, _PG].copy(),
            min_mw=gen[:, _PMIN].copy(),
            max_mw=gen[:, _PMAX].copy(),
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
        ),
        warnings=tuple(
            f"mpc.{name} is left out: {what} are not modelled, so the flows lack their effect"
            for name, what in _NOT_MODELLED.items()
            if len(fields.get(name, ""))
        ),
    )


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
