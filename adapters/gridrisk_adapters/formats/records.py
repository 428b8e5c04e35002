"""Records with named fields, and the `Case` that the bus-branch formats are all turned into."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from gridrisk_engine.errors import InputError, quoted

# Beyond single precision, in which these programs keep their data. Products of such numbers would overflow.
_LARGEST = 1e40
QUOTES = "'\""


@dataclass(slots=True)
class Record:
    """One record. A value is text as the file has it, with its quotes, or a number."""

    place: str
    """The file and the line or row, for messages."""
    values: dict[str, Any]

    def fault(self, cause: str) -> InputError:
        """Return the error that names this record's place."""
        return InputError(f"{self.place}: {cause}")

    def number(self, name: str, default: float | None = 0.0) -> float:
        """Return a field as a finite number. If `default` is None, the field must be there."""
        value = self.values.get(name)
        if value is None or value == "":
            if default is None:
                raise self.fault(f"{name.upper()} is missing")
            return default
        try:
            number = float(value)
        except (TypeError, ValueError, OverflowError):
            number = _unusual_number(str(value))
        if not abs(number) < _LARGEST:
            raise self.fault(f"{name.upper()} must be a number, not {quoted(value)}")
        return number if abs(number) > 1 / _LARGEST else 0.0

    def integer(self, name: str, default: int | None = 0) -> int:
        """Return a field as a whole number. If `default` is None, the field must be there."""
        number = self.number(name, default)
        if number != int(number):
            raise self.fault(f"{name.upper()} must be a whole number, not {number:g}")
        return int(number)

    def code(self, name: str, default: int, allowed: range) -> int:
        """Return a field that has a few options. Any other value shows that the columns are shifted."""
        code = self.integer(name, default)
        if code not in allowed:
            raise self.fault(
                f"{name.upper()} must be from {allowed[0]} to {allowed[-1]}, not {code}: "
                "does the record have the fields of the file's version?"
            )
        return code

    def is_on(self) -> bool:
        """Return whether the record's status says that it is in service."""
        return self.code("stat", 1, range(2)) == 1

    def pair(self, real: str, imaginary: str) -> complex:
        """Return two fields as one complex number."""
        return complex(self.number(real), self.number(imaginary))

    def text(self, name: str, default: str = "") -> str:
        """Return a field without its quotes and its trailing blanks."""
        value = self.values.get(name)
        if value is None or value == "":
            return default
        return unquoted(str(value)).rstrip()


@dataclass
class Case:
    """The records of one file, with the names that PSS/E's RAWX gives to its tables and their fields."""

    header: Record
    tables: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))
    warnings: list[str] = field(default_factory=list)
    capability: dict[tuple[int, str], tuple[tuple[float, float, float], ...]] = field(default_factory=dict)
    """By a machine's bus and ID, points of MW, least Mvar and most Mvar. PSS/E's own files have none."""

    @property
    def base_mva(self) -> float:
        """The base of the file's per-unit values."""
        base_mva = self.header.number("sbase", 100.0)
        if base_mva <= 0:
            raise self.header.fault("SBASE must be positive")
        return base_mva


def unquoted(text: str) -> str:
    """Return text without the single or double quotes around it."""
    return text[1:-1] if len(text) > 1 and text[0] in QUOTES and text[-1] == text[0] else text


def _unusual_number(text: str) -> float:
    """Return a number that is in quotes or has Fortran's D for an exponent, or else NaN."""
    try:
        return float(unquoted(text).upper().replace("D", "E"))
    except ValueError:
        return math.nan
