"""A learner's weights and optimiser as arrays. Torch's own files are pickles, which can run code."""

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

from ..benchmark.workers import progress_bar
from .learner import FlightSummary, Learner, TrainingSettings
from .recipes import RECIPES
from .run_folder import open_run_folder

FORMAT_VERSION = 1

State = dict[str, Any]  # the loop's: steps, times and the curve


class Checkpoint(NamedTuple):
    state: State
    arrays: dict[str, Any]


def take_checkpoint(learner: Learner, state: State) -> Checkpoint:
    """A copy, which later updates leave alone."""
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
    save_archive(path, "checkpoint", FORMAT_VERSION, {"state": checkpoint.state}, checkpoint.arrays, overwrite=True)


def load_checkpoint(learner: Learner, path: Path) -> State:
    """Restores the learner, and returns the state that was saved with it."""
    header, arrays = load_archive(path, "checkpoint", FORMAT_VERSION)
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


# Learning curves: how the training flights went, with their exploration, between one point and the next.

MOST_POINTS = 2000
TITLES = {"cost": "cost (score {score})", "arrived": "arrived (fraction)", "sfte": "SFTE (m)"}


def curve_point(
    steps: int, processor_seconds: float | None, flights: list[FlightSummary], names: Sequence[str]
) -> dict[str, Any]:
    means = {name: round(float(np.mean([each[name] for each in flights])), 4) for name in names}
    seconds = processor_seconds and round(processor_seconds, 2)
    return {"steps": steps, "flights": len(flights), **means, "processor_seconds": seconds}


def smoothed(steps: Array, flights: Array, values: Array) -> Array:
    """The mean of the flights within a tenth of the run about each point, and within less at its start."""
    reach = np.minimum(steps / 3, steps.max(initial=0) / 20)
    first, after = np.searchsorted(steps, steps - reach), np.searchsorted(steps, steps + reach, "right")
    sums, counts = (np.concatenate([[0], np.cumsum(each)]) for each in (flights * values, flights))
    return np.asarray((sums[after] - sums[first]) / (counts[after] - counts[first]))


def plot_curve(curve: list[dict[str, float]], names: Sequence[str], score: object) -> Figure:
    """A dot for each point, and a line through them."""
    figure, axes = new_figure(1, len(names), (3.0 * len(names), 2.6))
    for axis, name in zip(axes.flat, names, strict=True):
        points = [(point["steps"], point["flights"], point[name]) for point in curve if name in point]
        steps, flights, values = np.reshape(points, (-1, 3)).T
        axis.plot(steps / 1e6, values, ".", markersize=2, color="0.7")
        axis.plot(steps / 1e6, smoothed(steps, flights, values), color=colour(0))
        axis.set(xlabel="steps (millions)", ylabel=TITLES.get(name, name).format(score=score))
    return figure


# The training loop of every method, in a folder from which it resumes.

CHECKPOINT = "checkpoint.npz"
CHECKPOINT_PERIOD = 10.0  # s

OnUpdate = Callable[[Learner, State], object]


class _Stopwatch:
    def __init__(self) -> None:
        self.restart()

    def restart(self) -> None:
        self._wall, self._processor = time.perf_counter(), time.process_time()

    def add_to(self, state: State) -> None:
        state["seconds"] += time.perf_counter() - self._wall
        if state["processor_seconds"] is not None:
            state["processor_seconds"] += time.process_time() - self._processor
        self.restart()


class _Log:
    """The curve and TensorBoard's scalars. Short rounds are merged, so that neither grows with their number.

    A learner may have a dictionary `scalars`, such as its losses, which TensorBoard gets too.
    """

    def __init__(self, board: SummaryWriter, names: Sequence[str], steps: int, state: State) -> None:
        self._board, self._names, self._steps, self._noted = board, names, steps, state["steps"]
        self._flights: list[FlightSummary] = []

    def add(self, learner: Learner, state: State, flights: list[FlightSummary]) -> None:
        self._flights += flights
        if state["steps"] < min(self._noted + self._steps / MOST_POINTS, self._steps):
            return
        scalars = dict(getattr(learner, "scalars", {}))
        if self._flights:
            point = curve_point(state["steps"], state["processor_seconds"], self._flights, self._names)
            state["curve"].append(point)
            scalars |= {f"flights/{name}": point[name] for name in self._names}
        for name, value in scalars.items():
            self._board.add_scalar(name, value, state["steps"])
        self._noted, self._flights = state["steps"], []


def _change_score(state: State) -> None:
    """A training that was begun under score 1 goes on under today's. Its curve keeps the two in columns apart."""
    if state["score"] != SCORE_VERSION:
        print(f"This training began under score 1, and goes on under score {SCORE_VERSION}.", file=sys.stderr)
        state["score"] = SCORE_VERSION
        state["curve"] = [
            {"cost (score 1)" if name == "cost" else name: value for name, value in point.items()}
            for point in state["curve"]
        ]


def _learn(
    learner: Learner, steps: int, state: State, path: Path, log: _Log, watch: _Stopwatch, on_update: OnUpdate | None
) -> None:
    """Ctrl-C may come in the middle of an update, so what is written then is a copy from the end of the last one."""
    unsaved: Checkpoint | None = None
    saved_at = state["seconds"]
    learner.start(state["steps"])
    try:
        with progress_bar("Training", steps) as show:
            while state["steps"] < steps:
                show(state["steps"])
                flown = learner.update(state["steps"] / steps)
                state["steps"] += int(flown.steps)
                watch.add_to(state)
                log.add(learner, state, flown.flights)
                unsaved = take_checkpoint(learner, state)
                if state["seconds"] >= saved_at + CHECKPOINT_PERIOD:
                    save_checkpoint(unsaved, path)
                    unsaved, saved_at = None, state["seconds"]
                if on_update:
                    watch.add_to(state)
                    on_update(learner, state)
                    watch.restart()
            show(steps)
    finally:
        if unsaved:
            save_checkpoint(unsaved, path)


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
    """Writes `policy.npz`, the learning curve, TensorBoard logs and a checkpoint. Returns the weights' origin.

    `on_update` gets the learner and the state (`steps`, `seconds`, `processor_seconds`, `curve`) after each update. Its
    own time is not counted.
    """
    if task not in RECIPES:
        raise unknown_name("task", task, RECIPES)
    if quick and steps is not None:
        raise InputError("--quick chooses the number of steps. Give either it or --steps.")
    watch, recipe = _Stopwatch(), RECIPES[task]
    flags = {"seed": seed, "steps": steps, "scenarios": scenarios, "threads": threads}
    command = f"ffmpcc train {task}" + "".join(f" --{flag} {n}" for flag, n in flags.items() if n is not None)
    if threads:
        torch.set_num_threads(threads)
    steps = recipe.quick_steps if quick else steps or recipe.steps
    run = TrainingSettings(seed, steps, scenarios or recipe.scenarios, torch.get_num_threads())
    with open_run_folder(folder, "training", {"task": task, "seed": seed, "steps": steps, "scenarios": run.scenarios}):
        torch.manual_seed(seed)
        learner = recipe.learner(run)
        state: State = {"steps": 0, "seconds": 0.0, "processor_seconds": 0.0, "curve": [], "score": SCORE_VERSION}
        if (folder / CHECKPOINT).exists():  # the first releases did not count processor time
            state = {"processor_seconds": None, "score": 1} | load_checkpoint(learner, folder / CHECKPOINT)
        if state["steps"] < steps:
            _change_score(state)
            state["threads"] = run.threads
            with SummaryWriter(str(folder / "tensorboard"), flush_secs=10) as board:
                log = _Log(board, recipe.curves, steps, state)
                _learn(learner, steps, state, folder / CHECKPOINT, log, watch, on_update)

        origin = {"command": command + " --quick" * quick, "seed": seed, "steps": state["steps"]}
        origin |= {name: state[name] and round(state[name]) for name in ("seconds", "processor_seconds")}
        origin |= {"threads": state.get("threads"), "score": state["score"], "versions": package_versions()}
        learner.save(folder / "policy.npz", origin)
        write_text(folder / "curve.csv", to_csv(state["curve"]), overwrite=True)
        save_figure(plot_curve(state["curve"], recipe.curves, state["score"]), folder / "curve", overwrite=True)
    return origin
