"""Code that is written for one world, and runs for several at once in the processor's vector registers.

    @kernel
    @side_by_side(4)
    def fall(world, period, drones):
        for index in range(drones.shape[1]):
            drone = drones[world, index]
            if drone.height > 0:
                drone.height -= drone.speed * period

    fall(np.array([0, 2, 3, 7, 9]), 0.02, drones)

Each number that depends on the world becomes a register with an entry for each of four worlds. Where they disagree
on an `if`, both sides run and each world keeps its own result; a `while` goes on until the last world is done. Every
world goes through the same instructions, so its numbers do not depend on its company.

The language is that of our subroutines, which it may call: numbers, tuples, records and arrays, with the functions in
`functions.py`. It differs from Numba in these ways:

- An index is never negative, and `int` holds 32 bits.
- There is no `break`. `return` and `continue` end a function or a loop's body, or an `if` that stands directly in one.
- A name that changes in a loop keeps the kind that it had before: start a sum with 0.0, and a count with 0.
- A product with a written 0 is 0, even of NaN.
- A table of records that has a single row gives it to every world, as in NumPy's broadcasting.
- A world writes only to its own rows, and no two arguments overlap.

`flow.py` reads the source, and leaves the instructions to `numbers.py`, `memory.py` and `branches.py`.
"""

from .entry import side_by_side
from .functions import anywhere, fetched, scratch, whole_scratch
from .prefetching import prefetch

__all__ = ["anywhere", "fetched", "prefetch", "scratch", "side_by_side", "whole_scratch"]
