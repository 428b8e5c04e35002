"""Proposals, which say how much each next event deserves to be simulated or sampled."""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.model_record import Models, model_at, remaining_until
from gridrisk_engine.cascade.state_records import State, Stress, overload_mw
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.index_sets import position_in
from gridrisk_engine.kernels.keys import mixed
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.kernels.shared_cache import SharedCache, new_cache, recall, remember, slots_within
from gridrisk_engine.model.outage_events import BackgroundRates
from gridrisk_engine.search.graph.graph import Graph
from gridrisk_engine.search.graph.next_events import NextEvents, Rates, next_events
from gridrisk_engine.search.steering.draws import (
    BackgroundTable,
    Proposal,
    background_table,
    new_proposal,
    risk_within,
)
from gridrisk_engine.search.steering.hints import NO_HINT, HintedNodes, HintTables, SearchHints
from gridrisk_engine.search.steering.impacts import LearntImpacts, Observations, impacts_of
from gridrisk_engine.search.steering.screening import ContingencyScreen
from gridrisk_engine.search.steering.severity import severity_at

_CACHE_MB = 6
# A proposal is taken to need this much memory for each branch of the grid, and for each event of a small one.
_BYTES_PER_BRANCH = 2
_BYTES_PER_EVENT = 24
# An outage is taken to be followed by this share of the horizon.
_SHARE_OF_HORIZON = 0.25
# Relieving an overload is taken to shed this share of it.
_SHEDDING_FACTOR = 0.3
# Where PTDFs are small it sheds far more, and only its LP can tell. So while a command waits, no outage has
# this share of the most that one has shed so far as its impact.
_UNSOLVED_COMMAND_SHARE = 0.15
# What the queued commands may cost is rounded to this, so that it can be part of a key.
_ROUNDING_MW = 1e-6


@record
class _KeptProposals:
    by_state: SharedCache[Proposal]


@record
class _KeptSeverities:
    by_point: SharedCache[Floats]


@record
class ProposalInputs:
    """All that proposals are made from. It stays the same from one `ProposalCache.update` to the next."""

    models: Models
    rates: Rates
    observations: Observations
    hints: HintTables
    table: BackgroundTable
    switched_table: BackgroundTable
    severity_mw: Floats
    """By event. On a small grid, each state's own is added to it."""
    always_listed: Ints
    """On a small grid it holds every outage, and on a large one none."""
    later_intervals: float
    """The number of intervals that a proposal's `later_risk_mw` is for."""
    unsolved_command_mw: float
    mw_per_money: float
    """The impact of each unit of money that is spent on moving units."""
    proposals: _KeptProposals
    severities: _KeptSeverities


@record
class ProposalRequests:
    """Some states, each with its node of the hints, and their proposals once `propose_all` has run."""

    states: list[State]
    hint_nodes: list[int]
    proposals: list[Proposal]


class ProposalCache:
    """Keeps the inputs of the proposals up to date with the screening, the learnt impacts and the hints."""

    inputs: ProposalInputs

    def __init__(
        self,
        graph: Graph,
        root: int,
        screen: ContingencyScreen,
        impacts: LearntImpacts,
        hints: SearchHints | None = None,
    ) -> None:
        self._graph = graph
        self._model = model = graph.model
        self._screen = screen
        self.impacts = impacts
        self.hinted = HintedNodes(hints, root, model.no_outage)
        self.later_intervals = max(_SHARE_OF_HORIZON * model.levels, 1.0)
        self._slot_count = slots_within(_CACHE_MB, _BYTES_PER_BRANCH * model.branch_count)
        if screen.is_per_state:
            self._slot_count = slots_within(_CACHE_MB, _BYTES_PER_EVENT * model.no_outage)
        self._severities = _no_severities(self._slot_count if screen.is_per_state else 1)

    def update(self) -> None:
        """Take in what has been screened and observed. Call this before any proposal, and between rounds."""
        model = self._model
        screen = self._screen
        self.impacts.update()
        root_severity_mw = screen.at_root()
        table = self._table(model.background, root_severity_mw)
        shedding_cost = model.settings.costs.shedding_cost
        self.inputs = ProposalInputs(
            models=self._graph.simulator.models,
            rates=self._graph.rates,
            observations=self.impacts.counted,
            hints=self.hinted.tables,
            table=table,
            switched_table=self._table(model.switched.background, root_severity_mw)
            if model.switched
            else table,
            severity_mw=screen.beyond_members() if screen.is_per_state else root_severity_mw,
            always_listed=np.arange(model.no_outage if screen.is_per_state else 0),
            later_intervals=self.later_intervals,
            unsolved_command_mw=_UNSOLVED_COMMAND_SHARE * self.impacts.largest_shedding_mw,
            mw_per_money=self.impacts.cost_share / shedding_cost if shedding_cost else 0.0,
            proposals=_no_proposals(self._slot_count, table),
            severities=self._severities,
        )

    def _table(self, background: BackgroundRates, severity_mw: Floats) -> BackgroundTable:
        every_event = np.arange(severity_mw.size)
        prior_mw = self._graph.prior_mw
        rating_mw = self._model.rating_mw
        impact_mw = impacts_of(
            self.impacts.counted, every_event, np.empty(0), severity_mw, prior_mw, rating_mw
        )
        return background_table(background.event_per_hour, impact_mw)


@kernel
def _no_severities(slot_count: int) -> _KeptSeverities:
    return _KeptSeverities(new_cache(slot_count, np.empty(0)))


@kernel
def _no_proposals(slot_count: int, table: BackgroundTable) -> _KeptProposals:
    events = table.by_weight[:0]
    numbers = table.per_hour[:0]
    following = NextEvents(events, numbers, 0.0, numbers, 1.0, False, 0.0, 0, 0.0)
    placeholder = Proposal(following, events, numbers, numbers, table, 0.0, 0.0, 0.0)
    return _KeptProposals(new_cache(slot_count, placeholder))


@inner_kernel
def no_requests() -> ProposalRequests:
    """Return an empty list of requests."""
    return ProposalRequests(empty_list(State), [0][:0], empty_list(Proposal))


@inner_kernel
def request(requests: ProposalRequests, state: State, hint_node: int) -> None:
    """Ask for the proposal of a state, which may have `NO_HINT`."""
    requests.states.append(state)
    requests.hint_nodes.append(hint_node)


@kernel
def propose_all(inputs: ProposalInputs, requests: ProposalRequests) -> None:
    """Give every request its proposal. States that differ only in a wait have the same one."""
    kept = inputs.proposals.by_state
    for position in range(len(requests.states)):
        state = requests.states[position]
        hint_node = requests.hint_nodes[position]
        queued = int(_queued_mw(inputs, state) / _ROUNDING_MW)
        is_waiting = len(state.queue) > 0 and state.queue[-1].wait > 0
        key = mixed(mixed(mixed(state.stress.key, hint_node), queued), is_waiting)
        key = mixed(key, state.stress.failure_count)
        is_known, proposal = recall(kept, key)
        if not is_known:
            severity_mw = inputs.severity_mw
            if inputs.always_listed.size:
                point = state.point
                is_known, own_mw = recall(inputs.severities.by_point, point.key)
                if not is_known:
                    model = model_at(inputs.models, point)
                    own_mw = severity_at(
                        model, point, inputs.rates.rate_at_limit_per_hour, inputs.rates.least_rates
                    )
                    remember(inputs.severities.by_point, point.key, own_mw)
                severity_mw = _sum(severity_mw, own_mw)
            proposal = _proposal(inputs, state.stress, hint_node, severity_mw, queued * _ROUNDING_MW)
            if is_waiting:
                proposal.impact_mw[-1] = max(proposal.impact_mw[-1], inputs.unsolved_command_mw)
            remember(kept, key, proposal)
        requests.proposals.append(proposal)


@inner_kernel
def _queued_mw(inputs: ProposalInputs, state: State) -> float:
    """Return about what the queued commands will cost, as load that is shed, without solving an LP.

    A command that waits is carried out even if its overload has gone by then.
    """
    models = inputs.models
    shed_mw, moving_cost = state.remaining
    overloads_mw = overload_mw(state.stress, models.unswitched.rating_mw)
    for command in state.queue:
        if command.is_suggestion:
            target_mw = command.basis.power_mw
            shed_mw, moving_cost = remaining_until(models.unswitched, state.point.power_mw, target_mw)
        elif command.wait > 0:
            overloads_mw = max(overloads_mw, command.overload_mw)
    return shed_mw + inputs.mw_per_money * moving_cost + _SHEDDING_FACTOR * overloads_mw


@inner_kernel
def _sum(one: Floats, other: Floats) -> Floats:
    total = np.empty(one.size)
    for position in range(one.size):
        total[position] = one[position] + other[position]
    return total


@inner_kernel
def _proposal(
    inputs: ProposalInputs, stress: Stress, hint_node: int, severity_mw: Floats, queued_mw: float
) -> Proposal:
    """Return a state's proposal. A hint lacks the risk beyond its graph, so it can only raise an impact."""
    hints = inputs.hints
    first, last = (0, 0) if hint_node == NO_HINT else (hints.start[hint_node], hints.start[hint_node + 1])
    hinted = hints.event[first:last]
    also_listed = inputs.always_listed
    if hinted.size and not also_listed.size:
        # A node's hints are sorted by event, so one for no outage is the last.
        also_listed = hinted[:-1] if hinted[-1] == severity_mw.size - 1 else hinted
    following = next_events(inputs.rates, stress, also_listed)
    events = following.events
    rating_mw = inputs.models.unswitched.rating_mw
    prior_mw = inputs.rates.prior_mw
    impact_mw = impacts_of(inputs.observations, events, stress.loading, severity_mw, prior_mw, rating_mw)
    table = inputs.switched_table if stress.is_switched else inputs.table
    proposal = new_proposal(following, events, following.probability, impact_mw, table)
    proposal.later_risk_mw = risk_within(proposal, inputs.later_intervals) + queued_mw
    impact_mw[-1] += proposal.later_risk_mw
    for position in range(events.size if hinted.size else 0):
        hint = position_in(hints.event, first, last, events[position])
        if hint >= 0:
            impact_mw[position] = max(hints.impact_mw[hint], impact_mw[position])
    return proposal
