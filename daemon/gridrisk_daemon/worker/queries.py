"""What-if assessments, the hours ahead, AC checks and the console's drawings.

These run in child processes of low priority, beside the live worker, so that they never delay the live risk.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from gridrisk_adapters.events.outbound import Finding
from gridrisk_adapters.events.questions import Replay
from gridrisk_daemon.state.applier import Scenario
from gridrisk_daemon.state.coming_steps import ComingStep, Timetable
from gridrisk_daemon.state.drift import AssessedFlows
from gridrisk_daemon.state.plan_outlook import PlanOutlook
from gridrisk_daemon.worker import hours_ahead, views
from gridrisk_daemon.worker.assessed_flows import assessed_flows
from gridrisk_daemon.worker.model_cache import ModelCache
from gridrisk_daemon.worker.moved_plan import with_same_moves
from gridrisk_daemon.worker.plan_check import outlook_of
from gridrisk_daemon.worker.strategies import set_points_of
from gridrisk_engine.advice.set_points import SetPoints
from gridrisk_engine.ahead.results import Step
from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.errors import GridriskError
from gridrisk_engine.explain.ac_check import AcCheck
from gridrisk_engine.explain.frames import frames
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.plans.requests import PlanRequest
from gridrisk_engine.plans.switching import simulator_under
from gridrisk_engine.results.ac_check import Disagreement
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.assessment import Assessment
from gridrisk_engine.results.plans import PlanAction
from gridrisk_engine.security import with_n_minus_1
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import AssessmentTask
from gridrisk_engine.warmup import warm_up, warm_up_plans
from gridrisk_engine.work import Deadline, Steps
from gridrisk_shared.child_process import lower_priority
from gridrisk_shared.config.schema import GridSource


class QueryHandler:
    """The handler of requests that change nothing. Building one lowers the priority of its process."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._models = ModelCache(settings)
        self._step_work: Steps[Step] | None = None
        self._diagram_model: int | None = None
        self._diagram = ""
        warm_up()
        lower_priority()
        if settings.network.anchor:
            # The AC kernels must not be compiled within a request's time limit.
            warm_up_plans()

    def assess(
        self, scenario: Scenario, set_points: dict[str, float], plan: PlanRequest | None
    ) -> tuple[Assessment, AssessedFlows]:
        """Return a scenario's finished assessment, under set-points in MW or a plan, and its flows."""
        simulator, outages = self._simulator(scenario, plan)
        task = AssessmentTask(simulator, outages, set_points=set_points, plan=plan)
        task.extend()
        return with_n_minus_1(task.result(), task.model, outages), assessed_flows(simulator, outages)

    def read_timetable(self, source: GridSource, grid: Grid, from_s: float, to_s: float) -> Timetable:
        """Return what a grid's schedules and planned outages hold between two Unix times."""
        return hours_ahead.read_timetable(source, grid, from_s, to_s)

    def begin_step(self, scenario: Scenario, step: ComingStep, dispatch: str, zone: str) -> None:
        """Begin one step of the hours ahead, in place of any other."""
        self._step_work = hours_ahead.step_work(scenario, step, self._settings, dispatch, zone)

    def continue_step(self, seconds: float) -> Step | None:
        """Work on that step for so long, and return it once it is done. Questions can come in between."""
        work, self._step_work = self._step_work, None
        if work is None:
            raise GridriskError("its worker was replaced")
        deadline = Deadline(seconds)
        try:
            while not deadline.has_passed():
                next(work)
        except StopIteration as end:
            return cast(Step, end.value)
        self._step_work = work
        return None

    def diagram(self, grid: Grid, model: int) -> str:
        """Return the network's diagram as JSON. It is laid out once for each model."""
        if self._diagram_model != model:
            self._diagram = json.dumps(views.diagram(grid) | {"model": model})
            self._diagram_model = model
        return self._diagram

    def frames(self, scenario: Scenario, replay: Replay, normal: Grid) -> str:
        """Return the operating points along a cascade as JSON, under the replay's plan if it has one.

        `normal` is the network model. Only what differs from it is marked as out.
        """
        simulator, outages = self._simulator(scenario, replay.plan)
        if replay.plan:
            events = simulator.model.events_of(outages)
            simulator = simulator_under(with_same_moves(replay.plan, simulator, events), simulator, events)
        drawn = views.cascade_frames(simulator, outages, replay, normal)
        return json.dumps({"model": scenario.model, "frames": drawn})

    def check_in_ac(self, scenario: Scenario, result: Assessment | Advice) -> list[Finding]:
        """Return where AC flows disagree with advice, or with an assessment's present state and paths."""
        simulator, outages = self._simulator(scenario)
        model = simulator.model
        initial = model.events_of(outages)
        present = simulator.before_control(initial)[0]
        check = AcCheck(model, present)
        if isinstance(result, Advice):
            target = present._replace(power_mw=SetPoints(model, present).towards(set_points_of(result)))
            return [Finding(**vars(each), of="suggestion", path=None) for each in check.of_later([target])]
        findings = [
            Finding(**vars(each), of="present", path=None) for each in _not_shown(check.of_present(), result)
        ]
        if model.has_ac_cascades:
            # Every state of its paths has been solved in AC already.
            return findings
        names = Names(model.grid)
        for number, path in enumerate(result.paths):
            later = [(event.at_min, model.events.find(event.element, names)) for event in path.events]
            points = (frame.point for frame in frames(simulator, initial, later, path.until_min))
            findings += [Finding(**vars(each), of="path", path=number) for each in check.of_later(points)]
        return findings

    def check_rest(
        self, scenario: Scenario, actions: Sequence[PlanAction], *, with_contingencies: bool
    ) -> tuple[PlanOutlook, AssessedFlows]:
        """Return what the steps that are left of a plan would leave, and the scenario's own flows."""
        outlook = outlook_of(actions, scenario, self._models, None if with_contingencies else ())
        return outlook, assessed_flows(*self._simulator(scenario))

    def _simulator(
        self, scenario: Scenario, plan: PlanRequest | None = None
    ) -> tuple[CascadeSimulator, tuple[Element, ...]]:
        model, outages = self._models.model_of(scenario, plan)
        return CascadeSimulator(model), outages


def _not_shown(findings: list[Disagreement], result: Assessment) -> list[Disagreement]:
    """Return the findings that a result does not show itself. They are from after its assumed trips."""
    if result.has_solution is None:
        return findings
    if result.assumed_trips:
        return [replace(each, text=f"after the assumed trips, {each.text}") for each in findings]
    shown = {("voltage", each.element) for each in result.voltages}
    return [
        each
        for each in findings
        if (each.problem, each.element) not in shown
        and (result.has_solution or each.problem != "no solution")
    ]
