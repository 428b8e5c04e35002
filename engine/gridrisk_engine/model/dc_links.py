"""How the converters of a DC link depend on each other, and the derivative of that.

All arrays here are by converter. A power is positive into the AC grid, so a rectifier's is negative. `links`
holds the number of each converter's link, or `OUT` if that link is out of service.
"""

import numpy as np

from gridrisk_engine.arrays import Bools, Floats, Ints
from gridrisk_engine.kernels.decorators import inner_kernel, kernel, leaf_kernel

OUT = -1
_RECTIFIERS, _INVERTERS = range(2)


@leaf_kernel
def has_live_far_end(converter: int, links: Ints, island: Ints, is_alive: Bools) -> bool:
    """Say whether a converter's link is in service, and has another converter in an island that is alive."""
    if links[converter] != OUT:
        for other in range(links.size):
            if other != converter and links[other] == links[converter] and is_alive[island[other]]:
                return True
    return False


@kernel
def joins_islands(power_mw: Floats, links: Ints, island: Ints) -> Bools:
    """Return whether each converter's link carries power between its island and another."""
    joins = np.zeros(links.size, np.bool_)
    for converter in range(links.size):
        for other in range(links.size):
            if links[other] == links[converter] and power_mw[other] * power_mw[converter] < 0:
                joins[converter] |= island[other] != island[converter]
    return joins


@kernel
def coupled(before_mw: Floats, allowed_mw: Floats, links: Ints) -> Floats:
    """Return the powers once some converters have been cut from `before_mw` to `allowed_mw`.

    The rectifiers of a link keep a share of their total, and so do its inverters. The side that keeps more is
    cut in proportion, to the share of the other. So a link's losses stay the same share of what it sends.
    """
    kept = _kept_shares(before_mw, allowed_mw, links)
    power_mw = np.zeros(links.size)
    for converter, link in enumerate(links):
        if link != OUT:
            side = _INVERTERS if before_mw[converter] > 0 else _RECTIFIERS
            own, far = kept[link, side], kept[link, 1 - side]
            power_mw[converter] = allowed_mw[converter] * (far / own if far < own else 1.0)
    return power_mw


@inner_kernel
def _kept_shares(before_mw: Floats, allowed_mw: Floats, links: Ints) -> Floats:
    """Return by link and side the share of its power that is allowed."""
    total_mw = np.zeros((links.size, 2))
    kept = np.zeros((links.size, 2))
    for converter, link in enumerate(links):
        if link != OUT:
            side = _INVERTERS if before_mw[converter] > 0 else _RECTIFIERS
            total_mw[link, side] += before_mw[converter]
            kept[link, side] += allowed_mw[converter]
    for link in range(links.size):
        for side in range(2):
            if total_mw[link, side] != 0:
                kept[link, side] /= total_mw[link, side]
            elif side == _INVERTERS:
                # An idle link may draw its losses, but nothing is delivered without a rectifier.
                kept[link, side] = 1.0
    return kept


def coupled_adjoint(
    after: Floats, before_mw: Floats, allowed_mw: Floats, links: Ints
) -> tuple[Floats, Floats]:
    """Turn a derivative by the coupled powers into the derivatives by `before_mw` and by `allowed_mw`."""
    power_mw = coupled(before_mw, allowed_mw, links)
    by_before = np.zeros(links.size)
    by_allowed = after * np.divide(power_mw, allowed_mw, out=np.zeros(links.size), where=allowed_mw != 0)
    follows = (power_mw != allowed_mw) & (power_mw != 0)
    for link in np.unique(links[follows]).tolist():
        followers = follows & (links == link)
        is_own_side = before_mw * before_mw[followers][0] > 0
        worth = after[followers] @ power_mw[followers]
        # The followers are multiplied by a product of four totals, each to the power of 1 or -1.
        for side, exponent in ((links == link) & ~is_own_side, 1), ((links == link) & is_own_side, -1):
            by_allowed[side] += exponent * worth / allowed_mw[side].sum()
            by_before[side] -= exponent * worth / before_mw[side].sum()
    return by_before, by_allowed
