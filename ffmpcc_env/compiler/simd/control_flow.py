"""Emitting branches and loops whose condition can differ between the worlds, and merging the variables after them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from .arithmetic import TYPES, WORD, Kind, Number, is_number, is_varying, kind_of
from .memory import Memory

UNSET = object()  # the value of a name that has never been assigned. No valid program reads it.


@dataclass(frozen=True, eq=False)
class Divergent:
    """The value of a name that cannot be merged lane by lane, such as one array in some worlds and another in the rest.

    The name can be assigned again, but not read. If the first arm of an `if` (identified by `branch`) has left `value`
    in the name, then the second arm can make the name readable again by assigning a value of the same form.
    """

    branch: object = None
    value: Any = None


DIVERGENT = Divergent()


def leaves(value: Any) -> list[Any]:
    """Return the entries of nested tuples as one flat list."""
    return [leaf for part in value for leaf in leaves(part)] if isinstance(value, tuple) else [value]


def _like(model: tuple[Any, ...], parts: Iterable[Any]) -> tuple[Any, ...]:
    """Return a tuple of the same class as `model`, which may be a named tuple."""
    return tuple.__new__(type(model), parts)


def _same_form(a: Any, b: Any) -> bool:
    """Return whether both are numbers, or both are tuples of the same class and length."""
    if isinstance(a, tuple):
        return type(a) is type(b) and len(a) == len(b)
    return is_number(a) and is_number(b)


def _merge_values(merge: Callable[[Any, Any], Any], new: Any, old: Any, branch: object) -> Any:
    """Merge a name's `new` value after one arm of a `branch` with its `old` value, calling `merge` on each number."""
    if new is old:
        return new
    if isinstance(old, Divergent) and old.branch is branch:
        old = old.value
    if new is None and (old is None or old is UNSET):
        return None
    if not (is_number(new) or isinstance(new, tuple)):
        return DIVERGENT
    if old is not UNSET and not _same_form(new, old):
        return Divergent(branch, _merge_values(merge, new, UNSET, branch))
    if isinstance(new, tuple):
        olds = [UNSET] * len(new) if old is UNSET else old
        return _like(new, (_merge_values(merge, *pair, branch) for pair in zip(new, olds, strict=True)))
    return merge(new, old)


class ControlFlow:
    """Emits the branches and loops of one function. `variables` holds the current value of each local name."""

    def __init__(self, memory: Memory, variables: dict[str, Any]) -> None:
        self.memory, self.variables = memory, variables

    def emit_if(self, condition: Any, body: Callable[[], None], branch: object, *, costly: bool) -> None:
        """Emit one arm of an `if`, with the worlds masked out in which `condition` does not hold.

        `branch` is any object that identifies the `if`, and is the same for both arms. A `costly` body is jumped over
        when no world needs it. Any other body with a varying condition always runs, and its results are selected.
        """
        if not isinstance(condition, Number):
            if condition:
                body()
            return
        memory, builder, before = self.memory, self.memory.builder, dict(self.variables)
        outer, skippable, branches = memory.mask, memory.skippable, costly or not is_varying(condition)
        if branches:
            start, inside, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
            builder.cbranch(memory.any_lane(memory.masked(condition)), inside, after)
            builder.position_at_end(inside)
            memory.skippable = skippable or memory.width == 1
        if is_varying(condition):
            memory.mask = memory.masked(condition)
        body()
        memory.mask, memory.skippable = outer, skippable
        if branches:
            end = builder.block
            builder.branch(after)
            builder.position_at_end(after)

        def selected(new: Any, old: Any) -> Any:
            return memory.select(condition, new, old) if is_varying(condition) and old is not UNSET else new

        def joined(new: Any, old: Any) -> Number:
            with builder.goto_block(end):
                new = selected(new, old)
            old = False if old is UNSET else old
            kind, as_vector = max(kind_of(new), kind_of(old)), is_varying(new, old)
            phi = builder.phi(memory.llvm_type(TYPES[kind], as_vector))
            for value, block in ((new, end), (old, start)):
                with builder.goto_block(block):
                    phi.add_incoming(memory.code(value, kind, as_vector), block)
            return Number(phi, kind)

        self.variables = {
            name: _merge_values(joined if branches else selected, value, before.get(name, UNSET), branch)
            for name, value in self.variables.items()
        }

    def emit_loop(self, changed: Iterable[str], test: Callable[[Number], Any], body: Callable[[Number], None]) -> None:
        """Emit a loop that runs `body` while `test` holds in any world. Both are called with the iteration's number.

        `changed` lists the names that the body assigns. Each number in them is carried round the loop by a phi node.
        """
        memory, builder, as_vector = self.memory, self.memory.builder, self.memory.width > 1
        start, (head, inside, after) = builder.block, (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)

        def open_phi(value: Any) -> Any:
            if isinstance(value, tuple):
                return _like(value, map(open_phi, value))
            if not is_number(value):
                return DIVERGENT
            phi = builder.phi(memory.llvm_type(TYPES[kind_of(value)], as_vector))
            with builder.goto_block(start):
                phi.add_incoming(memory.code(value, kind_of(value), as_vector), start)
            return Number(phi, kind_of(value))

        def close_phi(name: str, first: Any, last: Any) -> None:
            if first is DIVERGENT:
                return
            if not _same_form(first, last):
                raise TypeError(f"{name} must keep its form in a loop: a number, or a tuple of one length")
            if isinstance(first, tuple):
                for pair in zip(first, last, strict=True):
                    close_phi(name, *pair)
                return
            if is_varying(condition) and last is not first:
                last = memory.select(condition, last, first)
            first.code.add_incoming(memory.code(last, first.kind, as_vector), builder.block)

        iteration = Number(builder.phi(WORD), Kind.INT)
        iteration.code.add_incoming(WORD(0), start)
        carried = {name: open_phi(self.variables.get(name)) for name in changed}
        self.variables |= carried
        outer, writes, condition = memory.mask, memory.writes, memory.truth(test(iteration))
        if memory.writes != writes:  # a world that has left the loop would go on writing
            raise TypeError("a loop's condition must not write to memory")
        condition = Number(memory.code(condition, Kind.BOOL, is_varying(condition)), Kind.BOOL)
        builder.cbranch(memory.any_lane(memory.masked(condition)), inside, after)

        builder.position_at_end(inside)
        if is_varying(condition):
            memory.mask = memory.masked(condition)
        body(iteration)
        memory.mask = outer
        for name, value in carried.items():
            close_phi(name, value, self.variables[name])
        iteration.code.add_incoming(builder.add(iteration.code, WORD(1)), builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        self.variables |= carried
