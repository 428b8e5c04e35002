"""ACTIVSg2000 as its telemetry shows it, from PYPOWER's solutions, and a daemon with default settings."""

import json
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from pypower.idx_brch import BR_STATUS, PF, QF
from pypower.idx_bus import BASE_KV, VM
from pypower.idx_gen import PG, QG

from currency import TEXAS
from pypower_reference import PypowerReference
from servers import Daemon, until

TAGS = 20_000
NOISE = 0.003
VOLTAGE_NOISE = 0.001


@cache
def _reference():
    return PypowerReference(TEXAS.path, has_limits=True)


@cache
def points(branches_out=()):
    """The element, the quantity and the true value of each tag, with these rows of branches out.

    Each branch has a breaker at each end. Currents fill the list up.
    """
    grid = TEXAS.grid
    solved = _reference().solved(branches_out)
    bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
    voltage_kv = bus[:, VM] * bus[:, BASE_KV]
    current_a = 1000 * np.hypot(branch[:, PF], branch[:, QF]) / (3**0.5 * voltage_kv[grid.branches.from_bus])
    columns = (
        ("branch", "in_service", branch[:, BR_STATUS]),
        ("branch", "in_service", branch[:, BR_STATUS]),
        ("gen", "in_service", grid.units.in_service),
        ("gen", "generation_mw", gen[:, PG]),
        ("gen", "generation_mvar", gen[:, QG]),
        ("load", "demand_mw", grid.loads.demand_mw),
        ("load", "demand_mvar", grid.ac.demand_mvar),
        ("branch", "flow_mw", branch[:, PF]),
        ("branch", "flow_mvar", branch[:, QF]),
        ("bus", "bus_voltage_kv", voltage_kv),
        ("branch", "current_a", current_a),
    )
    return [
        (f"{kind}:{name}", quantity, float(value))
        for kind, quantity, values in columns
        for row, (name, value) in enumerate(zip(grid.table(kind).ids, values, strict=True))
        if kind != "load" or grid.loads.demand_mw[row]
    ][:TAGS]


@cache
def _true_and_noise(branches_out):
    noise = {"in_service": 0.0, "bus_voltage_kv": VOLTAGE_NOISE}
    return np.array([(value, noise.get(quantity, NOISE)) for _, quantity, value in points(branches_out)]).T


def measured(branches_out, random):
    """Each tag's value in one scan."""
    true, noise = _true_and_noise(branches_out)
    return np.round(true * random.normal(1, noise), 2)


@contextmanager
def served(prefix="", **settings):
    """A daemon whose point map names the tags `prefix`T0, T1 and so on."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = (f"{prefix}T{tag},{element},{quantity}" for tag, (element, quantity, _) in enumerate(points()))
        (folder / "points.csv").write_text("\n".join(["tag,element,quantity", *rows]))
        grid = f"[grids.rts96]\nfile = {json.dumps(str(TEXAS.path))}\npoint_map = 'points.csv'"
        (folder / "grid.toml").write_text(grid)
        daemon = Daemon(folder, "--config", folder / "grid.toml", base={}, **settings)
        try:
            until(lambda: daemon.listening().logged("worker ready"))
            yield daemon
        finally:
            daemon.stop()
