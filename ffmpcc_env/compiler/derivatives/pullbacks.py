"""Adding the derivative to a kernel's LLVM instructions.

Each basic block gets a *pullback*: a function that takes the adjoints of the block's results back to its inputs. When
the kernel runs, each block pushes a *frame* on the tape, with the values that its pullback needs and the pullback's
address. The backward pass calls the frames' pullbacks from the last to the first, so it needs no knowledge of branches
and loops, and reads nothing from the kernel's arrays, which have changed since.

A frame holds what the block loaded, decided or took from other blocks. The pullback repeats the block's arithmetic,
which is faster than storing every intermediate result. Adjoints that pass between blocks lie in a *workspace*.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

from llvmlite import ir
from numba.core.cgutils import get_or_insert_function

from ..simd.arithmetic import DOUBLE, HALF_WORD, WORD
from ..simd.memory import ADDRESS, BYTE
from ..simd.prefetching import CACHE_LINE, _emit_prefetch
from .activity import Activity, operation


class Header(IntEnum):
    """The entries of the array of integers through which a kernel finds its tape. Sizes are in bytes."""

    ADDRESS = 0
    SIZE = 1
    CAPACITY = 2
    OUT_OF_MEMORY = 3
    WORKSPACE = 4  # the size of the last kernel's workspace
    WRITTEN = 5  # a bit for each of the last kernel's arrays with adjoints, which is set if the kernel writes to it


# A pullback takes the end of its frame, the workspace and the addresses of the adjoints. It returns the frame's start.
PULLBACK = ir.FunctionType(ADDRESS, [ADDRESS, ADDRESS, ADDRESS])
FRAME_ALIGNMENT = 32  # bytes: the size of a vector register
PREFETCH_DISTANCE = 2048  # bytes by which both passes read ahead in the tape
LARGEST_FACTOR = 1e100  # a larger number counts as infinite
LARGEST_ROOT_SLOPE = 1e10  # a square root that is steeper is at its kink, to within rounding
RECOMPUTED = ("fadd", "fsub", "fmul", "fdiv", "fneg", "select", "sqrt", "fabs")
FLAGS = ("contract", "nsz")


def _size(kind: Any) -> int:
    """Return the bytes in which a value of this LLVM type is stored. The lanes of a condition take a bit each."""
    count, element = (kind.count, kind.element) if isinstance(kind, ir.VectorType | ir.ArrayType) else (1, kind)
    if isinstance(element, ir.IntType):
        return int(-(-count * element.width // 8))
    return int(count * (4 if isinstance(element, ir.FloatType) else 8 if element == DOUBLE else _size(element)))


def _pointer(builder: Any, address: Any, offset: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(address, [WORD(offset)]), kind.as_pointer())


def _stored_type(kind: Any) -> Any:
    """Return the type in which a frame holds a value. Processors have no instruction to store a vector of bits."""
    return ir.IntType(kind.count) if isinstance(kind, ir.VectorType) and kind.element == ir.IntType(1) else kind


def _filled(kind: Any, number: float) -> Any:
    return kind([kind.element(number)] * kind.count) if isinstance(kind, ir.VectorType) else kind(number)


def _emit_push(module: Any) -> Any:
    """Return the function `push(header, size)`, which makes room for a frame on the tape and returns the frame's end.

    A full tape is enlarged. If that fails, the kernel goes on over the old frames, and the header reports it.
    """
    push = ir.Function(module, ir.FunctionType(ADDRESS, [ADDRESS, WORD]), module.get_unique_name("push"))
    grow = ir.Function(module, ir.FunctionType(ir.VoidType(), [ADDRESS, WORD]), module.get_unique_name("grow"))
    push.linkage = grow.linkage = "internal"
    push.attributes.add("alwaysinline")
    grow.attributes.add("noinline")
    grow.attributes.add("cold")

    def start(function: Any) -> tuple[Any, list[Any]]:
        builder = ir.IRBuilder(function.append_basic_block())
        return builder, [_pointer(builder, function.args[0], 8 * entry, WORD) for entry in Header]

    builder, header = start(grow)
    reallocate = get_or_insert_function(module, ir.FunctionType(ADDRESS, [ADDRESS, WORD]), "PyMem_RawRealloc")
    capacity = builder.mul(builder.load(header[Header.CAPACITY]), WORD(2))
    address = builder.call(reallocate, [builder.inttoptr(builder.load(header[Header.ADDRESS]), ADDRESS), capacity])
    with builder.if_else(builder.icmp_unsigned("==", address, ADDRESS(None))) as (failed, succeeded):
        with failed:
            builder.store(WORD(1), header[Header.OUT_OF_MEMORY])
            builder.store(grow.args[1], header[Header.SIZE])
        with succeeded:
            builder.store(builder.ptrtoint(address, WORD), header[Header.ADDRESS])
            builder.store(capacity, header[Header.CAPACITY])
    builder.ret_void()

    builder, header = start(push)
    builder.store(size := builder.add(builder.load(header[Header.SIZE]), push.args[1]), header[Header.SIZE])
    with builder.if_then(builder.icmp_unsigned(">", size, builder.load(header[Header.CAPACITY])), likely=False):
        builder.call(grow, push.args)
    end = builder.add(builder.load(header[Header.ADDRESS]), builder.load(header[Header.SIZE]))
    builder.ret(builder.inttoptr(end, ADDRESS))
    return push


class _Workspace:
    """The layout of the adjoints that outlive a pullback: those of shared values, of phi nodes and of scratch."""

    def __init__(self) -> None:
        self.size, self._offsets = 0, dict[Any, int]()

    def offset(self, key: Any, kind: Any) -> int:
        if key not in self._offsets:
            self._offsets[key], self.size = self.size, self.size + _size(kind) + -_size(kind) % 32
        return self._offsets[key]


def differentiate(function: Any, header: Any, arrays: Sequence[Any], constants: Sequence[Any]) -> None:
    """Make a finished LLVM function record itself on a tape.

    `header` is the parameter with the address of the tape's `Header`. `Activity` explains the other arguments. The
    backward pass must give the adjoints in the order of `arrays`.
    """
    activity, workspace, push = Activity(function, arrays, constants), _Workspace(), _emit_push(function.module)
    # A phi node is treated as a variable to which each of the preceding blocks assigns at its end.
    assignments: dict[Any, list[tuple[Any, Any]]] = {block: [] for block in function.blocks}
    for phi in (each for block in function.blocks for each in block.instructions if each.opname == "phi"):
        for value, block in phi.incomings if activity.is_active(phi) else ():
            assignments[block].append((phi, value))

    builder = ir.IRBuilder()
    for block in function.blocks:
        instructions = [each for each in block.instructions if activity.is_active(each)]
        if instructions or assignments[block]:
            pullback = _Pullback(block, activity, workspace, arrays)
            pullback.emit(instructions, assignments[block])
            builder.position_before(block.terminator)
            pullback.emit_frame(builder, builder.call(push, [header, WORD(pullback.frame_size)]))
    builder.position_before(function.entry_basic_block.terminator)
    written = sum(1 << index for index, array in enumerate(arrays) if array in activity.written)
    builder.store(WORD(workspace.size), _pointer(builder, header, 8 * Header.WORKSPACE, WORD))
    builder.store(WORD(written), _pointer(builder, header, 8 * Header.WRITTEN, WORD))


class _Pullback:
    """Emits the pullback of one basic block. A `value` belongs to the kernel, and an `adjoint` to the pullback."""

    def __init__(self, block: Any, activity: Activity, workspace: _Workspace, arrays: Sequence[Any]) -> None:
        self._block, self._activity, self._workspace, self._arrays = block, activity, workspace, arrays
        self._function = ir.Function(block.module, PULLBACK, block.module.get_unique_name("pullback"))
        self._function.linkage, self._function.attributes.alignstack = "internal", 32
        for parameter in self._function.args:
            parameter.add_attribute("noalias")
        self._builder = ir.IRBuilder(self._function.append_basic_block())
        # The frame grows downwards. Small values share a register's worth of bytes, first with the pullback's address.
        self.frame_size, self._spare = FRAME_ALIGNMENT, range(-FRAME_ALIGNMENT, -8)
        self._frame: dict[Any, tuple[int, Any]] = {}  # for each saved value: its offset from the end, and its load
        self._factors: dict[Any, Any] = {}
        self._addresses: dict[Any, Any] = {}
        self._adjoints: dict[Any, Any] = {}  # what the instructions handled so far have contributed to each value

    def emit(self, instructions: list[Any], assignments: list[tuple[Any, Any]]) -> None:
        """Emit the whole function, given the block's active instructions and what it assigns to phi nodes."""
        for phi, value in assignments:
            self._add(value, self._take(self._slot((phi, "assigned"), phi.type)))
        for each in reversed(instructions):
            if each in self._activity.shared:
                self._add(each, self._take(self._slot(each, each.type)))
            self._pull_back(each, self._adjoints.pop(each, None))
        for value, adjoint in self._adjoints.items():
            self._accumulate(self._slot(value, value.type), adjoint)
        start = self._builder.gep(self._function.args[0], [WORD(-self.frame_size)])
        _emit_prefetch(self._builder, start, range(-PREFETCH_DISTANCE, self.frame_size - PREFETCH_DISTANCE, CACHE_LINE))
        self._builder.ret(start)

    def emit_frame(self, builder: Any, end: Any) -> None:
        """Emit, into the kernel, the stores that fill the frame which ends at this address."""
        _emit_prefetch(builder, end, range(PREFETCH_DISTANCE - self.frame_size, PREFETCH_DISTANCE, CACHE_LINE))
        builder.store(self._function, _pointer(builder, end, -8, self._function.type), align=1)
        for value, (offset, _) in self._frame.items():
            stored = builder.bitcast(value, _stored_type(value.type))
            builder.store(stored, _pointer(builder, end, offset, stored.type), align=1)

    # The chain rule.

    def _pull_back(self, instruction: Any, adjoint: Any) -> None:
        """Pass the adjoint of an instruction's result on to its operands."""
        builder, name = self._builder, operation(instruction)
        operands = instruction.args if instruction.opname == "call" else instruction.operands
        if name == "store":
            self._add(operands[0], self._take(self._adjoint_address(operands[1])))
        elif name in ("memmove", "memset"):
            self._pull_back_copy(operands[0], operands[1] if name == "memmove" else None, operands[2])
        elif name == "load":
            self._accumulate(self._adjoint_address(operands[0]), adjoint)
        elif name == "phi":
            self._accumulate(self._slot((instruction, "assigned"), instruction.type), adjoint)
        elif name == "select":
            condition, zero = self._saved(operands[0]), adjoint.type(None)
            self._add(operands[1], builder.select(condition, adjoint, zero))
            self._add(operands[2], builder.select(condition, zero, adjoint))
        elif name in ("fpext", "fptrunc"):
            self._add(operands[0], (builder.fptrunc if name == "fpext" else builder.fpext)(adjoint, operands[0].type))
        elif name == "extractelement":
            self._add(operands[0], builder.insert_element(operands[0].type(None), adjoint, operands[1]))
        elif name == "insertelement":
            self._add(operands[1], builder.extract_element(adjoint, operands[2]))
            self._add(operands[0], builder.insert_element(adjoint, operands[1].type(None), operands[2]))
        elif name == "shufflevector":
            self._pull_back_shuffle(operands[:2], [each.constant for each in operands[2].constant], adjoint)
        else:
            for position, operand in enumerate(operands[:1] if name == "copysign" else operands):
                if self._activity.is_active(operand):
                    slope = self._partial_derivative(instruction, operands, position)
                    self._add(operand, adjoint if slope is None else builder.fmul(adjoint, slope, flags=FLAGS))

    def _partial_derivative(self, result: Any, operands: Sequence[Any], position: int) -> Any:
        """Return the derivative of an arithmetic instruction by its operand at this position, or None if it is 1."""
        builder, factor, kind = self._builder, self._factor, result.type
        match operation(result), position:
            case ("fadd", _) | ("fsub", 0):
                return None
            case ("fsub", 1) | ("fneg", 0):
                return _filled(kind, -1.0)
            case "fmul", _:
                return factor(operands[1 - position])
            case "fdiv", 0:
                return self._reciprocal(operands[1])
            case "fdiv", 1:
                return builder.fneg(builder.fmul(factor(result), self._reciprocal(operands[1])))
            case "sqrt", 0:
                return self._bounded(builder.fdiv(_filled(kind, 0.5), factor(result)), LARGEST_ROOT_SLOPE)
            case "exp", 0:
                return factor(result)
            case "log", 0:
                return self._reciprocal(operands[0])
            case "fabs" | "copysign", 0:
                return self._bounded(builder.fdiv(factor(result), factor(operands[0])))
        raise TypeError(f"the instruction {operation(result)} has no rule for its derivative")

    def _pull_back_shuffle(self, operands: Sequence[Any], order: list[int], adjoint: Any) -> None:
        """Send each lane of the adjoint back to the lane that it came from. A lane that was copied gets the sum."""
        for position, operand in enumerate(operands):
            count = operand.type.count
            uses = [[at for at, each in enumerate(order) if each == position * count + lane] for lane in range(count)]
            for turn in range(max(map(len, uses))):
                lanes = [each[turn] if turn < len(each) else len(order) for each in uses]  # the last is a zero
                inverse = ir.VectorType(HALF_WORD, count)(lanes)
                self._add(operand, self._builder.shuffle_vector(adjoint, adjoint.type(None), inverse))

    def _pull_back_copy(self, target: Any, source: Any, size: Any) -> None:
        """Move the adjoints of a record or a field back to the one that it was copied from, if that has adjoints."""
        builder, size = self._builder, size.constant if isinstance(size, ir.Constant) else size.operands[0].constant
        kind = ir.VectorType(DOUBLE, size // 8).as_pointer()
        adjoints = self._take(builder.bitcast(self._adjoint_address(target), kind)) if size >= 8 else None
        if adjoints and self._activity.has_adjoints(source):
            self._accumulate(builder.bitcast(self._adjoint_address(source), kind), adjoints)

    # The kernel's values.

    def _saved(self, value: Any) -> Any:
        """Return a value exactly as the kernel had it, and reserve a place for it in the frame."""
        if isinstance(value, ir.Constant):
            return value
        if value not in self._frame:
            offset = self._reserve(_size(value.type))
            place = _pointer(self._builder, self._function.args[0], offset, _stored_type(value.type))
            self._frame[value] = offset, self._builder.bitcast(self._builder.load(place, align=1), value.type)
        return self._frame[value][1]

    def _reserve(self, size: int) -> int:
        """Return the offset of `size` free bytes from the frame's end."""
        if size > len(self._spare):
            added = size + -size % FRAME_ALIGNMENT
            self.frame_size += added
            if size >= FRAME_ALIGNMENT:
                return -self.frame_size
            self._spare = range(-self.frame_size, added - self.frame_size)
        offset, self._spare = self._spare.start, self._spare[size:]
        return offset

    def _factor(self, value: Any) -> Any:
        """Return a float of the kernel, recomputed if this block computes it. Infinity and NaN are replaced by 0."""
        if isinstance(value, ir.Constant):
            return self._bounded(value)
        if value not in self._factors:
            is_local = isinstance(value, ir.Instruction) and value.parent is self._block
            recomputed = is_local and operation(value) in RECOMPUTED
            self._factors[value] = self._recomputed(value) if recomputed else self._bounded(self._saved(value))
        return self._factors[value]

    def _recomputed(self, value: Any) -> Any:
        builder, name, operands = self._builder, operation(value), value.operands
        if name == "select":
            return builder.select(self._saved(operands[0]), *map(self._factor, operands[1:]))
        if name == "fdiv":
            return builder.fmul(self._factor(operands[0]), self._reciprocal(operands[1]), flags=FLAGS)
        if value.opname == "call":
            return self._bounded(builder.call(value.callee, [self._factor(value.args[0])]))
        return getattr(builder, name)(*map(self._factor, operands), flags=FLAGS)

    def _reciprocal(self, value: Any) -> Any:
        return self._bounded(self._builder.fdiv(_filled(value.type, 1.0), self._factor(value)))

    def _bounded(self, number: Any, limit: float = LARGEST_FACTOR) -> Any:
        """Return a number of the pullback, or 0 if it is NaN or its size is above the limit."""
        builder, kind = self._builder, number.type
        name = f"llvm.fabs.v{kind.count}f64" if isinstance(kind, ir.VectorType) else "llvm.fabs.f64"
        size = builder.call(get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name), [number])
        return builder.select(builder.fcmp_ordered("<", size, _filled(kind, limit)), number, kind(None))

    # The adjoints.

    def _add(self, value: Any, adjoint: Any) -> None:
        """Add to the adjoint of a value, if it has one."""
        if self._activity.is_active(value):
            earlier = self._adjoints.get(value)
            self._adjoints[value] = self._builder.fadd(earlier, adjoint, flags=FLAGS) if earlier else adjoint

    def _slot(self, key: Any, kind: Any) -> Any:
        """Return the address of an adjoint in the workspace."""
        return _pointer(self._builder, self._function.args[1], self._workspace.offset(key, kind), kind)

    def _take(self, address: Any) -> Any:
        """Return the adjoint at an address, and clear it: what was there before it was overwritten had no effect."""
        adjoint = self._builder.load(address, align=1)
        self._builder.store(adjoint.type(None), address, align=1)
        return adjoint

    def _accumulate(self, address: Any, adjoint: Any) -> None:
        total = self._builder.fadd(self._builder.load(address, align=1), adjoint, flags=FLAGS)
        self._builder.store(total, address, align=1)

    def _adjoint_address(self, address: Any) -> Any:
        """Return the address of the adjoint of what the kernel has at an address, by the same steps from its array."""
        if address not in self._addresses:
            builder, follow = self._builder, self._adjoint_address
            if isinstance(address, ir.Argument):
                index = next(index for index, array in enumerate(self._arrays) if array is address)
                found = builder.load(_pointer(builder, self._function.args[2], 8 * index, BYTE.as_pointer()))
            elif address.opname == "alloca":
                found = self._slot(address, address.allocated_type)
            elif address.opname == "select":
                found = builder.select(self._saved(address.cond), follow(address.lhs), follow(address.rhs))
            elif address.opname == "bitcast":
                found = builder.bitcast(follow(address.operands[0]), address.type)
            else:
                found = builder.gep(follow(address.pointer), [self._saved(each) for each in address.indices])
            self._addresses[address] = found
        return self._addresses[address]
