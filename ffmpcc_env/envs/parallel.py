"""The PettingZoo environments for one team: the parallel one, and its turn-by-turn (AEC) form."""

import warnings
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec

from ..compiler import Array, Indices
from ..core.schema import CONTROL_RATE, Metrics
from ..drawing.live import LiveView
from ..files.errors import unknown_name
from ..recording.recording import Recording
from ..scenario.briefing import Briefing
from ..scenario.conditions import ConditionsLike
from ..scenario.scenario import Scenario
from ..simulators.bridge import make_bridge
from ..simulators.registry import SimulatorLike
from ..world.evaluation.reward import RewardWeightsLike
from ..world.radio.learned import MessageFormat
from ..world.records import OUTCOME_NAMES, TIME_LIMIT, Outcome, Truth
from ..world.reset import read_states
from ..world.scenarios import Scenarios
from ..world.world import World
from .actions import ForceHook, Forces, read_team_actions
from .common import Seeded, about_control, max_steps, read_options, step_and_count
from .flat import Floats
from .infos import by_drone, is_numeric, numeric_infos
from .recorder import Recorder
from .views import View, view_for

ByAgent = dict[str, Any]


class FormationEnv(Seeded, ParallelEnv):  # type: ignore[misc]
    """A team of quadrotors flies a course in formation. `docs/environment.md` lists every entry with its unit.

    ## Observation space
    A `Dict` with the drone's `time`, its measured `state` and `progress`, its last `control` and its `thrust_limit`.
    `neighbours` holds the last message from each neighbour, with its age. In a scenario with obstacles, `obstacles`
    holds the nearest ones that the drone senses. With `flat`, it is a float32 `Box` relative to the course.

    ## Action space
    A `Dict` with the `control` and, optionally, the `plan` to broadcast. With `flat`, it is the control alone,
    scaled to [-1, 1]. A control that is out of range is clipped.

    ## Rewards
    The sum of the weighted terms in `infos[agent]["reward_terms"]`.

    ## Starting state
    The drones hover at the start of their lanes, facing along the formation's heading.

    ## Episode end
    The episode ends for all drones at once. It terminates on arrival, on a collision between drones or with an obstacle
    or the ground, and when a drone leaves the corridor. It is truncated at the time limit. `infos[agent]["outcome"]`
    gives the reason, and `infos[agent]["metrics"]` then holds the flight's metrics.

    Args:
        scenario: a name, a path or a `Scenario`; "sine_triangle" by default. From a list of them, or a function
            `draw(rng)`, each reset draws one.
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
        simulator: replaces the built-in physics: "rotorpy", "crazyflow", "px4", or a `Simulator` or its class. By
            default there is none.
        record: whether to keep every step for `recording()`; False by default.
        render_mode: "rgb_array", which needs no display, or "human". By default nothing is rendered.
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "name": "ffmpcc_formation_v0",
        "render_modes": ["rgb_array", "human"],
        "render_fps": 50,
        "is_parallelizable": True,
    }

    def __init__(
        self,
        scenario: Scenarios = "sine_triangle",
        *,
        conditions: ConditionsLike | None = None,
        control: str = "rotors",
        flat: bool | str | View = False,
        reward_weights: RewardWeightsLike | None = None,
        infos: str = "nested",
        control_rate: float = CONTROL_RATE,
        max_cycles: int | None = None,
        message_size: int = 0,
        message_only: bool = False,
        forces: Forces | None = None,
        simulator: SimulatorLike | None = None,
        record: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.metadata = dict(self.metadata)  # a copy, because vectorising wrappers write to it
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            raise unknown_name("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._view = view = view_for(flat)
        self._bridge = make_bridge(simulator, control, pushed=forces is not None)
        self._world = world = World(
            scenario,
            control,
            reward_weights,
            worlds=1,
            conditions=conditions,
            control_rate=control_rate,
            max_steps=max_steps(max_cycles, view),
            physics=self._bridge,
            message_format=MessageFormat.checked(message_size, message_only),
        )
        world.forces = None if forces is None else ForceHook(forces, batched=False)
        self._numeric = is_numeric(infos)
        self.metadata["render_fps"] = control_rate / view.hold
        self._recorder = Recorder(world, self._bridge) if record else None
        self._live = LiveView(world, render_mode == "human") if render_mode else None
        self.possible_agents = world.briefings.peek(0).agents
        self.agents: list[str] = []
        self.observation_spaces = {agent: view.observation_space(world) for agent in self.possible_agents}
        self.action_spaces = {
            agent: view.action_space(world, drone) for drone, agent in enumerate(self.possible_agents)
        }
        self.state_space = view.state_space(world)
        self._is_fresh_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _is_fresh_copy=True)

    @property
    def scenario(self) -> Scenario:
        """The present flight's scenario. Assigning to it takes effect at the next reset.

        Assign a scenario, a list of them, or a function `draw(rng)` that returns one, given a NumPy random generator.
        """
        return self._world.scenarios[0]

    @scenario.setter
    def scenario(self, value: Scenarios) -> None:
        self._world.take_scenarios_from(value)

    @property
    def briefing(self) -> Briefing:
        """What a policy may know before take-off. Read it after `reset`, which may change the scenario."""
        return self.briefings[0]

    @property
    def briefings(self) -> list[Briefing]:
        """The briefing in a list that is updated at each reset, so that one `policy.reset` serves every scenario."""
        return self._world.briefings

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """Return the observation space of `agent`.

        Args:
            agent: a drone's name, such as "drone_0".
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """Return the action space of `agent`.

        Args:
            agent: a drone's name, such as "drone_0".
        """
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        """Start a flight. Return the observations and the infos.

        Args:
            seed: the same seed gives the same flight. By default the last seed's next flight.
            options: for this flight only, another "scenario", and the (drones, 13) "states" to start from, or
                (drones, 17) with the rotors' thrusts.
        """
        given = read_options(options)
        states = None if given.get("states") is None else read_states(given["states"], (self._world.team,))
        with self._seed_kept_on_failure():
            seed = self._flight_seed(seed)
            self._world.reset(seeds=[seed], scenarios=given.get("scenario"), states=states)
        if seed is None and self.agents and self._is_fresh_copy:
            warnings.warn(
                "this is a copy of an environment that had its seed already, so every such copy gets the same flights. "
                "Give each copy a seed of its own, or copy the environment before its first reset. With SuperSuit, "
                "call reset(seed=...) on what concat_vec_envs_v1 returns, or for Stable-Baselines3 on its `venv`.",
                stacklevel=2,
            )
        self.agents, self._is_fresh_copy = list(self.possible_agents), False
        if self._recorder:
            self._recorder.clear()
        self._record_and_draw()
        flying = {agent: {"outcome": OUTCOME_NAMES[Outcome.FLYING]} for agent in self.agents}
        return self._observe(), self._numeric_infos() if self._numeric else flying

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Fly one control period. Return the observations, rewards, terminations, truncations and infos.

        Args:
            actions: for each agent, its control, or a dictionary with the "control", the "plan", the "message"
                and whether to "broadcast" now.
        """
        if not self.agents:
            raise RuntimeError("no flight is under way. Call reset() first.")
        world, agents = self._world, self.possible_agents
        checked = read_team_actions(actions, agents, self._view.action_size, world.message_format, self._view.is_flat)
        if self._view.needs_briefing:
            world.briefings.warn_if_unread()
        terms, sent = step_and_count(self._view, world, checked, self._record_and_draw)
        self._is_fresh_copy = False

        outcome, rows = world.flights["outcome"].item(), terms[0].tolist()
        truncated = outcome == TIME_LIMIT
        if outcome:  # FLYING is 0
            self.agents = []
        return (
            self._observe(),
            {agent: sum(rows[drone]) for drone, agent in enumerate(agents)},
            dict.fromkeys(agents, not (self.agents or truncated)),
            dict.fromkeys(agents, truncated),
            self._numeric_infos(terms, sent) if self._numeric else self._nested_infos(outcome, rows, sent[0].tolist()),
        )

    def truth(self) -> Truth:
        """Return the team's true state in SI units, for a reward or an observation of your own."""
        return self._world.checked_started().truth(0)

    def true_parameters(self) -> dict[str, Array]:
        """Return what was drawn for this flight, by name, for a privileged teacher or critic.

        Each array is a copy with a row for each drone. `mass` (kg), `motor_lag`, `actuation_delay`, `sensing_delay` and
        `clock_offset` (s) have the shape (drones,). `inertia` (kg m²) and `drag` (N s/m) along the body's axes, and the
        steady `wind` (m/s, world frame), have the shape (drones, 3). Under another `simulator`, the vehicle's values
        are those that it describes, times the factors of any mismatch that it takes.
        """
        return self._world.checked_started().true_parameters(0)

    def state(self) -> Floats:
        """Return the true state of the whole team as one scaled vector, for a centralised critic."""
        return self._view.state(self._world.checked_started())[0]  # type: ignore[no-any-return]

    def metrics(self) -> Metrics:
        """Return the metrics of the flight so far, computed from true positions."""
        return self._world.checked_started().metrics(0)

    def recording(self) -> Recording:
        """Return the recording of the flight so far. The environment must have been made with `record=True`."""
        self._world.checked_started()
        if not self._recorder:
            raise RuntimeError("nothing was recorded. Make the environment with record=True.")
        return self._recorder.recording()

    def render(self) -> Any:
        """Draw the present state. In "rgb_array" mode, return it as a (400, 640, 3) image."""
        self._world.checked_started()
        if not self._live:
            raise RuntimeError('there is nothing to render with. Make the environment with render_mode="rgb_array".')
        return self._live.render()

    def close(self) -> None:
        """Close the window and the simulator, if there are any."""
        if self._bridge:
            self._bridge.close()
        if self._live:
            self._live.close()

    @property
    def _about(self) -> dict[str, Any]:
        """The task and the control mode as plain data. See `vector.TASK_ATTRIBUTE`."""
        return self._view.describe() | about_control(self._world)

    def _numeric_infos(self, terms: Array | None = None, sent: Indices | None = None) -> ByAgent:
        """Return each agent's numeric infos from a step's reward `terms` and bytes `sent`. A reset gives neither."""
        world = self._world
        each = by_drone(numeric_infos(world, self._view.least_gaps(world), terms, sent), world.team)
        return dict(zip(self.possible_agents, each, strict=True))

    def _nested_infos(self, outcome: int, terms: list[list[float]], sent: list[int]) -> ByAgent:
        """Return each agent's nested infos after a step, from each drone's reward `terms` and bytes `sent`."""
        name, names, infos = OUTCOME_NAMES[outcome], self._world.reward_terms, {}
        for drone, agent in enumerate(self.possible_agents):
            named = dict(zip(names, terms[drone]))  # noqa: B905  # `strict` would double its time
            infos[agent] = {"outcome": name, "reward_terms": named, "bytes_sent": sent[drone]}
            if outcome:
                infos[agent]["metrics"] = self.metrics()
        return infos

    def _record_and_draw(self) -> None:
        """Pass the present state to the recorder and to the live view, if there are any."""
        if self._recorder:
            self._recorder.add()
        if self._live:
            self._live.note()

    def _observe(self) -> ByAgent:
        each = self._view.observe_each(self._world)
        return {agent: each[drone] for drone, agent in enumerate(self.possible_agents)}


def env(scenario: Scenarios = "sine_triangle", **options: Any) -> Any:
    """Return `parallel_env` as an AEC environment: the agents act in turn, and the world steps after the last.

    Args:
        scenario: as for `parallel_env`; "sine_triangle" by default.
        **options: the other arguments of `parallel_env`. `truth`, `true_parameters`, `metrics` and `briefing` are on
            `env.unwrapped`.
    """
    return parallel_to_aec(FormationEnv(scenario, **options))
