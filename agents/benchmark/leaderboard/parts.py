"""The parts of the leaderboard. Each is a set of flights with its own table, and one column of the overview."""

from collections.abc import Sequence
from typing import NamedTuple

from ffmpcc_env import Scenario, generate_scenario
from ffmpcc_env.files.errors import unknown_name
from ffmpcc_env.simulators.registry import is_installed

from ..suites import CLUTTER, FORESTS, SUITES, Suite

SENSING_DELAY = "sensing_delay=0.04"
ROTORPY_SEEDS = 5  # few, because each seed takes half a minute for each policy
PX4_SEEDS = 5  # few, because each seed takes about two minutes for each policy
FOREST_SEEDS = {"forest_50": 72, "forest_5": 200}  # more than the usual 36, because failures are common in these


class Part(NamedTuple):
    """One part of the leaderboard: a set of flights with its own table, given by scenarios, conditions and seeds."""

    suite: str  # the name with which `--suite` selects this part and its related ones
    about: str  # the caption of its table
    flown: Suite  # its scenarios and conditions
    seeds: int  # the default number of seeds
    conditions: str | None = None  # changes to the conditions of `flown`
    vehicle: str | None = None
    simulator: str | None = None
    # The part whose ranking this one puts to the test. Such a part has no say in an entry's control mode or settings.
    checks: str | None = None

    @property
    def is_installed(self) -> bool:
        """Whether the simulator that this part needs, if any, is installed."""
        return self.simulator is None or is_installed(self.simulator)


def _team_of_8(seed: int) -> Scenario:
    """Generate a course for eight drones. The difficulty cycles with the seed."""
    return generate_scenario(seed, ("easy", "medium", "hard")[seed % 3], 8)


def _forest(name: str) -> Part:
    """Return the leaderboard part for one of `FORESTS`. It needs many seeds, as each gives one flight, not nine."""
    about = f"Generated courses for 3 to 8 drones with one trunk in {FORESTS[name]} m², under paper conditions."
    return Part("clutter", about, Suite((), "paper", {name: CLUTTER[name]}), FOREST_SEEDS.get(name, 36))


PARTS = {
    **{
        name: Part(name, f"The paper's nine scenarios, under {name} conditions.", SUITES[name], 20)
        for name in ("paper", "field", "harsh")
    },
    "indoor": Part("indoor", "The three indoor scenarios, on the Crazyflie.", SUITES["indoor"], 20),
    "teams_8": Part(
        "teams",
        "Generated courses for 8 drones, under paper conditions.",
        Suite((), "paper", {"teams_8": _team_of_8}),
        36,
    ),
    **{name: _forest(name) for name, area in FORESTS.items() if area},
    "windows": Part(
        "clutter",
        "windows_triangle and windows_ring, under paper conditions.",
        Suite(SUITES["clutter"].scenarios, "paper"),
        20,
    ),
    "rotorpy_hummingbird": Part(
        "rotorpy",
        "The nine in RotorPy on its Hummingbird, under paper conditions, with observations 40 ms old.",
        SUITES["paper"],
        ROTORPY_SEEDS,
        SENSING_DELAY,
        "hummingbird",
        "rotorpy",
    ),
    "rotorpy_crazyflie": Part(
        "rotorpy",
        "The indoor scenarios in RotorPy on its Crazyflie, with observations 40 ms old.",
        SUITES["indoor"],
        ROTORPY_SEEDS,
        SENSING_DELAY,
        "crazyflie",
        "rotorpy",
    ),
    "px4": Part(
        "px4",
        "The nine with PX4 in the loop, on its own estimate, under paper conditions.",
        SUITES["paper"],
        PX4_SEEDS,
        simulator="px4",
        checks="paper",
    ),
}


def parts_of(names: Sequence[str]) -> dict[str, Part]:
    """Return the leaderboard parts, by name, that `names` selects: suites like "clutter", or parts like "forest_50".

    With no names, return all the parts whose simulator is installed.
    """
    known = dict.fromkeys([*(part.suite for part in PARTS.values()), *PARTS])
    for name in names:
        if name not in known:
            raise unknown_name("suite", name, known)
    return {
        name: part for name, part in PARTS.items() if ({name, part.suite} & set(names) if names else part.is_installed)
    }
