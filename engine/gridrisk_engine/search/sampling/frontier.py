"""How much risk is taken to lie beyond the frontier at each node. Rollouts start in proportion to it."""

import numpy as np

from gridrisk_engine.arrays import Floats
from gridrisk_engine.kernels.decorators import kernel
from gridrisk_engine.search.graph.evaluation import MW, TINY, Edges, GraphEvaluation
from gridrisk_engine.search.sampling.control_variates import graph_values
from gridrisk_engine.search.steering.proposal import ProposalCache

LATER_RISK_SHARE = 0.5
"""Any outage has this share of its state's later risk added to its impact, since that is yet to be drawn."""
# An unexplored event is taken to change this share of its node's value.
_IMPACT_SHARE_OF_VALUE = 0.05
# The floor of every impact is this share of the mean impact on the frontier.
_DEFENSIVE_RATIO = 0.2


class Frontier:
    """The frontier of one evaluation, weighted for rollouts to start from. It must not be empty."""

    def __init__(self, evaluation: GraphEvaluation, proposals: ProposalCache) -> None:
        self.evaluation = evaluation
        self.proposals = proposals
        weight_mw, common_mw = frontier_weights(evaluation)
        self.weight_mw = max(float(weight_mw.sum()), TINY)
        """The approximate size of the risk beyond the frontier, before any of it is sampled."""
        exit_probability = evaluation.visits * evaluation.unexplored_probability
        self.floor_mw = _DEFENSIVE_RATIO * self.weight_mw / evaluation.frontier
        self.values = graph_values(evaluation)
        self.cumulative_weight = np.cumsum(weight_mw + exit_probability * self.floor_mw)
        self.common_mw = common_mw / np.maximum(exit_probability, TINY) + self.floor_mw


def frontier_weights(evaluation: GraphEvaluation) -> tuple[Floats, Floats]:
    """Return for each node the weight in MW of its unexplored events, and the part that is common to them.

    Even a harmless outage is followed by the risk that the graph lacks below its node, and changes the rest.
    """
    own_mw = evaluation.graph.unexplored_weight[: evaluation.node_count] * (
        evaluation.unexplored_probability > 0
    )
    later_mw, value_mw = _sums_over_levels(
        evaluation.edges, own_mw, evaluation.reach_probability, evaluation.value
    )
    common_mw = LATER_RISK_SHARE * later_mw + _IMPACT_SHARE_OF_VALUE * value_mw
    common_mw *= evaluation.unexplored_probability
    return evaluation.visits * own_mw + common_mw, common_mw


@kernel
def _sums_over_levels(edges: Edges, own_mw: Floats, reach: Floats, value: Floats) -> tuple[Floats, Floats]:
    """Return for each node Σ reach · (the unexplored weight after no outage), and Σ reach · value."""
    start, target, quiet_edge = edges.start, edges.target, edges.no_outage_edge
    later_mw = np.zeros(own_mw.size)
    value_mw = np.zeros(own_mw.size)
    below_mw = np.zeros(own_mw.size)
    for level in range(len(reach) - 2, -1, -1):
        here_mw = own_mw.copy()
        for node in edges.node_order[::-1]:
            if reach[level, node] == 0:
                continue
            after_quiet = target[quiet_edge[node]] if quiet_edge[node] >= 0 else node
            later_mw[node] += reach[level, node] * below_mw[after_quiet]
            value_mw[node] += reach[level, node] * max(value[level, node, MW], 0.0)
            for edge in range(start[node], start[node + 1]):
                after_mw = below_mw[target[edge]] if edges.advance[edge] else here_mw[target[edge]]
                here_mw[node] += edges.probability[edge] * after_mw
        below_mw = here_mw
    return later_mw, value_mw
