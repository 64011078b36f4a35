"""Where each flight's scenario comes from: one for each world, a pool, or a function."""

import os
import secrets
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..files.errors import InputError
from ..numerics.compiling import Indices
from ..numerics.records import Records
from ..scenario.loading import ScenarioLike
from ..scenario.scenario import Scenario
from .chance import scenario_draw
from .prepared import Prepared, checked_seed
from .tables import Flight

Scenarios = ScenarioLike | Sequence[ScenarioLike] | Callable[[np.random.Generator], ScenarioLike]
Prepare = Callable[[ScenarioLike], Prepared]


def as_list(given: Scenarios) -> list[ScenarioLike]:
    """Empty for a function."""
    if callable(given):
        return []
    listed = list(given) if isinstance(given, Iterable) and not _is_one(given) else [given]
    if not listed:
        raise InputError("the list of scenarios is empty. Give at least one scenario.")
    return listed  # type: ignore[return-value]


def _is_one(given: object) -> bool:
    return isinstance(given, str | os.PathLike | Scenario | dict)


def next_flights(flights: Records[Flight], worlds: Indices, seeds: Sequence[int | None]) -> tuple[Indices, Indices]:
    """The seed and the episode of each of some worlds. `seeds` has an entry for any of all the worlds that gets one."""
    seed, episode = flights["seed"][worlds], flights["episode"][worlds] + 1
    for fresh in np.flatnonzero(episode == 0):
        seed[fresh] = secrets.randbits(63)
    for place, world in enumerate(worlds[worlds < len(seeds)].tolist()):
        if seeds[world] is not None:
            seed[place], episode[place] = checked_seed(seeds[world]) % 2**63, 0  # Minari draws 64 bits
    return seed, episode


class Source:
    """Worlds take a list of scenarios in turn, and keep to them. A list that is longer than that is drawn from.

    Attributes:
        pool: the scenarios that are known beforehand.
        draws: whether a world's scenario may change from flight to flight.
    """

    def __init__(self, given: Scenarios, worlds: int, prepare: Prepare) -> None:
        listed = as_list(given)
        keys = [id(each) if isinstance(each, Scenario) else str(each) for each in listed]
        ready = {key: prepare(each) for key, each in dict(zip(keys, listed, strict=True)).items()}
        self.pool = [ready[key] for key in keys]
        self._function = given if callable(given) else None
        self.draws = self._function is not None or len(self.pool) > worlds

    def scenario_for(self, world: int, seed: int, episode: int, prepare: Prepare) -> Prepared:
        """A draw depends on the flight's seed and episode alone, so it is the same in any batch."""
        if self._function is None:
            return self.pool[(scenario_draw(seed, episode) if self.draws else world) % len(self.pool)]
        try:
            return prepare(self._function(np.random.default_rng([seed, episode])))
        except InputError as error:
            name = getattr(self._function, "__name__", "that draws scenarios")
            raise InputError(f"the function {name}: {error}") from None
