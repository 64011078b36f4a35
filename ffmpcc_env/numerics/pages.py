"""Tables that lie together in memory, so that they can have large pages.

A step goes through more pages of 4 kB than the processor keeps the addresses of. NumPy asks Linux for pages of 2 MB,
but only for an array of 4 MB or more.
"""

import itertools
import math
from typing import Any

import numpy as np

LINE, PAGE = 64, 2**21  # bytes


def zeros_together(*tables: tuple[tuple[int, ...], np.dtype[Any]]) -> list[Any]:
    """`np.zeros` of each shape and type. The memory is in use at once, and for as long as any of them lives."""
    sizes = [math.prod(shape) * kind.itemsize for shape, kind in tables]
    *starts, total = itertools.accumulate((size + -size % LINE for size in sizes), initial=0)
    boundary = PAGE if PAGE <= total < 8 * PAGE else LINE  # a longer block is nearly all whole pages anyway
    room = np.empty(total + boundary, np.uint8)
    block = room[-room.ctypes.data % boundary :][:total]
    block.fill(0)
    return [np.ndarray(*table, block, start) for table, start in zip(tables, starts, strict=True)]
