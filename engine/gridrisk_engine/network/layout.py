"""Places for the substations on a diagram: the source's if it has them, else by stress over distances."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from gridrisk_engine.arrays import Floats, Ints
from gridrisk_engine.kernels.decorators import rough_kernel
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.substations import Substations

_PIVOTS = 80
_NEAR_HOPS = 3
_PASSES = 30
_MOST_NEIGHBOURS = 40
_ISLAND_DISTANCE = 3.0
_SCREEN_ASPECT = 1.9
_GOLDEN_ANGLE_RAD = 2.4
_SPIRAL_SIZE = 0.08


def layout(grid: Grid, substations: Substations) -> Floats:
    """Return the east and north coordinates of each substation, of shape (substations, 2), in any unit."""
    links = _links(grid, substations)
    given = np.full((substations.count, 2), np.nan)
    if grid.buses.position is not None:
        placed = np.flatnonzero(np.isfinite(grid.buses.position).all(axis=1))
        given[substations.of_bus[placed]] = grid.buses.position[placed]
    known = np.isfinite(given).all(axis=1)
    if known.mean() < 0.5 or not np.ptp(given[known], axis=0).any():
        return _by_stress(links)
    nearest = dijkstra(links, indices=np.flatnonzero(known), min_only=True, return_predecessors=True)[2]
    place: Floats = given[nearest]
    if grid.buses.is_geographic:
        place[:, 0] *= np.cos(np.radians(place[:, 1].mean()))
    return _fanned_out(place)


def _links(grid: Grid, substations: Substations) -> "sparse.csr_array[np.float64]":
    """Return the lengths between neighbours. Islands are linked, so that the graph is connected."""
    size = substations.count
    ends = np.sort(substations.of_bus[np.array([grid.branches.from_bus, grid.branches.to_bus])], axis=0)
    ends = np.unique(ends[:, ends[0] != ends[1]], axis=1)
    links = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
    heads = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    parents = heads[np.arange(heads.size - 1) // 2]
    gaps = np.full(parents.size, _ISLAND_DISTANCE)
    whole = links + sparse.csr_array((gaps, (parents, heads[1:])), (size, size))
    return sparse.csr_array(whole + whole.T)


def _fanned_out(place: Floats) -> Floats:
    """Spread the buses that share a place along a small spiral."""
    spots, spot = np.unique(place, axis=0, return_inverse=True)
    order = np.argsort(spot, kind="stable")
    rank = np.empty(len(place))
    rank[order] = np.arange(len(place)) - np.searchsorted(spot[order], spot[order])
    radius = _SPIRAL_SIZE * np.ptp(place, axis=0).max() / np.sqrt(len(spots)) * np.sqrt(rank)
    angle = _GOLDEN_ANGLE_RAD * rank
    fanned: Floats = place + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return fanned


def _by_stress(links: "sparse.csr_array[np.float64]") -> Floats:
    """Place the buses so that their distances on the page are close to those in the graph.

    It starts from pivot MDS (Brandes and Pich 2006), and then descends on sparse stress (Zheng, Pawar and
    Goodman 2019).
    """
    size = links.shape[0]
    random = np.random.default_rng(0)
    pivots = [0]
    distances = [dijkstra(links, indices=[0])[0]]
    while len(pivots) < min(_PIVOTS, size):
        pivots.append(int(np.min(distances, axis=0).argmax()))
        distances.append(dijkstra(links, indices=pivots[-1:])[0])
    far = np.array(distances).T
    squares = far**2 - (far**2).mean(axis=0)
    axes = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    place = np.pad(axes[0] * np.sqrt(axes[1]), ((0, 0), (0, 1)))[:, :2]
    place = place * far.max() / (np.ptp(place) or 1) + random.normal(0, 0.1, place.shape)

    # A pivot stands for the buses that are nearest to it.
    stands_for = np.bincount(far.argmin(axis=1), minlength=len(pivots))
    bus, other, length = _near_pairs(links)
    weight = np.concatenate([np.ones(bus.size), np.tile(np.sqrt(stands_for), size)])
    bus = np.append(bus, np.arange(size).repeat(len(pivots)))
    other = np.append(other, np.tile(pivots, size))
    length = np.append(length, far)
    order = random.permutation(np.flatnonzero(bus != other))
    terms = bus[order], other[order], length[order], weight[order] / length[order] ** 2
    for step in np.geomspace(max(far.max(), 1) ** 2 / 10, 0.02, _PASSES).tolist():
        _descend(place, *terms, step)
    centred = place - place.mean(axis=0)
    turned: Floats = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    width, height = np.ptp(turned, axis=0)
    turned[:, 0] *= max(_SCREEN_ASPECT * height / (width or 1), 1)
    return turned


def _near_pairs(links: "sparse.csr_array[np.float64]") -> tuple[Ints, Ints, Floats]:
    """Return the pairs of buses that are a few branches apart, and the distance of each pair."""
    pairs = [links.tocoo()]
    step = (links > 0).astype(float)
    reached = step + sparse.eye_array(links.shape[0])
    for hops in range(2, _NEAR_HOPS + 1):
        if (reached @ (step @ np.ones(links.shape[0]))).sum() > 10 * _MOST_NEIGHBOURS * links.shape[0]:
            break
        further = ((reached @ step + reached) > 0).astype(float)
        pairs.append(
            sparse.coo_array((further - reached) * hops * np.median(links.data if links.nnz else 1.0))
        )
        reached = further
    bus = np.concatenate([each.row for each in pairs])
    other = np.concatenate([each.col for each in pairs])
    length = np.concatenate([each.data for each in pairs])
    return bus[length > 0].astype(np.int64), other[length > 0].astype(np.int64), length[length > 0]


@rough_kernel
def _descend(place: Floats, bus: Ints, other: Ints, length: Floats, weight: Floats, step: float) -> None:
    """Make one pass of stochastic gradient descent on the stress, moving `place` in place."""
    for k in range(bus.size):
        east = place[bus[k], 0] - place[other[k], 0]
        north = place[bus[k], 1] - place[other[k], 1]
        apart = np.sqrt(east * east + north * north) + 1e-9
        pull = min(weight[k] * step, 1.0) * (apart - length[k]) / apart / 2
        place[bus[k], 0] -= pull * east
        place[bus[k], 1] -= pull * north
