"""The training loop that every method shares, with its checkpoints and its learning curve.

`train` makes the task's `Learner`, and updates it until the steps are used up. Everything is kept in one folder, and
the same call resumes from that folder's checkpoint. A "step" is one control step of one drone.
"""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from ffmpcc_env import InputError
from ffmpcc_env.compiler import Array
from ffmpcc_env.drawing.figures import new_figure, save_figure
from ffmpcc_env.drawing.scene import colour
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.files.storage import load_archive, package_versions, save_archive, write_text
from ffmpcc_env.files.tables import to_csv
from ffmpcc_env.world.evaluation.score import SCORE_VERSION

from ..benchmark.store import read_json
from ..benchmark.workers import progress_bar
from .learner import FlightSummary, Learner, Recipe, TrainingSettings
from .recipes import RECIPES
from .run_folder import SETTINGS_FILE, open_run_folder

CHECKPOINT_FILE, CHECKPOINT_VERSION = "checkpoint.npz", 1
CHECKPOINT_PERIOD = 10.0  # s
MAX_CURVE_POINTS = 2000
AXIS_LABELS = {"cost": "cost (score {score})", "arrived": "arrived (fraction)", "sfte": "SFTE (m)"}

# The progress of a training, which a checkpoint stores as JSON: "steps", "seconds", "processor_seconds", "threads", the
# version of the "score", and the points of the learning "curve".
State = dict[str, Any]
OnUpdate = Callable[[Learner, State], object]


# Checkpoints. They are archives of plain arrays, because torch's own files are pickles, which can run code.


class Checkpoint(NamedTuple):
    """The loop's state, and the arrays of the learner's module and optimiser."""

    state: State
    arrays: dict[str, Any]


def take_checkpoint(learner: Learner, state: State) -> Checkpoint:
    """Return a copy of the training as it is, which later updates do not change. NaN or infinity raises an error."""
    tensors = {f"policy.{name}": values for name, values in learner.module.state_dict().items()}
    for index, moments in learner.optimiser.state_dict()["state"].items():
        tensors |= {f"adam.{index}.{name}": values for name, values in moments.items()}
    arrays = {name: values.numpy().copy() for name, values in tensors.items()}
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise InputError(
            f"the training has diverged: after {state['steps']:,} steps it holds NaN or infinity. The same command "
            "goes on from the update before. If it diverges again, choose another --seed and --out."
        )
    return Checkpoint(state | {"curve": list(state["curve"])}, arrays)


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    """Write a checkpoint, in place of any that is there."""
    save_archive(path, "checkpoint", CHECKPOINT_VERSION, {"state": checkpoint.state}, checkpoint.arrays, overwrite=True)


def load_checkpoint(learner: Learner, path: Path) -> State:
    """Restore the learner's module and optimiser from a file, and return the loop's state that was saved with them."""
    header, arrays = load_archive(path, "checkpoint", CHECKPOINT_VERSION)
    module = learner.module
    try:
        module.load_state_dict({name: torch.tensor(arrays[f"policy.{name}"]) for name in module.state_dict()})
    except (KeyError, RuntimeError):
        raise InputError(f"{path}: holds another network than this training's. Choose another folder.") from None
    optimiser = learner.optimiser.state_dict()
    for key, values in arrays.items():
        if key.startswith("adam."):
            _, index, name = key.split(".")
            optimiser["state"].setdefault(int(index), {})[name] = torch.tensor(values)
    learner.optimiser.load_state_dict(optimiser)
    return dict(header["state"])


# The learning curve. Each point has the means over the training flights, exploration included, that ended since the
# point before.


def _curve_point(state: State, flights: list[FlightSummary], names: Sequence[str]) -> dict[str, Any]:
    """Return a point of the curve, with the mean over some flights of each metric in `names`."""
    means = {name: round(float(np.mean([each[name] for each in flights])), 4) for name in names}
    seconds = state["processor_seconds"] and round(state["processor_seconds"], 2)
    return {"steps": state["steps"], "flights": len(flights), **means, "processor_seconds": seconds}


class _Logger:
    """Adds points to the curve, and writes them and the learner's `scalars` to TensorBoard.

    Short updates are merged, so that a training has at most about `MAX_CURVE_POINTS` entries in either.
    """

    def __init__(self, writer: SummaryWriter, names: Sequence[str], total_steps: int, state: State) -> None:
        self._writer, self._names, self._total_steps = writer, names, total_steps
        self._last_logged = state["steps"]
        self._flights: list[FlightSummary] = []  # that have ended since then

    def add(self, learner: Learner, state: State, flights: list[FlightSummary]) -> None:
        """Take note of one update, and log if enough steps have passed or the training is over."""
        self._flights += flights
        if state["steps"] < min(self._last_logged + self._total_steps / MAX_CURVE_POINTS, self._total_steps):
            return
        scalars = dict(getattr(learner, "scalars", {}))
        if self._flights:
            point = _curve_point(state, self._flights, self._names)
            state["curve"].append(point)
            scalars |= {f"flights/{name}": point[name] for name in self._names}
        for name, value in scalars.items():
            self._writer.add_scalar(name, value, state["steps"])
        self._last_logged, self._flights = state["steps"], []


def smoothed(steps: Array, flights: Array, values: Array) -> Array:
    """Return a moving average of the curve's `values`, each weighted by its number of `flights`.

    The window is a tenth of the training wide. Near the start, where the curve changes fastest, it is narrower.
    """
    half_width = np.minimum(steps / 3, steps.max(initial=0) / 20)
    first, after = np.searchsorted(steps, steps - half_width), np.searchsorted(steps, steps + half_width, "right")
    sums, counts = (np.concatenate([[0], np.cumsum(each)]) for each in (flights * values, flights))
    return np.asarray((sums[after] - sums[first]) / (counts[after] - counts[first]))


def plot_curve(curve: list[dict[str, float]], names: Sequence[str], score_version: object) -> Figure:
    """Plot each metric in `names` against the steps: a dot for each point of the curve, and their moving average."""
    figure, axes = new_figure(1, len(names), (3.0 * len(names), 2.6))
    for axis, name in zip(axes.flat, names, strict=True):
        points = [(point["steps"], point["flights"], point[name]) for point in curve if name in point]
        steps, flights, values = np.reshape(points, (-1, 3)).T
        axis.plot(steps / 1e6, values, ".", markersize=2, color="0.7")
        axis.plot(steps / 1e6, smoothed(steps, flights, values), color=colour(0))
        axis.set(xlabel="steps (millions)", ylabel=AXIS_LABELS.get(name, name).format(score=score_version))
    return figure


# The loop.


class _Stopwatch:
    """Measures wall time and processor time."""

    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._wall, self._processor = time.perf_counter(), time.process_time()

    def add_to(self, state: State) -> None:
        """Add the times since the last restart to the state's totals, and restart."""
        state["seconds"] += time.perf_counter() - self._wall
        if state["processor_seconds"] is not None:
            state["processor_seconds"] += time.process_time() - self._processor
        self.restart()


def _upgrade_score(state: State) -> None:
    """Let a training that began with score 1 continue with the present score. The curve gets a column for each."""
    if state["score"] != SCORE_VERSION:
        print(f"This training began under score 1, and goes on under score {SCORE_VERSION}.", file=sys.stderr)
        state["score"] = SCORE_VERSION
        state["curve"] = [
            {"cost (score 1)" if name == "cost" else name: value for name, value in point.items()}
            for point in state["curve"]
        ]


def _run_updates(
    learner: Learner,
    total_steps: int,
    state: State,
    checkpoint_path: Path,
    logger: _Logger,
    stopwatch: _Stopwatch,
    on_update: OnUpdate | None,
) -> None:
    """Update the learner until `total_steps` are reached. A checkpoint is written periodically, and on any exit.

    Ctrl-C may come in the middle of an update. So a copy is taken after every update, and that copy is what is written.
    """
    unsaved: Checkpoint | None = None
    saved_at = state["seconds"]
    learner.start(state["steps"])
    try:
        with progress_bar("Training", total_steps) as show:
            while state["steps"] < total_steps:
                show(state["steps"])
                result = learner.update(state["steps"] / total_steps)
                state["steps"] += int(result.steps)
                stopwatch.add_to(state)
                logger.add(learner, state, result.flights)
                unsaved = take_checkpoint(learner, state)
                if state["seconds"] >= saved_at + CHECKPOINT_PERIOD:
                    save_checkpoint(unsaved, checkpoint_path)
                    unsaved, saved_at = None, state["seconds"]
                if on_update:
                    stopwatch.add_to(state)
                    on_update(learner, state)
                    stopwatch.restart()
            show(total_steps)
    finally:
        if unsaved:
            save_checkpoint(unsaved, checkpoint_path)


def _default_steps(recipe: Recipe, quick: bool, folder: Path) -> int:
    """Return the recipe's length. A folder that an earlier release began with its own default keeps that length."""
    if recipe.earlier_steps and (folder / SETTINGS_FILE).exists():
        stored = read_json(folder / SETTINGS_FILE)
        if isinstance(stored, dict) and stored.get("steps") == recipe.earlier_steps[quick]:
            return recipe.earlier_steps[quick]
    return recipe.quick_steps if quick else recipe.steps


def train(
    task: str,
    folder: Path,
    seed: int = 0,
    steps: int | None = None,
    scenarios: int | None = None,
    threads: int | None = None,
    *,
    quick: bool = False,
    on_update: OnUpdate | None = None,
) -> dict[str, Any]:
    """Train a policy, or resume its training. Return a dictionary of its command, seed, steps, times and versions.

    Args:
        task: a key of `RECIPES`.
        folder: gets `policy.npz`, the learning curve, TensorBoard logs and a checkpoint.
        seed: of the initial weights, the scenarios and the exploration.
        steps: the length of the training. By default the recipe's.
        scenarios: how many are flown side by side. By default the recipe's.
        threads: for torch and the MPC. By default torch's present number.
        quick: train for the recipe's `quick_steps`.
        on_update: called with the learner and the `State` after each update. Its own time is not counted.
    """
    if task not in RECIPES:
        raise unknown_name("task", task, RECIPES)
    if quick and steps is not None:
        raise InputError("--quick chooses the number of steps. Give either it or --steps.")
    stopwatch, recipe, checkpoint_path = _Stopwatch(), RECIPES[task], folder / CHECKPOINT_FILE
    flags = {"seed": seed, "steps": steps, "scenarios": scenarios, "threads": threads}
    command = f"ffmpcc train {task}" + "".join(f" --{flag} {n}" for flag, n in flags.items() if n is not None)
    if threads:
        torch.set_num_threads(threads)
    steps = steps or _default_steps(recipe, quick, folder)
    settings = TrainingSettings(seed, steps, scenarios or recipe.scenarios, torch.get_num_threads())
    must_match = {"task": task, "seed": seed, "steps": steps, "scenarios": settings.scenarios}

    with open_run_folder(folder, "training", must_match):
        torch.manual_seed(seed)
        learner = recipe.learner(settings)
        state: State = {"steps": 0, "seconds": 0.0, "processor_seconds": 0.0, "curve": [], "score": SCORE_VERSION}
        if checkpoint_path.exists():  # an old checkpoint may lack these two keys
            state = {"processor_seconds": None, "score": 1} | load_checkpoint(learner, checkpoint_path)
        if state["steps"] < steps:
            _upgrade_score(state)
            state["threads"] = settings.threads
            with SummaryWriter(str(folder / "tensorboard"), flush_secs=10) as writer:
                logger = _Logger(writer, recipe.curves, steps, state)
                _run_updates(learner, steps, state, checkpoint_path, logger, stopwatch, on_update)

        origin = {"command": command + " --quick" * quick, "seed": seed, "steps": state["steps"]}
        origin |= {name: state[name] and round(state[name]) for name in ("seconds", "processor_seconds")}
        origin |= {"threads": state.get("threads"), "score": state["score"], "versions": package_versions()}
        learner.save(folder / "policy.npz", origin)
        write_text(folder / "curve.csv", to_csv(state["curve"]), overwrite=True)
        save_figure(plot_curve(state["curve"], recipe.curves, state["score"]), folder / "curve", overwrite=True)
    return origin
