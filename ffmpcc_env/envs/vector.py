"""The Gymnasium vector environment, which steps many worlds at once."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from ..compiler import Array, Indices, Mask
from ..core.schema import CONTROL_RATE, Metrics
from ..drawing.live import LiveView
from ..files.errors import InputError, unknown_name
from ..scenario.briefing import Briefing
from ..scenario.conditions import ConditionsLike
from ..scenario.scenario import Scenario
from ..simulators.bridge import SimulatorBridge, make_bridge
from ..simulators.registry import SimulatorLike
from ..world.evaluation.reward import RewardWeightsLike, summarise_step
from ..world.parameters import checked_seed
from ..world.radio.learned import MessageFormat
from ..world.records import OUTCOME_NAMES, Truth
from ..world.reset import read_states
from ..world.scenarios import Scenarios
from ..world.world import World
from . import observations
from .actions import ForceHook, Forces, read_batch_actions
from .common import Seeded, about_control, checked_count, checked_threads, max_steps, read_options
from .flat import Floats
from .infos import Infos, is_numeric, metric_arrays, numeric_infos, with_masks
from .views import View, view_for


class FormationVectorEnv(Seeded, VectorEnv[Any, Any, NDArray[Any]]):
    """Many teams at once. Each sub-environment is one world, and flies exactly as `parallel_env` does with its seed.

    ## Observation and action spaces
    They are those of `parallel_env`, with the axes (worlds, drones) in front of every array.

    ## Rewards
    A world's reward is the mean over its team. `infos["rewards"]` has each drone's reward, and `infos["reward_terms"]`
    has its terms.

    ## Starting state and episode end
    As in `parallel_env`. `infos["outcome"]` gives each flight's status, and `infos["metrics"]` has the metrics of
    those that have just ended. With same-step autoreset, an ended flight's infos are in `infos["final_info"]`.

    Args:
        scenario: one scenario ("sine_triangle" by default), or a list that the worlds take in turn. From a list that
            is longer than `num_envs`, or a function `draw(rng)`, a world draws one at each reset. All need the same
            number of drones.
        num_envs: the number of worlds; by default one for each scenario.
        conditions: "ideal", "paper", "field", "harsh" or a dictionary of changes. By default the scenario's own.
        control: the control mode: "rotors" (the default), "rates", "velocity" or "acceleration".
        flat: "path" for `Box` spaces in a frame along the centre path, which are the easiest to learn from; True for
            `Box` spaces in the body frame; or False (the default) for `Dict` spaces.
        reward_weights: "learning", "score", or a dictionary of weights by term. By default the set "default".
        infos: "nested" (the default), or "numeric" for a flat dictionary of numbers that always has the same keys.
        control_rate: the number of actions per second (Hz), from 10 to 200; 50 by default.
        max_cycles: the most steps in an episode, after which it is truncated. By default only the time limit ends it.
        message_size: the numbers in a message of the policy's own, which each broadcast then carries. An action gives
            it as "message", or as its last entries in a flat view. By default it is 0, for no such message.
        message_only: whether that message is sent in place of the drone's state and plan; False by default.
        forces: a function that gets `truth()` before every step, and returns a force on each drone (N, world frame),
            in the shape of `truth().wind`. By default there is none.
        simulator: replaces the built-in physics: "rotorpy", "crazyflow", "px4", or a `Simulator` or its class. Each
            world has one of its own, so an object is copied. By default there is none.
        autoreset_mode: any of Gymnasium's; by default a world resets on the step after its end.
        threads: the most threads to use for a step; 1 by default. The results are the same for any number, and a
            step of a few hundred drones or fewer uses only one.
        render_mode: "rgb_array" for a frame of each world. By default nothing is rendered.
    """

    _bridge: SimulatorBridge | None = None  # Gymnasium may close an environment whose `__init__` raised

    def __init__(
        self,
        scenario: Scenarios = "sine_triangle",
        num_envs: int | None = None,
        *,
        conditions: ConditionsLike | None = None,
        control: str = "rotors",
        flat: bool | str | View = False,
        reward_weights: RewardWeightsLike | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        infos: str = "nested",
        control_rate: float = CONTROL_RATE,
        max_cycles: int | None = None,
        message_size: int = 0,
        message_only: bool = False,
        forces: Forces | None = None,
        simulator: SimulatorLike | None = None,
        threads: int = 1,
        render_mode: str | None = None,
    ) -> None:
        self._view = view = view_for(flat)
        self._numeric = is_numeric(infos)
        if render_mode not in (None, "rgb_array"):
            raise unknown_name("render_mode", render_mode, ["rgb_array"])
        threads = checked_threads(threads, other_physics=simulator is not None)
        self._bridge = make_bridge(simulator, control, pushed=forces is not None)
        self._world = world = World(
            scenario,
            control,
            reward_weights,
            worlds=checked_count(num_envs),
            conditions=conditions,
            control_rate=control_rate,
            max_steps=max_steps(max_cycles, view),
            physics=self._bridge,
            message_format=MessageFormat.checked(message_size, message_only),
            threads=threads,
        )
        if self._bridge:
            self._bridge.serve(len(world))
        world.forces = None if forces is None else ForceHook(forces, batched=True)
        self.render_mode = render_mode
        self._live = [LiveView(world, False, index) for index in range(len(world))] if render_mode else []
        try:
            self._autoreset = AutoresetMode(autoreset_mode)
        except ValueError:
            raise unknown_name("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode]) from None
        self.metadata = {
            "autoreset_mode": self._autoreset,
            "render_modes": ["rgb_array"],
            "render_fps": control_rate / view.hold,
        }
        self.num_envs = len(world)
        self.single_observation_space = self._view.observation_space(world, (world.team,))
        self.single_action_space = self._view.action_space(world)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    @functools.cached_property
    def observation_space(self) -> Any:  # type: ignore[override]
        """The observation space of all worlds together. Its bounds take much memory, so it is made on first use."""
        return batch_space(self.single_observation_space, self.num_envs)

    @property
    def scenario(self) -> tuple[Scenario, ...]:
        """Each world's scenario. Assigning to it takes effect at each world's next reset.

        Assign a scenario, a list of them, or a function `draw(rng)` that returns one, given a NumPy random generator.
        """
        return tuple(self._world.scenarios)

    @scenario.setter
    def scenario(self, value: Scenarios) -> None:
        self._world.take_scenarios_from(value)

    @property
    def briefings(self) -> list[Briefing]:
        """Each world's briefing, for `policy.reset`. The list is updated when a world changes its scenario."""
        return self._world.briefings

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, Infos]:
        """Start new flights. Return the observations and the infos.

        Args:
            seed: world i gets `seed + i`, or its entry of a list. By default each goes on to its seed's next flight.
            options: a "reset_mask" of the worlds to reset. For these flights only, another "scenario", and the
                (worlds, drones, 13) "states" to start from, or (worlds, drones, 17) with the rotors' thrusts.
        """
        given = read_options(options, ["reset_mask"])
        chosen = np.ascontiguousarray(given.get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(
                f"reset_mask must be {self.num_envs} booleans, not {chosen.dtype} of shape {chosen.shape}."
            )
        if not (self._world.started or chosen.all()):
            raise InputError("the first reset must be of all worlds. Leave out reset_mask.")
        world = self._world
        states = None if given.get("states") is None else read_states(given["states"], world.own.shape)
        with self._seed_kept_on_failure():
            world.reset(chosen, self._world_seeds(seed, chosen), given.get("scenario"), states)
        self._update_live_views()
        return self._observe(), with_masks(self._numeric_infos() if self._numeric else self._outcomes(), chosen.copy())

    def step(self, actions: Any) -> tuple[Any, Array, Mask, Mask, Infos]:
        """Step every world. Return the observations, the teams' mean rewards, terminations, truncations and infos.

        Args:
            actions: the (worlds, drones, 4) controls, or a dictionary with the "control", the "plan", the "message"
                and who is to "broadcast" now.
        """
        world = self._world.checked_started()
        stepped = world.flying
        if self._autoreset == AutoresetMode.DISABLED and not stepped.all():
            raise RuntimeError("some flights have ended. Reset them with options={'reset_mask': ...} first.")
        view = self._view
        checked = read_batch_actions(actions, world.own.shape, view.action_size, world.message_format, view.is_flat)
        if self._view.needs_briefing:
            world.briefings.warn_if_unread()
        ended, world.sent = ~stepped, np.zeros(world.sent.shape, np.int64)
        try:
            return self._results(stepped, ended, self._view.step_all(world, checked, ended))
        finally:
            self._view.observed = None

    def _results(self, stepped: Mask, ended: Mask, terms: Array) -> tuple[Any, Array, Mask, Mask, Infos]:
        """Do any same-step resets, and build what `step` returns.

        `stepped` marks the worlds that have just flown a step, and `ended` those that have just been reset instead.
        """
        world, sent = self._world, self._world.sent
        rewards, means, outcomes, done, terminated, truncated = summarise_step(terms, world.flights)
        everywhere, any_done = stepped | ended, np.count_nonzero(done)
        named = {name: terms[..., index] for index, name in enumerate(world.reward_terms)}
        reward_infos: Infos = {"rewards": rewards, "reward_terms": named, "bytes_sent": sent}
        end_infos: Infos = {"metrics": metric_arrays(world, outcomes)} if any_done and not self._numeric else {}
        if any_done and self._autoreset == AutoresetMode.SAME_STEP:
            last = self._numeric_infos(terms, sent) if self._numeric else self._outcomes() | reward_infos | end_infos
            end_infos = {"final_obs": _final_observations(self._observe(), done), "final_info": last}
            self._view.observed = None
            world.reset(done)
            stepped &= ~done  # their infos are those of the reset
            terms, sent = terms * stepped[:, None, None], sent * stepped[:, None]
        if self._numeric:
            infos = with_masks(self._numeric_infos(terms, sent), everywhere)
        else:
            infos = with_masks(self._outcomes(), everywhere) | with_masks(reward_infos, stepped)
        infos |= with_masks(end_infos, done)
        self._update_live_views()
        return self._observe(), means, terminated, truncated, infos

    def truth(self) -> Truth:
        """Return every team's true state in SI units, for a reward or an observation of your own."""
        return self._world.checked_started().truth()

    def true_parameters(self) -> dict[str, Array]:
        """Return what was drawn for each world's flight, as `parallel_env` does, with (worlds, drones) in front."""
        return self._world.checked_started().true_parameters()

    def render(self) -> Any:
        """Return a (400, 640, 3) image of each world."""
        self._world.checked_started()
        if not self._live:
            raise RuntimeError('there is nothing to render with. Make the environment with render_mode="rgb_array".')
        return tuple(live.render() for live in self._live)

    def state(self) -> Floats:
        """Return each world's true state for a centralised critic, as `parallel_env` gives it."""
        return self._view.state(self._world.checked_started())

    def metrics(self, world: int) -> Metrics:
        """Return the metrics of one world's present flight. They remain available until that world is reset.

        Args:
            world: the world's number, counted from 0.
        """
        return self._world.checked_started().metrics(world)

    def close_extras(self, **options: Any) -> None:
        """Close the simulators, if there are any.

        Args:
            **options: those of `close`, which calls this.
        """
        if self._bridge:
            self._bridge.close()

    def _observe(self) -> Any:
        return self._view.with_messages(self._world, self._view.observe(self._world))

    @property
    def _about(self) -> dict[str, Any]:
        """The task and the control mode as plain data. See `TASK_ATTRIBUTE`."""
        return self._view.describe() | about_control(self._world)

    def _update_live_views(self) -> None:
        for live in self._live:
            live.note()

    def _numeric_infos(self, terms: Array | None = None, sent: Indices | None = None) -> Infos:
        """Return the numeric infos from a step's reward `terms` and bytes `sent`. A reset gives neither."""
        rewards = np.zeros(self._world.own.shape) if terms is None else summarise_step(terms, self._world.flights)[0]
        return numeric_infos(self._world, self._view.least_gaps(self._world), terms, sent) | {"rewards": rewards}

    def _outcomes(self) -> Infos:
        return {"outcome": OUTCOME_NAMES.take(self._world.flights["outcome"])}

    def _world_seeds(self, seed: Any, chosen: Mask) -> list[int | None] | None:
        """Return each world's seed for `reset(seed=seed)`, or None if all go on to their seeds' next flights.

        `np_random` is seeded with `seed`, or with the first seed of a list.
        """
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


def _final_observations(batch: Any, chosen: Mask) -> NDArray[np.object_]:
    """Return the `chosen` worlds' observations as an array of objects, with None for the rest, as Gymnasium wants."""
    rows = np.full(len(chosen), None, dtype=object)
    for world in np.flatnonzero(chosen):
        rows[world] = observations.index_observation(batch, world)
    return rows


# What follows is for `ffmpcc_agents`, which needs more of an environment than its public interface.

# The attribute that describes an environment's task and control mode as plain data. It is given by name so that it can
# be requested from an environment in another process.
TASK_ATTRIBUTE = "_about"


def world_and_view(env: FormationVectorEnv) -> tuple[World, View]:
    """Return the `World` behind a vector environment, and its `View`."""
    return env._world, env._view


def stop_autoreset(env: FormationVectorEnv) -> None:
    """Switch off the automatic resets. The caller must then reset the worlds whose flights have ended."""
    env._autoreset = env.metadata["autoreset_mode"] = AutoresetMode.DISABLED
