"""Advice, checked by assessing what was published."""

import numpy as np
import pytest

import gridrisk
from gridrisk_engine.network.names import Names
from gridrisk_engine.results.advice import with_plans
from oracle import Oracle
from support import INCIDENT, PAPERS, RTS96, SMALL_CASES, Case, awkward_grid, exhaustive, searched, simulator

AMPLE_S = 600

pytestmark = pytest.mark.slow


def target_of(advice, engine, events):
    """The suggestion as a user would rebuild it, from its actions alone."""
    model, present = engine.model, engine.before_control(events)[0]
    entries = {model.grid.name(model.element_of_entry(entry)): entry for entry in range(model.bus.size)}
    target_mw = present.power_mw.copy()
    for action in advice.suggested.actions:
        entry, sign = entries[action.element], 1 if action.element.startswith("gen:") else -1
        assert (
            action.from_mw == pytest.approx(sign * model.measured_mw[entry])
            or target_mw[entry] != model.given_mw[entry]
        )
        target_mw[entry] += sign * (action.to_mw - action.from_mw)
    island = model.network.without(present.branches_out).island[model.bus]
    assert np.bincount(island, target_mw) == pytest.approx(0, abs=1e-5)
    output_mw = target_mw[: model.unit_count]
    assert (output_mw <= model.max_mw + 1e-9).all()
    return target_mw


@pytest.mark.parametrize(
    ("name", "exactly"),
    [(name, False) for name in SMALL_CASES]
    + [(name, True) for name in ("no-delay", "delayed-command", "shifter-and-taps")],
)
def test_exhaustive_assessment_confirms_the_reported_benefit(name, exactly):
    case = Case(name)
    advice = gridrisk.advise(
        case.grid, case.outages, settings=case.sections, exhaustive=exactly, budget_s=AMPLE_S
    )
    baseline = case.expected["immediate_cost"] + case.expected["risk_cost"]
    tolerance = 1e-7 if exactly else 0.01
    assert advice.baseline.total_cost == pytest.approx(baseline, rel=tolerance)
    if name in ("no-delay", "delayed-command", "shifter-and-taps"):
        assert advice.suggested.actions
    if advice.suggested.actions:
        check = exhaustive(case.simulator, case.events, target_of(advice, case.simulator, case.events))
        total = check.immediate.cost + check.evaluation.lower[1]
        assert advice.suggested.total_cost == pytest.approx(total, rel=tolerance)
        assert advice.suggested.risk_mw == pytest.approx(check.evaluation.lower[0], rel=tolerance)
        assert total < baseline
    else:
        assert (advice.suggested.total_cost, advice.suggested.control_cost) == (advice.baseline.total_cost, 0)


def test_the_oracle_agrees_on_the_total_cost_of_a_suggestion():
    case = Case("no-delay", time={"horizon_min": 30})
    advice = gridrisk.advise(
        case.grid, case.outages, settings=case.sections, exhaustive=True, budget_s=AMPLE_S
    )
    oracle = Oracle(case.grid, case.model.settings)
    given, names = oracle.given(), Names(case.grid)
    target = np.concatenate([given.output, given.demand])
    for action in advice.suggested.actions:
        kind, row = names.find(action.element)
        target[row + (kind == "load") * given.output.size] += action.to_mw - action.from_mw
    state, _, cost = oracle.interval(given, 0, case.events, suggestion=target)
    cost += sum(probability * sum(step[2] for step in steps) for probability, steps in oracle.paths(state))
    assert advice.suggested.total_cost == pytest.approx(cost)
    assert cost < advice.baseline.total_cost / 2


def test_the_rts96_incident_without_delay_loses_nine_tenths_of_its_risk():
    settings = PAPERS | {"redispatch": {"delay_min": 0}}
    advice = gridrisk.advise(RTS96, INCIDENT, settings=settings, budget_s=AMPLE_S)
    assert advice.baseline.risk_mw == pytest.approx(33.7, rel=0.01)
    engine, events = simulator(gridrisk.read_grid(RTS96), **settings), (21, 22, 23)
    check = searched(engine, events, 1500, seed=99, suggestion_mw=target_of(advice, engine, events))
    assert check.estimate().high[0] + check.immediate.loss_mw < 0.1 * 33.7
    assert check.estimate().high[1] + check.immediate.cost < advice.baseline.total_cost / 4
    assert advice.suggested.risk_mw == pytest.approx(check.estimate().value[0], rel=0.02)


def test_a_calm_grid_gets_no_actions():
    advice = gridrisk.advise(RTS96, settings=PAPERS | {"search": {"tolerance_mw": 1e-3}}, budget_s=AMPLE_S)
    assert advice.suggested.actions == ()
    assert advice.summary.startswith("There is no plan, since no limit is violated")


def test_with_no_time_nothing_is_suggested_and_the_advice_says_so():
    advice = gridrisk.advise(RTS96, INCIDENT, budget_s=1e-9)
    assert (advice.suggested.actions, advice.converged) == ((), False)
    assert advice.summary.startswith(advice.plans[0].summary)
    assert "Nothing" not in advice.summary
    assert advice.plans[0].summary not in with_plans(advice, ()).summary
    assert "No plan yet secures the loss of 106-110" in gridrisk.advise(RTS96, budget_s=1e-9).summary
    without_n_minus_1 = gridrisk.advise(RTS96, settings={"security": {"enabled": False}}, budget_s=1e-9)
    assert "no re-dispatch was found in time" in without_n_minus_1.summary


@pytest.mark.parametrize("seed", range(40))
def test_no_suggestion_on_an_awkward_grid_is_worse_than_its_baseline(seed):
    sections = PAPERS | {"time": {"horizon_min": 30}, "redispatch": {"delay_min": 15 * (seed % 2)}}
    grid = awkward_grid(seed)
    advice = gridrisk.advise(grid, settings=sections, exhaustive=True, budget_s=AMPLE_S)
    engine = simulator(grid, **sections)
    check = exhaustive(engine, (), target_of(advice, engine, ()) if advice.suggested.actions else None)
    assert check.immediate.cost + check.evaluation.lower[1] == pytest.approx(advice.suggested.total_cost)
    assert advice.to_dict()["suggested"]["total_cost"] <= advice.baseline.total_cost
