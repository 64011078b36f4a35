"""A flight's figures, from the referee's sums."""

import numpy as np
from numpy.typing import ArrayLike

from ..course.atlas import make_atlas
from ..files.errors import InputError
from ..numerics.layout import CONTROL_RATE, POSITION, STATE_SIZE, VELOCITY, Metrics
from ..scenario.loading import ScenarioLike, load_scenario
from ..vehicle.motion import DRONE
from ..vehicle.parameters import vehicle_records
from .prepared import period_of
from .referee import judge
from .score import flight_cost
from .tables import FLIGHT, OUTCOME_NAMES, STANDING, Flight, Outcome, setup_record


def flight_metrics(flight: Flight, drones: int, period: float) -> Metrics:
    steps, success = int(flight["step"]), bool(flight["outcome"] == Outcome.ARRIVED)
    return {
        "success": success,
        "outcome": OUTCOME_NAMES[flight["outcome"]],
        "completion_time": round(steps * period, 9) if success else None,
        "sfte": float(flight["sfte_sum"]) / (steps + 1) if drones > 1 else None,
        "mapde": float(flight["mapde_sum"]) / (steps + 1) if drones > 1 else None,
        "path_error_mean": float(flight["path_error_sum"]) / (steps + 1),
        "path_error_max": float(flight["path_error_max"]),
        "min_separation": float(flight["min_separation"]) if drones > 1 else None,
        "max_speed": float(flight["max_speed"]),
        "cost": flight_cost(flight),
    }


def measure(scenario: ScenarioLike, positions: ArrayLike, *, control_rate: float = CONTROL_RATE) -> Metrics:
    """Score a flight from its positions, as the environment would.

    Samples after the end of the flight are not counted. Speed comes from the differences between samples.

    Args:
        scenario: a name, a path or a `Scenario`.
        positions: (samples, drones, 3) in m, at equal intervals from the start of the lanes on.
        control_rate: samples a second (Hz), from 10 to 200. A recording's is `1 / recording.control_period`.
    """
    period = period_of(control_rate)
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
    states[1:, 0, :, VELOCITY] = np.diff(track, axis=0) / period
    flights, standings = np.zeros(1, FLIGHT), np.zeros((1, drones), STANDING)
    team = np.zeros((1, drones), DRONE)
    setups, atlas = setup_record(loaded, period), make_atlas([loaded.course])
    nominals = vehicle_records([loaded.vehicle_of(drone) for drone in range(drones)])[None]
    for step, sample in enumerate(states):
        flights["step"] = step
        team["state"] = sample
        judge(np.ones(1, bool), flights, setups, atlas, nominals, team, standings)
        if flights["outcome"][0] != Outcome.FLYING:
            break
    return flight_metrics(flights[0], drones, period)
