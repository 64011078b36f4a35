"""A table for each world, all in one array for compiled code, where a world's table can be changed cheaply."""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import numpy as np

from ..compiler import Array

Key = TypeVar("Key", bound=Hashable)


class RaggedArray(Generic[Key]):
    """Worlds with the same key share a table. A new one is appended, and when there is no room the unused ones go.

    Attributes:
        rows: all the tables, end to end.
        spans: (worlds, 2): the first row of each world's table, and how many follow it.
    """

    def __init__(self, make: Callable[[Key], Array], keys: Sequence[Key], kept: Sequence[Key] = ()) -> None:
        """`make` gives a key's table. The tables of `kept` stay even while no world uses them."""
        self._make, self._keys, self._kept = make, list(keys), list(kept)
        self._pack({key: make(key) for key in dict.fromkeys([*keys, *kept])}, room=0)

    def put(self, world: int, key: Key) -> bool:
        """Give a world another table. True if the other worlds' have moved, and `rows` is a new array."""
        if key not in self._places:
            table = self._make(key)
            if self._filled + len(table) > len(self.rows):
                self._keys[world] = key
                used = dict.fromkeys([*self._keys, *self._kept])
                self._pack({each: table if each == key else self._table(each) for each in used}, room=1)
                return True
            self._append(key, table)
        self._keys[world], self.spans[world] = key, self._places[key]
        return False

    def _table(self, key: Key) -> Array:
        first, following = self._places[key]
        return self.rows[first : first + following + 1]

    def _append(self, key: Key, table: Array) -> None:
        self.rows[self._filled : self._filled + len(table)] = table
        self._places[key] = (self._filled, len(table) - 1)
        self._filled += len(table)

    def _pack(self, tables: dict[Key, Array], room: int) -> None:
        """With as much room again as is in use, each row is copied only a few times however many tables come."""
        size, first = sum(map(len, tables.values())), next(iter(tables.values()))
        self.rows: Array = np.zeros(((1 + room) * size, *first.shape[1:]), first.dtype)
        self._places: dict[Key, tuple[int, int]] = {}
        self._filled = 0
        for key, table in tables.items():
            self._append(key, table)
        self.spans = np.array([self._places[key] for key in self._keys])


# Doing the work for a scenario or a course once, however many worlds share it.

Item = TypeVar("Item")


def unique_by_identity(items: Sequence[Item]) -> tuple[list[Item], list[int]]:
    """Each object once, and every item's place among them. It goes by identity: a long path is slow to compare."""
    unique = {id(item): item for item in items}
    places = {key: place for place, key in enumerate(unique)}
    return list(unique.values()), [places[id(item)] for item in items]
