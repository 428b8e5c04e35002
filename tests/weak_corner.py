"""A grid with a weak corner, and a plain simulation of its cascades in continuous time on PYPOWER's flows.

The simulation follows docs/method/model.md at its default settings, and shares no code with the engine.
It has no intervals: each outage has a time of its own, and units ramp smoothly. It leaves out
background failures, which are a thousand times rarer here than those from overload.

    plant ==== town ==== corner

Each link has several equal lines without resistance. The town has a unit that holds its voltage, and the
corner has none.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from pypower.api import ppoption, runpf
from pypower.idx_brch import PF, QF, QT
from scipy.optimize import linprog

from support import make_grid, with_ac

LINES = 8, 4
REACTANCE_PU = 0.6, 0.95
RATING_MVA = 29.5, 34.0
MAX_MW = np.array([600.0, 300.0])
CORNER_MVAR_PER_MW = 0.3
OUTAGES = ["branch:1", "branch:9"]
"""One line of each link."""


class State(NamedTuple):
    lines: tuple[int, int]
    """How many of each link's lines are in service."""
    output_mw: tuple[float, float]
    load_mw: tuple[float, float]
    """That of the town and of the corner."""


GIVEN = State(LINES, (230.0, 70.0), (210.0, 90.0))


def grid():
    lines = [
        (link, link + 1, REACTANCE_PU[link], RATING_MVA[link]) for link in (0, 1) for _ in range(LINES[link])
    ]
    units = [(bus, GIVEN.output_mw[bus], 0, MAX_MW[bus]) for bus in (0, 1)]
    made = make_grid([0, *GIVEN.load_mw], units, lines)
    return with_ac(made, demand_mvar=[0, 0, CORNER_MVAR_PER_MW * GIVEN.load_mw[1]], min_pu=[0.5] * 3)


@cache
def flows(state):
    """P and the larger Q of one line of each link, or None if there is no solution."""
    town_mw, corner_mw = state.load_mw
    buses = [
        [1, 2 if state.lines[0] else 4, 0, 0],
        [2, 3, town_mw, 0],
        [3, 1 if state.lines[1] else 4, corner_mw, CORNER_MVAR_PER_MW * corner_mw],
    ]
    case = {
        "version": "2",
        "baseMVA": 100.0,
        "bus": np.array([[*bus, 0, 0, 1, 1, 0, 100, 1, 2, 0] for bus in buses], float),
        "gen": np.array(
            [[bus + 1, state.output_mw[bus], 0, 1e4, -1e4, 1, 100, 1, 1e4, 0, *[0] * 11] for bus in (0, 1)]
        ),
        "branch": np.array(
            [
                [link + 1, link + 2, 0, REACTANCE_PU[link] / max(count, 1), *[0] * 6, count > 0, -360, 360]
                for link, count in enumerate(state.lines)
            ]
        ),
    }
    if not any(state.lines):
        return np.zeros(2), np.zeros(2)
    solved, has_converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0, PF_MAX_IT=25))
    branches = solved["branch"] / np.maximum(state.lines, 1)[:, None]
    return (branches[:, PF], np.abs(branches[:, [QF, QT]]).max(axis=1)) if has_converged else None


def loading(state):
    return np.hypot(*flows(state)) / RATING_MVA


def rates_per_min(state):
    return state.lines * (0.05 / 60 * np.maximum((loading(state) - 0.8) / 0.2, 0) ** 3)


def balanced(state):
    output_mw = np.array(state.output_mw) * [state.lines[0] > 0, 1]
    load_mw = np.array(state.load_mw) * [1, state.lines[1] > 0]
    deficit_mw = load_mw.sum() - output_mw.sum()
    if deficit_mw > 0:
        room_mw = np.minimum(MAX_MW - output_mw, 0.3 * MAX_MW) * [state.lines[0] > 0, 1]
        output_mw += room_mw * min(deficit_mw / max(room_mw.sum(), 1e-9), 1)
        load_mw *= output_mw.sum() / load_mw.sum()
    else:
        output_mw *= load_mw.sum() / output_mw.sum()
    return State(state.lines, tuple(output_mw.round(9)), tuple(load_mw.round(9)))


@cache
def protected(state):
    """The state at which relays come to rest, and the load that the voltage has lost on the way.

    Only the corner's voltage can sink. So that is where load is shed, and its lines are the weak links.
    """
    shedding_rounds = 0
    voltage_mw = 0.0
    while True:
        state = balanced(state)
        if flows(state) is None:
            shedding_rounds += 1
            if shedding_rounds <= 5:
                voltage_mw += 0.1 * state.load_mw[1]
                state = state._replace(load_mw=(state.load_mw[0], 0.9 * state.load_mw[1]))
            else:
                voltage_mw += state.load_mw[1]
                state = state._replace(lines=(state.lines[0], 0))
        elif (is_tripped := loading(state) > 2).any():
            shedding_rounds = 0
            state = state._replace(lines=tuple(np.where(is_tripped, 0, state.lines).tolist()))
        else:
            return state, voltage_mw


@cache
def target_of(state):
    """The cheapest outputs and loads at which the lines are at 95%, beside their present reactive flows."""
    most_mva = 0.95 * np.array(RATING_MVA)
    most_mw = state.lines * np.sqrt(np.maximum(most_mva**2 - flows(state)[1] ** 2, (0.25 * most_mva) ** 2))
    # The plant sends its output over the first link, and the corner draws its load over the second.
    outputs = (0, min(most_mw[0], state.output_mw[0])), (0, MAX_MW[1])
    loads = (0, state.load_mw[0]), (0, min(most_mw[1], state.load_mw[1]))
    powers = linprog([-1, 0, -100, -100], A_eq=[[1, 1, -1, -1]], b_eq=[0], bounds=[*outputs, *loads]).x
    return State(state.lines, tuple(powers[:2]), tuple(powers[2:]))


@cache
def ramp_minutes(state):
    moves_mw = np.subtract(target_of(state).output_mw, state.output_mw)
    return (np.abs(moves_mw) / (0.02 * MAX_MW)).max()


@cache
def ramped(state, minutes):
    """Load is shed as fast as the units can be lowered, and units go as near to their goals as they can."""
    target = target_of(state)
    ramp_mw = 0.02 * MAX_MW * minutes
    outputs = zip(np.maximum(state.output_mw - ramp_mw, 0), state.output_mw + ramp_mw, strict=True)
    loads = zip(target.load_mw, state.load_mw, strict=True)
    gaps = [[sign * (unit == column) for column in range(4)] for sign in (1, -1) for unit in (0, 1)]
    powers = linprog(
        [0, 0, 100, 100, 1, 1.001],
        np.hstack([gaps, -np.tile(np.eye(2), (2, 1))]),
        [*target.output_mw, *np.negative(target.output_mw)],
        [[1, 1, -1, -1, 0, 0]],
        [0],
        [*outputs, *loads, (0, None), (0, None)],
    ).x
    return protected(State(state.lines, tuple(powers[:2]), tuple(powers[2:4])))[0]


@cache
def _hazards(state):
    rates = rates_per_min(state)
    return rates.sum(), rates[0], loading(state).max() > 1 + 1e-6


ROOT = protected(GIVEN._replace(lines=(7, 3)))[0]


def lost_mw(random, horizon_min=150, delay_min=30, step_min=0.5):
    """The load that one cascade loses in all, and by its voltage. A ramp has new flows every `step_min`."""
    state = basis = ROOT
    now = voltage_mw = 0.0
    due = delay_min
    steps = 0
    while now < horizon_min:
        total_rate, first_rate, _ = _hazards(state)
        change_at = due + (steps + 0.5) * step_min
        fails_at = now + random.expovariate(total_rate) if total_rate else math.inf
        now = min(change_at, fails_at)
        if now >= horizon_min:
            break
        if fails_at < change_at:
            link = int(random.random() * total_rate >= first_rate)
            lines = tuple(count - (each == link) for each, count in enumerate(state.lines))
            basis, shed_mw = protected(state._replace(lines=lines))
            state = basis
            voltage_mw += shed_mw
            # The operator plans again, and the time that has been spent counts.
            due = now + delay_min if due == math.inf else max(due, now)
            due, steps = due if _hazards(state)[2] else math.inf, 0
        else:
            steps += 1
            state = ramped(basis, steps * step_min)
            if steps * step_min >= ramp_minutes(basis):
                basis, due, steps = state, now + delay_min if _hazards(state)[2] else math.inf, 0
    return sum(ROOT.load_mw) - sum(state.load_mw), voltage_mw
