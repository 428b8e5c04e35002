"""The statements of a case file. One that is not understood is an error: it might have changed the data."""

import numpy as np

from gridrisk_adapters.formats.matpower import values
from gridrisk_adapters.formats.matpower.expressions import Expressions
from gridrisk_adapters.formats.matpower.tokens import SourceError
from gridrisk_adapters.formats.matpower.values import Value, numeric, scalar
from gridrisk_engine.errors import quoted

# MATPOWER's names for its columns, in the order in which each function returns them.
_COLUMNS = {
    "idx_bus": "PQ=1 PV=2 REF=3 NONE=4 BUS_I=1 BUS_TYPE=2 PD=3 QD=4 GS=5 BS=6 BUS_AREA=7 VM=8 VA=9 "
    "BASE_KV=10 ZONE=11 VMAX=12 VMIN=13 LAM_P=14 LAM_Q=15 MU_VMAX=16 MU_VMIN=17",
    "idx_brch": "F_BUS=1 T_BUS=2 BR_R=3 BR_X=4 BR_B=5 RATE_A=6 RATE_B=7 RATE_C=8 TAP=9 SHIFT=10 BR_STATUS=11 "
    "PF=14 QF=15 PT=16 QT=17 MU_SF=18 MU_ST=19 ANGMIN=12 ANGMAX=13 MU_ANGMIN=20 MU_ANGMAX=21",
    "idx_gen": "GEN_BUS=1 PG=2 QG=3 QMAX=4 QMIN=5 VG=6 MBASE=7 GEN_STATUS=8 PMAX=9 PMIN=10 MU_PMAX=22 "
    "MU_PMIN=23 MU_QMAX=24 MU_QMIN=25 PC1=11 PC2=12 QC1MIN=13 QC1MAX=14 QC2MIN=15 QC2MAX=16 RAMP_AGC=17 "
    "RAMP_10=18 RAMP_30=19 RAMP_Q=20 APF=21",
    "idx_cost": "PW_LINEAR=1 POLYNOMIAL=2 MODEL=1 STARTUP=2 SHUTDOWN=3 NCOST=4 COST=5",
    "idx_ct": "CT_LABEL=1 CT_PROB=2 CT_TABLE=3 CT_TBUS=1 CT_TGEN=2 CT_TBRCH=3 CT_TAREABUS=4 CT_TAREAGEN=5 "
    "CT_TAREABRCH=6 CT_ROW=4 CT_COL=5 CT_CHGTYPE=6 CT_REP=1 CT_REL=2 CT_ADD=3 CT_NEWVAL=7 CT_TLOAD=7 "
    "CT_TAREALOAD=8 CT_LOAD_ALL_PQ=1 CT_LOAD_FIX_PQ=2 CT_LOAD_DIS_PQ=3 CT_LOAD_ALL_P=4 CT_LOAD_FIX_P=5 "
    "CT_LOAD_DIS_P=6 CT_TGENCOST=9 CT_TAREAGENCOST=10 CT_MODCOST_F=-1 CT_MODCOST_X=-2",
}
NAMED_NUMBERS = {
    name: int(number) for names in _COLUMNS.values() for name, number in (n.split("=") for n in names.split())
}
"""What `define_constants` defines."""
_BLOCKS = ("if", "for", "while", "switch", "try")
_ENDS = ("end", "endif", "endfunction")


def evaluate(source: str) -> dict[str, Value]:
    """Return the fields of the case that this MATLAB source defines, such as `bus` and `baseMVA`."""
    script = _Script(source)
    with np.errstate(all="ignore"):
        script.run()
    prefix = f"{script.result}." if script.result else ""
    return {name.removeprefix(prefix): v for name, v in script.variables.items() if name.startswith(prefix)}


def returned_matrix(source: str) -> Value | None:
    """Return what a function of one result returns. For a script, that is its `chgtab` or `contab`."""
    script = _Script(source, returns_case=False)
    script.variables |= {name: scalar(float(number)) for name, number in NAMED_NUMBERS.items()}
    with np.errstate(all="ignore"):
        script.run()
    names = script.result, "chgtab", "contab"
    return next((script.variables[name] for name in names if name in script.variables), None)


def _columns(function: str) -> dict[str, Value]:
    return {name: scalar(float(n)) for name, n in (pair.split("=") for pair in _COLUMNS[function].split())}


class _Script(Expressions):
    """Runs the statements of a case file, and keeps its variables."""

    def __init__(self, source: str, *, returns_case: bool = True) -> None:
        super().__init__(source)
        self.returns_case = returns_case
        self.result = "mpc"
        """The variable that holds the case. Empty in format 1, which returns the tables one by one."""
        self._open_ifs: list[int] = []

    def run(self) -> None:
        """Run every statement up to the end of the first function."""
        started = False
        while self.token.kind != "end":
            line = self.token.line
            word = self.token.text
            if self.token.kind == "newline" or self.at(";", ","):
                self.take()
                continue
            if word == "return" or (word == "function" and started):
                return
            try:
                self._statement()
            except ValueError as error:
                raise SourceError(line, str(error)) from error
            started = True
        if self._open_ifs:
            raise SourceError(self._open_ifs[-1], "this 'if' has no 'end'")

    def _statement(self) -> None:
        word = self.token.text
        if word == "function":
            self._header()
        elif word == "if":
            self._open_ifs.append(self.take().line)
            self._choose()
        elif word in ("else", "elseif") and self._open_ifs:
            self._skip_to(_ENDS)
        elif word in _ENDS:
            self.take()
            del self._open_ifs[-1:]
        elif word == "define_constants":
            self.take()
            for function in _COLUMNS:
                self.variables |= _columns(function)
        else:
            if self.at("["):
                self._name_columns()
            else:
                self._assign()
            if self.token.kind not in ("newline", "end") and not self.at(";", ","):
                raise self.unexpected("the end of the statement")

    def _header(self) -> None:
        words = []
        while self.token.kind not in ("newline", "end") and not self.at(";"):
            words.append(self.take().text)
        if "=" in words:
            results = [word for word in words[1 : words.index("=")] if word not in "[],"]
            self.result = results[0] if len(results) == 1 else ""

    def _choose(self) -> None:
        """Go to the first arm of an `if` whose condition holds."""
        while not ((condition := numeric(self.expression())).size and condition.all()):
            self._skip_to((*_ENDS, "else", "elseif"))
            if self.token.text in _ENDS or self.take().text == "else":
                return

    def _skip_to(self, words: tuple[str, ...]) -> None:
        blocks = brackets = 0
        while blocks or brackets or self.token.text not in words:
            token = self.take()
            if token.kind == "end":
                raise SourceError(self._open_ifs[-1], "this 'if' has no 'end'")
            if token.kind == "symbol":
                brackets += (token.text in "([{") - (token.text in ")]}")
            elif not brackets:
                blocks += (token.text in _BLOCKS) - (token.text in _ENDS)

    def _name_columns(self) -> None:
        """Run a statement such as `[PQ, PV, ...] = idx_bus`, which binds the names by position."""
        self.take()
        names = []
        while not self.accept("]"):
            if not self.accept(","):
                names.append("~" if self.accept("~") else self.dotted_name())
        self.expect("=")
        function = self.dotted_name()
        if function not in _COLUMNS:
            raise ValueError(f"{quoted(function)} is not a supported function")
        if self.accept("("):
            self.expect(")")
        self.variables.update(zip(names, _columns(function).values(), strict=False))

    def _assign(self) -> None:
        name = self.dotted_name()
        if self.accept("="):
            if (name == self.result and self.returns_case) or any(
                known.startswith(f"{name}.") for known in self.variables
            ):
                raise ValueError(f"replacing all of {quoted(name)} is not supported")
            self.variables[name] = self.expression()
        elif self.at("(") and name in self.variables:
            matrix = self.counted(numeric(self.variables[name]))
            indices = self.indices(matrix)
            self.expect("=")
            self.variables[name] = values.assign(matrix, indices, numeric(self.expression()))
        else:
            raise ValueError(f"the statement that starts with {quoted(name)} is not understood")
