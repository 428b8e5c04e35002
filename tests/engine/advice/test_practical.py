import pytest

from gridrisk import advise, read_grid
from gridrisk_engine.advice.practical import PracticalTargets
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import SolverError
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.opf.redispatch_lp import RedispatchLP
from support import DATA, INCIDENT, RTS96, papers


@pytest.mark.slow
def test_a_programme_that_is_only_just_infeasible_is_found_to_be_so(monkeypatch):
    """On the way to this target, the dual simplex and the interior point method both fail on one LP."""
    statuses = []
    run_carefully = RedispatchLP._run_carefully

    def recorded(lp):
        statuses.append(run_carefully(lp))
        return statuses[-1]

    monkeypatch.setattr(RedispatchLP, "_run_carefully", recorded)
    simulator = CascadeSimulator(SystemModel(read_grid(DATA / "pegase1354.m"), papers()))
    PracticalTargets(simulator.model, simulator.present((230, 232)), lambda: False).solve(0.6)
    assert "kInfeasible" in {status.name for status in statuses} <= {"kInfeasible", "kOptimal"}


def test_an_overload_gets_a_plan_though_the_solver_fails_on_every_practical_target(monkeypatch):
    def fail(*_):
        raise SolverError("it failed")

    monkeypatch.setattr(PracticalTargets, "_shortened", fail)
    assert advise(read_grid(RTS96), INCIDENT, budget_s=0.3).plans[0].highest_loading <= 1
