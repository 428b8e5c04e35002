"""The branches that are above their limits, and what their flows rest on."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.model.timed_limits import SOURCES
from gridrisk_engine.results.common import FlowSource, Overload


def overloads(model: SystemModel, point: OperatingPoint) -> tuple[Overload, ...]:
    """Return every branch that the model's flows overload at this point, but for those that are accepted."""
    listed = listed_overloads(model, model.flows(point), model.loading(point))
    return tuple(each for each in listed if not each.accepted)


def listed_overloads(model: SystemModel, flow_mw: Floats, loading: Floats) -> tuple[Overload, ...]:
    """Return every branch above its rating, the worst first. `loading` is a share of `model.rating_mw`."""
    of_rating = loading * model.accepted_loading
    overloaded = np.flatnonzero(of_rating > 1 + EPS)
    worst_first = overloaded[np.argsort(-of_rating[overloaded], kind="stable")]
    return tuple(
        _overload(model, branch, float(flow_mw[branch]), float(of_rating[branch]), loading[branch] <= 1 + EPS)
        for branch in worst_first.tolist()
    )


def _overload(model: SystemModel, row: int, flow_mw: float, loading: float, is_accepted: bool) -> Overload:
    table = model.timed_limits
    limits = table.listed(row)
    lasting = [each.loading for each in limits if each.minutes >= model.settings.limits.short_term_min]
    return Overload(
        **model.describe_event(row),
        flow_mw=flow_mw,
        loading=loading,
        allowed_min=None if is_accepted else float(table.allowed_min(row, np.array(loading))),
        accepted=bool(is_accepted),
        short_term_loading=max(lasting, default=1.0),
        limits=limits,
        limits_from=SOURCES[table.source[row]],
    )


def flow_source(model: SystemModel) -> FlowSource:
    """Return what the model's flows are anchored to, or `dc` if they are plain DC flows."""
    return model.reference.source if model.reference else "dc"
