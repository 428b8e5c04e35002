"""The impact of an outage: about how many MW it adds to the loss, at once and through all that follows.

It starts as the screening's severity, and is learnt from the rollouts. A cascade on a large grid is local, so
a branch that fails at a similar loading does much the same, whatever has happened elsewhere.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, FloatTable, Ints
from gridrisk_engine.cascade.state_records import Stress
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.system import SystemModel

# An outage is learnt apart in each class of loading: unstressed, and then stressed up to each of these.
_CLASS_LIMITS = np.array([1.0, 1.25, 1.5, np.inf])
# The screening counts as this many observations.
_SCREENING_OBSERVATIONS = 1.0
# Until it is observed, a fully loaded branch that fails has this share of its rating as its impact.
_STRESS_FACTOR = 0.3
# That falls with this power of the loading, so that a lightly loaded branch counts for little.
_STRESS_EXPONENT = 8
# The prior is a control variate, so only this share of it is taken to be left as an error.
_PRIOR_SHARE = 0.3
# Every possible event has at least this impact, so that it is explored in the end.
_LEAST_IMPACT_MW = 1e-3
# However little load is at risk, ramps are still followed now and then.
_LEAST_COST_SHARE = 0.01


@record
class Observations:
    """The sums of the squares of observed impacts, and their numbers, by event and by class of loading."""

    squares: FloatTable
    counts: FloatTable


class LearntImpacts:
    """The root mean square of the impacts that have been observed."""

    def __init__(self, model: SystemModel) -> None:
        self.event_count = model.no_outage
        shape = model.no_outage + 1, _CLASS_LIMITS.size + 1
        self.counted = Observations(np.zeros(shape), np.zeros(shape))
        self.new = Observations(np.zeros(shape), np.zeros(shape))
        """Those that `observe` has added since the last `update`."""
        self.largest_shedding_mw = 0.0
        """The most that a command has been seen to shed in one interval."""
        self.cost_share = 1.0
        """The cost of moving units counts as this share of the load whose shedding would cost as much."""

    def weigh_cost(self, tolerated_mw: float, tolerated_cost_mw: float) -> None:
        """Let an error in money count as much as one in MW that is the same share of what is tolerated.

        The tolerated error in money is given as the load whose shedding would cost as much. Where ramps cost
        far more than the load that is lost, following them would narrow an interval that is narrow already.
        """
        share = tolerated_mw / tolerated_cost_mw if tolerated_cost_mw else 1.0
        self.cost_share = min(max(share, _LEAST_COST_SHARE), 1.0)

    def observe_shedding(self, shed_mw: float) -> None:
        """Take note of what a command has shed in one interval."""
        self.largest_shedding_mw = max(self.largest_shedding_mw, shed_mw)

    def update(self) -> None:
        """Count the observations so far. Between two updates, every state keeps its impacts."""
        _move_observations(self.new, self.counted)


@leaf_kernel
def observe(observations: Observations, stress: Stress, event: int, impact_mw: float) -> None:
    """Take note of what an outage did in a state of this stress."""
    stressed = stress.branches
    loading_class = 0
    for position in range(stressed.size):
        if stressed[position] == event:
            loading_class = _loading_class(stress.loading[position])
    observations.squares[event, loading_class] += impact_mw**2
    observations.counts[event, loading_class] += 1


@kernel
def _move_observations(source: Observations, destination: Observations) -> None:
    counts = source.counts
    for event in range(counts.shape[0]):
        for loading_class in range(counts.shape[1]):
            if counts[event, loading_class]:
                destination.squares[event, loading_class] += source.squares[event, loading_class]
                destination.counts[event, loading_class] += counts[event, loading_class]
                source.squares[event, loading_class] = 0.0
                counts[event, loading_class] = 0.0


@inner_kernel
def _loading_class(loading: float) -> int:
    loading_class = 1
    while abs(loading) > _CLASS_LIMITS[loading_class - 1]:
        loading_class += 1
    return loading_class


@kernel
def impacts_of(
    observations: Observations,
    events: Ints,
    loading: Floats,
    severity_mw: Floats,
    prior_mw: Floats,
    rating_mw: Floats,
) -> Floats:
    """Return the impact in MW of these events. The first are stressed branches, at these loadings."""
    squares = observations.squares
    counts = observations.counts
    impact_mw = np.empty(events.size)
    for position in range(events.size):
        event = events[position]
        guess_mw = severity_mw[event]
        loading_class = 0
        if position < loading.size:
            loading_class = _loading_class(loading[position])
            stress = min(abs(loading[position]), 1.0) ** _STRESS_EXPONENT
            guess_mw += _STRESS_FACTOR * rating_mw[event] * stress
        count = counts[event, loading_class]
        if count:
            observed_mw = np.sqrt(squares[event, loading_class] / count)
            guess_mw += (observed_mw - guess_mw) * count / (count + _SCREENING_OBSERVATIONS)
        impact_mw[position] = guess_mw + _PRIOR_SHARE * prior_mw[event] + _LEAST_IMPACT_MW
    return impact_mw
