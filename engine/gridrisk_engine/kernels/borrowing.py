"""Sparing kernels the counting of references to what their callers hold.

numba counts a reference whenever a variable is given an array or a record, by an atomic instruction. Threads
that read one model then wait for each other's counts. But a caller holds its arguments until the call ends.
So a variable is *borrowed*, and needs no count, if it is assigned in one place only, and that gives it:

- an argument, or another borrowed variable;
- an item of a borrowed tuple, or a row or slice of a borrowed array;
- a field of a borrowed record whose references never change.

Whatever stores or returns a borrowed value still counts it.
"""

from collections import Counter
from typing import Any

from numba.core import ir, lowering, types

_usual: Any = lowering.Lower


def borrowed_variables(function: Any, types_by_name: Any) -> set[str]:
    """Return the names of the borrowed variables of a function in numba's intermediate form."""
    assignments = [each for block in function.blocks.values() for each in block.find_insts(ir.Assign)]
    times_assigned = Counter(each.target.name for each in assignments)
    values = {each.target.name: each.value for each in assignments if times_assigned[each.target.name] == 1}

    def is_borrowed(name: str) -> bool:
        value = values.get(name)
        if isinstance(value, ir.Arg):
            return bool(types_by_name[name] == types_by_name[f"arg.{value.name}"])
        if isinstance(value, ir.Var):
            return types_by_name[name] == types_by_name[value.name] and is_borrowed(value.name)
        is_part = isinstance(value, ir.Expr) and _is_fixed_part(value, types_by_name[name], types_by_name)
        return is_part and is_borrowed(values[name].value.name)

    return set(filter(is_borrowed, values))


def _is_fixed_part(expression: Any, own_type: Any, types_by_name: Any) -> bool:
    """Say whether an expression gives a part of its operand that lives for as long as the operand does."""
    if expression.op not in ("getattr", "getitem", "static_getitem", "exhaust_iter"):
        return False
    whole = types_by_name[expression.value.name]
    if expression.op == "getattr":
        return _has_fixed_references(whole) and own_type == whole.field_dict[expression.attr]
    if expression.op == "exhaust_iter":
        return isinstance(whole, types.BaseTuple)
    if isinstance(whole, types.BaseTuple):
        is_numbered = expression.op == "static_getitem" and isinstance(expression.index, int)
        return is_numbered and own_type == whole[expression.index]
    index = expression.index if expression.op == "getitem" else expression.index_var
    is_view = index is not None and isinstance(types_by_name[index.name], types.Integer | types.SliceType)
    return is_view and isinstance(whole, types.Array)


def _has_fixed_references(numba_type: Any) -> bool:
    return getattr(numba_type, "has_fixed_references", False)


class BorrowingLower(lowering.Lower):
    """numba's translation of a function to LLVM, without the counts of its borrowed variables."""

    def init(self: Any) -> None:
        _usual.init(self)
        self.borrowed = borrowed_variables(self.func_ir, self.fndesc.typemap)

    def lower_inst(self: Any, inst: Any) -> None:
        counting = self.context
        if isinstance(inst, ir.SetAttr):
            _check_assignment(counting, self.typeof(inst.target.name), inst.attr)
        is_assigned = isinstance(inst, ir.Assign) and inst.target.name in self.borrowed
        is_deleted = isinstance(inst, ir.Del) and inst.value in self.borrowed
        if counting.enable_nrt and (is_assigned or is_deleted):
            self.context = counting.subtarget(enable_nrt=False)
        _usual.lower_inst(self, inst)
        self.context = counting


def _check_assignment(context: Any, owner: Any, field: str) -> None:
    """Refuse to replace a reference that another variable may have borrowed."""
    if _has_fixed_references(owner):
        field_model = context.data_model_manager[owner.field_dict[field]]
        if field_model.contains_nrt_meminfo():
            raise TypeError(f"only a changing_record can be given another {field}")
