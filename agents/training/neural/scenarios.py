"""The scenarios that `neural` is trained on: generated ones with random vehicles, conditions, events and obstacles."""

from typing import Any

import numpy as np

from ffmpcc_env import InputError, Scenario, generate_scenario, vector_env

# The probability of each choice.
VEHICLES = {"paper": 0.55, "hummingbird": 0.17, "x500": 0.08, "crazyflie": 0.13, "crazyflie_brushless": 0.07}
CONDITIONS = {"paper": 0.5, "field": 0.22, "harsh": 0.28}
DIFFICULTIES = {"easy": 0.08, "medium": 0.27, "hard": 0.65}


def _choose(rng: np.random.Generator, probabilities: dict[str, float]) -> str:
    return str(rng.choice(list(probabilities), p=list(probabilities.values())))


def _scaling_changes(scenario: Scenario, path_factor: float, shape_factor: float) -> dict[str, Any]:
    """Return the arguments of `scenario.replace` that scale its path and its formation shapes."""
    keyframes: Any = scenario.formation.keyframes  # the generator gives each a shape and a spacing
    scaled = [{"at": each.at, "shape": each.shape, "spacing": shape_factor * each.spacing} for each in keyframes]
    return {"path": {"scale": path_factor}, "formation": {"keyframes": scaled}}


def _draw_waypoint_path(rng: np.random.Generator) -> dict[str, Any]:
    """Draw a path with what generated paths lack: sharp corners, and legs that go straight up or down."""
    count = rng.integers(2, 6)
    heading, pitch = np.cumsum(rng.normal(0, 1, count)), rng.normal(0, 0.9, count).clip(-np.pi / 2, np.pi / 2)
    directions = np.column_stack([np.cos(pitch) * np.cos(heading), np.cos(pitch) * np.sin(heading), np.sin(pitch)])
    points = np.cumsum([np.zeros(3), *(directions * rng.uniform(12, 35, (count, 1)))], axis=0)
    return {"type": "waypoints", "points": points, "curve": rng.choice(["spline", "straight"]).item(), "altitude": 200}


def _draw_conditions(rng: np.random.Generator) -> dict[str, Any]:
    """Draw a preset of conditions, sometimes with random delays or aerodynamics added."""
    conditions: dict[str, Any] = {"base": _choose(rng, CONDITIONS)}
    if conditions["base"] != "harsh" and rng.random() < 0.35:
        conditions |= {"sensing_delay": rng.uniform(0, 0.06), "actuation_delay": rng.uniform(0, 0.04)}
    if conditions["base"] == "paper" and rng.random() < 0.3:
        conditions["aerodynamics"] = {
            "rotor_drag": rng.random(),
            "inflow": rng.random(),
            "quadratic_drag": (rng.uniform(0, 0.5) * np.array([1, 1, 2])).tolist(),
            "translational_lift": rng.uniform(0, 0.8),
            "rotor_speed_lag": True,
        }
    return conditions


def _draw_events(rng: np.random.Generator, team: int, small: bool) -> list[dict[str, Any]]:
    """Draw a radio blackout, a weak drone and a gust, each with a probability of 5%. `small` vehicles get less gust."""
    start, drone = rng.uniform(0, 5), int(rng.integers(team))
    gust = rng.normal(0, 4 if small else 15, 3).tolist()
    events = [
        {"type": "blackout", "start": start, "duration": rng.uniform(0.5, 2)},
        {"type": "thrust_cap", "drone": drone, "fraction": rng.uniform(0.7, 0.9)},
        {"type": "gust", "drone": drone, "start": start, "duration": 0.4, "velocity": gust},
    ]
    return [each for each in events if rng.random() < 0.05]


def _draw_obstacles(rng: np.random.Generator, scenario: Scenario) -> list[dict[str, Any]]:
    """Draw a forest, and up to two spheres on the lanes. Unlike a trunk, a sphere can also be passed above or below."""
    course, radius = scenario.course, (0.2, 0.4) if rng.random() < 0.8 else (0.1, 1.0)
    forest = {"type": "forest", "density": 1 / rng.uniform(20, 90), "radius": radius}
    places = course.places(course.length * rng.uniform(0.25, 0.85, rng.integers(3)))  # (spheres, drones, 3)
    centres = [rng.choice(each) + rng.normal(0, 0.5, 3) for each in places]
    spheres = [{"type": "sphere", "position": each.tolist(), "radius": rng.uniform(0.3, 1)} for each in centres]
    return [forest, *spheres]


def with_sensing_delay_only(scenario: Scenario) -> Scenario:
    """Return a scenario with the same latency, all of which lies in the sensing.

    A drone cannot tell the two delays apart. But its prediction across the latency is now an estimate of the present
    true state, through which the training takes the gradient.
    """
    latency = scenario.conditions.sensing_delay + scenario.conditions.actuation_delay
    return scenario.replace(conditions=scenario.conditions.replace(sensing_delay=latency, actuation_delay=0))


def draw_scenario(seed: int, team: int, among_obstacles: bool) -> Scenario:
    """Draw one scenario for a team of this size. Its time limit cuts a very slow flight short."""
    rng = np.random.default_rng(seed)
    scenario = generate_scenario(seed, _choose(rng, DIFFICULTIES), drones=team)
    if not among_obstacles and rng.random() < 0.12:
        scenario = Scenario(path=_draw_waypoint_path(rng), formation=scenario.formation)
    vehicle = _choose(rng, VEHICLES)
    small = vehicle.startswith("crazyflie")
    changes: dict[str, Any] = {
        "vehicle": vehicle,
        "conditions": _draw_conditions(rng),
        "events": _draw_events(rng, team, small),
    }
    if small and not among_obstacles:  # an indoor course
        changes |= _scaling_changes(scenario, rng.uniform(0.15, 0.3), rng.uniform(0.15, 0.25))
    elif small:
        changes["vehicle"] = "paper"
    elif team <= 4 and rng.random() < 0.4:  # wide shapes, whose inner lanes double back in a tight turn
        changes |= _scaling_changes(scenario, 1, rng.uniform(1, 1.3))
    scenario = scenario.replace(**changes)
    time_limit = 6 + 3.5 * max(scenario.course.lane_lengths) / scenario.vehicle.max_speed
    obstacles = _draw_obstacles(rng, scenario) if among_obstacles else []
    return with_sensing_delay_only(scenario.replace(obstacles=obstacles, rules={"time_limit": time_limit}))


def draw_scenarios(first_seed: int, count: int, team: int, among_obstacles: bool) -> list[Scenario]:
    """Draw `count` scenarios from consecutive seeds, skipping those that an environment refuses."""
    scenarios: list[Scenario] = []
    for seed in range(first_seed, first_seed + 2 * count + 10):
        try:
            scenarios += vector_env(draw_scenario(seed, team, among_obstacles)).scenario
        except InputError:
            continue
        if len(scenarios) == count:
            break
    return scenarios
