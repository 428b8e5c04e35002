"""The inputs of a look at the hours ahead, and the work of one step."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pydantic import TypeAdapter

from gridrisk_engine.ahead import judgement
from gridrisk_engine.ahead.results import Ahead, Binding, Judgement, Step, Verdict
from gridrisk_engine.ahead.scheduled_grid import ScheduledGrid, with_dispatch
from gridrisk_engine.ahead.state import AssessedState
from gridrisk_engine.ahead.verdicts import MOST_BINDINGS, ahead_result
from gridrisk_engine.arrays import Bools
from gridrisk_engine.errors import InputError, refused_as
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.parameters import Kind
from gridrisk_engine.network.schedule import HOUR_S, PlannedOutage, Schedule, time_text
from gridrisk_engine.results.common import Interval
from gridrisk_engine.results.present import PresentState
from gridrisk_engine.studies.jobs import Chunk, RunChunks, StudyJob, chunks_needed
from gridrisk_engine.warmup import warm_up_plans
from gridrisk_engine.work import Steps, finish

# The job is sent along with each chunk, so a long schedule has longer chunks and not more of them.
_MOST_CHUNKS = 400
_STEPS = TypeAdapter(list[Step])
_UNSOLVED = "The AC power flow has no solution even without this outage, so what it adds cannot be told."


@dataclass(frozen=True)
class AheadJob(StudyJob):
    """The steps of a schedule on a grid with all its nodes and switches. No step depends on another."""

    stored_name = "Ahead"
    unread_sections = "calibrated", "uncertainty"

    schedule: Schedule
    planned: tuple[PlannedOutage, ...] = ()
    outages: tuple[str, ...] = ()
    """The names of the elements that are out at every step."""
    cases: tuple[Grid, ...] = ()
    """A forecast case for each step, in place of `grid` and the schedule's columns."""
    dispatch: str = "file"
    """The setting `network.dispatch`, which is applied at each step."""
    zone: str = "UTC"

    @property
    def is_slow(self) -> bool:
        """Each step of a large grid takes seconds."""
        return len(self.grid.buses.ids) > 1000

    @property
    def is_same_in_every_release(self) -> bool:
        """No published model fixes these results."""
        return False

    @cached_property
    def scheduled(self) -> ScheduledGrid:
        """The grid under the schedule."""
        return ScheduledGrid(self.grid, self.schedule, self.dispatch, self.settings)

    def step(self, number: int) -> Steps[Step]:
        """Work out one step. It yields often, so it can be run in slices of time."""
        with refused_as(f"at {time_text(self.schedule.times_s[number], self.zone)}", InputError):
            return (yield from _StepWork(self, number).run())

    def result(self, steps: Iterable[Step]) -> Ahead:
        """Return the result of the steps that are done. A verdict that lacks one of its steps is unknown."""
        return ahead_result(self.grid, self.settings, self.planned, list(steps), self.zone)

    def run(self, run_chunks: RunChunks) -> Ahead:
        """Return the result of all steps, as a study."""
        chunks = run_chunks(self, range(chunks_needed(self.schedule.times_s.size, self._steps_in_a_chunk)))
        return self.result(
            step for chunk in chunks for step in _STEPS.validate_json(chunk["steps"].tobytes())
        )

    def run_chunk(self, number: int) -> Chunk:
        """Return the chunk's `steps`, as JSON."""
        warm_up_plans()
        numbers = range(self.schedule.times_s.size)[number * self._steps_in_a_chunk :]
        steps = [finish(self._on_one_thread.step(each)) for each in numbers[: self._steps_in_a_chunk]]
        return {"steps": np.frombuffer(_STEPS.dump_json(steps), np.uint8)}

    @cached_property
    def _on_one_thread(self) -> "AheadJob":
        """The chunks are shared among processes, one to a core."""
        search = self.settings.search.model_copy(update={"threads": self.settings.search.threads or 1})
        return replace(self, settings=self.settings.model_copy(update={"search": search}))

    @property
    def _steps_in_a_chunk(self) -> int:
        return chunks_needed(self.schedule.times_s.size, _MOST_CHUNKS)


class _Outages(NamedTuple):
    """What is out in a state, and what is in service in it although the grid's file has it out."""

    out: frozenset[Element]
    restored: frozenset[Element] = frozenset()


class _StepWork:
    """The states of one step. Each is assessed once, however many outages are judged by it."""

    def __init__(self, job: AheadJob, number: int) -> None:
        self._job = job
        self._number = number
        self._given = job.cases[number] if job.cases else job.grid
        self._names = Names(self._given)
        self._time_s = float(job.schedule.times_s[number])
        self._length_s = float(job.schedule.lengths_s[number])
        self._states: dict[_Outages, AssessedState] = {}
        self._scheduled: dict[bytes, Grid] = {}
        self._standing = frozenset(self._names.outages(job.outages))
        self._requested = [each for each in job.planned if each.covers(self._time_s, self._length_s)]

    def run(self) -> Steps[Step]:
        """Return the step, with a judgement of each outage that is planned for it or could be moved to it."""
        job = self._job
        out = self._standing | self._elements(self._requested)
        state = yield from self._state(_Outages(out))
        judgements = []
        for outage in job.planned:
            if outage.covers(self._time_s, self._length_s, HOUR_S * job.settings.ahead.shift_h):
                judgements.append((yield from self._judged(outage)))
        security = yield from state.with_level()
        model = state.model
        flows = model.present_flows(model.events_of(state.outages))
        loading = (flows.loading * model.accepted_loading)[~flows.is_collapsing[model.grid.branches.from_bus]]
        is_load = ~model.grid.marked("load", model.grid.loads.exchanges)
        return Step(
            **{each.name: getattr(security, each.name) for each in fields(PresentState)},
            time=time_text(self._time_s, job.zone),
            length_min=self._length_s / 60,
            demand_mw=float(model.grid.live_demand_mw[is_load].sum()),
            outages=tuple(map(self._given.name, sorted(out))),
            highest_loading=float(loading.max(initial=0.0)),
            checked=security.checked,
            contingencies=security.contingencies,
            immediate_mw=state.immediate_mw + state.shortage_mw,
            risk_mw=state.risk_mw.estimate,
            risk_mw_ci95=state.risk_mw.ci95,
            judgements=tuple(judgements),
            warnings=tuple(str(each) for each in security.warnings if each not in job.grid.warnings),
        )

    def _elements(self, outages: Iterable[PlannedOutage]) -> frozenset[Element]:
        return frozenset(self._names.outages(name for each in outages for name in each.elements))

    def _judged(self, outage: PlannedOutage) -> Steps[Judgement]:
        own = self._elements([outage])
        others = self._elements(each for each in self._requested if each != outage)
        # A forecast case, or the live grid, may have the elements out already.
        restored = frozenset(each for each in own if not self._is_in_service(each))
        state = yield from self._state(_Outages(self._standing | others | own))
        without = yield from self._state(_Outages((self._standing | others) - own, restored))
        binds: list[Binding] = []
        if without.security.has_solution is not False:
            binds = yield from judgement.bindings(state, without)
        if others - own - self._standing:
            # Of two outages that would each do the same harm, neither adds anything to the other.
            alone = yield from self._state(_Outages(self._standing | own))
            with_none = yield from self._state(_Outages(self._standing - own, restored))
            if with_none.security.has_solution is not False:
                known = {(each.contingency, each.element) for each in binds}
                found = yield from judgement.bindings(alone, with_none)
                binds += [each for each in found if (each.contingency, each.element) not in known]
        plan = (yield from judgement.plan_for(state, without, binds)) if binds else None
        verdict: Verdict = "with plan" if plan else "no" if binds else "yes"
        if not binds and without.security.has_solution is False:
            verdict, binds = "unknown", [Binding(contingency=None, element=None, text=_UNSOLVED)]
        now, before = state.risk_mw, without.risk_mw
        return Judgement(
            outage=outage.name,
            time=time_text(self._time_s, self._job.zone),
            length_min=self._length_s / 60,
            is_requested=outage in self._requested,
            verdict=verdict,
            binds=tuple(binds[:MOST_BINDINGS]),
            plan=plan,
            added_risk_mw=Interval(
                estimate=now.estimate - before.estimate,
                ci95=(now.ci95[0] - before.ci95[1], now.ci95[1] - before.ci95[0]),
            ),
            exposed_mw=judgement.exposed_mw(state, without),
        )

    def _is_in_service(self, element: Element) -> bool:
        table = self._given.branches if element.kind == "branch" else self._given.units
        return element.kind not in ("branch", "gen") or bool(table.in_service[element.row])

    def _state(self, outages: _Outages) -> Steps[AssessedState]:
        if outages not in self._states:
            grid = self._grid(outages).as_accepted_at(self._time_s)
            yield
            state = AssessedState(grid, sorted(outages.out), self._job.settings)
            yield from state.assess()
            self._states[outages] = state
        return self._states[outages]

    def _grid(self, outages: _Outages) -> Grid:
        """The dispatch knows of the units that are out. It does not know of the branches, so a plan must."""
        job, given = self._job, self._given
        units_out = _marked(given, "gen", outages.out)
        units_in = _marked(given, "gen", outages.restored)
        if job.cases:
            units = replace(given.units, in_service=given.units.in_service | units_in)
            grid = with_dispatch(replace(given, units=units), job.dispatch, np.zeros(units_in.size, bool))
        else:
            key = units_out.tobytes() + units_in.tobytes()
            if key not in self._scheduled:
                self._scheduled[key] = job.scheduled.at(self._number, units_out, units_in)
            grid = self._scheduled[key]
        in_service = grid.branches.in_service | _marked(given, "branch", outages.restored)
        return replace(grid, branches=replace(grid.branches, in_service=in_service))


def _marked(grid: Grid, kind: Kind, elements: Iterable[Element]) -> Bools:
    return grid.marked(kind, tuple(each.row for each in elements if each.kind == kind))
