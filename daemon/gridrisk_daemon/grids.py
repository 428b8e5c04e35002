"""A grid's file, with what the configuration adds to it."""

from dataclasses import replace

import numpy as np

from gridrisk_adapters.formats.tables import with_load_curves, with_table
from gridrisk_daemon.config.schema import GridData
from gridrisk_engine.errors import refuse
from gridrisk_engine.grid.network import Grid
from gridrisk_engine.grid.validation import mention


def equipped(grid: Grid, data: GridData) -> Grid:
    if data.rating != "A":
        grid = _with_rating(grid, data.rating)
    for path in data.tables:
        grid = with_table(grid, path)
    return with_load_curves(grid, data.load_curves, data.load_curves_start_min) if data.load_curves else grid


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
