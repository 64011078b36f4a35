"""Sharing data among the worlds of a batch: each distinct course or scenario is processed and stored only once."""

from collections.abc import Callable, Hashable, Sequence
from typing import Generic, TypeVar

import numpy as np

from ..compiler import Array

Key = TypeVar("Key", bound=Hashable)


class RaggedArray(Generic[Key]):
    """One table for each world, of varying length, all stored in one array that a kernel can read.

    Worlds with the same key share one table. A world's table can be replaced cheaply: the new table is appended, and
    the tables that no world uses are dropped only when the array is full.

    Attributes:
        rows: all the tables, end to end.
        spans: (worlds, 2): the index of the first row of each world's table, and the table's length minus 1.
    """

    def __init__(self, make: Callable[[Key], Array], keys: Sequence[Key], kept: Sequence[Key] = ()) -> None:
        """`make` builds a key's table, and `keys` has each world's key. The tables of `kept` are never dropped."""
        self._make_table, self._keys, self._kept = make, list(keys), list(kept)
        self._pack({key: make(key) for key in dict.fromkeys([*keys, *kept])}, with_spare=False)

    def put(self, world: int, key: Key) -> bool:
        """Give a world the table of `key`. Return True if `rows` is a new array, where any table may have moved."""
        if key not in self._span_of:
            table = self._make_table(key)
            if self._filled + len(table) > len(self.rows):
                self._keys[world] = key
                used = dict.fromkeys([*self._keys, *self._kept])
                self._pack({each: table if each == key else self._table(each) for each in used}, with_spare=True)
                return True
            self._append(key, table)
        self._keys[world], self.spans[world] = key, self._span_of[key]
        return False

    def _table(self, key: Key) -> Array:
        first, following = self._span_of[key]
        return self.rows[first : first + following + 1]

    def _append(self, key: Key, table: Array) -> None:
        self.rows[self._filled : self._filled + len(table)] = table
        self._span_of[key] = (self._filled, len(table) - 1)
        self._filled += len(table)

    def _pack(self, tables: dict[Key, Array], with_spare: bool) -> None:
        """Copy the tables into a new array. Doubling its size keeps the amortised time of `put` constant."""
        size, first = sum(map(len, tables.values())), next(iter(tables.values()))
        self.rows: Array = np.zeros((2 * size if with_spare else size, *first.shape[1:]), first.dtype)
        self._span_of: dict[Key, tuple[int, int]] = {}
        self._filled = 0
        for key, table in tables.items():
            self._append(key, table)
        self.spans = np.array([self._span_of[key] for key in self._keys])


Item = TypeVar("Item")


def unique_by_identity(items: Sequence[Item]) -> tuple[list[Item], list[int]]:
    """Return the distinct objects among `items`, and for each item its index among them.

    Objects are compared by identity, because a long path is slow to compare by value.
    """
    unique = {id(item): item for item in items}
    indices = {key: index for index, key in enumerate(unique)}
    return list(unique.values()), [indices[id(item)] for item in items]
