"""Suites: the named sets of scenarios and conditions that a benchmark can fly."""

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
    """A set of scenarios and conditions. Each fixed or generated scenario is one row of a benchmark's table.

    Attributes:
        scenarios: The names of the fixed scenarios, which are flown with every seed.
        conditions: The name of the conditions to fly under, or None for each scenario's own.
        generated: For each label, a function that generates a different scenario for each seed.
    """

    scenarios: tuple[str, ...] = ()
    conditions: str | None = None
    generated: Mapping[str, Callable[[int], Scenario]] = {}

    def rows(self, seeds: list[int]) -> list[list[Scenario]]:
        """Return the scenarios as `[table row][seed]`."""
        fixed = [[load_scenario(name)] * len(seeds) for name in self.scenarios]
        return fixed + [[make(seed).replace(name=label) for seed in seeds] for label, make in self.generated.items()]


def forest_course(area: float | None, seed: int) -> Scenario:
    """Generate a course through a forest with one trunk per `area` square metres. If `area` is None, it has no forest.

    Any 18 consecutive seeds cover every combination of team size (3 to 8) and difficulty.
    """
    scenario = generate_scenario(seed, ("easy", "medium", "hard")[seed % 3], 3 + seed // 3 % 6)
    if area is None:
        return scenario
    return scenario.replace(obstacles=[{"type": "forest", "density": 1 / area, "radius": (0.2, 0.4)}], sensing_range=25)


@functools.cache
def _without_windows(name: str) -> Scenario:
    """Return a windows scenario without its obstacles, as a reference for completion times."""
    return load_scenario(name).replace(obstacles=[], formation={"adapt": False})


# Square metres per trunk, by label.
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
    """Return the suite with this name. A `Suite` is returned unchanged."""
    if isinstance(name, Suite):
        return name
    if not (isinstance(name, str) and name in SUITES):
        raise unknown_name("suite", name, SUITES)
    return SUITES[name]
