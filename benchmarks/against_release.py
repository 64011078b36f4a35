"""This checkout beside another commit: `python benchmarks/against_release.py [COMMIT]`.

The commit is installed from git into an environment of its own, with the same versions of the libraries. Each side runs
in a process of its own, and the two take turns.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from measuring import in_turns, machine, ratio, seconds, show

from ffmpcc_env.files.storage import cache_directory

ROOT = Path(__file__).resolve().parents[1]
CORES = sorted(os.sched_getaffinity(0))[:2]
SPEEDS = {  # the work of this checkout, that of the commit, and this checkout's cores
    "solves, batch of 192": ("solves", "solves", 1),
    "FF-MPCC's closed loop, 64 worlds": ("loop", "loop", 1),
    "one team's step in the PettingZoo loop": ("team", "team", 1),
    "flat vector step, 1,024 worlds of 3": ("vector", "vector", 1),
    "the same with threads=2": ("vector on 2", "vector", 2),
    "geometric's closed loop, 64 worlds": ("geometric", "geometric", 1),
}
SIZES = {"flat vector step, 10,240 worlds": "many worlds", "FF-MPCC's closed loop, 1,024 worlds": "many loops"}


def installed(commit: str) -> Path:
    """The Python of an environment that has the commit."""
    commit = subprocess.check_output(["git", "rev-parse", commit], cwd=ROOT, text=True).strip()
    folder = cache_directory() / "peers" / f"ffmpcc-{commit}"
    if not (folder / "installed").exists():
        venv.create(folder, with_pip=True)
        wanted = ["--constraint", ROOT / "constraints.txt", f"git+{ROOT.as_uri()}@{commit}"]
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", *wanted], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"


def python_for(python: Path | None) -> list[str | Path]:
    """None is this checkout. The other is isolated, so that no path can lead it here."""
    return [python, "-I"] if python else [sys.executable, "-P"]


class Side:
    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def start(self, work: str, cores: list[int]) -> None:
        for thread in Path(f"/proc/{self._process.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), cores)
        print(work, file=self._process.stdin, flush=True)

    def answer(self) -> list[float]:
        """The seconds, and the peak memory so far in MB."""
        return [float(word) for word in self._process.stdout.readline().split()]

    def time(self, work: str, cores: int = 1) -> float:
        """The second of two rounds. After a pause, Linux takes about 50 ms to move a thread to the other core."""
        for _ in range(2):
            self.start(work, CORES[:cores])
            taken = self.answer()[0]
        return taken


@contextmanager
def side(python: Path | None = None) -> Iterator[Side]:
    command = [*python_for(python), ROOT / "benchmarks/peers/release_steps.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Side(process)


def first_flight(python: Path | None, cores: int) -> float:
    with tempfile.TemporaryDirectory() as cache:
        command = ["taskset", "-c", ",".join(map(str, CORES[:cores])), *python_for(python)]
        command += ["-m", "ffmpcc_agents", "run", "line_triangle"]
        environment = os.environ | {"FFMPCC_CACHE": cache}
        return seconds(partial(subprocess.run, command, env=environment, capture_output=True, check=True))


def peak_memory(python: Path | None, work: str) -> float:
    for _ in range(2):  # the first may have to compile
        with side(python) as fresh:
            fresh.start(work, CORES[:1])
            memory = fresh.answer()[1]
    return memory


def second_core() -> list[list[str]]:
    """All the sides fly the same steps in each round."""
    with side() as alone, side() as threaded, side() as first, side() as second:

        def both() -> float:
            for _ in range(2):
                first.start("loop", CORES[:1])
                second.start("loop", CORES[1:])
                taken = 1 / (1 / first.answer()[0] + 1 / second.answer()[0])
            return taken

        measures = {"one": partial(alone.time, "loop"), "two threads": partial(threaded.time, "loop on 2", 2)}
        rounds = in_turns(measures | {"two processes": both}, 21)
    rows = [[name, f"{ratio(rounds, 'one', name):.2f}×"] for name in ("two threads", "two processes")]
    return [*rows, ["the threads over the processes", f"{ratio(rounds, 'two processes', 'two threads'):.2f}"]]


def main(commit: str) -> None:
    python, rows = installed(commit), []
    for name, (our_work, their_work, cores) in SPEEDS.items():
        with side() as ours, side(python) as theirs:
            measures = {"ours": partial(ours.time, our_work, cores), "theirs": partial(theirs.time, their_work)}
            rounds = in_turns(measures, 15)
        times = [f"{1e3 * statistics.median(each[key] for each in rounds):.0f}" for key in measures]
        rows.append([name, *times, f"{ratio(rounds, 'theirs', 'ours'):.2f}×"])
    show(["what", "ours (ms a round)", commit, "speed"], rows, machine())
    show(["FF-MPCC's closed loop on two cores", "speed over one"], second_core())

    rows = [[name, *(f"{peak_memory(each, work):.0f}" for each in (None, python))] for name, work in SIZES.items()]
    show(["peak memory (MB)", "ours", commit], rows)
    rows = []
    for cores in (2, 1):
        before, theirs, after = (first_flight(each, cores) for each in (None, python, None))
        ours = (before + after) / 2
        rows.append([f"{cores}", f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}×"])
    show(["cores for a first flight with an empty cache", "ours (s)", commit, "time"], rows)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else "2ef15da")
