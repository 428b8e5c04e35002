"""RAW 23 to 26, in which a transformer is a branch with a ratio, and in 23 a load is part of its bus."""

from gridrisk_adapters.formats.psse.transformers import PHASE_SHIFT_CONTROL, VOLTAGE_CONTROL
from gridrisk_adapters.formats.records import Case, Record

# Limits beyond these are no ratios, so they are angles.
_RATIOS = 0.5, 1.5


def restate_old_records(case: Case) -> None:
    """Give a case the loads and transformers that later versions have in tables of their own."""
    tables = case.tables
    for bus in tables["bus"]:
        if bus.pair("pl", "ql"):
            values = {name: bus.values.get(name) for name in ("ibus", "pl", "ql")}
            tables["load"].append(Record(bus.place, values))
    adjustments = {_key(record): record for record in tables.pop("adjustment", [])}
    for branch in tables.pop("acline", []):
        adjustment = adjustments.pop(_key(branch), None)
        if branch.pair("ratio", "angle") or adjustment:
            tables["transformer"].append(_transformer(branch, adjustment))
        else:
            tables["acline"].append(branch)
    for adjustment in adjustments.values():
        raise adjustment.fault("this adjustment's transformer is not in the branch data")


def _key(record: Record) -> tuple[frozenset[int], str]:
    buses = frozenset(abs(record.integer(name, None)) for name in ("ibus", "jbus"))
    return buses, record.text("ckt", "1").strip()


def _transformer(branch: Record, adjustment: Record | None) -> Record:
    values = branch.values | {
        "r1_2": branch.number("rpu"),
        "x1_2": branch.number("xpu", None),
        "windv1": branch.number("ratio"),
        "ang1": branch.number("angle"),
        "mag1": branch.number("gi"),
        "mag2": branch.number("bi"),
        "stat": int(branch.is_on()),
    }
    values |= {f"wdg1rate{number}": branch.number(f"rate{number}") for number in (1, 2, 3)}
    if adjustment:
        values |= {name: adjustment.number(name) for name in ("rma1", "rmi1", "step1", "tab1")}
        has_ratios = all(_RATIOS[0] <= values[name] <= _RATIOS[1] for name in ("rma1", "rmi1"))
        control = VOLTAGE_CONTROL if has_ratios else PHASE_SHIFT_CONTROL
        values["cod1"] = control if adjustment.integer("cntrl", 1) else -control
    return Record(branch.place, values)
