"""The recipe of `ffmpcc_adaptive`: an evolution strategy on twin flights.

Twins share a scenario and a seed, so they meet the same gusts, noise and trees. They fly the map with opposite random
changes, and the map moves towards the twin that cost less. That is the slope of the score itself, in closed loop.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from ffmpcc_env import Scenario, Vehicle, generate_scenario, vector_env

from ..learned.adaptive.policy import MAP_SHAPE, AdaptiveFfMpcc, weights_of
from ..learned.adaptive.settings import INPUTS, OUTPUTS
from .learner import FlightSummary, TrainingSettings, UpdateResult

Array = NDArray[np.float64]

FIRST_SEED, TEAM = 1_000_000, 3
IN_THE_OPEN = ("harsh", "harsh", "paper", "harsh", "harsh", "field", "harsh")  # the conditions take turns
IN_FORESTS, AREAS = ("paper", "harsh", "paper", "field"), (50, 50, 20)  # and so do the square metres for each trunk
POOL = 5  # scenarios to draw from, for each that is being flown
STEPS = 25  # between two updates
RATE = 0.06  # standard deviations that a weight moves for a usual pair, at first. It falls evenly to 0.
OUTLIER, FORGETTING = 2.5, 0.03  # usual differences that one may count for, and each pair's share in the usual one
NEAR_MISS, HIT = 0.04, 2.8  # a gap to an obstacle counts as exp(-gap / 4 cm) hits, and a hit as e^2.8 times the cost

# For each input, the standard deviation of its weight on the outputs that it may change. The other weights stay 0.
SPREADS = {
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
SPREAD = np.array([[SPREADS[name].get(output, 0.0) for output in OUTPUTS] for name in (*INPUTS, "bias")])


def training_scenario(seed: int, index: int, conditions: str, area: float | None = None) -> Scenario:
    """A generated scenario, a third of them medium and the rest hard. A flight that dawdles is cut short."""
    scenario = generate_scenario(FIRST_SEED * (seed + 1) + index, "hard" if index % 3 else "medium", TEAM)
    limit = 6 + 3 * float(scenario.course.lane_lengths.max()) / Vehicle().max_speed
    scenario = scenario.replace(conditions=conditions, rules={"time_limit": limit})
    return scenario.replace(obstacles=[{"type": "forest", "density": 1 / area}], sensing_range=25) if area else scenario


def loss(metrics: Mapping[str, Any]) -> float:
    """The logarithm of the cost, so that calm and harsh flights count alike. Hits are too rare to learn a margin from,
    so near misses stand in for them."""
    gap = metrics["min_clearance"] if metrics["success"] else None
    return math.log(metrics["cost"]) + (0.0 if gap is None else HIT * math.exp(-gap / NEAR_MISS))


class Pair(NamedTuple):
    change: Array  # of the first twin's map, in standard deviations
    difference: float  # its loss less the second's
    flights: list[FlightSummary]


class AntitheticPairs:
    """Worlds 2i and 2i + 1 are a pair. When both have ended, they start together on another scenario of the pool."""

    def __init__(self, pool: list[Scenario], pairs: int, threads: int) -> None:
        self.env, self._policy = vector_env(pool, 2 * pairs), AdaptiveFfMpcc(np.zeros(MAP_SHAPE), threads=threads)
        self._policy.patience = math.inf  # so that a map pays for its stalls
        self._changes = np.zeros((pairs, *MAP_SHAPE))
        self._ended: dict[int, Any] = {}  # by world, the metrics of a twin that waits for the other
        self._observations: Any = None

    def start(self, linear_map: Array, random: np.random.Generator) -> None:
        self._random, self._ended = random, {}
        self._policy.reset(self.env.briefings)
        self._begin(np.ones(len(self._changes), bool), linear_map)

    def step(self, linear_map: Array) -> list[Pair]:
        """Returns the pairs that have ended. Their successors fly changes of this map."""
        self._observations, _, terminated, truncated, _ = self.env.step(self._policy.act(self._observations))
        for world in np.flatnonzero(terminated | truncated).tolist():
            self._ended.setdefault(world, self.env.metrics(world))  # while it waits, it flies on for nothing
        over, pairs = [world // 2 for world in self._ended if world % 2 and world - 1 in self._ended], []
        for pair in over:
            both = self._ended.pop(2 * pair), self._ended.pop(2 * pair + 1)
            flights = [{"arrived": float(each["success"]), "sfte": each["sfte"], "cost": each["cost"]} for each in both]
            pairs.append(Pair(self._changes[pair].copy(), loss(both[0]) - loss(both[1]), flights))
        if over:
            self._begin(np.isin(np.arange(len(self._changes)), over), linear_map)
        return pairs

    def _begin(self, pairs: NDArray[np.bool_], linear_map: Array) -> None:
        self._changes[pairs] = changes = self._random.normal(size=(pairs.sum(), *MAP_SHAPE))
        opposite, worlds = np.stack([changes, -changes], axis=1).reshape(-1, *MAP_SHAPE), pairs.repeat(2)
        self._policy.set_maps(worlds, linear_map + SPREAD * opposite)
        seeds = self._random.integers(FIRST_SEED, 2**31, len(pairs)).repeat(2).tolist()
        self._observations, _ = self.env.reset(seed=seeds, options={"reset_mask": worlds})


class EvolutionStrategyLearner:
    """A quarter of the pairs fly in forests. They have an environment of their own, so the others need not look out."""

    def __init__(self, run: TrainingSettings) -> None:
        wooded = max(run.scenarios // 4, 1)
        clear = max(run.scenarios - wooded, 1)
        pools = (
            [
                training_scenario(run.seed, index, IN_THE_OPEN[index % len(IN_THE_OPEN)])
                for index in range(POOL * clear)
            ],
            [
                training_scenario(
                    run.seed, POOL * clear + index, IN_FORESTS[index % len(IN_FORESTS)], AREAS[index // 4 % 3]
                )
                for index in range(2 * POOL * wooded)
            ],
        )
        self._seed, self._twins = (
            run.seed,
            [AntitheticPairs(pools[0], clear, run.threads), AntitheticPairs(pools[1], wooded, run.threads)],
        )
        self._map = torch.nn.Parameter(torch.zeros(MAP_SHAPE, dtype=torch.float64))
        self._usual = torch.tensor([0.05, 0.1])  # the size of a pair's difference, in each environment
        self.module = torch.nn.Module()
        self.module.register_parameter("map", self._map)
        self.module.register_buffer("usual", self._usual)
        self.optimiser: torch.optim.Optimizer = torch.optim.SGD(self.module.parameters(), lr=RATE)

    @property
    def linear_map(self) -> Array:
        return self._map.detach().numpy().copy()

    def start(self, steps: int) -> None:
        random = np.random.default_rng([self._seed, steps])
        for twins in self._twins:
            twins.start(self.linear_map, random)

    def update(self, done: float) -> UpdateResult:
        linear_map, slope, flights = self.linear_map, np.zeros(MAP_SHAPE), []
        for index, twins in enumerate(self._twins):
            for _ in range(STEPS):
                for pair in twins.step(linear_map):
                    difference = min(max(pair.difference / float(self._usual[index]), -OUTLIER), OUTLIER)
                    self._usual[index] *= 1 + FORGETTING * (math.sqrt(math.pi / 2) * abs(difference) - 1)
                    slope += difference * pair.change
                    flights += pair.flights
        self._map.grad = torch.from_numpy((1 - done) * SPREAD * slope)
        self.optimiser.step()
        return UpdateResult(STEPS * TEAM * sum(twins.env.num_envs for twins in self._twins), flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        weights_of(self.linear_map, origin).save(path, overwrite=True)
