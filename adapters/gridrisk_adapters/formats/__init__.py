"""Grid files, contingency lists, and the tables that add to a grid.

Each format has a module or a package that turns a file into a `Reading`, and a line in `registry`. Every
reading then goes through `guard`. Most readers put their grid together with `builder`.

This package may import the engine and `gridrisk_adapters.common`. Optional libraries are imported only when a
file needs them.
"""

from collections.abc import Callable
from dataclasses import replace
from os import PathLike
from pathlib import Path, PurePath

from gridrisk_adapters.common.text import code_page_doubt, read_bytes
from gridrisk_adapters.formats import archives, grid2op, pandapower, powsybl, pypsa
from gridrisk_adapters.formats.guard import guarded
from gridrisk_adapters.formats.reading import MAX_FILE_MB, FileFormat, Reading
from gridrisk_adapters.formats.registry import FILE_FORMATS, FOLDER_FORMATS, detect_format, formats_by_suffix
from gridrisk_engine.errors import InputError
from gridrisk_engine.network.elements import Grid

_GZIP_MARK = b"\x1f\x8b"
_ZIP_MARK = b"PK\x03\x04"
_LIBRARY_READERS: dict[str, Callable[[object, str], Reading]] = {
    "pandapower": pandapower.read_network,
    "pypowsybl": powsybl.read_network,
    "pypsa": pypsa.read_network,
}


def read_grid(
    source: str | PathLike[str] | object,
    *,
    boundary: str | PathLike[str] | None = None,
    network: str | PathLike[str] | None = None,
) -> Grid:
    """Read a grid from a path, a pandapower, pypowsybl or PyPSA network, or a Grid2Op observation.

    The format is told from the content. Nothing in a file is executed.

    Args:
        source: The path of a file or a folder, another library's network, or an observation.
        boundary: A zip or a folder with the boundary set of a CGMES model that does not hold its own.
        network: For a Grid2Op observation, the folder of its environment, or that environment's grid file.

    Raises:
        InputError: The source cannot be read, or its format needs an extra that is not installed.
    """
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    if "grid2op" in libraries:
        place = "the Grid2Op observation"
        return guarded(grid2op.read_observation(source, network, place), "Grid2Op", place)
    if network is not None:
        raise InputError("`network` is only for a Grid2Op observation")
    if isinstance(source, str | PathLike):
        if boundary is None:
            return _read_path(Path(source))
        return _read_files(files_at(Path(boundary)) | files_at(Path(source)), str(source))
    for library, read in _LIBRARY_READERS.items():
        if library in libraries:
            place = f"the {library} network"
            return guarded(read(source, place), library, place)
    raise InputError(
        f"a grid is a path, or a pandapower, pypowsybl or PyPSA network, not a {type(source).__name__}"
    )


def parse_grid(content: bytes, file_format: str, place: str) -> Grid:
    """Read a grid from memory. `file_format` is a format's key, and a folder format comes as a zip."""
    if known := next((each for each in FOLDER_FORMATS if each.key == file_format), None):
        return guarded(known.read(archives.unzipped(content, place), place), known.title, place)
    return _read_content(content, {each.key: each for each in FILE_FORMATS}[file_format], place)


def with_solved_flows(grid: Grid) -> Grid:
    """Return the grid with its file's solved flows as `measured_flows`, as for a state estimator's snapshot.

    A grid whose file holds no solution is returned as it is.
    """
    if grid.source is None or grid.source.solved_flows is None:
        return grid
    return replace(grid, measured_flows=grid.source.solved_flows)


def _read_path(path: Path) -> Grid:
    place = str(path)
    if path.is_dir():
        return _read_files(files_at(path), place)
    limit_mb = max((each.limit_mb for each in formats_by_suffix(path.name)), default=MAX_FILE_MB)
    content = read_bytes(path, limit_mb)
    name = path.name
    if content.startswith(_GZIP_MARK):
        name = path.stem
        content = archives.inflated(content, place)
    # A spreadsheet is a zip too.
    if content.startswith(_ZIP_MARK) and path.suffix.lower() != ".xlsx":
        return _read_archive(archives.unzipped(content, place), place)
    return _read_content(content, detect_format(name, content, place), place)


def _read_content(content: bytes, file_format: FileFormat, place: str) -> Grid:
    if len(content) > file_format.limit_mb * 2**20:
        raise InputError(f"{place}: is larger than the limit of {file_format.limit_mb} MB")
    reading = file_format.read(content, place)
    doubts = code_page_doubt(content) if file_format.is_text else []
    return guarded(reading, file_format.title, place, [f"the file {doubt}" for doubt in doubts])


def _read_archive(files: dict[str, bytes], place: str) -> Grid:
    """Read the one grid in a zip. Of one case in several formats, it takes the first in the registry."""
    names = [name for name in files if formats_by_suffix(name)]
    if any(each.holds_grid(files) for each in FOLDER_FORMATS) or not files:
        return _read_files(files, place)
    if len({PurePath(name).stem for name in names or files}) > 1:
        listed = ", ".join(sorted(names or files)[:5])
        raise InputError(f"{place}: holds neither CGMES profiles nor exactly one grid file, but {listed}")
    name = min(names, key=lambda each: FILE_FORMATS.index(formats_by_suffix(each)[0]), default=min(files))
    return _read_content(files[name], detect_format(name, files[name], place), place)


def _read_files(files: dict[str, bytes], place: str) -> Grid:
    for folder_format in FOLDER_FORMATS:
        if folder_format.holds_grid(files):
            return guarded(folder_format.read(files, place), folder_format.title, place)
    raise InputError(f"{place}: holds neither CGMES profiles nor PyPSA's tables: name the grid's own file")


def files_at(path: Path) -> dict[str, bytes]:
    """Return the files that a folder format could use from a folder, a zip or one file, by name."""
    if not path.is_dir():
        content = read_bytes(path, MAX_FILE_MB)
        return (
            archives.unzipped(content, str(path)) if content.startswith(_ZIP_MARK) else {path.name: content}
        )
    suffixes = {".zip", *(each.suffix for each in FOLDER_FORMATS)}
    files: dict[str, bytes] = {}
    for member in sorted(path.iterdir()):
        if member.suffix.lower() in suffixes and member.is_file() and not member.name.startswith("."):
            for name, content in files_at(member).items():
                if files.setdefault(name, content) != content and PurePath(name).suffix.lower() in suffixes:
                    raise InputError(f"{path}: holds two different files named {name!r}")
            if sum(map(len, files.values())) > archives.MAX_UNPACKED_MB * 2**20:
                raise InputError(f"{path}: holds more than the limit of {archives.MAX_UNPACKED_MB:,} MB")
    return files
