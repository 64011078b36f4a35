"""CasADi's expressions as a list of operations, with the products fused that a processor can fuse.

LLVM would do that too, but is free to choose differently for each width of vector. Done here, every width rounds alike.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
from casadi import SX

MULTIPLY_ADD = -1  # a b + c, beside CasADi's operations


class Node(NamedTuple):
    code: int
    operands: tuple[int, ...] = ()  # earlier nodes
    detail: Any = None  # a constant's value; which input or output it is; or the signs of a b and of c


def graph(symbols: Sequence[SX], values: SX) -> dict[int, Node]:
    """The nodes by number, in the order of their evaluation."""
    function = ca.Function("block", [ca.vertcat(SX(0, 1), *symbols)], [values], {"cse": True})
    nodes: dict[int, Node] = {}
    latest: dict[int, int] = {}  # CasADi uses each entry of its work vector many times
    inverses: dict[int, int] = {}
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
        elif code == ca.OP_DIV:  # slow, so each divisor is inverted once
            if (divisor := latest[inputs[1]]) not in inverses:
                inverses[divisor] = len(nodes)
                nodes[len(nodes)] = Node(ca.OP_INV, (divisor,))
            node = Node(ca.OP_MUL, (latest[inputs[0]], inverses[divisor]))
        else:
            node = Node(code, tuple(latest[each] for each in inputs))
        latest[outputs[0]] = len(nodes)
        nodes[len(nodes)] = node
    return _fused(nodes)


def count_uses(nodes: dict[int, Node]) -> Counter[int]:
    return Counter(operand for node in nodes.values() for operand in node.operands)


def _fused(nodes: dict[int, Node]) -> dict[int, Node]:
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
