"""The parameters of a pandapower network's branches, as pandapower's own converter works them out."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from gridrisk_adapters.formats.steps import MOST_STEPS, BranchParameters
from gridrisk_engine.network.elements import BASE_MVA

WINDINGS = "hv", "mv", "lv"
CURVES = "tap_curves"
"""The key under which a network from a file holds the curves of its tap-dependent impedances."""
_BRANCH_TABLES = "line", "trafo", "trafo3w", "impedance"
_OTHER_TABLES = "bus", "trafo_characteristic_table", "characteristic"
_HONOURED_OPTIONS = "trafo_model", "calculate_voltage_angles"
_NEGLIGIBLE = 1e-12
_NO_IMPEDANCE_PU = 1e-10


def branch_parameters(net: Any, tables: dict[str, Any] | None = None) -> dict[str, list[BranchParameters]]:
    """Return the parameters of each table's branches. `tables` takes the place of the network's own.

    For `trafo3w`, all the high-voltage windings come first, then the medium ones, then the low ones.
    """
    import pandapower
    from pandapower.converter.pypower import to_ppc
    from pandapower.pypower import idx_brch as column

    # The converter drops what is out of service, so it gets a copy in which nothing is.
    bare = pandapower.create_empty_network(f_hz=net.f_hz, sn_mva=BASE_MVA)
    tables = tables or {name: net[name] for name in _BRANCH_TABLES if name in net}
    for name, frame in (tables | {name: net[name] for name in _OTHER_TABLES if name in net}).items():
        bare[name] = copy.deepcopy(frame)
        if "in_service" in bare[name]:
            bare[name]["in_service"] = True
    if CURVES in net:
        _apply_curves(bare, net[CURVES])
    pandapower.create_ext_grid(bare, bare.bus.index[0])
    saved = net.get("user_pf_options", {})
    options = {name: saved[name] for name in _HONOURED_OPTIONS if name in saved}
    convert = partial(to_ppc, bare, check_connectivity=False, init="flat", mode="pf", **options)
    try:
        case = convert()
    except UserWarning:
        # The converter refuses a winding whose impedance to the star point is exactly 0.
        for frame in bare.trafo3w, bare.get("trafo_characteristic_table", {}):
            if "vk_hv_percent" in frame:
                frame["vk_hv_percent"] *= 1 + _NEGLIGIBLE
        case = convert()

    table = case["branch"].real.T
    spans = bare._pd2ppc_lookups["branch"]
    impedance_pu = table[column.BR_R] + 1j * table[column.BR_X]
    windings_pu = impedance_pu[slice(*spans.get("trafo3w", (0, 0)))]
    windings_pu[np.abs(windings_pu) < _NO_IMPEDANCE_PU] = 0
    from_shunt_pu = (case.get("branch_g", 0) + 1j * table[column.BR_B]) / 2
    to_shunt_pu = from_shunt_pu + (case.get("branch_g_asym", 0) + 1j * case.get("branch_b_asym", 0)) / 2
    tap = np.where(table[column.TAP] == 0, 1, table[column.TAP])
    columns = impedance_pu, from_shunt_pu, to_shunt_pu, tap, np.radians(table[column.SHIFT])
    parameters = [BranchParameters(*row) for row in zip(*columns, strict=True)]
    return {name: parameters[first:end] for name, (first, end) in spans.items()}


def tap_steps(
    net: Any, table: str, prefix: str, rows: list[dict[str, Any]]
) -> Iterator[tuple[dict[str, Any], list[BranchParameters]]]:
    """Yield each row that has a tap changer, with its tapped branch's parameters from the lowest tap up.

    `prefix` begins the names of the tap changer's columns.
    """
    changers = [(row, positions) for row in rows if (positions := _positions(net, prefix, row))]
    if not changers:
        return
    # Each transformer is copied once for each tap, so that one call converts them all.
    copies = net[table].loc[[row["index"] for row, positions in changers for _ in positions]]
    copies = copies.reset_index(drop=True)
    copies[f"{prefix}_pos"] = np.concatenate([positions for _, positions in changers], dtype=float)
    if any(row.get("tap_dependency_table") for row, _ in changers):
        # The converter looks up one step for each characteristic, so each step becomes one.
        steps = net.trafo_characteristic_table.reset_index(drop=True)
        place = {key: row for row, key in enumerate(zip(steps.id_characteristic, steps.step, strict=True))}
        keys = zip(copies.id_characteristic_table, copies.tap_pos, strict=True)
        copies["id_characteristic_table"] = [place.get(key, -1) for key in keys]
        net = copy.copy(net)
        net["trafo_characteristic_table"] = steps.assign(id_characteristic=steps.index)
    parameters = branch_parameters(net, {table: copies})[table]
    first = 0
    for row, positions in changers:
        start = first + (len(copies) * WINDINGS.index(row["tap_side"]) if table == "trafo3w" else 0)
        own = parameters[start : start + len(positions)]
        first += len(positions)
        if len(set(own)) > 1:
            yield row, own


def _positions(net: Any, prefix: str, row: dict[str, Any]) -> range:
    """Return a tap changer's positions, or none if the row does not give them all."""
    is_given = all(f"{prefix}_{name}" in row for name in ("min", "max", "pos"))
    if not is_given or row.get(f"{prefix}_side") not in WINDINGS:
        return range(0)
    positions = range(int(row[f"{prefix}_min"]), int(row[f"{prefix}_max"]) + 1)
    if not 1 < len(positions) <= MOST_STEPS:
        return range(0)
    if row.get("tap_dependency_table") and prefix == "tap":
        steps = net.trafo_characteristic_table
        if not set(positions) <= set(steps.step[steps.id_characteristic == row["id_characteristic_table"]]):
            return range(0)
    return positions


def _apply_curves(net: Any, curves: dict[int, dict[str, Any]]) -> None:
    """Set the impedances that older files give as curves over the tap position."""
    for frame in net.trafo, net.trafo3w:
        if "tap_dependent_impedance" not in frame:
            continue
        columns = [name for name in frame if name.startswith("vk") and name.endswith("_characteristic")]
        for index in frame.index[frame.tap_dependent_impedance.fillna(False).astype(bool)]:
            for name, curve in frame.loc[index, columns].dropna().items():
                value = _evaluate(curves[int(curve)], frame.tap_pos[index])
                frame.loc[index, name.removesuffix("_characteristic")] = value
        frame["tap_dependent_impedance"] = False


def _evaluate(curve: dict[str, Any], position: float) -> float:
    # Imported late, since it would slow the start of every command.
    from scipy.interpolate import PchipInterpolator, interp1d

    points = curve["x_vals"], curve["y_vals"]
    if curve["class"] == "Characteristic":
        return float(np.interp(position, *points))
    if curve["class"] != "SplineCharacteristic":
        raise ValueError(f"a tap-dependent impedance is a {curve['class']}, which is not supported")
    if curve.get("interpolator_kind") == "Pchip":
        return float(PchipInterpolator(*points)(position))
    kind = (curve.get("kwargs") or curve).get("kind", "quadratic")
    return float(interp1d(*points, kind=kind, fill_value="extrapolate")(position))
