"""The sequences of events that mattered in an earlier search. They steer a new one, and give it no value."""

from typing import NamedTuple

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.cascade.model import Model
from gridrisk_engine.cascade.state import State
from gridrisk_engine.tree.survey import MW, Survey

_MOST_EDGES = 5000
# A harmless outage is worth a little, for the lower bound's sake.
_HARMLESS_SHARE = 0.05


class Guide(NamedTuple):
    """Edges sorted by source. Node 0 is the root."""

    outages: Ints
    """All that was out at the root. With other outages, other sequences matter."""
    source: Ints
    event: Ints
    target: Ints
    stake_mw: Floats

    def edges_of(self, node: int) -> slice:
        return slice(*self.source.searchsorted([node, node + 1]).tolist())


def outages_of(model: Model, root: State) -> Ints:
    return np.union1d(np.flatnonzero(~model.live), root.stress.gone)


def guide_of(survey: Survey) -> Guide:
    edges = survey.edges
    risk_mw = survey.downstream(survey.mass, survey.value)
    worth_mw = risk_mw / np.maximum(survey.edge_mass, 1e-300)
    usual_mw = np.append(worth_mw, 0.0)[edges.quiet[edges.source]] * (edges.event != survey.model.no_outage)
    stake_mw = np.abs(worth_mw - usual_mw) + _HARMLESS_SHARE * np.abs(usual_mw)

    kept = np.argsort(-survey.edge_mass * (stake_mw + 1e-3 * survey.lower[MW]), kind="stable")[:_MOST_EDGES]
    number = np.arange(edges.quiet.size)
    number[[0, survey.root]] = survey.root, 0
    kept = kept[np.argsort(number[edges.source[kept]], kind="stable")]
    outages = outages_of(survey.model, survey.graph.states[survey.root])
    return Guide(
        outages, number[edges.source[kept]], edges.event[kept], number[edges.target[kept]], stake_mw[kept]
    )
