"""Line outage distribution factors (LODFs): how the flows change when a branch goes out of service.

With PTDF[m, k] the flow on branch m when 1 MW is sent from the from bus of branch k to its to bus,

    LODF[m, k] = PTDF[m, k] / (1 − PTDF[k, k]),    LODF[k, k] = −1,
    flow after[m] = flow before[m] + LODF[m, k] · flow before[k].

Several outages are taken one after another, each with the LODFs of the network that the earlier ones left.
Here `outages` lists such branches in order, and row j of `lodf` holds LODF[:, outages[j]] for all branches.
A bridge has PTDF[k, k] = 1 and no LODF, so it must never be among them.

Plans, the N-1 analysis and the relay simulator use these. The flows of the Markovian tree's cascades do
not: `Topology.flows` gets them from one compensated solve, in `substitution.py`.
"""

import numpy as np

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import kernel


@kernel
def spread_lost_flows(flow_mw: Floats, outages: Ints, lodf: Floats) -> None:
    """Turn the flows before the outages into those after them, in place. It updates a PTDF column too."""
    for position in range(outages.size):
        lost_mw = flow_mw[outages[position]]
        if lost_mw != 0:
            factors = lodf[position]
            for branch in range(flow_mw.size):
                flow_mw[branch] += factors[branch] * lost_mw


@kernel
def ptdf_to_lodf(column: Floats, branch: int) -> float:
    """Turn a branch's PTDF column into its LODF column, in place, and return 1 − PTDF[k, k].

    That is the share of a transfer that takes other paths. Near 0, the LODFs are not to be trusted.
    """
    other_paths = 1 - column[branch]
    scale = 1 / other_paths if other_paths != 0 else 0.0
    for other in range(column.size):
        column[other] *= scale
    column[branch] = -1.0
    return float(other_paths)


@kernel
def successive_lodfs(columns: Floats, outages: Ints) -> float:
    """Turn the outages' PTDF columns in the intact network into their `lodf` rows, in place.

    Returns the least magnitude of 1 − PTDF[k, k] that was met.
    """
    least_other_paths = 1.0
    for position in range(outages.size):
        spread_lost_flows(columns[position], outages[:position], columns)
        other_paths = ptdf_to_lodf(columns[position], outages[position])
        least_other_paths = min(least_other_paths, abs(other_paths))
    return least_other_paths


@kernel
def further_lodfs(columns: Floats, branches: Ints, outages: Ints, lodf: Floats) -> None:
    """Turn PTDF columns in the intact network into each branch's LODF column after `outages`, in place."""
    for position in range(branches.size):
        spread_lost_flows(columns[position], outages, lodf)
        ptdf_to_lodf(columns[position], branches[position])


@kernel
def flows_after_each(flow_mw: Floats, branches: Ints, lodf: Floats) -> None:
    """Overwrite each branch's row of LODFs with the flows after the loss of that branch alone."""
    after_mw = np.empty(flow_mw.size)
    for position in range(branches.size):
        for branch in range(flow_mw.size):
            after_mw[branch] = flow_mw[branch]
        spread_lost_flows(after_mw, branches[position : position + 1], lodf[position : position + 1])
        for branch in range(flow_mw.size):
            lodf[position, branch] = after_mw[branch]
