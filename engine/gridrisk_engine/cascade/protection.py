"""Protection: balance every island, and open every branch that relays see, until they see none."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.state import BranchStress
from gridrisk_engine.cascade.tape import Balanced, Tape
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel


class Protected(NamedTuple):
    """The point at which relays have come to rest."""

    point: OperatingPoint
    stress: BranchStress
    first_balanced_mw: Floats
    """The powers after the first balance, before any relay acted."""


def apply_outages(model: SystemModel, point: OperatingPoint, elements: Sequence[int]) -> OperatingPoint:
    """Return the point with these branches and units out of service. It is not balanced yet."""
    return point.with_outages(elements, model.branch_count)


def protect(model: SystemModel, point: OperatingPoint, tape: Tape | None = None) -> Protected:
    """Balance, solve the flows, and open all branches above their trip loading, until none is."""
    model = model.at(point)
    onset = model.settings.outages.onset_loading
    first_balanced_mw: Floats | None = None
    while True:
        if tape is not None:
            tape.append(Balanced(point))
        topology = model.network.without(point.branches_out)
        point = point.with_power(model.balanced(point.power_mw, topology, point.units_out))
        if first_balanced_mw is None:
            first_balanced_mw = point.power_mw
        tripped, stressed, loading, highest = _classify(
            model.signed_loading(point), onset, model.trip_loading
        )
        if not tripped.size:
            break
        point = point.with_branches_out(tripped.tolist())
    gone = topology.opened
    if point.units_out:
        gone = np.append(gone, model.branch_count + np.array(point.units_out))
    stress = BranchStress(gone, stressed, loading, highest, point.is_switched)
    return Protected(point, stress, first_balanced_mw)


@kernel
def _classify(signed_loading: Floats, onset: float, trip_loading: Floats) -> tuple[Ints, Ints, Floats, float]:
    """Return the branches that trip, those above the onset, their loadings, and the highest of those."""
    tripped_count = 0
    stressed_count = 0
    for branch in range(signed_loading.size):
        tripped_count += abs(signed_loading[branch]) > trip_loading[branch] + EPS
        stressed_count += abs(signed_loading[branch]) > onset

    tripped = np.empty(tripped_count, np.int64)
    found = 0
    for branch in range(signed_loading.size if tripped_count else 0):
        if abs(signed_loading[branch]) > trip_loading[branch] + EPS:
            tripped[found] = branch
            found += 1

    stressed = np.empty(stressed_count, np.int64)
    stressed_loading = np.empty(stressed_count)
    found = 0
    highest = 0.0
    for branch in range(signed_loading.size):
        if abs(signed_loading[branch]) > onset:
            highest = max(highest, abs(signed_loading[branch]))
            stressed[found] = branch
            stressed_loading[found] = signed_loading[branch]
            found += 1
    return tripped, stressed, stressed_loading, highest
