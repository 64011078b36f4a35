"""Measure how a log's rate, gaps, waiting time and noise change the metrics that `score_log` computes from it.

FF-MPCC flies the nine scenarios of the paper under `paper` and `field` conditions. Each flight is turned into several
kinds of log and scored. The table gives the largest difference from the true metrics among the 18 flights.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline

import ffmpcc_agents
import ffmpcc_env
from ffmpcc_env import Recording

SCENARIOS = [
    f"{path}_{shapes}"
    for path in ("line", "spiral", "sine")
    for shapes in ("triangle", "triangle_line", "triangle_line_triangle")
]
SEED = 1
ON_GROUND, CLIMB, HOVER = 2.0, 5.0, 2.0  # seconds before the flight; the same hover and descent follow it
BRAKING_TIME = 0.3  # time constant of the stop after the flight, in seconds
RELATIVE_METRICS = ("sfte", "mapde", "path_error_mean", "path_error_max", "max_speed", "cost")


class LogKind(NamedTuple):
    """How a flight is turned into a log."""

    rate: int  # samples a second
    gap: float = 0.0  # seconds without samples, at another time for each drone
    wait: bool = False  # whether the log includes the take-off and the landing
    noise: float = 0.0  # standard deviation on each axis, in metres


KINDS = {
    "10 Hz": LogKind(10),
    "50 Hz, a gap of 0.4 s for each drone": LogKind(50, gap=0.4),
    "10 Hz, a wait": LogKind(10, wait=True),
    "50 Hz, a wait, noise of 5 mm": LogKind(50, wait=True, noise=0.005),
    "50 Hz, a wait, noise of 2 cm": LogKind(50, wait=True, noise=0.02),
    "10 Hz, a wait, noise of 2 cm": LogKind(10, wait=True, noise=0.02),
}


def positions_at(flight: Recording, times: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return positions of shape (times, drones, 3), with a take-off before the flight and a landing after it."""
    end = flight.time[-1]
    curve = CubicSpline(flight.time, flight.state[..., :3])
    braking = BRAKING_TIME * -np.expm1(-np.maximum(times - end, 0) / BRAKING_TIME)
    positions = curve(np.clip(times, 0, end)) + braking[:, None, None] * curve(end, 1)
    height = np.clip((times + HOVER + CLIMB) / CLIMB, 0, 1) - np.clip((times - end - HOVER) / CLIMB, 0, 1)
    positions[..., 2] *= (1 - np.cos(np.pi * height[:, None])) / 2
    return positions


def make_logs(flight: Recording, kind: LogKind, rng: np.random.Generator) -> list[NDArray[np.float64]]:
    """Return one array for each drone, with rows of time, x, y and z."""
    end = flight.time[-1]
    first, last = (-ON_GROUND - CLIMB - HOVER, end + HOVER + CLIMB) if kind.wait else (0.0, end + 2 / kind.rate)
    times = np.arange(first, last, 1 / kind.rate)
    positions = positions_at(flight, times)
    positions += rng.normal(0, kind.noise, positions.shape)
    logs = []
    for track in positions.swapaxes(0, 1):
        gap_start = rng.uniform(0.2, 0.8) * end
        logs.append(np.column_stack([times, track])[(times <= gap_start) | (times >= gap_start + kind.gap)])
    return logs


def main() -> None:
    flights = [
        ffmpcc_agents.fly("ffmpcc", scenario, conditions=conditions, seed=SEED)
        for conditions in ("paper", "field")
        for scenario in SCENARIOS
    ]
    print(f"The least SFTE among the flights is {min(flight.metrics['sfte'] for flight in flights):.3f} m.\n")
    print("| log | completion time | SFTE | MAPDE | distance from lane, mean | largest | top speed | cost |")
    print("|---" * 8 + "|")
    rng = np.random.default_rng(SEED)
    warnings.filterwarnings("ignore", ".*noise")  # the noisy logs are meant to be noisy
    for name, kind in KINDS.items():
        pairs = [
            (ffmpcc_env.score_log(flight.scenario, make_logs(flight, kind, rng)).metrics, flight.metrics)
            for flight in flights
        ]
        late = max(abs(scored["completion_time"] - true["completion_time"]) for scored, true in pairs)
        errors = [max(abs(scored[key] / true[key] - 1) for scored, true in pairs) for key in RELATIVE_METRICS]
        print(f"| {name} | {late:.2f} s | " + " | ".join(f"{error:.1%}" for error in errors) + " |")


if __name__ == "__main__":
    main()
