"""PSS/E's contingency lists (.con). They name elements by their buses, so they fit a grid of any format."""

import re

from gridrisk_adapters.formats.list_entries import Entries, ListEntry
from gridrisk_adapters.formats.psse.con_actions import Actions
from gridrisk_engine.errors import InputError, quoted
from gridrisk_engine.network.elements import Grid

SIGNATURE = re.compile(
    r"^[ \t]*(?:END[ \t]*$|(?:OPEN|TRIP|DISCONNECT) +(?:BRANCH|LINE|BUS)\b)",
    re.IGNORECASE | re.MULTILINE,
)
_WORD = re.compile(r"""'[^']*'|"[^"]*"|[/!#].*|[^\s,/]+""")
_AUTOMATIC = "SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL", "SKIP"
_WITHOUT_EFFECT = "COM", "BUSNUMBERS", "BUSNAMES"


def parse_con(text: str, grid: Grid) -> Entries:
    """Return the entries of a list."""
    parser = _ListParser(Actions(grid))
    entries = parser.entries
    for number, line in enumerate(text.split("\n"), 1):
        with entries.reading(parser.entry, f"line {number}"):
            parser.read([word for word in _WORD.findall(line) if word[0] not in "/!#"], number)
    if parser.entry:
        entries.faults.append(f"{parser.entry.place}: this contingency has no END: is the file cut short?")
    if lines := ", ".join(map(str, parser.dispatch_lines)):
        entries.warnings.append(
            f"line {lines}: DISPATCH is not followed, so all units make up the difference"
        )
    return entries


class _ListParser:
    def __init__(self, actions: Actions) -> None:
        self._actions = actions
        self._is_in_dispatch = False
        self.entries = Entries()
        self.entry: ListEntry | None = None
        self.dispatch_lines: list[int] = []

    def read(self, words: list[str], number: int) -> None:
        keyword = words[0].upper() if words else "COM"
        if keyword in _WITHOUT_EFFECT:
            return
        if self._is_in_dispatch and keyword != "CONTINGENCY":
            self._is_in_dispatch = keyword != "END"
        elif keyword == "CONTINGENCY":
            if self.entry:
                self.entries.faults.append(f"{self.entry.place}: this contingency has no END")
            self.entry = self.entries.begin(_unquoted(" ".join(words[1:])), f"line {number}")
            self._is_in_dispatch = False
        elif keyword == "END":
            self.entry = None
        elif keyword in _AUTOMATIC:
            raise InputError(f"{keyword} is not supported: write each contingency out")
        elif keyword == "DEFAULT" and "DISPATCH" in map(str.upper, words):
            self._skip_dispatch(number)
        elif self.entry is None:
            raise InputError(f"{quoted(' '.join(words))} is outside any CONTINGENCY")
        else:
            if words[-1].upper() == "DISPATCH":
                words = words[:-1]
                self._skip_dispatch(number)
            self.entry.effects += self._actions.effects(self._action(words))

    def _action(self, words: list[str]) -> str:
        """Return an action in capitals and without quotes, with numbers for the buses that it names."""
        plain = []
        for before, word in zip(["", *words], words, strict=False):
            is_name = before.upper() == "BUS" and not _unquoted(word).isdigit() and word[0] in "'\""
            plain.append(self._actions.bus_number(word[1:-1]) if is_name else _unquoted(word))
        return " ".join(plain).upper()

    def _skip_dispatch(self, number: int) -> None:
        self._is_in_dispatch = True
        self.dispatch_lines.append(number)


def _unquoted(word: str) -> str:
    return word.strip("'\"").strip()
