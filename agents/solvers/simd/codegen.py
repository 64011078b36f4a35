"""Compiling CasADi expressions to machine code in which every number is a vector, with one problem in each lane.

A block is a list of assignments between symbols that stand for places in memory, and a routine is a list of blocks and
matrix products. A routine becomes one LLVM function, which takes a pointer to each row of memory and has an instruction
for each node of CasADi's graph. The zeros of a sparse matrix are not nodes, so they take no time. No branch depends on
the numbers.
"""

import contextlib
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import casadi as ca
import llvmlite.binding as llvm
from casadi import SX

from .instructions import MULTIPLY_ADD, Place, Writer, count_uses, graph
from .products import Product, write_product
from .target import Target, host

Assignments = Sequence[tuple[SX, SX]]
ROWS = ("stage", "shared", "stage_doubles", "shared_doubles", "scratch")  # a routine's arguments
HELD_REGISTERS = 14  # how many of a processor's 16 or more vector registers may hold a block's inputs
BASE_POINTERS = 16  # the most that one block uses: see `Writer.set_base_pointers`


class Block(NamedTuple):
    """Simultaneous assignments: every right side is evaluated with the values from before the block.

    No value stays in a register from one block to the next. For a product of two matrices, a `Product` is faster.
    """

    assignments: Assignments
    double: bool = False  # whether it computes in doubles, whatever the working precision


Routine = Sequence[Block | Product]


class Memory:
    """Creates symbols and assigns each a place in memory, in the row of one stage or in the row that all stages share.

    Both rows hold numbers in the working precision. Each has a companion row of doubles, which the caller can access.
    """

    def __init__(self) -> None:
        self.sizes = dict.fromkeys(ROWS, 0)
        self._places: dict[int, tuple[str, int]] = {}
        self._symbols: list[SX] = []  # kept alive, so that their hashes are not reused

    def stage(self, shape: int | ca.Sparsity = 1, *, double: bool = False) -> SX:
        """Create a symbol that has its own value at each stage."""
        return self._allocate("stage_doubles" if double else "stage", shape)

    def shared(self, shape: int | ca.Sparsity = 1, *, double: bool = False) -> SX:
        """Create a symbol that has one value for all stages."""
        return self._allocate("shared_doubles" if double else "shared", shape)

    def scratch(self, shape: int | ca.Sparsity = 1) -> SX:
        """Create a symbol like `stage`, but in memory that the next vector of problems always overwrites."""
        return self._allocate("scratch", shape)

    def place(self, number: SX) -> tuple[str, int]:
        """Return where a scalar symbol is stored: the name of its memory area (one of `ROWS`), and its offset there."""
        return self._places[number.element_hash()]

    def offset(self, symbol: SX) -> int:
        """Return the offset at which a symbol starts in its memory area."""
        return self.place(symbol.nz[0])[1] if symbol.nnz() else 0

    def _allocate(self, row: str, shape: int | ca.Sparsity) -> SX:
        symbol = SX.sym(row, shape)
        self._symbols.append(symbol)
        for entry in symbol.nonzeros():
            self._places[entry.element_hash()] = (row, self.sizes[row])
            self.sizes[row] += 1
        return symbol


def cleared(*symbols: SX) -> list[tuple[SX, SX]]:
    """Return the assignments that set these symbols to zero."""
    return [(symbol, SX.zeros(symbol.sparsity())) for symbol in symbols]


def _place(memory: Memory, working: str, symbol: SX) -> Place:
    """Return where a scalar symbol is stored, and in which precision."""
    row, offset = memory.place(symbol)
    return row, offset, "double" if row.endswith("doubles") else working


def _write_block(block: Block, typed: Callable[[SX], Place], writer: Writer) -> None:
    """Emit a block's loads, operations and stores, in the order of CasADi's graph. `typed` finds a symbol in memory."""
    pairs = [(target, ca.project(SX(value), target.sparsity())) for target, value in block.assignments if target.nnz()]
    values = ca.vertcat(SX(0, 1), *(ca.vec(value.nz[:]) for _, value in pairs))
    symbols = ca.symvar(values)
    nodes = graph(symbols, values)
    targets = [typed(entry) for target, _ in pairs for entry in target.nonzeros()]
    sources = {index: typed(symbols[node.detail]) for index, node in nodes.items() if node.code == ca.OP_INPUT}
    readers = {place: index for index, place in sources.items()}
    uses = count_uses(nodes)
    # The few inputs that are used most stay in registers. An instruction reads any other straight from memory.
    held = {index for index in sorted(sources, key=lambda index: -uses[index])[:HELD_REGISTERS] if uses[index] > 2}
    visits = Counter(writer.window(*place) for place in targets)
    for index, place in sources.items():
        visits[writer.window(*place)] += 1 if index in held else uses[index]
    writer.set_base_pointers(window for window, count in visits.most_common(BASE_POINTERS) if count > 3)
    registers: dict[int, str] = {}

    def value_of(index: int) -> str:
        uses[index] -= 1
        value = registers.get(index) or writer.load(*sources[index])
        if index in held:
            registers[index] = value
        return value

    for index, (code, operands, detail) in nodes.items():
        if code == ca.OP_OUTPUT:
            value, old = value_of(operands[0]), readers.get(targets[detail], -1)
            if uses[old] and old not in registers:  # the old value is still needed, so load it first
                registers[old] = writer.load(*sources[old])
            writer.store(value, *targets[detail])
        elif code == ca.OP_CONST:
            registers[index] = writer.constant(detail)
        elif code != ca.OP_INPUT:
            found = {operand: value_of(operand) for operand in sorted(operands, key=lambda each: each not in held)}
            given = [found[operand] for operand in operands]
            fused = code == MULTIPLY_ADD
            registers[index] = writer.multiply_add(given, detail) if fused else writer.operation(code, given)


def _write_routine(routine: Routine, memory: Memory, writer: Writer, working: str, target: Target) -> None:
    """Emit the blocks of a routine. `working` is the working precision: "float" or "double"."""
    place = functools.partial(_place, memory, working)
    for double, blocks in itertools.groupby(routine, lambda block: isinstance(block, Block) and block.double):
        writer.number = "double" if double else working
        # Doubles that would take two registers each are computed in two halves, so that fewer spill to the stack.
        with writer.in_halves() if double and writer.width > target.width else contextlib.nullcontext():
            for block in blocks:
                if isinstance(block, Product):
                    write_product(block, place, writer)
                else:
                    _write_block(block, place, writer)


def compile_routines(
    routines: Mapping[str, Routine], memory: Memory, width: int, working: str = "double", target: Target | None = None
) -> bytes:
    """Return an object file with the routines and `swap_mode`, by default for this processor.

    `width` is the number of lanes, and `working` is the precision: "float" or "double".
    """
    target, writer = target or host(), Writer(width)
    functions = [target.swap_mode]
    arguments = ", ".join(f"ptr noalias %{row}" for row in ROWS)
    for name, routine in routines.items():
        writer.lines = [f'define void @{name}({arguments}) nounwind "stackrealign" {target.stack_probe} {{']
        _write_routine(routine, memory, writer, working, target)
        functions += [*writer.lines, "ret void", "}"]
    for text, name in writer.functions.items():
        functions.append(f"define internal void @{name}{text}")
    module, machine = llvm.parse_assembly("\n".join([*functions, *sorted(writer.declarations)])), target.machine()
    module.triple, module.data_layout = target.triple, str(machine.target_data)
    module.verify()
    return bytes(machine.emit_object(module))


class Library:
    """An object file, loaded into this process. The addresses of its routines are valid while the object lives."""

    def __init__(self, object_code: bytes) -> None:
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return int(self._engine.get_function_address(name))
