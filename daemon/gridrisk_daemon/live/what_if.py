"""An operator's own questions, answered in a process of their own that yields the CPU to the live one."""

import asyncio
import os
from dataclasses import replace
from typing import Any

from gridrisk_adapters.events.questions import Question
from gridrisk_daemon.live.state import LiveState, Scenario
from gridrisk_daemon.live.worker import Worker
from gridrisk_daemon.processes import WorkerLost
from gridrisk_engine.cascade.interval import Simulator
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.errors import GridriskError
from gridrisk_engine.grid.names import Names
from gridrisk_engine.settings import Settings
from gridrisk_engine.tasks import Assessing

MOST_WAITING = 4
_NICENESS = 15


class TooBusy(GridriskError):
    pass


class WhatIf:
    def __init__(self, state: LiveState, names: Names, settings: Settings) -> None:
        self._state, self._names, self._settings = state, names, settings
        self._worker: Worker | None = None
        self._turn, self._waiting = asyncio.Lock(), 0

    async def answer(self, question: Question) -> dict[str, Any]:
        extra = self._names.outages(question.outages)
        if self._waiting >= MOST_WAITING:
            raise TooBusy(f"{MOST_WAITING} questions are already waiting: ask again shortly")
        self._waiting += 1
        try:
            async with self._turn:
                version, scenario, outages = self._state.snapshot()
                scenario = replace(scenario, outages=tuple(dict.fromkeys((*scenario.outages, *extra))))
                answer = await self._ask(scenario, question)
        finally:
            self._waiting -= 1
        return {
            "state_version": version,
            "outages": outages,
            "stale": version != self._state.version,
        } | answer

    def close(self) -> None:
        if self._worker:
            self._worker.stop()
            self._worker = None

    async def _ask(self, scenario: Scenario, question: Question) -> dict[str, Any]:
        try:
            if self._worker is None:
                self._worker = Worker(_Answers, self._settings)
                await self._worker.warm()
            budget_s = self._settings.search.budget_s
            answer: dict[str, Any] = await self._worker.call(
                "assess", scenario, question.set_points, work_s=budget_s
            )
        except (WorkerLost, asyncio.CancelledError):
            self.close()
            raise
        return answer


class _Answers:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        os.nice(_NICENESS)

    def assess(self, scenario: Scenario, set_points: dict[str, float]) -> dict[str, Any]:
        task = Assessing(
            Simulator(Model(scenario.given, self._settings)), scenario.outages, set_points=set_points
        )
        task.extend()
        return task.result().to_dict()
