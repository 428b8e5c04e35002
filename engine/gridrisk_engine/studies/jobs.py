"""How a study cuts its work into numbered chunks, which can run anywhere and be saved for later."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.network.elements import Element, Grid
from gridrisk_engine.settings import Settings

Chunk = dict[str, NDArray[Any]]
"""The output of one chunk, as named arrays. Progress files store the names, so they must not change."""

UNTIL_BUDGET_ENDS = range(2**60)
"""The chunk numbers of a study that runs for a given time, and not for a given amount of work."""


@dataclass(frozen=True)
class StudyJob:
    """The inputs of a study. A chunk's output depends on nothing but these fields and its own number.

    The fields are sent to each worker, which builds everything else from them. A progress file finds a job's
    chunks by a hash of `stored_name` and of the fields by name, so a new field needs a default.
    """

    stored_name: ClassVar[str]
    unread_sections: ClassVar[tuple[str, ...]] = (
        "calibrated",
        "uncertainty",
        "alarm",
        "advice",
        "plans",
        "ahead",
    )
    """The sections of the settings on which no chunk depends."""

    grid: Grid
    settings: Settings

    @property
    def is_slow(self) -> bool:
        """Whether a single chunk takes longer than a worker process takes to start."""
        return False

    @property
    def is_same_in_every_release(self) -> bool:
        """Whether the job follows a published model, so that chunks of two releases may be joined."""
        grid = self.grid
        listed = (outage.elements for outage in grid.common_mode_outages)
        faulted = [row for each in (*self.initial_outages, *listed) for kind, row in each if kind == "bus"]
        # Before 0.2.0, an infeed went on feeding a faulted bus, and the ends of a DC link were not coupled.
        has_faulted_infeed = np.isin(grid.loads.bus[grid.live_demand_mw < 0], faulted).any()
        is_published = self.settings.profile == "papers" and not self.model_settings.network.anchor
        return is_published and not has_faulted_infeed and not grid.live_links.any()

    @property
    def initial_outages(self) -> tuple[tuple[Element, ...], ...]:
        """Each set of initial outages that the job starts from, as the user named them."""
        return ()

    @property
    def model_settings(self) -> Settings:
        """The settings, without any that the job's cascade model cannot follow."""
        return self.settings

    @cached_property
    def model(self) -> SystemModel:
        """The system model of the grid, which each process builds once."""
        return SystemModel(self.grid, self.model_settings)

    def run_chunk(self, number: int) -> Chunk:
        """Compute the chunk of that number."""
        raise NotImplementedError


RunChunks = Callable[[StudyJob, range], Iterator[Chunk]]
"""Yields a job's chunks in order. Of `UNTIL_BUDGET_ENDS` it yields what the budget allows, at least one."""


def run_serially(job: StudyJob, numbers: range) -> Iterator[Chunk]:
    """Compute a finite range of chunks one after another in this process, and save none."""
    return map(job.run_chunk, numbers)


def chunks_needed(item_count: int, per_chunk: int) -> int:
    """Return how many chunks hold that many items. The last one may be partly filled."""
    return (item_count + per_chunk - 1) // per_chunk


def concatenated(chunks: Sequence[Chunk], name: str) -> NDArray[Any]:
    """Return the chunks' arrays of that name, joined along their first axis."""
    return np.concatenate([chunk[name] for chunk in chunks])
