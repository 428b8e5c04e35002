"""An operator's own questions, answered in a process of their own that yields the CPU to the live one."""

import asyncio
from typing import Any

from gridrisk_adapters.events.questions import Question
from gridrisk_daemon.config.schema import Config
from gridrisk_daemon.live.books import Books
from gridrisk_daemon.live.worker import Worker
from gridrisk_daemon.processes import WorkerLost
from gridrisk_daemon.state.basis import Basis
from gridrisk_daemon.state.ledger import Scenario
from gridrisk_engine.errors import GridriskError

MOST_WAITING = 4


class TooBusy(GridriskError):
    pass


class WhatIf:
    def __init__(self, books: Books, config: Config) -> None:
        self._books, self._config = books, config
        self._worker: Worker | None = None
        self._turn, self._waiting = asyncio.Lock(), 0

    async def answer(self, question: Question) -> dict[str, Any]:
        self._books.ledger.model.names.outages(question.outages)
        if self._waiting >= MOST_WAITING:
            raise TooBusy(f"{MOST_WAITING} questions are already waiting: ask again shortly")
        self._waiting += 1
        try:
            async with self._turn:
                basis = Basis(self._books.ledger, self._config.feed)
                extra = self._books.ledger.model.names.outages(question.outages)
                outages = tuple(dict.fromkeys((*basis.scenario.outages, *extra)))
                answer = await self._ask(basis.scenario._replace(outages=outages), question)
        finally:
            self._waiting -= 1
        is_stale = not basis.holds(self._books.ledger)
        return {"state_version": basis.version, "outages": basis.outages, "stale": is_stale} | answer

    def close(self) -> None:
        if self._worker:
            self._worker.stop()
            self._worker = None

    async def _ask(self, scenario: Scenario, question: Question) -> dict[str, Any]:
        config = self._config
        try:
            if self._worker is None:
                self._worker = Worker(
                    config.workers.patience_s, "gridrisk_daemon.live.answers:Answers", config.settings
                )
                await self._worker.warm()
            answer: dict[str, Any] = await self._worker.call(
                "assess", scenario, question.set_points, work_s=config.search.budget_s
            )
        except (WorkerLost, asyncio.CancelledError):
            self.close()
            raise
        return answer
