"""Going through a function's source once, and writing the instructions for each of its statements."""

import ast
import builtins
import functools
import inspect
import linecache
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import geometry
from .branches import LOST, Branches
from .functions import ALWAYS, ON_UNKNOWNS, REWRITTEN
from .memory import Memory, Place
from .numbers import Number, Operator

OPERATORS: dict[type, Operator] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}
CHEAP = {*vars(builtins), *vars(geometry), "floor"} - {"put"}
RESULT = "return"  # a name that no variable has


@functools.cache
def _definitions(source: str) -> dict[str, ast.FunctionDef]:
    return {node.name: node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef)}


@functools.cache
def _definition(function: Any) -> ast.FunctionDef:
    return _definitions("".join(linecache.getlines(function.__code__.co_filename, function.__globals__)))[
        function.__name__
    ]


def _is_costly(nodes: Sequence[ast.AST]) -> bool:
    """Whether it is worth jumping over: it loops, writes, looks something up, or calls more than vector algebra."""
    for node in (inner for outer in nodes for inner in ast.walk(outer)):
        match node:
            case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) if name in CHEAP:
                pass
            case ast.Subscript(slice=ast.Constant(), ctx=ast.Load()):
                pass
            case ast.Call() | ast.For() | ast.While() | ast.Subscript() | ast.Attribute(ctx=ast.Store()):
                return True
    return False


def _assigned(loop: ast.AST) -> list[str]:
    return sorted({node.id for node in ast.walk(loop) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store})


def call(memory: Memory, function: Any, arguments: Sequence[Any]) -> Any:
    if function in ALWAYS:
        return ALWAYS[function](memory, *arguments)
    if any(isinstance(each, Number | Place) for each in arguments):
        if function in ON_UNKNOWNS:
            return ON_UNKNOWNS[function](memory, *arguments)
        function = REWRITTEN.get(function, function)
    if not inspect.isfunction(function):
        return function(*arguments)
    definition, defaults = _definition(function), function.__defaults__ or ()
    names = [each.arg for each in definition.args.args]
    values = [*arguments, *defaults[len(defaults) - len(names) + len(arguments) :]]
    frame = Frame(memory, dict(zip(names, values, strict=True)), function)
    frame.run(definition.body, ast.Return)
    return frame.variables.get(RESULT)


class Frame(Branches):
    """One call of a function."""

    def __init__(self, memory: Memory, variables: dict[str, Any], function: Callable[..., Any]) -> None:
        super().__init__(memory, variables)
        self._function = function

    def run(self, statements: list[ast.stmt], way_out: type | None) -> None:
        """`way_out` is the statement by which they may end early, if nothing follows them."""
        for place, node in enumerate(statements):
            rest = statements[place + 1 :]
            try:
                if isinstance(node, ast.If) and isinstance(node.body[-1], ast.Return | ast.Continue):
                    self._branch(node, node.orelse + rest, way_out, rest_is_costly=True)
                    return
                self._statement(node, None if rest else way_out)
            except Exception as error:
                error.add_note(f"in {self._function.__name__}, line {node.lineno}")
                raise

    def _statement(self, node: ast.stmt, way_out: type | None) -> None:
        match node:
            case ast.Expr(value):
                self.value(value)
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self._assign(target, self.value(value))
            case ast.AugAssign(target, op, value):
                self._assign(target, self.memory.binary(OPERATORS[type(op)], self.value(target), self.value(value)))
            case ast.Return(value) if way_out is ast.Return:
                self.variables[RESULT] = self.value(value) if value else None
            case ast.Continue() if way_out is ast.Continue:
                pass
            case ast.If():
                self._branch(node, node.orelse, way_out, rest_is_costly=_is_costly(node.orelse))
            case ast.While(test, body, []):
                self.repeat(_assigned(node), lambda _: self.value(test), lambda _: self.run(body, ast.Continue))
            case ast.For(target, ast.Call(ast.Name("range"), [*first, last]), body, []) if len(first) < 2:
                self._count(node, self.value(first[0]) if first else 0, self.value(last))
            case ast.For(target, items, body, []):
                for item in self.value(items):
                    self._assign(target, item)
                    self.run(body, ast.Continue)
            case _:
                raise SyntaxError(f"this cannot run side by side: {ast.unparse(node)}")

    def _branch(self, node: ast.If, rest: list[ast.stmt], way_out: type | None, *, rest_is_costly: bool) -> None:
        condition = self.memory.truth(self.value(node.test))
        self.when(condition, lambda: self.run(node.body, way_out), costly=_is_costly(node.body))
        if rest:
            self.when(self.memory.opposite(condition), lambda: self.run(rest, way_out), costly=rest_is_costly)

    def _count(self, loop: ast.For, first: Any, last: Any) -> None:
        def body(rounds: Number) -> None:
            self._assign(loop.target, self.memory.binary(operator.add, first, rounds))
            self.run(loop.body, ast.Continue)

        length = self.memory.binary(operator.sub, last, first)
        self.repeat(_assigned(loop), lambda rounds: self.memory.binary(operator.lt, rounds, length), body)

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self.variables[target.id] = value
        elif isinstance(target, ast.Tuple):
            for part, entry in zip(target.elts, value, strict=True):
                self._assign(part, entry)
        else:
            self.memory.write(self._part(target), value)

    def _part(self, node: ast.expr) -> Any:
        """An attribute or an entry. What is in memory is not read yet."""
        assert isinstance(node, ast.Attribute | ast.Subscript)
        whole = self.value(node.value)
        if isinstance(node, ast.Subscript):
            index = self.value(node.slice)
            if not isinstance(whole, Place):
                return whole[index]
            return functools.reduce(self.memory.row, index if isinstance(index, tuple) else (index,), whole)
        if isinstance(whole, Place) and not whole.shape:
            return self.memory.field(whole, node.attr)
        if isinstance(whole, Place) and node.attr == "size":
            return functools.reduce(functools.partial(self.memory.binary, operator.mul), whole.shape)
        return getattr(whole, node.attr)

    def _name(self, name: str) -> Any:
        scope = next((each for each in (self.variables, self._function.__globals__) if name in each), vars(builtins))
        if scope[name] is LOST:
            raise NameError(f"what {name} is depends on a branch or a loop, and it is not a number")
        return self.memory.constant(scope[name]) if isinstance(scope[name], np.ndarray) else scope[name]

    def _chosen(self, condition: Any, first: ast.expr, second: ast.expr, form: Callable[[Any], Any]) -> Any:
        """Each world evaluates one of two expressions."""
        name = f"choice {id(first)}"

        def choose(node: ast.expr) -> None:
            value = form(self.value(node))
            self.variables[name] = value

        self.when(condition, lambda: choose(first), costly=_is_costly([first]))
        self.when(self.memory.opposite(condition), lambda: choose(second), costly=_is_costly([second]))
        return self.variables.pop(name)

    def _entries(self, nodes: list[ast.expr]) -> tuple[Any, ...]:
        parts = (self.value(node.value) if isinstance(node, ast.Starred) else (self.value(node),) for node in nodes)
        return tuple(entry for part in parts for entry in part)

    def value(self, node: ast.expr) -> Any:
        memory = self.memory
        match node:
            case ast.Name(name):
                return self._name(name)
            case ast.Constant(constant):
                return constant
            case ast.Attribute() | ast.Subscript():
                part = self._part(node)
                return memory.read(part) if isinstance(part, Place) else part
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return memory.binary(OPERATORS[type(op)], self.value(left), self.value(right))
            case ast.Call(function, arguments, []):
                return call(memory, self.value(function), self._entries(arguments))
            case ast.Tuple(entries):
                return self._entries(entries)
            case ast.UnaryOp(ast.USub(), operand):
                return memory.negative(self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return memory.opposite(self.value(operand))
            case ast.IfExp(test, first, second):
                return self._chosen(memory.truth(self.value(test)), first, second, lambda value: value)
            case ast.BoolOp(op, [first, *others]):
                decided = memory.truth(self.value(first))
                rest, is_or = ast.BoolOp(op, others) if others[1:] else others[0], isinstance(op, ast.Or)
                open_still = memory.opposite(decided) if is_or else decided
                return self._chosen(open_still, rest, ast.Constant(is_or), memory.truth)
            case ast.Compare(left, [op, *ops], [middle, *others]):
                pairs: list[ast.expr] = [ast.Compare(left, [op], [middle]), ast.Compare(middle, ops, others)]
                return self.value(ast.BoolOp(ast.And(), pairs))
            case ast.ListComp(entry, [ast.comprehension(target, items, [])]):
                inner, results = Frame(memory, dict(self.variables), self._function), []
                for item in self.value(items):
                    inner._assign(target, item)
                    results.append(inner.value(entry))
                return tuple(results)
        raise SyntaxError(f"this cannot run side by side: {ast.unparse(node)}")
