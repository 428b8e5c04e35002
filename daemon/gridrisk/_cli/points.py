"""The command that writes a point map's template, or checks a map against a grid."""

from collections import Counter, defaultdict
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from gridrisk._cli.options import AsJson, ConfigFile, GridFile, configure
from gridrisk._cli.terminal import out, print_json, warn
from gridrisk_adapters.feeds.point_map import COLUMNS, PointMap, read_point_map, usual_points
from gridrisk_adapters.formats import read_grid
from gridrisk_adapters.reports.exports import check_target, write_csv
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Grid
from gridrisk_engine.network.names import Names
from gridrisk_engine.network.telemetry import Telemetry
from gridrisk_shared.grids import equipped

_NAMES_SHOWN = 5


def points(
    grid: GridFile,
    template: Annotated[
        Path | None, Option(metavar="NEW.csv", help="Write a map whose tags are left to fill in.")
    ] = None,
    check: Annotated[Path | None, Option(metavar="MAP.csv", help="Check a map against the grid.")] = None,
    config: ConfigFile = None,
    as_json: AsJson = False,
) -> None:
    """Write a template of a point map, or check a map."""
    if (template is None) == (check is None):
        raise InputError("give either --template NEW.csv or --check MAP.csv")
    chosen = configure(config)
    network = equipped(read_grid(grid), chosen.network, chosen.advice)
    if template:
        rows = _write_template(network, template)
        if as_json:
            print_json({"rows": rows})
        else:
            out.print(f"Wrote {rows} rows to {template}. Fill in the tags that you have.", soft_wrap=True)
    elif check:
        point_map = read_point_map(check)
        point_map.check(network)
        (print_json if as_json else _show)(_coverage(point_map, network))


def _write_template(grid: Grid, path: Path) -> int:
    check_target(path)
    if path.exists():
        raise InputError(f"{path}: exists already, and may be a map that has been filled in")
    rows = [
        ("", grid.name(element), quantity, 1, 1, "", "", grid.label(element))
        for element, quantity in usual_points(grid)
    ]
    write_csv(path, (*COLUMNS, "label"), rows)
    return len(rows)


def _coverage(point_map: PointMap, grid: Grid) -> dict[str, Any]:
    """Return how many elements have each quantity, and the names of those that lack a usual one."""
    telemetry = Telemetry(grid, Names(grid))
    mapped = {
        (element, "in_service" if point.is_position else point.quantity)
        for point in point_map.points
        for element, _ in point.targets(telemetry)
    }
    unmapped = defaultdict(list)
    for element, quantity in usual_points(grid):
        if (element, quantity) not in mapped:
            unmapped[quantity].append(grid.name(element))
    return {
        "tags": len({point.tag for point in point_map.points}),
        "untagged_rows": point_map.untagged_rows,
        "mapped": dict(sorted(Counter(quantity for _, quantity in mapped).items())),
        "unmapped": dict(sorted(unmapped.items())),
    }


def _show(coverage: dict[str, Any]) -> None:
    out.print(f"The map fits the grid. It has {coverage['tags']} tags.")
    for quantity, count in coverage["mapped"].items():
        out.print(f"  {quantity:16} {count:6} elements")
    for quantity, names in coverage["unmapped"].items():
        more = f" and {len(names) - _NAMES_SHOWN} more" if len(names) > _NAMES_SHOWN else ""
        warn([f"no tag gives {quantity} of {', '.join(names[:_NAMES_SHOWN])}{more}"])
