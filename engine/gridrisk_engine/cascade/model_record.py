"""A `SystemModel` as kernels need it, and the outcomes that they have worked out under it.

States that differ only in a wait, and rollouts that follow the same events, meet the same points again. So
the recent results of protection, of the re-dispatch LP and of execution are kept, for all threads.
"""

from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np

from gridrisk_engine.arrays import Floats, FloatTable, Ints
from gridrisk_engine.cascade.state_records import NOTHING_REMAINS, Point, Remaining, Stress, empty_state
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel, summing_kernel
from gridrisk_engine.kernels.keys import mixed_with_all
from gridrisk_engine.kernels.records import record
from gridrisk_engine.kernels.shared_cache import SharedCache, new_cache, recall, remember, slots_within
from gridrisk_engine.model.anchored_flows import active_limits_mw
from gridrisk_engine.model.balance import Limits, without_dead_flows
from gridrisk_engine.model.event_tables import EventTables
from gridrisk_engine.model.flow_sums import FlowSums
from gridrisk_engine.model.relays import Relays
from gridrisk_engine.model.schemes import Schemes
from gridrisk_engine.model.system import SystemModel
from gridrisk_engine.model.voltage_collapse import NOWHERE, VoltageProtection
from gridrisk_engine.opf.least_cost import slack_price_of
from gridrisk_engine.powerflow.topology import IntactNetwork, OutagedNetwork, flows_in, network_without

# The size of each of the four caches.
_CACHE_MB = 16
_SWITCHED_CACHE_MB = 3
# What a kept value takes beside its array of powers.
_OTHER_BYTES = 4000


@record
class Protected:
    """Where relays come to rest from some point, and the load that is lost on the way."""

    point: Point
    stress: Stress
    balancing_mw: float
    """The load that is lost in the first balance, before any relay acts."""
    relays_mw: float
    voltage_mw: float
    weakest_bus: int
    """Where the voltage failed first, or `NOWHERE`."""
    cost: float


@record
class Move:
    """What one interval of a command does, before protection."""

    point: Point
    shed_mw: float
    cost: float
    """That of moving units and of shedding."""
    is_unfinished: bool
    remaining: Remaining
    """See `State`."""


@record
class Outcomes:
    """The caches of one network."""

    networks: SharedCache[OutagedNetwork]
    protections: SharedCache[Protected]
    targets: SharedCache[Floats]
    moves: SharedCache[Move]


@record
class Model:
    """The fields of a `SystemModel` and of its settings that the outcome of an event depends on."""

    network: IntactNetwork
    bus: Ints
    base_mw: Floats
    """The flows of the intact network without any injection: those of phase shifters, and the anchor's."""
    reactive_mvar: Floats
    """Those of the intact network. It is empty unless flows are anchored."""
    rating_mw: Floats
    inverse_rating: Floats
    relays: Relays
    schemes: Schemes
    scheme_sums: FlowSums
    voltage_protection: VoltageProtection
    limits: Limits
    has_dead_islands: bool
    ramp_mw: Floats
    price: Floats
    tie_price: Floats
    merit_order: Ints
    load_factor: FloatTable
    """It is empty if the load is constant."""
    is_continuous: bool
    delay: int
    replans: bool
    target_loading: float
    shedding_cost: float
    slack_price: float
    events: EventTables
    no_outage: int
    outcomes: Outcomes


@record
class Models:
    """The model before a plan has changed the network, and after. Without a plan they are the same."""

    unswitched: Model
    switched: Model


class CompiledModel:
    """Makes the `Models` of a model, and their caches, when they are first needed."""

    def __init__(self, model: SystemModel, like: "CompiledModel | None") -> None:
        """It shares the outcomes that `like` has before any switching."""
        self._model = model
        self._outcomes: Callable[[], Outcomes] = like._outcomes if like else _lazy_outcomes(model, _CACHE_MB)

    @cached_property
    def models(self) -> Models:
        """The model for kernels."""
        unswitched = _compiled(self._model, self._outcomes())
        if switched := self._model.switched:
            return Models(unswitched, _compiled(switched, _lazy_outcomes(switched, _SWITCHED_CACHE_MB)()))
        return Models(unswitched, unswitched)


def _lazy_outcomes(model: SystemModel, limit_mb: float) -> Callable[[], Outcomes]:
    slot_count = slots_within(limit_mb, model.given_mw.nbytes + _OTHER_BYTES)
    return cache(partial(_new_outcomes, model.network.without(()).network, slot_count))


@kernel
def _new_outcomes(intact: OutagedNetwork, slot_count: int) -> Outcomes:
    state = empty_state()
    return Outcomes(
        new_cache(slot_count, intact),
        new_cache(slot_count, Protected(state.point, state.stress, 0.0, 0.0, 0.0, NOWHERE, 0.0)),
        new_cache(slot_count, np.empty(0)),
        new_cache(slot_count, Move(state.point, 0.0, 0.0, False, NOTHING_REMAINS)),
    )


def _compiled(model: SystemModel, outcomes: Outcomes) -> Model:
    settings = model.settings
    loop_flow_mw = model.network.power_flow.loop_flow_mw
    offsets = model.anchored.intact if model.anchored else None
    return Model(
        network=model.network.intact,
        bus=model.bus,
        base_mw=loop_flow_mw + offsets.active_mw if offsets else loop_flow_mw,
        reactive_mvar=offsets.reactive_mvar if offsets else np.empty(0),
        rating_mw=model.rating_mw,
        inverse_rating=model.inverse_rating,
        relays=model.relays,
        schemes=model.schemes,
        scheme_sums=model.scheme_sums,
        voltage_protection=model.voltage_protection,
        limits=model.limits(()),
        has_dead_islands=settings.protection.dead_islands,
        ramp_mw=model.ramp_mw,
        price=model.price,
        tie_price=model.tie_price,
        merit_order=model.merit_order,
        load_factor=model.load_factor[:0] if model.flat else model.load_factor,
        is_continuous=model.is_continuous,
        delay=model.delay,
        replans=settings.redispatch.replan,
        target_loading=settings.redispatch.target_loading,
        shedding_cost=settings.costs.shedding_cost,
        slack_price=slack_price_of(model),
        events=model.background.tables,
        no_outage=model.no_outage,
        outcomes=outcomes,
    )


@inner_kernel
def model_at(models: Models, point: Point) -> Model:
    """Return the model whose network a point is on."""
    return models.switched if point.is_switched else models.unswitched


@inner_kernel
def network_at(model: Model, point: Point) -> OutagedNetwork:
    """Return the network of a point. It has no flows unless its compensation `is_exact`."""
    key = mixed_with_all(0, point.branches_out)
    is_known, known = recall(model.outcomes.networks, key)
    if is_known:
        return known
    return remember(model.outcomes.networks, key, network_without(model.network, point.branches_out))


@inner_kernel
def where_energised(
    model: Model, network: OutagedNetwork, point: Point, flow: Floats, from_bus: Ints
) -> Floats:
    """Return the flows of branches that start at `from_bus`, with none in a dead island."""
    if not model.has_dead_islands:
        return flow
    islands = network.islands
    return without_dead_flows(flow, from_bus, point.power_mw, model.bus, islands.island, islands.count)


@inner_kernel
def limits_mw_in(model: Model, network: OutagedNetwork, loading: float) -> Floats:
    """Return what `SystemModel.flow_limits` does."""
    rating_mw = model.rating_mw
    limit_mva = np.empty(rating_mw.size)
    for branch in range(rating_mw.size):
        limit_mva[branch] = loading * rating_mw[branch]
    if not model.reactive_mvar.size:
        return limit_mva
    return active_limits_mw(limit_mva, flows_in(network, model.bus[:0], rating_mw[:0], model.reactive_mvar))


@leaf_kernel
def load_lost(model: Model, before_mw: Floats, after_mw: Floats) -> tuple[float, float]:
    """Return the load that is lost from the one set of powers to the other, in MW and in money."""
    lost_mw = 0.0
    cost = 0.0
    if after_mw is not before_mw:
        price = model.price
        for load in range(np.uint64(model.limits[3]), np.uint64(after_mw.size)):
            if after_mw[load] != before_mw[load]:
                lost_mw += after_mw[load] - before_mw[load]
                cost += price[load] * (after_mw[load] - before_mw[load])
    return lost_mw, cost


@summing_kernel
def remaining_until(model: Model, power_mw: Floats, target_mw: Floats) -> Remaining:
    """Return about what it takes to go on from these powers to a target."""
    price = model.price
    first_load = np.uint64(model.limits[3])
    cost = 0.0
    for entry in range(first_load):
        cost += price[entry] * abs(target_mw[entry] - power_mw[entry])
    shed_mw = 0.0
    for load in range(first_load, np.uint64(power_mw.size)):
        # Load that is already lost is not brought back.
        move_mw = target_mw[load] - power_mw[load]
        shed_mw += move_mw if move_mw > 0 else 0.0
    return shed_mw, cost
