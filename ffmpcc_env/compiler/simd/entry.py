"""The `vectorize` decorator, and the code that it emits around a function: the arguments and the loop over worlds."""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Concatenate, ParamSpec

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ..decorators import Indices, optimize
from ..plain_python import JIT_DISABLED, plain_vectorized
from .arithmetic import Kind, Number
from .control_flow import ControlFlow, leaves
from .memory import ADDRESS, Location, Memory
from .prefetching import AccessPattern
from .translator import call, unsupported

Rest = ParamSpec("Rest")
Body = Callable[[Memory, tuple[Any, ...]], None]  # emits a function's instructions, given its arguments
KINDS = {types.boolean: Kind.BOOL, types.int64: Kind.INT, types.float64: Kind.FLOAT}


def _argument(context: Any, memory: Memory, kind: Any, value: Any, address_of: Callable[[Any], Any]) -> Any:
    """Convert an argument, the LLVM `value` of the Numba type `kind`, to a `Number`, a `Location` or a tuple of these.

    `address_of` gets the address of each array's data, and returns the address to use for it.
    """
    builder = memory.builder
    if isinstance(kind, types.BaseTuple):
        pairs = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        parts = [_argument(context, memory, *pair, address_of) for pair in pairs]
        return kind.instance_class(*parts) if isinstance(kind, types.BaseNamedTuple) else tuple(parts)
    if not isinstance(kind, types.Array):
        if kind not in KINDS:
            raise TypeError(f"an argument must be an array, a tuple, or a float64, int64 or bool, not {kind}")
        return Number(value, KINDS[kind])
    position_of = context.data_model_manager[kind].get_field_position

    def per_axis(name: str) -> tuple[Number, ...]:
        codes = (builder.extract_value(value, [position_of(name), axis]) for axis in range(kind.ndim))
        return tuple(Number(code, Kind.INT, is_length=name == "shape") for code in codes)

    data, shape = builder.extract_value(value, position_of("data")), per_axis("shape")
    location = memory.array(address_of(builder.bitcast(data, ADDRESS)), kind.dtype, shape)
    first, *others = location.strides if kind.layout == "C" else per_axis("strides")
    if isinstance(kind.dtype, types.Record):  # a stride of 0 gives a table's only row to every world
        first = memory.select(memory.binary(operator.eq, shape[0], 1), 0, first)
    return replace(location, pattern=AccessPattern(), strides=(first, *others), writable=kind.mutable)


def _emit_function(context: Any, builder: Any, kind: Any, arguments: Any, name: str, body: Body, width: int) -> None:
    """Emit `body` as an LLVM function whose parameters declare that no two arrays overlap, and emit a call of it.

    `arguments` is the LLVM tuple of the kernel's arguments, and `kind` is its Numba type.
    """
    addresses: list[Any] = []

    def collect(address: Any) -> Any:
        addresses.append(address)
        return address

    _argument(context, Memory(builder, width), kind, arguments, collect)
    signature = ir.FunctionType(ir.VoidType(), [arguments.type] + [ADDRESS] * len(addresses))
    inner = ir.Function(builder.module, signature, builder.module.get_unique_name(f"{name}.wide"))
    inner.linkage, inner.attributes.alignstack = "internal", 32  # for spilled vector registers
    inner.attributes.add("noinline")
    for parameter in inner.args[1:]:
        parameter.add_attribute("noalias")
    builder.call(inner, [arguments, *addresses])

    memory, parameters = Memory(ir.IRBuilder(inner.append_basic_block()), width), iter(inner.args[1:])
    body(memory, _argument(context, memory, kind, inner.args[0], lambda _: next(parameters)))


def emit_groups(memory: Memory, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> None:
    """Emit the loop over groups of worlds, and the function's end. The first of the `arguments` lists the worlds.

    `emit` emits the code for one group. It is called with the worlds' index, followed by the other arguments.
    """
    items, *rest = arguments or (None,)
    if not (isinstance(items, Location) and (items.element, len(items.shape)) == (types.int64, 1)):
        raise TypeError("the first argument must be a one-dimensional array of int64")
    width, last = memory.width, memory.binary(operator.sub, items.shape[0], 1)

    def first_of(iteration: Number) -> Any:
        return memory.binary(operator.mul, iteration, width)

    def group(iteration: Number) -> None:
        """Emit the code for `width` worlds. The last group is padded with the last world, which is computed again."""
        lanes = (call(memory, min, [memory.binary(operator.add, first_of(iteration), at), last]) for at in range(width))
        memory.item = Number(memory.pack([memory.read(memory.row(items, lane)).code for lane in lanes]), Kind.INT)
        emit(memory.item, *rest)

    ControlFlow(memory, {}).emit_loop(
        (), lambda iteration: memory.binary(operator.le, first_of(iteration), last), group
    )
    memory.builder.ret_void()
    for each in leaves(tuple(rest)):
        if isinstance(each, Location) and each.pattern:
            each.pattern.finish(memory.builder)


def emitted(function: Callable[..., Any], body: Body, width: int) -> Callable[..., None]:
    """Return a function for `kernel` whose code `body` emits. It takes its name from `function`."""

    def typed(_: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            try:
                _emit_function(context, builder, arguments, values[0], function.__name__, body, width)
            except (TypeError, NameError) as error:  # in the arguments or the definition, not in a statement
                raise unsupported(error, function, function.__code__.co_firstlineno) from error
            return context.get_dummy_value()

        return types.none(arguments), generate

    run = intrinsic(typed)

    def for_each(*arguments: Any) -> None:
        run(arguments)

    for name in ("__module__", "__name__", "__qualname__", "__doc__"):
        setattr(for_each, name, getattr(function, name))
    vars(for_each)["vectorized"] = function, width
    return for_each


def vectorize(
    width: int,
) -> Callable[[Callable[Concatenate[int, Rest], None]], Callable[Concatenate[Indices, Rest], None]]:
    """Turn a function of one world's index into a function for `kernel` that takes an array of indices in its place.

    `width` is how many worlds run at once, and must be a power of two. A width of 1 suits code that mostly copies and
    branches. The docstring of this package gives the rules that the function must follow.
    """
    if width < 1 or width & (width - 1):
        raise ValueError(f"the width must be a power of two, not {width}")

    def decorate(function: Callable[Concatenate[int, Rest], None]) -> Any:
        if JIT_DISABLED:
            return plain_vectorized(function)

        def body(memory: Memory, arguments: tuple[Any, ...]) -> None:
            emit_groups(memory, arguments, lambda *given: call(memory, function, given))

        return optimize("loops" if width == 1 else "basic")(emitted(function, body, width))

    return decorate
