"""Translating a function's Python source, statement by statement, into SIMD instructions.

The translator works like an interpreter of the syntax tree. The value of an expression is a Python constant, a
`Number`, a `Location`, or a tuple of these. Calls are inlined, and loops over tuples are unrolled.
"""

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

from .arithmetic import COMPARISONS, Kind, Number, Operator, kind_of
from .control_flow import DIVERGENT, ControlFlow, Divergent, leaves
from .functions import ENTRY_LOADERS, REPLACEMENTS, RUNTIME_FUNCTIONS, SPECIAL_FUNCTIONS, SPECULATABLE, LoadedRecord
from .memory import Location, Memory

OPERATORS: dict[type, Operator] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.BitAnd: operator.and_, ast.BitOr: operator.or_, ast.BitXor: operator.xor},
    **{ast.LShift: operator.lshift, ast.RShift: operator.rshift, ast.Eq: operator.eq, ast.NotEq: operator.ne},
    **{ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt, ast.GtE: operator.ge},
}
TUPLE_FUNCTIONS = (len, tuple, zip, enumerate, reversed)  # these only count or arrange a tuple's entries
CONSTANT_FUNCTIONS = (*RUNTIME_FUNCTIONS, *TUPLE_FUNCTIONS, range, round, sum, pow, all, any, np.float64, np.bool_)
RESULT = "return"  # the key of a function's result among its variables. No variable can have this name.


def unsupported(error: Exception, function: Any, line: int) -> SyntaxError:
    """Return the error for code that cannot be compiled, with its file and line."""
    file = function.__code__.co_filename
    return SyntaxError(f"in {function.__name__}: {error}", (file, line, None, linecache.getline(file, line)))


@functools.cache
def _definitions(source: str) -> list[ast.FunctionDef]:
    """Return every `def` in a file. Expressions, which are most of its syntax tree, contain none and are skipped."""
    nodes: list[ast.AST] = [ast.parse(source)]
    for node in nodes:
        nodes.extend(child for child in ast.iter_child_nodes(node) if not isinstance(child, ast.expr))
    return [node for node in nodes if isinstance(node, ast.FunctionDef)]


def _first_line(node: ast.FunctionDef) -> int:
    return node.decorator_list[0].lineno if node.decorator_list else node.lineno


@functools.cache
def _definition(function: Any) -> tuple[ast.FunctionDef, inspect.Signature]:
    """Return a function's syntax tree, from its source file, and its signature."""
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
    """Return the names that are assigned anywhere in a loop."""
    return sorted({node.id for node in ast.walk(loop) if isinstance(node, ast.Name) and type(node.ctx) is ast.Store})


def _always_returns(statements: list[ast.stmt]) -> bool:
    last = statements[-1] if statements else None
    if isinstance(last, ast.If):
        return _always_returns(last.body) and _always_returns(last.orelse)
    return isinstance(last, ast.Return)


def _is_constant(value: Any) -> bool:
    """Return whether a value is completely known at compile time."""
    return not any(isinstance(leaf, Number | Location | LoadedRecord | Divergent) for leaf in leaves(value))


def _can_fold(function: Any, arguments: Sequence[Any]) -> bool:
    """Return whether one call at compile time gives the same result as a call for each world at run time."""
    if function in TUPLE_FUNCTIONS or (inspect.isclass(function) and issubclass(function, tuple)):
        return all(isinstance(each, tuple) or _is_constant(each) for each in arguments) or hasattr(function, "_fields")
    is_pure = (
        function in CONSTANT_FUNCTIONS
        or isinstance(function, np.ufunc | enum.EnumMeta)
        or getattr(function, "__self__", None) is math
    )
    return is_pure and _is_constant(tuple(arguments))


def call(memory: Memory, function: Any, arguments: Sequence[Any]) -> Any:
    """Emit a call and return its value. A built-in has its own emitter, and a Python function is inlined."""
    if function in SPECIAL_FUNCTIONS:
        return SPECIAL_FUNCTIONS[function](memory, *arguments)
    if any(isinstance(each, Number | Location) for each in arguments):
        if function in RUNTIME_FUNCTIONS:
            return RUNTIME_FUNCTIONS[function](memory, *arguments)
        function = REPLACEMENTS.get(function, function)
    if not inspect.isfunction(function):
        if not _can_fold(function, arguments):
            raise TypeError(f"{getattr(function, '__name__', function)} cannot be compiled for these arguments")
        result = function(*arguments)
        return tuple(result) if function in (zip, enumerate, reversed) else result
    definition, signature = _definition(function)
    bound = signature.bind(*arguments)
    bound.apply_defaults()
    frame = Frame(memory, dict(bound.arguments), function)
    frame.run(definition.body, ast.Return)
    result = frame.variables.get(RESULT)
    return result if result is None or _always_returns(definition.body) else DIVERGENT


class Frame(ControlFlow):
    """The translation of one call of a function, with its local variables."""

    def __init__(self, memory: Memory, variables: dict[str, Any], function: Callable[..., Any]) -> None:
        super().__init__(memory, variables)
        self._function = function

    def run(self, statements: list[ast.stmt], allowed_exit: type | None) -> None:
        """Translate statements. `allowed_exit` is `ast.Return` or `ast.Continue` if that statement may end them."""
        for location, node in enumerate(statements):
            rest = statements[location + 1 :]
            try:
                if isinstance(node, ast.If) and isinstance(node.body[-1], ast.Return | ast.Continue):
                    self._branch(node, node.orelse + rest, allowed_exit, rest_is_costly=True)
                    return
                self._statement(node, None if rest else allowed_exit)
            except SyntaxError as error:
                if not isinstance(node, ast.If | ast.For | ast.While) and error.lineno != node.lineno:
                    error.add_note(f"called from {self._function.__code__.co_filename}, line {node.lineno}")
                raise
            except Exception as error:
                raise unsupported(error, self._function, node.lineno) from error

    def _statement(self, node: ast.stmt, allowed_exit: type | None) -> None:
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
                location = self._locate(target, writing=True)
                self.memory.write(location, self._binary(op, self.memory.read(location), self.value(value)))
            case ast.Return(value) if allowed_exit is ast.Return:
                self.variables[RESULT] = self.value(value) if value else None
            case ast.Continue() if allowed_exit is ast.Continue:
                pass
            case ast.Pass():
                pass
            case ast.If():
                self._branch(node, node.orelse, allowed_exit, rest_is_costly=self._is_costly(node.orelse))
            case ast.While(test, body, []):
                self.emit_loop(_assigned(node), lambda _: self._truth(test), lambda _: self.run(body, ast.Continue))
            case ast.For(_, ast.Call(function, [_] | [_, _] as ends, []), _, []) if self.value(function) is range:
                self._range_loop(node, *self._entries(ends))
            case ast.For(target, items, body, []):
                for item in self._items(items):
                    self._assign(target, item)
                    self.run(body, ast.Continue)
            case _:
                raise TypeError(f"this cannot be vectorized: {ast.unparse(node).splitlines()[0]}")

    def _is_costly(self, nodes: Sequence[ast.AST]) -> bool:
        """Return whether the code in `nodes`, an arm of an `if`, must be jumped over when no world needs it.

        Other code is executed speculatively, at times for no active world. So it must not loop, write, call more than
        vector algebra, or read an entry that may not exist. Only a literal index into an array of fixed length is safe.
        """
        for node in (inner for outer in nodes for inner in ast.walk(outer)):
            match node:
                case ast.Call(function, arguments) if cheap := self._speculatable(function):
                    if cheap in ENTRY_LOADERS and not all(isinstance(each, ast.Constant) for each in arguments[1:]):
                        return True
                case ast.Subscript(slice=ast.Constant(), ctx=ast.Load()):
                    pass
                case ast.Call() | ast.For() | ast.While() | ast.Subscript() | ast.Attribute(ctx=ast.Store()):
                    return True
                case ast.Name(name, ast.Load()):
                    values = leaves(self.variables.get(name))
                    if any(isinstance(each, Location) and not _is_constant(each.shape) for each in values):
                        return True
        return False

    def _speculatable(self, callee: ast.expr) -> Any:
        """Return the function that `callee` names if it is a Python built-in or in `SPECULATABLE`, or else None."""
        match callee:
            case ast.Name(name):
                function = self._scope(name).get(name)
            case ast.Attribute(ast.Name(module), name) if inspect.ismodule(self._scope(module).get(module)):
                function = getattr(self._scope(module)[module], name, None)
            case _:
                return None
        is_builtin = function is vars(builtins).get(name)
        return function if is_builtin or (callable(function) and function in SPECULATABLE) else None

    def _branch(self, node: ast.If, rest: list[ast.stmt], allowed_exit: type | None, *, rest_is_costly: bool) -> None:
        """Translate an `if`, with the statements `rest` as its `else` arm."""
        condition, branch = self._truth(node.test), object()
        self.emit_if(condition, lambda: self.run(node.body, allowed_exit), branch, costly=self._is_costly(node.body))
        if rest:
            self.emit_if(
                self.memory.logical_not(condition), lambda: self.run(rest, allowed_exit), branch, costly=rest_is_costly
            )

    def _range_loop(self, loop: ast.For, *ends: Any) -> None:
        """Translate `for ... in range(...)`, whose ends may differ between the worlds."""
        first, last = (0, *ends) if len(ends) == 1 else ends
        if max(kind_of(first), kind_of(last)) > Kind.INT:
            raise TypeError("range takes signed integers")

        def body(iteration: Number) -> None:
            self._assign(loop.target, self.memory.binary(operator.add, first, iteration))
            self.run(loop.body, ast.Continue)

        length = self.memory.binary(operator.sub, last, first)
        self.emit_loop(_assigned(loop), lambda iteration: self.memory.binary(operator.lt, iteration, length), body)

    def _items(self, node: ast.expr) -> Sequence[Any]:
        """Return the entries of a tuple or a constant range, over which a loop is unrolled."""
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
            self.memory.write(self._locate(target, writing=True), value)

    def _locate(self, node: ast.expr, *, writing: bool = False) -> Any:
        """Evaluate an attribute or a subscript. A number in memory is returned as its `Location`, and not loaded."""
        if not isinstance(node, ast.Attribute | ast.Subscript):
            raise TypeError(f"this cannot be vectorized: {ast.unparse(node)}")
        whole = self.value(node.value)
        if writing and not isinstance(whole, Location):
            raise TypeError(f"{ast.unparse(node.value)} cannot be changed, as it is not an array or a record")
        if isinstance(node, ast.Subscript):
            index = self.value(node.slice)
            if isinstance(whole, Location):
                return functools.reduce(self.memory.row, index if isinstance(index, tuple) else (index,), whole)
            if not _is_constant(index):
                raise TypeError("an index into a tuple must be known when the code is compiled")
            return whole[index]
        if isinstance(whole, Location) and not whole.shape:
            return self.memory.field(whole, node.attr)
        if isinstance(whole, Location) and node.attr == "size":
            return functools.reduce(functools.partial(self.memory.binary, operator.mul), whole.shape)
        if isinstance(whole, Number | Location) and node.attr != "shape":
            raise AttributeError(f"this cannot be vectorized: {ast.unparse(node)}")
        return getattr(whole, node.attr)

    def _scope(self, name: str) -> dict[str, Any]:
        """Return the dictionary in which Python would look up a name: the locals, the globals or the built-ins."""
        code, module = self._function.__code__, self._function.__globals__
        if name in self.variables or name in code.co_varnames or name in code.co_cellvars:
            return self.variables
        return module if name in module else vars(builtins)

    def _conditional(self, condition: Any, *arms: tuple[Callable[[], Any], list[ast.expr]]) -> Any:
        """Emit a choice between two arms, each given as a function that evaluates it and the expressions in it."""
        branch = object()
        name = f"choice {id(branch)}"

        def choose(evaluate: Callable[[], Any]) -> None:
            value = evaluate()
            self.variables[name] = value

        for is_second, (evaluate, nodes) in enumerate(arms):
            holds = self.memory.logical_not(condition) if is_second else condition
            self.emit_if(holds, functools.partial(choose, evaluate), branch, costly=self._is_costly(nodes))
        return self.variables.pop(name)

    def _short_circuit(self, op: ast.boolop, nodes: list[ast.expr], evaluate: Callable[[ast.expr], Any]) -> Any:
        """Translate `and` or `or`, which returns the operand that decides it and evaluates no later operand."""
        first, others, is_or = evaluate(nodes[0]), nodes[1:], isinstance(op, ast.Or)
        if not others:
            return first
        truth = self.memory.truth(first)
        deciding = is_or if truth is first else first
        undecided = self.memory.logical_not(truth) if is_or else truth
        return self._conditional(
            undecided, (lambda: self._short_circuit(op, others, evaluate), others), (lambda: deciding, [])
        )

    def _comparison(self, left: Any, ops: list[ast.cmpop], nodes: list[ast.expr]) -> Any:
        """Translate a chain of comparisons, such as `a < b < c`, which evaluates each operand at most once."""
        right = self.value(nodes[0])
        holds = self._binary(ops[0], left, right)
        if not ops[1:]:
            return holds
        return self._conditional(
            holds, (lambda: self._comparison(right, ops[1:], nodes[1:]), nodes[1:]), (lambda: False, [])
        )

    def _binary(self, op: ast.AST, a: Any, b: Any) -> Any:
        if type(op) not in OPERATORS:
            raise TypeError(f"the operator {type(op).__name__} cannot be vectorized")
        joins_tuples = isinstance(a, tuple) and OPERATORS[type(op)] not in COMPARISONS
        if not joins_tuples and not all(isinstance(each, Number) or _is_constant(each) for each in (a, b)):
            raise TypeError("operators take numbers. Go through a tuple or an array entry by entry")
        return self.memory.binary(OPERATORS[type(op)], a, b)

    def _truth(self, node: ast.expr) -> Any:
        """Evaluate an expression as a condition."""
        if isinstance(node, ast.BoolOp):
            return self._short_circuit(node.op, node.values, self._truth)
        return self.memory.truth(self.value(node))

    def _entries(self, nodes: list[ast.expr]) -> tuple[Any, ...]:
        """Evaluate the entries of a tuple or the arguments of a call, and expand those that have a star."""
        parts = (self._items(node.value) if isinstance(node, ast.Starred) else (self.value(node),) for node in nodes)
        return tuple(entry for part in parts for entry in part)

    def value(self, node: ast.expr) -> Any:
        """Evaluate an expression whose value is used. Convert NumPy constants, and refuse a divergent value."""
        value = self._evaluate(node)
        if isinstance(value, Divergent):
            raise TypeError(
                f"what {ast.unparse(node)} is depends on a branch or a loop. "
                "On every path it must be a number, or a tuple of one length"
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
                    raise NameError(f"{name} is not defined here. Import it, or assign it before this line")
                return self._scope(name)[name]
            case ast.Constant(constant):
                return constant
            case ast.Attribute() | ast.Subscript():
                part = self._locate(node)
                return memory.read(part) if isinstance(part, Location) else part
            case ast.BinOp(left, op, right):
                return self._binary(op, self.value(left), self.value(right))
            case ast.Compare(left, ops, others):
                return self._comparison(self.value(left), ops, others)
            case ast.Call(function, arguments, []):
                return call(memory, self.value(function), self._entries(arguments))
            case ast.Tuple(entries):
                return self._entries(entries)
            case ast.UnaryOp(ast.USub(), operand):
                return memory.negative(self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return memory.logical_not(self._truth(operand))
            case ast.IfExp(test, first, second):
                arms = [(functools.partial(self.value, each), [each]) for each in (first, second)]
                return self._conditional(self._truth(test), *arms)
            case ast.BoolOp(op, operands):
                return self._short_circuit(op, operands, self.value)
            case ast.ListComp(entry, [ast.comprehension(target, items, [])]):
                inner, results = Frame(memory, dict(self.variables), self._function), []
                for item in self._items(items):
                    inner._assign(target, item)
                    results.append(inner.value(entry))
                return tuple(results)
        raise TypeError(f"this cannot be vectorized: {ast.unparse(node)}")
