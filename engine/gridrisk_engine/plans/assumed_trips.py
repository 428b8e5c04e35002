"""The branches that the model's relays open after the initial outages. Every plan relies on that."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from gridrisk_engine.cascade.protection import apply_outages, protect
from gridrisk_engine.cascade.tape import Balanced, Tape
from gridrisk_engine.model.operating_point import OperatingPoint
from gridrisk_engine.model.system import EPS, SystemModel

_MOST_SOLVED_ONE_BY_ONE = 12
"""After so many openings, the loadings on the way are solved only for each round of the relays."""


class AssumedTrips:
    """What relays open between the initial outages and the state that plans are made for."""

    def __init__(self, model: SystemModel, events: Sequence[int]) -> None:
        self._model = model
        tape: Tape = []
        self.after = protect(model, apply_outages(model, model.given_point, events), tape).point
        """The point at which the relays have come to rest."""
        unbalanced = [record.before for record in tape if isinstance(record, Balanced)]
        # Each round of the relays starts from the balanced powers of the round before.
        self._rounds = [point.with_power(later.power_mw) for point, later in pairwise(unbalanced)]
        self._rounds.append(self.after)
        self.before = self._rounds[0]
        """The point before any relay has acted."""
        self.branches: list[int] = []
        """In the order in which their relays act, and within one round the most loaded first."""
        for point, later in pairwise(self._rounds):
            tripped = np.setdiff1d(later.branches_out, point.branches_out).astype(np.int64)
            self.branches += tripped[np.argsort(-model.loading(point)[tripped], kind="stable")].tolist()

    @property
    def lost_load_mw(self) -> float:
        """The load that the openings cut off."""
        return self._model.demand_mw(self.before.power_mw) - self._model.demand_mw(self.after.power_mw)

    @property
    def lost_generation_mw(self) -> float:
        """The output of the units and feeds that the openings leave with nothing to supply."""
        before_mw, after_mw = (
            point.power_mw[: self._model.first_load] for point in (self.before, self.after)
        )
        return float(before_mw[(before_mw > 0) & (after_mw <= EPS)].sum())

    @cached_property
    def peak_loading(self) -> float:
        """The highest loading after any of the openings, if they are made in order. It is 0 without any."""
        model = self._model
        points: list[OperatingPoint] = self._rounds[1:]
        point = self.before
        for branch in self.branches[:_MOST_SOLVED_ONE_BY_ONE]:
            point = point.with_branches_out([branch])
            point = point.with_power(model.balanced(point.power_mw, model.topology(point), point.units_out))
            points.append(point)
        return max((float(model.loading(each).max()) for each in points), default=0.0)
