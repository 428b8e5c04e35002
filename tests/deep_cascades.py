"""The states of deep random cascades, in which islands form, the voltage collapses and load is shed."""

import numpy as np

MOST_OUTAGES = 40
MOST_SHEDDINGS = 6


def balanced(model, point):
    return point.with_power(model.balanced(point.power_mw, model.topology(point), point.units_out))


def deep_states(model, solver, count, seed=0):
    """Heavily loaded branches go out one after another, with units and re-dispatch in between."""
    random = np.random.default_rng(seed)
    states = []
    while len(states) < count:
        first = random.choice(np.flatnonzero(model.grid.live_branches))
        point, sheddings = model.after_outages([first]), 0
        while len(point.branches_out) + len(point.units_out) <= MOST_OUTAGES and sheddings <= MOST_SHEDDINGS:
            point = balanced(model, point)
            (answer,) = solver.solve([point])
            states.append(point)
            if answer.is_unsolved.any():
                point, sheddings = _after_shedding(model, point, answer), sheddings + 1
            elif answer.loading.any():
                point = _after_next_event(model, point, answer, random)
            else:
                break
    return states[:count]


def _after_shedding(model, point, answer):
    magnitude_pu = np.where(answer.is_unsolved, abs(answer.voltage_pu), np.inf)
    is_shed = (magnitude_pu[model.bus] < magnitude_pu.min() + 0.15) & (point.power_mw < 0)
    return point.with_power(point.power_mw * np.where(is_shed, 0.7, 1))


def _after_next_event(model, point, answer, random):
    output_mw = point.power_mw[: model.unit_count]
    draw = random.random()
    if draw < 0.15 and output_mw.max() > 0:
        unit = random.choice(output_mw.size, p=output_mw.clip(0) / output_mw.clip(0).sum())
        return point.with_outages([model.branch_count + unit], model.branch_count)
    if draw < 0.25:
        power_mw = point.power_mw.copy()
        power_mw[: model.unit_count] *= np.where(random.random(output_mw.size) < 0.1, 0.7, 1)
        return point.with_power(power_mw)
    stressed = np.argsort(-answer.loading)[: min(4, np.count_nonzero(answer.loading))]
    return point.with_branches_out(random.choice(stressed, random.integers(1, 3)).tolist())
