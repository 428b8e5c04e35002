"""Text as people save it. Every reader of users' files decodes here."""

import re
from pathlib import Path

from charset_normalizer import from_bytes

from gridrisk_engine.errors import InputError

# A few accented names cannot show which code page they are in, so only one is offered. Latin-1 takes any
# byte, which lets the numbers of a file in another code page be read.
_PREFERRED = ["utf_8", "cp1252", "latin_1"]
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
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit_bytes
            # A pipe has no size, so the read is bounded too.
            content = b"" if too_large else file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if too_large or len(content) > limit_bytes:
        raise InputError(f"{path}: is larger than the limit of {limit_mb} MB")
    return content


def read_text(path: Path, limit_mb: int) -> str:
    """Return a file's text, as `decode` gives it. One that is larger than `limit_mb` MiB is refused."""
    return decode(read_bytes(path, limit_mb), str(path))


def decode(content: bytes, place: str) -> str:
    """Return UTF-8, UTF-16, UTF-32 or Windows-1252 as text with plain newlines. `place` is for errors."""
    matches = from_bytes(content, threshold=_MOST_MESS, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    best = max(
        matches, key=lambda one: [name in one.could_be_from_charset for name in _PREFERRED], default=None
    )
    if best is None or "\0" in (text := str(best)):
        raise InputError(f"{place}: is not text")
    # Ctrl-Z ends files from old Windows tools.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def plain_xml(text: str, place: str) -> str:
    """Return decoded XML with a declaration that says UTF-8.

    A DOCTYPE is refused, because its entities could name files and URLs.
    """
    if "<!DOCTYPE" in text:
        raise InputError(f"{place}: has a DOCTYPE, which is not allowed")
    return re.sub(r"^\s*<\?xml[^>]*>", '<?xml version="1.0" encoding="UTF-8"?>', text, count=1)
