"""What a plan may do in an observed state, under Grid2Op's rules."""

import random
from functools import lru_cache
from typing import Any

import numpy as np

from gridrisk_engine.network.controls import BusSplit, Controls
from gridrisk_engine.network.elements import Branches, Element

_MOST_SPLITS_OF_A_BUS = 1024
"""A substation of 17 elements can be split in 65,535 ways, so a large one gets a fixed random sample."""


def controls_of(observation: Any, branches: Branches) -> Controls:
    """Return the splits, closings and prohibitions. The rows of `branches` after the lines are couplers."""
    line_count = observation.n_line
    couplers = np.arange(line_count, len(branches.ids))
    is_waiting = observation.time_before_cooldown_sub > 0
    is_locked = np.append(observation.time_before_cooldown_line > 0, is_waiting[branches.from_bus[couplers]])
    may_split = ~is_waiting
    may_split[branches.from_bus[couplers]] = False
    elements = _elements_by_substation(observation)
    # No action of Grid2Op changes a load, not even one that feeds in.
    loads = [Element("load", row) for row in range(observation.n_load)]
    return Controls(
        bus_splits=tuple(
            split
            for bus in np.flatnonzero(may_split).tolist()
            for split in _splits(bus, tuple(elements[bus]))
        ),
        closable=tuple(np.flatnonzero(~branches.in_service & ~is_locked).tolist()),
        forbidden=(*(Element("branch", row) for row in np.flatnonzero(is_locked).tolist()), *loads),
    )


def _elements_by_substation(observation: Any) -> list[list[Element]]:
    """Return the lines in service, the units and the loads of each substation, the lines first."""
    elements: list[list[Element]] = [[] for _ in range(observation.n_sub)]
    for row in np.flatnonzero(observation.line_status).tolist():
        for substations in observation.line_or_to_subid, observation.line_ex_to_subid:
            elements[substations[row]].append(Element("branch", row))
    for row, substation in enumerate(observation.gen_to_subid):
        elements[substation].append(Element("gen", row))
    for row, substation in enumerate(observation.load_to_subid):
        elements[substation].append(Element("load", row))
    return elements


@lru_cache(maxsize=1024)
def _splits(bus: int, elements: tuple[Element, ...]) -> tuple[BusSplit, ...]:
    """Return the splits that leave each busbar a line and some other element. The first line never moves."""
    movable = elements[1:]
    line_count = sum(element.kind == "branch" for element in elements)
    masks: range | list[int] = range(2 ** len(movable))
    if 2 ** len(movable) > _MOST_SPLITS_OF_A_BUS:
        generator = random.Random(bus)
        masks = sorted({generator.getrandbits(len(movable)) for _ in range(_MOST_SPLITS_OF_A_BUS)})
    splits = []
    for mask in masks:
        moved = tuple(element for bit, element in enumerate(movable) if mask >> bit & 1)
        moved_lines = sum(element.kind == "branch" for element in moved)
        if 2 <= len(moved) <= len(elements) - 2 and 0 < moved_lines < line_count:
            splits.append(BusSplit(bus, moved))
    return tuple(splits)
