"""Emitting LLVM instructions for arithmetic on constant, uniform and varying numbers."""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from llvmlite import ir
from numba.core.cgutils import get_or_insert_function


class Kind(IntEnum):
    """The type of a number. An operation on two kinds gives the later one."""

    BOOL = 0
    INT = 1
    UNSIGNED = 2
    FLOAT = 3


BIT, HALF_WORD, WORD, DOUBLE = ir.IntType(1), ir.IntType(32), ir.IntType(64), ir.DoubleType()
TYPES = {Kind.BOOL: BIT, Kind.INT: WORD, Kind.UNSIGNED: WORD, Kind.FLOAT: DOUBLE}
LARGEST_INT = 2.0**31 - 1
OFFSET, OFFSET_BITS = 1.5 * 2.0**52, 0x4338000000000000  # an integer plus this is in the mantissa's low bits

Operator = Callable[[Any, Any], Any]
COMPARISONS: dict[Operator, str] = {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
    operator.ne: "!=",
}
FLOAT_INSTRUCTIONS: dict[Operator, str] = {
    operator.add: "fadd",
    operator.sub: "fsub",
    operator.mul: "fmul",
    operator.truediv: "fdiv",
}
BIT_INSTRUCTIONS: dict[Operator, str] = {operator.and_: "and_", operator.or_: "or_", operator.xor: "xor"}
INT_INSTRUCTIONS = BIT_INSTRUCTIONS | {operator.add: "add", operator.sub: "sub", operator.mul: "mul"}
RANGES = {Kind.INT: range(-(2**63), 2**63), Kind.UNSIGNED: range(2**64)}


@dataclass(frozen=True, eq=False)
class Number:
    """A number that is known only at run time. A compile-time constant is a plain Python number instead."""

    code: Any  # the LLVM value: a scalar if it is uniform, and a vector if it is varying
    kind: Kind
    as_float: Any = None  # the same number as an LLVM float, if that is already available
    before: "Number | None" = None  # set if this number is `before` + 1, so that two look-ups can share an address
    is_length: bool = False  # whether it is the length of an array's axis, and so not negative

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


def is_varying(*values: Any) -> bool:
    """Return whether any of the values can differ between the worlds."""
    return any(isinstance(value, Number) and isinstance(value.code.type, ir.VectorType) for value in values)


def _is_zero(value: Any) -> bool:
    return not isinstance(value, Number) and value == 0


class Arithmetic:
    """Emits arithmetic for `width` worlds at once. Operations on constants are done at compile time."""

    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.width = builder, width

    def llvm_type(self, element: Any, as_vector: bool) -> Any:
        """Return the scalar type `element`, or a vector of it with one lane for each world."""
        return ir.VectorType(element, self.width) if as_vector else element

    def code(self, value: Any, kind: Kind, as_vector: bool) -> Any:
        """Return a `Number` or a Python constant as an LLVM value of the type `kind`.

        `kind` must not come before the number's own in `Kind`. With `as_vector`, a scalar is copied to every lane.
        """
        if kind_of(value) > kind:
            raise TypeError(f"a number of the kind {kind_of(value).name} stands where {kind.name} is needed")
        if not isinstance(value, Number):
            if kind in RANGES and int(value) not in RANGES[kind]:
                raise OverflowError(f"{value} does not fit a 64-bit number of the kind {kind.name}")
            constant = ir.Constant(TYPES[kind], float(value) if kind == Kind.FLOAT else int(value))
            return ir.Constant(self.llvm_type(TYPES[kind], True), [constant] * self.width) if as_vector else constant
        if (value.kind, kind) == (Kind.INT, Kind.UNSIGNED):
            raise TypeError("a signed and an unsigned integer meet here. Convert one with np.uint64 or np.int64")
        code, wanted = value.code, self.llvm_type(TYPES[kind], is_varying(value))
        if value.kind == Kind.BOOL and kind != Kind.BOOL:
            code = (self.builder.uitofp if kind == Kind.FLOAT else self.builder.zext)(code, wanted)
        elif value.as_float and kind == Kind.FLOAT:
            code = value.as_float
        elif value.kind == Kind.UNSIGNED and kind == Kind.FLOAT:
            code = self.builder.uitofp(code, wanted)
        elif value.kind == Kind.INT and kind == Kind.FLOAT:
            code = self._as_floats(value) if is_varying(value) else self.builder.sitofp(code, wanted)
        if as_vector and not is_varying(value):
            first = self.builder.insert_element(self.llvm_type(code.type, True)(ir.Undefined), code, HALF_WORD(0))
            return self.shuffle(first, first, [0] * self.width)
        return code

    def _as_floats(self, integer: Number) -> Any:
        """Convert a vector of int64 to floats. AVX2 cannot, so each half of the bits is put into a float's mantissa."""
        bits, floats = Number(integer.code, Kind.UNSIGNED), self.llvm_type(DOUBLE, True)
        upper = self.binary(operator.xor, self.binary(operator.rshift, bits, 32), 0x4530000080000000)
        lower = self.binary(operator.or_, self.binary(operator.and_, bits, 0xFFFFFFFF), 0x4330000000000000)
        high, low = (Number(self.builder.bitcast(half.code, floats), Kind.FLOAT) for half in (upper, lower))
        return self.binary(operator.add, self.binary(operator.sub, high, 2.0**84 + 2.0**63 + 2.0**52), low).code

    def to_int(self, value: Any) -> Any:
        """Emit Python's `int`. A float beyond ±(2³¹ - 1), or NaN, becomes one of those two limits."""
        as_vector = is_varying(value)
        if value.kind != Kind.FLOAT:
            return Number(self.code(value, max(value.kind, Kind.INT), as_vector), Kind.INT)
        for order, end in ((operator.lt, LARGEST_INT), (operator.gt, -LARGEST_INT)):
            value = self.select(self.binary(order, value, end), value, end)
        cut = self.intrinsic("trunc", value)
        if not as_vector:
            return Number(self.builder.fptosi(value.code, WORD), Kind.INT, cut.code)
        bits = self.builder.bitcast(self.binary(operator.add, cut, OFFSET).code, self.llvm_type(WORD, as_vector))
        return Number(self.binary(operator.sub, Number(bits, Kind.INT), OFFSET_BITS).code, Kind.INT, cut.code)

    def binary(self, op: Operator, a: Any, b: Any) -> Any:
        """Emit `op(a, b)`, for a function `op` of the `operator` module."""
        if not (isinstance(a, Number) or isinstance(b, Number)):
            return op(a, b)
        kind, as_vector, builder = max(kind_of(a), kind_of(b)), is_varying(a, b), self.builder
        kind = Kind.FLOAT if op is operator.truediv else kind if op in BIT_INSTRUCTIONS else max(kind, Kind.INT)
        if op is operator.pow:
            if b != 2:
                raise TypeError("the only power is ** 2. Write products, or use math.exp and math.log")
            base = Number(self.code(a, kind, as_vector), kind)
            return self.binary(operator.mul, base, base)
        if op is operator.mul and (_is_zero(a) or _is_zero(b)) and kind != Kind.UNSIGNED:
            return 0.0 if kind == Kind.FLOAT else 0
        first, second = self.code(a, kind, as_vector), self.code(b, kind, as_vector)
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
            return self.divide(a, b)[op is operator.mod]
        if op in (operator.lshift, operator.rshift) and kind != Kind.FLOAT:
            return self._shifted(op, Number(first, kind), b)
        if op not in (instructions := FLOAT_INSTRUCTIONS if kind == Kind.FLOAT else INT_INSTRUCTIONS):
            raise TypeError("shifts and bitwise operators take integers, not floats")
        return Number(getattr(builder, instructions[op])(first, second), kind)

    def _shifted(self, op: Operator, value: Number, count: Any) -> Any:
        """Emit a shift. LLVM leaves a shift by 64 bits or more undefined, and here it shifts every bit out."""
        if isinstance(count, Number):
            count = Number(self.code(count, value.kind, is_varying(count)), Kind.UNSIGNED)
        elif count < 0:
            raise ValueError("a shift's count must not be negative")
        fits, as_vector = self.binary(operator.lt, count, 64), is_varying(value)
        name = "shl" if op is operator.lshift else "lshr" if value.kind == Kind.UNSIGNED else "ashr"
        limited = self.code(self.select(fits, count, 63), Kind.UNSIGNED, as_vector)
        result = Number(getattr(self.builder, name)(value.code, limited), value.kind)
        return (
            result
            if name == "ashr"
            else Number(self.code(self.select(fits, result, 0), value.kind, as_vector), value.kind)
        )

    def divide(self, a: Any, b: Any) -> tuple[Any, Any]:
        """Emit Python's `divmod` of integers. A divisor of 0 gives meaningless numbers.

        The division must never trap, because the worlds that an `if` has masked out execute it too.
        """
        if max(kind_of(a), kind_of(b)) > Kind.INT:
            raise TypeError("//, % and divmod take signed integers. For floats, use np.floor(a / b)")
        if _is_zero(b):
            raise ZeroDivisionError("the divisor is 0")
        first, second = (self.code(each, Kind.INT, is_varying(a, b)) for each in (a, b))
        if is_varying(a, b):  # no processor divides integers in its vector registers
            divisors = [Number(each, Kind.INT) for each in self.unpack(second)] if is_varying(b) else [b] * self.width
            pairs = zip(self.unpack(first), divisors, strict=True)
            results = zip(*(self.divide(Number(x, Kind.INT), y) for x, y in pairs), strict=True)
            quotients, remainders = (Number(self.pack([each.code for each in part]), Kind.INT) for part in results)
            return quotients, remainders
        is_positive = b.is_length if isinstance(b, Number) else b > 0
        if not is_positive:  # the processor traps on 0, and on the smallest integer divided by -1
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
        """Emit Python's `bool`."""
        if not isinstance(value, Number):
            if not (value is None or isinstance(value, int | float | tuple | str)):
                raise TypeError("an array or a record is neither true nor false")
            return bool(value)
        return value if value.kind == Kind.BOOL else self.binary(operator.ne, value, 0)

    def logical_not(self, value: Any) -> Any:
        return self.binary(operator.xor, self.truth(value), True)

    def select(self, condition: Any, a: Any, b: Any) -> Any:
        """Emit `a if condition else b`, lane by lane and without a branch."""
        if not isinstance(condition, Number):
            return a if condition else b
        kind, as_vector = max(kind_of(a), kind_of(b)), is_varying(condition, a, b)
        return Number(
            self.builder.select(condition.code, self.code(a, kind, as_vector), self.code(b, kind, as_vector)), kind
        )

    def any_lane(self, condition: Number) -> Any:
        """Return one LLVM bit to branch on: whether the condition holds in any lane."""
        if not is_varying(condition):
            return condition.code
        bits = ir.IntType(self.width)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(condition.code, bits), bits(0))

    def intrinsic(self, name: str, *values: Any) -> Number:
        """Emit a call of the LLVM function `llvm.<name>` on floats."""
        as_vector = is_varying(*values)
        floats, suffix = self.llvm_type(DOUBLE, as_vector), f"v{self.width}f64" if as_vector else "f64"
        signature = ir.FunctionType(floats, [floats] * len(values))
        function = get_or_insert_function(self.builder.module, signature, f"llvm.{name}.{suffix}")
        return Number(
            self.builder.call(function, [self.code(each, Kind.FLOAT, as_vector) for each in values]), Kind.FLOAT
        )

    def pack(self, entries: Sequence[Any]) -> Any:
        """Return a vector made of one LLVM scalar for each lane. A single entry is returned as it is."""
        if len(entries) == 1:
            return entries[0]
        register = self.llvm_type(entries[0].type, True)(ir.Undefined)
        for lane, entry in enumerate(entries):
            register = self.builder.insert_element(register, entry, HALF_WORD(lane))
        return register

    def unpack(self, code: Any) -> list[Any]:
        """Return the LLVM scalar in each lane. This is the inverse of `pack`."""
        if not isinstance(code.type, ir.VectorType):
            return [code]
        return [self.builder.extract_element(code, HALF_WORD(lane)) for lane in range(self.width)]

    def shuffle(self, a: Any, b: Any, order: Sequence[int]) -> Any:
        """Return a vector of lanes from `a` and `b`. `order` numbers the lanes of `a` first, and then those of `b`."""
        return self.builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(HALF_WORD, len(order)), list(order)))
