"""The learner of `ffmpcc train adaptive`: an evolution strategy with antithetic pairs of flights.

The two flights of a pair share a scenario and a seed, so they meet the same gusts, noise and trees. They fly the linear
map with opposite random perturbations, and the map then moves towards the one with the lower loss. This estimates the
gradient of the score itself, in closed loop.

The environment is used through its public names alone, so this module also serves as an example for a user's method.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ffmpcc_env import Scenario, Vehicle, generate_scenario, vector_env

from ..learned.adaptive.policy import MAP_SHAPE, Adaptive, weights_of
from ..learned.adaptive.settings import INPUTS, OUTPUTS
from .learner import FlightSummary, TrainingSettings, UpdateResult, summarise_flight
from .scenarios import FIRST_SEED, TEAM

Array = NDArray[np.float64]

# The scenarios take the entries of each of these in turn.
OPEN_CONDITIONS = ("harsh", "harsh", "paper", "harsh", "harsh", "field", "harsh")
FOREST_CONDITIONS = ("paper", "harsh", "paper", "field")
FOREST_AREAS = (50, 50, 20)  # m² for each trunk
SCENARIOS_PER_PAIR = 5  # the size of the pool that the pairs draw from. In forests it is twice this.

STEPS_PER_UPDATE = 25  # control steps
LEARNING_RATE = 0.06  # at the start, in standard deviations of a weight for a typical pair. It falls linearly to 0.
MAX_DIFFERENCE = 2.5  # a pair's difference in loss is clipped to this many typical differences
AVERAGING_WEIGHT = 0.03  # of each pair in the running estimate of the typical difference

# A flight that clears an obstacle by some gap is counted as exp(-gap / NEAR_MISS_SCALE) of a collision.
NEAR_MISS_SCALE = 0.04  # m
COLLISION_LOSS = 2.8  # the loss is a logarithm, so this is a factor of e^2.8 on the score's cost

# For each input of the map, the standard deviation of the perturbation of its weight on each output. Weights that are
# not listed stay 0.
DEVIATIONS_BY_NAME = {
    "take_off": {"contour": 0.3, "formation": 0.25, "progress": 0.12, "body_rate": 0.3, "reserve": 0.04},
    "roughness": {"lag": 0.2, "contour": 0.25, "formation": 0.15, "progress": 0.08, "body_rate": 0.2}
    | {"reserve": 0.025, "margin": 0.12, "drift": 0.1},
    "strength": {"reserve": 0.03},
    "crowd": {"contour": 0.25, "formation": 0.2, "progress": 0.1, "reserve": 0.04},
    "later": {"lag": 0.3, "contour": 0.4, "formation": 0.3, "progress": 0.12, "body_rate": 0.3}
    | {"progress_acceleration": 0.4, "reserve": 0.04},
    "load": {"contour": 0.15, "formation": 0.12},
    "bias": {"lag": 0.4, "contour": 0.55, "formation": 0.3, "progress": 0.15, "body_rate": 0.4}
    | {"progress_acceleration": 0.4, "thrust_rate": 0.5, "reserve": 0.05, "slack": 0.01}
    | {"margin": 0.15, "swerve": 0.08, "clock": 0.15, "drift": 0.15},
}
DEVIATIONS = np.array([[DEVIATIONS_BY_NAME[row].get(output, 0.0) for output in OUTPUTS] for row in (*INPUTS, "bias")])


def training_scenario(seed: int, index: int, conditions: str, area: float | None = None) -> Scenario:
    """Generate scenario number `index` of a training, in a forest with `area` m² for each trunk if that is given.

    Every third scenario is of medium difficulty, and the others are hard. The time limit cuts a very slow flight short.
    """
    scenario = generate_scenario(FIRST_SEED * (seed + 1) + index, "hard" if index % 3 else "medium", TEAM)
    time_limit = 6 + 3 * float(scenario.course.lane_lengths.max()) / Vehicle().max_speed
    scenario = scenario.replace(conditions=conditions, rules={"time_limit": time_limit})
    return scenario.replace(obstacles=[{"type": "forest", "density": 1 / area}], sensing_range=25) if area else scenario


def loss(metrics: Mapping[str, Any]) -> float:
    """Return a flight's loss: the logarithm of the score's cost, plus a penalty for a near miss.

    The logarithm makes calm and harsh flights count equally. Collisions are too rare to learn an obstacle margin from,
    so near misses stand in for them.
    """
    gap = metrics["min_clearance"] if metrics["success"] else None
    return math.log(metrics["cost"]) + (0.0 if gap is None else COLLISION_LOSS * math.exp(-gap / NEAR_MISS_SCALE))


class PairResult(NamedTuple):
    """The result of an antithetic pair whose two flights have both ended."""

    perturbation: Array  # of the first flight's map, in standard deviations. The second flew its negative.
    difference: float  # the first flight's loss minus the second's
    flights: list[FlightSummary]


class AntitheticPairs:
    """A vector environment in which worlds 2i and 2i + 1 are a pair, with the policy that flies in it.

    When both flights of a pair have ended, the pair starts again with a new perturbation on a scenario from the pool.
    """

    def __init__(self, pool: list[Scenario], pairs: int, threads: int) -> None:
        self.env, self._policy = vector_env(pool, 2 * pairs), Adaptive(np.zeros(MAP_SHAPE), threads=threads)
        self._policy.stall_timeout = math.inf  # so that a map which causes stalls is penalised for them
        self._perturbations = np.zeros((pairs, *MAP_SHAPE))
        self._waiting: dict[int, Any] = {}  # by world, the metrics of a flight that has ended before its partner
        self._observations: Any = None

    def start(self, linear_map: Array, rng: np.random.Generator) -> None:
        """Start all the pairs, with perturbations of this map."""
        self._rng, self._waiting = rng, {}
        self._policy.reset(self.env.briefings)
        self._restart(np.ones(len(self._perturbations), bool), linear_map)

    def step(self, linear_map: Array) -> list[PairResult]:
        """Fly one control step, and return the pairs that have ended. They restart with perturbations of this map."""
        self._observations, _, terminated, truncated, _ = self.env.step(self._policy.act(self._observations))
        for world in np.flatnonzero(terminated | truncated).tolist():
            # A waiting world resets itself and flies on. Only its first flight counts.
            self._waiting.setdefault(world, self.env.metrics(world))
        ended = [world // 2 for world in self._waiting if world % 2 and world - 1 in self._waiting]
        results = []
        for pair in ended:
            first, second = self._waiting.pop(2 * pair), self._waiting.pop(2 * pair + 1)
            flights = [summarise_flight(first), summarise_flight(second)]
            results.append(PairResult(self._perturbations[pair].copy(), loss(first) - loss(second), flights))
        if ended:
            self._restart(np.isin(np.arange(len(self._perturbations)), ended), linear_map)
        return results

    def _restart(self, pairs: NDArray[np.bool_], linear_map: Array) -> None:
        """Give each pair in the mask `pairs` a new perturbation of the map and a new seed, and reset its two worlds."""
        self._perturbations[pairs] = drawn = self._rng.normal(size=(pairs.sum(), *MAP_SHAPE))
        by_world, worlds = np.stack([drawn, -drawn], axis=1).reshape(-1, *MAP_SHAPE), pairs.repeat(2)
        self._policy.set_maps(worlds, linear_map + DEVIATIONS * by_world)
        seeds = self._rng.integers(FIRST_SEED, 2**31, len(pairs)).repeat(2).tolist()
        self._observations, _ = self.env.reset(seed=seeds, options={"reset_mask": worlds})


class EvolutionStrategyLearner:
    """The `Learner` that trains the map of `ffmpcc_adaptive`, starting from zeros.

    A quarter of the pairs fly in forests. They have an environment of their own, so that the other pairs spend no time
    on sensing and avoiding obstacles.
    """

    def __init__(self, settings: TrainingSettings) -> None:
        forest_pairs = max(settings.scenarios // 4, 1)
        open_pairs = max(settings.scenarios - forest_pairs, 1)
        self._seed = seed = settings.seed
        open_pool = [
            training_scenario(seed, index, OPEN_CONDITIONS[index % len(OPEN_CONDITIONS)])
            for index in range(SCENARIOS_PER_PAIR * open_pairs)
        ]
        forest_pool = []
        for index in range(2 * SCENARIOS_PER_PAIR * forest_pairs):
            cycle, place = divmod(index, len(FOREST_CONDITIONS))
            area = FOREST_AREAS[cycle % len(FOREST_AREAS)]
            forest_pool.append(training_scenario(seed, len(open_pool) + index, FOREST_CONDITIONS[place], area))
        self._groups = [
            AntitheticPairs(open_pool, open_pairs, settings.threads),
            AntitheticPairs(forest_pool, forest_pairs, settings.threads),
        ]
        self._map = torch.nn.Parameter(torch.zeros(MAP_SHAPE, dtype=torch.float64))
        self._typical_differences = torch.tensor([0.05, 0.1])  # the standard deviation in each group, as estimated
        self.module = torch.nn.Module()  # it only holds these two for the checkpoint, under these names
        self.module.register_parameter("map", self._map)
        self.module.register_buffer("usual", self._typical_differences)
        self.optimiser: torch.optim.Optimizer = torch.optim.SGD(self.module.parameters(), lr=LEARNING_RATE)

    @property
    def linear_map(self) -> Array:
        """A copy of the present map."""
        return self._map.detach().numpy().copy()

    def start(self, steps: int) -> None:
        """Start all the pairs. `steps`, the number of steps trained so far, goes into their random seed."""
        rng = np.random.default_rng([self._seed, steps])
        for group in self._groups:
            group.start(self.linear_map, rng)

    def update(self, fraction_done: float) -> UpdateResult:
        """Fly `STEPS_PER_UPDATE` control steps, and move the map down the gradient from the pairs that have ended."""
        linear_map, gradient, flights = self.linear_map, np.zeros(MAP_SHAPE), []
        typical = self._typical_differences
        for index, group in enumerate(self._groups):
            for _ in range(STEPS_PER_UPDATE):
                for pair in group.step(linear_map):
                    difference = min(max(pair.difference / float(typical[index]), -MAX_DIFFERENCE), MAX_DIFFERENCE)
                    # A normal variable's standard deviation is sqrt(π / 2) times its mean magnitude.
                    typical[index] *= 1 + AVERAGING_WEIGHT * (math.sqrt(math.pi / 2) * abs(difference) - 1)
                    gradient += difference * pair.perturbation
                    flights += pair.flights
        self._map.grad = torch.from_numpy((1 - fraction_done) * DEVIATIONS * gradient)
        self.optimiser.step()
        return UpdateResult(STEPS_PER_UPDATE * TEAM * sum(group.env.num_envs for group in self._groups), flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        """Write the linear map as a weights file, with `origin` as its metadata of the training."""
        weights_of(self.linear_map, origin).save(path, overwrite=True)
