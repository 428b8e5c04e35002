"""The probabilities of the events after a state, and their expected prior loss, for kernels."""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.failure_rates import listed_probabilities
from gridrisk_engine.cascade.state_records import Stress
from gridrisk_engine.kernels.decorators import kernel, leaf_kernel
from gridrisk_engine.kernels.index_sets import joined
from gridrisk_engine.kernels.records import record
from gridrisk_engine.model.event_tables import EventTables, rates_after_outages
from gridrisk_engine.model.outage_events import BackgroundRates
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.model.timed_limits import LeastRates


@record
class Background:
    """The `BackgroundRates` of one network."""

    tables: EventTables
    event_per_hour: Floats
    total_per_hour: float
    possible_count: int
    prior_mw_per_hour: float
    """Σ rate · prior loss over the events."""


@record
class Rates:
    """All that the probabilities of events depend on besides a state's stress."""

    unswitched: Background
    switched: Background
    onset_loading: float
    rate_at_limit_per_hour: Floats
    least_rates: LeastRates
    interval_h: float
    outage_advance: int
    prior_mw: Floats
    """The load that each event is expected to lose at once, in any state. It is only a control variate."""


@record
class NextEvents:
    """The `EventProbabilities` of a state."""

    events: Ints
    """The listed events: the stressed branches first, in their order, and no outage last."""
    probability: Floats
    exposure_h: float
    """Any other event has this probability for each unit of `per_hour`. It is 0 if there is no other."""
    per_hour: Floats
    intervals_per_exposure: float
    """By about this factor, outages are likelier in a whole interval than in what is left of this one."""
    is_switched: bool
    expected_failures: float
    possible_count: int
    """The number of events that can happen."""
    expected_prior_mw: float
    """Σ probability · prior loss over all events."""


def rates_of(model: SystemModel, prior_mw: Floats) -> Rates:
    """Return a model's failure rates, with a prior loss for each event."""

    def compiled(background: BackgroundRates) -> Background:
        per_hour = background.event_per_hour
        total_per_hour = background.total_per_hour
        prior_mw_per_hour = float(per_hour @ prior_mw)
        return Background(
            background.tables, per_hour, total_per_hour, background.possible_count, prior_mw_per_hour
        )

    unswitched = compiled(model.background)
    return Rates(
        unswitched=unswitched,
        switched=compiled(model.switched.background) if model.switched else unswitched,
        onset_loading=model.settings.outages.onset_loading,
        rate_at_limit_per_hour=model.rate_at_limit_per_hour,
        least_rates=model.least_rates,
        interval_h=model.interval_h,
        outage_advance=int(not model.is_continuous),
        prior_mw=prior_mw,
    )


@kernel
def next_events(rates: Rates, stress: Stress, also_listed: Ints) -> NextEvents:
    """Return the probabilities of the next interval's events, as `event_probabilities` does."""
    background = rates.switched if stress.is_switched else rates.unswitched
    per_hour = background.event_per_hour
    wanted = joined(stress.branches, also_listed, 0) if also_listed.size else stress.branches
    outages, changed_per_hour = rates_after_outages(background.tables, stress.gone, wanted)
    events, probability, exposure_h, expected_failures, possible_count = listed_probabilities(
        outages,
        changed_per_hour,
        per_hour,
        background.total_per_hour,
        background.possible_count,
        stress.loading,
        rates.onset_loading,
        rates.rate_at_limit_per_hour,
        rates.least_rates,
        rates.interval_h,
        stress.failure_count,
    )
    if not possible_count:
        exposure_h = 0.0
    prior_mw = rates.prior_mw
    expected_prior_mw = exposure_h * background.prior_mw_per_hour
    for position in range(events.size):
        event = np.uint64(events[position])
        expected_prior_mw += (probability[position] - exposure_h * per_hour[event]) * prior_mw[event]
        possible_count += probability[position] != 0
    return NextEvents(
        events=events,
        probability=probability,
        exposure_h=exposure_h,
        per_hour=per_hour,
        intervals_per_exposure=stress.failure_count + 1.0,
        is_switched=stress.is_switched,
        expected_failures=expected_failures,
        possible_count=possible_count,
        expected_prior_mw=expected_prior_mw,
    )


@leaf_kernel
def advance_of(rates: Rates, event: int) -> int:
    """Return 1 if an event leads to the next level, and 0 if it stays within its interval."""
    return 1 if event == rates.prior_mw.size - 1 else rates.outage_advance


@leaf_kernel
def event_probability(following: NextEvents, event: int) -> float:
    """Return the probability of one event."""
    events = following.events
    # No outage is the last, and is asked for most.
    for position in range(events.size - 1, -1, -1):
        if events[position] == event:
            return float(following.probability[position])
    return float(following.exposure_h * following.per_hour[event])
