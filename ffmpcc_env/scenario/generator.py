"""Random scenarios that can be flown, for training and for testing."""

from typing import Any, NamedTuple

import numpy as np

from ..course.formation import MAX_DRONES, SHAPES, named_shape, pair_distances
from ..course.validation import closest_approach, lowest_point
from ..files.errors import InputError, unknown_name
from .scenario import Scenario


class Difficulty(NamedTuple):
    tightest_turn: float  # metres
    most_keyframes: int
    least_spacing: float  # metres
    steepest_climb: float


DIFFICULTIES = {
    "easy": Difficulty(20.0, 1, 4.0, 0.05),
    "medium": Difficulty(8.0, 2, 3.0, 0.2),
    "hard": Difficulty(3.0, 4, 2.2, 0.4),
}
WIDEST = 12.0  # metres across a shape, unless its spacing needs more
LEAST_GAP, LEAST_HEIGHT = 1.5, 5.0  # metres that are kept between drones in formation, and above the ground


def generate_scenario(seed: int, difficulty: str = "medium", drones: int | None = None) -> Scenario:
    """A random scenario that can be flown. The same arguments give the same one.

    Args:
        seed: the random seed, from 0 up. Nothing that ships was tuned or trained on those below 10,000.
        difficulty: "easy", "medium" or "hard". A harder one has tighter turns and shapes, steeper climbs and more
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
    radius, most_frames, spacing, climb = DIFFICULTIES[difficulty]
    team = int(random.integers(2, 13)) if drones is None else int(drones)
    path = _path(random, radius * random.uniform(1, 2), climb)
    while True:  # a single key-frame always passes
        keyframes = _keyframes(random, team, int(random.integers(1, most_frames + 1)), spacing)
        formation = {"drones": team, "assign": True, "keyframes": keyframes}
        scenario = Scenario(name=f"{difficulty}_{seed}", path=path, formation=formation)
        if closest_approach(scenario.course, between_keyframes=True)[0] >= LEAST_GAP:
            break
    shortfall = LEAST_HEIGHT - lowest_point(scenario.course)[0]
    return scenario.replace(path={"altitude": 10.0 + round(shortfall, 1)}) if shortfall > 0 else scenario


def _path(random: np.random.Generator, radius: float, climb: float) -> dict[str, Any]:
    """A path whose tightest turn has about this radius."""
    length, side = random.uniform(40, 160), random.choice([-1.0, 1.0])
    kind = random.choice(["wander", "sine", "spiral", "figure_eight", "line"], p=[0.45, 0.2, 0.15, 0.1, 0.1])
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
    elif kind == "wander":
        along = np.arange(0, length, 2.0)

        def wave() -> Any:
            knots = random.uniform(-1, 1, int(length / 20) + 2)
            return np.interp(along, np.linspace(0, length, len(knots)), knots)

        heading, pitch = random.uniform(-np.pi, np.pi) + np.cumsum(2.0 * wave() / radius), np.arctan(climb * wave())
        steps = 2.0 * np.column_stack([np.cos(pitch) * np.cos(heading), np.cos(pitch) * np.sin(heading), np.sin(pitch)])
        return {"type": "waypoints", "points": np.cumsum(steps, axis=0).round(4), "altitude": 10.0}
    return {"type": str(kind), **{name: round(float(value), 2) for name, value in values.items()}}


def _keyframes(random: np.random.Generator, team: int, count: int, least_spacing: float) -> list[dict[str, Any]]:
    frames = []
    for index in range(count):
        shape = str(random.choice(list(SHAPES)))
        extent = pair_distances(named_shape(shape, team, None, 1.0)).max(initial=1.0)
        spacing = random.uniform(least_spacing, max(least_spacing, WIDEST / extent))
        at = (index + 1 + random.uniform(-0.15, 0.15)) / (count + 1)
        frames.append({"at": round(at, 3), "shape": shape, "spacing": round(spacing, 2)})
    return frames
