"""Measure the processor time and the memory that `score_log` takes for logs of several sizes.

    python benchmarks/log_speed.py

Each log is scored in a process of its own, so that the peak memory is its own.
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import ffmpcc_env

SIZES = (16, 64, 256)  # MiB
WIDTHS = {"narrow": 4, "wide": 52}  # columns


def write_log(file: Path, size: int, columns: int) -> None:
    """Write one drone at 100 Hz: a flight of 10 m, and then a hover until the file has `size` MiB."""
    random, padding = np.random.default_rng(0), ",0.123456789" * (columns - 4)
    with file.open("w") as stream:
        written = stream.write(",".join(["t", "x", "y", "z", *(f"c{index}" for index in range(columns - 4))]) + "\n")
        for first in range(0, 10**9, 100):
            times = (first + np.arange(100)) / 100
            rows = random.normal([0, 0, 0, 1], 1e-3, (100, 4))
            rows[:, 0], rows[:, 1] = times, rows[:, 1] + 5 - 5 * np.cos(np.pi * np.clip((times - 2) / 10, 0, 1))
            text = "".join(f"{t:.2f},{x:.6f},{y:.6f},{z:.6f}{padding}\n" for t, x, y, z in rows.tolist())
            if written + len(text) > size * 2**20:
                return
            written += stream.write(text)


def measure(small: str, large: str) -> None:
    """Print the time and the memory that the large log takes, after the small one has loaded the kernels."""
    formation = {"keyframes": [{"offsets": [[0, 0, 0]]}]}
    scenario = ffmpcc_env.Scenario(path={"type": "line", "length": 10, "altitude": 1}, formation=formation)
    ffmpcc_env.score_log(scenario, small)
    memory, started = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    outcome = ffmpcc_env.score_log(scenario, large).metrics["outcome"]
    more = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory) / 1024  # Linux counts KiB
    print(f"{outcome}, {time.process_time() - started:.1f} s, {more:.0f} MiB more")


if __name__ == "__main__" and len(sys.argv) > 1:
    measure(*sys.argv[1:])
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.csv"), Path(folder, "large.csv")
        for name, columns in WIDTHS.items():
            write_log(small, 1, columns)
            for size in SIZES:
                write_log(large, size, columns)
                print(f"{name}, {size} MiB: ", end="", flush=True)
                subprocess.run([sys.executable, "-W", "ignore", __file__, small, large], check=True)
