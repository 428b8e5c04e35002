"""How far each unit and load may move in a plan, and in what time."""

import math
from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.system import EPS
from gridrisk_engine.network.unit_kinds import is_of_kind
from gridrisk_engine.plans.switching import Switching

_LEAST_MOVE_SHARE = 0.001
_MOST_LEAST_MOVE_MW = 5.0


class AllowedMoves(NamedTuple):
    """By entry, the moves that a plan may make after a switching, in MW into the grid."""

    low_mw: Floats
    high_mw: Floats
    """The range that it can be ramped or cut to."""
    least_mw: Floats
    """The least size of a move within that range."""
    trip_mw: Floats
    """The move that shutting it down would be, or 0 if it may not be shut down."""


def least_move_mw(switching: Switching) -> float:
    """Return the size below which a move is not worth a call."""
    model = switching.situation.model
    settings = model.settings
    if settings.plans.min_move_mw is not None:
        return settings.plans.min_move_mw
    by_size_mw = math.floor(min(_LEAST_MOVE_SHARE * model.demand_mw(model.given_mw), _MOST_LEAST_MOVE_MW))
    return max(settings.advice.min_move_mw, by_size_mw if settings.costs.call_cost else 0.0)


def allowed_moves(switching: Switching, ramp_min: float = math.inf, with_trips: bool = False) -> AllowedMoves:
    """Return the moves that the settings allow, and that the units can make in so many minutes."""
    situation = switching.situation
    model = switching.model
    settings = model.settings
    power_mw = switching.point.power_mw
    units = slice(model.unit_count)
    low_mw, high_mw = SetPoints(model, switching.point).target_range() - power_mw
    ramp_min = min(ramp_min, settings.plans.max_ramp_min or math.inf)
    if math.isfinite(ramp_min):
        reach_mw = model.ramp_mw * ramp_min / settings.time.interval_min
        low_mw[units] = np.maximum(low_mw[units], -reach_mw)
        high_mw[units] = np.minimum(high_mw[units], reach_mw)

    least_mw = np.full(power_mw.size, least_move_mw(switching))
    if settings.redispatch.by_kind:
        # A unit that is started must reach its Pmin.
        least_mw[units] = np.maximum(least_mw[units], model.min_mw * (power_mw[units] == 0))
    # A small load may be shed whole, where nothing else helps.
    loads = slice(model.first_load, None)
    least_mw[loads] = np.clip(high_mw[loads], settings.advice.min_move_mw, least_mw[loads])
    low_mw[situation.is_fixed | (-low_mw < least_mw - EPS)] = 0.0
    high_mw[situation.is_fixed | (high_mw < least_mw - EPS)] = 0.0

    trip_mw = np.zeros(power_mw.size)
    if with_trips and situation.allows("trip"):
        may_trip = ~situation.is_fixed[units] & ~is_of_kind(model.kinds, "nuclear")
        may_trip &= np.abs(power_mw[units]) >= least_mw[units]
        may_trip[list(model.grid.units.external_grids)] = False
        trip_mw[units] = -power_mw[units] * may_trip
    return AllowedMoves(low_mw, high_mw, least_mw, trip_mw)
