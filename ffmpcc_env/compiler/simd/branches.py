"""Branches and loops on which the worlds may disagree, and what becomes of a function's variables in them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from .memory import Memory
from .numbers import TYPES, WORD, Kind, Number, is_number, kind_of, varies

UNSET = object()  # the value of a name that has never been assigned. No valid program reads it.


@dataclass(frozen=True, eq=False)
class Lost:
    """The value of a name that differs between the worlds in more than its numbers, as one of two arrays does.

    The name can be assigned again, but not read. If the first arm of a `branch` has left a `value` in it, the second
    arm can make it whole again by assigning one of the same form.
    """

    branch: object = None
    value: Any = None


LOST = Lost()


def leaves(value: Any) -> list[Any]:
    return [leaf for part in value for leaf in leaves(part)] if isinstance(value, tuple) else [value]


def _like(model: tuple[Any, ...], parts: Iterable[Any]) -> tuple[Any, ...]:
    """A tuple of the model's class, which may have named fields."""
    return tuple.__new__(type(model), parts)


def _same_form(a: Any, b: Any) -> bool:
    """Whether both are numbers, or both are tuples of one class and length."""
    if isinstance(a, tuple):
        return type(a) is type(b) and len(a) == len(b)
    return is_number(a) and is_number(b)


def _paired(merge: Callable[[Any, Any], Any], new: Any, old: Any, branch: object) -> Any:
    """Merge the value that an arm of a `branch` has left in a name with the `old` one, number by number."""
    if new is old:
        return new
    if isinstance(old, Lost) and old.branch is branch:
        old = old.value
    if new is None and (old is None or old is UNSET):
        return None
    if not (is_number(new) or isinstance(new, tuple)):
        return LOST
    if old is not UNSET and not _same_form(new, old):
        return Lost(branch, _paired(merge, new, UNSET, branch))
    if isinstance(new, tuple):
        olds = [UNSET] * len(new) if old is UNSET else old
        return _like(new, (_paired(merge, *pair, branch) for pair in zip(new, olds, strict=True)))
    return merge(new, old)


class Branches:
    def __init__(self, memory: Memory, variables: dict[str, Any]) -> None:
        self.memory, self.variables = memory, variables

    def when(self, condition: Any, body: Callable[[], None], branch: object, *, costly: bool) -> None:
        """Run one arm of a `branch`, which is any object that only its two arms share.

        A `costly` body is jumped over if no world needs it.
        """
        if not isinstance(condition, Number):
            if condition:
                body()
            return
        memory, builder, before = self.memory, self.memory.builder, dict(self.variables)
        outer, aside, jumps = memory.active, memory.aside, costly or not varies(condition)
        if jumps:
            start, inside, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
            builder.cbranch(memory.anywhere(memory.narrowed(condition)), inside, after)
            builder.position_at_end(inside)
            memory.aside = aside or memory.width == 1
        if varies(condition):
            memory.active = memory.narrowed(condition)
        body()
        memory.active, memory.aside = outer, aside
        if jumps:
            end = builder.block
            builder.branch(after)
            builder.position_at_end(after)

        def selected(new: Any, old: Any) -> Any:
            return memory.select(condition, new, old) if varies(condition) and old is not UNSET else new

        def joined(new: Any, old: Any) -> Number:
            with builder.goto_block(end):
                new = selected(new, old)
            old = False if old is UNSET else old
            kind, wide = max(kind_of(new), kind_of(old)), varies(new, old)
            phi = builder.phi(memory.shaped(TYPES[kind], wide))
            for value, block in ((new, end), (old, start)):
                with builder.goto_block(block):
                    phi.add_incoming(memory.code(value, kind, wide), block)
            return Number(phi, kind)

        self.variables = {
            name: _paired(joined if jumps else selected, value, before.get(name, UNSET), branch)
            for name, value in self.variables.items()
        }

    def repeat(self, changed: Iterable[str], test: Callable[[Number], Any], body: Callable[[Number], None]) -> None:
        """Run the body while the test holds for any world. Both get the number of rounds so far."""
        memory, builder, wide = self.memory, self.memory.builder, self.memory.width > 1
        start, (head, inside, after) = builder.block, (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)

        def carried(value: Any) -> Any:
            if isinstance(value, tuple):
                return _like(value, map(carried, value))
            if not is_number(value):
                return LOST
            phi = builder.phi(memory.shaped(TYPES[kind_of(value)], wide))
            with builder.goto_block(start):
                phi.add_incoming(memory.code(value, kind_of(value), wide), start)
            return Number(phi, kind_of(value))

        def carry_on(name: str, first: Any, last: Any) -> None:
            if first is LOST:
                return
            if not _same_form(first, last):
                raise TypeError(f"{name} must keep its form in a loop: a number, or a tuple of one length")
            if isinstance(first, tuple):
                for pair in zip(first, last, strict=True):
                    carry_on(name, *pair)
                return
            if varies(condition) and last is not first:
                last = memory.select(condition, last, first)
            first.code.add_incoming(memory.code(last, first.kind, wide), builder.block)

        rounds = Number(builder.phi(WORD), Kind.INT)
        rounds.code.add_incoming(WORD(0), start)
        kept = {name: carried(self.variables.get(name)) for name in changed}
        self.variables |= kept
        outer, writes, condition = memory.active, memory.writes, memory.truth(test(rounds))
        if memory.writes != writes:  # a world that is done would go on writing
            raise TypeError("a loop's condition must not write to memory")
        condition = Number(memory.code(condition, Kind.BOOL, varies(condition)), Kind.BOOL)
        builder.cbranch(memory.anywhere(memory.narrowed(condition)), inside, after)

        builder.position_at_end(inside)
        if varies(condition):
            memory.active = memory.narrowed(condition)
        body(rounds)
        memory.active = outer
        for name, value in kept.items():
            carry_on(name, value, self.variables[name])
        rounds.code.add_incoming(builder.add(rounds.code, WORD(1)), builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        self.variables |= kept
