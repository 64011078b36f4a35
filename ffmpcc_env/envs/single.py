"""The single-agent Gymnasium environment, and the vector environment that `gymnasium.make_vec` gives for it."""

from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import batch_space

from ..errors import InputError
from ..scenario.loading import ScenarioLike
from ..world.world import World
from . import observations
from .actions import numbers
from .flat import Floats, to_control
from .parallel import FormationEnv
from .vector import FormationVectorEnv, Infos
from .views import FlatView


def _spaces(view: FlatView, world: World, drones: int) -> tuple[Any, Any]:
    actions = gymnasium.spaces.Box(-1, 1, (drones * view.action_size,), np.float32)
    return observations.flat_box((drones * view.observation_size(world),)), actions


class SingleAgentEnv(gymnasium.Env[Floats, Floats]):
    """One learner flies the whole team, or one drone among teammates.

    ## Observation and action spaces
    The flat ones of `parallel_env`: one drone's, or the whole team's end to end.

    ## Rewards
    The drone's, or the team's mean. `info["reward_terms"]` has the parts.

    ## Starting state and episode end
    As in `parallel_env`. At the end, `info["metrics"]` has the flight's figures.

    ## Arguments
    - `scenario`, and the options of `parallel_env` except `flat`.
    - `drone`: the number of the learner's drone. By default it flies all of them.
    - `teammates`: with `drone`, the policy that flies the others. It gets `Dict` observations.
    """

    metadata = {key: FormationEnv.metadata[key] for key in FormationEnv.metadata if key.startswith("render")}  # noqa: RUF012

    def __init__(
        self,
        scenario: ScenarioLike = "sine_triangle",
        *,
        drone: int | None = None,
        teammates: Any = None,
        **options: Any,
    ) -> None:
        given = options.pop("flat", None)
        self._view = given if isinstance(given, FlatView) else FlatView()
        if drone is not None and isinstance(given, FlatView):
            raise InputError("with a policy underneath, the learner acts for the whole team. Leave out `drone`.")
        # Teammates need the Dict view.
        self._team = team = FormationEnv(scenario, flat=self._view if drone is None else False, **options)
        agents, self.render_mode = team.possible_agents, team.render_mode
        if drone is not None and drone not in range(len(agents)):
            raise InputError(f"drone is {drone!r}, but the drones are 0 to {len(agents) - 1}.")
        self._own = list(range(len(agents))) if drone is None else [drone]
        self._others = [agent for number, agent in enumerate(agents) if number not in self._own]
        if self._others and not (hasattr(teammates, "reset") and hasattr(teammates, "act")):
            raise InputError(
                "`teammates` must be the policy for the other drones, such as ffmpcc_agents.make('ffmpcc')."
            )
        if drone is None and teammates is not None:
            raise InputError("with `teammates`, say which drone the learner flies, such as drone=0.")
        self._teammates = teammates
        self._seen: Mapping[str, Any] = {}
        self.observation_space, self.action_space = _spaces(self._view, team._world, len(self._own))

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, Infos]:
        super().reset(seed=seed)
        self._seen, infos = self._team.reset(seed=seed)
        if self._others:
            self._teammates.reset(self._team.briefing)
        return self._observe(), infos[self._team.agents[0]]

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, Infos]:
        team = self._team
        own = [team.possible_agents[drone] for drone in self._own]
        scaled = numbers(action, self.action_space.shape or (), "the learner", "action").reshape(1, len(own), -1)
        controls = scaled if team._view is self._view else to_control(scaled.astype(float), team._world.ranges)
        actions = dict(zip(own, controls[0], strict=True))
        if self._others and team.agents and np.isfinite(scaled).all():
            actions |= self._teammates.act({agent: self._seen[agent] for agent in self._others})
        else:  # the step is about to be refused, and the teammates' memory must not move on
            actions |= dict.fromkeys(self._others, np.zeros(4))
        self._seen, rewards, terminated, truncated, infos = team.step(actions)
        first = infos[own[0]]
        terms = {
            name: sum(infos[agent]["reward_terms"][name] for agent in own) / len(own) for name in first["reward_terms"]
        }
        info = {**first, "reward_terms": terms} | ({} if team.agents else {"metrics": team.metrics()})
        return (
            self._observe(),
            sum(rewards[agent] for agent in own) / len(own),
            terminated[own[0]],
            truncated[own[0]],
            info,
        )

    def render(self) -> Any:
        return self._team.render()

    def close(self) -> None:
        self._team.close()

    def _observe(self) -> Floats:
        return np.asarray(self._view.observe(self._team._world)[0, self._own].reshape(-1))


class TeamVectorEnv(FormationVectorEnv):
    """Many worlds with the spaces of `SingleAgentEnv`, the learner flying each whole team."""

    def __init__(self, scenario: Any = "sine_triangle", num_envs: int | None = None, **options: Any) -> None:
        if {"drone", "teammates"} & set(options):
            raise InputError("for one drone among teammates, call make_vec with vectorization_mode='sync' or 'async'.")
        super().__init__(scenario, num_envs, flat=True, **options)
        self.single_observation_space, self.single_action_space = _spaces(FlatView(), self._world, self._world.team)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def step(self, actions: Any) -> Any:
        return super().step(
            numbers(actions, (self.num_envs, 4 * self._world.team), "actions", "control").reshape(self.num_envs, -1, 4)
        )

    def _observe(self) -> Any:
        return super()._observe().reshape(self.num_envs, -1)
