"""Branches and loops on which the worlds may disagree, and what becomes of a function's variables in them."""

from collections.abc import Callable, Iterable
from typing import Any

from .memory import Memory
from .numbers import TYPES, WORD, Kind, Number, is_number, kind_of, varies

LOST = object()  # the value of a name that would be another array or record, depending on the way that was taken


def _paired(merge: Callable[[Any, Any], Any], new: Any, old: Any) -> Any:
    """Merge two values number by number. `old` is None if the name had no value of that form."""
    if new is old:
        return new
    if isinstance(new, tuple):
        olds = old if isinstance(old, tuple) and len(old) == len(new) else [None] * len(new)
        return tuple(_paired(merge, *pair) for pair in zip(new, olds, strict=True))
    return merge(new, old if is_number(old) else None) if is_number(new) else LOST


def leaves(value: Any) -> list[Any]:
    return [leaf for part in value for leaf in leaves(part)] if isinstance(value, tuple) else [value]


class Branches:
    def __init__(self, memory: Memory, variables: dict[str, Any]) -> None:
        self.memory, self.variables = memory, variables

    def _merge(self, before: dict[str, Any], merge: Callable[[Any, Any], Any]) -> None:
        self.variables = {name: _paired(merge, value, before.get(name)) for name, value in self.variables.items()}

    def masked(self, condition: Number, body: Callable[[], None]) -> None:
        """Run the body, and let it count only for the worlds in which the condition holds."""
        memory, outer, before = self.memory, self.memory.active, dict(self.variables)
        if not varies(condition):  # it has been branched on
            body()
            return
        memory.active = memory.narrowed(condition)
        body()
        memory.active = outer
        self._merge(before, lambda new, old: new if old is None else memory.select(condition, new, old))

    def when(self, condition: Any, body: Callable[[], None], *, costly: bool) -> None:
        """A `costly` body is jumped over if no world needs it."""
        if not isinstance(condition, Number):
            if condition:
                body()
            return
        if varies(condition) and not costly:
            self.masked(condition, body)
            return
        memory, builder, before = self.memory, self.memory.builder, dict(self.variables)
        start, inside, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.cbranch(memory.anywhere(memory.narrowed(condition)), inside, after)
        builder.position_at_end(inside)
        aside, memory.aside = memory.aside, memory.aside or memory.width == 1
        self.masked(condition, body)
        end, memory.aside = builder.block, aside
        builder.branch(after)
        builder.position_at_end(after)

        def joined(new: Any, old: Any) -> Number:
            old = False if old is None else old
            kind, wide = max(kind_of(new), kind_of(old)), varies(new, old)
            phi = builder.phi(memory.shaped(TYPES[kind], wide))
            for value, block in ((new, end), (old, start)):
                with builder.goto_block(block):
                    phi.add_incoming(memory.code(value, kind, wide), block)
            return Number(phi, kind)

        self._merge(before, joined)

    def repeat(self, changed: Iterable[str], test: Callable[[Number], Any], body: Callable[[Number], None]) -> None:
        """Run the body while the test holds for any world. Both get the number of rounds so far."""
        memory, builder, wide = self.memory, self.memory.builder, self.memory.width > 1
        start, (head, inside, after) = builder.block, (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)

        def carried(value: Any, _: Any) -> Number:
            phi = builder.phi(memory.shaped(TYPES[kind_of(value)], wide))
            with builder.goto_block(start):
                phi.add_incoming(memory.code(value, kind_of(value), wide), start)
            return Number(phi, kind_of(value))

        rounds = Number(builder.phi(WORD), Kind.INT)
        rounds.code.add_incoming(WORD(0), start)
        kept = {name: _paired(carried, self.variables.get(name), LOST) for name in changed}
        self.variables |= kept
        condition = memory.truth(test(rounds))
        condition = Number(memory.code(condition, Kind.BOOL, varies(condition)), Kind.BOOL)
        builder.cbranch(memory.anywhere(memory.narrowed(condition)), inside, after)

        builder.position_at_end(inside)
        self.masked(condition, lambda: body(rounds))
        for name, value in kept.items():
            for phi, last in zip(leaves(value), leaves(self.variables[name]), strict=value is not LOST):
                if phi is not LOST:
                    phi.code.add_incoming(memory.code(last, phi.kind, wide), builder.block)
        rounds.code.add_incoming(builder.add(rounds.code, WORD(1)), builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        self.variables |= kept
