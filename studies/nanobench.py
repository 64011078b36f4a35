"""Score the real Crazyflie flights of NanoBench, and compare with a computation that uses nothing of this package.

    git clone https://github.com/syediu/nanobench-iros2026
    python studies/nanobench.py nanobench-iros2026/datasets/dataset

The course is the polyline of a flight's set-points, from the hover to the last one of the figure. `score_log` gets that
course and the file as it is. The reference uses the set-points' times, which `score_log` never sees.
"""

import csv
import hashlib
import re
import sys
import warnings
from pathlib import Path

import numpy as np

import ffmpcc_env

ARRIVAL_RADIUS = 0.24375  # m, a Crazyflie's
BEHIND, AHEAD = 2.0, 0.5  # seconds of set-points, about each sample, in which its nearest point is looked for
SPACING = 0.05  # m between the points of the course
TOLERANCE = 0.01  # m


def read_flight(file: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the times from the first, Vicon's positions, and the set-points."""
    with file.open() as stream:
        header = next(csv.reader(stream))
    titles = ["t", "px", "py", "pz", "sp_ctrltarget_x", "sp_ctrltarget_y", "sp_ctrltarget_z"]
    rows = np.loadtxt(file, delimiter=",", skiprows=1, usecols=[header.index(title) for title in titles])
    return rows[:, 0] - rows[0, 0], rows[:, 1:4], rows[:, 4:]


def commanded_rows(times: np.ndarray, setpoints: np.ndarray, duration: float) -> slice | None:
    """Return the rows from the last set-point of the hover to the last of the figure, which takes `duration` s."""
    hover = np.searchsorted(times, 4.5)  # the take-off is over, and no figure has begun
    if hover == len(times):
        return None
    moved = (
        np.linalg.norm(setpoints[hover:, :2] - setpoints[hover, :2], axis=1) > 0.03
    )  # more than the set-point moves during the hover
    first = hover + moved.argmax() - 1
    return slice(first, np.searchsorted(times, times[first] + duration - 0.1))


def is_extrapolated(setpoints: np.ndarray) -> bool:
    """Return whether the stream of set-points broke off. The data set then continues it straight out of the room."""
    return bool(np.abs(setpoints).max() > 2.0)


def thinned(setpoints: np.ndarray) -> list[int]:
    """Return the indices of set-points that are at least `SPACING` apart."""
    kept = [0]
    for index, point in enumerate(setpoints):
        if np.linalg.norm(point - setpoints[kept[-1]]) >= SPACING:
            kept.append(index)
    return kept


def reference(times: np.ndarray, positions: np.ndarray, stamps: np.ndarray, points: np.ndarray) -> dict:
    """Return the start, the end and the mean distance from the polyline of `points`, commanded at `stamps`."""
    left = np.append(np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)[::-1])[::-1], 0)
    arrived = (np.interp(times, stamps, left) < 2 * ARRIVAL_RADIUS) & (
        np.linalg.norm(positions - points[-1], axis=1) <= ARRIVAL_RADIUS
    )
    end = times[arrived.argmax()] if arrived.any() else times[-1]
    steps, errors = np.diff(points, axis=0), []
    for time, position in zip(times, positions, strict=True):
        if stamps[0] <= time <= end:
            due = (stamps[1:] >= min(time, stamps[-1]) - BEHIND) & (stamps[:-1] <= time + AHEAD)
            offsets, legs = position - points[:-1][due], steps[due]
            along = np.clip((offsets * legs).sum(axis=1) / (legs**2).sum(axis=1), 0, 1)
            errors.append(np.linalg.norm(offsets - along[:, None] * legs, axis=1).min())
    return {"start": stamps[0], "end": end, "arrived": bool(arrived.any()), "error": float(np.mean(errors))}


def compare(file: Path) -> tuple[float, float] | str | None:
    """Score one flight, and return its differences from the reference in mean error (m) and in duration (s).

    For a file that is left out, return the reason. For one that `score_log` refuses, return None.
    """
    times, positions, setpoints = read_flight(file)
    metadata = file.with_name(f"{file.stem}_metadata.yaml").read_text()
    rows = commanded_rows(times, setpoints, float(re.search(r"duration_s: ([\d.]+)", metadata)[1]))
    if rows is None:
        return "no flight"
    if is_extrapolated(setpoints[rows]):
        return "its set-points break off"
    kept = thinned(setpoints[rows])
    stamps, points = times[rows][kept], setpoints[rows][kept]
    expected = reference(times, positions, stamps, points)
    scenario = ffmpcc_env.Scenario(
        path={"type": "waypoints", "points": points, "curve": "tight", "heading": 0},
        formation={"keyframes": [{"offsets": [[0, 0, 0]]}]},
        vehicle="crazyflie",
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            recording = ffmpcc_env.score_log(scenario, file)
    except ffmpcc_env.InputError as error:
        print(f"{file.stem:28} refused: {error}")
        return None
    metrics, duration = recording.metrics, expected["end"] - expected["start"]
    difference, late = metrics["path_error_mean"] - expected["error"], recording.time[-1] - duration
    agrees = abs(difference) <= TOLERANCE and metrics["success"] == expected["arrived"]
    print(
        f"{file.stem:28} {metrics['outcome']:9} {metrics['path_error_mean']:.3f} m, {1000 * difference:+6.1f} mm from "
        f"the reference; {recording.time[-1]:.2f} s, {late:+.2f} s{'' if agrees else '  DIFFERS'}"
    )
    return (difference if metrics["success"] == expected["arrived"] else np.inf), late


def main(folder: Path) -> None:
    files = sorted(folder.glob("B*.csv"))
    distinct = {hashlib.sha256(file.read_bytes()).digest(): file for file in reversed(files)}
    results = {file.stem: compare(file) for file in sorted(distinct.values())}
    left_out = {name: why for name, why in results.items() if isinstance(why, str)}
    scored = np.abs([each for each in results.values() if isinstance(each, tuple)])
    print(f"{len(files)} files, {len(distinct)} distinct. Left out: {left_out}")
    print(
        f"Of {len(results) - len(left_out)} flights, {len(scored)} are scored, and {np.sum(scored[:, 0] <= TOLERANCE)} "
        f"have the reference's outcome and its mean error within {100 * TOLERANCE:g} cm. The median differences are "
        f"{1000 * np.median(scored[:, 0]):.1f} mm and {np.median(scored[:, 1]):.2f} s."
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
