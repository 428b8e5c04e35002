"""The time that a grid file says its state is for. Of the formats read, only XIIDM and CGMES have one."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

from gridrisk_adapters.common.text import decode
from gridrisk_adapters.formats import archives
from gridrisk_engine.errors import InputError, quoted

_HEADER_LENGTH = 2**16
_CASE_DATE = re.compile(r"""<(?:\w+:)?network\b[^>]*?\bcaseDate\s*=\s*["']([^"']*)""")
_SCENARIO_TIME = re.compile(r"<\w+:Model\.scenarioTime\b[^>]*>([^<]+)<")
# Equipment and boundary profiles are issued rarely, and have times of their own.
_STATE_PROFILE = re.compile(r"<\w+:Model\.profile\b[^>]*>[^<]*(?:SteadyStateHypothesis|StateVariables)")


def case_time_s(file_format: str, content: bytes, place: str) -> float | None:
    """Return the Unix time of a file's state, or None if it gives none. CGMES comes as a zip."""
    if file_format == "xiidm":
        return _earliest(_CASE_DATE.findall(_header(content, place))[:1], f"{place}: caseDate")
    if file_format != "cgmes":
        return None
    files = archives.unzipped(content, place)
    headers = [
        _header(each, f"{place}: {name}") for name, each in files.items() if name.lower().endswith(".xml")
    ]
    texts = [text for each in headers if _STATE_PROFILE.search(each) for text in _SCENARIO_TIME.findall(each)]
    return _earliest(texts, f"{place}: Model.scenarioTime")


def _header(content: bytes, place: str) -> str:
    return decode(content, place)[:_HEADER_LENGTH]


def _earliest(texts: Iterable[str], place: str) -> float | None:
    times_s = []
    for text in texts:
        try:
            moment = datetime.fromisoformat(text.strip())
        except ValueError:
            raise InputError(f"{place}: should be like 2030-01-31T12:00:00Z, not {quoted(text)}") from None
        # CGMES lays down UTC, and some tools leave the Z out.
        times_s.append(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return min(times_s, default=None)
