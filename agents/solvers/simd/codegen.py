"""From CasADi expressions to machine code in which every number is a vector of independent problems.

A kernel is a list of assignments between symbols that stand for places in memory. It becomes one straight-line LLVM
function of two pointers, `void kernel(stage, shared)`, with an instruction for each node of CasADi's graph. Zeros
of a sparse matrix are no nodes, so they cost nothing. No instruction mixes the lanes of a vector.
"""

import struct
from collections.abc import Mapping, Sequence

import casadi as ca
import llvmlite.binding as llvm
from casadi import SX

from .target import Target, host

Assignments = Sequence[tuple[SX, SX]]

_ARITHMETIC = {ca.OP_ADD: "fadd", ca.OP_SUB: "fsub", ca.OP_MUL: "fmul", ca.OP_DIV: "fdiv"}
_COMPARISONS = {ca.OP_LT: "olt", ca.OP_LE: "ole", ca.OP_EQ: "oeq", ca.OP_NE: "une"}
_INTRINSICS = {ca.OP_SQRT: "sqrt", ca.OP_FABS: "fabs"}
_C_NAMES = (  # called lane by lane
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp", "expm1", "log", "log1p", "pow", "erf", "hypot", "floor", "ceil", "fmod", "copysign"),
)
_C_FUNCTIONS = {getattr(ca, f"OP_{name.upper()}"): name for name in _C_NAMES} | {ca.OP_CONSTPOW: "pow"}


class Memory:
    """Gives symbols their places: in the row of one stage, or in the one row that all stages share."""

    def __init__(self) -> None:
        self.sizes = {"stage": 0, "shared": 0}
        self._places: dict[int, tuple[str, int]] = {}
        self._symbols: list[SX] = []  # kept, so that their hashes stay theirs

    def stage(self, shape: int | ca.Sparsity = 1) -> SX:
        return self._allocate("stage", shape)

    def shared(self, shape: int | ca.Sparsity = 1) -> SX:
        return self._allocate("shared", shape)

    def place(self, number: SX) -> tuple[str, int]:
        """The row and the offset of a scalar symbol."""
        return self._places[number.element_hash()]

    def offset(self, symbol: SX) -> int:
        """Where a symbol starts in its row."""
        return self.place(symbol.nz[0])[1] if symbol.nnz() else 0

    def _allocate(self, row: str, shape: int | ca.Sparsity) -> SX:
        symbol = SX.sym(row, shape)
        self._symbols.append(symbol)
        for entry in symbol.nonzeros():
            self._places[entry.element_hash()] = (row, self.sizes[row])
            self.sizes[row] += 1
        return symbol


class _Writer:
    """LLVM's text for one function."""

    def __init__(self, width: int) -> None:
        self.width, self.vector, self.flags = width, f"<{width} x double>", f"<{width} x i1>"
        self.lines: list[str] = []
        self.declarations: set[str] = set()

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def constant(self, value: float) -> str:
        return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex()}"] * self.width) + ">"

    def address(self, place: tuple[str, int]) -> str:
        return self.emit(f"getelementptr {self.vector}, ptr %{place[0]}, i64 {place[1]}")

    def load(self, place: tuple[str, int]) -> str:
        return self.emit(f"load {self.vector}, ptr {self.address(place)}, align {8 * self.width}")

    def store(self, place: tuple[str, int], value: str) -> None:
        self.lines.append(f"store {self.vector} {value}, ptr {self.address(place)}, align {8 * self.width}")

    def choose(self, test: str, a: str, b: str, then: str, otherwise: str) -> str:
        flags = self.emit(f"fcmp {test} {self.vector} {a}, {b}")
        return self.emit(f"select {self.flags} {flags}, {self.vector} {then}, {self.vector} {otherwise}")

    def call(self, name: str, operands: Sequence[str]) -> str:
        self.declarations.add(f"declare double @{name}({', '.join(['double'] * len(operands))})")
        result = "poison"
        for lane in range(self.width):
            scalars = [self.emit(f"extractelement {self.vector} {operand}, i32 {lane}") for operand in operands]
            value = self.emit(f"call double @{name}({', '.join(f'double {scalar}' for scalar in scalars)})")
            result = self.emit(f"insertelement {self.vector} {result}, double {value}, i32 {lane}")
        return result

    def operation(self, code: int, operands: Sequence[str]) -> str:
        a, b, zero, one = operands[0], operands[-1], self.constant(0.0), self.constant(1.0)
        if code in _ARITHMETIC:  # the flags allow fused multiply-adds, and one reciprocal for many divisions
            return self.emit(f"{_ARITHMETIC[code]} contract arcp {self.vector} {a}, {b}")
        if code in _COMPARISONS:
            return self.choose(_COMPARISONS[code], a, b, one, zero)
        if code in _INTRINSICS:
            name = f"{self.vector} @llvm.{_INTRINSICS[code]}.v{self.width}f64"
            self.declarations.add(f"declare {name}({self.vector})")
            return self.emit(f"call {name}({self.vector} {a})")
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
        _Writer(1).operation(code, ["%a"])


def _write_kernel(name: str, assignments: Assignments, memory: Memory, writer: _Writer, attributes: str) -> str:
    """All values are those from before the kernel, as in a simultaneous assignment."""
    targets = [memory.place(entry) for target, _ in assignments for entry in target.nonzeros()]
    values = ca.vertcat(
        *(entry for target, value in assignments for entry in ca.project(SX(value), target.sparsity()).nonzeros())
    )
    symbols = ca.symvar(values)
    function = ca.Function(name, [ca.vertcat(SX(0, 1), *symbols)], [values], {"cse": True})
    sources = [memory.place(symbol) for symbol in symbols]

    unread = set(sources)
    registers: dict[int, str] = {}
    loaded: dict[tuple[str, int], str] = {}
    writer.lines = []
    for index in range(function.n_instructions()):
        code = function.instruction_id(index)
        inputs, outputs = function.instruction_input(index), function.instruction_output(index)
        if code == ca.OP_OUTPUT or code == ca.OP_INPUT:
            place = targets[outputs[1]] if code == ca.OP_OUTPUT else sources[inputs[1]]
            if place in unread:  # also before it is overwritten
                unread.remove(place)
                loaded[place] = writer.load(place)
        if code == ca.OP_OUTPUT:
            writer.store(place, registers[inputs[0]])
        elif code == ca.OP_INPUT:
            registers[outputs[0]] = loaded[place]
        elif code == ca.OP_CONST:
            registers[outputs[0]] = writer.constant(function.instruction_constant(index))
        else:
            registers[outputs[0]] = writer.operation(code, [registers[operand] for operand in inputs])
    body = "\n".join(writer.lines)
    return f"define void @{name}(ptr noalias %stage, ptr noalias %shared) {attributes} {{\n{body}\nret void\n}}"


def compile_kernels(
    kernels: Mapping[str, Assignments], memory: Memory, width: int, target: Target | None = None
) -> bytes:
    """An object file, by default for this processor."""
    target, writer = target or host(), _Writer(width)
    attributes = f'nounwind "stackrealign" {target.stack_probe}'
    functions = [_write_kernel(name, kernel, memory, writer, attributes) for name, kernel in kernels.items()]
    module, machine = llvm.parse_assembly("\n".join([*functions, *sorted(writer.declarations)])), target.machine()
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    return bytes(machine.emit_object(module))


class Library:
    """Compiled kernels, loaded. Their addresses hold for as long as it lives."""

    def __init__(self, object_code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))
