"""What the benchmarks share. Timings of things that are compared alternate, so that drift hits both alike."""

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
    """Child processes inherit it."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def in_turns(measures: Mapping[str, Callable[[], float]], rounds: int) -> list[dict[str, float]]:
    """The measures of each round, after one round to warm up."""
    return [{name: measure() for name, measure in measures.items()} for _ in range(rounds + 1)][1:]


def ratio(rounds: Sequence[Mapping[str, float]], above: str, below: str) -> float:
    """The median of each round's own, which a change in the host's speed disturbs the least."""
    return statistics.median(each[above] / each[below] for each in rounds)


def medians(measures: Mapping[str, Callable[[], float]], rounds: int = 5) -> dict[str, float]:
    """Each measure's median over several rounds, after one round to warm up."""
    values = in_turns(measures, rounds)
    return {name: statistics.median(each[name] for each in values) for name in measures}


def show(header: Sequence[str], rows: Sequence[Sequence[str]], caption: str = "") -> None:
    print(Table(header, rows, caption).markdown(), flush=True)


def machine() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    name = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.machine())
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}."
