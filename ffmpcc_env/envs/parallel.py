"""The PettingZoo parallel environment: the view with one world."""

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
from ..world.records import OUTCOME_NAMES, TIME_LIMIT, Outcome, Truth
from ..world.reset import read_states
from ..world.scenarios import Scenarios
from ..world.world import World
from . import observations
from .actions import ForceHook, Forces, read_team_actions
from .common import Seeded, about_control, most_steps, read_options, step_and_count
from .flat import Floats
from .infos import by_drone, is_numeric, numeric_infos
from .recorder import Recorder
from .views import View, view_for

ByAgent = dict[str, Any]


class FormationEnv(Seeded, ParallelEnv):  # type: ignore[misc]
    """A team of quadrotors flies a course in formation. `docs/environment.md` has every entry and unit.

    ## Observation space
    A `Dict` of the drone's `time`, noisy `state` and `progress`, last `control` and `thrust_limit`, and under
    `neighbours` the last message from each, with its age. Among obstacles, `obstacles` has the nearest that it senses.
    With `flat=True`, a float32 `Box` relative to the lane.

    ## Action space
    A `Dict` of the `control` and the `plan` to broadcast, which may be left out. With `flat=True`, the control alone,
    scaled to [-1, 1]. A control out of range is clipped.

    ## Rewards
    The sum of the weighted terms in `infos[agent]["reward_terms"]`.

    ## Starting state
    Hovering at the start of the lanes, facing the formation's heading.

    ## Episode end
    For all drones at once. Arrival, a collision, an obstacle, the ground or leaving the corridor terminates; the time
    limit truncates. `infos[agent]["outcome"]` says which, and `infos[agent]["metrics"]` then has the flight's figures.

    Args:
        scenario: a name, a path or a `Scenario`; "sine_triangle" by default. From a list of them, or a function
            `draw(rng)`, each reset draws one.
        conditions: "ideal", "paper", "field", "harsh" or a table of changes. By default the scenario's own.
        control: "rotors" (the default), "rates" or "velocity".
        flat: `Box` spaces for RL; False by default.
        reward_weights: "score", or a table of weights by term. By default the set "default".
        infos: "nested" (the default), or "numeric" for a flat table of numbers that always has the same keys.
        control_rate: actions a second (Hz), from 10 to 200; 50 by default.
        max_cycles: the most steps in an episode, after which it is truncated. By default only the time limit ends it.
        forces: a function that gets `truth()` before every step, and returns a force on each drone (N, world frame),
            in the shape of `truth().wind`. By default there is none.
        simulator: other physics in place of ours: "rotorpy", "crazyflow", or a `Simulator` or its class. By default
            ours.
        record: keep every step for `recording()`; False by default.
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
        flat: bool | View = False,
        reward_weights: RewardWeightsLike | None = None,
        infos: str = "nested",
        control_rate: float = CONTROL_RATE,
        max_cycles: int | None = None,
        forces: Forces | None = None,
        simulator: SimulatorLike | None = None,
        record: bool = False,
        render_mode: str | None = None,
    ) -> None:
        self.metadata = dict(self.metadata)  # vectorisers write to it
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
            most_steps=most_steps(max_cycles, view),
            physics=self._bridge,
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
        self.state_space = observations.critic_space(world)
        self._is_fresh_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _is_fresh_copy=True)

    @property
    def scenario(self) -> Scenario:
        """The present flight's. Assign a scenario, a list or a function to fly that from the next reset on."""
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
        """A list of the one briefing, which stays current, so that one `policy.reset` serves every scenario."""
        return self._world.briefings

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """One drone's.

        Args:
            agent: its name, such as "drone_0".
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """One drone's.

        Args:
            agent: its name, such as "drone_0".
        """
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        """Start a flight. Returns the observations and the infos.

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
        self._note()
        flying = {agent: {"outcome": OUTCOME_NAMES[Outcome.FLYING]} for agent in self.agents}
        return self._observe(), self._numbers() if self._numeric else flying

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Fly one control period. Returns the observations, rewards, terminations, truncations and infos.

        Args:
            actions: one for each agent: its control, or a table of the "control", the "plan" and whether to
                "broadcast" now.
        """
        if not self.agents:
            raise RuntimeError("no flight is under way. Call reset() first.")
        world, agents = self._world, self.possible_agents
        checked = read_team_actions(actions, agents, self._view.action_size)
        if self._view.needs_briefing:
            world.briefings.warn_if_unread()
        terms, sent = step_and_count(self._view, world, checked, self._note)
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
            self._numbers(terms, sent) if self._numeric else self._infos(outcome, rows, sent[0].tolist()),
        )

    def truth(self) -> Truth:
        """The team's true state in SI units, for a reward or an observation of your own."""
        return self._world.checked_started().truth(0)

    def state(self) -> Floats:
        """The true state of the whole team, scaled, for a centralised critic."""
        return observations.critic_state(self._world.checked_started())[0]  # type: ignore[no-any-return]

    def metrics(self) -> Metrics:
        """The figures of the flight so far, from true positions."""
        return self._world.checked_started().metrics(0)

    def recording(self) -> Recording:
        """The flight so far."""
        self._world.checked_started()
        if not self._recorder:
            raise RuntimeError("nothing was recorded. Make the environment with record=True.")
        return self._recorder.recording()

    def render(self) -> Any:
        """In "rgb_array" mode, a (400, 640, 3) frame."""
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
        return self._view.describe() | about_control(self._world)

    def _numbers(self, terms: Array | None = None, sent: Indices | None = None) -> ByAgent:
        """After a step, or with no arguments after a reset."""
        world = self._world
        each = by_drone(numeric_infos(world, self._view.least_gaps(world), terms, sent), world.team)
        return dict(zip(self.possible_agents, each, strict=True))

    def _infos(self, outcome: int, terms: list[list[float]], sent: list[int]) -> ByAgent:
        name, names, infos = OUTCOME_NAMES[outcome], self._world.reward_terms, {}
        for drone, agent in enumerate(self.possible_agents):
            named = dict(zip(names, terms[drone]))  # noqa: B905  # `strict` would double its time
            infos[agent] = {"outcome": name, "reward_terms": named, "bytes_sent": sent[drone]}
            if outcome:
                infos[agent]["metrics"] = self.metrics()
        return infos

    def _note(self) -> None:
        if self._recorder:
            self._recorder.add()
        if self._live:
            self._live.note()

    def _observe(self) -> ByAgent:
        each = self._view.observe_each(self._world)
        return {agent: each[drone] for drone, agent in enumerate(self.possible_agents)}


# The environment in PettingZoo's turn-by-turn form.


def env(scenario: Scenarios = "sine_triangle", **options: Any) -> Any:
    """`parallel_env` as an AEC environment: the agents act in turn, and the world steps after the last.

    Args:
        scenario: as for `parallel_env`; "sine_triangle" by default.
        **options: those of `parallel_env`. Its `truth`, `metrics` and `briefing` are on `unwrapped`.
    """
    return parallel_to_aec(FormationEnv(scenario, **options))
