"""A user's own forces on the drones."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..files.errors import InputError
from ..numerics.compiling import Array
from ..numerics.layout import LARGE
from ..world.truth import Truth
from ..world.world import World
from .actions import numbers

Forces = Callable[[Truth], Any]


class ForceHook:
    """Asks the user's function, with the truth as their environment gives it, and checks the answer."""

    def __init__(self, function: Forces, batched: bool) -> None:
        if not callable(function):
            raise InputError(f"forces must be a function from the truth to newtons, but is {repr(function)[:60]}.")
        self._function = function
        self._worlds: int | slice = slice(None) if batched else 0

    def __call__(self, world: World) -> Array:
        truth, owner = world.truth(self._worlds), f"forces={getattr(self._function, '__name__', '...')}"
        forces = numbers(self._function(truth), truth.wind.shape, owner, "result")
        if not (np.abs(forces) < LARGE).all():
            raise InputError(f"{owner}: the result holds NaN, infinity or more than {LARGE:g} N.")
        return np.array(forces, float, order="C").reshape(*world.own.shape, 3)
