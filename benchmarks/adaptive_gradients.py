"""What else could be learned through `mpc_layer`: gains and an offset for each stage by its gradient, and a force.

`benchmarks/adaptive.py` and `benchmarks/adaptive_compute.py` train and fly these. None is part of `ffmpcc_adaptive`.

The gradient is of one step, so the loss is the score in hindsight: the positions that were flown in the next second,
each moved as the inputs would move the plan. The force is fitted to what the estimator's model then missed.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from adaptive_runs import trained
from scipy.spatial.transform import Rotation

import ffmpcc_agents
from ffmpcc_agents.training.adaptive import training_scenario
from ffmpcc_agents.training.learner import Recipe, TrainingSettings, UpdateResult, make_torch_mlp
from ffmpcc_agents.training.recipes import RECIPES
from ffmpcc_env import Scenario, Vehicle, vector_env

PERIOD, STEP, STAGES, UP = 0.02, 0.05, np.arange(21), np.array([0, 0, 1.0])
STEPS, SCENARIOS = 300_000, 16  # of a training, and of each of its rounds
KEPT, MINIBATCH = 0.12, 32  # of the teams' steps, and how many of those an update takes
VEHICLE, RANGE = Vehicle(), float(np.log(10))  # a gain stays within a factor of ten, as for `tune` and the PPO tuner
ENDS = np.clip((21 - STAGES) / 13, 0, 1)  # a stage's weight, for a loss that ends evenly between stages 8 and 20


def size(vectors: Any) -> Any:
    return np.linalg.norm(vectors, axis=-1, keepdims=True)


def motion(plans: Any) -> tuple[Any, Any]:
    """The velocity and the specific force along plans."""
    velocity = np.gradient(plans, STEP, axis=-2)
    return velocity, np.gradient(velocity, STEP, axis=-2) + 9.81 * UP


def wakes(plans: Any, heard: Mapping[str, Any]) -> Any:
    """The sum of the neighbours' jets at each point of a drone's last plan, from their plans."""
    at = np.clip(STAGES + (heard["age"][..., None] - PERIOD) / STEP, 0, 19.999)[..., None]
    before, after = (np.take_along_axis(heard["plan"], at.astype(int) + each, axis=-2) for each in (0, 1))
    force = np.take_along_axis(motion(heard["plan"])[1], at.astype(int), axis=-2)
    gap, down = plans[:, :, None] - before - at % 1 * (after - before), -force / (size(force) + 1e-6)
    depth = (gap * down).sum(axis=-1, keepdims=True)
    width = 0.2 + 0.1 * np.abs(depth)
    jets = (depth > 0) * np.exp(-((size(gap - depth * down) / width) ** 2) / 2) * 0.2 / width * down
    return (heard["heard"][..., None, None] * jets).sum(axis=2)


class Pilot(torch.nn.Module):
    """FF-MPCC as a layer, and a network of each stage of its last plan. `parts` are the layer's inputs that it sets."""

    def __init__(self, parts: Sequence[str], smoothing: float = 0.0) -> None:
        super().__init__()
        self.parts, self.layer = parts, ffmpcc_agents.mpc_layer("ffmpcc", threads=1, smoothing=smoothing)
        self.network = make_torch_mlp([6, 32, 3] if "force" in parts else [6, 9])
        for values in self.network[-1].parameters():
            torch.nn.init.zeros_(values)

    def features(self, plans: Any, observations: Mapping[str, Any]) -> tuple[Any, Any]:
        """Numbers that no rotation changes, and the directions along which the outputs act."""
        (velocity, force), ones = motion(plans), np.ones((*plans.shape[:-1], 1))
        along, up = velocity / np.maximum(size(velocity), 1), force / np.maximum(size(force), 1)
        numbers = [size(velocity) / 10 - 1.5, size(force) / 12 - 2, 2 * (along * up).sum(axis=-1, keepdims=True)]
        numbers += [ones * (STAGES[:, None] / 10 - 1), ones * 2 * np.exp(-STAGES[:, None] / 3)]
        numbers += [ones * 2 * np.exp(-2 * observations["time"])[..., None, None]]
        directions = [along, up, *([wakes(plans, observations["neighbours"])] if "force" in self.parts else [])]
        return torch.tensor(np.concatenate(numbers, axis=-1)).float(), torch.tensor(np.stack(directions, axis=-2))

    def forward(self, numbers: Any, directions: Any) -> dict[str, Any]:
        if "force" in self.parts:  # the estimator has the present, so this is the change from that
            force = (self.network(numbers).double()[..., None] * directions).sum(dim=-2)
            return {"force": force - force[..., :1, :]}
        outputs = self.network(numbers).double()
        # A reward for progress that differs between the stages only moves the plan's far end, which is never flown.
        progress = outputs[..., 3:4].mean(dim=-2, keepdim=True).expand_as(outputs[..., 3:4])
        logarithms = torch.cat([outputs[..., :3], progress, outputs[..., 4:7]], dim=-1)
        inputs = {"gains": self.layer.gains * torch.exp(RANGE * torch.tanh(logarithms / RANGE))}
        inputs["offset"] = 0.05 * (torch.tanh(outputs[..., 7:, None]) * directions).sum(dim=-2)
        return {name: inputs[name] for name in self.parts}

    @torch.no_grad()
    def fly(self, scenarios: Sequence[Scenario], seeds: Sequence[int], random: Any = None) -> tuple[Any, Any, Any]:
        """Each flight's metrics, its truth at each step, and with `random` some of its steps to learn from."""
        env, metrics, truths, kept = vector_env(list(scenarios)), {}, [], []
        observations, _ = env.reset(seed=list(seeds))
        self.layer.reset(env.briefings)
        plans = observations["state"][:, :, None, :3].repeat(len(STAGES), axis=2)
        while len(metrics) < len(scenarios):
            features = self.features(plans, observations)
            controls, plans = (each.numpy() for each in self.layer(observations, **self(*features)))
            for world in np.flatnonzero(random.random(len(scenarios)) < KEPT) if random else ():
                if world not in metrics:
                    kept.append(
                        (world, len(truths), *(each[world].clone() for each in (self.layer.last_step, *features)))
                    )
            truths.append(env.truth())
            observations, _, terminated, truncated, _ = env.step({"control": controls, "plan": plans})
            for world in np.flatnonzero(terminated | truncated):
                metrics.setdefault(world, env.metrics(world) | {"steps": len(truths)})
        return [metrics[world] for world in range(len(scenarios))], truths, kept


def errors(scenario: Scenario, states: Any, progress: Any, thrusts: Any) -> list[Any]:
    """At each step: the drones' errors from their places and lanes, and how those move with the team's progress."""
    way, positions, team = scenario.course, states[..., :3], range(states.shape[1])
    tau = np.mean([way.tau(drone, progress[:, drone]) for drone in team], axis=0)
    for _ in range(2):
        start = np.minimum(tau, way.length - 0.1)
        slopes = (way.places(start + 0.1) - way.places(start)) / 0.1
        tau = tau + (slopes * (positions - way.places(tau))).sum(axis=(1, 2)) / (slopes**2).sum(axis=(1, 2))
        tau = np.clip(tau, 0, way.length)
    lanes, tangents = (np.stack([at(drone, progress[:, drone]) for drone in team], 1) for at in (way.lane, way.tangent))
    return [
        positions - way.places(tau),
        slopes,
        positions - lanes,
        tangents,
        states[..., 7:10],
        np.gradient(tau, PERIOD),
    ]


def missed(scenario: Scenario, states: Any, progress: Any, thrusts: Any) -> list[Any]:
    """At each step, the force that is left after the best fit of the estimator's terms to a drone's whole flight."""
    left = np.empty_like(states[..., :3])
    for drone in range(states.shape[1]):
        axes = Rotation.from_quat(states[:, drone, [4, 5, 6, 3]]).as_matrix()
        velocity, thrust = states[:, drone, 7:10], thrusts[:, drone].sum(axis=-1)[:, None, None]
        drags = axes * np.einsum("tij,ti->tj", axes, velocity)[:, None]
        rotors = (drags * VEHICLE.drag).sum(axis=-1, keepdims=True) * np.sqrt(thrust)
        terms = np.concatenate([axes[..., 2:] * thrust, drags, rotors, 0 * axes + np.eye(3)], axis=-1).reshape(-1, 8)
        force = VEHICLE.mass * (np.gradient(velocity, PERIOD, axis=0) + 9.81 * UP).ravel()
        left[:, drone] = (force - terms @ np.linalg.lstsq(terms, force, rcond=None)[0]).reshape(-1, 3)
    return [left]


def length(vectors: Any) -> Any:
    return (vectors.square().sum(dim=-1) + 1e-4).sqrt()


def hindsight(
    plans: Any, flying: Any, places: Any, slopes: Any, lanes: Any, tangents: Any, velocities: Any, pace: Any
) -> Any:
    """The score over the next second, less the worth of the time that is gained. Axes: step, stage, drone, xyz."""
    moves = (plans - plans.detach()).transpose(1, 2)
    ahead = (slopes * moves).sum(dim=(2, 3)) / slopes.square().sum(dim=(2, 3))
    places, lanes = places + moves - slopes * ahead[..., None, None], lanes + moves
    lanes = lanes - tangents * (lanes * tangents).sum(dim=-1, keepdim=True)
    rate = 1 + 10 * (length(places - places.roll(1, dims=2)) + length(lanes)).mean(dim=2)
    fastest = length(velocities + torch.gradient(moves, spacing=STEP, dim=1)[0]).amax(dim=2)
    weights = torch.tensor(ENDS) * flying
    last = weights - torch.nn.functional.pad(weights[:, 1:], (0, 1))
    spent = STEP * weights * rate * (1 + 2 * (fastest / VEHICLE.max_speed - 1).clamp(min=0))
    return (spent - rate.detach().mean() * last * ahead / pace.clamp(min=8)).sum(dim=1).mean()


class LayerLearner:
    """A round flies scenarios of like length to their end, and then goes once through a sample of their steps."""

    def __init__(self, parts: Sequence[str], conditions: Sequence[str], run: TrainingSettings) -> None:
        pool = [
            training_scenario(run.seed, index, conditions[index % len(conditions)])
            for index in range(8 * run.scenarios)
        ]
        pool.sort(key=lambda each: each.course.lane_lengths.max())
        self._batches, self._seed = (
            [pool[at : at + run.scenarios] for at in range(0, len(pool), run.scenarios)],
            run.seed,
        )
        self.module = Pilot(parts, smoothing=0.01)
        self._rate = 0.005 if "force" in parts else 0.02
        self.optimiser = torch.optim.Adam(self.module.parameters(), self._rate, betas=(0.9, 0.99))

    def start(self, steps: int) -> None:
        self._random = np.random.default_rng([self._seed, steps])
        self._turns = itertools.cycle(self._random.permutation(len(self._batches)))

    def update(self, done: float) -> UpdateResult:
        pilot, scenarios, supervised = self.module, self._batches[next(self._turns)], "force" in self.module.parts
        metrics, truths, kept = pilot.fly(
            scenarios, self._random.integers(10**6, 2**31, len(scenarios)).tolist(), self._random
        )
        flown = [np.array([getattr(each, name) for each in truths]) for name in ("states", "progress", "thrusts")]
        after = [
            (missed if supervised else errors)(scenario, *(each[: metrics[world]["steps"], world] for each in flown))
            for world, scenario in enumerate(scenarios)
        ]
        samples = []
        for world, step, *given in kept:
            at, end = step + np.rint(STAGES * STEP / PERIOD).astype(int), metrics[world]["steps"]
            samples.append([*given, at < end, *(each[np.minimum(at, end - 1)] for each in after[world])])
        columns = [torch.stack([torch.as_tensor(each) for each in column]) for column in zip(*samples, strict=True)]
        self.optimiser.param_groups[0]["lr"] = self._rate * (1 - 0.9 * done)
        for chosen in torch.tensor(self._random.permutation(len(samples))).split(MINIBATCH):
            steps, numbers, directions, flying, *truth = (each[chosen] for each in columns)
            inputs = pilot(numbers, directions)
            if supervised:
                loss = ((inputs["force"].transpose(1, 2) - truth[0] + truth[0][:, :1])[flying]).square().mean()
            else:
                loss = hindsight(pilot.layer.replay(steps, **inputs)[1], flying, *truth)
            self.optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(pilot.parameters(), 0.05)
            self.optimiser.step()
        flights = [{"cost": each["cost"], "sfte": each["sfte"]} for each in metrics]
        return UpdateResult(len(truths) * flown[1][0].size, flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        np.savez(path, **{name: values.numpy() for name, values in self.module.state_dict().items()})


def trained_pilots(parts: Sequence[str], conditions: Sequence[str]) -> list[tuple[float, Callable[[], Pilot]]]:
    """The processor time at each snapshot of a training, and a function that makes its pilot."""
    task, learner = "layer " + " ".join([*parts, *conditions]), functools.partial(LayerLearner, parts, conditions)
    RECIPES[task] = Recipe(learner, STEPS, STEPS, SCENARIOS, ("cost", "sfte"))
    return [(seconds, functools.partial(_load, parts, path)) for seconds, path in trained(task)]


def _load(parts: Sequence[str], path: Path) -> Pilot:
    pilot = Pilot(parts)
    pilot.load_state_dict({name: torch.tensor(values) for name, values in np.load(path).items()})
    return pilot


def fly_layer(pilot: Pilot, scenarios: Sequence[Scenario], seeds: Sequence[int]) -> list[Any]:
    """As `fly_many`. A layer steps every world, so those of one path fly together."""
    results: dict[int, Any] = {}
    for path in dict.fromkeys(each.path.type for each in scenarios):
        chosen = [index for index, each in enumerate(scenarios) if each.path.type == path]
        metrics = pilot.fly([scenarios[index] for index in chosen], [seeds[index] for index in chosen])[0]
        results |= zip(chosen, metrics, strict=True)
    return [results[index] for index in range(len(scenarios))]
