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
    max_width: float = 12.0  # of a shape (m), unless its spacing needs more


DIFFICULTIES = {
    "easy": Difficulty(20.0, 1, 4.0, 0.05),
    "medium": Difficulty(8.0, 2, 3.0, 0.2),
    "hard": Difficulty(3.0, 4, 2.2, 0.4),
}
PATH_KINDS = {"random_walk": 0.45, "sine": 0.2, "spiral": 0.15, "figure_eight": 0.1, "line": 0.1}  # and their shares

# The same for `training_scenarios`, whose tightest turn is up to TRAINING_TURN_RANGE times as wide as the limit.
TRAINING, TRAINING_TURN_RANGE = Difficulty(2.5, 4, 2.2, 0.4, 14.0), 10.0
TRAINING_PATH_KINDS = {"random_walk": 0.3, "sine": 0.3, "spiral": 0.2, "figure_eight": 0.1, "line": 0.1}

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
    _check_seed_and_team(seed, 1 if drones is None else drones)
    random = np.random.default_rng([seed, list(DIFFICULTIES).index(difficulty)])
    limits = DIFFICULTIES[difficulty]
    team = int(random.integers(2, 13)) if drones is None else int(drones)
    path = _path(random, limits.tightest_turn * random.uniform(1, 2), limits.steepest_climb, PATH_KINDS)
    return _with_formation(random, f"{difficulty}_{seed}", path, team, limits)


def training_scenarios(count: int = 512, *, seed: int = 0, drones: int = 3) -> list[Scenario]:
    """Generate scenarios to train a learner on. The same arguments always give the same scenarios.

    They have shapes up to 14 m wide and turns down to a radius of 2.5 m, so they cover the paper's nine scenarios, and
    they contain none of them. A vector environment with fewer worlds than scenarios draws one at each reset.

    ```python
    scenarios = ffmpcc_env.training_scenarios()
    env = ffmpcc_env.vector_env(scenarios, 256, flat="path", control="acceleration", reward_weights="learning")
    ```

    Args:
        count: the number of scenarios; 512 by default. A shorter list is the start of a longer one.
        seed: the random seed, from 0 up; 0 by default. Different seeds share no scenario, so take another seed to
            choose settings on.
        drones: the number of drones, from 1 to 64; 3 by default.
    """
    _check_seed_and_team(seed, drones)
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"count is the number of scenarios, from 1 up, but is {count!r}.")
    scenarios = []
    for index in range(count):
        random = np.random.default_rng([seed, len(DIFFICULTIES), index])
        radius = TRAINING.tightest_turn * TRAINING_TURN_RANGE ** random.uniform() ** 2  # most turns are tight
        path = _path(random, radius, TRAINING.steepest_climb * random.uniform(), TRAINING_PATH_KINDS)
        scenarios.append(_with_formation(random, f"training_{seed}_{index}", path, int(drones), TRAINING))
    return scenarios


def _check_seed_and_team(seed: Any, drones: Any) -> None:
    """Raise unless `seed` is a valid seed and `drones` a valid size of a team."""
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"a seed is a whole number from 0 up, but this is {seed!r}.")
    if drones not in range(1, MAX_DRONES + 1):
        raise InputError(f"drones is {drones!r}, and must be from 1 to {MAX_DRONES}.")


def _with_formation(
    random: np.random.Generator, name: str, path: dict[str, Any], team: int, limits: Difficulty
) -> Scenario:
    """Return a scenario on this path, with key-frames that are drawn until the drones keep clear of each other."""
    while True:  # this loop ends, because a formation with a single key-frame always passes the test
        keyframes = _keyframes(random, team, int(random.integers(1, limits.max_keyframes + 1)), limits)
        formation = {"drones": team, "assign": True, "keyframes": keyframes}
        scenario = Scenario(name=name, path=path, formation=formation)
        if closest_approach(scenario.course, between_keyframes=True).distance >= MIN_SEPARATION:
            break
    shortfall = MIN_HEIGHT - lowest_point(scenario.course).height
    return scenario.replace(path={"altitude": 10.0 + round(shortfall, 1)}) if shortfall > 0 else scenario


def _path(random: np.random.Generator, radius: float, climb: float, kinds: dict[str, float]) -> dict[str, Any]:
    """Draw a path's settings. Its tightest turn has about this `radius` (m), and its slope is at most `climb`.

    `kinds` gives the probability of each kind of path.
    """
    length, side = random.uniform(40, 160), random.choice([-1.0, 1.0])
    kind = random.choice(list(kinds), p=list(kinds.values()))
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


def _keyframes(random: np.random.Generator, team: int, count: int, limits: Difficulty) -> list[dict[str, Any]]:
    """Draw the settings of `count` key-frames with named shapes for `team` drones, about evenly along the path."""
    frames = []
    for index in range(count):
        shape = str(random.choice(list(SHAPES)))
        extent = pair_distances(named_shape(shape, team, None, 1.0)).max(initial=1.0)
        spacing = random.uniform(limits.min_spacing, max(limits.min_spacing, limits.max_width / extent))
        at = (index + 1 + random.uniform(-0.15, 0.15)) / (count + 1)
        frames.append({"at": round(at, 3), "shape": shape, "spacing": round(spacing, 2)})
    return frames
