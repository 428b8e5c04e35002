"""Drawing whole cascades from the tree's DC model, the AC model or the relay model.

A sampler draws what *initiates* an outage: an element, or in the DC model a common-mode outage that the user
lists. An element's background failure then takes a neighbour with it, with the probability
`outages.common_mode_share`. That gives each event the rate that `cascade.failure_rates` does, and keeps every
failure tied to the one element whose maintenance would make it rarer.
"""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.cascade.ac.middle_timescale import stress_rates
from gridrisk_engine.cascade.ac.simulator import AcSimulator
from gridrisk_engine.cascade.event_log import CascadeEvent, EventLog
from gridrisk_engine.cascade.failure_rates import added_rates_per_hour, background_rates_per_hour
from gridrisk_engine.cascade.relay import RelayCascade
from gridrisk_engine.cascade.simulator import CascadeSimulator, Transition
from gridrisk_engine.cascade.state import CascadeState
from gridrisk_engine.model.system import EPS, SystemModel

RANDOM_CAUSES = "background", "overheating", "excitation", "voltage"
"""The rows of an array of failure rates. The DC model has only the first two."""


class SampledInterval(NamedTuple):
    """The failure rates in one interval of a sampled cascade, and the initiators drawn from them."""

    rates_per_hour: Floats
    """The shape is (random causes, initiators)."""
    failed: tuple[int, ...]
    share: float = 1.0
    """In continuous time, the share of the interval for which the rates held, until that failure if any."""


class _Node(NamedTuple):
    """A state that some sample has reached."""

    state: Any
    event_log: EventLog
    """What happened since the parent node."""
    rates_per_hour: Floats
    children: dict[tuple[int, ...], "_Node"]
    """The states one interval later, by the outages that lead to them."""


def pick_by_weight(weights: Floats, random: np.random.Generator) -> int:
    """Return a random index, each with a probability in proportion to its weight."""
    cumulative = weights.cumsum()
    return int(cumulative.searchsorted(random.random() * cumulative[-1], side="right"))


class CascadeSampler:
    """Draws cascades from one model.

    All that follows a random outage is deterministic, so the states are kept in a tree, and cascades that
    begin alike are simulated only once.
    """

    _is_continuous = False

    def __init__(self, model: SystemModel) -> None:
        self.model = model
        self.node_count = 0
        self._roots: dict[tuple[int, ...], _Node] = {}

    @property
    def initial_rates_per_hour(self) -> Floats:
        """Each initiator's background rate in the given state."""
        return self.model.background_per_hour

    def background_event(self, initiator: int, gone: Collection[int], random: np.random.Generator) -> int:
        """Return the outage event that a background failure turns into, while the `gone` elements are out."""
        return initiator

    def sample(
        self, initial: tuple[int, ...], random: np.random.Generator
    ) -> tuple[EventLog, list[SampledInterval]]:
        """Return one cascade after the initial events, and the rates and outages of each interval."""
        if initial not in self._roots:
            self._roots[initial] = self._root(initial)
            self.node_count += 1
        node = self._roots[initial]
        event_log = [CascadeEvent(0.0, "initial", event) for event in initial]
        event_log += node.event_log
        intervals = []
        level = 1
        share_left = 1.0
        while level <= self.model.levels:
            intervals.append(self._draw_interval(node, share_left, random))
            _, failed, share = intervals[-1]
            outages = [self._outage(node, initiator, level, random) for initiator in failed]
            event_log += outages
            events = tuple(outage.event for outage in outages)
            if events not in node.children:
                node.children[events] = self._step(node, events, level)
                self.node_count += 1
            node = node.children[events]
            event_log += node.event_log
            share_left -= share
            if not failed or not self._is_continuous:
                level += 1
                is_cut_short = self._is_continuous and node.state.stress.failure_count
                share_left = random.random() if is_cut_short else 1.0
        return event_log, intervals

    def _outage(self, node: _Node, initiator: int, level: int, random: np.random.Generator) -> CascadeEvent:
        cause = RANDOM_CAUSES[pick_by_weight(node.rates_per_hour[:, initiator], random)]
        event = initiator
        if cause == "background":
            event = self.background_event(initiator, node.state.point.branches_out, random)
        return CascadeEvent(level * self.model.settings.time.interval_min, cause, event)

    def _root(self, initial: Sequence[int]) -> _Node:
        raise NotImplementedError

    def _step(self, node: _Node, failed: tuple[int, ...], level: int) -> _Node:
        raise NotImplementedError

    def _draw_interval(self, node: _Node, share_left: float, random: np.random.Generator) -> SampledInterval:
        raise NotImplementedError


class DcSampler(CascadeSampler):
    """Draws from the model that the Markovian tree searches. Each outage has a time of its own."""

    def __init__(self, model: SystemModel) -> None:
        super().__init__(model)
        self._simulator = CascadeSimulator(model)
        self._is_continuous = model.is_continuous

    @property
    def initial_rates_per_hour(self) -> Floats:
        """The background rate of each element, and then of each listed common-mode outage."""
        return np.append(self.model.background_per_hour, self.model.background.listed_per_hour)

    def background_event(self, initiator: int, gone: Collection[int], random: np.random.Generator) -> int:
        """Return the initiator's own event, or now and then that of its pair with a neighbour in service."""
        model = self.model
        share = model.settings.outages.common_mode_share
        if not share or initiator >= model.branch_count or random.random() >= share:
            return initiator
        pairs = model.events.pairs
        own_pairs = np.flatnonzero((pairs == initiator).any(axis=1))
        members = pairs[own_pairs]
        in_service = own_pairs[(model.live[members] & ~np.isin(members, list(gone))).all(axis=1)]
        return model.events.first_pair + int(random.choice(in_service)) if in_service.size else initiator

    def _root(self, initial: Sequence[int]) -> _Node:
        elements = [element for element in self._members(initial) if self.model.live[element]]
        return self._node(self._simulator.root(elements), elements, 0.0, None)

    def _members(self, events: Sequence[int]) -> list[int]:
        return sorted({member for event in events for member in self.model.events.members(event)})

    def _step(self, node: _Node, failed: tuple[int, ...], level: int) -> _Node:
        transition = self._simulator.step(node.state, failed[0] if failed else self.model.no_outage)
        already_out = (*node.state.point.branches_out, *self._members(failed))
        return self._node(transition, already_out, level * self.model.settings.time.interval_min, node)

    def _draw_interval(self, node: _Node, share_left: float, random: np.random.Generator) -> SampledInterval:
        """Draw the first initiator to fail, if any does in what is left of the interval."""
        per_hour = node.rates_per_hour.sum(axis=0)
        expected_failures = float(per_hour.sum()) * self.model.interval_h
        draw = random.standard_exponential()
        if draw >= expected_failures * share_left:
            return SampledInterval(node.rates_per_hour, (), share_left)
        share = draw / expected_failures if self._is_continuous else 1.0
        return SampledInterval(node.rates_per_hour, (pick_by_weight(per_hour, random),), share)

    def _node(
        self, transition: Transition, already_out: Sequence[int], at_min: float, parent: _Node | None
    ) -> _Node:
        state = transition.state
        balancing_mw, relay_mw, redispatch_mw, voltage_mw = transition.causes_mw
        event_log = EventLog()
        if balancing_mw > EPS:
            event_log.append(CascadeEvent(at_min, "balancing", loss_mw=balancing_mw))
        for branch in state.point.branches_out:
            if branch not in already_out:
                event_log.append(CascadeEvent(at_min, "relay", branch))
        if relay_mw > EPS:
            event_log.append(CascadeEvent(at_min, "relay", loss_mw=relay_mw))
        if voltage_mw > EPS:
            event_log.append(CascadeEvent(at_min, "undervoltage shedding", loss_mw=voltage_mw))
        if redispatch_mw > EPS:
            event_log.append(CascadeEvent(at_min, "redispatch", loss_mw=redispatch_mw))
        if parent and parent.state.stress.loading is state.stress.loading:
            return _Node(state, event_log, parent.rates_per_hour, {})
        return _Node(state, event_log, self._rates_per_hour(state), {})

    def _rates_per_hour(self, state: CascadeState) -> Floats:
        model = self.model
        stress = state.stress
        listed = slice(model.events.element_count, model.events.first_pair)
        rates = np.zeros((2, listed.stop))
        rates[0, : listed.start] = model.background_per_hour
        rates[0, stress.gone] = 0.0
        if model.grid.common_mode_outages:
            rates[0, listed] = background_rates_per_hour(model, stress)[listed]
        rates[1, stress.branches] = added_rates_per_hour(model, stress.branches, stress.loading)
        return rates


class AcSampler(CascadeSampler):
    """Draws from the AC model. Elements fail independently, so several may fail in one interval."""

    def __init__(self, model: SystemModel) -> None:
        super().__init__(model)
        self._simulator = AcSimulator(model)

    def _root(self, initial: Sequence[int]) -> _Node:
        event_log = EventLog()
        state = self._simulator.root(initial, event_log)
        return self._node(state, event_log)

    def _step(self, node: _Node, failed: tuple[int, ...], level: int) -> _Node:
        event_log = EventLog()
        state = self._simulator.step(node.state, failed, level, event_log)
        return self._node(state, event_log)

    def _draw_interval(self, node: _Node, share_left: float, random: np.random.Generator) -> SampledInterval:
        per_hour = node.rates_per_hour.sum(axis=0)
        fails = random.standard_exponential(per_hour.size) < per_hour * self.model.interval_h
        return SampledInterval(node.rates_per_hour, tuple(np.flatnonzero(fails).tolist()))

    def _node(self, state: Any, event_log: EventLog) -> _Node:
        model = self.model
        is_closed = model.network.without(state.point.branches_out).closed
        is_link_on = [model.is_link_in_service(link, state.point) for link in range(model.link_count)]
        is_live = np.concatenate([is_closed, state.is_running, is_link_on])
        rates = np.vstack([model.background_per_hour * is_live, stress_rates(self._simulator.system, state)])
        return _Node(state, event_log, rates, {})


class RelaySampler(CascadeSampler):
    """Runs the timed-relay model, in which nothing is random after the initial outages."""

    def __init__(self, model: SystemModel) -> None:
        super().__init__(model)
        self._cascade = RelayCascade(model)

    def sample(
        self, initial: tuple[int, ...], random: np.random.Generator
    ) -> tuple[EventLog, list[SampledInterval]]:
        """Return the one cascade that follows the initial events. It has no sampled intervals."""
        event_log = EventLog()
        self._cascade.run(initial, event_log=event_log)
        return event_log, []


SAMPLERS: dict[str, type[CascadeSampler]] = {"dc": DcSampler, "ac": AcSampler, "relay": RelaySampler}
