"""The sums of flows that advice keeps within limits, beside each branch's own.

They are the interfaces, and the flows at which a protection scheme would act. The model's own operator, in a
cascade, looks at neither.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.model.flow_sums import FlowSums, linear_sums
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.schemes import NO_BRANCH, armed_schemes
from gridrisk_engine.model.system import SystemModel

HELD_LOADING = 0.98
"""A re-dispatch takes a sum no nearer to its limit than this, unless it is nearer already."""
_SLACK_MW = 1e-4


class HeldFlow(NamedTuple):
    """A weighted sum of the flows of some distinct closed branches, and the change that it may undergo."""

    branches: Ints
    weights: Floats
    least_mw: float
    most_mw: float
    """The range of its change that a re-dispatch aims at."""
    limits_mw: tuple[float, float]
    """The range of its change within which it breaks no limit."""

    def is_within_limits(self, change_mw: Floats) -> bool:
        """Say whether it breaks no limit after these changes of all branches' flows."""
        return self._is_within(change_mw, *self.limits_mw)

    def is_on_target(self, change_mw: Floats) -> bool:
        """Say whether it is then where a re-dispatch aims."""
        return self._is_within(change_mw, self.least_mw, self.most_mw)

    def _is_within(self, change_mw: Floats, least_mw: float, most_mw: float) -> bool:
        return bool(least_mw - _SLACK_MW <= self.weights @ change_mw[self.branches] <= most_mw + _SLACK_MW)


def held_flows(
    model: SystemModel, point: OperatingPoint, real: tuple[Floats, Floats] | None = None
) -> list[HeldFlow]:
    """Return what a re-dispatch from this balanced point must hold.

    `real` has each branch's flow at its from end and its loading there, in place of the model's own.
    """
    model = model.at(point)
    if not (model.grid.interfaces or model.grid.schemes):
        return []
    is_closed = model.topology(point).closed
    held = []
    for branches, weights, now_mw, low_mw, high_mw in _limited_sums(model, point, real):
        least_mw, most_mw = low_mw - now_mw, high_mw - now_mw
        low_margin_mw, high_margin_mw = (1 - HELD_LOADING) * np.abs(
            np.nan_to_num([low_mw, high_mw], posinf=0, neginf=0)
        )
        # A narrow range leaves no room for both margins.
        room_mw = (high_mw - low_mw) / 2
        aims_mw = [least_mw + min(low_margin_mw, room_mw), most_mw - min(high_margin_mw, room_mw)]
        if least_mw <= 0 <= most_mw:
            aims_mw = [min(aims_mw[0], 0.0), max(aims_mw[1], 0.0)]
        is_live = is_closed[branches]
        held.append(
            HeldFlow(branches[is_live], weights[is_live], aims_mw[0], aims_mw[1], (least_mw, most_mw))
        )
    return held


def _limited_sums(
    model: SystemModel, point: OperatingPoint, real: tuple[Floats, Floats] | None
) -> Iterator[tuple[Ints, Floats, float, float, float]]:
    """Yield the branches and the weights of each sum, its flow, and its lowest and highest flow."""
    interfaces = model.interfaces
    flow_mw = real[0] if real else model.flows(point)
    now_mw, scheme_mw = (
        each.of(flow_mw) if real else linear_sums(each, flow_mw)
        for each in (interfaces.sums, model.scheme_sums)
    )
    low_mw, high_mw = interfaces.range_mw(interfaces.accepted_loading)
    for row in range(now_mw.size):
        yield *_members(interfaces.sums, row), now_mw[row], low_mw[row], high_mw[row]
    if not model.grid.schemes:
        return
    schemes = model.schemes
    for row in armed_schemes(schemes, point.arrays()).tolist():
        if schemes.watches_mw[row]:
            yield *_members(model.scheme_sums, row), scheme_mw[row], schemes.low_mw[row], schemes.high_mw[row]
        elif (branch := schemes.watched_branch[row]) != NO_BRANCH:
            most_mw = model.flow_limits(point, schemes.above_loading[row])[branch]
            if real:
                room_mw = (schemes.above_loading[row] - real[1][branch]) * model.rating_mw[branch]
                most_mw = max(abs(flow_mw[branch]) + room_mw, 0.0)
            yield np.array([branch]), np.ones(1), flow_mw[branch], -most_mw, most_mw


def _members(sums: FlowSums, row: int) -> tuple[Ints, Floats]:
    members = slice(*sums.start[row : row + 2])
    return sums.branches[members], sums.weights[members]
