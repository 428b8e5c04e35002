"""The arguments that several commands share."""

import os
from dataclasses import dataclass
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
ContingencyFile = Annotated[
    Path | None,
    Option(
        "--contingencies",
        metavar="FILE",
        help="The list to check, in place of every branch and unit: lines of elements, .con, contab or JSON.",
    ),
]
ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE", help="Settings, in TOML.")]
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


def configure(file: Path | None, *flags: Layer) -> Config:
    """Return the settings. The environment overrides the file, and the flags override both."""
    file_layers = [from_file(file)] if file else []
    return load(*file_layers, *from_environment(os.environ), *flags)


@dataclass(frozen=True)
class SettingsFlags:
    """The flags that choose a model's settings. A command takes them as one argument: see `main`."""

    config: ConfigFile = None
    profile: Annotated[
        str | None,
        Option(
            "--profile",
            metavar="papers|control-room",
            help="The model's defaults: the papers' own, or those for real grids.",
        ),
    ] = None
    dispatch: Annotated[
        str | None,
        Option(
            "--dispatch", metavar="file|opf|scopf", help="The file's own, the optimal, or the N-1-secure one."
        ),
    ] = None
    derive_ratings: Annotated[
        bool, Option("--derive-ratings", help="Rate the branches that have no rating by their N-1 flows.")
    ] = False

    def configure(self, *flags: Layer) -> Config:
        """Return the settings that these flags and the command's own give."""
        return configure(
            self.config,
            single("--profile", "profile", self.profile),
            single("--dispatch", "network.dispatch", self.dispatch),
            single("--derive-ratings", "network.derive_ratings", self.derive_ratings or None),
            *flags,
        )
