"""A shortened Numba pipeline, which leaves out the work that our kernels do not need.

Numba optimises each subroutine and generates machine code for it, although that code never runs, and it does so again
for every caller whose options differ. Here a subroutine is translated once for its argument types, and only a few
clean-up passes run on it. The kernel that it is inlined into is then optimised at its level (see `optimize`). Two
changes to the lowering (the translation from Numba's typed code to LLVM code) make a kernel faster both to compile and
to run.

This module depends on Numba's internals. It changes none of them, so other Numba code in the process is not affected.
If anything here fails, `kernel` falls back to Numba's own pipeline.
"""

import copy
import functools
import inspect
import operator
from collections import Counter
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba import typeof
from numba.core import cgutils, compiler, config, ir, types
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.codegen import JITCodeLibrary
from numba.core.lowering import Lower
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NativeLowering
from numba.core.typing import Context
from numba.core.typing.templates import AbstractTemplate

_WRAPPER_PREFIX = "_ZN7cpython"  # of the function in which Numba converts a kernel's arguments from Python objects


def compile_kernel(function: Callable[..., Any], arguments: tuple[Any, ...], flags: Any) -> Any:
    """Compile a kernel for these argument types, and return Numba's `CompileResult`."""
    library = _KernelLibrary(cpu_target.target_context.codegen(), function.__qualname__)
    library.level = getattr(function, "optimization_level", "full")
    library.enable_object_caching()
    return _compile(function, arguments, flags, library)


@functools.cache
def _compile_subroutine(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Compile a subroutine and return its signature. Its code is registered under the key (function, arguments)."""
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), function.subroutine_options)
    flags.enable_pyobject, flags.no_cpython_wrapper, flags.no_compile = False, True, True
    result = _compile(
        function, arguments, flags, _SubroutineLibrary(cpu_target.target_context.codegen(), function.__qualname__)
    )
    cpu_target.target_context.insert_user_function((function, arguments), result.fndesc, [result.library])
    return result.signature


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], flags: Any, library: Any) -> Any:
    target = cpu_target.target_context.subtarget(typing_context=_TYPING)
    return _Compiler(_TYPING, target, library, arguments, None, flags, {}).compile_extra(function)


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's sequence of passes, without those that would find nothing to do, and without the timing of each pass."""

    def _compile_core(self) -> Any:
        state, skipped = self.state, set()
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            skipped |= {"inline_closure_likes", "make_function_op_code_to_jit_function"}
        if not state.flags.nrt:  # code that allocates nothing has no array expressions to fuse
            skipped.add("nopython_rewrites")
        lowering = _KernelLowering if state.flags.nrt else _SubroutineLowering
        with ConfigStack().enter(state.flags.copy()):
            for kind, _ in compiler.DefaultPassBuilder.define_nopython_pipeline(state).passes:
                if kind.name() not in skipped:
                    _run_pass(lowering if kind is NativeLowering else kind, state)
        return state.cr


def _run_pass(kind: Any, state: Any) -> None:
    step = kind()
    step.analysis = {kind: None}
    step.run_pass(state)


class _TypingContext(Context):  # type: ignore[misc]
    """A typing context that gives our own function types to subroutines and operators."""

    def refresh(self) -> None:
        cpu_target.typing_context.refresh()

    def resolve_value_type(self, value: Any) -> Any:
        if inspect.isfunction(value) and hasattr(value, "subroutine_options"):
            return _subroutine_type(value)
        return self._lookup_global(value) if _is_operator(value) else super().resolve_value_type(value)

    def _lookup_global(self, value: Any) -> Any:
        found = super()._lookup_global(value)
        return _operator_type(found) if found and _is_operator(value) else found


def _is_operator(value: Any) -> bool:
    return inspect.isbuiltin(value) and value.__module__ == "_operator"


class _CachedOperator(types.Function):  # type: ignore[misc]
    """An operator that remembers which overload fits which types. Numba would try them all, three times at each use."""

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        signature, definition = self._search(context, tuple(args), ConfigStack().top().nrt)
        self._impl_keys[signature.args] = definition
        return signature

    @functools.cache  # noqa: B019
    def _search(self, context: Any, args: tuple[Any, ...], may_allocate: bool) -> tuple[Any, Any]:
        signature = super().get_call_type(context, args, {})
        return signature, self._impl_keys[signature.args]


@functools.cache
def _operator_type(standard: Any) -> Any:
    return _CachedOperator(standard.templates)


@functools.cache
def _subroutine_type(function: Callable[..., Any]) -> Any:
    """Return the Numba type of a subroutine. Typing a call to it compiles it with `_compile_subroutine`."""
    declared = inspect.signature(function)

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, args: Any, kws: Any) -> Any:
            given = declared.bind(*args, **kws).arguments
            arguments = (given[name] if name in given else typeof(each.default) for name, each in parameters)
            return _compile_subroutine(function, tuple(arguments)).replace(pysig=declared)

        def get_impl_key(self, signature: Any) -> Any:
            return function, signature.args

    parameters = declared.parameters.items()
    return types.Function(Template)


_TYPING = copy.copy(cpu_target.typing_context)  # a shallow copy, which shares Numba's tables of known functions
_TYPING.__class__ = _TypingContext


class _SubroutineLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of a subroutine and of all that it calls. It is cleaned up, but not turned into machine code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        _cleanup_passes().run(self._final_module, self._codegen._pass_builder())

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    """The LLVM code of a kernel. It is cleaned up first, so that the optimisation has less code to work on."""

    level: str  # as `optimize` describes it
    _optimize_functions = _SubroutineLibrary._optimize_functions

    def _optimize_final_module(self) -> None:
        first = _cleanup_passes()
        first.add_refprune_pass()
        first.run(self._final_module, self._codegen._pass_builder())
        if self.level == "basic":
            for function in self._final_module.functions:
                if not (function.is_declaration or function.name.startswith(_WRAPPER_PREFIX)):
                    builder = self._pass_builder()
                    builder.getFunctionPassManager().run(function, builder)
        else:
            builder = self._pass_builder()
            standard = builder.getModulePassManager()
            standard.add_refprune_pass()
            standard.run(self._final_module, builder)

    def _pass_builder(self) -> Any:
        """Return a source of LLVM's standard passes, with Numba's settings and those of the kernel's level."""
        options = llvm.create_pipeline_tuning_options(min(config.OPT, 2) if self.level == "basic" else config.OPT)
        options.loop_vectorization, options.slp_vectorization = config.LOOP_VECTORIZE, config.SLP_VECTORIZE
        options.loop_unrolling = options.loop_interleaving = self.level == "full"
        return llvm.create_pass_builder(self._codegen._tm, options)


def _cleanup_passes() -> Any:
    """Return the few LLVM passes that shrink Numba's verbose code the most."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    return passes


class _BlockCopyLower(Lower):  # type: ignore[misc]
    """A lowering that copies a record into an array as one block. Numba's copy becomes a load and a store per byte."""

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        array, index_type, record = (self.typeof(each.name) for each in (target, index, value))
        parts = index_type if isinstance(index_type, types.BaseTuple) else [index_type]
        is_row = isinstance(array, types.Array) and isinstance(record, types.Record) and array.dtype == record
        if not (is_row and len(parts) == array.ndim and all(isinstance(each, types.Integer) for each in parts)):
            return super().lower_setitem(target, index, value, signature)
        find = self.context.get_function(operator.getitem, record(array, index_type))
        row = find(self.builder, (self.loadvar(target.name), self.loadvar(index.name)))
        return cgutils.raw_memmove(self.builder, row, self.loadvar(value.name), cgutils.intp_t(1), record.size)


class _BorrowingLower(_BlockCopyLower):
    """A lowering that counts no references to a kernel's arguments, to arrays that it creates once, or to their views.

    Numba counts a reference to an array's memory at every assignment, and LLVM then removes the counts that it can
    prove needless. A count that is left in a loop prevents the loop's vectorization. But the caller keeps the arguments
    alive until the kernel returns. If the kernel keeps its own arrays alive as long (`_owned`), then a view of either
    needs no count of its own: it borrows the reference (`_borrowed`).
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
        assignment_counts = Counter(name for name, _, _ in assignments)
        calls = [name for name, value, in_loop in assignments if getattr(value, "op", None) == "call" and not in_loop]
        self._owned = [name for name in calls if assignment_counts[name] == 1]
        self._singly_assigned_vars -= set(self._owned)  # so that each gets a stack slot, which starts as null
        # A variable is borrowed only if every value that is assigned to it is borrowed.
        self._borrowed = set(assignment_counts)
        while counted := {name for name, value, _ in assignments if not self._borrows(value)} & self._borrowed:
            self._borrowed -= counted

    def _holds_memory(self, variable: Any) -> bool:
        return bool(self.context.data_model_manager[self.typeof(variable.name)].contains_nrt_meminfo())

    def _lives_to_the_end(self, variable: Any) -> bool:
        return variable.name in self._borrowed or variable.name in self._owned

    def _borrows(self, value: Any) -> bool:
        """Return whether the right side of an assignment refers only to memory that lives until the kernel returns."""
        if isinstance(value, ir.Var):
            return self._lives_to_the_end(value)
        if isinstance(value, ir.Expr) and self._makes_view(value):
            return all(self._lives_to_the_end(each) for each in value.list_vars() if self._holds_memory(each))
        return isinstance(value, ir.Arg)

    def _makes_view(self, expression: Any) -> bool:
        """Return whether an expression refers to the memory of its operands, and allocates none."""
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
        return all(isinstance(each, types.Integer | types.SliceType) for each in parts)  # an index array makes a copy

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and inst.value in self._owned:
            return
        for kept in self._owned if inst.is_exit else ():
            self.delvar(kept)
        name = inst.target.name if isinstance(inst, ir.Assign) else inst.value if isinstance(inst, ir.Del) else None
        self.context = self._not_counting if name in self._borrowed else self._counting
        super().lower_inst(inst)
        self.context = self._counting


class _KernelLowering(NativeLowering):  # type: ignore[misc]
    """The lowering pass for kernels, which replaces Numba's `NativeLowering`."""

    lowering_class = _BorrowingLower


class _SubroutineLowering(NativeLowering):  # type: ignore[misc]
    """The lowering pass for subroutines, which count no references at all."""

    lowering_class = _BlockCopyLower
