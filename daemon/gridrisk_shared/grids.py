"""A grid's file, with what the configuration adds to it."""

import time
from dataclasses import replace

import numpy as np

from gridrisk_adapters.formats.contingencies import with_contingencies
from gridrisk_adapters.formats.tables.accepted import with_accepted_violations
from gridrisk_adapters.formats.tables.actions import with_actions
from gridrisk_adapters.formats.tables.common_mode import with_common_mode_outages
from gridrisk_adapters.formats.tables.interfaces import with_interfaces
from gridrisk_adapters.formats.tables.parameters import with_load_curves, with_table
from gridrisk_adapters.formats.tables.schemes import with_schemes
from gridrisk_adapters.formats.tables.timed_limits import with_timed_limits
from gridrisk_engine.errors import InputError, raise_faults, refused_as
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.validation import remark_on
from gridrisk_engine.settings import AdviceSettings, PlanSettings
from gridrisk_shared.config.schema import Network, Preparation

_LEAST_RATING_MW = 1e-6


def equipped(grid: Grid, data: Network, advice: AdviceSettings, plans: PlanSettings | None = None) -> Grid:
    """Return the grid as `prepared` does, with the configured tables and load curves read into it.

    The elements that `advice` and `plans` name are checked now, and not when the first advice is due.
    """
    if plans:
        _check_forbidden(grid, plans.forbidden_elements)
    grid = prepared(grid, data, advice, anchor=data.anchor)
    for path in data.tables:
        grid = with_table(grid, path)
    # These come after the tables of values, whose groups they may name.
    if data.common_mode:
        grid = with_common_mode_outages(grid, data.common_mode)
    if data.contingencies:
        grid = with_contingencies(grid, data.contingencies)
    if data.actions:
        grid = with_actions(grid, data.actions)
    # The next three may name interfaces.
    if data.interfaces:
        grid = with_interfaces(grid, data.interfaces)
    if data.timed_limits:
        grid = with_timed_limits(grid, data.timed_limits)
    if data.schemes:
        grid = with_schemes(grid, data.schemes)
    if data.accepted_violations:
        grid = with_accepted_violations(grid, data.accepted_violations, time.time())
    return with_load_curves(grid, data.load_curves, data.load_curves_start_min) if data.load_curves else grid


def prepared(grid: Grid, preparation: Preparation, advice: AdviceSettings, *, anchor: bool) -> Grid:
    """Return the grid with the chosen ratings and dispatch. This reads no file."""
    names = Names(grid)
    with refused_as("advice.fixed_units", InputError):
        for unit in advice.fixed_units:
            names.find(unit, "gen")
    grid = grid if preparation.rating == "A" else _with_rating(grid, preparation.rating)
    if preparation.dispatch == "file" and not preparation.derive_ratings:
        return grid
    # This is imported only when it is needed, because it loads numba.
    from gridrisk_engine.opf.dispatch import dispatched, with_derived_ratings

    grid = (
        grid if preparation.dispatch == "file" else dispatched(grid, secure=preparation.dispatch == "scopf")
    )
    if not preparation.derive_ratings:
        return grid
    return with_derived_ratings(grid, preparation.rating_margin, anchor=anchor)


def _check_forbidden(grid: Grid, elements: tuple[str, ...]) -> None:
    names = Names(grid)
    faults = []
    for name in elements:
        try:
            names.find(name)
        except InputError as error:
            faults.append(str(error))
    raise_faults(faults, "plans.forbidden_elements")


def _with_rating(grid: Grid, rating: str) -> Grid:
    usual_mw = grid.branches.rating_mw
    rating_mw = grid.branches.other_ratings_mw[rating]
    raise_faults(
        remark_on(grid, "branch", ~(rating_mw >= _LEAST_RATING_MW), f"rating {rating} must be positive"),
        "network.rating",
    )
    is_lacking = np.isinf(rating_mw) & np.isfinite(usual_mw)
    notes = remark_on(grid, "branch", is_lacking, f"no rating {rating}, so rating A is its limit")
    rating_mw = np.where(is_lacking, usual_mw, rating_mw)
    end_limits = grid.branches.end_limits and grid.branches.end_limits.for_rating(rating)
    timed = grid.branches.timed_limits and grid.branches.timed_limits.for_rating(usual_mw, rating_mw)
    return replace(
        grid,
        branches=replace(grid.branches, rating_mw=rating_mw, end_limits=end_limits, timed_limits=timed),
        warnings=(*grid.warnings, *notes),
    )
