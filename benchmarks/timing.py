"""Timing and printing for the speed benchmarks in this folder. They need Linux.

Measurements that are compared are interleaved, so that a slow period of the machine affects all of them alike.
"""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ffmpcc_env.files.tables import Table


@contextmanager
def one_core() -> Iterator[None]:
    """Pin this process, and the child processes that it starts, to one core."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds(work: Callable[[], object]) -> float:
    """Return the wall time of one call of `work`."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def interleaved_rounds(measures: Mapping[str, Callable[[], float]], rounds: int) -> list[dict[str, float]]:
    """Call every measure once in each round, and return each round's values. A warm-up round is left out."""
    return [{name: measure() for name, measure in measures.items()} for _ in range(rounds + 1)][1:]


def median_ratio(rounds: Sequence[Mapping[str, float]], numerator: str, denominator: str) -> float:
    """Return the median over the rounds of the ratio of two measures.

    A change in the machine's speed disturbs this less than it does the ratio of the two medians.
    """
    return statistics.median(each[numerator] / each[denominator] for each in rounds)


def interleaved_medians(measures: Mapping[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """Return each measure's median over interleaved rounds, after one round to warm up."""
    values = interleaved_rounds(measures, rounds)
    return {name: statistics.median(each[name] for each in values) for name in measures}


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "") -> None:
    """Print a table as Markdown, ready for the manual."""
    print(Table(header, rows, caption).markdown(), flush=True)


def describe_machine() -> str:
    """Return the processor, the number of cores and the version of Python, as a caption for a table."""
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}."
