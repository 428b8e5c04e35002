"""What the model's relays and protection schemes do after the initial outages. Every plan relies on that."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from gridrisk_engine.cascade.simulator import CascadeSimulator
from gridrisk_engine.cascade.tape import Balanced, SchemeActed, Tape
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS

_MOST_SOLVED_ONE_BY_ONE = 12
"""After so many openings, the loadings on the way are solved only for each round of the relays."""


class AssumedTrips:
    """What relays and schemes do between the initial outages and the state that plans are made for."""

    def __init__(self, simulator: CascadeSimulator, events: Sequence[int]) -> None:
        self._model = model = simulator.model
        tape: Tape = []
        self.after = simulator.protect(model.after_outages(events), tape)
        """The point at which the relays have come to rest."""
        self.rounds = [record.after for record in tape if isinstance(record, Balanced)]
        """The balanced point at which each round of the relays acts, and last the one at rest."""
        self.before = self.rounds[0]
        """The point before any relay has acted."""
        self.schemes = [record for record in tape if isinstance(record, SchemeActed)]
        self.branches: list[int] = []
        """In the order in which their relays act, and within one round the most loaded first."""
        for point, later in pairwise(self.rounds):
            tripped = np.setdiff1d(later.branches_out, point.branches_out).astype(np.int64)
            loading = model.loading_of_ratings(point)[tripped]
            self.branches += tripped[np.argsort(-loading, kind="stable")].tolist()

    @property
    def lost_load_mw(self) -> float:
        """The load that the openings cut off, and that schemes shed."""
        return self._model.demand_mw(self.before.power_mw) - self._model.demand_mw(self.after.power_mw)

    @property
    def lost_generation_mw(self) -> float:
        """The output of the units and feeds that the openings leave with nothing to supply."""
        before_mw, after_mw = (
            np.delete(point.power_mw[: self._model.first_load], self._model.converters)
            for point in (self.before, self.after)
        )
        return float(before_mw[(before_mw > 0) & (after_mw <= EPS)].sum())

    @cached_property
    def peak_loading(self) -> float:
        """The highest loading after any of the openings, if they are made in order. It is 0 without any."""
        model = self._model
        points: list[OperatingPoint] = self.rounds[1:]
        point = self.before
        for branch in self.branches[:_MOST_SOLVED_ONE_BY_ONE]:
            point = point.with_branches_out([branch])
            point = model.once_balanced(point)
            points.append(point)
        return max(map(model.highest_loading, points), default=0.0)
