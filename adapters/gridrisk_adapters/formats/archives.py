"""Zip and gzip, unpacked in memory and within a limit."""

import io
import zipfile
import zlib
from pathlib import PurePosixPath

from gridrisk_engine.errors import InputError

MAX_UNPACKED_MB = 1024
MAX_FILES = 1000
_MOST_DEPTH = 2
_ZLIB_OR_GZIP = 32 + zlib.MAX_WBITS


def inflated(content: bytes, place: str, so_far: int = 0) -> bytes:
    stream, whole = zlib.decompressobj(_ZLIB_OR_GZIP), bytearray()
    try:
        while not stream.eof and (part := stream.decompress(content, 2**24)):
            whole += part
            content = stream.unconsumed_tail
            _within_limit(so_far + len(whole), place)
    except zlib.error as error:
        raise InputError(f"{place}: cannot be unpacked: {error}") from error
    if not stream.eof:
        raise InputError(f"{place}: cannot be unpacked: it is cut short")
    return bytes(whole)


def unzipped(content: bytes, place: str) -> dict[str, bytes]:
    """By name without its folder. Archives within it are unpacked too, as CGMES exchanges have them."""
    files: dict[str, bytes] = {}
    waiting, size, count = [(content, 1)], 0, 0
    try:
        while waiting:
            content, depth = waiting.pop()
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                size += sum(member.file_size for member in archive.infolist())
                _within_limit(size, place)
                if (count := count + len(archive.infolist())) > MAX_FILES:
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
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def _within_limit(size: int, place: str) -> None:
    if size > MAX_UNPACKED_MB * 2**20:
        raise InputError(f"{place}: unpacks to more than the limit of {MAX_UNPACKED_MB:,} MB")
