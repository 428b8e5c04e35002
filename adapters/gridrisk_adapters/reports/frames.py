"""Results as pandas tables. pandas is an extra, so it is imported only when a table is asked for."""

from collections.abc import Iterator
from dataclasses import is_dataclass
from operator import attrgetter
from typing import Any, get_args, get_type_hints

from gridrisk_adapters.common.extras import extra
from gridrisk_engine.results.advice import Advice
from gridrisk_engine.results.check import Check
from gridrisk_engine.results.common import Named
from gridrisk_engine.results.plans import PlanAction

_Path = tuple[str | int, ...]


def table(result: Any, path: str) -> Any:
    """Return as a DataFrame the tuple of entries at a dotted path, such as "breakdown.by_element".

    The columns come from the entries' type, so that a table with no rows has them too.
    """
    if path == "flows":
        return _base_flows(result)
    if path == "plan_actions":
        return _plan_actions(result)
    annotation = type(result)
    for name in path.split("."):
        annotation = get_type_hints(annotation)[name]
    columns = dict(_columns(get_args(annotation)[0], "", ()))
    rows = [[_cell(entry, steps) for steps in columns.values()] for entry in attrgetter(path)(result)]
    return _frame(rows, list(columns))


def _base_flows(result: Check) -> Any:
    """Return each branch's flow before any outage."""
    rows = zip((f"branch:{branch_id}" for branch_id in result.branch_ids), result.flows_mw, strict=True)
    return _frame(list(rows), ["element", "flow_mw"])


def _plan_actions(result: Advice) -> Any:
    """Return the actions of all plans, in order. `plan` is the plan's index in `Advice.plans`."""
    names = (name for kind in get_args(PlanAction) for name in get_type_hints(kind))
    rows = [
        {"plan": index, **vars(action)} for index, plan in enumerate(result.plans) for action in plan.actions
    ]
    return _frame(rows, list(dict.fromkeys(["plan", "kind", *names])))


def _frame(rows: list[Any], columns: list[str]) -> Any:
    return extra("pandas", "pandas", "a table").DataFrame(rows, columns=columns)


def _columns(annotation: Any, name: str, steps: _Path) -> Iterator[tuple[str, _Path]]:
    """Yield each column's name, and the attributes and indices that lead from an entry to its value."""
    if type(None) in get_args(annotation):
        annotation = get_args(annotation)[0]
    if is_dataclass(annotation):
        for field, field_type in get_type_hints(annotation).items():
            yield from _columns(field_type, f"{name}_{field}" if name else field, (*steps, field))
    elif name.endswith("ci95"):
        yield f"{name}_low", (*steps, 0)
        yield f"{name}_high", (*steps, 1)
    else:
        yield name, steps


def _cell(value: Any, steps: _Path) -> Any:
    """Return the value at the end of the steps. A tuple of elements becomes the tuple of their names."""
    for step in steps:
        if value is not None:
            value = value[step] if isinstance(step, int) else getattr(value, step)
    if isinstance(value, tuple):
        return tuple(each.element if isinstance(each, Named) else each for each in value)
    return value
