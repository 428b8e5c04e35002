"""A grid's file, with what the configuration adds to it."""

from dataclasses import replace

import numpy as np

from gridrisk_adapters.formats.tables import with_load_curves, with_table
from gridrisk_daemon.config.schema import GridData
from gridrisk_engine.errors import InputError, refuse
from gridrisk_engine.grid.names import Names
from gridrisk_engine.grid.network import Grid
from gridrisk_engine.grid.validation import mention
from gridrisk_engine.settings import AdviceSettings


def equipped(grid: Grid, data: GridData, advice: AdviceSettings) -> Grid:
    grid = rated(grid, data.rating, advice)
    for path in data.tables:
        grid = with_table(grid, path)
    return with_load_curves(grid, data.load_curves, data.load_curves_start_min) if data.load_curves else grid


def rated(grid: Grid, rating: str, advice: AdviceSettings) -> Grid:
    """The part that needs no file."""
    _check_units(grid, advice.fixed_units)
    return grid if rating == "A" else _with_rating(grid, rating)


def _check_units(grid: Grid, units: tuple[str, ...]) -> None:
    """Now, and not when the first advice is due."""
    names = Names(grid)
    try:
        for unit in units:
            names.find(unit, "gen")
    except InputError as error:
        raise InputError(f"advice.fixed_units: {error}") from error


def _with_rating(grid: Grid, rating: str) -> Grid:
    usual_mw, rating_mw = grid.branches.rating_mw, grid.branches.other_ratings_mw[rating]
    refuse(
        mention(grid, "branch", ~(rating_mw >= 1e-6), f"rating {rating} must be positive"), "network.rating"
    )
    notes = mention(
        grid, "branch", np.isinf(rating_mw) & np.isfinite(usual_mw), f"no rating {rating}, so no limit"
    )
    return replace(
        grid, branches=replace(grid.branches, rating_mw=rating_mw), warnings=(*grid.warnings, *notes)
    )
