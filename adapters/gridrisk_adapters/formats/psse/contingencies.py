"""PSS/E's contingency lists (.con). They name elements by their buses, so they fit a grid of any format."""

import re
from dataclasses import dataclass, field

from gridrisk_adapters.formats.psse.con_actions import Actions, NotInCaseError
from gridrisk_engine.errors import InputError, quoted, raise_faults
from gridrisk_engine.network.contingency import Change, Contingency
from gridrisk_engine.network.elements import Element, Grid

SIGNATURE = re.compile(
    r"^[ \t]*(?:END[ \t]*$|(?:OPEN|TRIP|DISCONNECT) +(?:BRANCH|LINE|BUS)\b)",
    re.IGNORECASE | re.MULTILINE,
)
_WORD = re.compile(r"""'[^']*'|"[^"]*"|[/!#].*|[^\s,/]+""")
_AUTOMATIC = "SINGLE", "DOUBLE", "BUSDOUBLE", "PARALLEL", "SKIP"
_WITHOUT_EFFECT = "COM", "BUSNUMBERS", "BUSNAMES"
_MOST_WARNINGS = 20


@dataclass
class _Block:
    """A contingency as far as it has been read."""

    label: str
    line: int
    effects: list[Element | Change] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)


def parse_con(text: str, grid: Grid, place: str) -> tuple[list[Contingency], list[str]]:
    """Return the contingencies, and warnings that name the actions on equipment which the grid lacks.

    Lists outlive the cases that they were written for, so those actions are skipped. One that is not
    understood is an error.
    """
    parser = _Parser(Actions(grid))
    for number, line in enumerate(text.split("\n"), 1):
        try:
            parser.read([word for word in _WORD.findall(line) if word[0] not in "/!#"], number)
        except InputError as error:
            parser.faults.append(f"line {number}: {error}")
    if parser.block:
        parser.faults.append(f"line {parser.block.line}: this contingency has no END: is the file cut short?")
    raise_faults(parser.faults, place)
    warnings = parser.warnings
    if warnings and not parser.contingencies:
        raise_faults(warnings, place)
    if len(warnings) > _MOST_WARNINGS:
        lines = ", ".join(each.partition(":")[0].removeprefix("line ") for each in warnings[_MOST_WARNINGS:])
        warnings = [*warnings[:_MOST_WARNINGS], f"the same holds for the lines {lines}"]
    return parser.contingencies, [f"{place}: {warning}" for warning in warnings]


class _Parser:
    def __init__(self, actions: Actions) -> None:
        self._actions = actions
        self._is_in_dispatch = False
        self.block: _Block | None = None
        self.contingencies: list[Contingency] = []
        self.faults: list[str] = []
        self.warnings: list[str] = []

    def read(self, words: list[str], number: int) -> None:
        keyword = words[0].upper() if words else "COM"
        if keyword in _WITHOUT_EFFECT:
            return
        if self._is_in_dispatch and keyword != "CONTINGENCY":
            self._is_in_dispatch = keyword != "END"
        elif keyword == "CONTINGENCY":
            if self.block:
                self.faults.append(f"line {self.block.line}: this contingency has no END")
            self.block = _Block(_unquoted(" ".join(words[1:])), number)
            self._is_in_dispatch = False
        elif keyword == "END":
            self._end_block()
        elif keyword in _AUTOMATIC:
            raise InputError(f"{keyword} is not supported: write each contingency out")
        elif keyword == "DEFAULT" and "DISPATCH" in map(str.upper, words):
            self._skip_dispatch(number)
        elif self.block is None:
            raise InputError(f"{quoted(' '.join(words))} is outside any CONTINGENCY")
        else:
            if words[-1].upper() == "DISPATCH":
                words = words[:-1]
                self._skip_dispatch(number)
            try:
                self.block.effects += self._actions.effects(self._action(words))
            except NotInCaseError as error:
                self.block.skipped.append(f"line {number}: {error}")

    def _action(self, words: list[str]) -> str:
        """Return an action in capitals and without quotes, with numbers for the buses that it names."""
        plain = []
        for before, word in zip(["", *words], words, strict=False):
            is_name = before.upper() == "BUS" and not _unquoted(word).isdigit() and word[0] in "'\""
            plain.append(self._actions.bus_number(word[1:-1]) if is_name else _unquoted(word))
        return " ".join(plain).upper()

    def _skip_dispatch(self, number: int) -> None:
        self._is_in_dispatch = True
        self.warnings.append(f"line {number}: DISPATCH is not followed, so all units make up the difference")

    def _end_block(self) -> None:
        block, self.block = self.block, None
        if block is None:
            return
        outcome = "runs without that action" if block.effects else "is skipped"
        self.warnings += [f"{cause}, so {quoted(block.label)} {outcome}" for cause in block.skipped]
        if block.effects or not block.skipped:
            outages = sorted({each for each in block.effects if isinstance(each, Element)})
            changes = (each for each in block.effects if isinstance(each, Change))
            self.contingencies.append(Contingency(tuple(outages), tuple(changes)))


def _unquoted(word: str) -> str:
    return word.strip("'\"").strip()
