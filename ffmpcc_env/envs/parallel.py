"""The PettingZoo parallel environment: the view with one world."""

import warnings
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from pettingzoo import ParallelEnv

from ..drawing.live import LiveView
from ..files.errors import unknown
from ..numerics.layout import Metrics
from ..recording.recording import Recording
from ..scenario.briefing import Briefing
from ..scenario.conditions import ConditionsLike
from ..scenario.loading import ScenarioLike, load_scenario
from ..scenario.scenario import Scenario
from ..world.reward import RewardWeightsLike
from ..world.tables import OUTCOME_NAMES, Outcome
from ..world.world import World
from . import observations
from .actions import read_team_actions
from .common import Seeded, read_options, refuse_new_scenario
from .flat import Floats
from .recorder import Recorder
from .views import View, view_for

ByAgent = dict[str, Any]


class FormationEnv(Seeded, ParallelEnv):  # type: ignore[misc]
    """A team of quadrotors flies a course in formation. `docs/environment.md` has every entry and unit.

    ## Observation space
    A `Dict` of the drone's `time`, noisy `state` and `progress`, last `control` and `thrust_limit`, and under
    `neighbours` the last message from each, with its age. With `flat=True`, a float32 `Box` relative to the lane.

    ## Action space
    A `Dict` of the `control` and the `plan` to broadcast, which may be left out. With `flat=True`, the control alone,
    scaled to [-1, 1]. A control out of range is clipped.

    ## Rewards
    The sum of the weighted terms in `infos[agent]["reward_terms"]`.

    ## Starting state
    Hovering at the start of the lanes, facing the formation's heading.

    ## Episode end
    For all drones at once. Arrival, a collision, the ground or leaving the corridor terminates; the time limit
    truncates. `infos[agent]["outcome"]` says which, and `infos[agent]["metrics"]` then has the flight's figures.

    ## Arguments
    - `scenario`: a name, a path or a `Scenario`.
    - `conditions`: "ideal", "paper", "field" or a table of overrides. By default the scenario's own.
    - `control`: "rotors", "rates" or "velocity".
    - `flat`: `Box` spaces for RL.
    - `reward_weights`: `"score"`, or new weights for some terms.
    - `record`: keep every step for `recording()`.
    - `render_mode`: "rgb_array", which needs no display, or "human".
    """

    metadata: dict[str, Any] = {  # noqa: RUF012
        "name": "ffmpcc_formation_v0",
        "render_modes": ["rgb_array", "human"],
        "render_fps": 50,
        "is_parallelizable": True,
    }

    def __init__(
        self,
        scenario: ScenarioLike = "sine_triangle",
        *,
        conditions: ConditionsLike | None = None,
        control: str = "rotors",
        flat: bool | View = False,
        reward_weights: RewardWeightsLike | None = None,
        record: bool = False,
        render_mode: str | None = None,
    ) -> None:
        loaded = load_scenario(scenario, conditions)
        self.metadata = dict(self.metadata)  # vectorisers write to it
        if render_mode is not None and render_mode not in self.metadata["render_modes"]:
            raise unknown("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._view = view = view_for(flat)
        self._world = world = World([loaded], control, reward_weights)
        self._recorder = Recorder(world) if record else None
        self._live = LiveView(world, render_mode == "human") if render_mode else None
        self.possible_agents = self.briefing.agents
        self.agents: list[str] = []
        self.observation_spaces = {agent: view.observation_space(world) for agent in self.possible_agents}
        self.action_spaces = {agent: view.action_space(world) for agent in self.possible_agents}
        self.state_space = observations.critic_space(world)
        self._is_fresh_copy = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _is_fresh_copy=True)

    @property
    def scenario(self) -> Scenario:
        return self._world.scenarios[0]

    @scenario.setter
    def scenario(self, value: object) -> None:
        refuse_new_scenario()

    @property
    def briefing(self) -> Briefing:
        """What a policy may know before take-off."""
        return self._world.briefings[0]

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        read_options(options)
        seed = self._flight_seed(seed)
        if seed is None and self.agents and self._is_fresh_copy:
            warnings.warn(
                "this is a copy of an environment that had its seed already, so every such copy gets the same flights. "
                "Give each copy a seed of its own, or copy the environment before its first reset. With SuperSuit, "
                "call reset(seed=...) on what concat_vec_envs_v1 returns, or for Stable-Baselines3 on its `venv`.",
                stacklevel=2,
            )
        self._world.reset(seeds=[seed])
        self.agents, self._is_fresh_copy = list(self.possible_agents), False
        if self._recorder:
            self._recorder.clear()
        self._note()
        return self._observe(), {agent: {"outcome": OUTCOME_NAMES[Outcome.FLYING]} for agent in self.agents}

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise RuntimeError("no flight is under way. Call reset() first.")
        world, agents = self._world, self.possible_agents
        checked = read_team_actions(actions, agents, self._view.action_size)
        terms = self._view.step(world, *checked, self._note)[0].tolist()
        self._is_fresh_copy = False

        outcome = Outcome(world.flights["outcome"].item())
        truncated = outcome == Outcome.TIME_LIMIT
        infos: ByAgent = {
            agent: {"outcome": OUTCOME_NAMES[outcome], "reward_terms": dict(zip(world.reward_terms, row, strict=True))}
            for agent, row in zip(agents, terms, strict=True)
        }
        if outcome != Outcome.FLYING:
            self.agents = []
            for info in infos.values():
                info["metrics"] = self.metrics()
        return (
            self._observe(),
            dict(zip(agents, map(sum, terms), strict=True)),
            dict.fromkeys(agents, not (self.agents or truncated)),
            dict.fromkeys(agents, truncated),
            infos,
        )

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
        if self._live:
            self._live.close()

    @property
    def _about(self) -> dict[str, Any]:
        return self._view.describe() | {"control": self.briefing.control}

    def _note(self) -> None:
        if self._recorder:
            self._recorder.add()
        if self._live:
            self._live.note()

    def _observe(self) -> ByAgent:
        each = self._view.observe_each(self._world)
        return dict(zip(self.possible_agents, each, strict=True))
