import pytest

from gridrisk import advise, read_grid
from gridrisk_engine.advice.practical import PracticalTargets
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.opf.least_cost import by_dual_simplex
from gridrisk_engine.opf.redispatch_lp import RedispatchLP, new_solver
from support import DATA, INCIDENT, RTS96, finish, papers


@pytest.mark.slow
def test_a_programme_on_which_the_quick_method_fails_is_solved_or_found_infeasible(monkeypatch):
    """Which LPs fail on the way to this target depends on the processor, so two are made to fail as well."""
    statuses = []
    run_carefully = RedispatchLP._run_carefully

    def recorded(lp):
        statuses.append((yield from run_carefully(lp)))
        return statuses[-1]

    monkeypatch.setattr(RedispatchLP, "_run_carefully", recorded)
    simulator = CascadeSimulator(SystemModel(read_grid(DATA / "pegase1354.m"), papers()))
    model, present = simulator.model, simulator.present((230, 232))
    practical = PracticalTargets(model, present)
    finish(practical.solve(0.6))
    problem = model, present, practical.low_mw, practical.high_mw

    def solved_after_a_failure(high_mw):
        solver = new_solver()
        solver.setOptionValue("simplex_iteration_limit", 0)
        return RedispatchLP(solver, *problem[:3], high_mw).solve(0.9)

    expected_mw = by_dual_simplex(*problem, 0.9, None).target_mw
    assert solved_after_a_failure(practical.high_mw) == pytest.approx(expected_mw, abs=1e-4)
    assert solved_after_a_failure(present.power_mw) is None
    assert {status.name for status in statuses} == {"kInfeasible", "kOptimal"}


def test_an_overload_gets_a_plan_though_the_solver_fails_on_every_practical_target(monkeypatch):
    def fail(*_):
        raise SolverError("it failed")

    monkeypatch.setattr(PracticalTargets, "_shortened", fail)
    assert advise(read_grid(RTS96), INCIDENT, budget_s=0.3).plans[0].highest_loading <= 1
