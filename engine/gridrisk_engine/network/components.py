"""Which nodes of a graph are joined, such as the buses of an island."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridrisk_engine.arrays import Ints


def components(node_count: int, one_end: ArrayLike, other_end: ArrayLike) -> Ints:
    """Return by node a number, from 0 up, that is the same for all the nodes that these links join."""
    ends = np.asarray(one_end, np.int64), np.asarray(other_end, np.int64)
    links = sparse.coo_array((np.ones(ends[0].size, bool), ends), (node_count, node_count))
    return connected_components(links, directed=False)[1].astype(np.int64)


def components_with_names(names: Sequence[str], one_end: Ints, other_end: Ints) -> Ints:
    """Return `components` where the nodes of one name are joined too. An empty name joins none."""
    first_named: dict[str, int] = {}
    namesake = [first_named.setdefault(name, node) if name else node for node, name in enumerate(names)]
    return components(len(names), np.append(range(len(names)), one_end), np.append(namesake, other_end))
