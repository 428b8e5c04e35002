"""A point with an AC solution near one that has none, since a programme needs a solution's sensitivities."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.redispatch import target_range
from gridrisk_engine.explain.ac_check import AcExamination
from gridrisk_engine.opf.redispatch_lp import RedispatchLP, new_solver
from gridrisk_engine.plans.switching import Switching
from gridrisk_engine.work import Steps

_SHARE_OF_GREATEST_FALL = 0.4
_MOST_BRANCHES = 10
_EASING_PRICE_RATIO = 10


def weakest_bus(safe: AcExamination, failed: AcExamination) -> int:
    """Return the bus whose voltage falls most from a solution to where the search for another stalled."""
    return int((np.abs(safe.state.flow.voltage_pu) - np.abs(failed.state.flow.voltage_pu)).argmax())


def eased_target(switching: Switching, failed: AcExamination, share: float) -> Steps[Floats | None]:
    """Return powers with this share less load in the area of a collapse, and less flow on its branches.

    The area is where the voltage had gone furthest when the search for a solution stalled. The target is no
    plan: it may move any unit and load.
    """
    model, point = switching.model, switching.point
    on = model.at(point)
    given_pu, flow = np.abs(failed.system.ac.start_pu), failed.state.flow
    gone_pu = np.abs(np.where(given_pu > 0, given_pu, 1.0) - np.abs(flow.voltage_pu)) * flow.is_unsolved
    is_in_area = gone_pu >= _SHARE_OF_GREATEST_FALL * gone_pu.max()
    low_mw, high_mw = target_range(model, point, below_minimum=True)
    is_shed = is_in_area[on.bus] & (np.arange(low_mw.size) >= model.first_load)
    low_mw[is_shed] *= 1 - share

    branches = on.grid.branches
    flow_mw = np.abs(model.flows(point))
    reactive_loss = (
        branches.reactance * flow_mw**2 * (is_in_area[branches.from_bus] | is_in_area[branches.to_bus])
    )
    heaviest = np.argsort(-reactive_loss, kind="stable")[
        : min(np.count_nonzero(reactive_loss > 0), _MOST_BRANCHES)
    ]
    limit_mw = model.flow_limits(point, np.inf)
    limit_mw[heaviest] = (1 - share) * flow_mw[heaviest]
    lp = RedispatchLP(new_solver(), model, point, low_mw, high_mw)
    return (yield from lp.solve_within(limit_mw, _EASING_PRICE_RATIO * model.settings.costs.generation_cost))
