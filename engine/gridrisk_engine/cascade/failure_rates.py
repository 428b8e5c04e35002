"""The failure-rate model: how likely each outage is in the next interval, and the derivatives of that.

A branch in service fails at the hourly rate

    λ = λ_background + λ_at_limit · max(0, (loading − onset) / (1 − onset))³

and a unit at its background rate alone. `_overload_rate` is the only place where that curve is written, and
`_overload_rate_slope` is its derivative. Another curve needs a change to those two and to nothing else.

Where a file or a table states how long an overload may last, the second term is at least one in that time.
That is `_least_rate`. It is a step at each limit, and has no slope between them.

A common-mode outage that the user lists has its own rate, for as long as any of its members is in service.
Besides, a share of each branch's background rate is spread evenly over the branches in service that share a
bus with it, and each of those then fails with it.
"""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.state import BranchStress, CascadeState
from gridrisk_engine.cascade.timing import exposure_share
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.model.outage_events import BackgroundRates
from gridrisk_engine.model.system import EPS, SystemModel
from gridrisk_engine.model.timed_limits import LeastRates

# The step of a central difference in Λτ.
_STEP = 1e-5


@kernel
def _overload_rate(loading: float, onset: float, rate_at_limit_per_hour: float) -> float:
    excess = max(abs(loading) - onset, 0.0) * (1 / (1 - onset))
    return rate_at_limit_per_hour * excess * excess * excess


@leaf_kernel
def _least_rate(least: LeastRates, branch: int, loading: float) -> float:
    limit_loading, per_hour = least
    if not limit_loading.size or abs(loading) <= 1 + EPS:
        return 0.0
    rate = np.inf
    for limit in range(limit_loading.shape[1]):
        if abs(loading) <= limit_loading[branch, limit] + EPS:
            rate = min(rate, per_hour[branch, limit])
    return rate


@kernel
def least_rates_per_hour(least: LeastRates, branches: Ints, loading: Floats) -> Floats:
    """Return the least that these loadings add to the hourly failure rates of these branches."""
    rates = np.empty(branches.size)
    for position in range(branches.size):
        rates[position] = _least_rate(least, branches[position], loading[position])
    return rates


def _overload_rate_slope(loading: Floats, onset: float, rate_at_limit_per_hour: Floats) -> Floats:
    """Return the derivative of `_overload_rate` by the magnitude of a loading that is above the onset."""
    slope: Floats = 3 * rate_at_limit_per_hour * (np.abs(loading) - onset) ** 2 / (1 - onset) ** 3
    return slope


def overload_rate_per_hour(loading: Floats, onset: float, rate_at_limit_per_hour: Floats | float) -> Floats:
    """Return what loading adds to the hourly failure rate. The last axis of `loading` runs over branches."""
    branch_count = loading.shape[-1]
    rows = np.ascontiguousarray(loading, np.float64).reshape(-1 if loading.size else 0, branch_count)
    at_limit = np.full(branch_count, rate_at_limit_per_hour, np.float64)
    return _overload_rates(rows, onset, at_limit).reshape(loading.shape)


@kernel
def _overload_rates(loading: Floats, onset: float, rate_at_limit_per_hour: Floats) -> Floats:
    rates = np.empty_like(loading)
    for row in range(loading.shape[0]):
        for branch in range(loading.shape[1]):
            rates[row, branch] = _overload_rate(loading[row, branch], onset, rate_at_limit_per_hour[branch])
    return rates


def added_rates_per_hour(model: SystemModel, branches: Ints, loading: Floats) -> Floats:
    """Return what these loadings add to the hourly failure rates of these branches of a model."""
    onset = model.settings.outages.onset_loading
    on_curve = overload_rate_per_hour(loading, onset, model.rate_at_limit_per_hour[branches])
    return np.maximum(on_curve, least_rates_per_hour(model.least_rates, branches, loading))


@leaf_kernel
def chance_of_failing(
    branch: int, loading: float, onset: float, rate_at_limit_per_hour: Floats, least: LeastRates, hours: float
) -> float:
    """Return about how likely loading is to make a branch fail within so many hours. It is for screening."""
    rate = _overload_rate(loading, onset, rate_at_limit_per_hour[branch])
    return min(max(rate, _least_rate(least, branch, loading)) * hours, 1.0)


def background_of(model: SystemModel, stress: BranchStress) -> BackgroundRates:
    """Return the background rates of the network that a state is on."""
    return (model.switched or model).background if stress.is_switched else model.background


def background_rates_per_hour(model: SystemModel, stress: BranchStress) -> Floats:
    """Return each outage event's hourly rate in this state, without what loading adds."""
    background = background_of(model, stress)
    events, changed_per_hour = background.rates_without(stress.gone, np.empty(0, np.int64))
    rate_per_hour = background.event_per_hour[:-1].copy()
    rate_per_hour[events] = changed_per_hour
    return rate_per_hour


class EventProbabilities(NamedTuple):
    """The probabilities of the events in the next interval, in a form whose size is that of the disturbance.

    Only `events` are listed. Any other outage has the probability `exposure_h · background.event_per_hour`.
    """

    events: Ints
    """The stressed branches first, in their order, and no outage last."""
    probability: Floats
    """For each of `events`."""
    background: BackgroundRates
    exposure_h: float
    """An outage's probability divided by its hourly rate. Between intervals it is (1 − exp(−Λτ)) / Λ."""
    expected_failures: float
    """Λτ."""
    unlisted_count: int
    """The number of events that can happen and are not among `events`."""

    def dense(self) -> Floats:
        """Return the probability of every event."""
        probability: Floats = self.exposure_h * self.background.event_per_hour
        probability[self.events] = self.probability
        return probability


def event_probabilities(model: SystemModel, stress: BranchStress) -> EventProbabilities:
    """Return the probabilities of the next interval's events.

    With Λ the sum of all rates, nothing fails with probability exp(−Λτ). Event i is the one that happens
    with probability (λᵢ / Λ) · (1 − exp(−Λτ)) (Yao et al. 2018, eq. 6). After an outage within the
    interval, less of it is left: see `timing`.
    """
    background = background_of(model, stress)
    events, probability, exposure_h, expected_failures, unlisted_count = listed_probabilities(
        *background.rates_without(stress.gone, stress.branches),
        background.event_per_hour,
        background.total_per_hour,
        background.possible_count,
        stress.loading,
        model.settings.outages.onset_loading,
        model.rate_at_limit_per_hour,
        model.least_rates,
        model.interval_h,
        stress.failure_count,
    )
    return EventProbabilities(events, probability, background, exposure_h, expected_failures, unlisted_count)


def outage_probabilities(model: SystemModel, stress: BranchStress) -> tuple[Floats, float]:
    """Return the probability of every event, with no outage last, and the expected number of failures Λτ."""
    probabilities = event_probabilities(model, stress)
    return probabilities.dense(), probabilities.expected_failures


@kernel
def listed_probabilities(
    outages: Ints,
    background_per_hour: Floats,
    given_per_hour: Floats,
    given_total_per_hour: float,
    given_count: int,
    loading: Floats,
    onset: float,
    rate_at_limit_per_hour: Floats,
    least: LeastRates,
    interval_h: float,
    failure_count: int,
) -> tuple[Ints, Floats, float, float, int]:
    """Return the fields of `EventProbabilities` but its background, from the rates of the listed outages."""
    events = np.empty(outages.size + 1, np.int64)
    events[-1] = given_per_hour.size - 1
    rate = np.zeros(events.size)
    unlisted_per_hour = given_total_per_hour
    unlisted_count = given_count
    for position in range(outages.size):
        event = outages[position]
        events[position] = event
        rate[position] = background_per_hour[position]
        if position < loading.size:
            on_curve = _overload_rate(loading[position], onset, rate_at_limit_per_hour[event])
            rate[position] += max(on_curve, _least_rate(least, event, loading[position]))
        if given_per_hour[event] > 0:
            unlisted_per_hour -= given_per_hour[event]
            unlisted_count -= 1
    # The count is exact, where the difference of the rates misses 0 by rounding.
    total = rate.sum() + (max(unlisted_per_hour, 0.0) if unlisted_count else 0.0)
    exposure_h = interval_h * exposure_share(total * interval_h, failure_count)
    probability = rate
    for position in range(outages.size):
        probability[position] *= exposure_h
    probability[-1] = max(1 - total * exposure_h, 0.0) if failure_count else np.exp(-total * interval_h)
    return events, probability, exposure_h, total * interval_h, unlisted_count


def rate_adjoint(model: SystemModel, stress: BranchStress, value: Floats) -> tuple[Floats, Floats]:
    """Return each outage's hourly rate, and the derivative by it of Σ probability · value over the outages.

    `value` holds, for each event, what it is worth above an interval with no outage.
    """
    probability, expected = outage_probabilities(model, stress)
    # probability = rate · τ · share, and the share falls as any rate rises.
    less, share, more = (
        exposure_share(expected + step, stress.failure_count) for step in (-_STEP, 0.0, _STEP)
    )
    share_slope = (more - less) / (2 * _STEP * share)
    by_rate = model.interval_h * (share * value[:-1] + share_slope * (probability[:-1] * value[:-1]).sum())
    return probability[:-1] / (share * model.interval_h), by_rate


def flow_adjoint(model: SystemModel, state: CascadeState, value: Floats) -> Floats:
    """Return the derivative of Σ probability · value by the flow, in MW, of each of the stressed branches."""
    stress = state.stress
    branches = stress.branches
    onset = model.settings.outages.onset_loading
    by_rate = rate_adjoint(model, stress, value)[1][branches]
    at_limit = model.rate_at_limit_per_hour[branches]
    least = least_rates_per_hour(model.least_rates, branches, stress.loading)
    is_on_curve = overload_rate_per_hour(stress.loading, onset, at_limit) >= least
    rate_by_loading = _overload_rate_slope(stress.loading, onset, at_limit) * is_on_curve
    # loading = √(P² + Q²) / rating, so its slope is (P / S) / rating. Without Q, P / S is the sign of P.
    power_factor = np.sign(stress.loading)
    if model.anchored:
        apparent_mva = np.abs(stress.loading) * model.rating_mw[branches]
        power_factor = model.flows(state.point)[branches] / apparent_mva
    by_flow: Floats = by_rate * rate_by_loading * power_factor * model.inverse_rating[branches]
    return by_flow
