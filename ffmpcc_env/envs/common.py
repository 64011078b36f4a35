"""What the three environments have in common: the random seed, and the answers to arguments that have no effect."""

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
    """Gymnasium's `np_random` and `np_random_seed`.

    A flight takes its random numbers from its seed, and not from `np_random`, so drawing from that changes no flight.
    """

    _np_random: np.random.Generator | None = None
    _np_random_seed: int | None = None
    _seed_is_used = False

    @property
    def np_random(self) -> np.random.Generator:
        """A generator for wrappers, seeded by `reset`. If one is assigned, the next `reset()` draws its seed there."""
        if self._np_random is None:
            self._set_seed(secrets.randbits(62))  # with room to add a world's number
        assert self._np_random is not None
        return self._np_random

    @np_random.setter
    def np_random(self, value: np.random.Generator) -> None:
        self._np_random, self._np_random_seed, self._seed_is_used = value, -1, False

    @property
    def np_random_seed(self) -> int:
        """The last seed, given or drawn, with which `reset` repeats the flights. -1 if `np_random` was assigned."""
        _ = self.np_random
        return -1 if self._np_random_seed is None else self._np_random_seed

    def _set_seed(self, seed: int) -> None:
        self._np_random, self._np_random_seed = np.random.default_rng(seed), seed

    @contextmanager
    def _seed_kept_on_failure(self) -> Iterator[None]:
        before = self._np_random, self._np_random_seed, self._seed_is_used
        try:
            yield
        except BaseException:
            self._np_random, self._np_random_seed, self._seed_is_used = before
            raise

    def _flight_seed(self, seed: Any) -> int | None:
        """The world's seed for `reset(seed=seed)`. With None it goes on to the next flight of its last seed."""
        if seed is not None:
            self._set_seed(checked_seed(seed))
        elif self._seed_is_used:
            return None
        self._seed_is_used = True
        return self.np_random_seed if self.np_random_seed >= 0 else int(self.np_random.integers(2**62))


def read_options(options: Any, more: Sequence[str] = ()) -> Mapping[str, Any]:
    """The options of `reset`. An unknown one only warns, because PettingZoo's API test passes one."""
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
    if num_envs is not None and not (isinstance(num_envs, int | np.integer) and num_envs > 0):
        raise InputError(f"num_envs must be a whole number from 1 up, but is {num_envs!r}.")
    return None if num_envs is None else int(num_envs)


def checked_threads(threads: Any, *, other_physics: bool) -> int:
    if isinstance(threads, bool) or not (isinstance(threads, int | np.integer) and threads > 0):
        raise InputError(f"threads must be a whole number from 1 up, but is {threads!r}.")
    if threads > 1 and other_physics:
        raise InputError("another simulator steps its worlds one by one, in one thread. Leave out threads=.")
    return int(threads)


def most_steps(max_cycles: Any, view: View) -> float:
    """The limit on a flight's control periods."""
    if max_cycles is None:
        return math.inf
    if isinstance(max_cycles, bool) or not isinstance(max_cycles, int | np.integer) or max_cycles < 1:
        raise InputError(f"max_cycles is the most steps in an episode, from 1 up, but is {max_cycles!r}.")
    return int(max_cycles) * view.hold


def step_and_count(view: View, world: World, actions: Actions, after: Callable[[], None]) -> tuple[Array, Indices]:
    """Step the world. Returns the reward terms, and the bytes that each drone has sent."""
    world.sent = sent = np.zeros(world.sent.shape, np.int64)
    return view.step(world, actions, after), sent


def about_control(world: World) -> dict[str, Any]:
    """The control mode, and the rate unless it is the default."""
    return {"control": world.control} | ({} if world.period == CONTROL_PERIOD else {"control_rate": 1 / world.period})
