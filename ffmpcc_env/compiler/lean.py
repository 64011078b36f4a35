"""Numba's compiler, less the work that our kernels do not need.

Numba optimises each subroutine and makes machine code of it, although that never runs, and does so again for every
caller whose options differ. Here a subroutine is translated once for its argument types and only tidied. The kernel
that it ends up in is then optimised as usual.

This leans on Numba's internals. It changes none of them, so other code in the process compiles as ever, and if
anything here fails, `compiling` turns to plain Numba.
"""

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
from numba import typeof
from numba.core import compiler, types
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack
from numba.core.typed_passes import NativeLowering
from numba.core.typing import Context
from numba.core.typing.templates import AbstractTemplate

from .lowering import KernelLowering, SubroutineLowering


def compile_kernel(function: Callable[..., Any], arguments: tuple[Any, ...], flags: Any) -> Any:
    library = _Whole(cpu_target.target_context.codegen(), function.__qualname__)
    library.enable_object_caching()
    return _compile(function, arguments, flags, library)


@functools.cache
def _compile_subroutine(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Returns its signature. Callers find its code under the function and the argument types."""
    flags = cpu_target.options.parse_as_flags(compiler.Flags(), function.subroutine_options)
    flags.enable_pyobject, flags.no_cpython_wrapper, flags.no_compile = False, True, True
    result = _compile(function, arguments, flags, _Part(cpu_target.target_context.codegen(), function.__qualname__))
    cpu_target.target_context.insert_user_function((function, arguments), result.fndesc, [result.library])
    return result.signature


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], flags: Any, library: Any) -> Any:
    target = cpu_target.target_context.subtarget(typing_context=_TYPING)
    return _Compiler(_TYPING, target, library, arguments, None, flags, {}).compile_extra(function)


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """Numba's passes, without those that would find nothing to do, and without timing each."""

    def _compile_core(self) -> Any:
        state, idle = self.state, set()
        if not any(map(inspect.iscode, state.func_id.code.co_consts)):
            idle |= {"inline_closure_likes", "make_function_op_code_to_jit_function"}
        if not state.flags.nrt:  # what allocates nothing has no array expressions to fuse
            idle.add("nopython_rewrites")
        lowering = KernelLowering if state.flags.nrt else SubroutineLowering
        with ConfigStack().enter(state.flags.copy()):
            for kind, _ in compiler.DefaultPassBuilder.define_nopython_pipeline(state).passes:
                if kind.name() not in idle:
                    _run(lowering if kind is NativeLowering else kind, state)
        return state.cr


def _run(kind: Any, state: Any) -> None:
    step = kind()
    step.analysis = {kind: None}
    step.run_pass(state)


class _Typing(Context):  # type: ignore[misc]
    """Gives subroutines and operators the types below."""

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


class _Operator(types.Function):  # type: ignore[misc]
    """Remembers which of its many definitions fits which types. Numba tries them all, three times for each use."""

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        signature, definition = self._search(context, tuple(args), ConfigStack().top().nrt)
        self._impl_keys[signature.args] = definition
        return signature

    @functools.cache  # noqa: B019
    def _search(self, context: Any, args: tuple[Any, ...], may_allocate: bool) -> tuple[Any, Any]:
        signature = super().get_call_type(context, args, {})
        return signature, self._impl_keys[signature.args]


@functools.cache
def _operator_type(usual: Any) -> Any:
    return _Operator(usual.templates)


@functools.cache
def _subroutine_type(function: Callable[..., Any]) -> Any:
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


_TYPING = copy.copy(cpu_target.typing_context)  # it shares the tables of all that Numba can type
_TYPING.__class__ = _Typing


class _Part(JITCodeLibrary):  # type: ignore[misc]
    """A subroutine's LLVM code, with all that it calls."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        _tidy().run(self._final_module, self._codegen._pass_builder())

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(JITCodeLibrary):  # type: ignore[misc]
    """A kernel's."""

    _optimize_functions = _Part._optimize_functions

    def _optimize_final_module(self) -> None:
        first = _tidy()
        first.add_refprune_pass()
        first.run(self._final_module, self._codegen._pass_builder())
        usual, builder = self._codegen._module_pass_manager()
        usual.run(self._final_module, builder)


def _tidy() -> Any:
    """The few passes that shrink Numba's wordy code the most."""
    passes = llvm.create_new_module_pass_manager()
    passes.add_always_inliner_pass()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    passes.add_global_dead_code_eliminate_pass()
    return passes
