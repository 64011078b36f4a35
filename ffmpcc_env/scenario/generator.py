"""A generator of random scenarios that can be flown, for training and for evaluation."""

from typing import Any, NamedTuple

import numpy as np

from ..course.formation import MAX_DRONES, SHAPES, named_shape, pair_distances
from ..course.validation import closest_approach, lowest_point
from ..files.errors import InputError, unknown_name
from .scenario import Scenario


class Difficulty(NamedTuple):
    """The limits within which a scenario of one difficulty is drawn."""

    tightest_turn: float  # the smallest turning radius (m)
    max_keyframes: int
    min_spacing: float  # between two drones in a key-frame (m)
    steepest_climb: float  # rise over horizontal distance


DIFFICULTIES = {
    "easy": Difficulty(20.0, 1, 4.0, 0.05),
    "medium": Difficulty(8.0, 2, 3.0, 0.2),
    "hard": Difficulty(3.0, 4, 2.2, 0.4),
}
MAX_WIDTH = 12.0  # the largest width of a shape (m), unless its spacing needs more
MIN_SEPARATION, MIN_HEIGHT = 1.5, 5.0  # the distances kept between drones in formation, and above the ground (m)


def generate_scenario(seed: int, difficulty: str = "medium", drones: int | None = None) -> Scenario:
    """Generate a random scenario that can be flown. The same arguments always give the same scenario.

    Args:
        seed: the random seed, from 0 up. No policy that ships was tuned or trained on a seed below 10,000, so those
            seeds are a fair test set.
        difficulty: "easy", "medium" or "hard". A harder scenario has tighter turns and shapes, steeper climbs and more
            key-frames. Default: "medium".
        drones: the number of drones, from 1 to 64. By default it is drawn from 2 to 12.
    """
    if difficulty not in DIFFICULTIES:
        raise unknown_name("difficulty", difficulty, DIFFICULTIES)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"a seed is a whole number from 0 up, but this is {seed!r}.")
    if drones is not None and drones not in range(1, MAX_DRONES + 1):
        raise InputError(f"drones is {drones!r}, and must be from 1 to {MAX_DRONES}.")
    random = np.random.default_rng([seed, list(DIFFICULTIES).index(difficulty)])
    radius, max_keyframes, spacing, climb = DIFFICULTIES[difficulty]
    team = int(random.integers(2, 13)) if drones is None else int(drones)
    path = _path(random, radius * random.uniform(1, 2), climb)
    while True:  # this loop ends, because a formation with a single key-frame always passes the test
        keyframes = _keyframes(random, team, int(random.integers(1, max_keyframes + 1)), spacing)
        formation = {"drones": team, "assign": True, "keyframes": keyframes}
        scenario = Scenario(name=f"{difficulty}_{seed}", path=path, formation=formation)
        if closest_approach(scenario.course, between_keyframes=True).distance >= MIN_SEPARATION:
            break
    shortfall = MIN_HEIGHT - lowest_point(scenario.course).height
    return scenario.replace(path={"altitude": 10.0 + round(shortfall, 1)}) if shortfall > 0 else scenario


def _path(random: np.random.Generator, radius: float, climb: float) -> dict[str, Any]:
    """Draw a path's settings. Its tightest turn has about this `radius` (m), and its slope is at most `climb`."""
    length, side = random.uniform(40, 160), random.choice([-1.0, 1.0])
    kind = random.choice(["random_walk", "sine", "spiral", "figure_eight", "line"], p=[0.45, 0.2, 0.15, 0.1, 0.1])
    values: dict[str, float] = {"length": length}
    if kind == "sine":
        wavelength = random.uniform(30, 80)
        values = {"length": 0.75 * length, "wavelength": wavelength}
        values["amplitude"] = side * min(wavelength**2 / (4 * np.pi**2 * radius), 0.45 * wavelength)
    elif kind == "spiral":
        radius += 3
        turns = min(length / (2 * np.pi * radius), 2.0)
        values = {"radius": radius, "turns": turns, "rise": random.uniform(-1, 1) * climb * 2 * np.pi * radius * turns}
    elif kind == "figure_eight":
        size = float(np.clip(9 * radius, 40, 120))
        values = {"length": size, "width": size * random.uniform(0.35, 0.5)}
    elif kind == "random_walk":
        along = np.arange(0, length, 2.0)

        def wave() -> Any:
            knots = random.uniform(-1, 1, int(length / 20) + 2)
            return np.interp(along, np.linspace(0, length, len(knots)), knots)

        heading = random.uniform(-np.pi, np.pi) + np.cumsum(2.0 * wave() / radius)
        pitch = np.arctan(climb * wave())
        steps = 2.0 * np.column_stack([np.cos(pitch) * np.cos(heading), np.cos(pitch) * np.sin(heading), np.sin(pitch)])
        return {"type": "waypoints", "points": np.cumsum(steps, axis=0).round(4), "altitude": 10.0}
    return {"type": str(kind), **{name: round(float(value), 2) for name, value in values.items()}}


def _keyframes(random: np.random.Generator, team: int, count: int, min_spacing: float) -> list[dict[str, Any]]:
    """Draw the settings of `count` key-frames with named shapes for `team` drones, about evenly along the path."""
    frames = []
    for index in range(count):
        shape = str(random.choice(list(SHAPES)))
        extent = pair_distances(named_shape(shape, team, None, 1.0)).max(initial=1.0)
        spacing = random.uniform(min_spacing, max(min_spacing, MAX_WIDTH / extent))
        at = (index + 1 + random.uniform(-0.15, 0.15)) / (count + 1)
        frames.append({"at": round(at, 3), "shape": shape, "spacing": round(spacing, 2)})
    return frames
