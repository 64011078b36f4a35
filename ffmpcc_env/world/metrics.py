"""A flight's figures, from the referee's sums."""

import numpy as np
from numpy.typing import ArrayLike

from ..course.atlas import make_atlas
from ..files.errors import InputError
from ..numerics.layout import CONTROL_PERIOD, POSITION, STATE_SIZE, VELOCITY, Metrics
from ..scenario.loading import ScenarioLike, load_scenario
from ..vehicle.motion import DRONE
from .referee import judge
from .score import flight_cost
from .tables import FLIGHT, OUTCOME_NAMES, STANDING, Flight, Outcome, setup_records


def flight_metrics(flight: Flight, drones: int) -> Metrics:
    steps, success = int(flight["step"]), bool(flight["outcome"] == Outcome.ARRIVED)
    return {
        "success": success,
        "outcome": OUTCOME_NAMES[flight["outcome"]],
        "completion_time": round(steps * CONTROL_PERIOD, 9) if success else None,
        "sfte": float(flight["sfte_sum"]) / (steps + 1) if drones > 1 else None,
        "mapde": float(flight["mapde_sum"]) / (steps + 1) if drones > 1 else None,
        "path_error_mean": float(flight["path_error_sum"]) / (steps + 1),
        "path_error_max": float(flight["path_error_max"]),
        "min_separation": float(flight["min_separation"]) if drones > 1 else None,
        "max_speed": float(flight["max_speed"]),
        "cost": flight_cost(flight),
    }


def measure(scenario: ScenarioLike, positions: ArrayLike) -> Metrics:
    """Score (samples, drones, 3) positions, taken at 50 Hz from the start on, as the environment would.

    Samples after the end of the flight are not counted. Speed comes from the differences between samples.
    """
    loaded = load_scenario(scenario)
    try:
        track = np.asarray(positions, float)
    except (TypeError, ValueError):
        raise InputError("positions must be an array of numbers, such as recording.state[..., :3].") from None
    drones = loaded.course.drones
    if track.ndim != 3 or track.shape[1:] != (drones, 3) or not len(track) or not np.isfinite(track).all():
        raise InputError(f"positions must be finite and of shape (samples, {drones}, 3), but have {track.shape}.")
    states = np.zeros((len(track), 1, drones, STATE_SIZE))
    states[:, 0, :, POSITION] = track
    states[1:, 0, :, VELOCITY] = np.diff(track, axis=0) / CONTROL_PERIOD
    flights, standings = np.zeros(1, FLIGHT), np.zeros((1, drones), STANDING)
    team = np.zeros((1, drones), DRONE)
    setups, atlas = setup_records([loaded]), make_atlas([loaded.course])
    for step, sample in enumerate(states):
        flights["step"] = step
        team["state"] = sample
        judge(np.ones(1, bool), flights, setups, atlas, team, standings)
        if flights["outcome"][0] != Outcome.FLYING:
            break
    return flight_metrics(flights[0], drones)
