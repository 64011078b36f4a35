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
`functions.py`. Code gives what Python gives, but for the last two lists below, or is refused with a `SyntaxError` that
names the file and the line. Among what is refused:

- `break`. `return` and `continue` end a function or a loop's body, or an `if` that stands directly in one.
- A name that changes its kind or its tuple's length in a loop: start a sum with 0.0, and a count with 0.
- Reading a name that is another array, record or form of tuple, depending on a branch or on an earlier round of a loop.
- `//` and `%` of floats, any power but `** 2`, and mixing `np.uint64` with a signed integer.

The compiler cannot check these rules, and code that breaks one may read or write the wrong memory:

- An index is within its array, and never negative. An array that is indexed by the world's number has a row for
  every world, even for those that an `if` excludes. But a table of records with a single row gives it to every world.
- A world writes only to its own rows, no world is listed twice, and no two arguments overlap.
- The fields that are read from a `load_record` record are not written while it is in use.

Numbers are the machine's:

- Integers have 64 bits and wrap around. `int`, `math.floor` and `math.ceil` of a float stop at ±(2³¹ - 1).
- An integer that meets a float, also in another branch, becomes a float64. So does a float32 that is read.
- Nothing raises. A float over 0 is infinite or NaN, and an integer `//` or `%` by 0 gives a meaningless number.
- A product with a 0 that is known when the code is compiled is 0, even of NaN. A zero's sign may differ from Python's.
- `math.sin` and `math.cos` are within 10⁻¹⁵ for angles up to 10⁷, and lose their accuracy beyond that.

`flow.py` reads the source, and leaves the instructions to `numbers.py`, `memory.py` and `branches.py`.
"""

from .entry import vectorize
from .functions import any_world, int_scratch, load_record, scratch
from .prefetching import prefetch

__all__ = ["any_world", "int_scratch", "load_record", "prefetch", "scratch", "vectorize"]
