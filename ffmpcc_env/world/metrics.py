"""A flight's figures, from the referee's sums."""

import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..course.atlas import make_atlas
from ..files.errors import InputError
from ..numerics.compiling import Array, Indices, kernel
from ..numerics.geometry import put
from ..numerics.layout import CONTROL_RATE, POSITION, STATE_SIZE, VELOCITY, Metrics
from ..numerics.records import Records
from ..scenario.loading import ScenarioLike, load_scenario
from ..vehicle.motion import DRONE
from ..vehicle.parameters import vehicle_records
from .prepared import period_of
from .referee import judge
from .score import flight_cost
from .tables import FLIGHT, OUTCOME_NAMES, STANDING, Flight, Outcome, setup_record

FIGURES = tuple(Metrics.__annotations__)[2:]  # the numbers, which come after `success` and `outcome`


@kernel
def figures_of(flights: Records[Flight], chosen: Indices, drones: int, period: float) -> Array:
    """The `FIGURES` of some flights, a row each. What does not apply is NaN."""
    figures, in_a_team = np.empty((len(chosen), len(FIGURES))), 1.0 if drones > 1 else math.nan
    for row in range(len(chosen)):
        flight = flights[chosen[row]]
        samples = flight.step + 1
        time = np.rint(flight.step * period * 1e9) / 1e9 if flight.outcome == Outcome.ARRIVED else math.nan
        put(figures[row], 0, (time, in_a_team * flight.sfte_sum / samples, in_a_team * flight.mapde_sum / samples))
        put(figures[row], 3, (flight.path_error_sum / samples, flight.path_error_max))
        put(figures[row], 5, (in_a_team * flight.min_separation, flight.max_speed, flight_cost(flight)))
    return figures


def flight_metrics(flights: Records[Flight], world: int, drones: int, period: float) -> Metrics:
    outcome = int(flights["outcome"][world])
    row = figures_of(flights, np.array([world], np.int64), drones, period)[0].tolist()
    figures = {name: None if math.isnan(value) else value for name, value in zip(FIGURES, row, strict=True)}
    return cast(Metrics, {"success": outcome == Outcome.ARRIVED, "outcome": OUTCOME_NAMES[outcome], **figures})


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
    return flight_metrics(flights, 0, drones, period)
