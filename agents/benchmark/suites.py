"""The named sets of flights."""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ffmpcc_env import Scenario, generate_scenario, load_scenario, scenario_names
from ffmpcc_env.files.errors import unknown_name

PAPER_SCENARIOS = tuple(
    f"{path}_{formation}"
    for path in ("line", "spiral", "sine")
    for formation in ("triangle", "triangle_line", "triangle_line_triangle")
)


class Suite(NamedTuple):
    """Each scenario, and each label of `generated`, is one row of a benchmark's table.

    Attributes:
        scenarios: the names of those that are flown with every seed.
        conditions: the name of those that they are flown under, or None for each scenario's own.
        generated: by label, a function from a seed to the scenario that is flown with that seed alone.
    """

    scenarios: tuple[str, ...] = ()
    conditions: str | None = None
    generated: Mapping[str, Callable[[int], Scenario]] = {}

    def rows(self, seeds: list[int]) -> list[list[Scenario]]:
        """For each row, the scenario of each seed."""
        fixed = [[load_scenario(name)] * len(seeds) for name in self.scenarios]
        return fixed + [[make(seed).replace(name=label) for seed in seeds] for label, make in self.generated.items()]


def forest_course(area: float | None, seed: int) -> Scenario:
    """A generated course with one trunk in `area` square metres, or with none.

    Any 18 seeds in a row have each team of 3 to 8 at each difficulty.
    """
    scenario = generate_scenario(seed, ("easy", "medium", "hard")[seed % 3], 3 + seed // 3 % 6)
    if area is None:
        return scenario
    return scenario.replace(obstacles=[{"type": "forest", "density": 1 / area, "radius": (0.2, 0.4)}], sensing_range=25)


@functools.cache
def _without_windows(name: str) -> Scenario:
    return load_scenario(name).replace(obstacles=[], formation={"adapt": False})


FORESTS = {"no_forest": None, "forest_200": 200, "forest_50": 50, "forest_20": 20, "forest_5": 5}
CLUTTER = {label: functools.partial(forest_course, area) for label, area in FORESTS.items()} | {
    "no_windows_triangle": lambda seed: _without_windows("windows_triangle"),
    "no_windows_ring": lambda seed: _without_windows("windows_ring"),
}

SUITES = {
    "paper": Suite(PAPER_SCENARIOS, "paper"),
    "field": Suite(PAPER_SCENARIOS, "field"),
    "harsh": Suite(PAPER_SCENARIOS, "harsh"),
    "indoor": Suite(tuple(name for name in scenario_names() if name.startswith("indoor_"))),
    "clutter": Suite(("windows_triangle", "windows_ring"), generated=CLUTTER),
}


def suite_named(name: str | Suite) -> Suite:
    if isinstance(name, Suite):
        return name
    if not (isinstance(name, str) and name in SUITES):
        raise unknown_name("suite", name, SUITES)
    return SUITES[name]
