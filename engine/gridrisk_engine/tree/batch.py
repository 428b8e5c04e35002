"""Walks from the graph as it stood at one moment. Each is unbiased, whatever was learnt before it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.tree.correction import correction
from gridrisk_engine.tree.survey import MW, Survey
from gridrisk_engine.tree.walks import Walk


@dataclass
class Tally:
    """All that pooling needs of a batch. It outlives the walks, and can cross to another process."""

    weight: float
    """Of each walk in the pool. It is fixed beforehand: weights from a batch's own variance would favour
    the batches that missed the rare large losses."""
    blind_spot: Floats
    """What one walk would add to its estimate if it met a typical loss that no walk has met."""
    centre: Floats
    count: int = 0
    moments: Floats = field(default_factory=lambda: np.zeros((3, 3)))
    """The sums of the first three powers of the estimates less `centre`."""

    def add(self, deviation: Floats) -> None:
        self.count += 1
        self.moments += deviation**_POWERS


_POWERS = np.array([[1.0], [2.0], [3.0]])


class Sample(NamedTuple):
    walk: Walk
    weights: list[float]
    """For each step, the true probability of the walk so far over that of drawing it."""
    surprise_mw: float


class Batch:
    def __init__(self, survey: Survey, weight: float, blind_spot: Floats) -> None:
        self.survey = survey
        self.tally = Tally(weight, blind_spot, survey.value[0, survey.root].copy())
        self.samples: list[Sample] = []

    def add(self, walk: Walk) -> None:
        self.record(walk, *correction(self.survey, walk))

    def record(self, walk: Walk, deviation: Floats, weights: list[float]) -> None:
        self.tally.add(deviation)
        self.samples.append(Sample(walk, weights, float(deviation[MW])))
