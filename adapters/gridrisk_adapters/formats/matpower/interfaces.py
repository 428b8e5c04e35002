"""MATPOWER's interfaces, which are the tables `mpc.if.map` and `mpc.if.lims`."""

import math
from collections import Counter, defaultdict

from gridrisk_engine.arrays import Floats
from gridrisk_engine.errors import raise_faults
from gridrisk_engine.network.limits import Interface


def read_interfaces(members: Floats, limits: Floats, branch_count: int, place: str) -> tuple[Interface, ...]:
    """Return the interfaces, which go by their numbers.

    A row of `members` is an interface and a branch, which is negative if its flow counts against its
    direction. A row of `limits` is an interface with its lowest and highest MW.
    """
    faults = []
    weights: dict[str, Counter[int]] = defaultdict(Counter)
    for row, (number, branch) in enumerate(members[:, :2].tolist(), 1):
        if branch.is_integer() and 1 <= abs(branch) <= branch_count:
            weights[f"{number:.12g}"][int(abs(branch)) - 1] += 1 if branch > 0 else -1
        else:
            faults.append(f"mpc.if.map row {row}: {branch:.12g} is not a row of mpc.branch")
    ranges_mw = dict.fromkeys(weights, (-math.inf, math.inf))
    for row, (number, min_mw, max_mw) in enumerate(limits[:, :3].tolist(), 1):
        name = f"{number:.12g}"
        if name not in weights:
            faults.append(f"mpc.if.lims row {row}: interface {name} has no branch in mpc.if.map")
        elif not min_mw <= max_mw:
            faults.append(f"mpc.if.lims row {row}: the lower limit must not be above the upper one")
        else:
            ranges_mw[name] = max(min_mw, ranges_mw[name][0]), min(max_mw, ranges_mw[name][1])
    raise_faults(faults, place)
    return tuple(
        Interface(name, tuple(own), tuple(map(float, own.values())), *ranges_mw[name])
        for name, own in weights.items()
    )
