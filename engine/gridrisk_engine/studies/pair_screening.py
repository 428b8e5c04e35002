"""Finding every N-2 malignancy. LODFs clear the pairs that overload nothing, and the rest are simulated.

PTDF[a, k] is the change of flow on branch k for 1 MW that is sent from one end of branch a to the other. The
loss of a then moves LODF[a, k] = PTDF[a, k] / (1 − PTDF[a, a]) of its flow to k.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.cascade.relay import OVERLOAD_MW
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.powerflow.contingencies import bridges_of
from gridrisk_engine.studies.jobs import Chunk, chunks_needed
from gridrisk_engine.studies.malignancies import MalignancySearch, blackouts_as_chunk

_FIRST_OUTAGES_PER_CHUNK = 16
# Below this, 1 − PTDF[a, a] is too near 0 to divide by, and the pair is simulated.
_LEAST_LODF_DENOMINATOR = 1e-5


@dataclass(frozen=True)
class PairScreening(MalignancySearch):
    """The exhaustive search of all pairs of branches."""

    stored_name = "Pairs"

    @property
    def chunk_count(self) -> int:
        """The number of chunks that cover every pair."""
        return chunks_needed(self.harmless_alone.size, _FIRST_OUTAGES_PER_CHUNK)

    @cached_property
    def _order(self) -> Ints:
        """The branches, bridges first. A bridge has no LODF, so it must be the first outage of its pairs."""
        is_bridge = self.cascade.network.bridges[self.harmless_alone]
        return self.harmless_alone[np.argsort(~is_bridge, kind="stable")]

    @cached_property
    def _ptdf(self) -> Floats:
        return self.model.network.power_flow.ptdf_columns()

    def run_chunk(self, number: int) -> Chunk:
        """Return the malignant pairs of this chunk's first outages, strided to even out the work."""
        blackouts = []
        calls = 0
        for position in range(number, self._order.size, self.chunk_count):
            first = int(self._order[position])
            for second in self._seconds_to_simulate(first, self._order[position + 1 :]).tolist():
                pair = sorted((first, second))
                loss_mw = self.cascade.run(pair)
                calls += 1
                if loss_mw >= self.threshold_mw:
                    blackouts.append((pair, loss_mw))
        return blackouts_as_chunk(blackouts, calls)

    def _seconds_to_simulate(self, first: int, seconds: Ints) -> Ints:
        """Return those second outages that may split the grid or overload a branch after `first`."""
        cascade = self.cascade
        flow_mw = cascade.start((first,))[0].copy()
        needs_simulation = bridges_of(self.grid, cascade.network.closed)[seconds]
        denominator = 1 - self._ptdf[first, first]
        if cascade.network.bridges[first]:
            # A transfer within an island never crossed the bridge, so its PTDF stays as it was.
            first_lodf = np.zeros(flow_mw.size)
        elif abs(denominator) > _LEAST_LODF_DENOMINATOR:
            first_lodf = self._ptdf[first] / denominator
            first_lodf[first] = -1.0
        else:
            return seconds
        # Half of the relays' margin is left for rounding, so that the screen errs towards simulating.
        limit_mw = cascade.rating_mw + OVERLOAD_MW / 2
        _mark_overloads(flow_mw, limit_mw, self._ptdf, first, first_lodf, seconds, needs_simulation)
        return seconds[needs_simulation]


@kernel
def _mark_overloads(
    flow_mw: Floats,
    limit_mw: Floats,
    ptdf: Floats,
    first: int,
    first_lodf: Floats,
    seconds: Ints,
    needs_simulation: Bools,
) -> None:
    """Set `needs_simulation` for each second outage that overloads a branch, given the flows after `first`.

    Without `first`, the PTDF of branch b is PTDF[b, k] + PTDF[b, first] · LODF[first, k].
    """
    for position in np.flatnonzero(~needs_simulation):
        second = seconds[position]
        second_ptdf = ptdf[second]
        denominator = 1 - second_ptdf[second] - second_ptdf[first] * first_lodf[second]
        transfer_mw = flow_mw[second] / denominator
        via_first_mw = transfer_mw * second_ptdf[first]
        overloads = 0
        # The loop counts and never branches, so that it is vectorised.
        for branch in range(flow_mw.size):
            after_mw = flow_mw[branch] + transfer_mw * second_ptdf[branch] + via_first_mw * first_lodf[branch]
            overloads += (abs(after_mw) > limit_mw[branch]) & (branch != second)
        needs_simulation[position] = overloads > 0 or not abs(denominator) > _LEAST_LODF_DENOMINATOR
