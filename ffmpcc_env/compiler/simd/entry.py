"""From a kernel's arguments, as Numba has them, to the code for several worlds."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .. import Indices
from .branches import Branches, leaves
from .flow import call, refusal
from .memory import ADDRESS, Memory, Place
from .numbers import Kind, Number
from .prefetching import Usage

Rest = ParamSpec("Rest")
KINDS = {types.boolean: Kind.BOOL, types.int64: Kind.INT, types.float64: Kind.FLOAT}


def _argument(context: Any, memory: Memory, kind: Any, value: Any, address_of: Callable[[Any], Any]) -> Any:
    builder = memory.builder
    if isinstance(kind, types.BaseTuple):
        pairs = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        parts = [_argument(context, memory, *pair, address_of) for pair in pairs]
        return kind.instance_class(*parts) if isinstance(kind, types.BaseNamedTuple) else tuple(parts)
    if not isinstance(kind, types.Array):
        if kind not in KINDS:
            raise TypeError(f"an argument must be an array, a tuple, or a float64, int64 or bool, not {kind}")
        return Number(value, KINDS[kind])
    array = context.make_array(kind)(context, builder, value)
    lengths = array.shape
    shape, strides = (
        tuple(Number(each, Kind.INT, is_length=numbers is lengths) for each in cgutils.unpack_tuple(builder, numbers))
        for numbers in (lengths, array.strides)
    )
    place = memory.array(address_of(builder.bitcast(array.data, ADDRESS)), kind.dtype, shape)
    first, *others = place.strides if kind.layout == "C" else strides
    if isinstance(kind.dtype, types.Record):
        first = memory.select(memory.binary(operator.eq, shape[0], 1), 0, first)
    return replace(place, usage=Usage(), strides=(first, *others), writable=kind.mutable)


def _write(context: Any, builder: Any, kind: Any, arguments: Any, function: Any, width: int) -> None:
    """The code gets a function of its own, whose parameters tell LLVM that no two arrays overlap."""
    addresses: list[Any] = []

    def noted(address: Any) -> Any:
        addresses.append(address)
        return address

    if not (len(kind) and isinstance(kind[0], types.Array) and (kind[0].dtype, kind[0].ndim) == (types.int64, 1)):
        raise TypeError("the first argument must be a one-dimensional array of int64")
    _argument(context, Memory(builder, width), kind, arguments, noted)
    signature = ir.FunctionType(ir.VoidType(), [arguments.type] + [ADDRESS] * len(addresses))
    inner = ir.Function(builder.module, signature, builder.module.get_unique_name(f"{function.__name__}.wide"))
    inner.linkage, inner.attributes.alignstack = "internal", 32  # for the registers that it sets aside
    inner.attributes.add("noinline")
    for parameter in inner.args[1:]:
        parameter.add_attribute("noalias")
    builder.call(inner, [arguments, *addresses])

    memory, parameters = Memory(ir.IRBuilder(inner.append_basic_block()), width), iter(inner.args[1:])
    items, *rest = _argument(context, memory, kind, inner.args[0], lambda _: next(parameters))
    last = memory.binary(operator.sub, items.shape[0], 1)

    def first_of(rounds: Number) -> Any:
        return memory.binary(operator.mul, rounds, width)

    def group(rounds: Number) -> None:
        """The last group is filled up with copies of the last item, which write what it writes."""
        seats = (call(memory, min, [memory.binary(operator.add, first_of(rounds), at), last]) for at in range(width))
        memory.item = Number(memory.packed([memory.read(memory.row(items, seat)).code for seat in seats]), Kind.INT)
        call(memory, function, [memory.item, *rest])

    Branches(memory, {}).repeat((), lambda rounds: memory.binary(operator.le, first_of(rounds), last), group)
    memory.builder.ret_void()
    for each in leaves(tuple(rest)):
        if isinstance(each, Place) and each.usage:
            each.usage.finish(memory.builder)


def vectorize(
    width: int,
) -> Callable[[Callable[Concatenate[int, Rest], None]], Callable[Concatenate[Indices, Rest], None]]:
    """Turn a function of one world's number into one for `kernel`, which takes an array of such numbers in its place.

    `width` is a power of two: how many worlds run at once. 1 suits code that mostly copies and decides.
    """
    if width < 1 or width & (width - 1):
        raise ValueError(f"the width must be a power of two, not {width}")

    def decorate(function: Callable[Concatenate[int, Rest], None]) -> Any:
        def typed(_: Any, arguments: Any) -> Any:
            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                try:
                    _write(context, builder, arguments, values[0], function, width)
                except (TypeError, NameError) as error:  # of the arguments or the definition, and not of one statement
                    raise refusal(error, function, function.__code__.co_firstlineno) from error
                return context.get_dummy_value()

            return types.none(arguments), generate

        run = intrinsic(typed)

        def for_each(*arguments: Any) -> None:
            run(arguments)

        for name in ("__module__", "__name__", "__qualname__", "__doc__"):
            setattr(for_each, name, getattr(function, name))
        return for_each

    return decorate
