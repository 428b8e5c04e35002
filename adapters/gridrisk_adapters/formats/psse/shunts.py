"""The fixed and switched shunts of a PSS/E case. Their IDs are such as `B101-SH1` and `B101-SwSH1`."""

import math

from gridrisk_adapters.formats.builder import Builder
from gridrisk_adapters.formats.parts import Unit
from gridrisk_adapters.formats.psse.buses import BusTable, EquipmentEnd
from gridrisk_adapters.formats.psse.layouts import BLOCK_COUNT
from gridrisk_adapters.formats.records import Case, Record
from gridrisk_adapters.formats.steps import add_fixed_shunt, bank_steps
from gridrisk_engine.network.ac_equipment import SwitchedShunt

LOCKED, HOLDS_VOLTAGE_IN_STEPS, HOLDS_VOLTAGE = range(3)


def add_shunts(case: Case, builder: Builder, buses: BusTable) -> None:
    """Add a case's shunts. One that holds a voltage without steps is an SVC, and so a unit."""
    for record in case.tables["bus"]:
        if shunt_mva := record.pair("gl", "bl"):
            end = buses.connect(record, "ibus")
            add_fixed_shunt(builder, f"B{end.number}-SH", end.row, shunt_mva, in_service=True)
    for record in case.tables["fixshunt"]:
        shunt_id = record.text("shntid", "1")
        end = buses.connect(record, "ibus", "F", shunt_id)
        name = builder.unique_id("shunt", f"B{end.number}-SH{shunt_id}")
        add_fixed_shunt(
            builder, name, end.row, record.pair("gl", "bl"), record.is_on() or end.is_switched_off
        )
        builder.inventory.read["fixshunt"] += 1
    for record in case.tables["swshunt"]:
        shunt_id = record.text("shntid", "1")
        end = buses.connect(record, "ibus", "S", shunt_id)
        name = builder.unique_id("shunt", f"B{end.number}-SwSH{shunt_id}")
        _add_switched_shunt(record, name, end, builder, buses)
        builder.inventory.read["swshunt"] += 1


def _add_switched_shunt(
    record: Record, name: str, end: EquipmentEnd, builder: Builder, buses: BusTable
) -> None:
    in_service = record.is_on() or end.is_switched_off
    blocks = [
        (record.integer(f"n{block}"), record.number(f"b{block}"))
        for block in range(1, BLOCK_COUNT + 1)
        if record.integer(f"s{block}", 1)
    ]
    step, steps_mvar = bank_steps(blocks, record.number("binit"))
    mode = record.integer("modsw", LOCKED)
    low_pu, high_pu = sorted((record.number("vswlo", 1.0), record.number("vswhi", 1.0)))
    distant = buses.regulated_row(record, "swreg", "nreg")
    regulated = end.row if distant < 0 else distant
    if mode == HOLDS_VOLTAGE and low_pu > 0 and steps_mvar[0] < steps_mvar[-1]:
        unit = Unit(name, "", end.row, in_service, min_mvar=steps_mvar[0], max_mvar=steps_mvar[-1])
        unit.output_mvar = steps_mvar[step] * end.voltage_pu**2
        unit.voltage_pu = min(max(abs(builder.buses[regulated].start_pu), low_pu), high_pu)
        unit.is_susceptance_limited = True
        buses.regulate(unit, record, "swreg")
        with builder.later_elements():
            builder.add_compensator(unit)
        return
    control = (regulated, low_pu, high_pu) if mode == HOLDS_VOLTAGE_IN_STEPS else (-1, math.nan, math.nan)
    builder.add_switched_shunt(SwitchedShunt(name, end.row, step, steps_mvar, (), in_service, "", *control))
