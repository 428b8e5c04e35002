"""Putting reported ratings and units' limits in place of a grid's own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridrisk_engine.arrays import Bools, Floats
from gridrisk_engine.network.ac_equipment import AcData, EndLimits
from gridrisk_engine.network.elements import Branches, Grid
from gridrisk_engine.network.validation import MAX_MW

IN_AMPERES = "rating_a"
"""The rating that limits a current. Once resolved, it is in MVA at the nominal voltage."""


def with_limits(grid: Grid, limits: Mapping[str, Floats]) -> Grid:
    """Return the grid with each limit of `KIND_OF_LIMIT` replaced where it is not NaN."""
    units = grid.units
    return replace(
        grid,
        branches=_with_ratings(grid.branches, limits["rating_mw"], limits[IN_AMPERES]),
        units=replace(
            units, min_mw=_or(limits["min_mw"], units.min_mw), max_mw=_or(limits["max_mw"], units.max_mw)
        ),
        ac=grid.ac and _with_reactive_limits(grid.ac, limits["min_mvar"], limits["max_mvar"]),
    )


def _with_ratings(branches: Branches, rating_mw: Floats, current_mva: Floats) -> Branches:
    branches = branches.rerated(_or(current_mva, _or(rating_mw, branches.rating_mw)))
    is_current = ~np.isnan(current_mva)
    if not is_current.any():
        return branches
    return replace(
        branches,
        current_limited=tuple(sorted({*branches.current_limited, *np.flatnonzero(is_current).tolist()})),
        end_limits=branches.end_limits and _without(branches.end_limits, is_current),
    )


def _without(limits: EndLimits, branches: Bools) -> EndLimits | None:
    is_kept = ~branches[limits.branches]
    others = {name: ratios[is_kept] for name, ratios in limits.other_ratios.items()}
    return EndLimits(limits.branches[is_kept], limits.ratios[is_kept], others) if is_kept.any() else None


def _with_reactive_limits(ac: AcData, min_mvar: Floats, max_mvar: Floats) -> AcData:
    """A reported limit replaces that side of the unit's capability curve too."""
    has_min = ~np.isnan(min_mvar)
    has_max = ~np.isnan(max_mvar)
    if not (has_min.any() or has_max.any()):
        return ac
    # The other side, if it is not reported, must not cross a limit that is.
    most_mvar = np.where(has_max, max_mvar, np.fmax(ac.max_mvar, min_mvar))
    least_mvar = np.minimum(_or(min_mvar, ac.min_mvar), most_mvar)
    curves = []
    for curve in ac.capability_curves:
        unit = curve.unit
        least = [-MAX_MW if has_min[unit] else min(each, most_mvar.item(unit)) for each in curve.min_mvar]
        most = [MAX_MW if has_max[unit] else max(each, least_mvar.item(unit)) for each in curve.max_mvar]
        is_reported = has_min[unit] or has_max[unit]
        curves.append(replace(curve, min_mvar=tuple(least), max_mvar=tuple(most)) if is_reported else curve)
    return replace(ac, min_mvar=least_mvar, max_mvar=most_mvar, capability_curves=tuple(curves))


def _or(reported: Floats, own: Floats) -> Floats:
    return np.where(np.isnan(reported), own, reported)
