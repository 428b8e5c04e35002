"""Finding the sets of outages that end in a large blackout (Rezaei, Hines and Eppstein 2015).

A malignancy is a set of outages whose relay cascade loses at least a threshold, while no subset's does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.relay import OVERLOAD_MW, RelayCascade
from gridrisk_engine.studies.jobs import Chunk, StudyJob

MAX_SET_SIZE = 8
NO_BRANCH = -1
"""Fills the row of a set that has fewer than `MAX_SET_SIZE` outages."""
RUNS_PER_CHUNK = 10

_LEAST_BLACKOUT_MW = 1e-6
_MIN_DRAWS_PER_CHUNK = 1000
_MAX_DRAWS_PER_CHUNK = 200_000
# About (Σp)² / 2 of the draws have two outages or more, so this aims at 1,000 simulations in a chunk.
_DRAWS_TIMES_SQUARED_OUTAGES = 2000

Blackout = tuple[Sequence[int], float]
"""The branches that are out, and the MW that their cascade loses."""


def blackouts_as_chunk(blackouts: Sequence[Blackout], simulator_calls: int) -> Chunk:
    """Return `sets`, of shape (blackouts, MAX_SET_SIZE), with each one's `loss_mw` and the `calls` made."""
    sets = np.full((len(blackouts), MAX_SET_SIZE), NO_BRANCH, np.int64)
    for row, (outages, _) in enumerate(blackouts):
        # Only Monte Carlo can draw more outages than fit, and it uses nothing but the losses.
        kept = sorted(outages)[:MAX_SET_SIZE]
        sets[row, : len(kept)] = kept
    return {
        "sets": sets,
        "loss_mw": np.array([loss_mw for _, loss_mw in blackouts]),
        "calls": np.array(simulator_calls),
    }


@dataclass(frozen=True)
class RelayJob(StudyJob):
    """A job that simulates cascades of timed relays."""

    unread_sections = *StudyJob.unread_sections, "protection", "time", "ac", "limits", "redispatch", "costs"

    @property
    def is_same_in_every_release(self) -> bool:
        """The relay model is the published one under either profile. It has no DC links."""
        return not self.grid.live_links.any()

    @cached_property
    def cascade(self) -> RelayCascade:
        """The simulator, which each process builds once."""
        return RelayCascade(self.model)

    @cached_property
    def threshold_mw(self) -> float:
        """The least loss that counts as a blackout."""
        return max(self.settings.nk.blackout_fraction * self.cascade.load_mw, _LEAST_BLACKOUT_MW)

    @cached_property
    def candidates(self) -> Ints:
        """The branches that can fail: those in service, other than switches."""
        is_switch = self.grid.marked("branch", self.grid.branches.switches)
        return np.flatnonzero(self.grid.live_branches & ~is_switch)


@dataclass(frozen=True)
class SingleOutages(RelayJob):
    """The N-1 analysis, which is a single chunk."""

    stored_name = "Singles"

    def run_chunk(self, number: int) -> Chunk:
        """Return the highest `loading` and the `loss_mw`, with no outage and then with each candidate out."""
        cascade = self.cascade
        contingencies = [(), *((branch,) for branch in self.candidates.tolist())]
        loadings = []
        losses_mw = []
        for outages in contingencies:
            flow_mw = np.abs(cascade.start(outages)[0]) * cascade.network.closed
            loadings.append(((flow_mw - OVERLOAD_MW) / cascade.rating_mw).max(initial=0))
            losses_mw.append(cascade.run(outages))
        return {"loading": np.array(loadings), "loss_mw": np.array(losses_mw)}


@dataclass(frozen=True)
class MalignancySearch(RelayJob):
    """A search for malignancies of two outages or more."""

    harmless_alone: Ints
    """The branches that cause no blackout alone. Only these can be part of a larger minimal set."""


@dataclass(frozen=True)
class RandomChemistry(MalignancySearch):
    """The search of the paper's appendix: a large harmful set is shrunk at random until it is minimal."""

    stored_name = "RandomChemistry"

    runs: int | None
    """The number of runs in all chunks, or None if a budget ends the search."""

    @cached_property
    def _losses_mw(self) -> dict[tuple[int, ...], float]:
        return {}

    def run_chunk(self, number: int) -> Chunk:
        """Return the malignancy of each of `RUNS_PER_CHUNK` runs that found one, repeats included."""
        calls = 0

        def is_harmful(outages: Sequence[int]) -> bool:
            nonlocal calls
            calls += 1
            return self.cascade.run(sorted(outages), self.threshold_mw) >= self.threshold_mw

        blackouts = []
        end = (number + 1) * RUNS_PER_CHUNK
        for run in range(number * RUNS_PER_CHUNK, min(end, self.runs or end)):
            outages = self._minimal_set(is_harmful, np.random.default_rng([self.settings.search.seed, run]))
            if not outages:
                continue
            # `is_harmful` stops a cascade at the threshold, so the full loss needs a run of its own.
            if outages not in self._losses_mw:
                self._losses_mw[outages] = self.cascade.run(outages)
            if self._losses_mw[outages] >= self.threshold_mw:
                blackouts.append((outages, self._losses_mw[outages]))
        return blackouts_as_chunk(blackouts, calls)

    def _minimal_set(
        self, is_harmful: Callable[[Sequence[int]], bool], random: np.random.Generator
    ) -> tuple[int, ...]:
        """Return the malignancy of one run, or () if no subset that it tried at some size was harmful."""
        settings = self.settings.nk
        outages = self.harmless_alone.tolist()
        sizes = dict.fromkeys(min(size, self.harmless_alone.size) for size in settings.schedule)
        for size in sizes:
            for _ in range(settings.tries):
                subset = random.choice(outages, size, replace=False).tolist()
                if is_harmful(subset):
                    outages = subset
                    break
            else:
                return ()
        # The last few outages are searched in full, with the smallest subsets first.
        for size in range(2, len(outages)):
            for subset in combinations(outages, size):
                if is_harmful(subset):
                    return tuple(sorted(subset))
        return tuple(sorted(outages))


@dataclass(frozen=True)
class StateSampling(RelayJob):
    """The Monte Carlo baseline, which draws states in which each branch is out independently."""

    stored_name = "MonteCarlo"

    probability: Floats
    """The probability that each branch is out."""
    single_mw: Floats
    """The loss after each branch's outage alone, so that such a state needs no simulation."""

    def run_chunk(self, number: int) -> Chunk:
        """Return the states that ended in a blackout, and the number of `draws`."""
        random = np.random.default_rng([self.settings.search.seed, number])
        wanted = _DRAWS_TIMES_SQUARED_OUTAGES / max(self.probability.sum() ** 2, 1e-12)
        draws = int(np.clip(wanted, _MIN_DRAWS_PER_CHUNK, _MAX_DRAWS_PER_CHUNK))
        blackouts = []
        calls = 0
        for outages in self._states_with_outages(draws, random):
            if outages.size == 1:
                loss_mw = self.single_mw[outages[0]]
            else:
                loss_mw = self.cascade.run(outages.tolist())
                calls += 1
            if loss_mw >= self.threshold_mw:
                blackouts.append((outages.tolist(), loss_mw))
        return blackouts_as_chunk(blackouts, calls) | {"draws": np.array(draws)}

    def _states_with_outages(self, draws: int, random: np.random.Generator) -> list[Ints]:
        """Return the branches that are out in each of the draws that has any.

        Outages are rare, so each branch scatters a Poisson number of hits over the draws. With a mean of
        −log(1 − p) hits for each draw, a draw is hit at least once with probability p.
        """
        branch_count = self.probability.size
        hits = random.poisson(-draws * np.log1p(-np.minimum(self.probability, 1 - 1e-9)))
        draw_of_hit = random.integers(draws, size=hits.sum())
        branch_of_hit = np.arange(branch_count).repeat(hits)
        draw, branch = np.divmod(np.unique(draw_of_hit * branch_count + branch_of_hit), branch_count)
        if not branch.size:
            return []
        return np.split(branch, np.flatnonzero(np.diff(draw)) + 1)
