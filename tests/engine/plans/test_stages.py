"""The stages of an advice: their time, what happens when one fails, and IRM's target as a plan."""

import math
from itertools import count
from types import SimpleNamespace
from unittest.mock import MagicMock

import pytest

from gridrisk_engine.errors import SolverError
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans import stages
from gridrisk_engine.tasks import AdviceTask
from gridrisk_engine.work import Budget
from support import Case, awkward_grid, finish, simulator

SHORT = {"time": {"horizon_min": 15}, "plans": {"lead_min": 0}}


def advised(name="no-delay", **sections):
    case = Case(name, **sections)
    task = AdviceTask(case.simulator, Names(case.grid).outages(case.outages), exhaustive=True, budget_s=600)
    task.extend()
    return task


def stand_ins(clock, **options):
    """Stages whose planner and IRM do nothing."""
    planner = MagicMock(
        is_exhaustive=False,
        is_needed=True,
        is_overloaded=True,
        has_failing_voltage=False,
        seeks_switching=True,
    )
    irm = MagicMock(is_check=False, confirmed=None)
    return (
        planner,
        irm,
        stages.Stages(
            planner, MagicMock(is_needed=False, candidates=[]), irm, Budget(clock, 10.0), **options
        ),
    )


def test_each_stage_takes_its_share_of_what_the_earlier_ones_have_left():
    clock = SimpleNamespace(elapsed_s=0.0)
    planner, irm, pipeline = stand_ins(clock)

    def use_up(budget, *_):
        clock.elapsed_s += budget.seconds
        yield

    planner.search_switching.side_effect = planner.check_in_ac.side_effect = use_up
    finish(pipeline.work())
    assert planner.search_switching.call_args.args[0].seconds == pytest.approx(0.4 * 7)
    assert planner.check_in_ac.call_args.args[0].seconds == pytest.approx(0.45 * (7 - 2.8))
    assert irm.descend.call_args.args[0].seconds == pytest.approx(0.55 * (10 - 2.8 - 1.89))
    assert irm.descend.call_args.args[0].step().seconds == pytest.approx(0.04 * 0.55 * (10 - 2.8 - 1.89))


def test_a_screening_has_half_of_what_its_stage_has_left_and_one_kind_of_action_half_of_that():
    clock = SimpleNamespace(elapsed_s=0.0)
    planner, _, pipeline = stand_ins(clock)
    finish(pipeline.work())
    clock.elapsed_s = 0.8
    screening = planner.search_switching.call_args.args[0].step()
    assert (screening.seconds, screening.step().seconds) == pytest.approx((1.0, 0.5))


@pytest.mark.parametrize(("with_rate_range", "end_s"), [(False, 10), (True, 5)])
def test_a_stage_that_never_ends_is_cut_off_and_leaves_the_rates_range_its_time(with_rate_range, end_s):
    clock = SimpleNamespace(elapsed_s=0.0)
    planner, irm, pipeline = stand_ins(clock, with_rate_range=with_rate_range)
    planner.search_switching.side_effect = lambda _: (setattr(clock, "elapsed_s", now) for now in count())
    finish(pipeline.work())
    assert (clock.elapsed_s, pipeline.failures, irm.descend.called) == (end_s, {}, False)
    assert planner.find_rate_ranges.called == with_rate_range


def test_a_stage_that_raises_is_kept_with_its_cause_and_the_next_one_runs():
    planner, _, pipeline = stand_ins(SimpleNamespace(elapsed_s=0.0))
    planner.search_switching.side_effect = error = SolverError("no solution")
    finish(pipeline.work())
    assert (pipeline.failures, planner.check_in_ac.called) == ({"the search for switching": error}, True)


@pytest.mark.slow
def test_whichever_stage_fails_it_alone_is_reported_and_the_rest_give_advice(monkeypatch):
    def failing():
        yield
        raise SolverError("no solution")

    every_stage = stand_ins(SimpleNamespace(elapsed_s=0.0))[2].stages
    stage_of = stages.Stage
    for failed in (
        stage.name for stage in every_stage if (stage.when() if callable(stage.when) else stage.when)
    ):
        monkeypatch.setattr(
            stages,
            "Stage",
            lambda name, work, *rest, failed=failed: stage_of(
                name, failing if name == failed else work, *rest
            ),
        )
        task = advised(time={"horizon_min": 30})
        advice = task.result()
        assert (task.done, list(task.failures), advice.converged) == (True, [failed], False)
        assert advice.warnings[0] == f"the advice is incomplete, because {failed} failed: no solution"
        assert advice.summary.endswith("This advice is incomplete, because a part of the work failed.")
        assert bool(advice.plans) == (failed != "the first plans")
        assert bool(advice.suggested.actions) == (failed != "IRM's starting points")


@pytest.mark.slow
def test_no_stage_fails_on_awkward_grids():
    for seed in range(40):
        task = AdviceTask(simulator(awkward_grid(seed), **SHORT), (), exhaustive=True, budget_s=math.inf)
        task.extend()
        assert not task.failures, seed
