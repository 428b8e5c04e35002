"""A PyPSA network's snapshots as a schedule for the grid that is read from that network."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from gridrisk_adapters.formats import files_at, pypsa
from gridrisk_adapters.formats.schedules.times import Clock
from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import InputError, refused_as
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.schedule import HOUR_S, Schedule, column_of
from gridrisk_engine.network.validation import some_of

_UNITS = "Generator", "StorageUnit", "Store"
_UNREAD_INPUTS = "q_set", "p_min_pu", "v_mag_pu_set", "efficiency", "phase_shift"


def is_network(path: Path) -> bool:
    """Say whether a path may be that of a PyPSA network."""
    return path.is_dir() or path.suffix.lower() == ".nc"


def read_snapshots(source: Any, grid: Grid, clock: Clock, place: str) -> tuple[Schedule, list[str]]:
    """Return the schedule, and a warning that names the time series which are not followed."""
    network = source
    if isinstance(source, Path):
        files = files_at(source) if source.is_dir() else {"network.nc": files_at(source)[source.name]}
        network = pypsa.network_of(files, "" if source.is_dir() else "network.nc", place)
    if not hasattr(network, "snapshots"):
        raise InputError(f"a schedule is a path or a PyPSA network, not a {type(source).__name__}")
    names = Names(grid)
    with refused_as(place, InputError, ValueError):
        times_s = _times_s(network, clock)
        values = {column_of(grid, names, name).name: own for name, own in _series(network, grid, names)}
    if not values:
        raise InputError(f"{place}: has no time series of loads, units, links or ratings")
    unread = [
        f"{component.name}.{attribute}"
        for component in network.components.values()
        for attribute, series in component.dynamic.items()
        if attribute in _UNREAD_INPUTS and (series.nunique() > 1).any()
    ]
    warnings = [f"{place}: these time series are not followed: {some_of(unread)}"] * bool(unread)
    return Schedule.of(times_s, values), warnings


def _times_s(network: Any, clock: Clock) -> list[float]:
    snapshots = list(network.snapshots.get_level_values(-1))
    if not all(isinstance(each, datetime) for each in snapshots):
        return [clock.required_start_s("it") + HOUR_S * number for number in range(len(snapshots))]
    # PyPSA's times have no zone, and no day on which the clocks change.
    times_s = [Clock().unix_s(each.to_pydatetime()) for each in snapshots]
    if len(set(times_s)) < len(times_s):
        raise ValueError("its investment periods repeat their times: give the network of one period")
    return times_s


def _series(network: Any, grid: Grid, names: Names) -> Iterator[tuple[str, Floats]]:
    """Powers are the set-points, or else the results of an optimisation, as when the grid is read."""

    def of(kind: str, attribute: str, prefix: Kind, *other_forms: str) -> Iterator[tuple[str, Any, Floats]]:
        """Yield the ID in the grid, the static row and the values of each active element with a series."""
        component = network.components[kind]
        for name, series in component.dynamic.get(attribute, {}).items():
            row = component.static.loc[name]
            forms = (form.format(name) for form in (*other_forms, "{}"))
            own_id = next((each for each in forms if names.by_id(prefix, each)), None)
            if own_id and row.get("active", True):
                yield own_id, row, series.to_numpy(float)

    for own_id, row, values in of("Load", "p_set", "load"):
        yield f"load:{own_id}", -row["sign"] * values
    has_set_points = any(
        np.nan_to_num(network.get_switchable_as_dense(kind, "p_set").iloc[0]).any() for kind in _UNITS
    )
    slack = {grid.units.ids[row] for row in grid.units.slack} if has_set_points else set()
    for kind in _UNITS:
        outputs = {own_id: row["sign"] * mw for own_id, row, mw in of(kind, "p", "gen", f"{kind} {{}}")}
        if has_set_points:
            fixed = network.components[kind].static.p_set.dropna().index
            for own_id in (
                f"{kind} {name}" if names.by_id("gen", f"{kind} {name}") else name for name in fixed
            ):
                if unit := names.by_id("gen", own_id):
                    outputs[own_id] = np.full(len(network.snapshots), grid.units.output_mw[unit.row])
            for own_id, row, values in of(kind, "p_set", "gen", f"{kind} {{}}"):
                outputs[own_id] = row["sign"] * np.where(np.isnan(values), outputs.get(own_id, 0.0), values)
        yield from ((f"gen:{own_id}", mw) for own_id, mw in outputs.items() if own_id not in slack)
    for own_id, row, shares in of("Generator", "p_max_pu", "gen"):
        is_chosen = row["p_nom_extendable"] and row["p_nom_opt"] > 0
        yield f"pmax:{own_id}", shares * row["p_nom_opt" if is_chosen else "p_nom"]
    for attribute in ("p0", "p_set") if has_set_points else ("p0",):
        yield from ((f"dc:{own_id}", mw) for own_id, _, mw in of("Link", attribute, "dc"))
    for kind, form in ("Line", "{}"), ("Transformer", "transformer {}"):
        for own_id, _, shares in of(kind, "s_max_pu", "branch", form):
            rating_mw = grid.branches.rating_mw[names.find(own_id, "branch").row]
            if shares[0] > 0:
                yield f"rating:{own_id}", np.maximum(shares / shares[0], 1e-6) * rating_mw
