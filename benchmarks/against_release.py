"""Compare the speed and the memory of this checkout with those of another commit, side by side.

    python benchmarks/against_release.py [COMMIT] [--tables speed cores memory first-flight]

The commit is installed from git into a virtual environment of its own, with the library versions in `constraints.txt`.
Each of the two runs `peers/release_steps.py` in a process of its own, and their measurements are interleaved.
"""

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import venv
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from timing import describe_machine, interleaved_rounds, median_ratio, print_table, seconds

from ffmpcc_env.files.storage import cache_directory

ROOT = Path(__file__).resolve().parents[1]
LAST_RELEASE = "60ed7a0"
CORES = sorted(os.sched_getaffinity(0))[:2]
THIS_CHECKOUT = (sys.executable, "-P")  # the command that starts its Python

SPEED_ROWS = {  # each row's workload in `release_steps.py`, and its number of cores
    "solves, batch of 192": ("solves", 1),
    "FF-MPCC's closed loop, 64 worlds": ("loop", 1),
    "one team's step in the PettingZoo loop": ("team", 1),
    "flat vector step, 1,024 worlds of 3": ("vector", 1),
    "the same with threads=2": ("vector on 2", 2),
    "geometric's closed loop, 64 worlds": ("geometric", 1),
}
MEMORY_ROWS = {"flat vector step, 10,240 worlds": "many worlds", "FF-MPCC's closed loop, 1,024 worlds": "many loops"}

Command = Sequence[str]


def install(commit: str) -> Command:
    """Install a commit unless that is done, and return the command that starts its Python.

    That Python runs in isolated mode, so that it cannot import this checkout.
    """
    commit = subprocess.check_output(["git", "rev-parse", commit], cwd=ROOT, text=True).strip()
    folder = cache_directory() / "peers" / f"ffmpcc-{commit}"
    if not (folder / "installed").exists():
        venv.create(folder, with_pip=True)
        wanted = ["--constraint", ROOT / "constraints.txt", f"git+{ROOT.as_uri()}@{commit}"]
        subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", *wanted], check=True)
        (folder / "installed").touch()
    return str(folder / "bin/python"), "-I"


class Worker:
    """A process that runs the workloads of `release_steps.py` on request."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def start(self, workload: str, cores: list[int]) -> None:
        """Pin the process to these cores and start a workload, without waiting for its end."""
        for thread in Path(f"/proc/{self._process.pid}/task").iterdir():
            os.sched_setaffinity(int(thread.name), cores)
        print(workload, file=self._process.stdin, flush=True)

    def wait(self) -> tuple[float, float]:
        """Wait for the workload, and return its seconds and the process's peak memory so far (MB)."""
        line = self._process.stdout.readline()
        if not line:
            raise SystemExit(f"{self._process.args[0]} failed in release_steps.py. Its error is above.")
        taken, memory = map(float, line.split())
        return taken, memory

    def time(self, workload: str, cores: int = 1) -> float:
        """Run a workload twice, and return the seconds of the second run.

        After a pause, Linux takes about 50 ms to move a thread to the other core, which would slow the first run.
        """
        for _ in range(2):
            self.start(workload, CORES[:cores])
            taken, _ = self.wait()
        return taken


@contextmanager
def start_worker(python: Command = THIS_CHECKOUT) -> Iterator[Worker]:
    command = [*python, ROOT / "benchmarks/peers/release_steps.py"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Worker(process)


def first_flight(python: Command, cores: int) -> float:
    """Return the seconds that `ffmpcc run line_triangle` takes with an empty cache of compiled code."""
    with tempfile.TemporaryDirectory() as cache:
        command = ["taskset", "-c", ",".join(map(str, CORES[:cores])), *python]
        command += ["-m", "ffmpcc_agents", "run", "line_triangle"]
        environment = os.environ | {"FFMPCC_CACHE": cache}
        return seconds(partial(subprocess.run, command, env=environment, capture_output=True, check=True))


def peak_memory(python: Command, workload: str) -> float:
    """Return the peak memory (MB) of a new process that runs one workload."""
    for _ in range(2):  # the first process may have to compile
        with start_worker(python) as worker:
            worker.start(workload, CORES[:1])
            _, memory = worker.wait()
    return memory


def print_speed(commit: str, rounds: int) -> None:
    """Print the time of each workload in both versions. A speed above 1 means that this checkout is faster."""
    python, rows = install(commit), []
    for name, (workload, cores) in SPEED_ROWS.items():
        with start_worker() as ours, start_worker(python) as theirs:
            measures = {"ours": partial(ours.time, workload, cores), "theirs": partial(theirs.time, workload, cores)}
            results = interleaved_rounds(measures, rounds)
        times = [f"{1e3 * statistics.median(each[key] for each in results):.1f}" for key in measures]
        rows.append([name, *times, f"{median_ratio(results, 'theirs', 'ours'):.2f}×"])
    print_table(["what", "ours (ms a round)", commit, "speed"], rows, describe_machine())


def print_cores() -> None:
    """Print what a second core gains in this checkout, as a second thread and as a second process."""
    with start_worker() as alone, start_worker() as threaded, start_worker() as first, start_worker() as second:

        def two_processes() -> float:
            for _ in range(2):
                first.start("loop", CORES[:1])
                second.start("loop", CORES[1:])
                taken = 1 / (1 / first.wait()[0] + 1 / second.wait()[0])
            return taken

        # All four workers fly the same steps in each round.
        measures = {"one": partial(alone.time, "loop"), "two threads": partial(threaded.time, "loop on 2", 2)}
        results = interleaved_rounds(measures | {"two processes": two_processes}, 21)
    rows = [[name, f"{median_ratio(results, 'one', name):.2f}×"] for name in ("two threads", "two processes")]
    rows.append(["the threads over the processes", f"{median_ratio(results, 'two processes', 'two threads'):.2f}"])
    print_table(["FF-MPCC's closed loop on two cores", "speed over one"], rows)


def print_memory(commit: str) -> None:
    pythons = THIS_CHECKOUT, install(commit)
    rows = [
        [name, *(f"{peak_memory(python, workload):.0f}" for python in pythons)]
        for name, workload in MEMORY_ROWS.items()
    ]
    print_table(["peak memory (MB)", "ours", commit], rows)


def print_first_flight(commit: str) -> None:
    """Print the time of a first flight. This checkout's is the mean of one run before and one after the commit's."""
    python, rows = install(commit), []
    for folder in ("ffmpcc_env", "agents"):  # pip has written the commit's bytecode, so this checkout gets its own too
        compileall.compile_dir(ROOT / folder, quiet=1)
    for cores in (2, 1):
        before, theirs, after = (first_flight(each, cores) for each in (THIS_CHECKOUT, python, THIS_CHECKOUT))
        ours = (before + after) / 2
        rows.append([f"{cores}", f"{ours:.1f}", f"{theirs:.1f}", f"{ours - theirs:+.1f}"])
    print_table(["cores for a first flight with an empty cache", "ours (s)", commit, "difference (s)"], rows)


def main() -> None:
    tables = {
        "speed": lambda: print_speed(given.commit, given.rounds),
        "cores": print_cores,
        "memory": lambda: print_memory(given.commit),
        "first-flight": lambda: print_first_flight(given.commit),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", nargs="?", default=LAST_RELEASE, help="by default the last release, %(default)s")
    parser.add_argument("--tables", nargs="+", choices=tables, default=tables, help="which to print; by default all")
    parser.add_argument("--rounds", type=int, default=15, help="for each row of the speed table; 15 by default")
    given = parser.parse_args()
    for name in given.tables:
        tables[name]()


if __name__ == "__main__":
    main()
