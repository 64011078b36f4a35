"""What the three environments share: their random seed, and the checks on their arguments."""

import math
import secrets
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..compiler import Array, Indices
from ..core.schema import CONTROL_PERIOD
from ..files.errors import InputError
from ..world.parameters import checked_seed
from ..world.world import World
from .actions import Actions
from .views import View


class Seeded:
    """A mixin that provides Gymnasium's `np_random` and `np_random_seed`.

    A flight derives its random numbers from its seed, and not from `np_random`. So drawing from `np_random` changes no
    flight.
    """

    _np_random: np.random.Generator | None = None
    _np_random_seed: int | None = None
    _seed_is_used = False

    @property
    def np_random(self) -> np.random.Generator:
        """A generator for wrappers, seeded by `reset`. If you assign one, the next `reset()` draws its seed from it."""
        if self._np_random is None:
            self._set_seed(secrets.randbits(62))  # with room to add a world's number
        assert self._np_random is not None
        return self._np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._np_random, self._np_random_seed, self._seed_is_used = value, -1, False

    @property
    def np_random_seed(self) -> int:
        """The last seed, given or drawn, with which `reset` repeats the flights; -1 if you assigned `np_random`."""
        _ = self.np_random
        return -1 if self._np_random_seed is None else self._np_random_seed

    def _set_seed(self, seed: int) -> None:
        self._np_random, self._np_random_seed = np.random.default_rng(seed), seed

    @contextmanager
    def _seed_kept_on_failure(self) -> Iterator[None]:
        """Restore the seed and the generator if the block raises, so that a refused `reset` changes nothing."""
        before = self._np_random, self._np_random_seed, self._seed_is_used
        try:
            yield
        except BaseException:
            self._np_random, self._np_random_seed, self._seed_is_used = before
            raise

    def _flight_seed(self, seed: Any) -> int | None:
        """Return the world's seed for `reset(seed=seed)`, or None to go on to the next flight of the last seed."""
        if seed is not None:
            self._set_seed(checked_seed(seed))
        elif self._seed_is_used:
            return None
        self._seed_is_used = True
        return self.np_random_seed if self.np_random_seed >= 0 else int(self.np_random.integers(2**62))


def read_options(options: Any, more: Sequence[str] = ()) -> Mapping[str, Any]:
    """Return the options of `reset` as a mapping. `more` names the options that only this environment takes.

    An unknown option gives a warning and not an error, because PettingZoo's API test passes one.
    """
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"the options of reset are a dictionary, but this is a {type(options).__name__}.")
    known = ["scenario", "states", *more]
    if ignored := [repr(key)[:60] for key in options or () if key not in known]:
        warnings.warn(
            f"reset ignores the option {', '.join(ignored)}. It takes only {', '.join(known)}.",
            stacklevel=3,
        )
    return options or {}


def checked_count(num_envs: Any) -> int | None:
    """Return `num_envs` as an `int` or None, or raise if it is not valid."""
    if num_envs is not None and not (isinstance(num_envs, int | np.integer) and num_envs > 0):
        raise InputError(f"num_envs must be a whole number from 1 up, but is {num_envs!r}.")
    return None if num_envs is None else int(num_envs)


def checked_threads(threads: Any, *, other_physics: bool) -> int:
    """Return `threads` as an `int`, or raise if it is not valid. An external simulator (`other_physics`) allows 1."""
    if isinstance(threads, bool) or not (isinstance(threads, int | np.integer) and threads > 0):
        raise InputError(f"threads must be a whole number from 1 up, but is {threads!r}.")
    if threads > 1 and other_physics:
        raise InputError("another simulator steps its worlds one by one, in one thread. Leave out threads=.")
    return int(threads)


def max_steps(max_cycles: Any, view: View) -> float:
    """Return the limit on a flight's control periods that `max_cycles` environment steps correspond to."""
    if max_cycles is None:
        return math.inf
    if isinstance(max_cycles, bool) or not isinstance(max_cycles, int | np.integer) or max_cycles < 1:
        raise InputError(f"max_cycles is the most steps in an episode, from 1 up, but is {max_cycles!r}.")
    return int(max_cycles) * view.hold


def step_and_count(view: View, world: World, actions: Actions, after: Callable[[], None]) -> tuple[Array, Indices]:
    """Step the batch `world` through a view, and call `after` at the end of each control period.

    Return the (worlds, drones, terms) reward terms, and the (worlds, drones) bytes that were sent in this step.
    """
    world.sent = sent = np.zeros(world.sent.shape, np.int64)
    return view.step(world, actions, after), sent


def about_control(world: World) -> dict[str, Any]:
    """Return a batch's "control" mode, and those of "control_rate", "message_size" and "message_only" that are set."""
    rate = {} if world.period == CONTROL_PERIOD else {"control_rate": 1 / world.period}
    return {"control": world.control, **rate, **world.message_format.arguments}
