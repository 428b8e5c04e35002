"""The relays: which branches and units trip at a balanced operating point.

`_tripped` is the only place where that is written. The search, the gradient, the timelines, the plans, the
anchoring of the flows and the AC simulator all ask it.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import contains, selected, with_number
from gridrisk_engine.kernels.records import record


@record
class Relays:
    """The relays' settings, as `SystemModel.relays` gives them. The arrays are by branch."""

    trip_loading: Floats
    scheme_loading: Floats
    """The lowest at which a protection scheme acts, or infinity."""
    rating_mw: Floats
    onset_loading: float
    tolerance: float


@inner_kernel
def _tripped(relays: Relays, branches: Ints, loading: Floats, branches_out: Ints, power_mw: Floats) -> Ints:
    """Return the elements that trip. Branch k is element k, and unit k is element `rating_mw.size` + k.

    `branches` are those in service above their `watched_loading`, and `loading` has one value for each of
    them, which may be negative. `power_mw` is by entry, with the units first. All that is returned trips at
    once. The grid is then balanced and solved, and this is asked again.
    """
    tripped = branches[:0]
    for position in range(branches.size):
        branch = branches[position]
        if abs(loading[position]) > relays.trip_loading[branch] + relays.tolerance:
            tripped = with_number(tripped, branch)
    return tripped


@leaf_kernel
def watched_loading(relays: Relays, branch: int) -> float:
    """Return the loading up to which a branch sets nothing off and fails no sooner. A solver may omit it."""
    return float(min(relays.onset_loading, relays.trip_loading[branch], relays.scheme_loading[branch]))


@kernel
def read_relays(
    relays: Relays, branches: Ints, loading: Floats, branches_out: Ints, units_out: Ints, power_mw: Floats
) -> tuple[Ints, Ints, Floats]:
    """Return the elements in service that trip, the watched ones among `branches`, and their loadings."""
    watched = np.empty(branches.size, np.int64)
    readings = np.empty(branches.size)
    count = 0
    for position in range(branches.size):
        branch = branches[position]
        if abs(loading[position]) > watched_loading(relays, branch) and not contains(branches_out, branch):
            watched[count] = branch
            readings[count] = loading[position]
            count += 1
    tripped = _tripped(relays, watched[:count], readings[:count], branches_out, power_mw)
    if not tripped.size:
        return tripped, watched[:count], readings[:count]
    is_in_service = np.empty(tripped.size, np.bool_)
    for position, element in enumerate(tripped):
        is_out = contains(branches_out, element) or contains(units_out, element - relays.rating_mw.size)
        is_in_service[position] = not is_out
    return selected(tripped, is_in_service), watched[:count], readings[:count]
