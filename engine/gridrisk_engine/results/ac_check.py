"""What an AC power flow finds that the DC model missed."""

from dataclasses import dataclass
from typing import Literal

from gridrisk_engine.results.common import Named

Problem = Literal["voltage", "overload", "no solution", "scheme"]


@dataclass(frozen=True, kw_only=True)
class Disagreement(Named):
    """A voltage in p.u. outside its band, a flow above its limit, no AC solution, or a scheme set off."""

    problem: Problem
    value: float | None
    limit: float | None
    text: str
