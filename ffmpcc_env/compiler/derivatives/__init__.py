"""Reverse-mode differentiation of kernels. The derivatives are generated from the kernels' own source, and compiled.

    tape, adjoints = Tape(constants=frozenset({"period"})), Adjoints()
    tape.run(partial(fall, worlds, 0.02, balls))    # does what the kernel does, and records it
    adjoints.of(balls)["position"][:, 2] = 1.0      # the derivative of a loss by the new heights
    tape.backward(adjoints)
    adjoints.of(balls)["velocity"]                  # the derivative of that loss by the old velocities

The *adjoint* of a number is the derivative of the loss by it. Every array has adjoints in the same layout. So a
gradient follows a value wherever a kernel puts it: into a ring buffer, a copied record, or another kernel.

A kernel must be written in the language of `vectorize`. The SIMD compiler translates it as usual, and `pullbacks` then
adds the derivative to those instructions. `tape` runs the result.

The derivative is that of the branch that was taken. Comparisons, integers and rounding have none. At the kinks of `abs`
and `math.sqrt`, which is where a norm is zero, it is 0. An infinite or NaN factor counts as 0, because such numbers
arise in the arms of an `if` that a world does not take.
"""

from .tape import Adjoints, Tape, TapeMemory

__all__ = ["Adjoints", "Tape", "TapeMemory"]
