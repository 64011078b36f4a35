"""Arithmetic on numbers that are known now, that all the worlds share, or that differ between them."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from llvmlite import ir
from numba.core.cgutils import get_or_insert_function


class Kind(IntEnum):
    """Of two operands, the later kind holds."""

    BOOL = 0
    INT = 1
    UNSIGNED = 2
    FLOAT = 3


BIT, HALF_WORD, WORD, DOUBLE = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.DoubleType()
TYPES = {Kind.BOOL: BIT, Kind.INT: WORD, Kind.UNSIGNED: WORD, Kind.FLOAT: DOUBLE}
LARGEST_INT = 2.0**31 - 1
OFFSET, OFFSET_BITS = 1.5 * 2.0**52, 0x4338000000000000  # add it to a whole number, and the mantissa holds that

Operator = Callable[[Any, Any], Any]
COMPARISONS: dict[Operator, str] = {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}
ON_FLOATS: dict[Operator, str] = {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}
ON_BITS: dict[Operator, str] = {operator.and_: "and_", operator.or_: "or_", operator.xor: "xor"}
ON_INTS = ON_BITS | {operator.add: "add", operator.sub: "sub", operator.mul: "mul"}
RANGES = {Kind.INT: range(-(2**63), 2**63), Kind.UNSIGNED: range(2**64)}


@dataclass(frozen=True, eq=False)
class Number:
    """One that is known only when the code runs. The others stay Python's own."""

    code: Any
    kind: Kind
    as_float: Any = None  # its code as a float, if that is at hand
    before: "Number | None" = None  # if it is that plus 1. As indices, they share the work of finding a row.
    is_length: bool = False  # of an array's axis, and so not negative

    def __bool__(self) -> bool:
        raise TypeError("this number is not known before the code runs")


def is_number(value: Any) -> bool:
    return isinstance(value, Number | int | float)


def kind_of(value: Any) -> Kind:
    if isinstance(value, Number):
        return value.kind
    if not is_number(value):
        raise TypeError(f"a number is needed here, not a {type(value).__name__}")
    return Kind.BOOL if isinstance(value, bool) else Kind.INT if isinstance(value, int) else Kind.FLOAT


def varies(*values: Any) -> bool:
    """Whether any differs between the worlds."""
    return any(isinstance(value, Number) and isinstance(value.code.type, ir.VectorType) for value in values)


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Number) and value == 0


class Arithmetic:
    """Writes instructions for `width` worlds."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width

    def shaped(self, element: Any, wide: bool) -> Any:
        return ir.VectorType(element, self.width) if wide else element

    def code(self, value: Any, kind: Kind, wide: bool) -> Any:
        """A number as an operand of the same or a later kind, and if `wide` as a whole register."""
        if kind_of(value) > kind:
            raise TypeError(f"a number of the kind {kind_of(value).name} stands where {kind.name} is needed")
        if not isinstance(value, Number):
            if kind in RANGES and int(value) not in RANGES[kind]:
                raise OverflowError(f"{value} does not fit a 64-bit number of the kind {kind.name}")
            constant = ir.Constant(TYPES[kind], float(value) if kind == Kind.FLOAT else int(value))
            return ir.Constant(self.shaped(TYPES[kind], True), [constant] * self.width) if wide else constant
        if (value.kind, kind) == (Kind.INT, Kind.UNSIGNED):
            raise TypeError("a signed and an unsigned integer meet here. Convert one with np.uint64 or np.int64")
        code, wanted = value.code, self.shaped(TYPES[kind], varies(value))
        if value.kind == Kind.BOOL and kind != Kind.BOOL:
            code = (self.builder.uitofp if kind == Kind.FLOAT else self.builder.zext)(code, wanted)
        elif value.as_float and kind == Kind.FLOAT:
            code = value.as_float
        elif value.kind == Kind.UNSIGNED and kind == Kind.FLOAT:
            code = self.builder.uitofp(code, wanted)
        elif value.kind == Kind.INT and kind == Kind.FLOAT:
            code = self._as_floats(value) if varies(value) else self.builder.sitofp(code, wanted)
        if wide and not varies(value):
            first = self.builder.insert_element(self.shaped(code.type, True)(ir.Undefined), code, HALF_WORD(0))
            return self.shuffled(first, first, [0] * self.width)
        return code

    def _as_floats(self, whole: Number) -> Any:
        """AVX2 has no instruction for it, so each half of the bits is put into a float's mantissa."""
        bits, floats = Number(whole.code, Kind.UNSIGNED), self.shaped(DOUBLE, True)
        upper = self.binary(operator.xor, self.binary(operator.rshift, bits, 32), 0x4530000080000000)
        lower = self.binary(operator.or_, self.binary(operator.and_, bits, 0xFFFFFFFF), 0x4330000000000000)
        high, low = (Number(self.builder.bitcast(half.code, floats), Kind.FLOAT) for half in (upper, lower))
        return self.binary(operator.add, self.binary(operator.sub, high, 2.0**84 + 2.0**63 + 2.0**52), low).code

    def whole(self, value: Any) -> Any:
        """Python's `int`. What is beyond 32 bits, or NaN, becomes one of their ends."""
        wide = varies(value)
        if value.kind != Kind.FLOAT:
            return Number(self.code(value, max(value.kind, Kind.INT), wide), Kind.INT)
        for order, end in ((operator.lt, LARGEST_INT), (operator.gt, -LARGEST_INT)):
            value = self.select(self.binary(order, value, end), value, end)
        cut = self.intrinsic("trunc", value)
        if not wide:
            return Number(self.builder.fptosi(value.code, WORD), Kind.INT, cut.code)
        bits = self.builder.bitcast(self.binary(operator.add, cut, OFFSET).code, self.shaped(WORD, wide))
        return Number(self.binary(operator.sub, Number(bits, Kind.INT), OFFSET_BITS).code, Kind.INT, cut.code)

    def binary(self, op: Operator, a: Any, b: Any) -> Any:
        if not (isinstance(a, Number) or isinstance(b, Number)):
            return op(a, b)
        kind, wide, builder = max(kind_of(a), kind_of(b)), varies(a, b), self.builder
        kind = Kind.FLOAT if op is operator.truediv else kind if op in ON_BITS else max(kind, Kind.INT)
        if op is operator.pow:
            if b != 2:
                raise TypeError("the only power is ** 2. Write products, or use math.exp and math.log")
            base = Number(self.code(a, kind, wide), kind)
            return self.binary(operator.mul, base, base)
        if op is operator.mul and (_is_zero(a) or _is_zero(b)) and kind != Kind.UNSIGNED:
            return 0.0 if kind == Kind.FLOAT else 0
        first, second = self.code(a, kind, wide), self.code(b, kind, wide)
        if op in COMPARISONS:
            floats = builder.fcmp_unordered if op is operator.ne else builder.fcmp_ordered
            compare = {Kind.FLOAT: floats, Kind.UNSIGNED: builder.icmp_unsigned}.get(kind, builder.icmp_signed)
            return Number(compare(COMPARISONS[op], first, second), Kind.BOOL)
        if op in (operator.add, operator.sub) and _is_zero(b):
            return Number(first, kind)
        if op is operator.add and _is_zero(a):
            return Number(second, kind)
        if op is operator.add and kind == Kind.INT and b == 1:
            return Number(builder.add(first, second), kind, before=a)
        if op in (operator.floordiv, operator.mod):
            return self.divided(a, b)[op is operator.mod]
        if op in (operator.lshift, operator.rshift) and kind != Kind.FLOAT:
            return self._shifted(op, Number(first, kind), b)
        if op not in (instructions := ON_FLOATS if kind == Kind.FLOAT else ON_INTS):
            raise TypeError("shifts and bitwise operators take integers, not floats")
        return Number(getattr(builder, instructions[op])(first, second), kind)

    def _shifted(self, op: Operator, value: Number, count: Any) -> Any:
        """A shift by any count. LLVM leaves one by 64 bits or more undefined, and here it shifts every bit out."""
        if isinstance(count, Number):
            count = Number(self.code(count, value.kind, varies(count)), Kind.UNSIGNED)
        elif count < 0:
            raise ValueError("a shift's count must not be negative")
        fits, wide = self.binary(operator.lt, count, 64), varies(value)
        name = "shl" if op is operator.lshift else "lshr" if value.kind == Kind.UNSIGNED else "ashr"
        limited = self.code(self.select(fits, count, 63), Kind.UNSIGNED, wide)
        result = Number(getattr(self.builder, name)(value.code, limited), value.kind)
        return (
            result if name == "ashr" else Number(self.code(self.select(fits, result, 0), value.kind, wide), value.kind)
        )

    def divided(self, a: Any, b: Any) -> tuple[Any, Any]:
        """Python's `divmod` of integers. A divisor of 0 gives numbers that mean nothing.

        It must never trap, because a world that an `if` has excluded goes through the division too.
        """
        if max(kind_of(a), kind_of(b)) > Kind.INT:
            raise TypeError("//, % and divmod take signed integers. For floats, use np.floor(a / b)")
        if _is_zero(b):
            raise ZeroDivisionError("the divisor is 0")
        first, second = (self.code(each, Kind.INT, varies(a, b)) for each in (a, b))
        if varies(a, b):  # no processor divides whole numbers in its vector registers
            divisors = [Number(each, Kind.INT) for each in self.unpacked(second)] if varies(b) else [b] * self.width
            pairs = zip(self.unpacked(first), divisors, strict=True)
            results = zip(*(self.divided(Number(x, Kind.INT), y) for x, y in pairs), strict=True)
            quotients, rests = (Number(self.packed([each.code for each in part]), Kind.INT) for part in results)
            return quotients, rests
        is_positive = b.is_length if isinstance(b, Number) else b > 0
        if not is_positive:  # the processor traps on 0, and on the least integer over -1
            traps = self.binary(operator.lt, Number(self.builder.add(second, WORD(1)), Kind.UNSIGNED), 2)
            second = self.select(traps, 1, b).code
        elif isinstance(b, Number):
            second = self.select(self.binary(operator.gt, b, 1), b, 1).code
        quotient, rest = (Number(op(first, second), Kind.INT) for op in (self.builder.sdiv, self.builder.srem))
        # The processor rounds towards 0. Python rounds down, so that the remainder has the divisor's sign.
        if is_positive:
            under = self.binary(operator.lt, rest, 0)
        else:
            signs_differ = self.binary(operator.lt, self.binary(operator.xor, rest, b), 0)
            under = self.binary(operator.and_, signs_differ, self.truth(rest))
            quotient = self.select(traps, self.negative(a), quotient)
        return self.binary(operator.sub, quotient, under), self.binary(operator.add, rest, self.select(under, b, 0))

    def negative(self, value: Any) -> Any:
        if isinstance(value, Number) and value.kind == Kind.FLOAT:
            return Number(self.builder.fneg(value.code), Kind.FLOAT)
        return self.binary(operator.sub, 0, value) if isinstance(value, Number) else -value

    def truth(self, value: Any) -> Any:
        if not isinstance(value, Number):
            if not (value is None or isinstance(value, int | float | tuple | str)):
                raise TypeError("an array or a record is neither true nor false")
            return bool(value)
        return value if value.kind == Kind.BOOL else self.binary(operator.ne, value, 0)

    def opposite(self, value: Any) -> Any:
        return self.binary(operator.xor, self.truth(value), True)

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        if not isinstance(condition, Number):
            return a if condition else b
        kind, wide = max(kind_of(a), kind_of(b)), varies(condition, a, b)
        return Number(self.builder.select(condition.code, self.code(a, kind, wide), self.code(b, kind, wide)), kind)

    def anywhere(self, condition: Number) -> Any:
        """One bit, for a branch."""
        if not varies(condition):
            return condition.code
        bits = ir.IntType(self.width)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(condition.code, bits), bits(0))

    def intrinsic(self, name: str, *values: Any) -> Number:
        """One of LLVM's functions of floats."""
        wide = varies(*values)
        floats, suffix = self.shaped(DOUBLE, wide), f"v{self.width}f64" if wide else "f64"
        signature = ir.FunctionType(floats, [floats] * len(values))
        function = get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return Number(self.builder.call(function, [self.code(each, Kind.FLOAT, wide) for each in values]), Kind.FLOAT)

    def packed(self, entries: Sequence[Any]) -> Any:
        """A register of one entry for each world; or the only entry."""
        if len(entries) == 1:
            return entries[0]
        register = self.shaped(entries[0].type, True)(ir.Undefined)
        for seat, entry in enumerate(entries):
            register = self.builder.insert_element(register, entry, HALF_WORD(seat))
        return register

    def unpacked(self, code: Any) -> list[Any]:
        """The inverse of `packed`."""
        if not isinstance(code.type, ir.VectorType):
            return [code]
        return [self.builder.extract_element(code, HALF_WORD(seat)) for seat in range(self.width)]

    def shuffled(self, a: Any, b: Any, order: Sequence[int]) -> Any:
        """Entries of two registers, which are counted end to end."""
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(HALF_WORD, len(order)), list(order)))
