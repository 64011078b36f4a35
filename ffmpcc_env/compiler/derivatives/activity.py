"""Activity analysis: which of a kernel's LLVM instructions lie on a path that a gradient can take."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir

STEPWISE = ("floor", "ceil", "trunc", "rint")  # functions whose derivative is 0


def is_float(value: Any) -> bool:
    """Return whether an LLVM value is a float, or a vector of floats."""
    element = value.type.element if isinstance(value.type, ir.VectorType) else value.type
    return isinstance(element, ir.DoubleType | ir.FloatType)


def operation(instruction: Any) -> str:
    """Return the name of an instruction, such as "fadd". That of a call of `llvm.sqrt.v4f64` is "sqrt"."""
    if instruction.opname == "call":
        return str(instruction.callee.name.removeprefix("llvm.").partition(".")[0])
    return str(instruction.opname)


def float_inputs(instruction: Any) -> list[Any]:
    """Return the other instructions that compute the floats of which an instruction is a differentiable function."""
    name = operation(instruction)
    if name in STEPWISE or not (is_float(instruction) or name == "store"):
        return []
    inputs = [value for value, _ in instruction.incomings] if name == "phi" else instruction.operands
    inputs = inputs[1:2] if name == "copysign" else inputs  # the first operand of a call is the function
    return [each for each in inputs if isinstance(each, ir.Instruction) and is_float(each)]


class Activity:
    """The instructions of one LLVM function that need a derivative.

    A value is *active* if it depends on an array that has adjoints, and if such an array depends on it.

    Args:
        function: the LLVM function.
        arrays: those of its parameters that are the addresses of arrays with adjoints.
        constants: the instructions, addresses or numbers, that are declared to have no adjoint.

    Attributes:
        active: the active values, and the writes to memory that has adjoints.
        shared: the active values that are used outside the basic block that computes them.
        written: the `arrays` and the scratch arrays whose adjoints the function's derivative reads.
    """

    def __init__(self, function: Any, arrays: Iterable[Any], constants: Iterable[Any]) -> None:
        self._memory, self._constants = set(arrays), set(constants)
        instructions = [each for block in function.blocks for each in block.instructions]
        inputs = {each: float_inputs(each) for each in instructions}
        dependent = self._dependent(inputs)
        writes = [each for each in instructions if self.has_adjoints(self._target(each))]
        self.written = {self._array(self._target(each)) for each in writes}
        self.active, self.shared, waiting = set(writes), set(), writes
        while waiting:
            user = waiting.pop()
            for value in filter(dependent.__contains__, inputs[user]):
                if value not in self.active:
                    self.active.add(value)
                    waiting.append(value)
                is_phi = user.opname == "phi"  # which uses a value at the end of the block that it comes from
                places = [block for each, block in user.incomings if each is value] if is_phi else [user.parent]
                if any(block is not value.parent for block in places):
                    self.shared.add(value)

    def is_active(self, value: Any) -> bool:
        return isinstance(value, ir.Instruction) and value in self.active

    def has_adjoints(self, address: Any) -> bool:
        """Return whether the memory at an address has adjoints."""
        return self._array(address) in self._memory

    def _dependent(self, inputs: dict[Any, list[Any]]) -> set[Any]:
        """Return the values that depend on memory with adjoints. A scratch array gets adjoints if it holds one."""
        found, before = set[Any](), -1
        while before < (before := len(found) + len(self._memory)):
            for each, values in inputs.items():
                if each.opname == "load" and is_float(each) and self.has_adjoints(each.operands[0]):
                    found.add(each)
                elif each not in self._constants and not found.isdisjoint(values):
                    found.add(each)
                    if each.opname == "store" and isinstance(array := self._array(each.operands[1]), ir.AllocaInstr):
                        self._memory.add(array)
        return found - self._constants

    @staticmethod
    def _target(instruction: Any) -> Any:
        """Return the address to which an instruction writes floats or whole records, or None."""
        name = operation(instruction)
        writes = name in ("memmove", "memset") or (name == "store" and is_float(instruction.operands[0]))
        return instruction.operands[1] if writes else None

    def _array(self, address: Any) -> Any:
        """Return the parameter or the scratch array that an address points into, or None in a constant field."""
        while isinstance(address, ir.Instruction) and address.opname != "alloca":
            if address in self._constants:
                return None
            address = address.lhs if address.opname == "select" else address.operands[0]  # `rhs` is a dummy address
        return address
