"""The changes within one interval of a cascade, relay trips included."""

from collections.abc import Iterator

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.explain.frames import interval_frames
from gridrisk_engine.model.system import EPS
from gridrisk_engine.network.elements import Element
from gridrisk_engine.results.assessment import Moment
from gridrisk_engine.results.common import Named


def moments(simulator: CascadeSimulator, state: CascadeState, event: int, at_min: float) -> Iterator[Moment]:
    """Yield the changes in the interval of `event`, in order, each with the load in MW that it loses.

    The graph does not keep them, so the interval is simulated again.
    """
    for frame in interval_frames(simulator, state, event, at_min)[1]:
        if frame.what != "load" or frame.loss_mw > EPS:
            elements = tuple(Named(**simulator.model.describe_event(each)) for each in frame.events)
            grid = simulator.model.at(frame.point).grid
            near = None if frame.bus is None else Named(**grid.describe(Element("bus", frame.bus)))
            yield Moment(
                at_min=at_min,
                what=frame.what,
                elements=elements,
                loss_mw=frame.loss_mw,
                near=near,
                schemes=frame.schemes,
            )
