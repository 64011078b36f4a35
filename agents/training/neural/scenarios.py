"""The scenarios that `neural` is trained on: generated ones, with other vehicles, conditions, events and obstacles."""

from typing import Any

import numpy as np

from ffmpcc_env import InputError, Scenario, generate_scenario, vector_env

VEHICLES = {"paper": 0.55, "hummingbird": 0.17, "x500": 0.08, "crazyflie": 0.13, "crazyflie_brushless": 0.07}
CONDITIONS = {"paper": 0.5, "field": 0.22, "harsh": 0.28}
DIFFICULTIES = {"easy": 0.08, "medium": 0.27, "hard": 0.65}


def _one_of(random: np.random.Generator, shares: dict[str, float]) -> str:
    return str(random.choice(list(shares), p=list(shares.values())))


def _resized(scenario: Scenario, path: float, shapes: float) -> dict[str, Any]:
    """The changes that scale a scenario's path and its shapes."""
    keyframes: Any = scenario.formation.keyframes  # the generator gives each a shape and a spacing
    frames = [{"at": each.at, "shape": each.shape, "spacing": shapes * each.spacing} for each in keyframes]
    return {"path": {"scale": path}, "formation": {"keyframes": frames}}


def _legs(random: np.random.Generator) -> dict[str, Any]:
    """A path with what the generator's lack: corners, and legs that go straight up or down."""
    count = random.integers(2, 6)
    heading, pitch = np.cumsum(random.normal(0, 1, count)), random.normal(0, 0.9, count).clip(-np.pi / 2, np.pi / 2)
    legs = np.column_stack([np.cos(pitch) * np.cos(heading), np.cos(pitch) * np.sin(heading), np.sin(pitch)])
    points = np.cumsum([np.zeros(3), *(legs * random.uniform(12, 35, (count, 1)))], axis=0)
    return {
        "type": "waypoints",
        "points": points,
        "curve": random.choice(["spline", "straight"]).item(),
        "altitude": 200,
    }


def _conditions(random: np.random.Generator) -> dict[str, Any]:
    conditions: dict[str, Any] = {"base": _one_of(random, CONDITIONS)}
    if conditions["base"] != "harsh" and random.random() < 0.35:
        conditions |= {"sensing_delay": random.uniform(0, 0.06), "actuation_delay": random.uniform(0, 0.04)}
    if conditions["base"] == "paper" and random.random() < 0.3:
        conditions["aerodynamics"] = {
            "rotor_drag": random.random(),
            "inflow": random.random(),
            "quadratic_drag": (random.uniform(0, 0.5) * np.array([1, 1, 2])).tolist(),
            "translational_lift": random.uniform(0, 0.8),
            "rotor_speed_lag": True,
        }
    return conditions


def _events(random: np.random.Generator, team: int, small: bool) -> list[dict[str, Any]]:
    start, drone = random.uniform(0, 5), int(random.integers(team))
    gust = random.normal(0, 4 if small else 15, 3).tolist()
    events = [
        {"type": "blackout", "start": start, "duration": random.uniform(0.5, 2)},
        {"type": "thrust_cap", "drone": drone, "fraction": random.uniform(0.7, 0.9)},
        {"type": "gust", "drone": drone, "start": start, "duration": 0.4, "velocity": gust},
    ]
    return [each for each in events if random.random() < 0.05]


def _obstacles(random: np.random.Generator, scenario: Scenario) -> list[dict[str, Any]]:
    """A forest, and a few balls on the lanes, which can also be passed above or below."""
    course, radius = scenario.course, (0.2, 0.4) if random.random() < 0.8 else (0.1, 1.0)
    forest = {"type": "forest", "density": 1 / random.uniform(20, 90), "radius": radius}
    places = course.places(course.length * random.uniform(0.25, 0.85, random.integers(3)))
    centres = [random.choice(each) + random.normal(0, 0.5, 3) for each in places]
    return [
        forest,
        *({"type": "sphere", "position": each.tolist(), "radius": random.uniform(0.3, 1)} for each in centres),
    ]


def draw_scenario(seed: int, team: int, among_obstacles: bool) -> Scenario:
    random = np.random.default_rng(seed)
    scenario = generate_scenario(seed, _one_of(random, DIFFICULTIES), drones=team)
    if not among_obstacles and random.random() < 0.12:
        scenario = Scenario(path=_legs(random), formation=scenario.formation)
    vehicle = _one_of(random, VEHICLES)
    small = vehicle.startswith("crazyflie")
    changes: dict[str, Any] = {
        "vehicle": vehicle,
        "conditions": _conditions(random),
        "events": _events(random, team, small),
    }
    if small and not among_obstacles:  # to the size of a room
        changes |= _resized(scenario, random.uniform(0.15, 0.3), random.uniform(0.15, 0.25))
    elif small:
        changes["vehicle"] = "paper"
    elif team <= 4 and random.random() < 0.4:  # wide shapes, whose inner lanes double back in a tight turn
        changes |= _resized(scenario, 1, random.uniform(1, 1.3))
    scenario = scenario.replace(**changes)
    limit = 6 + 3.5 * max(scenario.course.lane_lengths) / scenario.vehicle.max_speed
    return scenario.replace(
        obstacles=_obstacles(random, scenario) if among_obstacles else [], rules={"time_limit": limit}
    )


def draw_scenarios(first_seed: int, count: int, team: int, among_obstacles: bool) -> list[Scenario]:
    """Those that an environment refuses after their changes are left out."""
    scenarios: list[Scenario] = []
    for seed in range(first_seed, first_seed + 2 * count + 10):
        try:
            scenarios += vector_env(draw_scenario(seed, team, among_obstacles)).scenario
        except InputError:
            continue
        if len(scenarios) == count:
            break
    return scenarios
