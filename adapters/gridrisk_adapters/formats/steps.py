"""Tap changers and banks of shunts, from what the formats say about their steps."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Load
from gridrisk_engine.network.ac_equipment import SwitchedShunt, TapChanger

MOST_STEPS = 200
"""More than any tap changer or bank has. Files give such numbers for a control that is continuous."""
_SAME_MVAR = 0.01


class BranchParameters(NamedTuple):
    """A branch as a π section behind an ideal transformer, in per unit on `BASE_MVA`."""

    impedance_pu: complex
    from_shunt_pu: complex
    to_shunt_pu: complex
    tap: float
    shift_rad: float


def tap_changer(
    changer_id: str, branch: int, position: int, lowest_position: int, steps: Sequence[BranchParameters]
) -> TapChanger:
    """Return the tap changer of a branch that has these parameters at its steps, from the lowest up."""
    shunts_pu = [complex(step.from_shunt_pu + step.to_shunt_pu) for step in steps]
    return TapChanger(
        changer_id,
        branch,
        position,
        lowest_position,
        tap_factors=tuple(float(step.tap) for step in steps),
        reactance_factors=tuple(float(step.impedance_pu.imag) for step in steps),
        resistance_factors=tuple(float(step.impedance_pu.real) for step in steps),
        shifts_rad=tuple(float(step.shift_rad) for step in steps),
        conductance_factors=tuple(each.real for each in shunts_pu),
        susceptance_factors=tuple(each.imag for each in shunts_pu),
    )


def add_fixed_shunt(builder: Builder, shunt_id: str, bus: int, shunt_mva: complex, in_service: bool) -> None:
    """Add a shunt of one section, with its MW drawn and Mvar supplied at 1 p.u. Its MW are a load too."""
    steps_mvar, steps_mw = (0.0, shunt_mva.imag), (0.0, shunt_mva.real)
    builder.add_switched_shunt(SwitchedShunt(shunt_id, bus, 1, steps_mvar, steps_mw, bool(in_service)))
    if shunt_mva.real and in_service:
        builder.buses[bus].shunt_in_demand_mw += shunt_mva.real
        builder.add_load(Load(shunt_id, "", bus, shunt_mva.real))


def bank_steps(blocks: Sequence[tuple[int, float]], present_mvar: float) -> tuple[int, tuple[float, ...]]:
    """Return a bank's present step, and its Mvar at each step in ascending order.

    A block is a count of equal sections and the Mvar of one. Reactors come in by the order of their blocks,
    and so do capacitors. A present value that is none of the steps becomes one.
    """
    sections = [mvar for count, mvar in blocks for _ in range(min(count, MOST_STEPS))]
    reactors = accumulate(mvar for mvar in sections if mvar < 0)
    capacitors = accumulate(mvar for mvar in sections if mvar > 0)
    others = (mvar for mvar in (*reactors, 0.0, *capacitors) if abs(mvar - present_mvar) > _SAME_MVAR)
    steps_mvar = sorted((*others, present_mvar))
    return steps_mvar.index(present_mvar), tuple(steps_mvar)
