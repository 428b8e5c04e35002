"""What is kept of rollouts: each is a list of weighted steps."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.intervals import CAUSES, CausesMw
from gridrisk_engine.cascade.state_records import Stress
from gridrisk_engine.kernels.decorators import inner_kernel, kernel
from gridrisk_engine.kernels.keys import mixed, uniform
from gridrisk_engine.kernels.records import empty_list, record
from gridrisk_engine.search.graph.evaluation import MEASURES

START = -1
"""The `parent` of a step that leaves the graph."""


@record
class RolloutStep:
    """One simulated interval of a rollout: its event, how it was drawn, and its outcome."""

    parent: int
    """The position of the step that led to the state which this one leaves, or `START`."""
    event: int
    expected_draws: float
    """How often the event was expected to be drawn. For a first step that includes the draw of its node."""
    cost: float
    causes_mw: CausesMw
    weakest_bus: int
    stress: Stress
    """The stress of the state that the step reaches, from which the next probabilities follow."""
    is_settled: bool
    """Whether that state stays as it is until the next outage."""
    weight: Floats
    """By the level that it leaves, its true probability divided by that of drawing it."""
    probability: float
    """The true probability of its event."""
    waiting_probability: float
    """The probability of no outage in the state before it if that waits, or else 0."""
    is_lesson: bool
    """Whether it is an unexplored outage, whose impact is to be learnt from the next two."""
    added_mw: float
    """What it adds to the rollout's deviation."""
    common_mw: float
    """The part of its impact that any event of its state had."""


@record
class Rollout:
    """A random tree of cascades that leaves the graph at `node`. A step comes after its parent."""

    node: int
    steps: list[RolloutStep]
    deviation: Floats
    """The rollout's estimate of the risk, less the graph's own value, by measure."""
    interval_count: int
    """How many intervals were simulated for it."""
    number: int
    """Its place in its batch."""
    random_key: int
    random_count: int
    """Its stream of random numbers, and how many of them it has used."""
    is_waiting: bool
    """Whether some of its latest intervals are still being simulated."""


@record
class Rollouts:
    """A place for each rollout of a batch. Threads fill different places."""

    size: int
    items: list[Rollout]


class StepTable(NamedTuple):
    """The steps of some rollouts, one after another. See `RolloutStep`."""

    rollout: Ints
    node: Ints
    """The number of the step's rollout, and the node at which that left the graph."""
    parent: Ints
    """A position in this table, or `START`."""
    event: Ints
    weakest_bus: Ints
    expected_draws: Floats
    probability: Floats
    waiting_probability: Floats
    cost: Floats
    causes_mw: Floats
    weight: Floats


@kernel
def new_step(
    parent: int,
    event: int,
    expected_draws: float,
    cost: float,
    causes_mw: CausesMw,
    weakest_bus: int,
    stress: Stress,
    is_settled: bool,
) -> RolloutStep:
    """Return a step that is still to be weighted."""
    no_weight = stress.loading[:0]
    return RolloutStep(
        parent,
        event,
        expected_draws,
        cost,
        causes_mw,
        weakest_bus,
        stress,
        is_settled,
        no_weight,
        0.0,
        0.0,
        False,
        0.0,
        0.0,
    )


@kernel
def new_rollout(node: int) -> Rollout:
    """Return a rollout without steps."""
    return Rollout(node, empty_list(RolloutStep), np.zeros(MEASURES), 0, 0, 0, 0, False)


@inner_kernel
def start_rollout(rollouts: Rollouts, number: int, batch_key: int) -> Rollout:
    """Put a new rollout in its place, with random numbers of its own. Its node is still to be set."""
    rollout = new_rollout(number)
    rollout.number = number
    rollout.random_key = mixed(batch_key, number)
    rollouts.items[number] = rollout
    return rollout


@inner_kernel
def random_number(rollout: Rollout) -> float:
    """Return the next number of a rollout's stream. It is uniform in [0, 1)."""
    rollout.random_count += 1
    return uniform(rollout.random_key, rollout.random_count)


@kernel
def room_for(count: int) -> Rollouts:
    """Return the places for so many rollouts."""
    placeholder = new_rollout(count)
    return Rollouts(count, [placeholder for _ in range(count)])


@kernel
def results_of(rollouts: Rollouts, first: int, last: int) -> tuple[Floats, int]:
    """Return the deviations of some rollouts, (rollouts, measures), and the intervals that they took."""
    deviations = np.empty((last - first, MEASURES))
    interval_count = 0
    for number in range(first, last):
        rollout = rollouts.items[number]
        interval_count += rollout.interval_count
        for measure in range(MEASURES):
            deviations[number - first, measure] = rollout.deviation[measure]
    return deviations, interval_count


def step_table(rollouts: Rollouts, count: int, levels: int) -> StepTable:
    """Return the steps of the first so many rollouts."""
    integers, numbers, causes_mw, weight = _step_arrays(rollouts, count, levels)
    return StepTable._make([*integers, *numbers, causes_mw, weight])


@kernel
def _step_arrays(rollouts: Rollouts, count: int, levels: int) -> tuple[Ints, Floats, Floats, Floats]:
    step_count = 0
    for number in range(count):
        step_count += len(rollouts.items[number].steps)
    integers = np.empty((5, step_count), np.int64)
    numbers = np.empty((4, step_count))
    causes_mw = np.empty((step_count, len(CAUSES)))
    weights = np.empty((step_count, levels))
    row = 0
    for number in range(count):
        first = row
        for step in rollouts.items[number].steps:
            integers[0, row] = number
            integers[1, row] = rollouts.items[number].node
            integers[2, row] = START if step.parent == START else first + step.parent
            integers[3, row] = step.event
            integers[4, row] = step.weakest_bus
            numbers[0, row] = step.expected_draws
            numbers[1, row] = step.probability
            numbers[2, row] = step.waiting_probability
            numbers[3, row] = step.cost
            for cause, loss_mw in enumerate(step.causes_mw):
                causes_mw[row, cause] = loss_mw
            weight = step.weight
            for level in range(levels):
                weights[row, level] = weight[level]
            row += 1
    return integers, numbers, causes_mw, weights
