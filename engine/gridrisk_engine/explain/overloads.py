"""The branches and interfaces that are above their limits, and what their flows rest on."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.model.timed_limits import SOURCES
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.common import FlowSource, Overload


def overloads(model: SystemModel, point: OperatingPoint) -> tuple[Overload, ...]:
    """Return all that the model's flows overload at this point, but for what is accepted."""
    listed = listed_overloads(model, model.flows(point), model.loading(point), model.interface_flows(point))
    return tuple(each for each in listed if not each.accepted)


def listed_overloads(
    model: SystemModel, flow_mw: Floats, loading: Floats, interface_mw: Floats | None = None
) -> tuple[Overload, ...]:
    """Return every branch and interface above its limit, the worst first.

    `loading` is a share of `model.rating_mw`. An interface whose flow is NaN is left out.
    """
    of_rating = loading * model.accepted_loading
    if interface_mw is not None and interface_mw.size:
        flow_mw = np.append(flow_mw, interface_mw)
        loading = np.append(loading, model.interfaces.loading(interface_mw))
        of_rating = np.append(of_rating, model.interfaces.share_of_limits(interface_mw))
    overloaded = np.flatnonzero(of_rating > 1 + EPS)
    worst_first = overloaded[np.argsort(-of_rating[overloaded], kind="stable")]
    return tuple(
        _overload(model, row, float(flow_mw[row]), float(of_rating[row]), loading[row] <= 1 + EPS)
        for row in worst_first.tolist()
    )


def _overload(model: SystemModel, row: int, flow_mw: float, loading: float, is_accepted: bool) -> Overload:
    table = model.timed_limits
    interface = row - model.branch_count
    return Overload(
        **model.grid.describe(Element("branch", row) if interface < 0 else Element("interface", interface)),
        flow_mw=flow_mw,
        loading=loading,
        allowed_min=None if is_accepted else table.allowed_min(row, loading),
        accepted=bool(is_accepted),
        short_term_loading=float(table.short_term_loading[row]),
        limits=table.listed(row),
        limits_from=SOURCES[table.source[row]],
    )


def flow_source(model: SystemModel) -> FlowSource:
    """Return what the model's flows are anchored to, or `dc` if they are plain DC flows."""
    return model.reference.source if model.reference else "dc"
