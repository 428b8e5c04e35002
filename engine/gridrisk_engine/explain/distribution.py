"""The distribution of the total loss: exceedance probabilities, value at risk (VaR) and conditional VaR."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints, sum_by_index
from gridrisk_engine.explain.remainder import RiskAttribution
from gridrisk_engine.model.system import EPS
from gridrisk_engine.results.assessment import Distribution, Exceedance, Tail
from gridrisk_engine.search.graph.evaluation import MW, TINY, Edges, GraphEvaluation

_CONFIDENCES = (0.9, 0.95, 0.99, 0.999)
# Above this many particles at a level, a random part of them is dropped.
_MOST_PARTICLES = 1500
_MOST_PARTICLES_IF_EXACT = 100_000
# Particles of one node are merged if their losses differ by no more than this.
_SAME_LOSS_MW = 1e-9
# Total losses are rounded to this many decimals of a MW.
_DECIMALS = 6
# Exceedance is reported at these multiples of powers of ten, in the largest loss's decade and some below it.
_MANTISSAS = (1.0, 1.5, 2.0, 3.0, 5.0, 7.0)
_LOWER_DECADES = 3


class _Particles(NamedTuple):
    """Groups of paths that have reached the same node with the same loss so far."""

    node: Ints
    lost_mw: Floats
    probability: Floats

    def where(self, kept: Bools) -> "_Particles":
        return _Particles(self.node[kept], self.lost_mw[kept], self.probability[kept])


def distribution(attribution: RiskAttribution) -> Distribution:
    """Return the distribution of the total load L, in MW, that a cascade loses from level 1 to the horizon.

    At confidence α, VaR is the least x with P(L > x) ≤ 1 − α, and CVaR = VaR + E[max(L − VaR, 0)] / (1 − α).
    """
    sizes_mw, exceedance = _exceedance_curve(attribution)

    def point(size_mw: float) -> Exceedance:
        position = np.searchsorted(sizes_mw, size_mw + EPS, side="right") - 1
        return Exceedance(loss_mw=size_mw, probability=float(exceedance[position]))

    def tail(confidence: float) -> Tail:
        position = int(np.argmax(exceedance <= 1 - confidence))
        var_mw = float(sizes_mw[position])
        excess_mw = float(exceedance[position:-1] @ np.diff(sizes_mw[position:]))
        return Tail(confidence=confidence, var_mw=var_mw, cvar_mw=var_mw + excess_mw / (1 - confidence))

    return Distribution(
        exceedance=tuple(point(size_mw) for size_mw in _round_sizes(sizes_mw[-1])),
        tails=tuple(tail(confidence) for confidence in _CONFIDENCES),
    )


def _exceedance_curve(attribution: RiskAttribution) -> tuple[Floats, Floats]:
    """Return the distinct total losses in rising order from 0, and the probability of exceeding each."""
    explored_mw, explored_probability = _explored_totals(attribution.evaluation)
    # A sampled loss moves probability from the total before it to the total after it.
    moved = np.array([loss.probability for loss in attribution.losses])
    before_mw = np.array([loss.earlier_mw for loss in attribution.losses])
    after_mw = np.array([loss.earlier_mw + loss.loss_mw for loss in attribution.losses])
    totals_mw = np.round(np.concatenate([[0.0], explored_mw, before_mw, after_mw]), _DECIMALS)
    sizes_mw, position = np.unique(totals_mw, return_inverse=True)
    probability = sum_by_index(position, np.concatenate([[0.0], explored_probability, -moved, moved]))

    at_least = np.cumsum(probability[::-1])[::-1]
    exceedance = np.append(at_least[1:], 0.0)
    # Sampling noise can make the curve rise here and there, so the mean of its falling envelopes is taken.
    upper_envelope = np.maximum.accumulate(exceedance[::-1])[::-1]
    lower_envelope = np.minimum.accumulate(exceedance)
    return sizes_mw, np.clip((upper_envelope + lower_envelope) / 2, 0, 1)


def _round_sizes(largest_mw: float) -> list[float]:
    if largest_mw <= EPS:
        return [0.0]
    top = int(np.floor(np.log10(largest_mw)))
    powers = range(top - _LOWER_DECADES, top + 1)
    # Going through text gives 0.3 where a product would give 0.30000000000000004.
    sizes = [float(f"{mantissa}e{power}") for power in powers for mantissa in _MANTISSAS]
    return [0.0, *(size for size in sizes if size < largest_mw)]


def _explored_totals(evaluation: GraphEvaluation) -> tuple[Floats, Floats]:
    """Return total losses in MW and their probabilities, with each path counted until it leaves the graph.

    A merged node does not know what was lost on the way to it, so particles carry that.
    """
    random = np.random.default_rng(0)
    most = _MOST_PARTICLES if evaluation.frontier else _MOST_PARTICLES_IF_EXACT
    particles = _Particles(np.array([evaluation.root]), np.zeros(1), np.ones(1))
    totals_mw = []
    probabilities = []
    for level in range(evaluation.levels):
        next_level = [particles.where(particles.node < 0)]
        while particles.node.size:
            later_mw = evaluation.explored_value[level, particles.node, MW]
            # Where no further loss is known, the whole particle ends. Elsewhere its unexplored part does.
            goes_on = later_mw > 0
            ending_share = np.where(goes_on, evaluation.unexplored_probability[particles.node], 1.0)
            totals_mw.append(particles.lost_mw)
            probabilities.append(particles.probability * ending_share)
            particles = particles.where(goes_on)
            if particles.node.size > most:
                particles = _russian_roulette(particles, later_mw[goes_on], most, random)
            particles, has_advanced = _after_each_event(particles, evaluation.edges)
            next_level.append(particles.where(has_advanced))
            particles = _merged(particles.where(~has_advanced))
        particles = _merged(_Particles(*map(np.concatenate, zip(*next_level, strict=True))))
    totals_mw.append(particles.lost_mw)
    probabilities.append(particles.probability)
    return np.concatenate(totals_mw), np.concatenate(probabilities)


def _russian_roulette(
    particles: _Particles, later_mw: Floats, count: int, random: np.random.Generator
) -> _Particles:
    """Keep about `count` particles at random, and scale them up so that every expectation is unchanged."""
    importance = np.sqrt(particles.probability * (particles.lost_mw + later_mw)) + TINY
    survival = np.minimum(importance * count / importance.sum(), 1)
    kept = random.random(particles.node.size) < survival
    survivors = particles.where(kept)
    return survivors._replace(probability=survivors.probability / survival[kept])


def _after_each_event(particles: _Particles, edges: Edges) -> tuple[_Particles, Bools]:
    """Return one particle for each particle and each edge of its node, and which are at the next level."""
    first_edge = edges.start[particles.node]
    edge_counts = edges.start[particles.node + 1] - first_edge
    parent = np.repeat(np.arange(particles.node.size), edge_counts)
    first_child = np.cumsum(edge_counts) - edge_counts
    edge = first_edge[parent] + np.arange(parent.size) - first_child[parent]
    later = _Particles(
        node=edges.target[edge],
        lost_mw=particles.lost_mw[parent] + edges.outcome[edge, MW],
        probability=particles.probability[parent] * edges.probability[edge],
    )
    return later, edges.advance[edge] > 0


def _merged(particles: _Particles) -> _Particles:
    order = np.lexsort((particles.lost_mw, particles.node))
    node = particles.node[order]
    lost_mw = particles.lost_mw[order]
    starts_group = (np.diff(node, prepend=-1) != 0) | (np.diff(lost_mw, prepend=0.0) > _SAME_LOSS_MW)
    probability = sum_by_index(np.cumsum(starts_group) - 1, particles.probability[order])
    return _Particles(node[starts_group], lost_mw[starts_group], probability)
