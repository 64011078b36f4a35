"""CasADi's expressions as a list of operations, and the LLVM text for each operation on vectors.

No instruction mixes the lanes of a vector, so the problems in it do not affect each other.
"""

import contextlib
import struct
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import casadi as ca
import numpy as np
from casadi import SX

Key = TypeVar("Key")
Place = tuple[str, int, str]  # where a symbol is stored: the arguments of `Writer.window`

BYTES = {"float": 4, "double": 8}
WINDOW = 256  # bytes that an x86 instruction can reach from a base pointer with a one-byte offset

_ARITHMETIC = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul", ca.OP_DIV: "fdiv"}
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_INTRINSICS = {ca.OP_SQRT: "sqrt", ca.OP_FABS: "fabs"}
_C_NAMES = (  # called lane by lane
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "log1p", "pow", "erf", "hypot", "floor", "ceil", "fmod", "copysign"),
)
_C_FUNCTIONS = {getattr(ca, f"OP_{name.upper()}"): name for name in _C_NAMES} | {ca.OP_CONSTPOW: "pow"}


MULTIPLY_ADD = -1  # our own operation code, for a b + c


class Node(NamedTuple):
    """One operation of an expression graph."""

    code: int
    operands: tuple[int, ...] = ()  # the numbers of earlier nodes
    detail: Any = None  # a constant's value, an input's or output's index, or the signs of a b and of c


def graph(symbols: Sequence[SX], values: SX) -> dict[int, Node]:
    """Return the nodes that compute `values` from `symbols`, by number and in the order of evaluation."""
    function = ca.Function("block", [ca.vertcat(SX(0, 1), *symbols)], [values], {"cse": True})
    nodes: dict[int, Node] = {}
    latest: dict[int, int] = {}  # the node that last wrote each entry of CasADi's work vector
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        inputs, outputs = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_OUTPUT:
            nodes[len(nodes)] = Node(code, (latest[inputs[0]],), outputs[1])
            continue
        if code == ca.OP_INPUT:
            node = Node(code, detail=inputs[1])
        elif code == ca.OP_CONST:
            node = Node(code, detail=function.instruction_constant(index))
        elif code == ca.OP_SQ:
            node = Node(ca.OP_MUL, (latest[inputs[0]],) * 2)
        else:
            node = Node(code, tuple(latest[each] for each in inputs))
        latest[outputs[0]] = len(nodes)
        nodes[len(nodes)] = node
    return _fused(_with_shared_inverses(nodes))


def _with_shared_inverses(nodes: dict[int, Node]) -> dict[int, Node]:
    """Replace the divisions that have the same divisor by products with its inverse, because a division is slow."""
    divisors = Counter(node.operands[1] for node in nodes.values() if node.code == ca.OP_DIV)
    changed: dict[int, Node] = {}
    for index, node in nodes.items():
        if node.code == ca.OP_DIV and divisors[divisor := node.operands[1]] > 1:
            changed.setdefault(inverse := len(nodes) + divisor, Node(ca.OP_INV, (divisor,)))
            node = Node(ca.OP_MUL, (node.operands[0], inverse))
        changed[index] = node
    return changed


def count_uses(nodes: dict[int, Node]) -> Counter[int]:
    """Return how often each node is an operand."""
    return Counter(operand for node in nodes.values() for operand in node.operands)


def _fused(nodes: dict[int, Node]) -> dict[int, Node]:
    """Fuse each product that is used once, in a sum or a difference, into a multiply-add.

    LLVM would do that too, but may choose differently for each vector width. Done here, every width rounds alike.
    """
    uses = count_uses(nodes)
    for index, (code, operands, _) in list(nodes.items()):
        if code in (ca.OP_ADD, ca.OP_SUB):
            signs = 1, 1 if code == ca.OP_ADD else -1
            for side in (1, 0):
                if nodes[operands[side]].code == ca.OP_MUL and uses[operands[side]] == 1:
                    factors = nodes.pop(operands[side]).operands
                    nodes[index] = Node(MULTIPLY_ADD, (*factors, operands[1 - side]), (signs[side], signs[1 - side]))
                    break
    return nodes


class Writer:
    """Writes the body of an LLVM function as text. Its methods take and return the names of LLVM values.

    It computes in the precision `number`, which is "float" or "double" and may change between blocks. A symbol in
    memory has `width` lanes, and an instruction has `lanes` of them.
    """

    def __init__(self, width: int) -> None:
        self.width, self.lanes, self.number = width, width, "double"
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.functions: dict[str, str] = {}  # the name of each function that `function` has written, by its text
        self._pointers: dict[tuple[str, int], str] = {}
        self._counter = ""  # of the loop that is being written
        self._moved_rows: dict[tuple[str, str], str] = {}  # the start of each row, moved on by that counter

    @property
    def vector(self) -> str:
        return f"<{self.lanes} x {self.number}>"

    def emit(self, instruction: str) -> str:
        """Append an instruction, and return the name of its result."""
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def constant(self, value: float) -> str:
        if self.number == "float":
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        return f"splat ({self.number} 0x{struct.pack('>d', value).hex()})"

    def convert(self, value: str, source: str, target: str) -> str:
        if source == target:
            return value
        change = "fpext" if target == "double" else "fptrunc"
        return self.emit(f"{change} <{self.lanes} x {source}> {value} to <{self.lanes} x {target}>")

    def window(self, row: str, offset: int, number: str) -> tuple[str, int]:
        """Return the memory area `row` of a symbol, and the index of the `WINDOW` bytes of it in which the symbol lies.

        `offset` is the symbol's place in that area, counted in vectors, and `number` is "float" or "double".
        """
        return row, offset * self.width * BYTES[number] // WINDOW

    def set_base_pointers(self, windows: Iterable[tuple[str, int]]) -> None:
        """Address these windows, and no others, through a register that points at the middle of each.

        A routine is too long for the processor's instruction cache, so its speed is that of fetching its code. An x86
        instruction is a third shorter if its operand is near a base register. `address` passes each pointer through an
        empty piece of inline assembly, so that LLVM cannot fold it away.
        """
        self._pointers = dict.fromkeys(windows, "")

    def address(self, row: str, offset: int, number: str) -> str:
        """Return the LLVM operand for a symbol's address. The arguments are those of `window`."""
        size, window = BYTES[number] * self.width, self.window(row, offset, number)
        start = self._moved_rows.get((row, number)) or f"%{row}"
        if self._counter and (row, number) not in self._moved_rows:
            start = self.emit(f"getelementptr <{self.lanes} x {number}>, ptr %{row}, i64 {self._counter}")
            self._moved_rows[row, number] = start
        if self._pointers.get(window) == "":
            middle = self.emit(f"getelementptr i8, ptr {start}, i64 {window[1] * WINDOW + WINDOW // 2}")
            self._pointers[window] = self.emit(f'call ptr asm sideeffect "", "=r,0"(ptr {middle})')
        base = self._pointers.get(window)
        distance = offset * size % WINDOW - WINDOW // 2 if base else offset * size
        address = self.emit(f"getelementptr i8, ptr {base or start}, i64 {distance}")
        return f"ptr {address}, align {min(64, BYTES[number] * self.lanes)}"

    def load(self, row: str, offset: int, number: str) -> str:
        """Emit a load. Loads and stores are volatile, so that LLVM keeps their order and does not merge two loads."""
        value = self.emit(f"load volatile <{self.lanes} x {number}>, {self.address(row, offset, number)}")
        return self.convert(value, number, self.number)

    def store(self, value: str, row: str, offset: int, number: str) -> None:
        value = self.convert(value, self.number, number)
        self.lines.append(f"store volatile <{self.lanes} x {number}> {value}, {self.address(row, offset, number)}")

    @contextlib.contextmanager
    def loop(self, count: int, carried: dict[Key, str]) -> Iterator[None]:
        """Repeat what is emitted in this context `count` times, each time `lanes` numbers further on in memory.

        `carried` has the values that go from one pass to the next. The context reads them there, and replaces them.
        """
        name = f"loop{len(self.lines)}"
        self.lines += [f"br label %{name}.start", f"{name}.start:", f"br label %{name}", f"{name}:"]
        self._counter = self.emit(f"phi i64 [0, %{name}.start], [%{name}.next, %{name}]")
        first_line = len(self.lines)
        for key, value in carried.items():
            carried[key] = self.emit(f"phi {self.vector} [{value}, %{name}.start]")
        yield
        for line, value in enumerate(carried.values(), first_line):
            self.lines[line] += f", [{value}, %{name}]"
        self.lines.append(f"%{name}.next = add i64 {self._counter}, 1")
        done = self.emit(f"icmp eq i64 %{name}.next, {count}")
        self.lines += [f"br i1 {done}, label %{name}.end, label %{name}", f"{name}.end:"]
        self._counter, self._moved_rows = "", {}

    @contextlib.contextmanager
    def function(self) -> Iterator[Callable[[str, Place], Place]]:
        """Make a function of what is emitted in this context, and emit a call of it. Equal functions are kept once.

        The context must pass each place through `relative(role, place)`, which this yields. The function gets a pointer
        to the first place of each role in each memory area, and finds the others from there.
        """
        firsts: dict[tuple[str, str], Place] = {}

        def relative(role: str, place: Place) -> Place:
            row, offset, number = place
            return f"{role}.{row}", offset - firsts.setdefault((role, row), place)[1], number

        caller, self.lines, self._pointers = self.lines, [], {}
        yield relative
        parameters = ", ".join(f"ptr %{role}.{row}" for role, row in firsts)
        text = "\n".join([f"({parameters}) nounwind {{", *self.lines, "ret void", "}"])
        name, self.lines = self.functions.setdefault(text, f"part{len(self.functions)}"), caller
        pointers = [
            self.emit(f"getelementptr <{self.width} x {number}>, ptr %{row}, i64 {offset}")
            for row, offset, number in firsts.values()
        ]
        self.lines.append(f"call void @{name}({', '.join(f'ptr {each}' for each in pointers)})")

    @contextlib.contextmanager
    def in_halves(self) -> Iterator[None]:
        """Run what is emitted in this context on the first half of the lanes, and then on the second."""
        self.lanes = self.width // 2
        with self.loop(2, {}):
            yield
        self.lanes = self.width

    def choose(self, test: str, a: str, b: str, then: str, otherwise: str) -> str:
        """Emit `then if a <test> b else otherwise`, where `test` is one of LLVM's comparisons."""
        flags = self.emit(f"fcmp {test} {self.vector} {a}, {b}")
        return self.emit(f"select <{self.lanes} x i1> {flags}, {self.vector} {then}, {self.vector} {otherwise}")

    def intrinsic(self, name: str, operands: Sequence[str]) -> str:
        name = f"{self.vector} @llvm.{name}.v{self.lanes}f{8 * BYTES[self.number]}"
        self.declarations.add(f"declare {name}({', '.join([self.vector] * len(operands))})")
        return self.emit(f"call {name}({', '.join(f'{self.vector} {operand}' for operand in operands)})")

    def multiply_add(self, operands: Sequence[str], signs: Sequence[int]) -> str:
        """Emit ± a b ± c for the operands (a, b, c), with the two `signs`."""
        a, c = (
            operand if sign > 0 else self.operation(ca.OP_NEG, [operand])
            for operand, sign in zip(operands[::2], signs, strict=True)
        )
        return self.intrinsic("fmuladd", [a, operands[1], c])

    def call(self, name: str, operands: Sequence[str]) -> str:
        """Emit a call of a C library function for each lane, in doubles."""
        self.declarations.add(f"declare double @{name}({', '.join(['double'] * len(operands))})")
        result, doubles = "poison", f"<{self.lanes} x double>"
        operands = [self.convert(operand, self.number, "double") for operand in operands]
        for lane in range(self.lanes):
            scalars = [self.emit(f"extractelement {doubles} {operand}, i32 {lane}") for operand in operands]
            value = self.emit(f"call double @{name}({', '.join(f'double {scalar}' for scalar in scalars)})")
            result = self.emit(f"insertelement {doubles} {result}, double {value}, i32 {lane}")
        return self.convert(result, "double", self.number)

    def operation(self, code: int, operands: Sequence[str]) -> str:
        """Emit one of CasADi's operations. Raises NotImplementedError if it has no vector form."""
        a, b = operands[0], operands[-1]
        if code in _ARITHMETIC:
            return self.emit(f"{_ARITHMETIC[code]} {self.vector} {a}, {b}")
        zero, one = self.constant(0.0), self.constant(1.0)
        if code in _COMPARISONS:
            return self.choose(_COMPARISONS[code], a, b, one, zero)
        if code in _INTRINSICS:
            return self.intrinsic(_INTRINSICS[code], [a])
        if code in _C_FUNCTIONS:
            return self.call(_C_FUNCTIONS[code], operands)
        match code:
            case ca.OP_NEG:
                return self.emit(f"fneg {self.vector} {a}")
            case ca.OP_SQ:
                return self.operation(ca.OP_MUL, (a, a))
            case ca.OP_TWICE:
                return self.operation(ca.OP_ADD, (a, a))
            case ca.OP_INV:
                return self.operation(ca.OP_DIV, (one, a))
            case ca.OP_FMIN | ca.OP_FMAX:  # one instruction; unlike C's, they give the second operand if either is NaN
                return self.choose("olt" if code == ca.OP_FMIN else "ogt", a, b, a, b)
            case ca.OP_IF_ELSE_ZERO:
                return self.choose("une", a, zero, b, zero)
            case ca.OP_NOT:
                return self.choose("oeq", a, zero, one, zero)
            case ca.OP_AND:
                return self.choose("une", a, zero, self.choose("une", b, zero, one, zero), zero)
            case ca.OP_OR:
                return self.choose("une", a, zero, one, self.choose("une", b, zero, one, zero))
            case ca.OP_SIGN:
                return self.choose("ogt", a, zero, one, self.choose("olt", a, zero, self.constant(-1.0), a))
        name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == code)
        raise NotImplementedError(f"the simd solver has no vector form of CasADi's {name}. Use another solver.")


def check_operations(function: ca.Function) -> None:
    """Raise NotImplementedError if a function has an operation that cannot be compiled."""
    codes = {function.instruction_id(index) for index in range(function.n_instructions())}
    for code in sorted(codes - {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}):
        Writer(1).operation(code, ["%a"])
