"""The branches that are above their limits, and what their flows rest on."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.results.common import FlowSource, Overload


def overloads(model: SystemModel, point: OperatingPoint) -> tuple[Overload, ...]:
    """Return every branch that the model's flows overload at this point, but for those that are accepted."""
    listed = listed_overloads(model, model.flows(point), model.loading(point))
    return tuple(each for each in listed if not each.accepted)


def listed_overloads(model: SystemModel, flow_mw: Floats, loading: Floats) -> tuple[Overload, ...]:
    """Return every branch above its rating, the worst first. `loading` is a share of `model.rating_mw`."""
    limits = model.settings.limits
    of_rating = loading * model.accepted_loading
    is_accepted = loading <= 1 + EPS
    allowed_min = np.where(of_rating > limits.short_term_loading + EPS, 0.0, limits.short_term_min)
    overloaded = np.flatnonzero(of_rating > 1 + EPS)
    worst_first = overloaded[np.argsort(-of_rating[overloaded], kind="stable")]
    return tuple(
        Overload(
            **model.describe_event(branch),
            flow_mw=float(flow_mw[branch]),
            loading=float(of_rating[branch]),
            allowed_min=None if is_accepted[branch] else float(allowed_min[branch]),
            accepted=bool(is_accepted[branch]),
        )
        for branch in worst_first.tolist()
    )


def flow_source(model: SystemModel) -> FlowSource:
    """Return what the model's flows are anchored to, or `dc` if they are plain DC flows."""
    return model.reference.source if model.reference else "dc"
