"""The Gymnasium vector environment: the view with many worlds."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from ..files.errors import InputError, unknown
from ..numerics.compiling import Array, Mask
from ..numerics.layout import Metrics
from ..scenario.briefing import Briefing
from ..scenario.conditions import ConditionsLike
from ..scenario.loading import ScenarioLike, load_scenario
from ..scenario.scenario import Scenario
from ..world.reward import RewardWeightsLike
from ..world.tables import OUTCOME_NAMES, Outcome
from ..world.world import World, checked_seed
from . import observations
from .actions import read_batch_actions
from .common import Seeded, read_options, refuse_new_scenario
from .flat import Floats
from .infos import Infos, metric_arrays, with_masks
from .views import View, view_for


def load_scenarios(
    scenario: ScenarioLike | Sequence[ScenarioLike], count: int | None, conditions: ConditionsLike | None
) -> list[Scenario]:
    """A scenario for each world, taking the given ones in turn."""
    given = [scenario] if isinstance(scenario, str | os.PathLike | Scenario) else list(scenario)
    count = len(given) if count is None else count
    if not isinstance(count, int | np.integer):
        raise InputError(f"num_envs must be a whole number, but is {count!r}.")
    if not given or count < len(given):
        raise InputError(
            f"num_envs is {count} for {len(given)} scenarios. Give at least one world for each, and one scenario."
        )
    keys = [id(each) if isinstance(each, Scenario) else str(each) for each in given]
    loaded = {key: load_scenario(each, conditions) for key, each in dict(zip(keys, given, strict=True)).items()}
    return [loaded[keys[world % len(given)]] for world in range(count)]


class FormationVectorEnv(Seeded, VectorEnv[Any, Any, NDArray[Any]]):
    """Many teams at once. One sub-environment is one world, with the same numbers as `parallel_env` for its seed.

    ## Observation and action spaces
    Those of `parallel_env`, with (worlds, drones) in front of every array.

    ## Rewards
    Each team's mean. `infos["rewards"]` has each drone's, and `infos["reward_terms"]` their parts.

    ## Starting state and episode end
    As in `parallel_env`; `infos["outcome"]` says how each flight stands, and `infos["metrics"]` has the figures of
    those that have just ended. With same-step autoreset, an ended flight's infos are in `infos["final_info"]`.

    ## Arguments
    - `scenario`: one scenario, or several that the worlds take in turn. All need the same number of drones.
    - `num_envs`: the number of worlds; by default one for each scenario.
    - `conditions`, `control`, `flat`: as in `parallel_env`.
    - `reward_weights`: `"score"`, or new weights for some terms.
    - `autoreset_mode`: any of Gymnasium's; by default a world resets on the step after its end.
    """

    def __init__(
        self,
        scenario: ScenarioLike | Sequence[ScenarioLike] = "sine_triangle",
        num_envs: int | None = None,
        *,
        conditions: ConditionsLike | None = None,
        control: str = "rotors",
        flat: bool | View = False,
        reward_weights: RewardWeightsLike | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self._world = world = World(load_scenarios(scenario, num_envs, conditions), control, reward_weights)
        try:
            self._autoreset = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode]) from None
        self._view = view_for(flat)
        self.metadata = {"autoreset_mode": self._autoreset, "render_modes": []}
        self.num_envs = len(world)
        self.single_observation_space = self._view.observation_space(world, (world.team,))
        self.single_action_space = self._view.action_space(world, (world.team,))
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @property
    def scenario(self) -> tuple[Scenario, ...]:
        """One for each world."""
        return tuple(self._world.scenarios)

    @scenario.setter
    def scenario(self, value: object) -> None:
        refuse_new_scenario()

    @property
    def briefings(self) -> list[Briefing]:
        """One for each world, for `policy.reset`."""
        return list(self._world.briefings)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, Infos]:
        """World i gets `seed + i`, or its entry of a list. `options["reset_mask"]` resets only some worlds."""
        given = read_options(options, ["reset_mask"])
        chosen = np.ascontiguousarray(given.get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(
                f"reset_mask must be {self.num_envs} booleans, not {chosen.dtype} of shape {chosen.shape}."
            )
        if not (self._world.started or chosen.all()):
            raise InputError("the first reset must be of all worlds. Leave out reset_mask.")
        self._world.reset(chosen, self._world_seeds(seed, chosen))
        return self._observe(), with_masks(self._outcomes(), chosen.copy())

    def step(self, actions: Any) -> tuple[Any, Array, Mask, Mask, Infos]:
        world = self._world.checked_started()
        ended = ~world.flying
        if self._autoreset == AutoresetMode.DISABLED and ended.any():
            raise RuntimeError("some flights have ended. Reset them with options={'reset_mask': ...} first.")
        checked = read_batch_actions(actions, (self.num_envs, world.team), self._view.action_size)
        terms = self._view.step(world, *checked, lambda: None)
        if ended.any():
            world.reset(ended)

        rewards, done = terms @ np.ones(len(world.reward_terms)), ~world.flying
        truncated = world.flights["outcome"] == Outcome.TIME_LIMIT.value
        named = {name: terms[..., index] for index, name in enumerate(world.reward_terms)}
        earned, stepped = {"rewards": rewards, "reward_terms": named}, ~ended
        ending: Infos = {}
        if done.any():
            ending = {"metrics": metric_arrays(world, done)}
            if self._autoreset == AutoresetMode.SAME_STEP:
                ending = {"final_obs": _split(self._observe(), done), "final_info": self._outcomes() | earned | ending}
                world.reset(done)
                stepped &= ~done  # their infos are those of the reset
        infos = with_masks(self._outcomes(), np.ones(self.num_envs, bool))
        infos |= with_masks(earned, stepped) | with_masks(ending, done)
        return self._observe(), rewards.mean(axis=1), done & ~truncated, truncated, infos

    def state(self) -> Floats:
        """Each world's true state, as `parallel_env` gives it."""
        return observations.critic_state(self._world.checked_started())

    def metrics(self, world: int) -> Metrics:
        """The figures of one world's present flight. They stand until that world resets."""
        return self._world.checked_started().metrics(world)

    def _observe(self) -> Any:
        return self._view.observe(self._world)

    @property
    def _about(self) -> dict[str, Any]:
        return self._view.describe() | {"control": self._world.briefings[0].control}

    def _outcomes(self) -> Infos:
        return {"outcome": OUTCOME_NAMES[self._world.flights["outcome"]]}

    def _world_seeds(self, seed: Any, chosen: Mask) -> list[int | None] | None:
        """`np_random` gets the seed itself, or the first of a list."""
        if np.ndim(seed) == 0:
            first = self._flight_seed(seed) if seed is not None or chosen.all() else None
            return None if first is None else [first + world for world in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise InputError(f"there are {len(seed)} seeds for {self.num_envs} worlds. Give one for each.")
        given = [checked_seed(each) for each, used in zip(seed, chosen, strict=True) if used and each is not None]
        if not given:
            return self._world_seeds(None, chosen)
        self._flight_seed(given[0])
        return list(seed)


def pick(batch: Any, index: Any) -> Any:
    """Index every array of an observation."""
    return {key: pick(value, index) for key, value in batch.items()} if isinstance(batch, Mapping) else batch[index]


def _split(batch: Any, chosen: Mask) -> NDArray[np.object_]:
    """Gymnasium wants the final observations as an array of objects."""
    rows = np.full(len(chosen), None, dtype=object)
    for world in np.flatnonzero(chosen):
        rows[world] = pick(batch, world)
    return rows
