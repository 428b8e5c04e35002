"""The arguments that several commands share."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gridrisk_shared.config.loading import Layer, from_environment, from_file, load, single
from gridrisk_shared.config.schema import Config

GridFile = Annotated[
    Path,
    Argument(
        metavar="GRID",
        help="A grid in MATPOWER, PSS/E RAW or RAWX, PowerWorld, PSLF, IEEE CDF, CGMES, UCTE-DEF, XIIDM, "
        "pandapower or PyPSA format.",
        show_default=False,
    ),
]
Outages = Annotated[
    list[str] | None,
    Option(
        "--outage", metavar="ELEMENT", help="An initial outage: branch:22, branch:114-116, gen:3. Repeatable."
    ),
]
ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE", help="Settings, in TOML.")]
Profile = Annotated[
    str | None,
    Option(
        "--profile",
        metavar="papers|control-room",
        help="The model's defaults: the papers' own, or those for real grids.",
    ),
]
Exhaustive = Annotated[
    bool, Option("--exhaustive", help="Enumerate every path. For small grids or horizons.")
]
Uncertainty = Annotated[
    bool, Option("--uncertainty", help="Also assess both ends of the failure rates' ranges in the settings.")
]
Seed = Annotated[int | None, Option("--seed", metavar="N", help="Of the random numbers.")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Port = Annotated[int | None, Option("--port", metavar="N", help="The HTTP port; 0 picks a free one.")]
DataDir = Annotated[Path | None, Option("--data-dir", metavar="DIR", help="The daemon's data folder.")]
Dispatch = Annotated[
    str | None,
    Option(
        "--dispatch", metavar="file|opf|scopf", help="The file's own, the optimal, or the N-1-secure one."
    ),
]
DeriveRatings = Annotated[
    bool, Option("--derive-ratings", help="Rate the branches that have no rating by their N-1 flows.")
]


def preparing(dispatch: str | None, derive_ratings: bool) -> tuple[Layer, Layer]:
    """Return the settings that `--dispatch` and `--derive-ratings` stand for."""
    return (
        single("--dispatch", "network.dispatch", dispatch),
        single("--derive-ratings", "network.derive_ratings", derive_ratings or None),
    )


def configure(file: Path | None, *flags: Layer, profile: str | None = None) -> Config:
    """Return the settings. The environment overrides the file, and the flags override both."""
    file_layers = [from_file(file)] if file else []
    return load(*file_layers, *from_environment(os.environ), single("--profile", "profile", profile), *flags)
