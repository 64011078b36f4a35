"""Going through a function's source once, and writing the instructions for each of its statements."""

import ast
import builtins
import enum
import functools
import inspect
import linecache
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...core import geometry
from .branches import LOST, Branches, Lost, leaves
from .functions import ALWAYS, ON_UNKNOWNS, REWRITTEN, Fetched
from .memory import Memory, Place
from .numbers import COMPARISONS, Kind, Number, Operator, kind_of

OPERATORS: dict[type, Operator] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}
CHEAP = {*vars(builtins), *vars(geometry), "floor"} - {"put"}
RUNS = ("vector2", "vector", "vector4")  # which read consecutive entries
ON_TUPLES = (len, tuple, zip, enumerate, reversed)  # these only count or arrange entries, which may be unknown
ON_CONSTANTS = (*ON_UNKNOWNS, *ON_TUPLES, range, round, sum, pow, all, any, np.float64, np.bool_)
RESULT = "return"  # a name that no variable has


def refusal(error: Exception, function: Any, line: int) -> SyntaxError:
    """The error for code that cannot be compiled, with its file and line."""
    file = function.__code__.co_filename
    return SyntaxError(f"in {function.__name__}: {error}", (file, line, None, linecache.getline(file, line)))


@functools.cache
def _definitions(source: str) -> list[ast.FunctionDef]:
    return [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.FunctionDef)]


def _first_line(node: ast.FunctionDef) -> int:
    return node.decorator_list[0].lineno if node.decorator_list else node.lineno


@functools.cache
def _definition(function: Any) -> tuple[ast.FunctionDef, inspect.Signature]:
    code = function.__code__
    if code.co_freevars:
        raise NameError(f"{code.co_name} uses {code.co_freevars[0]} of an enclosing function. Pass it as an argument")
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    found = [node for node in _definitions(source) if node.name == code.co_name]
    if len(found) > 1:
        found = [node for node in found if _first_line(node) == code.co_firstlineno]
    if not found:
        raise NameError(f"{code.co_name} must be written with def, in a file that can be read")
    return found[0], inspect.signature(function, follow_wrapped=False)


def _assigned(loop: ast.AST) -> list[str]:
    return sorted({node.id for node in ast.walk(loop) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store})


def _always_returns(statements: list[ast.stmt]) -> bool:
    last = statements[-1] if statements else None
    if isinstance(last, ast.If):
        return _always_returns(last.body) and _always_returns(last.orelse)
    return isinstance(last, ast.Return)


def _is_known(value: Any) -> bool:
    return not any(isinstance(leaf, Number | Place | Fetched | Lost) for leaf in leaves(value))


def _can_run_now(function: Any, arguments: Sequence[Any]) -> bool:
    """Whether calling it once, while compiling, gives what calling it for each world would."""
    if function in ON_TUPLES or (inspect.isclass(function) and issubclass(function, tuple)):
        return all(isinstance(each, tuple) or _is_known(each) for each in arguments) or hasattr(function, "_fields")
    is_pure = (
        function in ON_CONSTANTS
        or isinstance(function, np.ufunc | enum.EnumMeta)
        or getattr(function, "__self__", None) is math
    )
    return is_pure and _is_known(tuple(arguments))


def call(memory: Memory, function: Any, arguments: Sequence[Any]) -> Any:
    if function in ALWAYS:
        return ALWAYS[function](memory, *arguments)
    if any(isinstance(each, Number | Place) for each in arguments):
        if function in ON_UNKNOWNS:
            return ON_UNKNOWNS[function](memory, *arguments)
        function = REWRITTEN.get(function, function)
    if not inspect.isfunction(function):
        if not _can_run_now(function, arguments):
            raise TypeError(f"{getattr(function, '__name__', function)} cannot be compiled for these arguments")
        result = function(*arguments)
        return tuple(result) if function in (zip, enumerate, reversed) else result
    definition, signature = _definition(function)
    bound = signature.bind(*arguments)
    bound.apply_defaults()
    frame = Frame(memory, dict(bound.arguments), function)
    frame.run(definition.body, ast.Return)
    result = frame.variables.get(RESULT)
    return result if result is None or _always_returns(definition.body) else LOST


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
            except SyntaxError as error:
                if not isinstance(node, ast.If | ast.For | ast.While) and error.lineno != node.lineno:
                    error.add_note(f"called from {self._function.__code__.co_filename}, line {node.lineno}")
                raise
            except Exception as error:
                raise refusal(error, self._function, node.lineno) from error

    def _statement(self, node: ast.stmt, way_out: type | None) -> None:
        match node:
            case ast.Expr(value):
                self._evaluate(value)
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AnnAssign(target, _, ast.expr() as value):
                self._assign(target, self.value(value))
            case ast.AugAssign(ast.Name() as target, op, value):
                self._assign(target, self._binary(op, self.value(target), self.value(value)))
            case ast.AugAssign(target, op, value):
                place = self._part(target, writing=True)
                self.memory.write(place, self._binary(op, self.memory.read(place), self.value(value)))
            case ast.Return(value) if way_out is ast.Return:
                self.variables[RESULT] = self.value(value) if value else None
            case ast.Continue() if way_out is ast.Continue:
                pass
            case ast.Pass():
                pass
            case ast.If():
                self._branch(node, node.orelse, way_out, rest_is_costly=self._is_costly(node.orelse))
            case ast.While(test, body, []):
                self.repeat(_assigned(node), lambda _: self._truth(test), lambda _: self.run(body, ast.Continue))
            case ast.For(_, ast.Call(function, [_] | [_, _] as ends, []), _, []) if self.value(function) is range:
                self._count(node, *self._entries(ends))
            case ast.For(target, items, body, []):
                for item in self._items(items):
                    self._assign(target, item)
                    self.run(body, ast.Continue)
            case _:
                raise TypeError(f"this cannot run side by side: {ast.unparse(node).splitlines()[0]}")

    def _is_costly(self, nodes: Sequence[ast.AST]) -> bool:
        """Whether code is jumped over if no world needs it.

        Other code runs for no world at times. So it must not loop, write, call more than vector algebra, or read an
        entry that may not exist. Only a written index into an array of a fixed length is sure to.
        """
        for node in (inner for outer in nodes for inner in ast.walk(outer)):
            match node:
                case ast.Call(ast.Name(name) | ast.Attribute(attr=name), arguments) if self._is_cheap(node.func, name):
                    if name in RUNS and not all(isinstance(each, ast.Constant) for each in arguments[1:]):
                        return True
                case ast.Subscript(slice=ast.Constant(), ctx=ast.Load()):
                    pass
                case ast.Call() | ast.For() | ast.While() | ast.Subscript() | ast.Attribute(ctx=ast.Store()):
                    return True
                case ast.Name(name, ast.Load()):
                    values = leaves(self.variables.get(name))
                    if any(isinstance(each, Place) and not _is_known(each.shape) for each in values):
                        return True
        return False

    def _is_cheap(self, function: ast.expr, name: str) -> bool:
        """Whether it is one of Python's, NumPy's or `geometry`'s functions, and not another of the same name."""
        match function:
            case ast.Name() if name in CHEAP:
                return self._scope(name).get(name) is vars(geometry).get(name, vars(builtins).get(name, math.floor))
            case ast.Attribute(ast.Name(module)) if name in CHEAP:
                return any(self._scope(module).get(module) is each for each in (geometry, math, np))
        return False

    def _branch(self, node: ast.If, rest: list[ast.stmt], way_out: type | None, *, rest_is_costly: bool) -> None:
        condition, branch = self._truth(node.test), object()
        self.when(condition, lambda: self.run(node.body, way_out), branch, costly=self._is_costly(node.body))
        if rest:
            self.when(self.memory.opposite(condition), lambda: self.run(rest, way_out), branch, costly=rest_is_costly)

    def _count(self, loop: ast.For, *ends: Any) -> None:
        first, last = (0, *ends) if len(ends) == 1 else ends
        if max(kind_of(first), kind_of(last)) > Kind.INT:
            raise TypeError("range takes signed integers")

        def body(rounds: Number) -> None:
            self._assign(loop.target, self.memory.binary(operator.add, first, rounds))
            self.run(loop.body, ast.Continue)

        length = self.memory.binary(operator.sub, last, first)
        self.repeat(_assigned(loop), lambda rounds: self.memory.binary(operator.lt, rounds, length), body)

    def _items(self, node: ast.expr) -> Sequence[Any]:
        items = self.value(node)
        if not isinstance(items, tuple | range | list):
            raise TypeError(f"{ast.unparse(node)} must be a tuple or a range. Index an array instead")
        return items

    def _assign(self, target: ast.expr, value: Any) -> None:
        if isinstance(target, ast.Name):
            self.variables[target.id] = value
        elif isinstance(target, ast.Tuple):
            if not isinstance(value, tuple | list) or len(value) != len(target.elts):
                raise TypeError(f"{ast.unparse(target)} takes a tuple of {len(target.elts)} entries")
            for part, entry in zip(target.elts, value, strict=True):
                self._assign(part, entry)
        else:
            self.memory.write(self._part(target, writing=True), value)

    def _part(self, node: ast.expr, *, writing: bool = False) -> Any:
        """An attribute or an entry. What is in memory is not read yet."""
        if not isinstance(node, ast.Attribute | ast.Subscript):
            raise TypeError(f"this cannot run side by side: {ast.unparse(node)}")
        whole = self.value(node.value)
        if writing and not isinstance(whole, Place):
            raise TypeError(f"{ast.unparse(node.value)} cannot be changed, as it is not an array or a record")
        if isinstance(node, ast.Subscript):
            index = self.value(node.slice)
            if isinstance(whole, Place):
                return functools.reduce(self.memory.row, index if isinstance(index, tuple) else (index,), whole)
            if not _is_known(index):
                raise TypeError("an index into a tuple must be known when the code is compiled")
            return whole[index]
        if isinstance(whole, Place) and not whole.shape:
            return self.memory.field(whole, node.attr)
        if isinstance(whole, Place) and node.attr == "size":
            return functools.reduce(functools.partial(self.memory.binary, operator.mul), whole.shape)
        if isinstance(whole, Number | Place) and node.attr != "shape":
            raise AttributeError(f"this cannot run side by side: {ast.unparse(node)}")
        return getattr(whole, node.attr)

    def _scope(self, name: str) -> dict[str, Any]:
        code, module = self._function.__code__, self._function.__globals__
        if name in self.variables or name in code.co_varnames or name in code.co_cellvars:
            return self.variables
        return module if name in module else vars(builtins)

    def _chosen(self, condition: Any, *arms: tuple[Callable[[], Any], list[ast.expr]]) -> Any:
        """Each world evaluates one of two arms. An arm is a function, and the expressions that it evaluates."""
        branch = object()
        name = f"choice {id(branch)}"

        def choose(evaluate: Callable[[], Any]) -> None:
            value = evaluate()
            self.variables[name] = value

        for is_second, (evaluate, nodes) in enumerate(arms):
            holds = self.memory.opposite(condition) if is_second else condition
            self.when(holds, functools.partial(choose, evaluate), branch, costly=self._is_costly(nodes))
        return self.variables.pop(name)

    def _first_deciding(self, op: ast.boolop, nodes: list[ast.expr], evaluate: Callable[[ast.expr], Any]) -> Any:
        """`and` or `or`, which gives the operand that decides it and evaluates none after that."""
        first, others, is_or = evaluate(nodes[0]), nodes[1:], isinstance(op, ast.Or)
        if not others:
            return first
        truth = self.memory.truth(first)
        deciding = is_or if truth is first else first
        undecided = self.memory.opposite(truth) if is_or else truth
        return self._chosen(
            undecided, (lambda: self._first_deciding(op, others, evaluate), others), (lambda: deciding, [])
        )

    def _compared(self, left: Any, ops: list[ast.cmpop], nodes: list[ast.expr]) -> Any:
        """A chain of comparisons, which evaluates each operand at most once."""
        right = self.value(nodes[0])
        holds = self._binary(ops[0], left, right)
        if not ops[1:]:
            return holds
        return self._chosen(holds, (lambda: self._compared(right, ops[1:], nodes[1:]), nodes[1:]), (lambda: False, []))

    def _binary(self, op: ast.AST, a: Any, b: Any) -> Any:
        if type(op) not in OPERATORS:
            raise TypeError(f"the operator {type(op).__name__} cannot run side by side")
        joins_tuples = isinstance(a, tuple) and OPERATORS[type(op)] not in COMPARISONS
        if not joins_tuples and not all(isinstance(each, Number) or _is_known(each) for each in (a, b)):
            raise TypeError("operators take numbers. Go through a tuple or an array entry by entry")
        return self.memory.binary(OPERATORS[type(op)], a, b)

    def _truth(self, node: ast.expr) -> Any:
        """The value of an expression of which only the truth counts."""
        if isinstance(node, ast.BoolOp):
            return self._first_deciding(node.op, node.values, self._truth)
        return self.memory.truth(self.value(node))

    def _entries(self, nodes: list[ast.expr]) -> tuple[Any, ...]:
        parts = (self._items(node.value) if isinstance(node, ast.Starred) else (self.value(node),) for node in nodes)
        return tuple(entry for part in parts for entry in part)

    def value(self, node: ast.expr) -> Any:
        """An expression's value, with NumPy's constants turned into ours."""
        value = self._evaluate(node)
        if isinstance(value, Lost):
            raise TypeError(
                f"what {ast.unparse(node)} is depends on a branch or a loop. "
                "On every way it must be a number, or a tuple of one length"
            )
        if isinstance(value, np.ndarray):
            return self.memory.read(self.memory.constant(value))
        if isinstance(value, np.uint64):
            return call(self.memory, np.uint64, [int(value)])
        return value.item() if isinstance(value, np.generic) else value

    def _evaluate(self, node: ast.expr) -> Any:
        memory = self.memory
        match node:
            case ast.Name(name):
                if name not in self._scope(name):
                    raise NameError(f"{name} has no value here")
                return self._scope(name)[name]
            case ast.Constant(constant):
                return constant
            case ast.Attribute() | ast.Subscript():
                part = self._part(node)
                return memory.read(part) if isinstance(part, Place) else part
            case ast.BinOp(left, op, right):
                return self._binary(op, self.value(left), self.value(right))
            case ast.Compare(left, ops, others):
                return self._compared(self.value(left), ops, others)
            case ast.Call(function, arguments, []):
                return call(memory, self.value(function), self._entries(arguments))
            case ast.Tuple(entries):
                return self._entries(entries)
            case ast.UnaryOp(ast.USub(), operand):
                return memory.negative(self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return memory.opposite(self._truth(operand))
            case ast.IfExp(test, first, second):
                arms = [(functools.partial(self.value, each), [each]) for each in (first, second)]
                return self._chosen(self._truth(test), *arms)
            case ast.BoolOp(op, operands):
                return self._first_deciding(op, operands, self.value)
            case ast.ListComp(entry, [ast.comprehension(target, items, [])]):
                inner, results = Frame(memory, dict(self.variables), self._function), []
                for item in self._items(items):
                    inner._assign(target, item)
                    results.append(inner.value(entry))
                return tuple(results)
        raise TypeError(f"this cannot run side by side: {ast.unparse(node)}")
