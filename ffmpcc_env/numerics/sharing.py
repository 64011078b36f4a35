"""Doing the work for a scenario or a course once, however many worlds share it."""

from collections.abc import Sequence
from typing import TypeVar

Item = TypeVar("Item")


def distinct(items: Sequence[Item]) -> tuple[list[Item], list[int]]:
    """Each object once, and every item's place among them. It goes by identity: a long path is slow to compare."""
    unique = {id(item): item for item in items}
    places = {key: place for place, key in enumerate(unique)}
    return list(unique.values()), [places[id(item)] for item in items]
