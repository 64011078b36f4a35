"""Two changes to the LLVM code that Numba writes. Each makes it quicker both to compile and to run."""

import operator
from collections import Counter
from typing import Any

from numba.core import cgutils, ir, types
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Copying(Lower):  # type: ignore[misc]
    """Copies a record into an array as one block. LLVM would make Numba's copy a load and a store for every byte."""

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        array, place, record = (self.typeof(each.name) for each in (target, index, value))
        parts = place if isinstance(place, types.BaseTuple) else [place]
        is_row = isinstance(array, types.Array) and isinstance(record, types.Record) and array.dtype == record
        if not (is_row and len(parts) == array.ndim and all(isinstance(each, types.Integer) for each in parts)):
            return super().lower_setitem(target, index, value, signature)
        find = self.context.get_function(operator.getitem, record(array, place))
        row = find(self.builder, (self.loadvar(target.name), self.loadvar(index.name)))
        return cgutils.raw_memmove(self.builder, row, self.loadvar(value.name), cgutils.intp_t(1), record.size)


class _Borrowing(_Copying):
    """Counts no references to a kernel's arguments, to the arrays that it makes once, or to views of either.

    Numba counts a reference to an array's memory at every assignment, and has LLVM take out those that it can prove
    needless. One that is left in a loop keeps it out of the vector registers. But the caller holds the arguments until
    the kernel returns. If the kernel holds its own arrays as long, all views can borrow.
    """

    context: Any

    def init(self) -> None:
        super().init()
        self._counting, self._not_counting = self.context, self.context.subtarget(enable_nrt=False)
        graph, assignments = compute_cfg_from_blocks(self.func_ir.blocks), []
        for label, block in self.blocks.items():
            for each in block.find_insts(ir.Assign):
                if self._holds_memory(each.target):
                    assignments.append((each.target.name, each.value, bool(graph.in_loops(label))))
        times = Counter(name for name, _, _ in assignments)
        calls = [name for name, value, looped in assignments if getattr(value, "op", None) == "call" and not looped]
        self._kept = [name for name in calls if times[name] == 1]
        self._singly_assigned_vars -= set(self._kept)  # so that they get a place on the stack, which starts empty
        # A variable is borrowed only if every value that it is given is.
        self._borrowed = set(times)
        while owned := {name for name, value, _ in assignments if not self._borrows(value)} & self._borrowed:
            self._borrowed -= owned

    def _holds_memory(self, variable: Any) -> bool:
        return bool(self.context.data_model_manager[self.typeof(variable.name)].contains_nrt_meminfo())

    def _lasts(self, variable: Any) -> bool:
        return variable.name in self._borrowed or variable.name in self._kept

    def _borrows(self, value: Any) -> bool:
        if isinstance(value, ir.Var):
            return self._lasts(value)
        if isinstance(value, ir.Expr) and self._makes_view(value):
            return all(self._lasts(each) for each in value.list_vars() if self._holds_memory(each))
        return isinstance(value, ir.Arg)

    def _makes_view(self, expression: Any) -> bool:
        if expression.op not in ("getattr", "getitem", "static_getitem", "exhaust_iter"):
            return bool(expression.op == "build_tuple")
        source = self.typeof(expression.value.name)
        if isinstance(source, types.Record | types.BaseTuple):
            return bool(expression.op != "getitem")
        if not isinstance(source, types.Array) or expression.op not in ("getitem", "static_getitem"):
            return False
        variable = expression.index if expression.op == "getitem" else expression.index_var
        index = variable and self.typeof(variable.name)
        parts = index if isinstance(index, types.BaseTuple) else [index]
        return all(isinstance(each, types.Integer | types.SliceType) for each in parts)  # an array as index copies

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and inst.value in self._kept:
            return
        for kept in self._kept if inst.is_exit else ():
            self.delvar(kept)
        name = inst.target.name if isinstance(inst, ir.Assign) else inst.value if isinstance(inst, ir.Del) else None
        self.context = self._not_counting if name in self._borrowed else self._counting
        super().lower_inst(inst)
        self.context = self._counting


class KernelLowering(NativeLowering):  # type: ignore[misc]
    """Takes the place of Numba's pass that turns a typed function into LLVM code."""

    lowering_class = _Borrowing


class SubroutineLowering(NativeLowering):  # type: ignore[misc]
    """The same for code that counts no references at all."""

    lowering_class = _Copying
