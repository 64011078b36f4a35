"""The training loop of every method, in a folder from which it resumes."""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter

from ffmpcc_env import InputError
from ffmpcc_env.internal import SCORE_VERSION, to_csv, unknown, versions, write_text
from ffmpcc_env.internal.drawing import save_figure

from ..benchmark.progress import progress_bar
from .checkpoint import Checkpoint, State, load_checkpoint, save_checkpoint, take_checkpoint
from .curves import MOST_POINTS, curve_point, plot_curve
from .learner import Flight, Learner, Run
from .recipes import RECIPES
from .workspace import workspace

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
        self._flights: list[Flight] = []

    def add(self, learner: Learner, state: State, flights: list[Flight]) -> None:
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
        raise unknown("task", task, RECIPES)
    if quick and steps is not None:
        raise InputError("--quick chooses the number of steps. Give either it or --steps.")
    watch, recipe = _Stopwatch(), RECIPES[task]
    flags = {"seed": seed, "steps": steps, "scenarios": scenarios, "threads": threads}
    command = f"ffmpcc train {task}" + "".join(f" --{flag} {n}" for flag, n in flags.items() if n is not None)
    if threads:
        torch.set_num_threads(threads)
    steps = recipe.quick_steps if quick else steps or recipe.steps
    run = Run(seed, steps, scenarios or recipe.scenarios, torch.get_num_threads())
    with workspace(folder, "training", {"task": task, "seed": seed, "steps": steps, "scenarios": run.scenarios}):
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
        origin |= {"threads": state.get("threads"), "score": state["score"], "versions": versions()}
        learner.save(folder / "policy.npz", origin)
        write_text(folder / "curve.csv", to_csv(state["curve"]), overwrite=True)
        save_figure(plot_curve(state["curve"], recipe.curves, state["score"]), folder / "curve", overwrite=True)
    return origin
