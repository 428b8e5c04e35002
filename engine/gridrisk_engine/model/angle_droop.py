"""DC links that emulate an AC line: their power follows the angle between their ends, within their range.

The given state has each such link at its power. It then changes by droop · (the change of that angle).
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.model.layout import ModelLayout
from gridrisk_engine.model.operating_point import OperatingPoint

_SETTLED_MW = 1e-9
_MOST_SWEEPS = 200


def following_the_angles(model: ModelLayout, point: OperatingPoint) -> OperatingPoint:
    """Return a point just after the initial outages, once the links within one island have answered them."""
    links = model.grid.controls.dc_links
    if not any(link.droop_mw_per_rad for link in links) or point.outages == ((), ()):
        return point
    topology = model.network.without(point.branches_out)
    balanced = point.with_power(model.balanced(point.power_mw, topology, point.units_out))
    following, ends = [], []
    for number, link in enumerate(links):
        entries = model.entries_of_link(number)
        is_embedded = np.ptp(topology.island[model.bus[entries]]) == 0
        if link.droop_mw_per_rad and is_embedded and model.is_link_in_service(number, point):
            following.append(link)
            ends.append(entries)
    if not following:
        return point

    entries = np.array(ends)
    given = OperatingPoint((), (), model.given_mw)
    ptdf = _transfers(model, balanced, entries)
    change_rad = ptdf @ _angles_rad(model, balanced)
    change_rad -= _transfers(model, given, entries) @ _angles_rad(model, given)
    rad_per_mw = (ptdf * model.grid.branches.reactance) @ ptdf.T
    sent_mw = -point.power_mw[entries[:, 0]]
    # Each link in turn takes the power that suits the others'. That converges, since the matrix is definite.
    move_mw = np.zeros(len(following))
    for _ in range(_MOST_SWEEPS):
        earlier_mw = move_mw.copy()
        for row, link in enumerate(following):
            move_mw[row] = 0.0
            free_mw = (change_rad[row] - rad_per_mw[row] @ move_mw) / (
                1 / link.droop_mw_per_rad + rad_per_mw[row, row]
            )
            least_mw, most_mw = min(link.min_mw - sent_mw[row], 0.0), max(link.max_mw - sent_mw[row], 0.0)
            move_mw[row] = min(max(free_mw, least_mw), most_mw)
        if np.abs(move_mw - earlier_mw).max() < _SETTLED_MW:
            break
    power_mw = point.power_mw.copy()
    power_mw[entries] += np.outer(move_mw, [-1.0, 1.0])
    return point.with_power(power_mw)


def _transfers(model: ModelLayout, point: OperatingPoint, entries: Ints) -> Floats:
    """Return for each link the flows of 1 MW that goes between its ends over the AC branches.

    Those flows, times the angles across the branches, add up to the angle between the link's ends.
    """
    topology = model.network.without(point.branches_out)
    return np.array([topology.flow_change(model.bus[ends], np.array([1.0, -1.0])) for ends in entries])


def _angles_rad(model: ModelLayout, point: OperatingPoint) -> Floats:
    branches = model.grid.branches
    flow_mw = model.network.without(point.branches_out).flows(model.bus, point.power_mw)
    return flow_mw * branches.reactance + branches.shift_rad
