"""The SIMD compiler: code is written for one world, and runs for several at once in the processor's vector registers.

    @kernel
    @vectorize(4)
    def fall(world, period, drones):
        for index in range(drones.shape[1]):
            drone = drones[world, index]
            if drone.height > 0:
                drone.height -= drone.speed * period

    fall(np.array([0, 2, 3, 7, 9]), 0.02, drones)

A number is *constant* if it is known at compile time, *uniform* if all worlds share it, and *varying* otherwise. A
varying number is a vector with one *lane* for each of the four worlds. (This is the SIMD term, not a drone's lane.)
Where the worlds disagree on an `if`, both arms run under a mask, and each world keeps its own result. A `while` goes
on until the last world is done. Every world executes the same instructions, so its results do not depend on the others.

The language is that of subroutines, which it may call: numbers, tuples, records, arrays, and the functions in
`functions.py`. Apart from the last two lists below, code either gives what Python gives, or is refused with a
`SyntaxError` that names the file and the line. The compiler refuses, among other things:

- `break`. `return` and `continue` must end a function or a loop's body, or an `if` that stands directly in one.
- A name that changes its type or its tuple's length in a loop. Start a sum with 0.0, and a count with 0.
- Reading a name whose array, record or tuple length depends on a branch or on an earlier iteration of a loop.
- `//` and `%` of floats, any power but `** 2`, and mixing `np.uint64` with a signed integer.

The compiler cannot check the next rules, and code that breaks one may read or write the wrong memory. Running with
`NUMBA_DISABLE_JIT=1` finds a bad index in an active world.

- An index is within its array, and never negative. An array that is indexed by world has a row for every world, even
  for those that an `if` excludes. The exception is a table of records with a single row, which serves every world.
- A world writes only to its own rows, no world is listed twice, and no two arguments overlap.
- The fields that are read from the result of `load_record` are not written while it is in use.

Arithmetic differs from Python's in these ways:

- Integers have 64 bits and wrap around. `int`, `math.floor` and `math.ceil` of a float saturate at ±(2³¹ - 1).
- An integer that meets a float, also in another branch, becomes a float64. So does a float32 that is read.
- Nothing raises. A float divided by 0 is infinite or NaN, and an integer `//` or `%` by 0 gives a meaningless number.
- A product with a constant 0 is 0, even if the other factor is NaN. The sign of a zero may differ from Python's.
- `math.sin` and `math.cos` are accurate to 10⁻¹⁵ for angles up to 10⁷, and lose their accuracy beyond that.

To read the compiler, start at `entry.py`. `translator.py` walks the source, and emits the instructions through
`control_flow.py`, `memory.py` and `arithmetic.py`.
"""

from .entry import vectorize
from .functions import any_world, copy_fields, int_scratch, load_record, scratch
from .prefetching import prefetch

__all__ = ["any_world", "copy_fields", "int_scratch", "load_record", "prefetch", "scratch", "vectorize"]
