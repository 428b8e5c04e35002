"""Systematic sampling of the events after a state, against the weights of all events written out."""

import numpy as np
import pytest

from gridrisk_engine.cascade.failure_rates import event_probabilities
from gridrisk_engine.cascade.state_records import state_at
from gridrisk_engine.search.graph.next_events import next_events, rates_of
from gridrisk_engine.search.steering.draws import (
    background_table,
    draw,
    excluding,
    heaviest,
    new_proposal,
    total_weight,
)
from support import make_grid, simulator

COMMON_MW = 0.7


def ring_proposal(seed):
    """Return a proposal on a ring with an outage, some events to leave out, and every event's weight."""
    random = np.random.default_rng(seed)
    branches = [(bus, (bus + 1) % 12, 0.1, 110) for bus in range(12)]
    grid = make_grid([0] + [10] * 11, [(0, 110, 0, 200)], branches)
    engine = simulator(grid, outages={"branch_rate_per_year": 900, "common_mode_share": 0.3})
    state = engine.root((0,)).state
    probabilities = event_probabilities(engine.model, state.stress)
    assert probabilities.unlisted_count
    impact_mw = random.exponential(1, engine.model.no_outage + 1)
    table = background_table(probabilities.background.event_per_hour, impact_mw.copy())
    impact_mw[probabilities.events] *= 3
    excluded = random.choice(impact_mw.size, 8, replace=False)
    weight = probabilities.dense() * (impact_mw + COMMON_MW)
    weight[excluded] = 0.0
    stress = state_at(engine.compiled([state]), 0).stress
    following = next_events(rates_of(engine.model, impact_mw), stress, excluded[:0])
    assert following.expected_prior_mw == pytest.approx(probabilities.dense() @ impact_mw)
    listed = following.events
    return new_proposal(following, listed, following.probability, impact_mw[listed], table), excluded, weight


@pytest.mark.parametrize("seed", range(6))
def test_each_event_is_drawn_as_often_as_is_stated(seed):
    proposal, excluded, weight = ring_proposal(seed)
    proposal = excluding(proposal, excluded)
    assert total_weight(proposal, COMMON_MW) == pytest.approx(weight.sum())
    draws_per_mw = (1 + 4 * seed) / weight.sum()
    expected = draws_per_mw * weight
    listed = proposal.events
    expected[listed] = np.minimum(expected[listed], 1)
    offsets = (np.arange(2000) + 0.5) / 2000
    counts = np.zeros(weight.size)
    stated = np.zeros(weight.size)
    for offset in offsets:
        for event, expected_draws, _ in draw(proposal, listed.size, COMMON_MW, draws_per_mw, offset)[0]:
            counts[event] += 1
            stated[event] = expected_draws
    assert counts / offsets.size == pytest.approx(expected, abs=1 / offsets.size)
    assert stated == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(3))
def test_the_heaviest_events_are_all_those_that_can_happen_and_are_not_excluded(seed):
    proposal, excluded, weight = ring_proposal(seed)
    _, found = heaviest(excluding(proposal, excluded), COMMON_MW, 0.0, weight.size)
    assert {event: each for event, _, each in found} == pytest.approx(
        {event: weight[event] for event in np.flatnonzero(weight).tolist()}
    )
    assert heaviest(excluding(proposal, np.arange(weight.size)), COMMON_MW, 0.0, weight.size) == (0.0, [])
