"""The single-agent Gymnasium environment, and the vector environment that `gymnasium.make_vec` returns for it."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector.utils import batch_space

from ..compiler import Array
from ..core.schema import Metrics
from ..files.errors import InputError
from ..recording.recording import Recording
from ..scenario.briefing import Briefing
from ..scenario.scenario import Scenario
from ..world.records import Truth
from ..world.scenarios import Scenarios
from ..world.world import World
from . import observations
from .actions import check_control, check_messages, checked_numbers
from .common import Seeded, read_options
from .flat import Floats
from .infos import Infos
from .parallel import FormationEnv
from .shared_policy import SharedPolicyGuard
from .vector import FormationVectorEnv
from .views import FlatView, PathView


def _flat_view(flat: Any) -> FlatView:
    """Return the view for the argument `flat`, which is always a flat one. Warn if the argument asks for another."""
    if isinstance(flat, FlatView):
        return flat
    if flat == "path":
        return PathView()
    if flat not in (True, None):
        warnings.warn(
            f"flat={flat!r} is ignored: one learner always has the flat spaces. For Dict observations, use "
            "ffmpcc_env.parallel_env or ffmpcc_env.vector_env.",
            stacklevel=3,
        )
    return FlatView()


def _spaces(view: FlatView, world: World, drones: int) -> tuple[Any, Any]:
    """Return the observation space and the action space of a learner that flies this many drones."""
    observed, acted = (
        gymnasium.spaces.flatdim(each) for each in (view.observation_space(world), view.action_space(world, 0))
    )
    return observations.flat_box((drones * observed,)), gymnasium.spaces.Box(-1, 1, (drones * acted,), np.float32)


def _merged(infos: list[Infos]) -> Infos:
    """Merge the infos of a learner's drones into one, with the mean of each reward term and the sum of the bytes."""
    merged = infos[0] | {"bytes_sent": sum(each["bytes_sent"] for each in infos)}
    nested = "reward_terms" in merged
    tables = [each["reward_terms"] for each in infos] if nested else infos
    names = [name for name in tables[0] if nested or name.startswith("reward_")]
    means = {name: sum(each[name] for each in tables) / len(tables) for name in names}
    return merged | ({"reward_terms": means} if nested else means)


class SingleAgentEnv(Seeded, gymnasium.Env[Floats, Floats]):
    """One learner flies the whole team, or one drone among teammates.

    ## Observation and action spaces
    They are the flat spaces of `parallel_env`: those of one drone, or those of all drones concatenated.

    ## Rewards
    The reward is the drone's, or the mean over the team. `info["reward_terms"]` has its terms.

    ## Starting state and episode end
    As in `parallel_env`. At the end, `info["metrics"]` has the flight's metrics.

    Args:
        scenario: as for `parallel_env`; "sine_triangle" by default.
        drone: the number of the learner's drone. By default it flies all of them.
        teammates: with `drone`, the policy that flies the others. It gets `Dict` observations. One object may be
            given to several environments: the one that was reset last flies it, and the others finish with copies.
        **options: the other arguments of `parallel_env`. `flat` is True by default, and may be "path".
    """

    metadata = {key: FormationEnv.metadata[key] for key in FormationEnv.metadata if key.startswith("render")}  # noqa: RUF012

    def __init__(
        self,
        scenario: Scenarios = "sine_triangle",
        *,
        drone: int | None = None,
        teammates: Any = None,
        **options: Any,
    ) -> None:
        given = options.pop("flat", None)
        view = _flat_view(given)
        if drone is not None and view is given:
            raise InputError("with a policy underneath, the learner acts for the whole team. Leave out `drone`.")
        # Teammates need the Dict view.
        self._team = team = FormationEnv(scenario, flat=view if drone is None else False, **options)
        self._view = team._view if isinstance(team._view, FlatView) else view
        self.metadata = self.metadata | {"render_fps": team.metadata["render_fps"]}  # a copy: wrappers write to it
        agents, self.render_mode = team.possible_agents, team.render_mode
        if drone is not None and not (isinstance(drone, int | np.integer) and 0 <= drone < len(agents)):
            raise InputError(f"drone is {drone!r}, but the drones are 0 to {len(agents) - 1}.")
        self._own = list(range(len(agents))) if drone is None else [int(drone)]
        self._others = [agent for number, agent in enumerate(agents) if number not in self._own]
        if self._others:
            if isinstance(teammates, type) or not (hasattr(teammates, "reset") and hasattr(teammates, "act")):
                raise InputError(
                    "`teammates` must be the policy for the other drones, such as ffmpcc_agents.make('ffmpcc')."
                )
            check_control(teammates, team.briefing.control)
            check_messages(teammates, team._world.message_format)
        elif teammates is not None:
            if drone is None:
                raise InputError("with `teammates`, say which drone the learner flies, such as drone=0.")
            warnings.warn(f"`teammates` is ignored: {team.scenario.name} has only the learner's drone.", stacklevel=2)
        self._teammates = SharedPolicyGuard(teammates)
        self._observations: Mapping[str, Any] = {}
        self.observation_space, self.action_space = _spaces(self._view, team._world, len(self._own))

    @property
    def scenario(self) -> Scenario:
        """The present flight's scenario. Assigning to it takes effect at the next reset.

        Assign a scenario, a list of them, or a function `draw(rng)` that returns one, given a NumPy random generator.
        """
        return self._team.scenario

    @scenario.setter
    def scenario(self, value: Scenarios) -> None:
        self._team.scenario = value

    @property
    def briefing(self) -> Briefing:
        """What a policy may know before take-off."""
        return self._team.briefing

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Floats, Infos]:
        """Start a flight. Return the observation and the info.

        Args:
            seed: the same seed gives the same flight. By default the last seed's next flight.
            options: for this flight only, another "scenario", and the (drones, 13) "states" to start from, or
                (drones, 17) with the rotors' thrusts.
        """
        given = read_options(options)
        known = {name: given.get(name) for name in ("scenario", "states")}
        with self._seed_kept_on_failure():
            self._observations, infos = self._team.reset(seed=self._flight_seed(seed), options=known)
        if self._others:
            self._teammates.begin(self.briefing)
        return self._observe(), infos[self._team.agents[0]]

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, Infos]:
        """Fly one step. Return the observation, the reward, whether it terminated or was truncated, and the info.

        Args:
            action: for each of the learner's drones, four fractions of the control's range, from -1 to 1, and then
                its message if there is a `message_size`.
        """
        team = self._team
        own = [team.possible_agents[drone] for drone in self._own]
        scaled = checked_numbers(action, self.action_space.shape or (), "the learner", "action").reshape(
            1, len(own), -1
        )
        actions: dict[str, Any] = (
            dict(zip(own, scaled[0], strict=True)) if team._view is self._view else {own[0]: self._dict_action(scaled)}
        )
        if self._others and team.agents and np.isfinite(scaled).all():
            # If the policy returns actions for the whole team, the learner's action has priority.
            actions = {
                **self._teammates.policy.act({agent: self._observations[agent] for agent in self._others}),
                **actions,
            }
        else:  # the step is about to be refused, so the teammates' policy must not advance
            actions |= dict.fromkeys(self._others, np.zeros(4))
        self._observations, rewards, terminated, truncated, infos = team.step(actions)
        if not team.agents:
            self._teammates.end()
        return (
            self._observe(),
            sum(rewards[agent] for agent in own) / len(own),
            terminated[own[0]],
            truncated[own[0]],
            _merged([infos[agent] for agent in own]),
        )

    def truth(self) -> Truth:
        """Return the whole team's true state in SI units, for a reward or an observation of your own."""
        return self._team.truth()

    def true_parameters(self) -> dict[str, Array]:
        """Return what was drawn for this flight, as `parallel_env` does, with a row for each drone of the team."""
        return self._team.true_parameters()

    def metrics(self) -> Metrics:
        """Return the metrics of the flight so far, computed from true positions."""
        return self._team.metrics()

    def recording(self) -> Recording:
        """Return the recording of the flight so far. The environment must have been made with `record=True`."""
        return self._team.recording()

    def render(self) -> Any:
        """Draw the present state. In "rgb_array" mode, return it as a (400, 640, 3) image."""
        return self._team.render()

    def close(self) -> None:
        """Close the window and the simulator, if there are any."""
        self._teammates.end()
        self._team.close()

    @property
    def _about(self) -> dict[str, Any]:
        return self._team._about

    def _dict_action(self, scaled: Array) -> dict[str, Array]:
        """Return the `Dict` action for the (1, 1, entries) flat action of a learner that flies one drone."""
        world, size = self._team._world.checked_started(), self._view.action_size
        # The view converts a whole team's actions, so the others get the learner's.
        control = self._view.to_controls(world, scaled[..., :size].repeat(world.team, axis=1))[0, self._own[0]]
        message = scaled[0, 0, size:]
        if not np.isfinite(scaled).all():  # clipping would hide an infinity from the step, which must refuse it
            control = scaled[0, 0, :size]
        elif len(message):
            message = message.clip(-1, 1)
        return {"control": control, "message": message} if len(message) else {"control": control}

    def _observe(self) -> Floats:
        return np.asarray(self._view.observe_each(self._team._world)[self._own].reshape(-1))


class TeamVectorEnv(FormationVectorEnv):
    """A vector environment with the spaces of `SingleAgentEnv`, in which the learner flies every whole team."""

    def __init__(self, scenario: Any = "sine_triangle", num_envs: int | None = None, **options: Any) -> None:
        if {"drone", "teammates"} & set(options):
            raise InputError("for one drone among teammates, call make_vec with vectorization_mode='sync' or 'async'.")
        if (limit := options.pop("max_episode_steps", None)) is not None:  # Gymnasium's name for max_cycles
            options["max_cycles"] = min(limit, options.get("max_cycles") or limit)
        view = _flat_view(options.pop("flat", None))
        super().__init__(scenario, num_envs, flat=view, **options)
        self.single_observation_space, self.single_action_space = _spaces(view, self._world, self._world.team)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def step(self, actions: Any) -> Any:
        checked = checked_numbers(actions, self.action_space.shape or (), "actions", "control")
        return super().step(checked.reshape(self.num_envs, self._world.team, -1))

    def _observe(self) -> Any:
        return super()._observe().reshape(self.num_envs, -1)
