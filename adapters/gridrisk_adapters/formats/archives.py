"""Zip and gzip, unpacked in memory and within a limit."""

import io
import zipfile
import zlib
from pathlib import PurePosixPath

from gridrisk_engine.errors import InputError, refused_as

MAX_UNPACKED_MB = 1024
MAX_FILES = 1000
_MOST_DEPTH = 2
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS


def inflated(content: bytes, place: str, so_far: int = 0) -> bytes:
    """Return the content of a gzip or zlib stream. `so_far` bytes of the limit are used up already."""
    stream = zlib.decompressobj(_ZLIB_OR_GZIP)
    whole = bytearray()
    with refused_as(f"{place}: cannot be unpacked", zlib.error):
        while not stream.eof and (part := stream.decompress(content, 2**24)):
            whole += part
            content = stream.unconsumed_tail
            _within_limit(so_far + len(whole), place)
    if not stream.eof:
        raise InputError(f"{place}: cannot be unpacked: it is cut short")
    return bytes(whole)


def unzipped(content: bytes, place: str) -> dict[str, bytes]:
    """Return a zip's files, by name without their folder.

    Zips within it are unpacked too, since CGMES exchanges have them.
    """
    files: dict[str, bytes] = {}
    waiting = [(content, 1)]
    size = 0
    count = 0
    try:
        while waiting:
            content, depth = waiting.pop()
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                size += sum(member.file_size for member in archive.infolist())
                _within_limit(size, place)
                count += len(archive.infolist())
                if count > MAX_FILES:
                    raise InputError(f"{place}: holds more than the limit of {MAX_FILES:,} files")
                for member in archive.infolist():
                    name = PurePosixPath(member.filename.replace("\\", "/")).name
                    if member.is_dir() or name.startswith("."):
                        continue
                    with archive.open(member) as file:
                        data = file.read(member.file_size)
                    if name.lower().endswith(".zip") and depth < _MOST_DEPTH:
                        waiting.append((data, depth + 1))
                    elif files.setdefault(name, data) != data:
                        raise InputError(f"{place}: holds two different files named {name!r}")
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        raise InputError(f"{place}: cannot be unpacked: {error}") from error
    return files


def zipped(files: dict[str, bytes]) -> bytes:
    """Return a zip that holds these files, by name."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _within_limit(size: int, place: str) -> None:
    if size > MAX_UNPACKED_MB * 2**20:
        raise InputError(f"{place}: unpacks to more than the limit of {MAX_UNPACKED_MB:,} MB")
