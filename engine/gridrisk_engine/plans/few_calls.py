"""Making a relief one that a control room can carry out: few calls, round moves, and in time."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gridrisk_engine.advice.practical import roundings
from gridrisk_engine.arrays import Floats, sum_by_index
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.system import EPS
from gridrisk_engine.network.elements import Element
from gridrisk_engine.opf.redispatch_lp import RedispatchLP
from gridrisk_engine.plans.ac_limits import AcLimits
from gridrisk_engine.plans.actions.powers import TripUnit
from gridrisk_engine.plans.moves import AllowedMoves, allowed_moves
from gridrisk_engine.plans.programme import CallProgramme, ProgrammeSolution
from gridrisk_engine.plans.relief import JUST_WITHIN, OverloadRelief, exceeds_limits
from gridrisk_engine.work import Budget, Steps

_TOLERATED_EXTRA_COST = 0.1
"""A shorter list of moves is preferred if it costs at most this share more."""
_LONG_RAMP_MIN = 45.0
"""A plan ramps for longer only where it would otherwise shed load or leave a violation."""
_MANY_ACTIONS = 8
"""With more in its LP, a plan gives up its margin, or a time that it cannot keep anyway, to be shorter."""


def aimed_limit(relief: OverloadRelief) -> Floats:
    """Return a relief's limits, with the rating in place of any overload that it has settled for."""
    return (
        np.where(relief.loading_limit > 1 + 2 * EPS, JUST_WITHIN, relief.loading_limit)
        if relief.excess_mw
        else relief.loading_limit
    )


def made_practical(
    relief: OverloadRelief, budget: Budget | None = None, hurries: bool | None = None
) -> Steps[OverloadRelief]:
    """Return `practical_relief`, or the relief as it is if there is none."""
    if relief.target_mw is None and not relief.excess_mw:
        return relief.with_target(relief.switching.point.power_mw)
    return (yield from practical_relief(relief, budget=budget, hurries=hurries)) or relief


def practical_relief(
    relief: OverloadRelief,
    complete: Callable[[RedispatchLP], None] | None = None,
    *,
    budget: Budget | None = None,
    ac: AcLimits | None = None,
    hurries: bool | None = None,
) -> Steps[OverloadRelief | None]:
    """Solve a relief again for few calls and round moves, or return None. `complete` adds rows to the LP.

    A limit on a flow gives way where nothing can keep it. The user's limits on the moves' number and cost
    give way where they would leave an overload, or would shed more load at a notably higher cost. They are
    tried only within a `budget`. With `complete`, only the target changes, and it may take any time.

    If it `hurries`, it sheds load rather than be late. By default it does so only if there is time to ramp.
    """
    switching = relief.switching.plain
    settings = switching.model.settings.advice
    situation = switching.situation
    ramp_min = math.inf if complete else situation.deadline_min - situation.lead_min
    may_trip = switching.model.settings.redispatch.by_kind and situation.is_violated and not complete
    ways = _ways(ramp_min, situation.allowed_min is not None and not complete, may_trip)
    hurries = situation.has_time_to_ramp if hurries is None else hurries

    def add_rows(lp: RedispatchLP, is_limited: bool) -> None:
        if complete:
            complete(lp)
        if is_limited and settings.max_control_cost is not None:
            lp.limit_cost(settings.max_control_cost * (1 - 1e-3) - switching.takeover.switching_cost)

    def solved(is_limited: bool) -> Steps[tuple[OverloadRelief, float] | None]:
        most_moves = settings.max_units if is_limited else None
        own_rows = partial(add_rows, is_limited=is_limited)
        try:
            attempts = yield from _attempts(relief, own_rows, ac, ways, hurries)
            for programme, moves, relaxed in attempts:
                also = np.any([np.abs(each.relaxed.move_mw) > EPS for each in attempts], axis=0)
                if whole := (yield from programme.whole(relaxed, also, most_moves)):
                    return _with_solution(relief, whole, moves, ac), whole.shortfall
        except SolverError:
            # This is one candidate among many, and the advice must not be lost with it.
            pass
        return None

    if (found := (yield from solved(False))) is None:
        return None
    unlimited, shortfall = found
    if budget is None or budget.has_used() or not exceeds_limits(unlimited):
        return unlimited
    found = yield from solved(True)
    if found is None or found[1] > shortfall + switching.model.settings.costs.generation_cost:
        return unlimited
    limited = found[0]
    is_cheap = limited.control_cost <= (1 + _TOLERATED_EXTRA_COST) * unlimited.control_cost
    return limited if is_cheap or limited.shed_mw <= unlimited.shed_mw + EPS else unlimited


def with_few_calls(relief: OverloadRelief, target_mw: Floats) -> Steps[OverloadRelief]:
    """Return the relief with a target of IRM's. Where calls have a price, few of them give its loadings."""
    tuned = relief.with_target(target_mw)
    model = relief.switching.model
    if not model.settings.costs.call_cost:
        return tuned
    before, after = model.loading(relief.point), model.loading(tuned.point)
    is_lowered = (after < before - 0.01) & (before > model.settings.outages.onset_loading)
    limit = np.where(is_lowered, after, relief.loading_limit)
    return (yield from practical_relief(relief._replace(loading_limit=limit))) or relief


class _Attempt(NamedTuple):
    programme: CallProgramme
    moves: AllowedMoves
    relaxed: ProgrammeSolution


class _Way(NamedTuple):
    """What one programme may do."""

    ramp_min: float
    with_margin: bool
    with_trips: bool


def _ways(ramp_min: float, may_drop_margin: bool, may_trip: bool) -> list[_Way]:
    """Return the ways to try in turn. The margin gives way first, then units are shut down, then the time."""
    ways = [
        _Way(minutes, with_margin or not may_drop_margin, with_trips and may_trip)
        for minutes in (ramp_min, max(ramp_min, _LONG_RAMP_MIN), math.inf)
        for with_margin, with_trips in ((True, False), (False, False), (False, True))
    ]
    return list(dict.fromkeys(ways))


def _attempts(
    relief: OverloadRelief,
    complete: Callable[[RedispatchLP], None],
    ac: AcLimits | None,
    ways: Sequence[_Way],
    hurries: bool,
) -> Steps[list[_Attempt]]:
    """Try the ways as LPs until one misses no limit and sheds no load. Return them, with the best first."""
    switching = relief.switching.plain
    model = switching.situation.model
    limit = ac.loading_limit if ac else aimed_limit(relief)
    trifle = model.settings.costs.generation_cost
    spare_actions = _MANY_ACTIONS - len(switching.actions)
    attempts: list[_Attempt] = []

    def harm(solution: ProgrammeSolution, counts_shedding: bool) -> float:
        loads = slice(model.first_load, None)
        return solution.shortfall + counts_shedding * float(model.price[loads] @ solution.move_mw[loads])

    def moved(solution: ProgrammeSolution) -> int:
        return int(np.count_nonzero(np.abs(solution.move_mw) > EPS))

    for way in ways:
        best = attempts[0].relaxed if attempts else None
        is_in_time = way.ramp_min == ways[0].ramp_min
        counts_shedding = is_in_time or not hurries
        is_long = bool(
            best and moved(best) > spare_actions and model.settings.costs.call_cost and counts_shedding
        )
        is_long &= is_in_time or way.ramp_min <= _LONG_RAMP_MIN
        if best and harm(best, counts_shedding) <= trifle and not is_long:
            break
        moves = allowed_moves(switching, way.ramp_min, way.with_trips)
        own_limit = limit if way.with_margin else np.maximum(limit, JUST_WITHIN)
        in_ac = (ac.rows(way.with_margin), ac.controls) if ac else ()
        programme = CallProgramme(switching, moves, own_limit, complete, *in_ac)
        if relaxed := (yield from programme.relaxed()):
            saved = harm(best, counts_shedding) - harm(relaxed, counts_shedding) if best else math.inf
            is_shorter = bool(best and is_long and saved > -trifle and moved(relaxed) < moved(best))
            attempts.insert(
                0 if saved > trifle or is_shorter else len(attempts), _Attempt(programme, moves, relaxed)
            )
    return attempts


def _with_solution(
    relief: OverloadRelief, solution: ProgrammeSolution, moves: AllowedMoves, ac: AcLimits | None
) -> OverloadRelief:
    """Return the relief with a solution's actions, and with its moves as round as its flows allow."""
    plain = relief.switching.plain
    model, point = plain.model, plain.point
    exact_mw = solution.move_mw
    low_mw = np.where(exact_mw > EPS, moves.least_mw, moves.low_mw * (exact_mw < -EPS))
    high_mw = np.where(exact_mw < -EPS, -moves.least_mw, moves.high_mw * (exact_mw > EPS))
    tripped = list(solution.tripped)
    low_mw[tripped] = high_mw[tripped] = moves.trip_mw[tripped]
    island = model.topology(point).island[model.at(point).bus]
    exact = model.loading(point.with_power(point.power_mw + exact_mw))
    most = np.where(exact > 1 + EPS, exact + 0.001, np.maximum(exact, 1.0))
    for move_mw in roundings(exact_mw, low_mw, high_mw, island):
        loading = model.loading(point.with_power(point.power_mw + move_mw))
        if (np.abs(sum_by_index(island, move_mw)) < EPS).all() and (loading <= most).all():
            break
    adjustments = [
        *(
            each
            for each in (ac.actions(solution.steps) if ac else ())
            if getattr(each, "unit", None) not in tripped
        ),
        *(TripUnit(Element("gen", unit)) for unit in tripped),
    ]
    return relief.with_target(point.power_mw + move_mw)._replace(
        switching=plain.with_adjustments(adjustments)
    )
