"""Text as people save it. Every reader of users' files decodes here."""

import re
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from gridrisk_engine.errors import InputError, quoted, refused_as

# A few accented names cannot show which code page they are in, so the first that has their bytes is taken.
# Latin-1 takes any byte, which lets the numbers of a file in another code page be read.
_PREFERRED = ["utf_8", "cp1252", "cp1250", "latin_1"]
_ENCODINGS = [*_PREFERRED, "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# The default of 0.2 is meant for prose, and refuses short tables. UTF-16 that is read as UTF-8 scores 4.
_MOST_MESS = 2
# The errors that a spreadsheet leaves in a cell begin as comments do, but their rows must not be skipped.
COMMENT = re.compile(r"#(?![A-Z][A-Z/0]*[!?]|N/[AD]\b|NV\b)")
# Text that is copied from a chat or a README has a line that begins with this above it and below it.
CODE_FENCE = "```"


def read_bytes(path: Path, limit_mb: int) -> bytes:
    """Return a file's content. One that is larger than `limit_mb` MiB is refused."""
    limit_bytes = limit_mb * 2**20
    with refused_as(f"{path}: cannot be read", OSError), path.open("rb") as file:
        too_large = path.stat().st_size > limit_bytes
        # A pipe has no size, so the read is bounded too.
        content = b"" if too_large else file.read(limit_bytes + 1)
    if too_large or len(content) > limit_bytes:
        raise InputError(f"{path}: is larger than the limit of {limit_mb} MB")
    return content


def read_text(path: Path, limit_mb: int) -> str:
    """Return a file's text, as `decode` gives it. One that is larger than `limit_mb` MiB is refused."""
    return decode(read_bytes(path, limit_mb), str(path))


def decode(content: bytes, place: str) -> str:
    """Return Unicode or a Windows code page as text with plain newlines. `place` is for errors."""
    best = next(iter(_readings(content)), None)
    if best is None or "\0" in (text := str(best)):
        raise InputError(f"{place}: is not text")
    # Ctrl-Z ends files from old Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def code_page_doubt(content: bytes) -> list[str]:
    """Return a warning if `decode` takes Windows-1252 for text that would read otherwise in Windows-1250."""
    readings = [] if content.isascii() else _readings(content)
    if not readings or "utf_8" in readings[0].could_be_from_charset or "\0" in str(readings[0]):
        return []
    by_page = {name: str(reading) for reading in readings for name in reading.could_be_from_charset}
    words = (re.findall(r"[^ \t\r\n,;|'\"]+", by_page.get(name, "")) for name in ("cp1252", "cp1250"))
    for western, central in zip(*words, strict=False):
        if western != central:
            return [
                f"is not UTF-8, and is read as Windows-1252. If {quoted(western)} should be "
                f"{quoted(central)}, save it as UTF-8"
            ]
    return []


def _readings(content: bytes) -> list[CharsetMatch]:
    """Return the ways in which the bytes can be read as text, the preferred one first."""
    matches = from_bytes(content, threshold=_MOST_MESS, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    return sorted(matches, key=lambda one: [name not in one.could_be_from_charset for name in _PREFERRED])


def plain_xml(text: str, place: str) -> str:
    """Return decoded XML with a declaration that says UTF-8.

    A DOCTYPE is refused, because its entities could name files and URLs.
    """
    if "<!DOCTYPE" in text:
        raise InputError(f"{place}: has a DOCTYPE, which is not allowed")
    return re.sub(r"^\s*<\?xml[^>]*>", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1)
