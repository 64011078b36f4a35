"""Evaluate a flight from its positions alone, outside any environment, with the same kernels as a `World`."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ..compiler import Array
from ..core.records import Records
from ..core.schema import CONTROL_RATE, POSITION, STATE_SIZE, VELOCITY, Metrics
from ..course.tables import make_course_tables
from ..files.errors import InputError
from ..scenario.loading import ScenarioLike, load_scenario
from ..scenario.scenario import Scenario, has_forest
from ..vehicle.dynamics import DRONE
from ..vehicle.parameters import vehicle_records
from .evaluation.metrics import flight_metrics
from .evaluation.progress import locate
from .evaluation.referee import evaluate
from .evaluation.smoothing import at_equal_intervals
from .obstacles import ObstacleTables, flight_obstacle_tables
from .parameters import checked_seed, parameters_record, period_of, time_limit
from .records import DRONE_METRICS, FLIGHT, DroneMetrics, Outcome

TOO_FAST = 1.5  # times the speed cap. Above this, wrong time stamps are more likely than a fast drone.


def measure(
    scenario: ScenarioLike,
    positions: ArrayLike,
    *,
    control_rate: float = CONTROL_RATE,
    times: ArrayLike | None = None,
    seed: int | None = None,
    episode: int = 0,
) -> Metrics:
    """Return the metrics of a flight from its positions, as the environment would compute them.

    Samples after the end of the flight are not counted. Speed comes from the differences between samples, and one far
    above the vehicle's cap gives a warning. For a log with a wait before the start or with dropouts, use `score_log`.

    Args:
        scenario: a name, a path or a `Scenario`.
        positions: the (samples, drones, 3) positions (m), beginning at the start of the lanes.
        control_rate: samples a second (Hz), from 10 to 200. A recording's is `1 / recording.control_period`.
        times: the time of each sample (s), at any rate and possibly uneven. The flight is then evaluated at
            `control_rate` on a smooth curve through the samples, and may end just after the last one. By default the
            samples are `1 / control_rate` apart.
        seed: the flight's seed, from which the forest is drawn if the scenario has one. By default there is none.
        episode: the number of unseeded resets since `seed` was given, as a recording has it. Default: 0.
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
    measured = len(track)
    if times is not None:
        track, measured = at_equal_intervals(times, track, period, time_limit(loaded) + 2 * period)
    if not isinstance(episode, int | np.integer) or not 0 <= episode < 2**63:
        raise InputError(f"episode is a whole number from 0 up, but this is {episode!r}.")
    if unused := check_forest_seed(loaded, seed, "seed="):
        warnings.warn(unused, stacklevel=2)
    obstacle_tables = flight_obstacle_tables(loaded, seed or 0, episode, track[0])
    metrics, _ = evaluate_positions(loaded, track, period, measured, obstacle_tables)
    if speeding := speed_warning(loaded, metrics):
        advice = "Give the samples' `times`, or their rate as `control_rate`." if times is None else "Check `times`."
        warnings.warn(f"{speeding} {advice} Positions are in metres, and times in seconds.", stacklevel=2)
    return metrics


def check_forest_seed(scenario: Scenario, seed: int | None, option: str) -> str | None:
    """Raise if the scenario has a forest and no seed is given. Return a warning's text if the seed has no effect.

    `option` is the name under which the user gives the seed, for the error message.
    """
    if seed is None and has_forest(scenario):
        raise InputError(
            f"{scenario.name} has a forest, which each flight draws from its seed. Give that with {option}. For real "
            "trees, list them as cylinders."
        )
    if seed is None:
        return None
    checked_seed(seed)
    return None if has_forest(scenario) else f"The seed has no effect: {scenario.name} has no forest to draw from it."


def speed_warning(scenario: Scenario, metrics: Metrics) -> str | None:
    """Return a warning's text if the flight's top speed is implausible for its vehicles, and otherwise None."""
    cap = max(scenario.vehicle_of(drone).max_speed for drone in range(scenario.course.drones))
    if metrics["max_speed"] <= TOO_FAST * cap:
        return None
    return f"A drone would have flown {metrics['max_speed']:.3g} m/s, and the vehicle's max_speed is {cap:g} m/s."


def evaluate_positions(
    loaded: Scenario, track: Array, period: float, measured: int, obstacle_tables: ObstacleTables | None
) -> tuple[Metrics, Records[DroneMetrics]]:
    """Return a flight's metrics, and its (samples, drones) `DroneMetrics` up to the end of the flight.

    `track` holds the (samples, drones, 3) positions, `period` seconds apart. The samples after the first `measured` are
    extrapolated, and count only if the flight ends within them.
    """
    drones = loaded.course.drones
    states = np.zeros((len(track), 1, drones, STATE_SIZE))
    states[:, 0, :, POSITION] = track
    states[1:, 0, :, VELOCITY] = np.diff(track, axis=0) / period
    flights, drone_metrics = np.zeros(1, FLIGHT), np.zeros((1, drones), DRONE_METRICS)
    team = np.zeros((1, drones), DRONE)
    parameters, courses = parameters_record(loaded, period), make_course_tables([loaded.course])
    nominals = vehicle_records([loaded.vehicle_of(drone) for drone in range(drones)])[None]
    history = np.zeros((len(track), drones), DRONE_METRICS)
    worlds, no_rewards = np.zeros(1, np.int64), (np.empty(0), np.empty((0, 0, 0)), False)
    for step, sample in enumerate(states):
        flights["step"] = step
        team["state"] = sample
        if obstacle_tables:
            obstacle_tables.clearance_call(worlds, flights, team, drone_metrics)()
        locate(worlds, step == 0, flights, courses, team, drone_metrics)
        evaluate(worlds, step == 0, flights, parameters, courses, nominals, team, drone_metrics, *no_rewards)
        history[step] = drone_metrics[0]
        if step < measured or flights["outcome"][0] != Outcome.FLYING:
            counted_flights, last = flights.copy(), step
        if flights["outcome"][0] != Outcome.FLYING:
            break
    return flight_metrics(counted_flights, 0, drones, period), history[: last + 1]
