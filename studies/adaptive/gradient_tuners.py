"""Tuners that learn through `mpc_layer`: gains and a target offset for each stage, or a force for each stage.

`tables.py` and `compute_plot.py` train and fly them, for comparison. None is part of `ffmpcc_adaptive`.

The layer's gradient covers one step only. So the loss for the gains and the offset is the score in hindsight: the
positions that were flown in the next second, each moved as the tuner's outputs would move the plan. The force is fitted
by regression to the force that the estimator's model did not explain.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from runs import training_snapshots
from scipy.spatial.transform import Rotation

import ffmpcc_agents
from ffmpcc_agents.training.adaptive import training_scenario
from ffmpcc_agents.training.learner import Recipe, TrainingSettings, UpdateResult, make_torch_mlp
from ffmpcc_agents.training.recipes import RECIPES
from ffmpcc_env import Scenario, Vehicle, vector_env

PERIOD, STEP, STAGES, UP = 0.02, 0.05, np.arange(21), np.array([0, 0, 1.0])
STEPS, SCENARIOS = 300_000, 16  # steps in a training, and scenarios in each update
SAMPLED_FRACTION, MINIBATCH = 0.12, 32  # of the teams' steps; samples in each gradient step
VEHICLE, LOG_GAIN_RANGE = Vehicle(), float(np.log(10))  # a factor of ten, as for `tune` and the PPO tuner
STAGE_WEIGHTS = np.clip((21 - STAGES) / 13, 0, 1)  # in the loss, falling linearly after stage 8


def norm(vectors: Any) -> Any:
    return np.linalg.norm(vectors, axis=-1, keepdims=True)


def motion(plans: Any) -> tuple[Any, Any]:
    """Return the velocity (m/s) and the specific force (m/s²) along plans, by finite differences."""
    velocity = np.gradient(plans, STEP, axis=-2)
    return velocity, np.gradient(velocity, STEP, axis=-2) + 9.81 * UP


def wakes(plans: Any, heard: Mapping[str, Any]) -> Any:
    """Return the sum of the neighbours' downwash jets at each point of a drone's last plan, from their plans."""
    at = np.clip(STAGES + (heard["age"][..., None] - PERIOD) / STEP, 0, 19.999)[..., None]
    before, after = (np.take_along_axis(heard["plan"], at.astype(int) + each, axis=-2) for each in (0, 1))
    force = np.take_along_axis(motion(heard["plan"])[1], at.astype(int), axis=-2)
    gap, down = plans[:, :, None] - before - at % 1 * (after - before), -force / (norm(force) + 1e-6)
    depth = (gap * down).sum(axis=-1, keepdims=True)
    width = 0.2 + 0.1 * np.abs(depth)
    jets = (depth > 0) * np.exp(-((norm(gap - depth * down) / width) ** 2) / 2) * 0.2 / width * down
    return (heard["heard"][..., None, None] * jets).sum(axis=2)


class LayerTuner(torch.nn.Module):
    """FF-MPCC as a layer, with a network that sets the layer's inputs for each stage from the last plan.

    `parts` names the inputs that the network sets: "gains", "offset" or "force".
    """

    def __init__(self, parts: Sequence[str], smoothing: float = 0.0) -> None:
        super().__init__()
        self.parts, self.layer = parts, ffmpcc_agents.mpc_layer("ffmpcc", threads=1, smoothing=smoothing)
        self.network = make_torch_mlp([6, 32, 3] if "force" in parts else [6, 9])
        for values in self.network[-1].parameters():
            torch.nn.init.zeros_(values)

    def features(self, plans: Any, observations: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the network's rotation-invariant inputs, and the directions along which its outputs act."""
        (velocity, force), ones = motion(plans), np.ones((*plans.shape[:-1], 1))
        along, up = velocity / np.maximum(norm(velocity), 1), force / np.maximum(norm(force), 1)
        numbers = [norm(velocity) / 10 - 1.5, norm(force) / 12 - 2, 2 * (along * up).sum(axis=-1, keepdims=True)]
        numbers += [ones * (STAGES[:, None] / 10 - 1), ones * 2 * np.exp(-STAGES[:, None] / 3)]
        numbers += [ones * 2 * np.exp(-2 * observations["time"])[..., None, None]]
        directions = [along, up, *([wakes(plans, observations["neighbours"])] if "force" in self.parts else [])]
        return torch.tensor(np.concatenate(numbers, axis=-1)).float(), torch.tensor(np.stack(directions, axis=-2))

    def forward(self, numbers: Any, directions: Any) -> dict[str, Any]:
        """Return the layer's inputs by name."""
        if "force" in self.parts:  # the estimator knows the present force, so only the change is given
            force = (self.network(numbers).double()[..., None] * directions).sum(dim=-2)
            return {"force": force - force[..., :1, :]}
        outputs = self.network(numbers).double()
        # A reward for progress that differs between the stages only moves the plan's far end, which is never flown.
        progress = outputs[..., 3:4].mean(dim=-2, keepdim=True).expand_as(outputs[..., 3:4])
        logarithms = torch.cat([outputs[..., :3], progress, outputs[..., 4:7]], dim=-1)
        inputs = {"gains": self.layer.gains * torch.exp(LOG_GAIN_RANGE * torch.tanh(logarithms / LOG_GAIN_RANGE))}
        inputs["offset"] = 0.05 * (torch.tanh(outputs[..., 7:, None]) * directions).sum(dim=-2)
        return {name: inputs[name] for name in self.parts}

    @torch.no_grad()
    def fly(self, scenarios: Sequence[Scenario], seeds: Sequence[int], random: Any = None) -> tuple[Any, Any, Any]:
        """Return each flight's metrics, the true state at each step and, given `random`, a sample of the steps."""
        env, metrics, truths, kept = vector_env(list(scenarios)), {}, [], []
        observations, _ = env.reset(seed=list(seeds))
        self.layer.reset(env.briefings)
        plans = observations["state"][:, :, None, :3].repeat(len(STAGES), axis=2)
        while len(metrics) < len(scenarios):
            features = self.features(plans, observations)
            controls, plans = (each.numpy() for each in self.layer(observations, **self(*features)))
            for world in np.flatnonzero(random.random(len(scenarios)) < SAMPLED_FRACTION) if random else ():
                if world not in metrics:
                    kept.append(
                        (world, len(truths), *(each[world].clone() for each in (self.layer.last_step, *features)))
                    )
            truths.append(env.truth())
            observations, _, terminated, truncated, _ = env.step({"control": controls, "plan": plans})
            for world in np.flatnonzero(terminated | truncated):
                metrics.setdefault(world, env.metrics(world) | {"steps": len(truths)})
        return [metrics[world] for world in range(len(scenarios))], truths, kept


def tracking_errors(scenario: Scenario, states: Any, progress: Any, thrusts: Any) -> list[Any]:
    """Return, for each step of a flight, the arrays that `hindsight_loss` takes after `flying`.

    They are each drone's error from its place in the formation, that place's derivative by τ, the error from the lane,
    the lane's tangent, the velocity, and the team's speed along the centre path.
    """
    course, positions, team = scenario.course, states[..., :3], range(states.shape[1])
    tau = np.mean([course.tau(drone, progress[:, drone]) for drone in team], axis=0)
    for _ in range(2):
        start = np.minimum(tau, course.length - 0.1)
        slopes = (course.places(start + 0.1) - course.places(start)) / 0.1
        tau = tau + (slopes * (positions - course.places(tau))).sum(axis=(1, 2)) / (slopes**2).sum(axis=(1, 2))
        tau = np.clip(tau, 0, course.length)
    lanes, tangents = (
        np.stack([at(drone, progress[:, drone]) for drone in team], 1) for at in (course.lane, course.tangent)
    )
    return [
        positions - course.places(tau),
        slopes,
        positions - lanes,
        tangents,
        states[..., 7:10],
        np.gradient(tau, PERIOD),
    ]


def unexplained_force(scenario: Scenario, states: Any, progress: Any, thrusts: Any) -> list[Any]:
    """Return the force (N) at each step that is left after fitting the estimator's model to a drone's whole flight."""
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


def smooth_norm(vectors: Any) -> Any:
    """Return the norm of vectors, smoothed so that it has a gradient at zero."""
    return (vectors.square().sum(dim=-1) + 1e-4).sqrt()


def hindsight_loss(
    plans: Any, flying: Any, places: Any, slopes: Any, lanes: Any, tangents: Any, velocities: Any, pace: Any
) -> Any:
    """Return the score over the next second, less the value of the time that the team gains along the path.

    The arrays of the flight have the axes (step, stage, drone, xyz).
    """
    moves = (plans - plans.detach()).transpose(1, 2)
    ahead = (slopes * moves).sum(dim=(2, 3)) / slopes.square().sum(dim=(2, 3))
    places, lanes = places + moves - slopes * ahead[..., None, None], lanes + moves
    lanes = lanes - tangents * (lanes * tangents).sum(dim=-1, keepdim=True)
    rate = 1 + 10 * (smooth_norm(places - places.roll(1, dims=2)) + smooth_norm(lanes)).mean(dim=2)
    fastest = smooth_norm(velocities + torch.gradient(moves, spacing=STEP, dim=1)[0]).amax(dim=2)
    weights = torch.tensor(STAGE_WEIGHTS) * flying
    last = weights - torch.nn.functional.pad(weights[:, 1:], (0, 1))
    spent = STEP * weights * rate * (1 + 2 * (fastest / VEHICLE.max_speed - 1).clamp(min=0))
    return (spent - rate.detach().mean() * last * ahead / pace.clamp(min=8)).sum(dim=1).mean()


class LayerLearner:
    """Trains a `LayerTuner`. An update flies scenarios of similar length, and then learns on a sample of the steps."""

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
        self.module = LayerTuner(parts, smoothing=0.01)
        self._rate = 0.005 if "force" in parts else 0.02
        self.optimiser = torch.optim.Adam(self.module.parameters(), self._rate, betas=(0.9, 0.99))

    def start(self, steps: int) -> None:
        self._random = np.random.default_rng([self._seed, steps])
        self._turns = itertools.cycle(self._random.permutation(len(self._batches)))

    def update(self, fraction_done: float) -> UpdateResult:
        tuner, scenarios, supervised = self.module, self._batches[next(self._turns)], "force" in self.module.parts
        metrics, truths, kept = tuner.fly(
            scenarios, self._random.integers(10**6, 2**31, len(scenarios)).tolist(), self._random
        )
        flown = [np.array([getattr(each, name) for each in truths]) for name in ("states", "progress", "thrusts")]
        after = [
            (unexplained_force if supervised else tracking_errors)(
                scenario, *(each[: metrics[world]["steps"], world] for each in flown)
            )
            for world, scenario in enumerate(scenarios)
        ]
        samples = []
        for world, step, *given in kept:
            at, end = step + np.rint(STAGES * STEP / PERIOD).astype(int), metrics[world]["steps"]
            samples.append([*given, at < end, *(each[np.minimum(at, end - 1)] for each in after[world])])
        columns = [torch.stack([torch.as_tensor(each) for each in column]) for column in zip(*samples, strict=True)]
        self.optimiser.param_groups[0]["lr"] = self._rate * (1 - 0.9 * fraction_done)
        for chosen in torch.tensor(self._random.permutation(len(samples))).split(MINIBATCH):
            steps, numbers, directions, flying, *truth = (each[chosen] for each in columns)
            inputs = tuner(numbers, directions)
            if supervised:
                loss = ((inputs["force"].transpose(1, 2) - truth[0] + truth[0][:, :1])[flying]).square().mean()
            else:
                loss = hindsight_loss(tuner.layer.replay(steps, **inputs)[1], flying, *truth)
            self.optimiser.zero_grad()
            loss.backward()
            torch.nn.utils.clip_grad_norm_(tuner.parameters(), 0.05)
            self.optimiser.step()
        flights = [{"cost": each["cost"], "sfte": each["sfte"]} for each in metrics]
        return UpdateResult(len(truths) * flown[1][0].size, flights)

    def save(self, path: Path, origin: Mapping[str, Any]) -> None:
        np.savez(path, **{name: values.numpy() for name, values in self.module.state_dict().items()})


def trained_tuners(parts: Sequence[str], conditions: Sequence[str]) -> list[tuple[float, Callable[[], LayerTuner]]]:
    """Return the processor time (s) at each snapshot of a training, with a function that makes its tuner."""
    task, learner = "layer " + " ".join([*parts, *conditions]), functools.partial(LayerLearner, parts, conditions)
    RECIPES[task] = Recipe(learner, STEPS, STEPS, SCENARIOS, ("cost", "sfte"))
    return [(seconds, functools.partial(_load, parts, path)) for seconds, path in training_snapshots(task)]


def _load(parts: Sequence[str], path: Path) -> LayerTuner:
    tuner = LayerTuner(parts)
    tuner.load_state_dict({name: torch.tensor(values) for name, values in np.load(path).items()})
    return tuner


def fly_layer(tuner: LayerTuner, scenarios: Sequence[Scenario], seeds: Sequence[int]) -> list[Any]:
    """Fly a tuner as `fly_many` flies a policy. A layer steps every world, so flights are batched by path type."""
    results: dict[int, Any] = {}
    for path in dict.fromkeys(each.path.type for each in scenarios):
        chosen = [index for index, each in enumerate(scenarios) if each.path.type == path]
        metrics = tuner.fly([scenarios[index] for index in chosen], [seeds[index] for index in chosen])[0]
        results |= zip(chosen, metrics, strict=True)
    return [results[index] for index in range(len(scenarios))]
